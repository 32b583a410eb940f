//! Changing the maps, and replaying such changes.

use std::ops::Range;

use tierline_format::Failure;
use tierline_format::address::{BlockSet, CHUNK_BLOCKS, PoolChunk, Shard};
use tierline_format::journal::{Change, MapAction, MapUpdate};
use tierline_format::table::{self, DirectoryEntry, LeafEntry, NO_ROW, Page};
use tierline_policies::caching::CachingPolicy;
use zerocopy::FromZeros;

use super::{LayerChunk, Mapping, Maps, Wish};
use crate::journal::Room;
use crate::store::paged::PageId;

impl Maps {
    /// Brings the leaves that cover some chunks into memory, where they are until the next await.
    pub async fn load(&self, chunks: &[LayerChunk], policy: CachingPolicy) -> Result<(), Failure> {
        let leaf_of = |chunk: &LayerChunk| {
            Some(PageId(chunk.at.shard, self.directory(chunk.at.shard).leaf_of(*chunk)?))
        };
        while let Some(leaf) = chunks.iter().filter_map(leaf_of).find(|leaf| !self.leaves.contains(*leaf)) {
            let pinned = chunks.iter().filter_map(leaf_of).find(|other| self.leaves.pin(*other));
            let loaded = self.leaves.load(&*self.cache, leaf, policy).await;
            pinned.inspect(|other| self.leaves.unpin(*other));
            loaded?;
        }
        Ok(())
    }

    /// Whether a host can have an entry made. The last leaf is for merges, which give it back.
    pub fn has_leaf_for(&self, chunk: LayerChunk) -> bool {
        self.has_leaf_beyond(chunk, 1)
    }

    pub fn has_leaf_beyond(&self, chunk: LayerChunk, spare: usize) -> bool {
        let directory = self.directory(chunk.at.shard);
        directory.free_leaves() > spare || directory.leaf_of(chunk).is_some()
    }

    /// Gives a layer space for a chunk if it has none. `may_allocate` is asked at the moment of doing so.
    pub async fn get_or_allocate(
        &self,
        room: &Room<'_>,
        chunk: LayerChunk,
        wish: Wish,
        policy: CachingPolicy,
        may_allocate: impl Fn() -> bool,
    ) -> Result<(PoolChunk, Mapping), Failure> {
        room.assert_fits(Self::RESERVATION.0);
        if let mapping @ Mapping { chunk: Some(space), .. } = self.get(chunk, policy).await? {
            return Ok((space, mapping));
        }
        self.load(&[chunk], policy).await?;
        // With the leaf in memory, this does not wait.
        let (old, shard) = (self.get(chunk, policy).await?, chunk.at.shard);
        if let Some(space) = old.chunk {
            return Ok((space, old));
        } else if !may_allocate() {
            return Err(Failure::Gone);
        }
        let row = self.space(shard).place(chunk, wish, self.lane.geometry.slice_rows());
        let space =
            PoolChunk { shard, row: row.filter(|_| self.has_leaf_for(chunk)).ok_or(Failure::NoSpace)? };
        self.edit(chunk, |leaf| self.commit_update(chunk, leaf, Some(space), 0..0, MapAction::Discard));
        Ok((space, Mapping { chunk: Some(space), ..old }))
    }

    /// Records a write of some blocks to a chunk that is mapped to `space`.
    ///
    /// The pair is borrowed because, by value, it has the compiler copy the kilobytes of this future.
    pub async fn note_written(
        &self,
        room: &Room<'_>,
        &(chunk, space): &(LayerChunk, PoolChunk),
        blocks: Range<usize>,
        is_random: bool,
        policy: CachingPolicy,
    ) -> Result<(), Failure> {
        room.assert_fits(Self::RESERVATION.0);
        self.load(&[chunk], policy).await?;
        let leaf = self.directory(space.shard).leaf_of(chunk).ok_or(Failure::Gone)?;
        let action = if is_random { MapAction::RandomWrite } else { MapAction::SequentialWrite };
        self.commit_update(chunk, leaf, Some(space), blocks, action);
        Ok(())
    }

