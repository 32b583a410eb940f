//! The certificate for HTTPS, which can be renewed while the daemon runs.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tierline_config::Settings;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

const FILE_BYTES_MAX: u64 = 1 << 20;

pub struct Certificate {
    /// The certificates' and the key's.
    files: [PathBuf; 2],
    modified: [Option<SystemTime>; 2],
    acceptor: TlsAcceptor,
}

fn modified(files: &[PathBuf; 2]) -> [Option<SystemTime>; 2] {
    files.each_ref().map(|file| file.metadata().and_then(|metadata| metadata.modified()).ok())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    use std::io::Read;
    let mut text = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| {
        let decoded = tierline_config::as_utf8(file);
        decoded.take(FILE_BYTES_MAX).read_to_end(&mut text)
    });
    read.map(|_| text).with_context(|| format!("cannot read {}", path.display()))
}

fn acceptor([chain_file, key_file]: &[PathBuf; 2]) -> Result<TlsAcceptor> {
    let chain =
        CertificateDer::pem_slice_iter(&read(chain_file)?).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    ensure!(!chain.is_empty(), "{} has no certificate in PEM", chain_file.display());
    // The parser's message could quote the key.
    let key = PrivateKeyDer::from_pem_slice(&read(key_file)?)
        .map_err(|_| anyhow!("{} has no private key in PEM, or one with a password", key_file.display()))?;
    let builder = ServerConfig::builder_with_provider(tierline_link::provider().into())
        .with_safe_default_protocol_versions()?;
    let config = builder.with_no_client_auth().with_single_cert(chain, key);
    Ok(Arc::new(
        config.with_context(|| format!("cannot use {} with {}", chain_file.display(), key_file.display()))?,
    )
    .into())
}

impl Certificate {
    pub fn load(settings: &Settings) -> Result<Option<Self>> {
        let files = match (&settings.http_certificate, &settings.http_key) {
            (None, None) => return Ok(None),
            (Some(chain), Some(key)) => [chain.clone(), key.clone()],
            _ => bail!("HTTPS needs both --http-certificate and --http-key"),
        };
        Ok(Some(Self { modified: modified(&files), acceptor: acceptor(&files)?, files }))
    }

    /// With the files as they are now, or as they last made sense.
    pub fn acceptor(&mut self) -> TlsAcceptor {
        let modified = modified(&self.files);
        if std::mem::replace(&mut self.modified, modified) != modified {
            match acceptor(&self.files) {
                Ok(new) => self.acceptor = new,
                Err(error) => tracing::warn!("HTTPS keeps its old certificate: {error:#}"),
            }
        }
        self.acceptor.clone()
    }
}
