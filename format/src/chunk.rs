//! The chunks of volumes and of layers, as a shard names them.

use std::ops::Range;

use crate::address::{CHUNK_BLOCKS, CHUNK_BYTES, Shard};
use crate::table::{DirectoryEntry, LEAF_ENTRIES};
use crate::{FamilyId, LayerId, Volume, VolumeId};

/// A chunk of the volumes of a family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

    pub fn in_layer(self, layer: LayerId) -> LayerChunk {
        LayerChunk { at: self, layer }
    }

    pub fn leaf_number(self) -> u32 {
        self.row / LEAF_ENTRIES as u32
    }

    pub fn entry(self) -> usize {
        self.row as usize % LEAF_ENTRIES
    }
}

/// Each row is dealt to the shards from a different start, so that no stride of writes fills one of them.
fn rotation(volume: &Volume, row: u32) -> u32 {
    let mixed = (row ^ volume.salt).wrapping_mul(0x9e37_79b1);
    (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b) >> 26
}

/// What one entry of a leaf is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LayerChunk {
    pub at: VolumeChunk,
    pub layer: LayerId,
}

impl LayerChunk {
    /// Those that a leaf has in use, each with its entry there.
    pub fn of_leaf(shard: Shard, leaf: DirectoryEntry) -> impl Iterator<Item = (usize, Self)> {
        (0..LEAF_ENTRIES).filter(move |index| leaf.mapped.get() >> index & 1 != 0).map(move |index| {
            let row = leaf.number.get().wrapping_mul(LEAF_ENTRIES as u32).wrapping_add(index as u32);
            let at = VolumeChunk { family: FamilyId(leaf.family.get()), shard, row };
            (index, at.in_layer(LayerId(leaf.layer.get())))
        })
    }
}
