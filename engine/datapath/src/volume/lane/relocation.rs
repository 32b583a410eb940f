//! A lane's part of tiering: the temperatures of its slices, and moving their chunks between groups.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tierline_format::address::{CHUNK_BYTES, PoolChunk, Shard};
use tierline_format::table::LEAF_ENTRIES;
use tierline_format::{Failure, FamilyId, LayerId};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::tiering::{Direction, Rate, Temperature};
use tierline_reactor::{time, yield_now};

use super::Lane;
use crate::cache::{BlockMove, Cache};
use crate::journal::Room;
use crate::volume::map::{LayerChunk, Mapping, VolumeChunk};

/// Chunks that are copied at once. They are neighbours, so the HDDs seek once for them.
const BATCH_CHUNKS: usize = 4;
/// Background work runs at full speed once hosts have been quiet for this long.
const QUIET_TIME: Duration = Duration::from_secs(1);
const LEAVES_PER_TURN: u32 = 64;

/// What one group holds of a slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SliceShare {
    pub layer: LayerId,
    pub slice: u32,
    pub group: u8,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub part: SliceShare,
    pub family: FamilyId,
    pub home_row: u32,
    pub to: usize,
    pub direction: Direction,
    pub mebibytes: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RelocationStatus {
    pub steps_done: usize,
    /// Why a chunk has stayed where it was.
    pub failure: Option<Failure>,
}

impl Lane {
    /// A shard's parts, each with its chunks and its share of the slice's I/O.
    pub async fn parts(&self, shard: Shard) -> Vec<(SliceShare, u32, f32)> {
        let (rows, mut parts, mut from) = (self.context.geometry.slice_rows() as usize, Vec::new(), 0);
        while self.context.owns(shard)
            && let Some((leaf, entry)) = { self.maps.directory(shard).next_leaf(from) }
        {
            let (layer, mut groups) = (LayerId(entry.layer.get()), entry.groups);
            let first = entry.number.get().wrapping_mul((LEAF_ENTRIES / rows) as u32);
            for ((index, groups), heat) in (0..).zip(groups.chunks_mut(rows)).zip(entry.temperatures) {
                groups.sort_unstable();
                let groups = &groups[groups.partition_point(|group| *group == 0)..];
                let (slice, ios) =
                    (first.wrapping_add(index), Temperature(heat.get()).ios() / groups.len() as f32);
                let part = |run: &[u8]| {
                    (SliceShare { layer, slice, group: run[0] - 1 }, run.len() as u32, ios * run.len() as f32)
                };
                parts.extend(groups.chunk_by(u8::eq).map(part));
            }
            from = leaf + 1;
            if from % LEAVES_PER_TURN == 0 {
                yield_now().await;
            }
        }
        parts
    }

    /// Changes every temperature, and has the next checkpoint save it.
    pub(super) async fn save_temperatures(&self, change: fn(Temperature) -> Temperature) {
        for shard in self.context.shards().filter(|_| self.context.has_tiers()) {
            let pages = self.maps.directory(shard).pages();
            for page in 0..pages {
                self.maps.directory(shard).save_temperatures(page, change);
                yield_now().await;
            }
        }
    }

    /// Lets an hour pass for the temperatures, and saves them in the background.
    pub async fn cool(self: &Rc<Self>) {
        self.save_temperatures(Temperature::after_an_hour).await;
        if !self.cache.has_stopped() {
            self.spawn(|lane| &lane.workers, async |lane| _ = lane.checkpoint_now().await);
        }
    }

    /// Ends any relocation, and begins the one that is given.
    pub fn relocate(self: &Rc<Self>, work: Option<(Arc<[Step]>, Rate)>) {
        self.relocation.take();
        let Some((steps, rate)) = work else { return };
        let status = Rc::new(Cell::default());
        self.relocation.replace(Some(status.clone()));
        self.spawn(|lane| &lane.workers, async move |lane| lane.take_steps(&steps, rate, status).await);
    }

