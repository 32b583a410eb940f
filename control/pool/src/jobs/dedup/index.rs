//! Where blocks with each checksum have been seen. It is only a source of guesses, so it may be out of date, and is not stored.
//!
//! Once it is full it keeps only half of all checksums, then a quarter, and so on. Every copy of some data has the same ones
//! among those, and they lead to their neighbours.

use rustc_hash::FxHashMap;
use tierline_datapath::volume::lane::Chunk;
use tierline_format::VolumeId;
use tierline_format::address::CHUNK_BLOCKS;
use tierline_format::table::Checksum;

/// With this many, its table has 2²⁴ slots of 17 bytes.
const ENTRIES_MAX: usize = 14_000_000;

/// A block of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(Rust, packed(4))]
pub struct Location {
    pub volume: VolumeId,
    pub block: u64,
}

impl Location {
    pub fn of(chunk: Chunk, block: usize) -> Self {
        Self { volume: chunk.volume, block: chunk.number * CHUNK_BLOCKS as u64 + block as u64 }
    }

    pub fn chunk(self) -> Chunk {
        Chunk { volume: self.volume, number: self.block / CHUNK_BLOCKS as u64 }
    }

    pub fn within_chunk(self) -> usize {
        self.block as usize % CHUNK_BLOCKS
    }

    /// Whether `next` follows it in the same chunk.
    pub fn precedes(self, next: Self) -> bool {
        self.chunk() == next.chunk() && self.within_chunk() + 1 == next.within_chunk()
    }
}

pub struct Index {
    locations: FxHashMap<Checksum, Location>,
    /// It keeps one checksum in 2 to this power.
    level: u32,
    pub entries_max: usize,
}

impl Default for Index {
    fn default() -> Self {
        Self { locations: FxHashMap::default(), level: 0, entries_max: ENTRIES_MAX }
    }
}

fn rank(sum: Checksum) -> u32 {
    sum.bits().wrapping_mul(0x9e37_79b1).leading_zeros()
}

impl Index {
    pub fn is_sampling(&self) -> bool {
        self.level > 0
    }

    pub fn get(&self, sum: Checksum) -> Option<Location> {
        self.locations.get(&sum).copied()
    }

    pub fn insert(&mut self, sum: Checksum, location: Location) {
        while self.locations.len() >= self.entries_max && self.level < u32::BITS {
            self.level += 1;
            // Removing them in place could have the table grow.
            let all = std::mem::take(&mut self.locations).into_iter();
            self.locations = all.filter(|(sum, _)| rank(*sum) >= self.level).collect();
        }
        if rank(sum) >= self.level {
            self.locations.insert(sum, location);
        }
    }

    /// Says whether it had that.
    pub fn remove(&mut self, sum: Checksum, location: Location) -> bool {
        self.get(sum) == Some(location) && self.locations.remove(&sum).is_some()
    }
}

const _: () = assert!(size_of::<(Checksum, Location)>() == 16);
