//! A TLS 1.3 server with external pre-shared keys (RFC 8446, 4.2.11): bytes in and bytes out, with no socket and no clock.
//!
//! It is OpenSSL's, since rustls has no such keys. A [`Hello`] learns which identities a client offers, and
//! answering it with the right [`Psk`] begins a [`Session`].

mod hello;
#[allow(unsafe_code)]
mod lookup;
mod pipes;
mod session;

pub use hello::Hello;
pub use session::{Decrypted, RECORD_BYTES, Session};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Suite {
    Aes128GcmSha256,
    Aes256GcmSha384,
}

impl Suite {
    fn name(self) -> &'static str {
        match self {
            Self::Aes128GcmSha256 => "TLS_AES_128_GCM_SHA256",
            Self::Aes256GcmSha384 => "TLS_AES_256_GCM_SHA384",
        }
    }

    /// RFC 8446, B.4.
    fn code(self) -> [u8; 2] {
        match self {
            Self::Aes128GcmSha256 => [0x13, 0x01],
            Self::Aes256GcmSha384 => [0x13, 0x02],
        }
    }
}

#[derive(Clone)]
pub struct Psk {
    pub identity: Vec<u8>,
    pub suite: Suite,
    pub key: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("its TLS key is wrong")]
    WrongKey,
    #[error("it offers no pre-shared key for TLS 1.3")]
    NoKey,
    #[error("TLS failed: {0}")]
    Other(&'static str),
}

impl From<&openssl::error::ErrorStack> for Error {
    fn from(stack: &openssl::error::ErrorStack) -> Self {
        const BINDER_DOES_NOT_VERIFY: i32 = 253;
        match stack.errors().first() {
            Some(error) if error.reason_code() == BINDER_DOES_NOT_VERIFY => Self::WrongKey,
            error => Self::Other(error.and_then(|error| error.reason()).unwrap_or("OpenSSL gives no reason")),
        }
    }
}

impl From<openssl::error::ErrorStack> for Error {
    fn from(stack: openssl::error::ErrorStack) -> Self {
        (&stack).into()
    }
}

impl From<openssl::ssl::Error> for Error {
    fn from(error: openssl::ssl::Error) -> Self {
        error.ssl_error().map_or(Self::Other("the client has stopped, or does not read"), Self::from)
    }
}
