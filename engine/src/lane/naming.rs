//! Finding the volumes that lost blocks belong to. Maps only lead the other way, so this reads them through.

use std::time::Duration;

use tierline_policies::caching::CachingPolicy;
use tierline_reactor::{time, yield_now};

use super::Lane;
use crate::address::{BlockSet, PoolChunk, Shard};
use crate::format::VolumeId;
use crate::locks::Access;
use crate::map::{Descent, LayerChunk, VolumeChunk};

/// Losses come in bursts.
const GATHER_TIME: Duration = Duration::from_millis(100);
/// Chunks, over all volumes and snapshots.
const LISTED_MAX: usize = 4096;

impl Lane {
    pub(super) async fn name_losses_continually(&self) {
        let (losses, closing) = (&self.context.losses, || self.context.closing.get());
        self.confirm_stored_losses().await;
        loop {
            losses.noted.until(|| !losses.unnamed().is_empty() || closing()).await;
            if closing() {
                return;
            }
            time::sleep(GATHER_TIME).await;
            for chunks in losses.unnamed().chunk_by(|a, b| a.shard == b.shard) {
                self.name_losses(chunks[0].shard, chunks.to_vec()).await;
            }
        }
    }

    /// Blocks may have been written again between the last store of the superblocks and a crash.
    async fn confirm_stored_losses(&self) {
        let losses = &self.context.losses;
        for (chunk, at, _) in losses.list().into_iter().take_while(|_| !self.context.closing.get()) {
            let _guard = self.lock_family(at).await;
            losses.clear(chunk, self.cache.sound_among(chunk, losses.of(chunk)).await);
        }
    }

    async fn name_losses(&self, shard: Shard, mut chunks: Vec<PoolChunk>) {
        let (losses, mut from) = (&self.context.losses, 0);
        while let Some((place, leaf)) = { self.maps.directory(shard).next_leaf(from) } {
            if chunks.is_empty() || self.context.closing.get() {
                return;
            }
            for (_, chunk) in LayerChunk::of_leaf(shard, leaf) {
                let _guard = self.locks.lock(chunk.at.lock_key(), VolumeChunk::OF_ALL, Access::Shared).await;
                let Ok(mapping) = self.maps.get(chunk, CachingPolicy::NONE).await else { continue };
                if let Some(Ok(place)) = mapping.chunk.map(|space| chunks.binary_search(&space)) {
                    losses.name(chunks.remove(place), chunk.at, mapping.written);
                }
            }
            from = place + 1;
            yield_now().await;
        }
        // No volume has these.
        chunks.into_iter().for_each(|chunk| losses.clear(chunk, BlockSet::ALL));
    }

    /// The lost blocks that each volume and snapshot would read.
    pub async fn losses(&self) -> Vec<(VolumeId, VolumeChunk, BlockSet)> {
        let mut list = Vec::new();
        for (chunk, at, wanted) in self.context.losses.list() {
            let family: Vec<_> = self
                .volumes
                .borrow()
                .values()
                .filter(|volume| volume.record.family == at.family)
                .cloned()
                .collect();
            for volume in family.into_iter().take(LISTED_MAX.saturating_sub(list.len())) {
                let Ok(lineage) = volume.lineage() else { continue };
                let mut descent = Descent { at, layers: &lineage.layers, wanted };
                while let Ok(Some(found)) = self.maps.descend(&mut descent, CachingPolicy::NONE).await {
                    list.extend((found.chunk == chunk).then_some((volume.record.id, at, found.blocks)));
                }
                yield_now().await;
            }
        }
        list
    }
}
