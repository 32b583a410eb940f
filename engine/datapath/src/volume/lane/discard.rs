//! Discards.

use std::ops::Range;

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BYTES};
use tierline_format::entries::PIECES_PER_CHUNK;
use tierline_reactor::yield_now;

use super::{Attached, Lane};
use crate::util::range_locks::Access;
use crate::volume::map::{VolumeChunk, Walk};

impl Lane {
    /// Visits only chunks that have an entry, so its cost does not depend on the size of the range.
    pub(super) async fn discard(&self, volume: &Attached, bytes: Range<u64>) -> Result<(), Failure> {
        let (lineage, shards) = (volume.lineage()?, self.context.geometry.shards);
        let [first, last] =
            [bytes.start, bytes.end - 1].map(|offset| VolumeChunk::at(&volume.record, shards, offset));
        for shard in self.context.shards() {
            let walk = Walk::over(VolumeChunk { shard, ..first }, last.row);
            while let Some(at) = self.maps.next_mapped(&walk, &lineage.layers, volume.policy()).await? {
                if self.context.closing.get() {
                    return Err(Failure::Gone);
                } else if volume.is_awaited.get() {
                    return Err(Failure::Interrupted);
                }
                let start = at.offset(&volume.record, shards);
                let block =
                    |offset: u64| offset.saturating_sub(start).min(CHUNK_BYTES as u64) as usize / BLOCK_BYTES;
                self.discard_blocks(volume, at, block(bytes.start)..block(bytes.end), false).await?;
                yield_now().await;
            }
        }
        self.reclaimer.note_freed();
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
        let _guard = self.lock(volume, at, blocks.clone(), Access::Exclusive).await;
        self.discard_locked(volume, at, BlockSet::of(blocks), hollow).await
    }

    pub(super) async fn discard_locked(
        &self,
        volume: &Attached,
        at: VolumeChunk,
        wanted: BlockSet,
        hollow: bool,
    ) -> Result<(), Failure> {
        let lineage = volume.lineage()?;
        for part in (0..PIECES_PER_CHUNK).filter(|part| wanted.0[*part] != 0) {
            let is_attached = || volume.lineage().is_ok();
            self.maps
                .discard(at.piece(part), &lineage, (wanted.0[part], hollow), volume.policy(), is_attached)
                .await?;
        }
        Ok(())
    }
}
