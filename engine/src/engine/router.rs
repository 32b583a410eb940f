//! Takes an operation to the reactor that owns its chunk, and brings the result back.
//!
//! A reactor has a bounded number of calls in flight, and each mailbox has room for all that can be
//! addressed to it. So a send never fails, and overload waits at the caller, and from there at the host.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::task::{Poll, Waker};

use slab::Slab;
use tierline_reactor::Buffer;
use tierline_reactor::mailbox::Mailbox;
use tierline_reactor::sync::{Semaphore, Workers};

use super::{Engine, OpenVolume, VolumeHandle};
use crate::Failure;
use crate::lane::Operation;
use crate::stats::Source;

pub const CALLS_IN_FLIGHT_MAX: u32 = 1024;

pub struct Call {
    caller: usize,
    ticket: usize,
    volume: VolumeHandle,
    operation: Operation,
    buffer: Buffer,
    part: Range<usize>,
}

pub struct Reply {
    ticket: usize,
    result: Result<Source, Failure>,
    buffer: Buffer,
}

pub enum Message {
    Call(Call),
    Reply(Reply),
}

#[derive(Default)]
struct Outstanding {
    reply: Option<Reply>,
    waiter: Option<Waker>,
}

pub struct Router {
    /// Every reactor's mailbox, this one's included.
    peers: Vec<Mailbox<Message>>,
    credit: Semaphore,
    outstanding: RefCell<Slab<Outstanding>>,
    callees: Workers<Call>,
}

impl Router {
    pub fn new(peers: Vec<Mailbox<Message>>, engine: Weak<Engine>) -> Self {
        let answer = async move |call| {
            if let Some(engine) = engine.upgrade() {
                engine.answer(call).await;
            }
        };
        Self {
            peers,
            credit: Semaphore::new(CALLS_IN_FLIGHT_MAX),
            outstanding: RefCell::new(Slab::with_capacity(CALLS_IN_FLIGHT_MAX as usize)),
            callees: Workers::new(answer),
        }
    }

    fn send(&self, to: usize, message: Message) {
        assert!(self.peers[to].send(message).is_ok(), "a mailbox has room for every call in flight");
    }
}

impl Engine {
    /// Carries out an operation on `owner`, with `part` of `buffer` as its data.
    pub(super) async fn call(
        &self,
        owner: usize,
        volume: &OpenVolume,
        operation: Operation,
        buffer: &mut Buffer,
        part: Range<usize>,
    ) -> Result<Source, Failure> {
        if owner == self.reactor {
            return volume.pool.execute(&volume.attached, operation, &mut buffer[part]).await;
        }
        let router = &self.router;
        let _credit = router.credit.acquire(1).await;
        let ticket = router.outstanding.borrow_mut().insert(Outstanding::default());
        let call = Call {
            caller: self.reactor,
            ticket,
            volume: volume.handle,
            operation,
            buffer: std::mem::take(buffer),
            part,
        };
        router.send(owner, Message::Call(call));
        let reply = poll_fn(|context| {
            let outstanding = &mut router.outstanding.borrow_mut()[ticket];
            outstanding.waiter = Some(context.waker().clone());
            outstanding.reply.take().map_or(Poll::Pending, Poll::Ready)
        });
        let reply = reply.await;
        router.outstanding.borrow_mut().remove(ticket);
        *buffer = reply.buffer;
        reply.result
    }

    async fn answer(&self, Call { caller, ticket, volume, operation, mut buffer, part }: Call) {
        let result = match self.open_volume(volume) {
            Ok(volume) => volume.pool.execute(&volume.attached, operation, &mut buffer[part]).await,
            Err(failure) => Err(failure),
        };
        self.router.send(caller, Message::Reply(Reply { ticket, result, buffer }));
    }

    /// The task that empties this reactor's mailbox.
    pub(crate) async fn receive_continually(self: Rc<Self>) {
        loop {
            match self.router.peers[self.reactor].receive().await {
                Message::Call(call) => self.router.callees.push(call),
                Message::Reply(reply) => {
                    let outstanding = &mut self.router.outstanding.borrow_mut()[reply.ticket];
                    outstanding.reply = Some(reply);
                    outstanding.waiter.take().into_iter().for_each(Waker::wake);
                }
            }
        }
    }
}
