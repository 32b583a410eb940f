//! Which chunks a remote cache has, how large it may be, and which chunk goes next: the oldest that has not been read
//! since it last came up.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::RemoteSettings;
use crate::BLOCK_BYTES;

const CHUNK_BYTES: u64 = 1 << 20;
const EVICT_PERCENT: u64 = 90;
const GROW_PERCENT: u64 = 85;

/// The chunks that hosts have read, by their hashes. Every reactor sets them, and a race only misjudges one.
pub struct References(Box<[AtomicU64]>);

impl References {
    pub fn new(origin_bytes: u64) -> Self {
        let words = (origin_bytes / CHUNK_BYTES / 16).clamp(16, 1 << 19);
        Self((0..words).map(|_| AtomicU64::new(0)).collect())
    }

    fn place(&self, chunk: u64) -> (&AtomicU64, u64) {
        let hash = crate::hash(chunk);
        (&self.0[crate::place(hash, self.0.len())], 1 << (hash % 64))
    }

    pub fn set(&self, chunk: u64) {
        let (word, bit) = self.place(chunk);
        if word.load(Relaxed) & bit == 0 {
            word.fetch_or(bit, Relaxed);
        }
    }

    fn take(&self, chunk: u64) -> bool {
        let (word, bit) = self.place(chunk);
        word.fetch_and(!bit, Relaxed) & bit != 0
    }
}

#[derive(Default)]
pub struct Residents {
    chunks: BTreeMap<u64, Blocks>,
    /// The oldest first, without those that are being evicted.
    queue: VecDeque<u64>,
    used_bytes: u64,
    size_bytes: u64,
    size_bytes_max: u64,
}

/// A bit for each block of a chunk that has been stored since the chunk came.
type Blocks = [u64; 4];

/// A chunk that is only known to be unallocated counts as a block, which bounds the maps that those take.
fn cost(blocks: Blocks) -> u64 {
    u64::from(blocks.iter().map(|word| word.count_ones()).sum::<u32>().max(1)) * BLOCK_BYTES
}

impl Residents {
    pub fn configure(&mut self, settings: RemoteSettings) {
        self.size_bytes = settings.cache_bytes;
        self.size_bytes_max = settings.cache_bytes_max.max(settings.cache_bytes);
        self.grow_for(self.used_bytes);
    }

    fn grow_for(&mut self, used_bytes: u64) {
        while used_bytes * 100 > self.size_bytes * GROW_PERCENT && self.size_bytes < self.size_bytes_max {
            self.size_bytes = (self.size_bytes + self.size_bytes / 10).min(self.size_bytes_max);
        }
    }

    pub fn used_bytes(&self) -> u64 {
        self.used_bytes
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    /// What it can come to hold without evicting.
    pub fn capacity_bytes(&self) -> u64 {
        self.size_bytes_max * EVICT_PERCENT / 100
    }

    pub fn is_overfull(&self) -> bool {
        self.used_bytes > self.capacity_bytes()
    }

    pub fn bytes_of(&self, chunk: u64) -> u64 {
        self.chunks.get(&chunk).copied().map_or(0, cost)
    }

    fn joined(&self, chunk: u64, blocks: Blocks) -> Blocks {
        let old = self.chunks.get(&chunk).copied().unwrap_or_default();
        std::array::from_fn(|word| old[word] | blocks[word])
    }

    fn used_with(&self, chunk: u64, blocks: Blocks) -> u64 {
        self.used_bytes + cost(self.joined(chunk, blocks)) - self.bytes_of(chunk)
    }

    pub fn has_room_for(&self, chunk: u64, blocks: Blocks) -> bool {
        self.used_with(chunk, blocks) <= self.capacity_bytes().max(self.used_bytes)
    }

    /// Room or not.
    pub fn insert(&mut self, chunk: u64, blocks: Blocks) {
        self.used_bytes = self.used_with(chunk, blocks);
        self.grow_for(self.used_bytes);
        if self.chunks.insert(chunk, self.joined(chunk, blocks)).is_none() {
            self.queue.push_back(chunk);
        }
    }

    /// The caller goes on with [`Self::remove`] or [`Self::spare`].
    pub fn next_victim(&mut self, references: &References) -> Option<u64> {
        for _ in 0..self.queue.len().min(1024) {
            if !references.take(self.queue[0]) {
                break;
            }
            self.queue.rotate_left(1);
        }
        self.queue.pop_front()
    }

    pub fn spare(&mut self, victim: u64) {
        self.queue.push_back(victim);
    }

    pub fn remove(&mut self, victim: u64) {
        self.used_bytes -= self.chunks.remove(&victim).map_or(0, cost);
    }

    /// In order.
    pub fn chunks(&self) -> impl Iterator<Item = u64> {
        self.chunks.keys().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: Blocks = [u64::MAX; 4];

    fn residents(chunks: u64, chunks_max: u64) -> Residents {
        let (mut residents, defaults) = (Residents::default(), RemoteSettings::for_origin(0, false));
        residents.configure(RemoteSettings {
            cache_bytes: chunks * CHUNK_BYTES,
            cache_bytes_max: chunks_max * CHUNK_BYTES,
            ..defaults
        });
        residents
    }

    #[test]
    fn it_grows_beyond_85_percent_up_to_its_limit_and_is_full_at_90() {
        let (mut residents, mut sizes) = (residents(100, 200), Vec::new());
        for chunk in 0.. {
            if !residents.has_room_for(chunk, ALL) {
                break;
            }
            residents.insert(chunk, ALL);
            sizes.push(residents.size_bytes() / CHUNK_BYTES);
        }
        assert_eq!((sizes[84], sizes[85], sizes.len(), sizes[179]), (100, 110, 180, 200));
        assert!(residents.has_room_for(0, ALL) && !residents.has_room_for(999, [0; 4]));
    }

    #[test]
    fn scattered_blocks_count_for_their_own_size() {
        let mut residents = residents(100, 0);
        [(0, 1), (0, 3), (7, 8)]
            .into_iter()
            .for_each(|(chunk, word)| residents.insert(chunk, [word, 0, 0, 0]));
        assert_eq!(residents.used_bytes(), 3 * BLOCK_BYTES);
    }

    #[test]
    fn chunk_that_was_read_again_gets_a_second_chance() {
        let (mut residents, references) = (residents(100, 0), References::new(1 << 40));
        (0..3).for_each(|chunk| residents.insert(chunk, ALL));
        references.set(0);
        assert_eq!([(); 4].map(|()| residents.next_victim(&references)), [Some(1), Some(2), Some(0), None]);
    }
}
