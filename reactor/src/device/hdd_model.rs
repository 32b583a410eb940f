//! Gives any device the timing of a 7,200 rpm disk with its write cache off.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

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

/// The one arm that all reactors share. A race between them only blurs the model's timing.
#[derive(Default)]
struct Arm {
    position: AtomicU64,
    busy_until: AtomicU64,
}

pub struct HddModel {
    name: String,
    inner: Arc<dyn Device>,
    arm: Arc<Arm>,
}

impl HddModel {
    pub fn new(inner: Arc<dyn Device>) -> Self {
        Self { name: format!("hdd-model:{}", inner.name()), inner, arm: Arc::default() }
    }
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
        let queue = Rc::new(Queue {
            inner: self.inner.channel(),
            arm: self.arm.clone(),
            size: self.size(),
            requests: RefCell::new(VecDeque::with_capacity(256)),
            changed: Signal::new(),
        });
        crate::spawn(queue.clone().serve());
        Rc::new(ModelChannel(queue))
    }
}

struct Queue {
    inner: Rc<dyn Channel>,
    arm: Arc<Arm>,
    size: u64,
    requests: RefCell<VecDeque<(Instant, Request)>>,
    changed: Signal,
}

impl Queue {
    async fn serve(self: Rc<Self>) {
        loop {
            self.changed.until(|| !self.requests.borrow().is_empty() || Rc::strong_count(&self) == 1).await;
            let Some((done, request)) = self.schedule() else { return };
            time::sleep_until(done).await;
            self.inner.submit(request);
        }
    }

    /// Takes the request that the arm reaches first, and books the arm for it.
    fn schedule(&self) -> Option<(Instant, Request)> {
        let mut requests = self.requests.borrow_mut();
        let (free, position) = (self.arm.busy_until.load(Relaxed), self.arm.position.load(Relaxed));
        let overdue = free.saturating_sub(requests.front()?.0.0) > WAIT_NANOS_MAX;
        let (reached, index) = (requests.iter().take(if overdue { 1 } else { QUEUE_DEPTH }).enumerate())
            .map(|(index, (arrived, request))| {
                let start = free.max(arrived.0);
                let is_buffered = request.operation() == Operation::Read || arrived.0 < free;
                (start + self.positioning(start, position, request.offset(), is_buffered), index)
            })
            .min()?;
        let (_, request) = requests.remove(index)?;
        let done = reached + request.size() as u64 * REVOLUTION_NANOS / TRACK_BYTES;
        self.arm.busy_until.fetch_max(done, Relaxed);
        self.arm.position.store(request.offset() + request.size() as u64, Relaxed);
        Some((Instant(done), request))
    }

    /// Nanoseconds from `start` until `to` is under the head. The drive's buffer keeps a stream of reads going, but a write
    /// that was not yet queued when the last request ended has to wait for the platter to come round.
    fn positioning(&self, start: u64, from: u64, to: u64, is_buffered: bool) -> u64 {
        let is_near = (from..from + TRACK_BYTES / 2).contains(&to);
        if is_near && is_buffered {
            return (to - from) * REVOLUTION_NANOS / TRACK_BYTES;
        }
        let distance = from.abs_diff(to) as f64 / self.size as f64;
        let seek = SEEK_NANOS_MIN + (SEEK_NANOS_MAX - SEEK_NANOS_MIN) * distance.sqrt();
        let seek = if is_near { COMMAND_NANOS } else { seek as u64 };
        let angle = to % TRACK_BYTES * REVOLUTION_NANOS / TRACK_BYTES;
        seek + (angle + REVOLUTION_NANOS - (start + seek) % REVOLUTION_NANOS) % REVOLUTION_NANOS
    }
}

struct ModelChannel(Rc<Queue>);

impl Channel for ModelChannel {
    fn submit(&self, request: Request) {
        if matches!(request.operation(), Operation::Read | Operation::Write) {
            self.0.requests.borrow_mut().push_back((time::now(), request));
            self.0.changed.notify();
        } else {
            self.0.inner.submit(request);
        }
    }
}

impl Drop for ModelChannel {
    fn drop(&mut self) {
        self.0.changed.notify();
    }
}
