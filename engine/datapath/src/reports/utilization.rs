//! How much of each shard is in use or reserved, in percent. Management watches it without waking a reactor.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use tierline_format::address::Shard;

#[derive(Clone)]
pub struct Utilization(Arc<[AtomicU8]>);

impl Utilization {
    pub fn new(shards: u32) -> Self {
        Self((0..shards).map(|_| AtomicU8::new(0)).collect())
    }

    pub fn of(&self, shard: Shard) -> u8 {
        self.0[usize::from(shard.0)].load(Relaxed)
    }

    pub fn fullest(&self) -> u8 {
        self.0.iter().map(|fill| fill.load(Relaxed)).max().unwrap_or(0)
    }

    pub fn note(&self, shard: Shard, taken: u64, size: u64) {
        let percent = (100 * taken / size).min(100) as u8;
        let fill = &self.0[usize::from(shard.0)];
        if fill.load(Relaxed) != percent {
            fill.store(percent, Relaxed);
        }
    }
}
