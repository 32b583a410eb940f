//! The blocks that a lane has found damaged beyond repair, until they are written again or discarded.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, PoolChunk, Shard};
use tierline_format::chunk::VolumeChunk;
use tierline_format::{Catalog, FamilyId, VolumeId};
use tierline_reactor::sync::Signal;

/// For each lane, and for the superblocks. A pool that has lost more is restored whole.
const CHUNKS_MAX: usize = 1024;

/// A range of a volume that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Loss")]
pub struct PermanentError {
    pub volume: String,
    pub offset: u64,
    pub bytes: u64,
}

/// The lost blocks of a chunk, as the superblocks keep them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LostChunk {
    shard: u8,
    row: u32,
    family: FamilyId,
    volume_row: u32,
    blocks: [u64; 4],
}

impl LostChunk {
    pub fn chunk(&self) -> PoolChunk {
        PoolChunk { shard: Shard(self.shard), row: self.row }
    }
}

/// How permanent errors get from the superblocks to the lanes, and how the lanes say that they have changed.
#[derive(Clone, Default)]
pub struct ErrorLog {
    pub stored: Arc<[LostChunk]>,
    has_news: Arc<AtomicBool>,
}

impl ErrorLog {
    pub fn with(&self, stored: &[LostChunk]) -> Self {
        Self { stored: stored.into(), ..self.clone() }
    }

    pub fn has_news(&self) -> bool {
        self.has_news.load(SeqCst)
    }

    pub fn take_news(&self) {
        self.has_news.store(false, SeqCst);
    }
}

/// Of what the lanes have, as much as the superblocks take.
pub fn to_keep(lists: Vec<Vec<LostChunk>>) -> Vec<LostChunk> {
    let mut all = lists.concat();
    all.sort();
    all.truncate(CHUNKS_MAX);
    all
}

#[derive(Clone, Copy, Default)]
struct Lost {
    blocks: BlockSet,
    owner: Option<VolumeChunk>,
    /// Whether the owner is known to have written all of the blocks.
    is_checked: bool,
}

#[derive(Default)]
pub struct PermanentErrors {
    chunks: RefCell<BTreeMap<PoolChunk, Lost>>,
    pub noted: Signal,
    pool: String,
    named: Cell<u64>,
    error_log: ErrorLog,
}

impl PermanentErrors {
    /// It begins with those of the stored errors that are the lane's own.
    pub fn new(pool: &str, error_log: &ErrorLog, is_own: impl Fn(PoolChunk) -> bool) -> Self {
        let lost = |stored: &LostChunk| {
            let owner =
                VolumeChunk { family: stored.family, shard: Shard(stored.shard), row: stored.volume_row };
            (stored.chunk(), Lost { blocks: BlockSet(stored.blocks), owner: Some(owner), is_checked: true })
        };
        let own = error_log.stored.iter().filter(|stored| is_own(stored.chunk())).take(CHUNKS_MAX);
        Self {
            chunks: RefCell::new(own.map(lost).collect()),
            pool: pool.into(),
            error_log: error_log.clone(),
            ..Self::default()
        }
    }

    pub fn note(&self, chunk: PoolChunk, block: usize) {
        let mut chunks = self.chunks.borrow_mut();
        if chunks.len() < CHUNKS_MAX || chunks.contains_key(&chunk) {
            let lost = chunks.entry(chunk).or_default();
            if !lost.blocks.contains(block) {
                lost.blocks.insert(block);
                lost.is_checked = false;
                self.noted.notify();
            }
        }
    }

    /// Says whose a chunk is. Blocks that it has not `written` are no loss.
    pub fn name(&self, chunk: PoolChunk, owner: VolumeChunk, written: BlockSet) {
        self.clear(chunk, BlockSet::ALL.without(written));
        let is_news = self.chunks.borrow_mut().get_mut(&chunk).is_some_and(|lost| {
            lost.owner = Some(owner);
            !std::mem::replace(&mut lost.is_checked, true)
        });
        self.named.set(self.named.get() + u64::from(is_news));
        if is_news {
            self.error_log.has_news.store(true, SeqCst);
        }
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
        if !lost.blocks.common(blocks).is_empty() {
            self.error_log.has_news.store(true, SeqCst);
        }
        lost.blocks = lost.blocks.without(blocks);
        if lost.blocks.is_empty() {
            chunks.remove(&chunk);
        }
    }

    pub fn of(&self, chunk: PoolChunk) -> BlockSet {
        self.chunks.borrow().get(&chunk).map(|lost| lost.blocks).unwrap_or_default()
    }

    /// For blocks that were lost before they came to a chunk.
    pub fn inherit(&self, chunk: PoolChunk, owner: VolumeChunk, blocks: BlockSet) {
        blocks.iter().for_each(|block| self.note(chunk, block));
        if let Some(lost) = self.chunks.borrow_mut().get_mut(&chunk) {
            (lost.owner, lost.is_checked) = (Some(owner), true);
            self.error_log.has_news.store(true, SeqCst);
        }
    }

    pub fn records(&self) -> Vec<LostChunk> {
        let record = |(chunk, owner, blocks): (PoolChunk, VolumeChunk, BlockSet)| LostChunk {
            shard: chunk.shard.0,
            row: chunk.row,
            family: owner.family,
            volume_row: owner.row,
            blocks: blocks.0,
        };
        self.list().into_iter().map(record).collect()
    }

    pub fn unnamed(&self) -> Vec<PoolChunk> {
        self.chunks.borrow().iter().filter(|(_, lost)| !lost.is_checked).map(|(chunk, _)| *chunk).collect()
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
pub fn ranges(
    catalog: &Catalog,
    lost: impl Iterator<Item = (VolumeId, VolumeChunk, BlockSet)>,
) -> Vec<PermanentError> {
    let mut ranges = Vec::new();
    for (id, at, blocks) in lost {
        let Some(volume) = &catalog.unit(id) else { continue };
        let (start, bytes) = (at.offset(volume, catalog.geometry.shards), BLOCK_BYTES as u64);
        let lost: Vec<_> =
            (0..CHUNK_BLOCKS as u64).filter(|block| blocks.contains(*block as usize)).collect();
        let range = |run: &[u64]| PermanentError {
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
