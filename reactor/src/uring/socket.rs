//! TCP sockets on a reactor. The driver says when one is ready, and plain non-blocking calls move the data,
//! so no memory stays with the kernel and every wait can be dropped.

use std::cell::Cell;
use std::io::{self, IoSlice, Read};
use std::net::{Shutdown, TcpStream};
use std::rc::Rc;

use rustix::event::PollFlags;
use rustix::net::{SendAncillaryBuffer, SendFlags, sendmsg};

use super::driver;
use crate::sync::Signal;

#[derive(Default)]
struct Direction {
    blocked: Cell<bool>,
    changed: Signal,
}

#[derive(Default)]
pub(super) struct Readiness {
    /// The driver's watch, while one is wanted.
    pub tag: Cell<Option<u64>>,
    receive: Direction,
    send: Direction,
    hung_up: Cell<bool>,
}

impl Readiness {
    pub fn report(&self, events: PollFlags) {
        let hung_up = events.intersects(PollFlags::HUP | PollFlags::RDHUP | PollFlags::ERR);
        self.hung_up.set(self.hung_up.get() || hung_up);
        for (direction, event) in [(&self.receive, PollFlags::IN), (&self.send, PollFlags::OUT)] {
            if hung_up || events.contains(event) {
                direction.blocked.set(false);
                direction.changed.notify();
            }
        }
    }
}

pub struct Socket {
    stream: TcpStream,
    readiness: Rc<Readiness>,
}

impl Socket {
    pub fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let readiness = Rc::new(Readiness::default());
        driver::watch(&stream, readiness.clone())?;
        Ok(Self { stream, readiness })
    }

    /// Waits until there may be something to receive.
    pub async fn readable(&self) {
        let direction = &self.readiness.receive;
        direction.changed.until(|| !direction.blocked.get()).await;
    }

    pub fn may_have_input(&self) -> bool {
        !self.readiness.receive.blocked.get()
    }

    /// Waits until there may be room to send.
    pub async fn writable(&self) {
        let direction = &self.readiness.send;
        direction.changed.until(|| !direction.blocked.get()).await;
    }

    /// Returns `None` if nothing has arrived, and 0 at the end of the stream.
    pub fn try_receive(&self, into: &mut [u8]) -> io::Result<Option<usize>> {
        let received = unless_blocked((&self.stream).read(into), &self.readiness.receive)?;
        // A short read emptied the socket, which saves the call that would find that out.
        if received.is_some_and(|received| 0 < received && received < into.len())
            && !self.readiness.hung_up.get()
        {
            self.readiness.receive.blocked.set(true);
        }
        Ok(received)
    }

    /// Returns how much the kernel took.
    pub fn try_send(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let sent = sendmsg(&self.stream, parts, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL);
        Ok(unless_blocked(sent.map_err(io::Error::from), &self.readiness.send)?.unwrap_or(0))
    }
}

fn unless_blocked(result: io::Result<usize>, direction: &Direction) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            direction.blocked.set(true);
            Ok(None)
        }
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(None),
        other => other.map(Some),
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // The ring's own reference would otherwise delay the peer's notice.
        let _ = self.stream.shutdown(Shutdown::Both);
        driver::unwatch(&self.readiness);
    }
}
