//! The blocks that a lane has found damaged beyond repair, until they are written again or discarded.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_reactor::sync::Signal;

use crate::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, PoolChunk};
use crate::chunk::VolumeChunk;
use crate::format::{Catalog, VolumeId};

/// For each lane. A pool that has lost more is restored whole.
const CHUNKS_MAX: usize = 1024;

/// A range of a volume that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Loss {
    pub volume: String,
    pub offset: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Default)]
struct Lost {
    blocks: BlockSet,
    owner: Option<VolumeChunk>,
}

#[derive(Default)]
pub struct Losses {
    chunks: RefCell<BTreeMap<PoolChunk, Lost>>,
    pub noted: Signal,
    pool: String,
    named: Cell<u64>,
}

impl Losses {
    pub fn new(pool: &str) -> Self {
        Self { pool: pool.into(), ..Self::default() }
    }

    pub fn note(&self, chunk: PoolChunk, block: usize) {
        let mut chunks = self.chunks.borrow_mut();
        if chunks.len() < CHUNKS_MAX || chunks.contains_key(&chunk) {
            let lost = chunks.entry(chunk).or_default();
            if !lost.blocks.contains(block) {
                lost.blocks.insert(block);
                lost.owner = None;
                self.noted.notify();
            }
        }
    }

    /// Says whose a chunk is. Blocks that it has not `written` are no loss.
    pub fn name(&self, chunk: PoolChunk, owner: VolumeChunk, written: BlockSet) {
        self.clear(chunk, BlockSet::ALL.without(written));
        let is_news =
            self.chunks.borrow_mut().get_mut(&chunk).is_some_and(|lost| lost.owner.replace(owner).is_none());
        self.named.set(self.named.get() + u64::from(is_news));
        if is_news && self.named.get().is_power_of_two() {
            let pool = &self.pool;
            tracing::error!(
                event = "data.lost",
                pool,
                "data of the pool {pool} is beyond repair; `tierline status` names it"
            );
        }
    }

    pub fn clear(&self, chunk: PoolChunk, blocks: BlockSet) {
        let mut chunks = self.chunks.borrow_mut();
        let Some(lost) = chunks.get_mut(&chunk) else { return };
        lost.blocks = lost.blocks.without(blocks);
        if lost.blocks.is_empty() {
            chunks.remove(&chunk);
        }
    }

    pub fn unnamed(&self) -> Vec<PoolChunk> {
        self.chunks
            .borrow()
            .iter()
            .filter(|(_, lost)| lost.owner.is_none())
            .map(|(chunk, _)| *chunk)
            .collect()
    }

    pub fn blocks(&self) -> u64 {
        self.chunks
            .borrow()
            .values()
            .filter(|lost| lost.owner.is_some())
            .map(|lost| lost.blocks.count())
            .sum()
    }

    pub fn list(&self) -> Vec<(PoolChunk, VolumeChunk, BlockSet)> {
        self.chunks
            .borrow()
            .iter()
            .filter_map(|(chunk, lost)| Some((*chunk, lost.owner?, lost.blocks)))
            .collect()
    }
}

/// Turns what the lanes list into ranges, in order.
pub fn ranges(catalog: &Catalog, lost: impl Iterator<Item = (VolumeId, VolumeChunk, BlockSet)>) -> Vec<Loss> {
    let mut ranges = Vec::new();
    for (id, at, blocks) in lost {
        let Some(volume) = &catalog.unit(id) else { continue };
        let (start, bytes) = (at.offset(volume, catalog.geometry.shards), BLOCK_BYTES as u64);
        let lost: Vec<_> =
            (0..CHUNK_BLOCKS as u64).filter(|block| blocks.contains(*block as usize)).collect();
        let range = |run: &[u64]| Loss {
            volume: volume.name.clone(),
            offset: start + run[0] * bytes,
            bytes: run.len() as u64 * bytes,
        };
        ranges.extend(lost.chunk_by(|a, b| a + 1 == *b).map(range));
    }
    ranges.sort();
    ranges.dedup_by(|next, last| {
        let follows = next.volume == last.volume && next.offset == last.offset + last.bytes;
        last.bytes += if follows { next.bytes } else { 0 };
        follows
    });
    ranges
}
