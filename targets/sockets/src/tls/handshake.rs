//! Tells TLS from plain NVMe/TCP, and finds the key of the host that wants it.

use std::io;
use std::net::SocketAddr;

use tierline_nvme::authentication::Hash;
use tierline_nvme::tls::{Identity, Key};
use tierline_target::{Refusal, TlsProof};
use tierline_tls::{Hello, Psk, Session, Suite};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use crate::Management;

/// A real handshake has a few hundred bytes, or a few thousand with post-quantum key shares.
const INPUT_BYTES_MAX: usize = 32 << 10;
/// This bounds the work that a stranger can cause. Only discovery has more than two keys to try for an identity.
const ATTEMPTS_MAX: usize = 16;

pub enum Opening {
    Plain,
    Encrypted(Session, TlsProof),
    /// It has been logged and counted.
    Refused,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Tls(#[from] tierline_tls::Error),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("it offers no TLS identity that begins with NVMe0R or NVMe1R")]
    Identity,
    #[error("its TLS handshake has more than {INPUT_BYTES_MAX} bytes")]
    TooLong,
    #[error("its TLS handshake took too long")]
    TooSlow,
    #[error("its TLS handshake broke off: {0}")]
    Io(#[from] io::Error),
}

/// Takes nothing from a plain connection, whose first byte is the type of an ICReq, 0.
pub async fn open(
    manager: &dyn Management,
    stream: &mut TcpStream,
    peer: SocketAddr,
    deadline: Instant,
) -> Opening {
    let mut first = [0];
    // The protocol deals with a host that says nothing.
    let _ = timeout_at(deadline, stream.peek(&mut first)).await;
    if first != [Hello::FIRST_BYTE] {
        return Opening::Plain;
    }
    let mut handshake = Handshake { manager, stream, received: 0, claim: None };
    match timeout_at(deadline, handshake.run()).await.unwrap_or(Err(Failure::TooSlow)) {
        Ok((session, proof)) => {
            manager.directory().count_handshake(true);
            Opening::Encrypted(session, proof)
        }
        Err(failure) => {
            manager.directory().count_handshake(false);
            match handshake.claim {
                Some((host, export)) => {
                    tracing::warn!("{host:?} at {peer} may not connect to {export:?}: {failure}")
                }
                None => tracing::warn!("refused {peer}: {failure}"),
            }
            Opening::Refused
        }
    }
}

struct Handshake<'a> {
    manager: &'a dyn Management,
    stream: &'a mut TcpStream,
    received: usize,
    /// The host and the export of the last identity that was tried, for the log.
    claim: Option<(String, String)>,
}

impl Handshake<'_> {
    async fn run(&mut self) -> Result<(Session, TlsProof), Failure> {
        self.stream.set_nodelay(true)?;
        let (mut session, proof) = match self.answer_hello().await {
            Ok(answered) => answered,
            Err(failure) => {
                // The reason for the refusal matters more than whether the host hears it.
                let _ = self.stream.write_all(&Hello::REFUSAL).await;
                return Err(failure);
            }
        };
        loop {
            let progress = session.handshake();
            let written = self.stream.write_all(session.output()).await;
            session.sent(session.output().len());
            let is_done = progress?;
            written?;
            if is_done {
                return Ok((session, proof));
            }
            session.receive(&self.read().await?);
        }
    }

    async fn read(&mut self) -> Result<Vec<u8>, Failure> {
        let mut input = Vec::with_capacity(4096);
        if self.stream.read_buf(&mut input).await? == 0 {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        self.received += input.len();
        if self.received > INPUT_BYTES_MAX { Err(Failure::TooLong) } else { Ok(input) }
    }

    async fn answer_hello(&mut self) -> Result<(Session, TlsProof), Failure> {
        let mut hello = Hello::new()?;
        let offered = loop {
            if let Some(offered) = hello.receive(&self.read().await?)? {
                break offered.to_vec();
            }
        };
        let (mut failure, mut attempts) = (Failure::Identity, 0..ATTEMPTS_MAX);
        for identity in offered.iter().filter_map(|identity| Identity::parse(identity)) {
            self.claim = Some((identity.host.into(), identity.export().unwrap_or("discovery").into()));
            let keys = self.manager.directory().tls_keys(identity.host, identity.export());
            failure = keys
                .as_ref()
                .map_or_else(|refusal| (*refusal).into(), |_| tierline_tls::Error::WrongKey.into());
            let candidates = keys.into_iter().flatten().flat_map(|key| {
                let proof =
                    TlsProof { host: identity.host.into(), export: identity.export().map(Into::into), key };
                psks_of(&identity, &proof).into_iter().map(move |psk| (psk, proof.clone()))
            });
            for ((psk, proof), _) in candidates.zip(&mut attempts) {
                match hello.answer(psk) {
                    Ok(session) => return Ok((session, proof)),
                    Err(tierline_tls::Error::WrongKey) => {}
                    Err(error) => failure = error.into(),
                }
            }
        }
        Err(failure)
    }
}

fn psks_of(identity: &Identity<'_>, proof: &TlsProof) -> Vec<Psk> {
    let suite = if identity.hash == Hash::Sha384 { Suite::Aes256GcmSha384 } else { Suite::Aes128GcmSha256 };
    let keys = Key::parse(&proof.key).map(|key| identity.handshake_keys(&key)).unwrap_or_default();
    keys.into_iter().map(|key| Psk { identity: identity.as_bytes().into(), suite, key }).collect()
}
