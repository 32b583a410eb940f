//! A lane's chunks on the HDDs. Each is one stripe, so no line is shared between lanes.
//!
//! Invariants:
//! - A block is returned only if it has the checksum that was recorded for it.
//! - A line's parity is that of its blocks that have a checksum.
//! - Whoever writes, repairs or vacates blocks holds them in [`Disks::lock`].

mod read;
mod sums;
mod write;

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

pub use sums::Sums;
use tierline_policies::caching::CachingPolicy;

use crate::Failure;
use crate::address::{CHUNK_BLOCKS, PoolChunk};
use crate::context::Context;
use crate::format::placement::Line;
use crate::format::table::Sum;
use crate::locks::{Access, RangeGuard, RangeLocks};
use crate::paged::Pager;
use crate::raid::{Group, Lines};
use crate::row_set::RowSet;
use crate::spare::Spares;

/// A block on its way to or from a buffer.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub chunk: PoolChunk,
    pub block: usize,
    pub position: usize,
    /// For a write: whether the cache has the whole block, so that a crash may take the HDDs' copy.
    pub is_covered: bool,
    /// For a write: the block has no data, and is marked as lost.
    pub is_lost: bool,
    pub failure: Option<Failure>,
}

impl Transfer {
    pub fn new(chunk: PoolChunk, block: usize, position: usize) -> Self {
        Self { chunk, block, position, is_covered: false, is_lost: false, failure: None }
    }

    pub fn lost(self) -> Self {
        Self { is_lost: true, failure: None, ..self }
    }
}

pub struct Disks {
    lane: Rc<Context>,
    pub sums: Sums,
    locks: RangeLocks,
    pub transfers: Spares<Transfer>,
    changes: RefCell<Vec<(PoolChunk, usize, Sum)>>,
}

impl Disks {
    pub fn new(lane: Rc<Context>, occupancy: Vec<RowSet>, pages_wanted: usize) -> Self {
        let sums = Sums::new(lane.clone(), occupancy, pages_wanted);
        Self {
            lane,
            sums,
            locks: RangeLocks::new(),
            transfers: Spares::default(),
            changes: RefCell::default(),
        }
    }

    /// A chunk's group, and its stripe there.
    fn stripe_of(&self, chunk: PoolChunk) -> (&Group, u64) {
        let (group, stripe) = self.lane.groups.layout.stripe_of(chunk);
        (&self.lane.groups.hdd[group], stripe)
    }

    fn cell_of(&self, chunk: PoolChunk, block: usize) -> (Line, usize) {
        let (group, stripe) = self.stripe_of(chunk);
        group.placement.stripes.cell(stripe, block)
    }

    /// The inverse of [`Self::cell_of`], for a line in the same group as `neighbour`.
    fn block_at(&self, neighbour: PoolChunk, line: Line, column: usize) -> (PoolChunk, usize) {
        let (layout, (group, _)) = (&self.lane.groups.layout, self.lane.groups.layout.stripe_of(neighbour));
        (layout.chunk_at(group, line.stripe), layout.bands[group].placement.stripes.block(line, column))
    }

    fn key(&self, chunk: PoolChunk) -> u64 {
        self.lane.geometry.pool_block(chunk, 0).0
    }

    /// With parity it takes the whole chunk.
    pub async fn lock(&self, chunk: PoolChunk, blocks: Range<usize>) -> RangeGuard<'_> {
        let has_parity = self.stripe_of(chunk).0.placement.stripes.data_columns > 1;
        self.locks
            .lock(self.key(chunk), if has_parity { 0..CHUNK_BLOCKS } else { blocks }, Access::Exclusive)
            .await
    }

    /// Takes whole chunks in disk order, as a sweep does.
    pub async fn lock_chunks(&self, mut chunks: [Option<PoolChunk>; 2]) -> [Option<RangeGuard<'_>>; 2] {
        chunks.sort_by_key(|chunk| chunk.map(|chunk| self.key(chunk)));
        let mut guards = [None, None];
        for (guard, chunk) in guards.iter_mut().zip(chunks) {
            if let Some(chunk) = chunk {
                *guard = Some(self.lock(chunk, 0..CHUNK_BLOCKS).await);
            }
        }
        guards
    }

    pub fn try_lock(&self, chunk: PoolChunk) -> Option<RangeGuard<'_>> {
        self.locks.try_lock(self.key(chunk), 0..CHUNK_BLOCKS, Access::Exclusive)
    }

    /// Adds a line of a pinned chunk.
    fn push_line(&self, lines: &mut Lines<'_>, chunk: PoolChunk, line: Line) -> usize {
        let stripes = lines.group.placement.stripes;
        lines.push(line, |column| self.sums.get(chunk, stripes.block(line, column)).into())
    }

    /// Sorts blocks by line, and runs `work` on those whose checksums could be pinned. The others have failed.
    async fn with_sums<T>(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        work: impl AsyncFnOnce(&mut [Transfer]) -> T,
    ) -> T {
        blocks.sort_unstable_by_key(|transfer| {
            (transfer.chunk.row, self.cell_of(transfer.chunk, transfer.block))
        });
        let chunks = RefCell::new(blocks.chunk_by_mut(|a, b| a.chunk == b.chunk));
        let pin = async || {
            while let Some(blocks) = { chunks.borrow_mut().next() } {
                let failure = self.sums.pin(pager, blocks[0].chunk, CachingPolicy::NONE).await.err();
                blocks.iter_mut().for_each(|transfer| transfer.failure = failure);
            }
        };
        futures::join!(pin(), pin(), pin(), pin());
        if blocks.iter().any(|transfer| transfer.failure.is_some()) {
            blocks.sort_by_key(|transfer| transfer.failure.is_some());
        }
        let pinned = blocks.partition_point(|transfer| transfer.failure.is_none());
        let result = work(&mut blocks[..pinned]).await;
        blocks[..pinned]
            .chunk_by(|a, b| a.chunk == b.chunk)
            .for_each(|blocks| self.sums.unpin(blocks[0].chunk));
        result
    }

    /// How many of the sorted `blocks` are in the first one's line, or none if that is not in `group`.
    fn count_in_line(&self, group: &Group, blocks: &[Transfer]) -> usize {
        let Some(first) = blocks.first().filter(|first| self.stripe_of(first.chunk).0.id == group.id) else {
            return 0;
        };
        let depth = group.placement.stripes.depth;
        blocks
            .iter()
            .take_while(|other| other.chunk == first.chunk && other.block % depth == first.block % depth)
            .count()
    }
}
