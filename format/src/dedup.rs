//! What a pool stores for deduplication.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES};
use crate::{Catalog, Volume, VolumeId};

/// A map's entry numbers its blocks in 32 bits.
pub const SHARED_VOLUME_BYTES: u64 = (BLOCK_BYTES as u64) << 32;
pub const SHARED_CHUNKS: u32 = (SHARED_VOLUME_BYTES / CHUNK_BYTES as u64) as u32;
/// No user can give a volume this name.
pub const SHARED_VOLUME_NAME: &str = "(shared)";

/// A pool has this from when a volume first asks for deduplication, or a host first has it copy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dedup {
    /// The hidden volume with the blocks that maps share.
    pub shared: VolumeId,
    /// Those in which duplicates are looked for.
    pub volumes: Vec<VolumeId>,
}

impl Catalog {
    pub fn shared_volume(&self) -> Option<VolumeId> {
        self.dedup.as_ref().map(|dedup| dedup.shared)
    }

    pub fn deduplicates(&self, volume: VolumeId) -> bool {
        self.dedup.as_ref().is_some_and(|dedup| dedup.volumes.contains(&volume))
    }

    /// Whether the pool keeps a volume for itself.
    pub fn hides(&self, volume: &Volume) -> bool {
        volume.subscriber.is_some()
            || self.shared_volume() == Some(volume.id)
            || self.protection.receptions.iter().any(|reception| reception.staging == volume.id)
    }
}

/// Some blocks of the shared volume.
#[derive(Clone, Debug, Default)]
pub struct SharedBlocks(BTreeMap<u32, BlockSet>);

impl SharedBlocks {
    pub fn insert(&mut self, block: u32) {
        self.0.entry(block / CHUNK_BLOCKS as u32).or_default().insert(block as usize % CHUNK_BLOCKS);
    }

    pub fn contains(&self, block: u32) -> bool {
        self.of_chunk(block / CHUNK_BLOCKS as u32).contains(block as usize % CHUNK_BLOCKS)
    }

    pub fn of_chunk(&self, chunk: u32) -> BlockSet {
        self.0.get(&chunk).copied().unwrap_or_default()
    }

    /// Those that have any of the blocks, in order.
    pub fn chunks(&self) -> impl Iterator<Item = (u32, BlockSet)> {
        self.0.iter().map(|(chunk, blocks)| (*chunk, *blocks))
    }

    /// Those of its blocks that `other` lacks.
    pub fn without<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (u32, BlockSet)> {
        self.chunks()
            .map(|(chunk, own)| (chunk, own.without(other.of_chunk(chunk))))
            .filter(|it| !it.1.is_empty())
    }
}

impl Extend<(u32, BlockSet)> for SharedBlocks {
    fn extend<T: IntoIterator<Item = (u32, BlockSet)>>(&mut self, chunks: T) {
        for (chunk, blocks) in chunks.into_iter().filter(|(_, blocks)| !blocks.is_empty()) {
            self.0.insert(chunk, self.of_chunk(chunk).union(blocks));
        }
    }
}
