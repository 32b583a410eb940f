//! Gives up on a device that has stopped answering.
//!
//! The kernel keeps a request's memory for as long as the device keeps the request. So each request goes on in
//! memory that it owns, and the original can fail while that is still out.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use super::{Channel, IoError, Operation, Request};
use crate::{Buffer, SharedBytes, spawn, time};

/// Time is counted in ticks, so that a machine that was suspended does not blame its devices.
const TICK: Duration = Duration::from_secs(4);
const SILENCE_MAX: Duration = Duration::from_secs(20);
const WAIT_MAX: Duration = Duration::from_secs(64);

/// How far a device is behind. Each time may be up to a tick too long.
#[derive(Clone, Copy, Debug)]
pub struct Delay {
    /// For how long it has had requests, and finished none.
    pub silence: Duration,
    /// The age of its oldest request.
    pub longest_wait: Duration,
}

impl Delay {
    /// Whether [`WithTimeout::new`] gives up.
    pub fn is_hopeless(self) -> bool {
        self.silence >= SILENCE_MAX || self.longest_wait >= WAIT_MAX
    }
}

/// After one timeout it fails everything, as a write that is still out may land at any time.
pub struct WithTimeout {
    channel: Rc<dyn Channel>,
    waiting: Rc<Waiting>,
}

#[derive(Default)]
struct Waiting {
    /// Each with the tick at which it began.
    requests: RefCell<Vec<Option<(Request, u64)>>>,
    free_places: RefCell<Vec<usize>>,
    ticks: Cell<u64>,
    answered_at: Cell<u64>,
    has_given_up: Cell<bool>,
}

/// What a copy needs to complete its original.
pub(super) struct Relay {
    waiting: Rc<Waiting>,
    place: usize,
    memory: Memory,
}

enum Memory {
    Source(SharedBytes),
    /// Empty unless the request is a read.
    Destination(Buffer),
}

impl WithTimeout {
    pub fn new(channel: Rc<dyn Channel>) -> Self {
        Self::until(channel, TICK, Delay::is_hopeless)
    }

    /// It asks `gives_up` at each `tick` at which a request is out.
    pub fn until(
        channel: Rc<dyn Channel>,
        tick: Duration,
        gives_up: impl Fn(Delay) -> bool + 'static,
    ) -> Self {
        let waiting = Rc::default();
        spawn(watch(Rc::downgrade(&waiting), tick, gives_up));
        Self { channel, waiting }
    }
}

impl Channel for WithTimeout {
    fn submit(&self, request: Request) {
        let waiting = &self.waiting;
        if waiting.has_given_up.get() {
            return request.complete(Err(IoError::TIMEDOUT));
        }
        let (operation, offset, size) = (request.operation(), request.offset(), request.size());
        let memory = match operation {
            Operation::Write => {
                let Some(source) = request.kept_source() else { return };
                Memory::Source(source)
            }
            Operation::Read => Memory::Destination(Buffer::recycled(size)),
            Operation::Flush | Operation::Discard => Memory::Destination(Buffer::default()),
        };

        let mut requests = waiting.requests.borrow_mut();
        let place = waiting.free_places.borrow_mut().pop().unwrap_or_else(|| {
            requests.push(None);
            requests.len() - 1
        });
        requests[place] = Some((request, waiting.ticks.get()));
        drop(requests);
        self.channel.submit(Request::relayed(
            operation,
            offset,
            size,
            Relay { waiting: waiting.clone(), place, memory },
        ));
    }
}

impl Relay {
    /// A write only reads it.
    pub fn memory(&mut self) -> *mut u8 {
        match &mut self.memory {
            Memory::Source(bytes) => bytes.as_ptr().cast_mut(),
            Memory::Destination(buffer) => buffer.as_mut_ptr(),
        }
    }

    pub fn finish(self, result: Result<(), IoError>) {
        let waiting = &self.waiting;
        waiting.answered_at.set(waiting.ticks.get());
        waiting.free_places.borrow_mut().push(self.place);
        let original = waiting.requests.borrow_mut()[self.place].take();
        if let Some((mut request, _)) = original {
            if let (Some(into), Memory::Destination(data)) = (request.destination(), &self.memory) {
                into.copy_from_slice(data);
            }
            request.complete(result);
        }
    }
}

async fn watch(waiting: Weak<Waiting>, tick: Duration, gives_up: impl Fn(Delay) -> bool) {
    loop {
        time::sleep(tick).await;
        let Some(waiting) = waiting.upgrade() else { return };
        let now = waiting.ticks.get() + 1;
        waiting.ticks.set(now);
        let mut requests = waiting.requests.borrow_mut();
        let Some(oldest) = requests.iter().flatten().map(|(_, began)| *began).min() else { continue };
        let since = |then: u64| tick.saturating_mul((now - then) as u32);
        if gives_up(Delay {
            silence: since(oldest.max(waiting.answered_at.get())),
            longest_wait: since(oldest),
        }) {
            waiting.has_given_up.set(true);
            let stuck = requests.iter_mut().filter_map(Option::take);
            return stuck.for_each(|(request, _)| request.complete(Err(IoError::TIMEDOUT)));
        }
    }
}
