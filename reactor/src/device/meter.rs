//! Counts what one reactor asks of a device.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Poll, Waker};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Channel, IoError, Operation, Request};
use crate::histogram::Histogram;
use crate::time::{self, Instant};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct DeviceStats {
    /// With a request in flight.
    pub busy_nanos: u64,
    /// Failed discards are left out, since many devices cannot discard.
    pub errors: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub read_latency: Histogram,
    pub write_latency: Histogram,
}

impl std::ops::AddAssign<&Self> for DeviceStats {
    fn add_assign(&mut self, other: &Self) {
        self.busy_nanos += other.busy_nanos;
        self.errors += other.errors;
        self.read_bytes += other.read_bytes;
        self.written_bytes += other.written_bytes;
        self.read_latency += &other.read_latency;
        self.write_latency += &other.write_latency;
    }
}

/// Failed requests of each kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ErrorCounts {
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
}

#[derive(Default)]
pub(super) struct Meter {
    new_errors: ErrorCounts,
    failed_flushes: Option<Arc<AtomicU64>>,
    stats: DeviceStats,
    flush_error: Option<IoError>,
    in_flight: u32,
    counted_until: Instant,
    watcher: Option<Waker>,
}

impl Meter {
    fn count_busy(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.counted_until, now);
        self.stats.busy_nanos += if self.in_flight > 0 { elapsed.as_nanos() as u64 } else { 0 };
    }

    fn count_error(&mut self, operation: Operation) {
        match operation {
            Operation::Read => self.new_errors.reads += 1,
            Operation::Write => self.new_errors.writes += 1,
            Operation::Flush => {
                self.new_errors.flushes += 1;
                self.failed_flushes.iter().for_each(|count| _ = count.fetch_add(1, Ordering::SeqCst));
            }
            Operation::Discard => {}
        }
    }

    pub fn end(&mut self, operation: Operation, began: Instant, error: Option<IoError>) {
        let now = time::now();
        self.count_busy(now);
        self.in_flight -= 1;
        self.watcher.take().into_iter().for_each(Waker::wake);
        if error.is_some() {
            self.count_error(operation);
        }
        if operation == Operation::Flush {
            self.flush_error = self.flush_error.or(error);
        }
        match operation {
            Operation::Discard => {}
            _ if error.is_some() => self.stats.errors += 1,
            Operation::Read => self.stats.read_latency.record(now - began),
            Operation::Write => self.stats.write_latency.record(now - began),
            Operation::Flush => {}
        }
    }
}

/// Its clones count together.
#[derive(Clone)]
pub struct Metered {
    channel: Rc<dyn Channel>,
    meter: Rc<RefCell<Meter>>,
}

impl Metered {
    pub fn new(channel: Rc<dyn Channel>) -> Self {
        Self { channel, meter: Rc::default() }
    }

    /// Also raises `failed_flushes` at the moment that one fails, for other reactors to see.
    pub fn sharing(channel: Rc<dyn Channel>, failed_flushes: Arc<AtomicU64>) -> Self {
        let meter = Meter { failed_flushes: Some(failed_flushes), ..Meter::default() };
        Self { channel, meter: Rc::new(meter.into()) }
    }

    /// The first failure of a flush, if there has been one.
    pub fn flush_error(&self) -> Option<IoError> {
        self.meter.borrow().flush_error
    }

    /// Those since the last call.
    pub fn take_errors(&self) -> ErrorCounts {
        std::mem::take(&mut self.meter.borrow_mut().new_errors)
    }

    pub(super) fn in_flight(&self) -> u32 {
        self.meter.borrow().in_flight
    }

    /// Waits for a request to end, if any is in flight. Only one task may.
    pub(super) async fn next_end(&self) {
        let mut is_watching = false;
        poll_fn(|context| {
            let meter = &mut *self.meter.borrow_mut();
            if meter.in_flight == 0 || (is_watching && meter.watcher.is_none()) {
                return Poll::Ready(());
            }
            (is_watching, meter.watcher) = (true, Some(context.waker().clone()));
            Poll::Pending
        })
        .await;
    }

    pub fn stats(&self) -> DeviceStats {
        let meter = &mut *self.meter.borrow_mut();
        meter.count_busy(time::now());
        meter.stats.clone()
    }
}

impl Channel for Metered {
    fn submit(&self, mut request: Request) {
        let (now, mut meter) = (time::recent(), self.meter.borrow_mut());
        meter.count_busy(now);
        meter.in_flight += 1;
        match request.operation() {
            Operation::Read => meter.stats.read_bytes += request.size() as u64,
            Operation::Write => meter.stats.written_bytes += request.size() as u64,
            Operation::Flush | Operation::Discard => {}
        }
        drop(meter);
        request.meter = Some((self.meter.clone(), now));
        self.channel.submit(request);
    }
}
