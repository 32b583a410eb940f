//! A lane's part of the volume maps: which pool chunk holds each chunk of a volume, and which of its blocks
//! were ever written.
//!
//! Each volume chunk is mapped by one shard, to a pool chunk of that same shard, so a request stays on one
//! reactor from the map to the devices. The directory of leaves is in memory; the leaves are paged in
//! through the cache.

mod leaves;
mod space;

use std::cell::{RefCell, RefMut};
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashSet;
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::Buffer;
use tierline_reactor::sync::Signal;

use self::leaves::Leaves;
pub use self::space::Space;
use crate::Failure;
use crate::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, PoolChunk, Shard, Span};
use crate::cache::{Cache, Hint};
use crate::format::journal::{Change, MapAction, MapUpdate};
use crate::format::table::{Kind, LEAF_ENTRIES, LeafEntry};
use crate::format::{Volume, VolumeId};
use crate::lane::Context;

/// A chunk of a volume, as the shard that maps it knows it.
#[derive(Clone, Copy, Debug)]
pub struct VolumeChunk {
    pub volume: VolumeId,
    pub shard: Shard,
    /// Each row of a volume has one chunk in every shard.
    pub row: u32,
}

impl VolumeChunk {
    pub fn at(volume: &Volume, shards: u32, offset: u64) -> Self {
        let chunk = offset / CHUNK_BYTES as u64;
        let row = (chunk >> shards.ilog2()) as u32;
        Self {
            volume: volume.id,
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
        (u64::from(self.volume.0) << 32 | u64::from(self.row)) ^ u64::from(self.shard.0) << 58
    }

    fn leaf_number(self) -> u32 {
        self.row / LEAF_ENTRIES as u32
    }

    fn entry(self) -> usize {
        self.row as usize % LEAF_ENTRIES
    }
}

/// Each row is dealt to the shards from a different start, so that no stride of writes fills one of them.
fn rotation(volume: &Volume, row: u32) -> u32 {
    let mixed = (row ^ volume.salt).wrapping_mul(0x9e37_79b1);
    (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b) >> 26
}

/// A leaf's place in its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LeafId(pub Shard, pub u32);

#[derive(Clone, Copy, Debug)]
pub struct Mapping {
    pub chunk: PoolChunk,
    pub written: BlockSet,
    pub random: BlockSet,
}

pub struct Maps {
    lane: Rc<Context>,
    cache: Rc<Cache>,
    /// For each of the lane's shards.
    spaces: Vec<RefCell<Space>>,
    pub leaves: RefCell<Leaves>,
    loading: RefCell<FxHashSet<LeafId>>,
    loaded: Signal,
}

impl Maps {
    /// The journal room for mapping a chunk and then updating it, as records and bursts.
    pub const RESERVATION: (usize, usize) = (8, 2);

    pub fn new(lane: Rc<Context>, cache: Rc<Cache>, spaces: Vec<Space>, leaves_wanted: usize) -> Self {
        let spaces = spaces.into_iter().map(RefCell::new).collect();
        Self {
            lane,
            cache,
            spaces,
            leaves: RefCell::new(Leaves::new(leaves_wanted)),
            loading: RefCell::default(),
            loaded: Signal::new(),
        }
    }

    pub fn space(&self, shard: Shard) -> RefMut<'_, Space> {
        self.spaces[self.lane.place_of(shard)].borrow_mut()
    }

    /// Returns `None` if no block of the chunk was written.
    pub async fn get(&self, at: VolumeChunk, policy: CachingPolicy) -> Result<Option<Mapping>, Failure> {
        loop {
            let Some(leaf) = self.space(at.shard).leaf_mapping(at) else { return Ok(None) };
            let entry = self.leaves.borrow_mut().entry(LeafId(at.shard, leaf), at.entry());
            match entry {
                Some(entry) => return self.mapping(at.shard, &entry).map(Some),
                None => self.load(LeafId(at.shard, leaf), policy).await?,
            }
        }
    }

    fn mapping(&self, shard: Shard, entry: &LeafEntry) -> Result<Mapping, Failure> {
        let chunk = PoolChunk { shard, row: entry.row.get() };
        let set = |words: [zerocopy::little_endian::U64; 4]| BlockSet(words.map(|word| word.get()));
        let mapping = Mapping { chunk, written: set(entry.written), random: set(entry.random) };
        if self.space(shard).is_data_row(chunk.row) { Ok(mapping) } else { Err(Failure::Checksum) }
    }

