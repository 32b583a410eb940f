//! Finding the volumes that lost blocks belong to. Maps only lead the other way, so this reads them through.

use std::time::Duration;

use tierline_policies::caching::CachingPolicy;
use tierline_reactor::{time, yield_now};

use super::Lane;
use crate::address::{BlockSet, CHUNK_BLOCKS, PoolChunk, Shard};
use crate::locks::Access;
use crate::map::VolumeChunk;

/// Losses come in bursts.
const GATHER_TIME: Duration = Duration::from_millis(100);

impl Lane {
    pub(super) async fn name_losses_continually(&self) {
        let (losses, closing) = (&self.context.losses, || self.context.closing.get());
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

    async fn name_losses(&self, shard: Shard, mut chunks: Vec<PoolChunk>) {
        let (losses, leaves) = (&self.context.losses, self.maps.space(shard).leaves_in_use());
        for (_, leaf) in leaves {
            if chunks.is_empty() || self.context.closing.get() {
                return;
            }
            for (_, at) in VolumeChunk::of_leaf(shard, leaf) {
                let _guard = self.locks.lock(at.lock_key(), 0..1, Access::Shared).await;
                let Ok(Some(mapping)) = self.maps.get(at, CachingPolicy::NONE).await else { continue };
                if let Ok(place) = chunks.binary_search(&mapping.chunk) {
                    losses.name(chunks.remove(place), at, mapping.written);
                }
            }
            yield_now().await;
        }
        // No volume has these.
        chunks.into_iter().for_each(|chunk| losses.clear(chunk, BlockSet::of(0..CHUNK_BLOCKS)));
    }
}
