//! How much of the cache may be dirty, and how writes slow down on the way there.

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

    /// How long a write waits. The curve starts flat and steepens without a step, so the hosts' rate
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
