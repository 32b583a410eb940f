//! TLS 1.3 between nodes, each known by its Ed25519 key (RFC 7250). There are no certificates to issue or to expire.

use std::io;
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};
use tierline_remote::wire::PROTOCOL;
use tokio::net::TcpStream;
use tokio_rustls::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use tokio_rustls::rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use tokio_rustls::rustls::crypto::{CryptoProvider, ring, verify_tls13_signature_with_raw_key};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::AlwaysResolvesServerRawPublicKeys;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, Error, ServerConfig, SignatureScheme, version,
};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

/// What comes before the 32 bytes of an Ed25519 key in its DER (RFC 8410 7 and 4).
const PRIVATE_KEY_START: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
const PUBLIC_KEY_START: [u8; 12] = [0x30, 0x2a, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 3, 0x21, 0];

/// 32 bytes that are written in base 64: a key, or a hash.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Key(pub [u8; 32]);

impl From<Key> for String {
    fn from(key: Key) -> Self {
        BASE64_URL_SAFE_NO_PAD.encode(key.0)
    }
}

impl TryFrom<String> for Key {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or("it is not a key")
    }
}

impl Key {
    fn of_der(der: &[u8]) -> Option<Self> {
        der.strip_prefix(&PUBLIC_KEY_START)?.try_into().ok().map(Self)
    }
}

#[expect(
    deprecated,
    reason = "it lacks post-quantum key exchange, but the provider that has that takes minutes to build"
)]
pub fn provider() -> CryptoProvider {
    ring::default_provider()
}

/// Accepts any node that proves that it has its key. Whether that is the right one is for after the handshake, before
/// anything is said.
#[derive(Debug)]
struct HasItsKey;

/// The methods that both kinds of verifier have.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("only TLS 1.3 is spoken".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            let algorithms = provider().signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signature, &algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for HasItsKey {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

impl ClientCertVerifier for HasItsKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    verify_signatures!();
}

pub struct Identity {
    pub key: Key,
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Identity {
    /// `seed` is the private key.
    pub fn new(seed: &Key) -> Result<Self, Error> {
        let private = ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(
            [&PRIVATE_KEY_START[..], &seed.0].concat(),
        ))?;
        let public = private.public_key().map(|der| der.to_vec()).unwrap_or_default();
        let key = Key::of_der(&public).ok_or(Error::General("the node's key has no public half".into()))?;
        let (own, provider) =
            (Arc::new(CertifiedKey::new(vec![public.into()], private)), Arc::new(provider()));
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&version::TLS13])?
            .with_client_cert_verifier(Arc::new(HasItsKey))
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own.clone())));
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(HasItsKey))
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own)));
        (server.alpn_protocols, server.send_tls13_tickets) = (vec![PROTOCOL.into()], 0);
        (client.alpn_protocols, client.resumption) = (vec![PROTOCOL.into()], Resumption::disabled());
        Ok(Self { key, acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<(TlsStream<TcpStream>, Key)> {
        stream.set_nodelay(true)?;
        let stream = TlsStream::from(self.acceptor.accept(stream).await?);
        key_of(&stream).map(|key| (stream, key))
    }

    pub async fn connect(&self, stream: TcpStream, expected: Key) -> io::Result<TlsStream<TcpStream>> {
        stream.set_nodelay(true)?;
        let name = ServerName::from(stream.peer_addr()?.ip());
        let stream = TlsStream::from(self.connector.connect(name, stream).await?);
        if key_of(&stream)? == expected {
            Ok(stream)
        } else {
            Err(io::Error::other("another node answers there"))
        }
    }
}

fn key_of(stream: &TlsStream<TcpStream>) -> io::Result<Key> {
    let state = stream.get_ref().1;
    let key = state.peer_certificates().and_then(|keys| Key::of_der(keys.first()?));
    key.filter(|_| state.alpn_protocol() == Some(PROTOCOL))
        .ok_or_else(|| io::Error::other("it does not speak this version of the peer protocol"))
}
