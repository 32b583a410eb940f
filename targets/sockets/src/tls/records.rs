//! A connection's bytes, as TLS records.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::net::SocketAddr;

use tierline_reactor::uring::Socket;
use tierline_tls::{Decrypted, RECORD_BYTES, Session};

use crate::channel::Channel;

/// How much is encrypted ahead of the socket. It bounds what a connection holds besides its outbox.
const SEND_BYTES_MAX: usize = 8 * RECORD_BYTES;

thread_local! {
    /// A record is used up at once, so a reactor's connections share one buffer.
    static RECORD: RefCell<Box<[u8; RECORD_BYTES]>> = RefCell::new(Box::new([0; _]));
}

pub struct Encrypted {
    session: RefCell<Session>,
    peer: SocketAddr,
}

impl Encrypted {
    pub fn new(session: Session, peer: SocketAddr) -> Self {
        Self { session: session.into(), peer }
    }

    fn broken(&self, error: tierline_tls::Error) -> io::Error {
        tracing::warn!("ended the connection from {}: {error}", self.peer);
        io::Error::other(error)
    }

    /// Delivers every record that `input` completes. Returns false if the host has ended the session.
    fn decrypt(&self, input: &[u8], deliver: &mut impl FnMut(&[u8])) -> io::Result<bool> {
        let mut session = self.session.borrow_mut();
        session.receive(input);
        RECORD.with_borrow_mut(|record| {
            loop {
                match session.decrypt(record).map_err(|error| self.broken(error))? {
                    Decrypted::Bytes(len) => deliver(&record[..len]),
                    Decrypted::NeedsInput => return Ok(true),
                    Decrypted::End => return Ok(false),
                }
            }
        })
    }
}

fn flush(session: &mut Session, socket: &Socket) -> io::Result<()> {
    let sent = socket.try_send(&[IoSlice::new(session.output())])?;
    session.sent(sent);
    Ok(())
}

impl Channel for Encrypted {
    fn receive(
        &self,
        socket: &Socket,
        buffer: &mut [u8],
        mut deliver: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        let received = socket.try_receive(buffer)?;
        let mut rest = &buffer[..received.unwrap_or(0)];
        // The session copies its input, so it gets a little at a time. It may have records even without any, which
        // came with the end of the handshake.
        loop {
            let piece;
            (piece, rest) = rest.split_at(rest.len().min(2 * RECORD_BYTES));
            let is_open = self.decrypt(piece, &mut deliver)?;
            if !is_open || rest.is_empty() {
                deliver(&[]);
                return Ok(is_open && received != Some(0));
            }
        }
    }

    fn send(&self, socket: &Socket, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut session = self.session.borrow_mut();
        let limit = if session.output().is_empty() { SEND_BYTES_MAX } else { 0 };
        let taken = session.encrypt(parts, limit).map_err(|error| self.broken(error))?;
        flush(&mut session, socket)?;
        Ok(taken)
    }

    fn has_output(&self) -> bool {
        !self.session.borrow().output().is_empty()
    }

    fn close(&self, socket: &Socket) {
        let mut session = self.session.borrow_mut();
        session.close();
        // The host finds out from the socket otherwise.
        let _ = flush(&mut session, socket);
    }
}