    pub fn relocation_status(&self) -> Option<RelocationStatus> {
        self.relocation.borrow().as_ref().map(|status| status.get())
    }

    /// The lane has the other reference to `status`, for as long as the relocation is wanted.
    async fn take_steps(&self, steps: &[Step], rate: Rate, status: Rc<Cell<RelocationStatus>>) {
        let rows = self.context.geometry.slice_rows();
        for step in steps {
            let Step { part, family, .. } = *step;
            let chunks: Vec<_> = (part.slice * rows..(part.slice + 1) * rows)
                .flat_map(|row| self.context.shards().map(move |shard| VolumeChunk { family, shard, row }))
                .map(|at| at.in_layer(part.layer))
                .filter(|chunk| self.is_in(*chunk, part.group))
                .collect();
            for batch in chunks.chunks(BATCH_CHUNKS) {
                if self.context.closing.get() || Rc::strong_count(&status) == 1 {
                    return;
                }
                let began = time::now();
                let moved =
                    futures::future::join_all(batch.iter().map(|chunk| self.move_chunk(*chunk, step))).await;
                let failure = moved.into_iter().find_map(Result::err).or(status.get().failure);
                status.set(RelocationStatus { failure, ..status.get() });
                self.rest(rate, time::now() - began).await;
            }
            status.set(RelocationStatus { steps_done: status.get().steps_done + 1, ..status.get() });
            yield_now().await;
        }
    }

    /// Gives hosts their turn after background work that `took` this long.
    pub(super) async fn rest(&self, rate: Rate, took: Duration) {
        let context = &self.context;
        if self.last_request.get().is_some_and(|last| time::now() - last < QUIET_TIME + took) {
            let closing = context.became_closing.until(|| context.closing.get());
            time::timeout(rate.rest(took, context.lanes), closing).await;
        }
        yield_now().await;
    }

    fn is_in(&self, chunk: LayerChunk, group: u8) -> bool {
        self.maps.directory(chunk.at.shard).group_of(chunk) == Some(group.into())
    }

    /// A chunk for which its shard has no room stays, until the next analysis.
    async fn move_chunk(&self, chunk: LayerChunk, step: &Step) -> Result<(), Failure> {
        let _guard = self.lock_family(chunk.at).await;
        let room = self.reserve(Cache::BLOCK_MOVE_RESERVATION).await?;
        let (old, shard) = (self.maps.get(chunk, CachingPolicy::NONE).await?, chunk.at.shard);
        let Some(from) = old.chunk.filter(|_| self.is_in(chunk, step.part.group)) else { return Ok(()) };
        let claimed = self.maps.space(shard).claim(step.to, step.home_row.wrapping_add(chunk.at.row));
        let Some(row) = claimed else { return Ok(()) };

        let block_move = BlockMove { from, to: PoolChunk { shard, row }, blocks: old.written };
        let moved = self.relocate_chunk(&room, chunk, &old, block_move).await;
        self.maps.space(shard).rows.unclaim(row);
        moved.inspect(|()| {
            *self.context.stats.borrow_mut().relocated.toward(step.direction) += CHUNK_BYTES as u64
        })
    }

    async fn relocate_chunk(
        &self,
        room: &Room<'_>,
        chunk: LayerChunk,
        old: &Mapping,
        block_move: BlockMove,
    ) -> Result<(), Failure> {
        let locks = self.store.lock_chunks([Some(block_move.from), Some(block_move.to)]).await;
        let lost = self.cache.copy_on_disks(room, &locks, block_move).await?;
        self.maps.load(&[chunk], CachingPolicy::NONE).await?;
        self.context.journal.together(|| {
            self.maps.replace(room, chunk, old, &Mapping { chunk: Some(block_move.to), ..*old });
            self.cache.rekey(room, block_move);
        });
        self.free_chunk(room, &locks, block_move.from);
        self.context.permanent_errors.inherit(block_move.to, chunk.at, lost);
        Ok(())
    }
}
