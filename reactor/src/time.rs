//! The reactor's clock and timers. In a simulation the clock is virtual.

use std::cell::{Cell, RefCell};
use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::future::poll_fn;
use std::ops::{Add, Sub};
use std::pin::pin;
use std::sync::LazyLock;
use std::task::{Poll, Waker};
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// A moment on the monotonic clock, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub u64);

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration.as_nanos() as u64)
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

struct Timer(Reverse<Instant>, Waker);

impl Ord for Timer {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Timer {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Timer {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl Eq for Timer {}

static ORIGIN: LazyLock<u64> = LazyLock::new(monotonic_nanos);

thread_local! {
    static BUSY: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static VIRTUAL_NOW: Cell<Option<Instant>> = const { Cell::new(None) };
    static LAST_READ: Cell<Instant> = const { Cell::new(Instant(0)) };
    static TIMERS: RefCell<BinaryHeap<Timer>> = RefCell::new(BinaryHeap::with_capacity(1024));
}

pub fn now() -> Instant {
    VIRTUAL_NOW.get().unwrap_or_else(|| {
        let origin = *ORIGIN;
        LAST_READ.set(Instant(monotonic_nanos() - origin));
        LAST_READ.get()
    })
}

/// Each I/O reads the clock several times, and this takes less than [`std::time::Instant`].
fn monotonic_nanos() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// [`now`], for state machines that take the time as a number.
pub fn clock() -> Duration {
    now() - Instant::default()
}

/// What [`now`] last returned on this reactor, which is at most a turn ago. It is for counters, right after
/// something else has paid for reading the clock.
pub fn recent() -> Instant {
    VIRTUAL_NOW.get().unwrap_or_else(|| LAST_READ.get())
}

/// How long this reactor has had work, rather than polling in vain or sleeping.
pub fn busy() -> Duration {
    BUSY.get()
}

pub(crate) fn add_busy(duration: Duration) {
    BUSY.set(BUSY.get() + duration);
}

pub async fn sleep(duration: Duration) {
    sleep_until(now() + duration).await;
}

/// A timer that is dropped stays queued until its deadline, so do not race one against every I/O.
pub async fn sleep_until(deadline: Instant) {
    let mut queued = None;
    poll_fn(|context| {
        if now() >= deadline {
            return Poll::Ready(());
        }
        // It comes later than it was queued for only if a simulated clock has stood still.
        let due = crate::sim::process::true_time(deadline);
        if queued.replace(due) != Some(due) {
            TIMERS.with_borrow_mut(|timers| timers.push(Timer(Reverse(due), context.waker().clone())));
        }
        Poll::Pending
    })
    .await;
}

/// Runs `future` for at most `limit`.
pub async fn timeout<T>(limit: Duration, future: impl Future<Output = T>) -> Option<T> {
    let (mut future, mut timer) = (pin!(future), pin!(sleep(limit)));
    poll_fn(|context| match future.as_mut().poll(context) {
        Poll::Ready(output) => Poll::Ready(Some(output)),
        Poll::Pending => timer.as_mut().poll(context).map(|()| None),
    })
    .await
}

/// Wakes the tasks whose time has come.
pub(crate) fn fire_timers(now: Instant) {
    while next_deadline().is_some_and(|deadline| deadline <= now) {
        if let Some(Timer(_, waker)) = TIMERS.with_borrow_mut(BinaryHeap::pop) {
            waker.wake();
        }
    }
}

pub(crate) fn next_deadline() -> Option<Instant> {
    TIMERS.with_borrow(|timers| timers.peek().map(|timer| timer.0.0))
}

pub(crate) fn drop_timers() {
    TIMERS.with_borrow_mut(BinaryHeap::clear);
}

pub(crate) fn set_virtual(now: Option<Instant>) {
    VIRTUAL_NOW.set(now);
}
