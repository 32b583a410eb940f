//! How much of the cache may be dirty, and how writes slow down on the way there.

use std::cell::Cell;
use std::time::Duration;

/// The share of a cache that may be dirty. The rest is clean blocks, which give way to writes at once.
pub const DIRTY_PERCENT_DEFAULT: u8 = 75;
pub const DIRTY_PERCENTS: std::ops::RangeInclusive<u8> = 5..=90;
/// How long due blocks wait for company, unless there are enough for a destage pass or space is short.
pub const GATHER_TIME: Duration = Duration::from_secs(1);
/// That is, in this many of the pool's 1 MiB chunks.
pub const GATHER_CHUNKS: usize = 1024;
/// The delay halfway to the limit. With less, slow HDDs would leave no room for the writes that come while they take one batch.
const DELAY_SCALE: Duration = Duration::from_millis(16);
const DELAY_MAX: Duration = Duration::from_millis(250);
/// A volume may make this many blocks dirty in the time of one delay.
const BLOCKS_PER_DELAY: u64 = 128;
/// How far a volume may run ahead of that pace without waiting.
const BURST: Duration = Duration::from_millis(20);

/// Thresholds, in blocks.
#[derive(Clone, Copy, Debug)]
pub struct DirtyLimits {
    /// Above this dirty blocks are destaged, even if the cache has room.
    pub destage_above: u32,
    slow_above: u32,
    /// Writes that would pass this go straight to the HDDs.
    pub limit: u32,
}

impl DirtyLimits {
    pub fn new(slots: u32, percent: u8) -> Self {
        let limit = (u64::from(slots) * u64::from(percent) / 100) as u32;
        Self { destage_above: limit - limit / 3, slow_above: limit - limit / 6, limit }
    }

    /// How long a volume has to take for [`BLOCKS_PER_DELAY`]. The curve starts flat and steepens without a step, so the hosts' rate
    /// settles at whatever the HDDs can destage.
    pub fn delay(&self, dirty: u32) -> Duration {
        match (dirty.saturating_sub(self.slow_above), self.limit.saturating_sub(dirty)) {
            (0, _) => Duration::ZERO,
            // The cache is being emptied, and writes go around it.
            _ if self.limit == 0 => Duration::ZERO,
            (_, 0) => DELAY_MAX,
            (over, left) => (DELAY_SCALE * over / left).min(DELAY_MAX),
        }
    }
}

/// Spaces out one volume's writes in one lane. Every volume may dirty blocks at the same rate, however many writes it has in flight,
/// and one that stays below that rate never waits.
#[derive(Default)]
pub struct Pace {
    /// When all that it has written would be done at its rate, in nanoseconds.
    done: Cell<u64>,
}

impl Pace {
    /// How long a write waits that makes so many blocks dirty. A pool's rate is shared among its `lanes`.
    pub fn wait(&self, now: u64, delay: Duration, blocks: usize, lanes: u32) -> Duration {
        let cost = delay.as_nanos() as u64 * blocks as u64 * u64::from(lanes) / BLOCKS_PER_DELAY;
        // Close to the limit, the many volumes that are each below the rate have to wait as well.
        if delay == DELAY_MAX && blocks > 0 {
            return DELAY_MAX;
        }
        let done = (self.done.get().max(now) + cost).min(now + (BURST + DELAY_MAX).as_nanos() as u64);
        self.done.set(done);
        Duration::from_nanos(if blocks == 0 { 0 } else { done - now }).saturating_sub(BURST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delay_grows_without_a_step_and_stays_bounded() {
        let limits = DirtyLimits::new(800_000, 75);
        let delays: Vec<_> = (0..=800_000).map(|dirty| limits.delay(dirty)).collect();
        assert_eq!((delays[500_000], delays[800_000]), (Duration::ZERO, DELAY_MAX));
        assert!(
            delays.windows(2).all(|pair| pair[0] <= pair[1] && pair[1] - pair[0] < Duration::from_millis(1))
        );
    }
}
