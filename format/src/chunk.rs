//! The chunks of volumes, as a shard names them.

use std::ops::Range;

use crate::address::{CHUNK_BLOCKS, CHUNK_BYTES, Shard};
use crate::entries::PIECES_PER_CHUNK;
use crate::{FamilyId, Volume, VolumeId};

/// A chunk of the volumes of a family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VolumeChunk {
    pub family: FamilyId,
    pub shard: Shard,
    /// Each row of a volume has one chunk in every shard.
    pub row: u32,
}

impl VolumeChunk {
    /// The range lock that keeps every volume of the family away.
    pub const OF_ALL: Range<usize> = 0..usize::MAX;

    pub fn at(volume: &Volume, shards: u32, offset: u64) -> Self {
        let chunk = offset / CHUNK_BYTES as u64;
        let row = (chunk >> shards.ilog2()) as u32;
        Self {
            family: volume.family,
            shard: Shard(((chunk as u32).wrapping_add(rotation(volume, row)) & (shards - 1)) as u8),
            row,
        }
    }

    /// The inverse of [`Self::at`].
    pub fn offset(self, volume: &Volume, shards: u32) -> u64 {
        let column = u32::from(self.shard.0).wrapping_sub(rotation(volume, self.row)) & (shards - 1);
        (u64::from(self.row) * u64::from(shards) + u64::from(column)) * CHUNK_BYTES as u64
    }

    pub fn lock_key(self) -> u64 {
        (u64::from(self.family.0) << 32 | u64::from(self.row)) ^ u64::from(self.shard.0) << 58
    }

    /// The range lock of one volume's blocks.
    pub fn lock_range(owner: VolumeId, blocks: Range<usize>) -> Range<usize> {
        let first = owner.0 as usize * CHUNK_BLOCKS;
        first + blocks.start..first + blocks.end
    }

    /// Its `part`th piece.
    pub fn piece(self, part: usize) -> Piece {
        let number = self.row.wrapping_mul(PIECES_PER_CHUNK as u32) + part as u32;
        Piece { shard: self.shard, family: self.family, number }
    }
}

/// Each row is dealt to the shards from a different start, so that no stride of writes fills one of them.
fn rotation(volume: &Volume, row: u32) -> u32 {
    let mixed = (row ^ volume.salt).wrapping_mul(0x9e37_79b1);
    (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b) >> 26
}

/// A quarter of a chunk, which is what one entry of a leaf is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Piece {
    pub shard: Shard,
    pub family: FamilyId,
    pub number: u32,
}

impl Piece {
    pub fn chunk(self) -> VolumeChunk {
        VolumeChunk { family: self.family, shard: self.shard, row: self.number / PIECES_PER_CHUNK as u32 }
    }

    /// Which of its chunk's pieces it is.
    pub fn part(self) -> usize {
        self.number as usize % PIECES_PER_CHUNK
    }
}
