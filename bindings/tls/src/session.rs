//! The rest of a handshake, and the records after it.

use std::io::IoSlice;

use openssl::error::ErrorStack;
use openssl::ssl::{ErrorCode, SslRef, SslStream};

use crate::pipes::Pipes;
use crate::{Error, Psk, lookup};

/// The most data in one record.
pub const RECORD_BYTES: usize = 16 << 10;

pub enum Decrypted {
    Bytes(usize),
    NeedsInput,
    /// The client has said that it sends no more.
    End,
}

pub struct Session {
    stream: SslStream<Pipes>,
    output_sent: usize,
    /// Small parts wait here to share a record, since each record has a fixed cost.
    gathered: Vec<u8>,
}

/// OpenSSL has one list of errors for each thread, and takes what another user left there for a failure of ours.
fn forget_errors() {
    ErrorStack::get();
}

impl Session {
    pub(crate) fn new(psk: Option<Psk>) -> Result<Self, Error> {
        let stream = SslStream::new(lookup::server(psk)?, Pipes::default())?;
        Ok(Self { stream, output_sent: 0, gathered: Vec::new() })
    }

    pub(crate) fn ssl(&self) -> &SslRef {
        self.stream.ssl()
    }

    /// Keeps bytes from the client, for [`Self::handshake`] or [`Self::decrypt`].
    pub fn receive(&mut self, input: &[u8]) {
        self.stream.get_mut().input.extend(input);
    }

    /// What is to be sent to the client.
    pub fn output(&self) -> &[u8] {
        &self.stream.get_ref().output[self.output_sent..]
    }

    pub fn sent(&mut self, bytes: usize) {
        self.output_sent += bytes;
        if self.output().is_empty() {
            self.stream.get_mut().output.clear();
            self.output_sent = 0;
        }
    }

    /// Goes on with the handshake, and says whether the client has now proved the key.
    pub fn handshake(&mut self) -> Result<bool, Error> {
        forget_errors();
        match self.stream.do_handshake() {
            // OpenSSL counts a pre-shared key as a resumed session.
            Ok(()) if self.ssl().session_reused() => Ok(true),
            Ok(()) => Err(Error::NoKey),
            Err(error) if error.code() == ErrorCode::WANT_READ => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    pub fn decrypt(&mut self, into: &mut [u8; RECORD_BYTES]) -> Result<Decrypted, Error> {
        forget_errors();
        match self.stream.ssl_read(into) {
            Ok(len) => Ok(Decrypted::Bytes(len)),
            Err(error) if error.code() == ErrorCode::WANT_READ => Ok(Decrypted::NeedsInput),
            Err(error) if error.code() == ErrorCode::ZERO_RETURN => Ok(Decrypted::End),
            Err(error) => Err(error.into()),
        }
    }

    /// Adds up to `limit` bytes of `parts` to the output, and returns how many.
    pub fn encrypt(&mut self, parts: &[IoSlice<'_>], limit: usize) -> Result<usize, Error> {
        forget_errors();
        let mut taken = 0;
        for part in parts {
            let mut rest = &part[..part.len().min(limit - taken)];
            taken += rest.len();
            while !rest.is_empty() {
                let piece;
                (piece, rest) = rest.split_at(rest.len().min(RECORD_BYTES - self.gathered.len()));
                if piece.len() == RECORD_BYTES {
                    self.stream.ssl_write(piece)?;
                    continue;
                }
                self.gathered.extend_from_slice(piece);
                if self.gathered.len() == RECORD_BYTES {
                    self.encrypt_gathered()?;
                }
            }
        }
        self.encrypt_gathered()?;
        Ok(taken)
    }

    fn encrypt_gathered(&mut self) -> Result<(), Error> {
        if !self.gathered.is_empty() {
            self.stream.ssl_write(&self.gathered)?;
            self.gathered.clear();
        }
        Ok(())
    }

    /// Adds the alert that ends a session to the output.
    pub fn close(&mut self) {
        // The connection ends either way.
        let _ = self.stream.shutdown();
    }
}
