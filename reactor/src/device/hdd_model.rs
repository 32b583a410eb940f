//! Gives any device the timing of a 7,200 rpm disk with its write cache off.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use slab::Slab;

use super::{Channel, Device, Operation, Request};
use crate::sync::Signal;
use crate::time::{self, Instant};

const REVOLUTION_NANOS: u64 = 60_000_000_000 / 7200;
/// A track a revolution makes 189 MB/s.
const TRACK_BYTES: u64 = 1536 << 10;
const SEEK_NANOS_MIN: f64 = 0.8e6;
/// With seek time growing as the root of the distance, random seeks average 8.4 ms.
const SEEK_NANOS_MAX: f64 = 15e6;
/// Even a request for the very next sector comes too late for it.
const COMMAND_NANOS: u64 = 10_000;
/// How many queued requests the disk chooses among, as with SATA's NCQ.
const QUEUE_DEPTH: usize = 32;
/// A request that has waited this long goes next, however far away it is.
const WAIT_NANOS_MAX: u64 = 1_000_000_000;

/// A request as the disk sees it.
#[derive(Clone, Copy)]
struct Command {
    /// The number of its channel, and its key there.
    sender: (u64, usize),
    arrived: u64,
    offset: u64,
    size: u64,
    is_read: bool,
}

/// What all reactors share, as a real disk chooses among the requests of all.
#[derive(Default)]
struct Drive {
    size: u64,
    channels: u64,
    waiting: VecDeque<Command>,
    /// Those that have had their turn, each with when it ends.
    booked: VecDeque<(u64, Command)>,
    position: u64,
    busy_until: u64,
}

impl Drive {
    /// Makes every choice that is due by `now`.
    fn run_until(&mut self, now: u64) {
        while self.busy_until <= now && self.book_nearest().is_some() {}
    }

    fn book_nearest(&mut self) -> Option<()> {
        let free = self.busy_until;
        let is_overdue = free.saturating_sub(self.waiting.front()?.arrived) > WAIT_NANOS_MAX;
        let choices = self.waiting.iter().take(if is_overdue { 1 } else { QUEUE_DEPTH }).enumerate();
        let (reached, index) = choices.map(|(index, command)| (self.reaches(command), index)).min()?;
        let command = self.waiting.remove(index)?;
        self.busy_until = reached + command.size * REVOLUTION_NANOS / TRACK_BYTES;
        self.position = command.offset + command.size;
        self.booked.push_back((self.busy_until, command));
        Some(())
    }

    /// When a command's first sector is under the head. The drive's buffer keeps a stream of reads going, but a write
    /// that was not yet queued when the last request ended has to wait for the platter to come round.
    fn reaches(&self, command: &Command) -> u64 {
        let (start, from, to) = (self.busy_until.max(command.arrived), self.position, command.offset);
        let is_near = (from..from + TRACK_BYTES / 2).contains(&to);
        if is_near && (command.is_read || command.arrived < self.busy_until) {
            return start + (to - from) * REVOLUTION_NANOS / TRACK_BYTES;
        }
        let distance = from.abs_diff(to) as f64 / self.size as f64;
        let seek = SEEK_NANOS_MIN + (SEEK_NANOS_MAX - SEEK_NANOS_MIN) * distance.sqrt();
        let settled = start + if is_near { COMMAND_NANOS } else { seek as u64 };
        let angle = to % TRACK_BYTES * REVOLUTION_NANOS / TRACK_BYTES;
        settled + (angle + REVOLUTION_NANOS - settled % REVOLUTION_NANOS) % REVOLUTION_NANOS
    }

    /// The key of a channel's request that has ended by `now`, or else when to ask again.
    fn take_ended(&mut self, channel: u64, now: u64) -> Result<usize, Instant> {
        self.run_until(now);
        match self.booked.iter().position(|(end, command)| command.sender.0 == channel && *end <= now) {
            Some(index) => Ok(self.booked.remove(index).expect("it was just found").1.sender.1),
            None => Err(Instant(self.busy_until)),
        }
    }
}

pub struct HddModel {
    name: String,
    inner: Arc<dyn Device>,
    drive: Arc<Mutex<Drive>>,
}

impl HddModel {
    pub fn new(inner: Arc<dyn Device>) -> Self {
        let drive = Drive { size: inner.size(), waiting: VecDeque::with_capacity(256), ..Drive::default() };
        Self { name: format!("hdd-model:{}", inner.name()), inner, drive: Arc::new(drive.into()) }
    }
}

fn lock(drive: &Mutex<Drive>) -> MutexGuard<'_, Drive> {
    drive.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Device for HddModel {
    fn name(&self) -> &str {
        &self.name
    }

    fn size(&self) -> u64 {
        self.inner.size()
    }

    fn is_removed(&self) -> bool {
        self.inner.is_removed()
    }

    fn channel(&self) -> Rc<dyn Channel> {
        let number = {
            let drive = &mut *lock(&self.drive);
            drive.channels += 1;
            drive.channels
        };
        let queue = Rc::new(Queue {
            number,
            inner: self.inner.channel(),
            drive: self.drive.clone(),
            requests: Slab::with_capacity(256).into(),
            changed: Signal::new(),
        });
        crate::spawn(queue.clone().serve());
        Rc::new(ModelChannel(queue))
    }
}

/// A channel's requests that the drive has.
struct Queue {
    number: u64,
    inner: Rc<dyn Channel>,
    drive: Arc<Mutex<Drive>>,
    requests: RefCell<Slab<Request>>,
    changed: Signal,
}

impl Queue {
    async fn serve(self: Rc<Self>) {
        loop {
            self.changed.until(|| !self.requests.borrow().is_empty() || Rc::strong_count(&self) == 1).await;
            if self.requests.borrow().is_empty() {
                return;
            }
            let ended = lock(&self.drive).take_ended(self.number, time::now().0);
            match ended {
                Ok(key) => {
                    let request = self.requests.borrow_mut().remove(key);
                    self.inner.submit(request);
                }
                Err(next) => time::sleep_until(next).await,
            }
        }
    }
}

impl Drop for Queue {
    /// A reactor may end with requests in flight, as in a simulated crash. The next may have another clock.
    fn drop(&mut self) {
        let Drive { waiting, booked, busy_until, .. } = &mut *lock(&self.drive);
        waiting.retain(|command| command.sender.0 != self.number);
        booked.retain(|(_, command)| command.sender.0 != self.number);
        if waiting.is_empty() && booked.is_empty() {
            *busy_until = 0;
        }
    }
}

struct ModelChannel(Rc<Queue>);

impl Channel for ModelChannel {
    fn submit(&self, request: Request) {
        let (queue, operation) = (&self.0, request.operation());
        if !matches!(operation, Operation::Read | Operation::Write) {
            return queue.inner.submit(request);
        }
        let (offset, size, is_read) = (request.offset(), request.size() as u64, operation == Operation::Read);
        let sender = (queue.number, queue.requests.borrow_mut().insert(request));
        lock(&queue.drive).waiting.push_back(Command {
            sender,
            arrived: time::now().0,
            offset,
            size,
            is_read,
        });
        queue.changed.notify();
    }
}

impl Drop for ModelChannel {
    fn drop(&mut self) {
        self.0.changed.notify();
    }
}
