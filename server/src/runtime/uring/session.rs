//! Joins one socket, its protocol state and the engine, on a reactor.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::net::{SocketAddr, TcpStream};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use tierline_engine::{Engine, Failure, VolumeHandle};
use tierline_nvme::pdu::Fatal;
use tierline_nvme::{Connection, Event, Io, IoOperation};
use tierline_reactor::mailbox::Mailbox;
use tierline_reactor::sync::{Signal, Workers};
use tierline_reactor::uring::Socket;
use tierline_reactor::{spawn, time, yield_now};

use super::{Home, Question};
use crate::runtime::nvme_status;

const RECEIVE_BYTES: usize = 128 << 10;
const SEND_PARTS_MAX: usize = 128;
const TICK: Duration = Duration::from_secs(1);
/// How long a host has to take the report of its own error.
const FAREWELL_TIME_MAX: Duration = Duration::from_secs(2);

thread_local! {
    /// Input is used up at once, so a reactor's connections share one buffer.
    static INPUT: RefCell<Box<[u8]>> = RefCell::new(vec![0; RECEIVE_BYTES].into());
    static WORKERS: Workers<(Rc<Session>, Io)> = Workers::new(async |(session, io): (Rc<Session>, Io)| session.execute(io).await);
}

struct Session {
    engine: Rc<Engine>,
    home: Arc<Home>,
    peer: SocketAddr,
    connection: RefCell<Connection>,
    /// The volume behind each namespace.
    volumes: RefCell<Vec<VolumeHandle>>,
    changed: Signal,
}

pub(super) async fn run(engine: Rc<Engine>, home: Arc<Home>, stream: TcpStream, peer: SocketAddr) {
    let Ok((local, socket)) = stream.local_addr().and_then(|local| Ok((local, Socket::new(stream)?))) else {
        return;
    };
    let connection = RefCell::new(Connection::new(local, clock()));
    let session = Rc::new(Session {
        engine,
        home,
        peer,
        connection,
        volumes: RefCell::default(),
        changed: Signal::new(),
    });

    let (receiving, sending, ticking) =
        (pin!(session.receive(&socket)), pin!(session.send(&socket)), pin!(session.tick()));
    if let Either::Left((Either::Left((Err(error), _)) | Either::Right((Err(error), _)), _)) =
        select(select(sending, receiving), ticking).await
    {
        tracing::debug!("the connection from {peer} broke: {error}");
    }
    match session.connection.borrow().ended() {
        None | Some(Fatal::ControllerGone) => {}
        Some(fatal) => tracing::warn!("ended the connection from {peer}: {fatal}"),
    }
    session.connection.borrow_mut().close(Fatal::ControllerGone);
}

fn clock() -> Duration {
    time::now() - time::Instant::default()
}

impl Session {
    /// Ends when the host closes the connection.
    async fn receive(self: &Rc<Self>, socket: &Socket) -> io::Result<()> {
        loop {
            socket.readable().await;
            self.changed.until(|| self.connection.borrow().wants_input()).await;
            let received = INPUT.with_borrow_mut(|input| {
                let received = socket.try_receive(input)?;
                self.update(|connection| connection.receive(&input[..received.unwrap_or(0)]));
                io::Result::Ok(received)
            })?;
            if received == Some(0) {
                return Ok(());
            }
            if socket.may_have_input() {
                yield_now().await;
            }
        }
    }

    /// Ends when the protocol has ended the connection, and all is said.
    async fn send(self: &Rc<Self>, socket: &Socket) -> io::Result<()> {
        loop {
            self.changed
                .until(|| self.connection.borrow().has_output() || self.connection.borrow().ended().is_some())
                .await;
            if !self.connection.borrow().has_output() {
                return Ok(());
            }
            socket.writable().await;
            let sent =
                socket.try_send(self.connection.borrow().gather(&mut [IoSlice::new(&[]); SEND_PARTS_MAX]))?;
            self.update(|connection| connection.sent(sent));
        }
    }

    /// Ends when a host that has been cut off does not read what is left.
    async fn tick(self: &Rc<Self>) {
        while self.connection.borrow().ended().is_none() {
            time::sleep(TICK).await;
            self.update(|connection| connection.tick(clock()));
        }
        time::sleep(FAREWELL_TIME_MAX).await;
    }

    /// Changes the connection, and starts whatever it then asks for.
    fn update(self: &Rc<Self>, change: impl FnOnce(&mut Connection)) {
        change(&mut self.connection.borrow_mut());
        self.dispatch();
    }

    fn dispatch(self: &Rc<Self>) {
        while let Some(event) = self.connection.borrow_mut().next_event() {
            match event {
                Event::Io(io) => WORKERS.with(|workers| workers.push((self.clone(), io))),
                Event::Connect(tag, request) => self.ask(
                    |reply| Question::Connect(request, self.peer, reply),
                    move |session, connection, admission| {
                        let (controller, volumes) = admission.map_or_else(
                            |refusal| (Err(refusal), Vec::new()),
                            |(controller, volumes)| (Ok(controller), volumes),
                        );
                        session.volumes.replace(volumes);
                        connection.connected(tag, controller);
                    },
                ),
                Event::Discover(tag, host) => {
                    self.ask(
                        |reply| Question::Discover(host, reply),
                        move |_, connection, listing| connection.discovered(tag, &listing),
                    );
                }
            }
        }
        self.changed.notify();
    }

    fn ask<T: 'static>(
        self: &Rc<Self>,
        question: impl FnOnce(Mailbox<T>) -> Question,
        answered: impl FnOnce(&Self, &mut Connection, T) + 'static,
    ) {
        let (session, reply) = (self.clone(), Mailbox::new(&self.home.doorbell, 1));
        // Management is gone only when the daemon is stopping.
        if self.home.questions.send(question(reply.clone())).is_ok() {
            spawn(async move {
                let answer = reply.receive().await;
                session.update(|connection| answered(&session, connection, answer));
            });
        }
    }

    async fn execute(self: Rc<Self>, mut io: Io) {
        let result = self.carry_out(&mut io).await;
        let is_read = io.operation == IoOperation::Read;
        self.update(|connection| {
            // The daemon is stopping. Without an answer, the host sends the command again later.
            if result == Err(Failure::Gone) {
                connection.close(Fatal::ControllerGone);
            }
            connection.complete(io, result.map_err(|failure| nvme_status(failure, is_read)));
        });
    }

    async fn carry_out(&self, io: &mut Io) -> Result<(), Failure> {
        for namespace in io.namespaces.clone() {
            let volume = *self.volumes.borrow().get(namespace).ok_or(Failure::Gone)?;
            match io.operation {
                IoOperation::Read => self.engine.read(volume, &mut io.payload).await?,
                IoOperation::Write { force } => self.engine.write(volume, &mut io.payload, force).await?,
                IoOperation::Flush => self.engine.flush(volume).await?,
                IoOperation::Zero => {
                    for range in io.ranges() {
                        self.engine.discard(volume, range.start, range.end - range.start).await?;
                    }
                }
            }
        }
        Ok(())
    }
}