    /// Gives a chunk its space if it has none. `may_allocate` is asked at the moment of doing so.
    pub async fn get_or_allocate(
        &self,
        at: VolumeChunk,
        home_row: u32,
        policy: CachingPolicy,
        may_allocate: impl Fn() -> bool,
    ) -> Result<Mapping, Failure> {
        loop {
            if let Some(mapping) = self.get(at, policy).await? {
                return Ok(mapping);
            }
            let leaf = self.space(at.shard).leaf_of(at);
            if let Some(leaf) =
                leaf.map(|leaf| LeafId(at.shard, leaf)).filter(|leaf| !self.leaves.borrow().contains(*leaf))
            {
                self.load(leaf, policy).await?;
                continue;
            }
            if !may_allocate() {
                return Err(Failure::Gone);
            }
            let row = self.space(at.shard).free_row(home_row.wrapping_add(at.row)).ok_or(Failure::NoSpace)?;
            let leaf = leaf.unwrap_or_else(|| {
                let leaf = self.space(at.shard).free_leaf();
                let (volume, number) = (at.volume.0.into(), at.leaf_number().into());
                self.commit(
                    at.shard,
                    Change::NewLeaf { leaf: leaf.into(), volume, number, reserved: Default::default() },
                );
                leaf
            });
            self.commit_update(at, leaf, row, 0..CHUNK_BLOCKS, MapAction::Discard);
            self.space(at.shard).reindex(leaf, at, false);
        }
    }

    /// Records a write or a discard of some of a mapped chunk's blocks, and frees the chunk if that leaves
    /// none written. The caller's lock keeps the chunk mapped.
    pub async fn update(
        &self,
        at: VolumeChunk,
        blocks: Range<usize>,
        action: MapAction,
        policy: CachingPolicy,
    ) -> Result<Option<Mapping>, Failure> {
        let Some(old) = self.get(at, policy).await? else { return Ok(None) };
        let Some(leaf) = self.space(at.shard).leaf_of(at) else { return Ok(None) };
        let emptied =
            action == MapAction::Discard && old.written.without(BlockSet::of(blocks.clone())).is_empty();
        self.commit_update(
            at,
            leaf,
            old.chunk.row,
            blocks,
            if emptied { MapAction::Release } else { action },
        );
        if emptied {
            self.space(at.shard).reindex(leaf, at, true);
        }
        Ok(Some(old))
    }

    fn commit_update(&self, at: VolumeChunk, leaf: u32, row: u32, blocks: Range<usize>, action: MapAction) {
        let (first, end) = ((blocks.start as u16).into(), (blocks.end as u16).into());
        let update =
            MapUpdate { leaf: leaf.into(), row: row.into(), first, end, entry: at.entry() as u8, action };
        self.commit(at.shard, Change::Map { update, reserved: Default::default() });
    }

    fn commit(&self, shard: Shard, change: Change) {
        self.apply(shard, &change).expect("the lane's own changes are in range");
        self.lane.journal.append(shard, change);
        if self.leaves.borrow().needs_checkpoint() {
            self.lane.journal.filling.notify();
        }
    }

    /// Applies a record, now or in replay, if it is about maps. Its leaf is in memory or is new. Returns
    /// `None` if the record is impossible.
    pub fn apply(&self, shard: Shard, change: &Change) -> Option<()> {
        let leaf = match change {
            Change::NewLeaf { leaf, volume, number, .. } => {
                self.space(shard).assign_leaf(leaf.get(), *volume, *number)?;
                self.leaves.borrow_mut().insert(LeafId(shard, leaf.get()), &[0; _]);
                LeafId(shard, leaf.get())
            }
            Change::Map { update, .. } => {
                self.space(shard).apply(update)?;
                self.leaves.borrow_mut().apply(LeafId(shard, update.leaf.get()), update)?;
                LeafId(shard, update.leaf.get())
            }
            _ => return Some(()),
        };
        self.mark_changed(leaf);
        Some(())
    }

    /// Keeps a leaf in memory until a checkpoint has written it. That write goes straight to the HDDs, so
    /// the cache's copy is dropped now, while there is journal room to say so.
    pub fn mark_changed(&self, leaf: LeafId) {
        if self.leaves.borrow_mut().mark_changed(leaf) {
            let (chunk, block) = self.place_of(leaf);
            self.cache.discard(chunk, block..block + 1);
        }
    }

    /// Reads a leaf that is in use and not in memory, so that nothing can change it meanwhile. If another
    /// task is at it, this only waits for that one, and the caller has to look again.
    pub async fn load(&self, leaf: LeafId, policy: CachingPolicy) -> Result<(), Failure> {
        if !self.loading.borrow_mut().insert(leaf) {
            self.loaded.until(|| !self.loading.borrow().contains(&leaf)).await;
            return Ok(());
        }
        let ((chunk, block), mut data) = (self.place_of(leaf), Buffer::recycled(BLOCK_BYTES));
        let (span, wanted) = (Span::whole(block..block + 1), BlockSet::of(block..block + 1));
        let read = self.cache.read(chunk, span, wanted, Hint::metadata(policy), &mut data).await;
        self.loading.borrow_mut().remove(&leaf);
        self.loaded.notify();
        read?;
        let page = self.lane.area(Kind::Leaf, leaf.0).decode(leaf.1, &data).ok_or(Failure::Checksum);
        let page = page.inspect_err(|_| self.lane.note_damage("a page of a volume map"))?;
        self.leaves.borrow_mut().insert(leaf, &page);
        Ok(())
    }

    fn place_of(&self, leaf: LeafId) -> (PoolChunk, usize) {
        let block = self.lane.geometry.leaf_block(leaf.1);
        (PoolChunk { shard: leaf.0, row: block.row() }, block.within_chunk())
    }
}
