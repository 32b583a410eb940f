//! Counts all traffic, and picks the areas that the models see.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::BLOCK_BYTES;
use crate::caching::{Arrival, CachingPolicy};
use crate::eviction::{AREA_BLOCKS, Kind};

const AREA_BYTES: u64 = AREA_BLOCKS as u64 * BLOCK_BYTES;

/// A host's read or write.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    /// In nanoseconds, on any clock.
    pub time: u64,
    pub volume: u32,
    pub offset: u64,
    pub len: u64,
    pub arrival: Arrival,
    pub kind: Kind,
    pub policy: CachingPolicy,
}

/// The part of an access that lies in one area.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub time: u64,
    /// Names the area among those of all volumes.
    pub(super) area: u64,
    /// Its sectors, within the area.
    pub(super) sectors: (u16, u16),
    /// No earlier piece of its access was sampled.
    pub(super) is_first: bool,
    /// It has the middle of its access, which a model counts only if it sees this piece.
    pub(super) is_middle: bool,
    pub(super) arrival: Arrival,
    pub(super) kind: Kind,
    pub(super) policy: CachingPolicy,
}

impl Piece {
    pub(super) fn is_write(&self) -> bool {
        is_write(self.arrival)
    }

    /// A model that sees a share `rate` of the areas sees those for which this is below it.
    pub(super) fn lot(&self) -> f64 {
        lot(self.area)
    }

    /// The key of each block that it touches, and a bit for each sector of that.
    pub(super) fn blocks(&self) -> impl ExactSizeIterator<Item = (u64, u8)> + Clone + use<> {
        let (first, (start, end)) = (self.area * AREA_BLOCKS as u64, self.sectors);
        (start / 8..end.div_ceil(8)).map(move |block| {
            let below = |sector: u16| ((1u16 << sector.saturating_sub(block * 8).min(8)) - 1) as u8;
            (first + u64::from(block), below(end) & !below(start))
        })
    }

    /// A bit for each block of the area that it touches.
    pub(super) fn mask(&self) -> u64 {
        let (start, end) = (self.sectors.0 / 8, self.sectors.1.div_ceil(8));
        ((1u128 << end) - (1 << start)) as u64
    }
}

fn is_write(arrival: Arrival) -> bool {
    matches!(arrival, Arrival::RandomWrite | Arrival::SequentialWrite)
}

fn lot(area: u64) -> f64 {
    f64::from(crate::hash(!area) as u32) / 2f64.powi(32)
}

/// Exact counts, of what was sampled and what was not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Traffic {
    pub read_ops: u64,
    pub read_bytes: u64,
    pub read_blks: u64,
    /// Reads that needed no device: from DRAM, or of space never written.
    pub read_ops_absorbed: u64,
    /// The other reads, if their policy admits them.
    pub read_ops_cacheable: u64,
    pub write_ops: u64,
    pub write_bytes: u64,
    pub write_blks: u64,
    /// Blocks written at random under a policy with write caching.
    pub write_blks_cacheable: u64,
}

impl std::ops::AddAssign<&Self> for Traffic {
    fn add_assign(&mut self, other: &Self) {
        self.read_ops += other.read_ops;
        self.read_bytes += other.read_bytes;
        self.read_blks += other.read_blks;
        self.read_ops_absorbed += other.read_ops_absorbed;
        self.read_ops_cacheable += other.read_ops_cacheable;
        self.write_ops += other.write_ops;
        self.write_bytes += other.write_bytes;
        self.write_blks += other.write_blks;
        self.write_blks_cacheable += other.write_blks_cacheable;
    }
}

/// It never allocates, so that a reactor can run it.
pub struct Sampler {
    rate: f64,
    pub(super) traffic: Traffic,
    pub(super) pieces: Vec<Piece>,
    /// Pieces that found no room.
    pub(super) dropped: u64,
}

impl Sampler {
    pub(super) fn new(rate: f64, room: usize) -> Self {
        Self { rate, traffic: Traffic::default(), pieces: Vec::with_capacity(room), dropped: 0 }
    }

    pub fn is_half_full(&self) -> bool {
        self.pieces.len() >= self.pieces.capacity() / 2
    }

    /// `absorbed` is whether a read needed no device.
    pub fn observe(&mut self, access: Access, absorbed: bool) {
        let Access { time, volume, offset, len, arrival, kind, policy } = access;
        let (traffic, end) = (&mut self.traffic, offset + len);
        let blocks = end.div_ceil(BLOCK_BYTES) - offset / BLOCK_BYTES;
        if is_write(arrival) {
            let is_cacheable = arrival == Arrival::RandomWrite && policy.caches_overwrites();
            traffic.write_ops += 1;
            traffic.write_bytes += len;
            traffic.write_blks += blocks;
            traffic.write_blks_cacheable += if is_cacheable { blocks } else { 0 };
        } else {
            traffic.read_ops += 1;
            traffic.read_bytes += len;
            traffic.read_blks += blocks;
            traffic.read_ops_absorbed += u64::from(absorbed);
            traffic.read_ops_cacheable += u64::from(!absorbed && policy.admits(arrival));
        }
        let earlier = self.pieces.len();
        for number in (offset / AREA_BYTES..end.div_ceil(AREA_BYTES)).filter(|_| !absorbed) {
            // 58 bits leave room for a block's place in its area. Two areas share a name only by chance.
            let area = (number ^ crate::hash(volume.into())) % (1 << 58);
            if lot(area) >= self.rate {
            } else if self.pieces.len() == self.pieces.capacity() {
                self.dropped += 1;
            } else {
                let within = |byte: u64| byte.saturating_sub(number * AREA_BYTES).min(AREA_BYTES);
                let sectors = ((within(offset) / 512) as u16, within(end).div_ceil(512) as u16);
                let (is_first, is_middle) =
                    (self.pieces.len() == earlier, number == (offset + len / 2) / AREA_BYTES);
                self.pieces.push(Piece { time, area, sectors, is_first, is_middle, arrival, kind, policy });
            }
        }
    }
}
