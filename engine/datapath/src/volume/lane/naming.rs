//! Finding the volumes that lost blocks belong to. Maps only lead the other way, so this reads them through.

use std::time::Duration;

use tierline_format::VolumeId;
use tierline_format::address::{BlockSet, PoolChunk, Shard};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::{time, yield_now};

use super::Lane;
use crate::util::range_locks::Access;
use crate::volume::map::{Descent, LayerChunk, VolumeChunk};

/// Errors come in bursts.
const COALESCE_TIME: Duration = Duration::from_millis(100);
/// Chunks, over all volumes and snapshots.
const LISTED_MAX: usize = 4096;

impl Lane {
    pub(super) async fn name_permanent_errors_continually(&self) {
        let (permanent_errors, closing) = (&self.context.permanent_errors, || self.context.closing.get());
        self.confirm_stored_permanent_errors().await;
        loop {
            permanent_errors.noted.until(|| !permanent_errors.unnamed().is_empty() || closing()).await;
            if closing() {
                return;
            }
            time::sleep(COALESCE_TIME).await;
            for chunks in permanent_errors.unnamed().chunk_by(|a, b| a.shard == b.shard) {
                self.name_permanent_errors(chunks[0].shard, chunks.to_vec()).await;
            }
        }
    }

    /// Blocks may have been written again between the last store of the superblocks and a crash.
    async fn confirm_stored_permanent_errors(&self) {
        let permanent_errors = &self.context.permanent_errors;
        for (chunk, at, _) in permanent_errors.list().into_iter().take_while(|_| !self.context.closing.get())
        {
            let _guard = self.lock_family(at).await;
            permanent_errors.clear(chunk, self.cache.sound_among(chunk, permanent_errors.of(chunk)).await);
        }
    }

    async fn name_permanent_errors(&self, shard: Shard, mut chunks: Vec<PoolChunk>) {
        let (permanent_errors, mut from) = (&self.context.permanent_errors, 0);
        while let Some((place, leaf)) = { self.maps.directory(shard).next_leaf(from) } {
            if chunks.is_empty() || self.context.closing.get() {
                return;
            }
            for (_, chunk) in LayerChunk::of_leaf(shard, leaf) {
                let _guard = self.locks.lock(chunk.at.lock_key(), VolumeChunk::OF_ALL, Access::Shared).await;
                let Ok(mapping) = self.maps.get(chunk, CachingPolicy::NONE).await else { continue };
                if let Some(Ok(place)) = mapping.chunk.map(|space| chunks.binary_search(&space)) {
                    permanent_errors.name(chunks.remove(place), chunk.at, mapping.written);
                }
            }
            from = place + 1;
            yield_now().await;
        }
        // No volume has these.
        chunks.into_iter().for_each(|chunk| permanent_errors.clear(chunk, BlockSet::ALL));
    }

    /// The lost blocks that each volume and snapshot would read.
    pub async fn permanent_errors(&self) -> Vec<(VolumeId, VolumeChunk, BlockSet)> {
        let mut list = Vec::new();
        for (chunk, at, wanted) in self.context.permanent_errors.list() {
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
