//! A client's first message. OpenSSL takes one key for an identity, so the message is kept, and read again for each
//! key that the identity may stand for.

use crate::{Error, Psk, Session, lookup};

pub struct Hello {
    received: Vec<u8>,
    /// It has no key, and only reads the identities.
    reader: Session,
}

impl Hello {
    /// The record type of a handshake (RFC 8446, 5.1), which is the first byte that a client sends.
    pub const FIRST_BYTE: u8 = 22;
    /// The alert `decrypt_error`. It answers an unknown identity as well as a wrong key, so that a stranger cannot
    /// tell them apart (RFC 8446, 6.2).
    pub const REFUSAL: [u8; 7] = [21, 3, 3, 0, 2, 2, 51];

    pub fn new() -> Result<Self, Error> {
        Ok(Self { received: Vec::new(), reader: Session::new(None)? })
    }

    /// Returns the identities that the client offers, once the whole message has come.
    pub fn receive(&mut self, input: &[u8]) -> Result<Option<&[Vec<u8>]>, Error> {
        self.received.extend(input);
        self.reader.receive(input);
        let is_reading = self.reader.handshake().is_ok() && self.reader.output().is_empty();
        match lookup::offered(self.reader.ssl()) {
            [] if is_reading => Ok(None),
            [] => Err(Error::NoKey),
            identities => Ok(Some(identities)),
        }
    }

    /// Fails unless the message was made with `psk`. It may be a replay, so only the end of the session's handshake
    /// proves that the client has the key.
    pub fn answer(&self, psk: Psk) -> Result<Session, Error> {
        let mut session = Session::new(Some(psk))?;
        session.receive(&self.received);
        session.handshake()?;
        Ok(session)
    }
}
