//! Discards, and letting go of what a map no longer has.

use std::ops::Range;

use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, PoolChunk};
use tierline_format::{Failure, Lineage};
use tierline_reactor::yield_now;

use super::{Attached, Lane};
use crate::journal::Room;
use crate::store::ChunkLocks;
use crate::util::range_locks::Access;
use crate::volume::map::{Descent, Mapping, VolumeChunk};

impl Lane {
    /// Visits only chunks that have an entry, so its cost does not depend on the size of the range.
    pub(super) async fn discard(&self, volume: &Attached, bytes: Range<u64>) -> Result<(), Failure> {
        let (lineage, shards) = (volume.lineage()?, self.context.geometry.shards);
        let row_of = |offset| VolumeChunk::at(&volume.record, shards, offset).row;
        for shard in self.context.shards() {
            let mut from = row_of(bytes.start);
            while let Some(at) = self.maps.next_mapped(shard, &lineage.layers, from)
                && at.row <= row_of(bytes.end - 1)
            {
                if self.context.closing.get() {
                    return Err(Failure::Gone);
                } else if volume.is_awaited.get() {
                    return Err(Failure::Interrupted);
                }
                let start = at.offset(&volume.record, shards);
                let block =
                    |offset: u64| offset.saturating_sub(start).min(CHUNK_BYTES as u64) as usize / BLOCK_BYTES;
                self.discard_blocks(volume, at, block(bytes.start)..block(bytes.end), false).await?;
                from = at.row + 1;
                yield_now().await;
            }
        }
        Ok(self.context.journal.sync().await?)
    }

    /// A remote cache then lacks the blocks or, if they are `hollow`, has them as zeros.
    pub(super) async fn discard_blocks(
        &self,
        volume: &Attached,
        at: VolumeChunk,
        blocks: Range<usize>,
        hollow: bool,
    ) -> Result<(), Failure> {
        if blocks.is_empty() {
            return Ok(());
        }
        // The whole chunk, as it may be freed.
        let _guard = self.lock(volume, at, 0..CHUNK_BLOCKS, Access::Exclusive).await;
        let room = self.reserve((blocks.len(), 0)).await?;
        let (lineage, policy, wanted) = (volume.lineage()?, volume.policy(), BlockSet::of(blocks.clone()));
        let chunk = at.in_layer(lineage.top());
        let old = self.maps.get(chunk, policy).await?;
        let below = self.maps.written(Descent { at, layers: lineage.below(), wanted }, policy).await?;
        let written = old.written.without(wanted);
        let new = Mapping {
            chunk: old.chunk.filter(|_| !written.is_empty()),
            written,
            random: old.random.common(written),
            hidden: old.hidden.without(wanted).union(if hollow { wanted } else { below }),
        };
        if new == old {
            return Ok(());
        }
        let locks = self.store.lock_chunks([old.chunk.filter(|_| new.chunk.is_none()), None]).await;
        self.maps.load(&[chunk], policy).await?;
        if !self.maps.has_leaf_for(chunk) {
            return Err(Failure::NoSpace);
        }
        // The map goes first: without its cached copy a block would read as older data.
        self.context.journal.together(|| self.maps.replace(&room, chunk, &old, &new));
        if let Some(space) = old.chunk {
            self.forget_blocks(&room, space, blocks);
            if new.chunk.is_none() {
                self.vacate(&room, &locks, space);
            }
        }
        self.leave_to_snapshots(&lineage, at, below.without(old.covered()));
        Ok(())
    }

    /// Forgets blocks that the map no longer has, in a chunk that it keeps.
    pub(super) fn forget_blocks(&self, room: &Room<'_>, chunk: PoolChunk, blocks: Range<usize>) {
        self.cache.discard(room, chunk, blocks.clone());
        self.context.permanent_errors.clear(chunk, BlockSet::of(blocks));
    }

    /// Forgets a chunk that the map no longer has.
    pub(super) fn free_chunk(&self, room: &Room<'_>, locks: &ChunkLocks<'_>, chunk: PoolChunk) {
        self.forget_blocks(room, chunk, 0..CHUNK_BLOCKS);
        self.vacate(room, locks, chunk);
    }

    fn vacate(&self, room: &Room<'_>, locks: &ChunkLocks<'_>, chunk: PoolChunk) {
        self.context.permanent_errors.clear(chunk, BlockSet::ALL);
        self.store.checksums.vacate(&*self.cache, room, locks.of(chunk), chunk);
    }

    /// Has the cache drop what lies under blocks that the top layer has just covered. Blocks whose leaves are not in
    /// memory have not been used lately, and are left to age.
    pub(super) fn leave_to_snapshots(&self, lineage: &Lineage, at: VolumeChunk, wanted: BlockSet) {
        let mut descent = Descent { at, layers: lineage.own_below(), wanted };
        while let Some(found) = self.maps.descend_in_memory(&mut descent) {
            self.cache.let_go(found.chunk, found.blocks);
        }
    }
}
