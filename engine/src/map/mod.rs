//! A lane's part of the volume maps: which pool chunk holds each chunk of a volume, and which of its blocks
//! were ever written.
//!
//! Each volume chunk is mapped by one shard, to a pool chunk of that same shard, so a request stays on one
//! reactor from the map to the devices. The directory of leaves is in memory; the leaves are paged in
//! through the cache.

mod space;

use std::cell::{RefCell, RefMut};
use std::ops::Range;
use std::rc::Rc;

use tierline_policies::caching::CachingPolicy;

pub use self::space::Space;
use crate::Failure;
use crate::address::{BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, PoolChunk, Shard};
use crate::cache::Cache;
use crate::format::journal::{Change, MapAction, MapUpdate};
use crate::format::table::{self, DirectoryEntry, Kind, LEAF_ENTRIES, LeafEntry, Page};
use crate::format::{Volume, VolumeId};
use crate::lane::Context;
use crate::paged::{PageId, Paged};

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

    /// The chunks that a leaf maps, each with its entry there.
    pub fn of_leaf(shard: Shard, leaf: DirectoryEntry) -> impl Iterator<Item = (usize, Self)> {
        (0..LEAF_ENTRIES).filter(move |index| leaf.mapped.get() >> index & 1 != 0).map(move |index| {
            let row = leaf.number.get().wrapping_mul(LEAF_ENTRIES as u32).wrapping_add(index as u32);
            (index, Self { volume: VolumeId(leaf.volume.get()), shard, row })
        })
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
    pub leaves: Paged,
}

impl Maps {
    /// The journal room for mapping a chunk and then updating it, as records and bursts.
    pub const RESERVATION: (usize, usize) = (8, 2);

    pub fn new(lane: Rc<Context>, cache: Rc<Cache>, spaces: Vec<Space>, leaves_wanted: usize) -> Self {
        let spaces = spaces.into_iter().map(RefCell::new).collect();
        Self { lane, cache, spaces, leaves: Paged::new(Kind::Leaf, leaves_wanted) }
    }

    pub fn space(&self, shard: Shard) -> RefMut<'_, Space> {
        self.spaces[self.lane.place_of(shard)].borrow_mut()
    }

    /// Returns `None` if no block of the chunk was written.
    pub async fn get(&self, at: VolumeChunk, policy: CachingPolicy) -> Result<Option<Mapping>, Failure> {
        loop {
            let Some(leaf) = self.space(at.shard).leaf_mapping(at) else { return Ok(None) };
            let entry = self
                .leaves
                .look(PageId(at.shard, leaf), |page| table::entries::<LeafEntry>(page)[at.entry()]);
            match entry {
                Some(entry) => return self.mapping(at.shard, &entry).map(Some),
                None => self.leaves.load(&*self.cache, PageId(at.shard, leaf), policy).await?,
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
                leaf.map(|leaf| PageId(at.shard, leaf)).filter(|leaf| !self.leaves.contains(*leaf))
            {
                self.leaves.load(&*self.cache, leaf, policy).await?;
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
    ) -> Result<(), Failure> {
        let Some(old) = self.get(at, policy).await? else { return Ok(()) };
        let Some(leaf) = self.space(at.shard).leaf_of(at) else { return Ok(()) };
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
        Ok(())
    }

    /// Gives a mapped chunk the row that was `claimed`, with all its blocks written. The caller has loaded its leaf
    /// since the last await.
    pub fn relocate(&self, at: VolumeChunk, old_row: u32, claimed: u32) {
        let leaf = self.space(at.shard).leaf_of(at).expect("the chunk is mapped");
        self.lane.journal.together(|| {
            self.commit_update(at, leaf, old_row, 0..CHUNK_BLOCKS, MapAction::Release);
            self.commit_update(at, leaf, claimed, 0..CHUNK_BLOCKS, MapAction::SequentialWrite);
        });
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
        if self.leaves.needs_checkpoint() {
            self.lane.journal.filling.notify();
        }
    }

    /// Applies a record, now or in replay, if it is about maps. Its leaf is in memory or is new. Returns
    /// `None` if the record is impossible.
    pub fn apply(&self, shard: Shard, change: &Change) -> Option<()> {
        match change {
            Change::NewLeaf { leaf, volume, number, .. } => {
                self.space(shard).assign_leaf(leaf.get(), *volume, *number)?;
                self.leaves.insert(&*self.cache, PageId(shard, leaf.get()), &[0; _]);
                self.leaves.change(&*self.cache, PageId(shard, leaf.get()), |_| ())
            }
            Change::Map { update, .. } => {
                self.space(shard).apply(update)?;
                self.leaves.change(&*self.cache, PageId(shard, update.leaf.get()), |page| {
                    update_leaf(page, update)
                })?
            }
            _ => Some(()),
        }
    }
}

fn update_leaf(page: &mut Page, update: &MapUpdate) -> Option<()> {
    let entry: &mut LeafEntry = table::entries_mut(page).get_mut(usize::from(update.entry))?;
    if update.action == MapAction::Release {
        *entry = LeafEntry::default();
        return Some(());
    }
    entry.row = update.row;
    let blocks = BlockSet::of(update.first.get().into()..update.end.get().into());
    let (written, random) = (update.action != MapAction::Discard, update.action == MapAction::RandomWrite);
    for (words, on) in [(&mut entry.written, written), (&mut entry.random, random)] {
        for (word, bits) in words.iter_mut().zip(blocks.0) {
            word.set(if on { word.get() | bits } else { word.get() & !bits });
        }
    }
    Some(())
}
