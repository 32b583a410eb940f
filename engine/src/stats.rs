//! Counters. Each reactor keeps its own, and they are summed when someone asks.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Where a read was served from. A read of several blocks counts for the slowest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// Space never written, or discarded.
    Unwritten,
    Memory,
    Ssd,
    Disk,
}

/// Latencies in buckets that double from 4 µs to 2 s.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

macro_rules! summable {
    ($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$about])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        pub struct $name { $($(#[$doc])* pub $field: $type,)* }

        impl std::ops::AddAssign<&Self> for $name {
            fn add_assign(&mut self, other: &Self) {
                $(self.$field += &other.$field;)*
            }
        }
    };
}

summable! {
    /// docs/metrics.md defines each.
    PoolStats {
        size_bytes: u64,
        used_bytes: u64,
        ssd_size_bytes: u64,
        ssd_read_cached_bytes: u64,
        ssd_write_cached_bytes: u64,
        read_ops: u64,
        read_ops_replaced: u64,
        sequential_reads: u64,
        write_blks: u64,
        write_blks_replaced: u64,
        wc_write_blks_overwritten: u64,
        read_cache_inserts: u64,
        read_cache_evicts: u64,
        write_cache_inserts: u64,
        write_cache_destages: u64,
        read_hit_latency: Histogram,
        read_miss_latency: Histogram,
        device_errors: u64,
        checksum_errors: u64,
        /// Lanes that take no more writes because their journal or checkpoint failed.
        failed_lanes: u64,
    }
}

summable! {
    VolumeStats {
        used_bytes: u64,
        read_bytes: u64,
        reads_unwritten: u64,
        reads_from_memory: u64,
        reads_from_ssd: u64,
        reads_from_disk: u64,
        write_ops: u64,
        write_bytes: u64,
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
