//! Joins one socket, its protocol's state and the storage, on a reactor.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::net::{SocketAddr, TcpStream};
use std::pin::pin;
use std::rc::Rc;
use std::thread::LocalKey;
use std::time::{Duration, Instant};

use futures::future::{Either, select};
use tierline_reactor::sync::{Signal, Workers};
use tierline_reactor::time::{self, clock};
use tierline_reactor::uring::Socket;
use tierline_reactor::yield_now;
use tierline_target::{Connection, Endpoints};

use crate::backend::Storage;
use crate::channel::Channel;
use crate::limits::Login;

const RECEIVE_BYTES: usize = 256 << 10;
const SEND_PARTS_MAX: usize = 256;
const TICK: Duration = Duration::from_secs(1);
/// How long a host has to take the report of its own error.
const FAREWELL_TIME_MAX: Duration = Duration::from_secs(2);

type Job<C> = (Rc<Link<C>>, <C as Connection>::Work);

thread_local! {
    /// Input is used up at once, so a reactor's connections share one buffer.
    static INPUT: RefCell<Box<[u8]>> = RefCell::new(vec![0; RECEIVE_BYTES].into());
    static NVME_WORKERS: Workers<Job<tierline_nvme::Connection>> = Workers::new(Link::perform, Link::finish);
    static ISCSI_WORKERS: Workers<Job<tierline_iscsi::Connection>> = Workers::new(Link::perform, Link::finish);
}

/// A protocol with workers on each reactor.
pub trait Staffed: Connection + Sized {
    const WORKERS: &LocalKey<Workers<Job<Self>>>;
}

impl Staffed for tierline_nvme::Connection {
    const WORKERS: &LocalKey<Workers<Job<Self>>> = &NVME_WORKERS;
}

impl Staffed for tierline_iscsi::Connection {
    const WORKERS: &LocalKey<Workers<Job<Self>>> = &ISCSI_WORKERS;
}

pub struct Link<C> {
    storage: Storage,
    connection: RefCell<C>,
    login: Cell<Option<Login>>,
    changed: Signal,
}

/// A connection that management has accepted.
pub struct Arrival {
    pub stream: TcpStream,
    pub peer: SocketAddr,
    pub login: Login,
    pub accepted: Instant,
}

/// `prepare` tells the protocol what it has to know of the channel.
pub async fn run<C: Staffed>(
    storage: Storage,
    arrival: Arrival,
    channel: impl Channel,
    prepare: impl FnOnce(C) -> C,
) {
    let Arrival { stream, peer, login, accepted } = arrival;
    let Ok((local, socket)) = stream.local_addr().and_then(|local| Ok((local, Socket::new(stream)?))) else {
        return;
    };
    // The time for the login includes any handshake.
    let began = clock().saturating_sub(accepted.elapsed());
    let connection = RefCell::new(prepare(C::new(Endpoints { local, peer }, began)));
    let link = Rc::new(Link { storage, connection, login: Cell::new(Some(login)), changed: Signal::new() });

    let (receiving, sending, ticking) =
        (pin!(link.receive(&socket, &channel)), pin!(link.send(&socket, &channel)), pin!(link.tick()));
    if let Either::Left((Either::Left((Err(error), _)) | Either::Right((Err(error), _)), _)) =
        select(select(sending, receiving), ticking).await
    {
        tracing::debug!("the connection from {peer} broke: {error}");
    }
    link.connection.borrow_mut().close();
    channel.close(&socket);
}

impl<C: Staffed> Link<C> {
    /// Ends when the host closes the connection.
    async fn receive(self: &Rc<Self>, socket: &Socket, channel: &impl Channel) -> io::Result<()> {
        loop {
            socket.readable().await;
            self.changed.until(|| self.connection.borrow().wants_input()).await;
            let deliver = |input: &[u8]| self.update(|connection| connection.receive(input));
            if !INPUT.with_borrow_mut(|buffer| channel.receive(socket, buffer, deliver))? {
                return Ok(());
            }
            if socket.may_have_input() {
                yield_now().await;
            }
        }
    }

    /// Ends when the protocol has ended the connection, and all is said.
    async fn send(self: &Rc<Self>, socket: &Socket, channel: &impl Channel) -> io::Result<()> {
        let has_output = || !self.connection.borrow().outbox().is_empty() || channel.has_output();
        loop {
            self.changed.until(|| has_output() || self.connection.borrow().has_ended()).await;
            if !has_output() {
                return Ok(());
            }
            socket.writable().await;
            let sent = channel.send(
                socket,
                self.connection.borrow().outbox().gather(&mut [IoSlice::new(&[]); SEND_PARTS_MAX]),
            )?;
            self.update(|connection| connection.sent(sent));
        }
    }

    /// Ends when a host that has been cut off does not read what is left.
    async fn tick(self: &Rc<Self>) {
        while !self.connection.borrow().has_ended() {
            time::sleep(TICK).await;
            self.update(|connection| connection.tick(clock()));
        }
        time::sleep(FAREWELL_TIME_MAX).await;
    }

    /// Changes the connection, and starts whatever it then asks for.
    fn update(self: &Rc<Self>, change: impl FnOnce(&mut C)) {
        let mut connection = self.connection.borrow_mut();
        change(&mut connection);
        if connection.is_logged_in() {
            self.login.take();
        }
        while let Some(work) = connection.next_work() {
            C::WORKERS.with(|workers| workers.push((self.clone(), work)));
        }
        drop(connection);
        self.changed.notify();
    }

    async fn perform((link, work): &mut Job<C>) {
        C::perform(work, &link.storage).await;
    }

    fn finish((link, work): Job<C>, (): ()) {
        link.update(|connection| connection.finish(work));
    }
}
