//! Finding the volumes that lost blocks belong to. Maps only lead the other way, so this reads them through.

use std::rc::Rc;
use std::time::Duration;

use tierline_format::VolumeId;
use tierline_format::address::{BlockSet, Shard, ShardBlock, bits};
use tierline_format::entries::{MapEntry, PIECE_BLOCKS};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::{time, yield_now};

use super::{Attached, Lane};
use crate::store::meta::Pager;
use crate::util::range_locks::Access;
use crate::volume::map::{VolumeChunk, Walk};

/// Errors come in bursts.
const COALESCE_TIME: Duration = Duration::from_millis(100);
/// Chunks, over all volumes and snapshots.
const LISTED_MAX: usize = 4096;

impl Lane {
    pub(super) async fn name_permanent_errors_continually(&self) {
        let (permanent_errors, closing) = (&self.context.permanent_errors, || self.context.closing.get());
        self.confirm_stored_permanent_errors().await;
        loop {
            permanent_errors.noted.until(|| permanent_errors.has_unnamed() || closing()).await;
            if closing() {
                return;
            }
            time::sleep(COALESCE_TIME).await;
            for shard in self.context.shards() {
                self.name_permanent_errors(shard).await;
            }
        }
    }

    /// Blocks may have been written again, renumbered or freed between the last store of the superblocks and a crash.
    async fn confirm_stored_permanent_errors(&self) {
        let (permanent_errors, mut entries) = (&self.context.permanent_errors, Vec::new());
        for blocks in permanent_errors
            .list()
            .chunk_by(|a, b| a.1.0 == b.1.0)
            .take_while(|_| !self.context.closing.get())
        {
            let at = blocks[0].1.0;
            let _guard = self.lock_family(at).await;
            if self.maps.list_entries(at, &mut entries).await.is_err() {
                continue;
            }
            for &(id, (_, block)) in blocks {
                let (part, block) = (usize::from(block) / PIECE_BLOCKS, usize::from(block) % PIECE_BLOCKS);
                let has_it = |entry: &MapEntry| entry.stored() >> block & 1 != 0 && entry.id(block) == id;
                let is_written = entries.iter().any(|(piece, entry)| piece.part() == part && has_it(entry));
                if !is_written || self.cache.is_sound(at.shard, id).await {
                    permanent_errors.clear(at.shard, id);
                }
            }
        }
    }

    async fn name_permanent_errors(&self, shard: Shard) {
        let (permanent_errors, walk, mut entries) =
            (&self.context.permanent_errors, Walk::over_all(shard), Vec::new());
        // A cell that is lost stands for its members.
        let is_cell = |id: &ShardBlock| self.store.space(shard).rows.pack(id.row()).is_some();
        while let cells = Vec::from_iter(permanent_errors.unnamed(shard).into_iter().filter(is_cell))
            && !cells.is_empty()
        {
            for cell in cells {
                let members = self.store.members_of(&*self.cache, shard, cell).await.into_iter();
                members
                    .filter(|id| !self.cache.covers(shard, *id))
                    .for_each(|id| permanent_errors.note(shard, id));
                permanent_errors.clear_unnamed(shard, cell);
            }
        }
        let ids = permanent_errors.unnamed(shard);
        let has_lost = |entry: &MapEntry| {
            let may = ids
                .get(ids.partition_point(|id| *id < entry.id(0)))
                .is_some_and(|id| *id <= entry.id(PIECE_BLOCKS - 1));
            may && bits(entry.stored()).any(|block| ids.binary_search(&entry.id(block)).is_ok())
        };
        while !ids.is_empty() && permanent_errors.has_unnamed() && !walk.is_over() {
            if self.context.closing.get() {
                return;
            }
            let Ok(Some(at)) = self.maps.next_chunk(&walk, CachingPolicy::NONE, |_, _| true, has_lost).await
            else {
                continue;
            };
            walk.pass(at);
            let _guard = self.locks.lock(at.lock_key(), VolumeChunk::OF_ALL, Access::Shared).await;
            if self.maps.list_entries(at, &mut entries).await.is_ok() {
                for (piece, entry) in &entries {
                    let owner = |block| (at, (piece.part() * PIECE_BLOCKS + block) as u8);
                    bits(entry.stored())
                        .for_each(|block| permanent_errors.name(shard, entry.id(block), owner(block)));
                }
            }
            yield_now().await;
        }
        // No volume has these.
        ids.into_iter().for_each(|id| permanent_errors.clear_unnamed(shard, id));
    }

    /// The volumes and snapshots that may read a chunk.
    pub(super) fn family_of(&self, at: VolumeChunk) -> Vec<Rc<Attached>> {
        self.volumes.borrow().values().filter(|it| it.record.family == at.family).cloned().collect()
    }

    /// The lost blocks that each volume and snapshot would read.
    pub async fn permanent_errors(&self) -> Vec<(VolumeId, VolumeChunk, BlockSet)> {
        let mut list = Vec::new();
        for blocks in self.context.permanent_errors.list().chunk_by(|a, b| a.1.0 == b.1.0) {
            let (at, mut wanted) = (blocks[0].1.0, BlockSet::default());
            blocks.iter().for_each(|(_, (_, block))| wanted.insert((*block).into()));
            for volume in self.family_of(at).into_iter().take(LISTED_MAX.saturating_sub(list.len())) {
                let (Ok(lineage), mut lost) = (volume.lineage(), BlockSet::default()) else { continue };
                let note = |block, id| {
                    if blocks.iter().any(|(other, _)| *other == id) {
                        lost.insert(block);
                    }
                };
                // A leaf that cannot be read hides which of them the volume has.
                let _ = self.maps.resolve(at, &lineage.layers, wanted, CachingPolicy::NONE, note).await;
                list.extend((!lost.is_empty()).then_some((volume.record.id, at, lost)));
                yield_now().await;
            }
        }
        list
    }
}
