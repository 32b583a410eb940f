//! Holds a volume to a rate, by the generic cell rate algorithm.
//!
//! Every reactor draws on the same word, because a host spreads its I/O over queues as it likes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// How far a volume that has been quiet may run ahead of its rate, in nanoseconds.
const BURST: u64 = 100_000_000;

/// When all that has been admitted would be done at the rate.
#[derive(Default)]
pub struct Throttle(AtomicU64);

impl Throttle {
    /// When a request for `amount` may start, if `rate` are allowed each second. 0 is no limit.
    pub fn admit(&self, now: u64, amount: u64, rate: u64) -> u64 {
        let Some(cost) = amount.saturating_mul(1_000_000_000).checked_div(rate) else { return now };
        let (Ok(done) | Err(done)) =
            self.0.fetch_update(Relaxed, Relaxed, |done| Some(done.max(now).saturating_add(cost)));
        done.saturating_sub(BURST).max(now)
    }

    /// Forgets what was admitted under an old rate.
    pub fn reset(&self) {
        self.0.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quiet_time_earns_one_short_burst_and_then_requests_are_spaced() {
        let (throttle, now) = (Throttle::default(), 3_600_000_000_000);
        let waits: Vec<_> = (0..6).map(|_| (throttle.admit(now, 1, 20) - now) / 1_000_000).collect();
        assert_eq!(waits, [0, 0, 0, 50, 100, 150]);
        assert_eq!(throttle.admit(now, 1, 0), now);
    }
}
