//! Takes an operation to the reactor that owns its chunk, and brings the result back.
//!
//! A reactor has a bounded number of calls in flight, and each address has room for all that can be
//! sent to it. So a send never fails, and overload waits at the caller, and from there at the host.
//! Calls to a volume's coordinator may wait for another node, and make calls themselves, so they have a bound of their own.
//! So have the reads and writes of shared blocks, which other calls wait for.

use std::cell::RefCell;
use std::future::poll_fn;
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Poll, Waker};

use slab::Slab;
use tierline_format::Failure;
use tierline_reactor::Buffer;
use tierline_reactor::channels::{Address, Channels};
use tierline_reactor::sync::{Semaphore, Workers};

use super::{Engine, OpenVolume, VolumeHandle};
use crate::io::remote::Order;
use crate::reports::stats::Source;
use crate::volume::lane::{Operation, SharedCaller};

pub const CALLS_IN_FLIGHT_MAX: u32 = 1024;
pub const SHARED_CALLS_IN_FLIGHT_MAX: u32 = 256;

pub struct Call<What> {
    caller: usize,
    call_id: usize,
    volume: VolumeHandle,
    what: What,
    buffer: Buffer,
    part: Range<usize>,
}

pub struct Reply {
    call_id: usize,
    result: Result<Source, Failure>,
    buffer: Buffer,
}

pub enum Message {
    Lane(Call<Operation>),
    Coordinator(Call<Order>),
    Reply(Reply),
}

#[derive(Default)]
struct Outstanding {
    reply: Option<Reply>,
    waiter: Option<Waker>,
}

pub struct Router {
    /// To every reactor, this one included.
    channels: Channels<Message>,
    credit: Semaphore,
    outstanding: RefCell<Slab<Outstanding>>,
    callees: Workers<Call<Operation>>,
    shared_credit: Semaphore,
    engine: Weak<Engine>,
    coordinator_credit: Semaphore,
    coordinator_callees: Workers<Call<Order>>,
}

impl Router {
    pub fn new(addresses: Arc<[Address<Message>]>, engine: Weak<Engine>) -> Self {
        let (lanes, home) = (engine.clone(), engine.clone());
        let answer = async move |call: &mut Call<Operation>| {
            let volume = lanes.upgrade().ok_or(Failure::Gone)?.open_volume(call.volume)?;
            volume.pool.execute(&volume.attached, call.what, &mut call.buffer[call.part.clone()]).await
        };
        let answer_as_coordinator = async move |call: &mut Call<Order>| {
            home.upgrade().ok_or(Failure::Gone)?.perform(call.volume, call.what, &mut call.buffer).await
        };
        Self {
            channels: Channels::new(addresses),
            credit: Semaphore::new(CALLS_IN_FLIGHT_MAX),
            outstanding: RefCell::new(Slab::with_capacity(CALLS_IN_FLIGHT_MAX as usize)),
            callees: Workers::new(answer, replier(engine.clone())),
            shared_credit: Semaphore::new(SHARED_CALLS_IN_FLIGHT_MAX),
            engine: engine.clone(),
            coordinator_credit: Semaphore::new(CALLS_IN_FLIGHT_MAX),
            coordinator_callees: Workers::new(answer_as_coordinator, replier(engine)),
        }
    }

    pub fn reactors(&self) -> usize {
        self.channels.addresses.len()
    }

    fn take(&self, message: Message) {
        match message {
            Message::Lane(call) => self.callees.push(call),
            Message::Coordinator(call) => self.coordinator_callees.push(call),
            Message::Reply(reply) => {
                let outstanding = &mut self.outstanding.borrow_mut()[reply.call_id];
                outstanding.reply = Some(reply);
                outstanding.waiter.take().into_iter().for_each(Waker::wake);
            }
        }
    }

    /// Sends what `message` makes of a call id and the buffer, and waits for the reply.
    async fn exchange(
        &self,
        to: usize,
        buffer: &mut Buffer,
        message: impl FnOnce(usize, Buffer) -> Message,
    ) -> Result<Source, Failure> {
        let call_id = self.outstanding.borrow_mut().insert(Outstanding::default());
        self.channels.send(to, message(call_id, std::mem::take(buffer)));
        let reply = poll_fn(|context| {
            let outstanding = &mut self.outstanding.borrow_mut()[call_id];
            outstanding.waiter = Some(context.waker().clone());
            outstanding.reply.take().map_or(Poll::Pending, Poll::Ready)
        });
        let reply = reply.await;
        self.outstanding.borrow_mut().remove(call_id);
        *buffer = reply.buffer;
        reply.result
    }
}

fn replier<What>(engine: Weak<Engine>) -> impl Fn(Call<What>, Result<Source, Failure>) {
    move |Call { caller, call_id, buffer, .. }, result| {
        if let Some(engine) = engine.upgrade() {
            engine.router.channels.send(caller, Message::Reply(Reply { call_id, result, buffer }));
        }
    }
}

impl Engine {
    /// Carries out an operation on `owner`, with `part` of `buffer` as its data.
    #[doc(hidden)]
    pub async fn call(
        &self,
        owner: usize,
        volume: &OpenVolume,
        what: Operation,
        buffer: &mut Buffer,
        part: Range<usize>,
    ) -> Result<Source, Failure> {
        if owner == self.reactor {
            return volume.pool.execute(&volume.attached, what, &mut buffer[part]).await;
        }
        let credit = if what.is_nested() { &self.router.shared_credit } else { &self.router.credit };
        let (_credit, caller, volume) = (credit.acquire(1).await, self.reactor, volume.handle);
        let call = |call_id, buffer| Message::Lane(Call { caller, call_id, volume, what, buffer, part });
        self.router.exchange(owner, buffer, call).await
    }

    /// For this reactor's lane of a pool.
    pub(super) fn shared_caller(&self, pool: u32) -> SharedCaller {
        let engine = self.router.engine.clone();
        Rc::new(move |volume, offset, what, mut data| {
            let engine = engine.upgrade();
            Box::pin(async move {
                let engine = engine.ok_or(Failure::Gone)?;
                let (volume, len) = (engine.open_volume(VolumeHandle { pool, volume })?, data.len());
                Ok((engine.call(volume.owner_of(offset), &volume, what, &mut data, 0..len).await?, data))
            })
        })
    }

    /// It goes as a message even from there, which keeps the work out of the futures of hosts' I/O.
    pub(super) async fn call_coordinator(
        &self,
        volume: &OpenVolume,
        what: Order,
        buffer: &mut Buffer,
    ) -> Result<Source, Failure> {
        let _credits =
            (volume.sharing.credit.acquire(1).await, self.router.coordinator_credit.acquire(1).await);
        let (caller, volume) = (self.reactor, volume.handle);
        let call = |call_id, buffer| {
            Message::Coordinator(Call { caller, call_id, volume, what, buffer, part: 0..0 })
        };
        self.router.exchange(volume.coordinating_reactor(self.router.reactors()), buffer, call).await
    }

    /// The task that takes this reactor's messages.
    pub(crate) async fn receive_continually(self: Rc<Self>) {
        loop {
            self.router.channels.addresses[self.reactor].receive(|message| self.router.take(message)).await;
        }
    }

    pub(crate) async fn send_continually(self: Rc<Self>) {
        self.router.channels.dispatch_continually().await;
    }
}
