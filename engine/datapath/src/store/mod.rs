//! A lane's chunks on the HDDs. Each is one stripe, so no stripe row is shared between lanes.
//!
//! Invariants:
//! - A block is returned only if it has the checksum that was recorded for it.
//! - A stripe row's parity is that of its blocks that have a checksum.
//! - Whoever writes, repairs or vacates blocks has a [`DiskLock`] on them.

mod checksums;
pub mod context;
mod locks;
pub mod paged;
mod read;
pub mod stash;
pub mod tables;
mod write;

use std::cell::RefCell;
use std::rc::Rc;

pub use checksums::Checksums;
pub use locks::{ChunkLocks, DiskLock};
use tierline_format::Failure;
use tierline_format::address::PoolChunk;
use tierline_format::placement::StripeRow;
use tierline_format::table::Checksum;
use tierline_policies::caching::CachingPolicy;

use crate::raid::{Group, StripeRows};
use crate::store::context::Context;
use crate::store::paged::Pager;
use crate::util::range_locks::RangeLocks;
use crate::util::row_set::RowSet;
use crate::util::spare::Spares;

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

pub struct Store {
    lane: Rc<Context>,
    pub checksums: Checksums,
    locks: RangeLocks,
    pub transfers: Spares<Transfer>,
    changes: RefCell<Vec<(PoolChunk, usize, Checksum)>>,
}

impl Store {
    pub fn new(lane: Rc<Context>, occupancy: Vec<RowSet>, pages_wanted: usize) -> Self {
        let checksums = Checksums::new(lane.clone(), occupancy, pages_wanted);
        Self {
            lane,
            checksums,
            locks: RangeLocks::default(),
            transfers: Spares::default(),
            changes: RefCell::default(),
        }
    }

    /// A chunk's group, and its stripe there.
    fn stripe_of(&self, chunk: PoolChunk) -> (&Group, u64) {
        let (group, stripe) = self.lane.groups.layout.stripe_of(chunk);
        (&self.lane.groups.hdd[group], stripe)
    }

    fn cell_of(&self, chunk: PoolChunk, block: usize) -> (StripeRow, usize) {
        let (group, stripe) = self.stripe_of(chunk);
        group.placement.stripes.cell(stripe, block)
    }

    /// The inverse of [`Self::cell_of`], for a stripe row in the same group as `neighbour`.
    fn block_at(&self, neighbour: PoolChunk, stripe_row: StripeRow, column: usize) -> (PoolChunk, usize) {
        let (layout, (group, _)) = (&self.lane.groups.layout, self.lane.groups.layout.stripe_of(neighbour));
        (
            layout.chunk_at(group, stripe_row.stripe),
            layout.bands[group].placement.stripes.block(stripe_row, column),
        )
    }

    /// Adds a stripe row of a pinned chunk.
    fn push_stripe_row(
        &self,
        stripe_rows: &mut StripeRows<'_>,
        chunk: PoolChunk,
        stripe_row: StripeRow,
    ) -> usize {
        let stripes = stripe_rows.group.placement.stripes;
        stripe_rows
            .push(stripe_row, |column| self.checksums.get(chunk, stripes.block(stripe_row, column)).into())
    }

    /// Sorts blocks by stripe row, and runs `work` on those whose checksums could be pinned. The others have failed.
    async fn with_checksums<T>(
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
                let failure = self.checksums.pin(pager, blocks[0].chunk, CachingPolicy::NONE).await.err();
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
            .for_each(|blocks| self.checksums.unpin(blocks[0].chunk));
        result
    }

    /// How many of the sorted `blocks` are in the first one's stripe row, or none if that is not in `group`.
    fn count_in_stripe_row(&self, group: &Group, blocks: &[Transfer]) -> usize {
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
