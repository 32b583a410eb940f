//! What carries a test host's bytes.

use std::io::{ErrorKind, IoSlice, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use tierline_target::{Connection, Endpoints, Outbox};

use crate::Node;

pub trait Wire {
    fn send(&mut self, bytes: &[u8]);
    /// Empty once the target has nothing more to say.
    fn receive(&mut self) -> Vec<u8>;
}

pub fn tcp(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).and(stream.set_nodelay(true)).unwrap();
    stream
}

impl Wire for TcpStream {
    /// If the target has closed the connection, `receive` shows that.
    fn send(&mut self, bytes: &[u8]) {
        let _ = self.write_all(bytes);
    }

    fn receive(&mut self) -> Vec<u8> {
        let mut bytes = [0; 16 << 10];
        match self.read(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::ConnectionReset => Vec::new(),
            received => bytes[..received.expect("the target answers or hangs up")].into(),
        }
    }
}

/// Straight into a connection. Its work is done only when the host waits for an answer.
pub struct Direct<C> {
    pub connection: C,
    pub node: Rc<Node>,
    /// Bytes move in pieces of this size, in both directions.
    pub step: usize,
}

impl<C: Connection> Direct<C> {
    pub fn new(node: &Rc<Node>) -> Self {
        let endpoints = Endpoints { local: ([127, 0, 0, 1], 1).into(), peer: ([127, 0, 0, 1], 2).into() };
        Self { connection: C::new(endpoints, Duration::ZERO), node: node.clone(), step: usize::MAX }
    }

    pub fn perform(&mut self, mut work: C::Work) {
        C::perform(&mut work, &*self.node).now_or_never().expect("the node never waits");
        self.connection.finish(work);
    }

    pub fn work(&mut self) {
        while let Some(work) = self.connection.next_work() {
            self.perform(work);
        }
    }
}

impl<C: Connection> Wire for Direct<C> {
    fn send(&mut self, bytes: &[u8]) {
        bytes.chunks(self.step).for_each(|piece| self.connection.receive(piece));
    }

    fn receive(&mut self) -> Vec<u8> {
        self.work();
        let sent = start_of(self.connection.outbox(), self.step);
        self.connection.sent(sent.len());
        sent
    }
}

pub fn start_of(outbox: &Outbox, limit: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for slice in outbox.gather(&mut [IoSlice::new(&[]); 3]) {
        bytes.extend_from_slice(&slice[..slice.len().min(limit - bytes.len())]);
    }
    bytes
}
