//! The blocks that a lane has found damaged beyond repair, until they are written again or discarded.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, Shard, ShardBlock};
use tierline_format::chunk::VolumeChunk;
use tierline_format::{Catalog, FamilyId, VolumeId};
use tierline_reactor::sync::Signal;

/// For the superblocks, and for each lane. A pool that has lost more is restored whole.
const CHUNKS_MAX: usize = 1024;
const BLOCKS_MAX: usize = CHUNKS_MAX * CHUNK_BLOCKS;

/// A range of a volume that cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Loss")]
pub struct PermanentError {
    pub volume: String,
    pub offset: u64,
    pub bytes: u64,
}

/// Lost blocks that have their ids in one row and are of one chunk, as the superblocks keep them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LostChunk {
    shard: u8,
    row: u32,
    family: FamilyId,
    volume_row: u32,
    blocks: [u64; 4],
    /// What makes a block's number in the row into that in the chunk, modulo 256.
    #[serde(default)]
    shift: u8,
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

/// A block of the volumes of a family.
pub type Owner = (VolumeChunk, u8);

#[derive(Default)]
pub struct PermanentErrors {
    /// Each with its owner, once a map is known to have it as written.
    blocks: RefCell<BTreeMap<(Shard, ShardBlock), Option<Owner>>>,
    unnamed: Cell<usize>,
    pub noted: Signal,
    pool: String,
    named: Cell<u64>,
    error_log: ErrorLog,
}

impl PermanentErrors {
    /// It begins with those of the stored errors that are the lane's own.
    pub fn new(pool: &str, error_log: &ErrorLog, is_own: impl Fn(Shard) -> bool) -> Self {
        let lost = |&LostChunk { shard, row, family, volume_row, blocks, shift }: &LostChunk| {
            let (shard, blocks) = (Shard(shard), BlockSet(blocks).iter());
            let at = VolumeChunk { family, shard, row: volume_row };
            blocks.map(move |block| {
                ((shard, ShardBlock::new(row, block)), Some((at, shift.wrapping_add(block as u8))))
            })
        };
        let own =
            error_log.stored.iter().filter(|stored| is_own(Shard(stored.shard)) && stored.row < 1 << 24);
        Self {
            blocks: RefCell::new(own.take(CHUNKS_MAX).flat_map(lost).collect()),
            pool: pool.into(),
            error_log: error_log.clone(),
            ..Self::default()
        }
    }

    pub fn note(&self, shard: Shard, id: ShardBlock) {
        let mut blocks = self.blocks.borrow_mut();
        if blocks.len() < BLOCKS_MAX && !blocks.contains_key(&(shard, id)) {
            blocks.insert((shard, id), None);
            self.unnamed.update(|count| count + 1);
            self.noted.notify();
        }
    }

    /// Says whose a block is, if it is lost.
    pub fn name(&self, shard: Shard, id: ShardBlock, owner: Owner) {
        let old = self.blocks.borrow_mut().get_mut(&(shard, id)).map(|known| known.replace(owner));
        if old != Some(None) {
            return;
        }
        self.unnamed.update(|count| count - 1);
        self.error_log.has_news.store(true, SeqCst);
        self.named.update(|count| count + 1);
        if self.named.get().ilog2().is_multiple_of(8) && self.named.get().is_power_of_two() {
            let pool = &self.pool;
            tracing::error!(
                event = "data.lost",
                pool,
                "data of the pool {pool} is beyond repair; `tierline status` names it"
            );
        }
    }

    fn take(&self, shard: Shard, id: ShardBlock) -> Option<Option<Owner>> {
        let owner = self.blocks.borrow_mut().remove(&(shard, id))?;
        self.unnamed.update(|count| count - usize::from(owner.is_none()));
        self.error_log.has_news.store(true, SeqCst);
        Some(owner)
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.borrow().is_empty()
    }

    pub fn clear(&self, shard: Shard, id: ShardBlock) {
        self.take(shard, id);
    }

    /// For a block that has got another id.
    pub fn rename(&self, shard: Shard, from: ShardBlock, to: ShardBlock) {
        match self.take(shard, from) {
            Some(Some(owner)) => _ = self.blocks.borrow_mut().insert((shard, to), Some(owner)),
            Some(None) => self.note(shard, to),
            None => {}
        }
    }

    pub fn records(&self) -> Vec<LostChunk> {
        let mut chunks = BTreeMap::<_, BlockSet>::new();
        for (id, (at, block)) in self.list() {
            let shift = block.wrapping_sub(id.within_chunk() as u8);
            chunks.entry((at, id.row(), shift)).or_default().insert(id.within_chunk());
        }
        let record = |((at, row, shift), blocks): ((VolumeChunk, u32, u8), BlockSet)| LostChunk {
            shard: at.shard.0,
            row,
            family: at.family,
            volume_row: at.row,
            blocks: blocks.0,
            shift,
        };
        chunks.into_iter().map(record).collect()
    }

    pub fn has_unnamed(&self) -> bool {
        self.unnamed.get() > 0
    }

    /// In order.
    pub fn unnamed(&self, shard: Shard) -> Vec<ShardBlock> {
        let blocks = self.blocks.borrow();
        blocks.iter().filter(|(key, owner)| key.0 == shard && owner.is_none()).map(|(key, _)| key.1).collect()
    }

    /// Forgets a block unless it has been named.
    pub fn clear_unnamed(&self, shard: Shard, id: ShardBlock) {
        if self.blocks.borrow().get(&(shard, id)) == Some(&None) {
            self.clear(shard, id);
        }
    }

    pub fn blocks(&self) -> u64 {
        (self.blocks.borrow().len() - self.unnamed.get()) as u64
    }

    /// The named ones, in the order of their owners.
    pub fn list(&self) -> Vec<(ShardBlock, Owner)> {
        let mut list: Vec<_> =
            self.blocks.borrow().iter().filter_map(|(key, owner)| Some((key.1, (*owner)?))).collect();
        list.sort_by_key(|(_, owner)| *owner);
        list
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
