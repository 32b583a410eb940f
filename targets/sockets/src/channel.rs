//! What lies between a socket and its protocol.

use std::io::{self, IoSlice};

use tierline_reactor::uring::Socket;

/// A link is compiled for each kind, so a plain connection pays nothing for the other.
pub trait Channel {
    /// Reads the socket once, into `buffer`, and calls `deliver` at least once. Returns false at the end of the stream.
    fn receive(&self, socket: &Socket, buffer: &mut [u8], deliver: impl FnMut(&[u8])) -> io::Result<bool>;

    /// Returns how much of `parts` it took.
    fn send(&self, socket: &Socket, parts: &[IoSlice<'_>]) -> io::Result<usize>;

    /// Whether it holds bytes that the socket has yet to take.
    fn has_output(&self) -> bool {
        false
    }

    /// Says that nothing more is coming, if that needs no wait.
    fn close(&self, _: &Socket) {}
}

pub struct Plain;

impl Channel for Plain {
    #[inline]
    fn receive(
        &self,
        socket: &Socket,
        buffer: &mut [u8],
        mut deliver: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        let received = socket.try_receive(buffer)?;
        deliver(&buffer[..received.unwrap_or(0)]);
        Ok(received != Some(0))
    }

    #[inline]
    fn send(&self, socket: &Socket, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        socket.try_send(parts)
    }
}
