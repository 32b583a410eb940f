//! Locks on blocks of the HDDs. Whatever writes, repairs or vacates blocks takes their locks as an argument.

use std::ops::Range;

use tierline_format::address::{CHUNK_BLOCKS, PoolChunk};

use super::{Store, Transfer};
use crate::util::range_locks::{Access, RangeGuard};

/// Proof that no other task changes some blocks of a chunk.
#[must_use]
pub struct DiskLock<'a> {
    chunk: PoolChunk,
    blocks: Range<usize>,
    _guard: RangeGuard<'a>,
}

impl DiskLock<'_> {
    pub fn covers(&self, chunk: PoolChunk, blocks: Range<usize>) -> bool {
        self.chunk == chunk && self.blocks.start <= blocks.start && blocks.end <= self.blocks.end
    }
}

/// Panics unless each of `blocks` is under one of `locks`. It is quickest if both come in the same order.
pub(super) fn assert_locked(locks: &[DiskLock<'_>], blocks: &[Transfer]) {
    let mut last = 0;
    for Transfer { chunk, block, .. } in blocks {
        let found =
            (last..locks.len()).chain(0..last).find(|it| locks[*it].covers(*chunk, *block..block + 1));
        last = found.expect("a block on the HDDs was used without its lock");
    }
}

impl Store {
    /// With parity it takes the whole chunk.
    pub async fn lock(&self, chunk: PoolChunk, blocks: Range<usize>) -> DiskLock<'_> {
        let has_parity = self.stripe_of(chunk).0.placement.stripes.data_columns > 1;
        let blocks = if has_parity { 0..CHUNK_BLOCKS } else { blocks };
        let _guard = self.locks.lock(self.key(chunk), blocks.clone(), Access::Exclusive).await;
        DiskLock { chunk, blocks, _guard }
    }

    /// Takes two whole chunks in disk order, as a destage pass and a scrub do.
    pub async fn lock_chunks(&self, mut chunks: [Option<PoolChunk>; 2]) -> ChunkLocks<'_> {
        chunks.sort_by_key(|chunk| chunk.map(|chunk| self.key(chunk)));
        let mut locks = [None, None];
        for (lock, chunk) in locks.iter_mut().zip(chunks) {
            if let Some(chunk) = chunk {
                *lock = Some(self.lock(chunk, 0..CHUNK_BLOCKS).await);
            }
        }
        ChunkLocks(locks)
    }

    pub fn try_lock(&self, chunk: PoolChunk) -> Option<DiskLock<'_>> {
        let _guard = self.locks.try_lock(self.key(chunk), 0..CHUNK_BLOCKS, Access::Exclusive)?;
        Some(DiskLock { chunk, blocks: 0..CHUNK_BLOCKS, _guard })
    }

    fn key(&self, chunk: PoolChunk) -> u64 {
        self.lane.geometry.pool_block(chunk, 0).0
    }
}

/// The locks on up to two whole chunks.
#[must_use]
pub struct ChunkLocks<'a>([Option<DiskLock<'a>>; 2]);

impl<'a> ChunkLocks<'a> {
    /// Panics if the chunk is not one of them.
    pub fn of(&self, chunk: PoolChunk) -> &DiskLock<'a> {
        self.0.iter().flatten().find(|lock| lock.chunk == chunk).expect("a chunk was used without its lock")
    }
}