    /// Changes a chunk's entry, and frees `old`'s space unless `new` has it. It panics unless the leaf is loaded, or
    /// one is free for an entry that is new.
    pub fn replace(&self, room: &Room<'_>, chunk: LayerChunk, old: &Mapping, new: &Mapping) {
        room.assert_fits(Self::RESERVATION.0);
        let was_mapped = self.directory(chunk.at.shard).find(chunk.at, &[chunk.layer]).is_some();
        let is_mapped = *new != Mapping::default();
        assert!(!is_mapped || self.lane.journal.is_in_group(), "a crash could keep a part of the new entry");
        if !was_mapped && !is_mapped {
            return;
        }
        self.edit(chunk, |leaf| {
            if was_mapped {
                self.commit_update(chunk, leaf, old.chunk, 0..CHUNK_BLOCKS, MapAction::Release);
            }
            if is_mapped {
                self.commit_update(chunk, leaf, new.chunk, 0..0, MapAction::Discard);
            }
            let words = (0..).zip(new.written.0.into_iter().zip(new.random.union(new.hidden).0));
            for (word, (written, marked)) in words.filter(|(_, bits)| *bits != (0, 0)) {
                let (leaf, entry, written, marked) =
                    (leaf.into(), chunk.at.entry() as u8, written.into(), marked.into());
                let bits = Change::Bits { leaf, entry, word, written, marked, reserved: Default::default() };
                self.commit(chunk.at.shard, bits);
            }
        });
    }

    /// Gives `edit` a chunk's leaf, which is made if need be.
    fn edit(&self, chunk: LayerChunk, edit: impl FnOnce(u32)) {
        let (shard, found) = (chunk.at.shard, self.directory(chunk.at.shard).leaf_of(chunk));
        let leaf = found.unwrap_or_else(|| {
            let leaf = self.directory(shard).take_free_leaf();
            let [family, layer, number] =
                [chunk.at.family.0, chunk.layer.0, chunk.at.leaf_number()].map(Into::into);
            self.commit(
                shard,
                Change::NewLeaf { leaf: leaf.into(), family, layer, number, reserved: Default::default() },
            );
            leaf
        });
        let before = self.directory(shard).entry(leaf).groups[chunk.at.entry()];
        edit(leaf);
        self.space(shard).reindex(leaf, chunk, before);
        self.note_utilization(shard);
    }

    fn commit_update(
        &self,
        chunk: LayerChunk,
        leaf: u32,
        space: Option<PoolChunk>,
        blocks: Range<usize>,
        action: MapAction,
    ) {
        let (first, end) = ((blocks.start as u16).into(), (blocks.end as u16).into());
        let row = space.map_or(NO_ROW, |space| space.row).into();
        let update = MapUpdate { leaf: leaf.into(), row, first, end, entry: chunk.at.entry() as u8, action };
        self.commit(chunk.at.shard, Change::Map { update, reserved: Default::default() });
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
        let edit = |leaf: u32, entry: u8, edit: &dyn Fn(&mut LeafEntry) -> Option<()>| {
            let edit = |page: &mut Page| edit(table::entries_mut(page).get_mut(usize::from(entry))?);
            self.leaves.change(&*self.cache, PageId(shard, leaf), edit)?
        };
        match *change {
            Change::NewLeaf { leaf, family, layer, number, .. } => {
                *self.directory(shard).entry_mut(leaf.get())? =
                    DirectoryEntry { family, layer, number, ..DirectoryEntry::new_zeroed() };
                self.leaves.insert(&*self.cache, PageId(shard, leaf.get()), &[0; _]);
                edit(leaf.get(), 0, &|_| Some(()))
            }
            Change::Map { update, .. } => {
                self.space(shard).apply(&update)?;
                edit(update.leaf.get(), update.entry, &|entry| update_entry(entry, &update))
            }
            Change::Bits { leaf, entry, word, written, marked, .. } => edit(leaf.get(), entry, &|entry| {
                *entry.written.get_mut(usize::from(word))? = written;
                entry.marked[usize::from(word)] = marked;
                Some(())
            }),
            _ => Some(()),
        }
    }
}

/// Returns `None` for blocks that no chunk has.
fn update_entry(entry: &mut LeafEntry, update: &MapUpdate) -> Option<()> {
    let blocks =
        Some(update.first.get().into()..update.end.get().into()).filter(|it| it.end <= CHUNK_BLOCKS)?;
    if update.action == MapAction::Release {
        *entry = LeafEntry::default();
        return Some(());
    }
    entry.row = update.row;
    let (written, random) = (update.action != MapAction::Discard, update.action == MapAction::RandomWrite);
    for (words, on) in [(&mut entry.written, written), (&mut entry.marked, random)] {
        for (word, bits) in words.iter_mut().zip(BlockSet::of(blocks.clone()).0) {
            word.set(if on { word.get() | bits } else { word.get() & !bits });
        }
    }
    Some(())
}
