//! A volume's snapshot space, as the lanes keep it within its limit together.
//!
//! Each lane adds its share to one total, so it does not matter how a load is spread over the shards. A write claims what
//! it is going to leave to snapshots before it begins, and is let in only while the total and all claims are below the
//! limit. So writes pass the limit by less than one of them, which is at most a chunk.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use tierline_reactor::time::{self, Instant};

/// How long those who need to know what snapshots hold wait for the lanes to work it out.
pub const COUNT_PATIENCE: Duration = Duration::from_secs(3);

/// What the reactors share. Nothing touches it while the volume has no limit.
#[derive(Default)]
pub struct Total {
    /// 0 is no limit.
    limit_bytes: AtomicU64,
    used_bytes: AtomicU64,
    /// The same with the claims.
    taken_bytes: AtomicU64,
    /// Those whose shares are complete.
    counted_lanes: AtomicU32,
}

/// One reactor's part of the total. It outlasts a lane that is replaced.
pub struct Share {
    total: Arc<Total>,
    bytes: Cell<u64>,
    is_counted: Cell<bool>,
    /// `None` if there is no limit.
    limited_since: Cell<Option<Instant>>,
}

/// Room for a write that is in flight.
pub struct Claim<'a> {
    total: &'a Total,
    bytes: u64,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.total.taken_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

impl Share {
    pub fn new(total: Arc<Total>) -> Self {
        Self { total, bytes: Cell::new(0), is_counted: Cell::new(false), limited_since: Cell::new(None) }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.get()
    }

    /// Only a reactor that has a lane knows.
    pub fn is_limited(&self) -> bool {
        self.limited_since.get().is_some()
    }

    pub fn is_at_limit(&self) -> bool {
        (1..=self.total.used_bytes.load(Relaxed)).contains(&self.total.limit_bytes.load(Relaxed))
    }

    /// `bytes` is the lane's share if its counts are complete, and else only the least that it can be.
    pub fn limit(&self, limit_bytes: u64, bytes: u64, is_complete: bool) {
        self.set(if is_complete { bytes } else { bytes.max(self.bytes()) });
        self.total.limit_bytes.store(limit_bytes, Relaxed);
        self.limited_since.update(|since| since.or(Some(time::now())));
        if is_complete && !self.is_counted.replace(true) {
            self.total.counted_lanes.fetch_add(1, Release);
        }
    }

    pub fn lift_limit(&self) {
        self.limited_since.take();
        self.total.limit_bytes.store(0, Relaxed);
        self.set(0);
        self.total.counted_lanes.fetch_sub(self.is_counted.take().into(), Relaxed);
    }

    pub fn add(&self, bytes: u64) {
        self.set(self.bytes() + bytes);
    }

    fn set(&self, bytes: u64) {
        let gain = bytes.wrapping_sub(self.bytes.replace(bytes));
        self.total.taken_bytes.fetch_add(gain, Relaxed);
        self.total.used_bytes.fetch_add(gain, Relaxed);
    }

    /// Returns `None` at the limit, and also while that depends on writes in flight or on lanes that are still counting.
    pub fn claim(&self, bytes: u64, lanes: u32) -> Option<Claim<'_>> {
        let (total, is_patient) = (&*self.total, |since| time::now() - since < COUNT_PATIENCE);
        let is_counted = total.counted_lanes.load(Acquire) >= lanes;
        if !is_counted && self.limited_since.get().is_some_and(is_patient) {
            return None;
        }
        let limit_bytes = total.limit_bytes.load(Relaxed);
        let admit = |taken| (limit_bytes == 0 || taken < limit_bytes).then_some(taken + bytes);
        total.taken_bytes.fetch_update(Relaxed, Relaxed, admit).ok().map(|_| Claim { total, bytes })
    }
}
