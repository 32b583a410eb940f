//! A lane's part of `pool tidy`: putting each volume's chunks back where a stream would have written them, or compressing them.
//!
//! A chunk's place follows from its volume's home row alone, so the lanes arrive at one order on the disks without agreeing on it.

use std::cell::Cell;
use std::rc::Rc;

use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, Shard, ShardBlock, Span};
use tierline_format::{Failure, LayerId, Volume, VolumeId};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::tiering::{Rate, Tier};
use tierline_reactor::time;

use super::{Attached, Lane};
use crate::store::Transfer;
use crate::util::range_locks::Access;
use crate::util::spare::List;
use crate::volume::map::{VolumeChunk, Walk};

/// Chunks that are written at once. They are neighbours, so the HDDs seek once for them.
pub(super) const BATCH_CHUNKS: usize = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct TidyStatus {
    /// Of the volumes' blocks.
    pub done_bytes: u64,
    /// Why a chunk has stayed as it was.
    pub failure: Option<Failure>,
    pub is_finished: bool,
}

/// A chunk's blocks, and the row whose stripe is its home.
pub(super) struct Scattered {
    shard: Shard,
    blocks: Vec<Transfer>,
    row: u32,
}

impl Lane {
    /// Ends any tidying, and begins that of the volumes that are given.
    pub fn tidy(self: &Rc<Self>, volumes: Option<Vec<VolumeId>>) {
        self.tidying.take();
        let Some(volumes) = volumes else { return };
        let status = Rc::new(Cell::<TidyStatus>::default());
        self.tidying.replace(Some(status.clone()));
        let task = async move |lane: &Self| {
            for volume in volumes.into_iter().filter_map(|id| lane.volume(id)) {
                lane.tidy_volume(&volume, &status).await;
            }
            status.update(|status| TidyStatus { is_finished: !lane.context.has_stopped(), ..status });
        };
        self.spawn(|lane| &lane.workers, task);
    }

    pub fn tidy_status(&self) -> Option<TidyStatus> {
        self.tidying.borrow().as_ref().map(|status| status.get())
    }

    /// The lane has the other reference to `status`, for as long as the tidying is wanted.
    async fn tidy_volume(&self, volume: &Attached, status: &Rc<Cell<TidyStatus>>) {
        let walks: Vec<_> =
            self.context.shards().map(|shard| Walk::over_family(shard, volume.record.family)).collect();
        let mut batch = Vec::new();
        while walks.iter().any(|walk| !walk.is_over())
            && !self.context.has_stopped()
            && Rc::strong_count(status) > 1
            // The cleaner would go through the whole shard again for each further chunk, to give up again.
            && status.get().failure != Some(Failure::NoSpace)
        {
            let began = time::now();
            let step = async {
                let mut chunks = Vec::new();
                for walk in walks.iter().cycle().take(walks.len().max(BATCH_CHUNKS)) {
                    chunks.extend(
                        self.maps.next_mapped(walk, &volume.lineage()?.layers, CachingPolicy::NONE).await?,
                    );
                }
                for chunks in chunks.chunks(BATCH_CHUNKS) {
                    let each = chunks.iter().map(|at| self.compress_chunk(volume, *at));
                    futures::future::join_all(each).await.into_iter().collect::<Result<(), _>>()?;
                }
                for at in chunks {
                    let (blocks, scattered) = self.survey_chunk(volume, at).await?;
                    status.update(|it| TidyStatus {
                        done_bytes: it.done_bytes + (blocks * BLOCK_BYTES) as u64,
                        ..it
                    });
                    batch.extend(scattered);
                }
                self.gather(&mut batch).await
            };
            match step.await {
                Err(Failure::Gone) => return,
                outcome => status.update(|it| TidyStatus { failure: it.failure.or(outcome.err()), ..it }),
            }
            batch.clear();
            self.rest(Rate::High, time::now() - began).await;
        }
    }

