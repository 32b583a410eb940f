//! Counts how long things take.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Latencies in buckets that double from 4 µs to 2 s.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Histogram {
    /// Not cumulative. The last takes what is beyond every bound.
    pub buckets: [u64; 21],
    pub sum_nanos: u64,
}

impl Histogram {
    const FIRST_BOUND_NANOS: u64 = 4000;

    pub fn bounds() -> impl Iterator<Item = Duration> {
        (0..20).map(|bucket| Duration::from_nanos(Self::FIRST_BOUND_NANOS << bucket))
    }

    pub fn record(&mut self, latency: Duration) {
        let nanos = latency.as_nanos() as u64;
        let bucket = u64::BITS - (nanos.saturating_sub(1) / Self::FIRST_BOUND_NANOS).leading_zeros();
        self.buckets[(bucket as usize).min(self.buckets.len() - 1)] += 1;
        self.sum_nanos += nanos;
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }
}

impl std::ops::AddAssign<&Self> for Histogram {
    fn add_assign(&mut self, other: &Self) {
        self.buckets.iter_mut().zip(other.buckets).for_each(|(sum, count)| *sum += count);
        self.sum_nanos += other.sum_nanos;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn latency_on_a_bound_falls_in_that_bound_s_bucket() {
        for (bucket, bound) in Histogram::bounds().enumerate() {
            let mut histogram = Histogram::default();
            histogram.record(bound);
            histogram.record(bound + Duration::from_nanos(1));
            assert_eq!(histogram.buckets[bucket..bucket + 2], [1, 1]);
        }
    }
}