    async fn compress_chunk(&self, volume: &Attached, at: VolumeChunk) -> Result<(), Failure> {
        if self.store.compressor.layers.borrow().is_empty() {
            return Ok(());
        }
        let mut rows = Vec::from_iter(self.own_ids(volume, at).await?.1.iter().map(|id| id.row()));
        rows.sort_unstable();
        rows.dedup();
        for row in rows {
            self.store.compress_row(&*self.cache, at.shard, row).await?;
        }
        Ok(())
    }

    /// The volume that is charged for a layer.
    pub(super) fn keeper_of(&self, layer: LayerId) -> Option<VolumeId> {
        self.maps.ledger().account_for(layer)?.keeper
    }

    pub(super) fn is_on_flash(&self, chunk: &Scattered) -> bool {
        let layout = self.context.layout();
        layout.group_of(chunk.row).is_some_and(|group| layout.groups[group].tier == Tier::Flash)
    }

    /// Returns how many blocks a chunk has, and the ids of those that are the volume's to tidy.
    async fn own_ids(
        &self,
        volume: &Attached,
        at: VolumeChunk,
    ) -> Result<(usize, List<'_, ShardBlock>), Failure> {
        let _guard = self.lock(volume, at, 0..CHUNK_BLOCKS, Access::Shared).await;
        let (lineage, mut ids) = (volume.lineage()?, self.ids.take());
        self.maps
            .list_ids(at, &lineage.layers, &Span::whole(0..CHUNK_BLOCKS), CachingPolicy::NONE, &mut ids)
            .await?;
        ids.retain(|id| id.0 != 0);
        let count = ids.len();
        // What clones share is put in order for the volume that is charged for it.
        let keeper_of = |row| self.keeper_of(LayerId(self.store.space(at.shard).rows.get(row).layer.get()));
        ids.retain(|id| keeper_of(id.row()).is_none_or(|keeper| keeper == volume.record.id));
        Ok((count, ids))
    }

    /// Returns how many blocks a chunk has, and those if they are worth gathering.
    pub(super) async fn survey_chunk(
        &self,
        volume: &Attached,
        at: VolumeChunk,
    ) -> Result<(usize, Option<Scattered>), Failure> {
        let (count, mut ids) = self.own_ids(volume, at).await?;
        let group_of = |row| {
            let rows = &self.store.space(at.shard).rows;
            rows.group_of(rows.get(row))
        };
        // Each block stays in the group of its row.
        let Some(group) = ids.get(ids.len() / 2).map(|id| group_of(id.row())) else {
            return Ok((count, None));
        };
        ids.retain(|id| group_of(id.row()) == group);
        let Volume { home_row, .. } = volume.record;
        let row = self.context.layout().groups[group].nth_row(home_row.wrapping_add(at.row));
        let mut blocks: Vec<_> =
            ids.iter().enumerate().map(|(position, id)| Transfer::to_read(at.shard, *id, position)).collect();
        let is_scattered = self.store.is_scattered(&*self.cache, &mut blocks, row).await;
        Ok((count, is_scattered.then_some(Scattered { shard: at.shard, blocks, row })))
    }

    /// An id that is freed or given to another block meanwhile is only moved along, so this needs no lock.
    pub(super) async fn gather(&self, chunks: &mut [Scattered]) -> Result<(), Failure> {
        for chunks in chunks.chunks_mut(BATCH_CHUNKS) {
            let homes: Vec<_> = chunks
                .iter()
                .map(|it| (it.shard, it.row, it.blocks.iter().any(|block| block.from.row() == it.row)))
                .collect();
            let rows = self.store.take_homes(&*self.cache, &homes).await?;
            let each = chunks.iter_mut().zip(rows.iter().copied());
            let gathers =
                each.map(|(chunk, row)| self.store.gather(&*self.cache, chunk.shard, &mut chunk.blocks, row));
            futures::future::join_all(gathers).await.into_iter().collect::<Result<(), _>>()?;
            // A pool that is nearly full has stripes for only a few at a time.
            for (chunk, _) in chunks.iter_mut().zip(rows).filter(|(_, row)| row.is_none()) {
                let row = self.store.take_spare(chunk.shard, chunk.row).await?;
                self.store.gather(&*self.cache, chunk.shard, &mut chunk.blocks, Some(row)).await?;
            }
        }
        Ok(())
    }
}
