//! Storing what the origin has sent, and dropping it again.

use std::ops::Range;

use futures::future::{join, join_all};
use tierline_datapath::util::range_locks::Access;
use tierline_datapath::volume::lane::Operation;
use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_policies::remote::Residents;
use tierline_reactor::{Buffer, Payload};

use super::Cache;
use crate::{BLOCK, CHUNK, blocks_in, bytes_of, lock_range};

/// Eviction gives up after meeting this many chunks in a row that are in use.
const BUSY_VICTIMS_MAX: usize = 64;

/// Why blocks are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Random,
    Sequential,
    ReadAhead,
}

impl Cause {
    pub fn of(arrival: Arrival) -> Self {
        if matches!(arrival, Arrival::RandomRead | Arrival::RandomWrite) {
            Self::Random
        } else {
            Self::Sequential
        }
    }
}

/// Some blocks of a chunk, as the origin has them.
pub struct Blocks {
    pub chunk: u64,
    pub written: BlockSet,
    pub unallocated: BlockSet,
    /// Of those that are written, in order.
    pub data: Vec<u8>,
}

impl Blocks {
    pub fn runs(&self) -> impl Iterator<Item = (Range<u64>, &[u8])> {
        self.written.runs().scan(&self.data[..], |rest, run| {
            let data = rest.split_off(..run.len() * BLOCK_BYTES)?;
            Some((blocks_in(self.chunk, run), data))
        })
    }
}

impl Cache {
    /// Durably.
    pub(super) async fn drop_blocks(&self, blocks: Range<u64>) -> Result<(), Failure> {
        let Range { start, end } = bytes_of(&blocks);
        self.engine.discard_blocks(&self.volume, start..end.min(self.volume.size_bytes.get())).await
    }

    /// Says whether it could. What is not stored stays missing, which does no harm.
    pub(super) async fn store(&self, blocks: &Blocks, cause: Cause) -> bool {
        let (engine, volume, chunk) = (&self.engine, &*self.volume, blocks.chunk);
        if !self.evict_until(|residents| residents.has_room_for(chunk, blocks.written.0)).await {
            return false;
        }
        self.state.borrow_mut().residents.insert(chunk, blocks.written.0);
        let arrival = if cause == Cause::Random { Arrival::RandomWrite } else { Arrival::SequentialWrite };
        let write = async |(run, data): (Range<u64>, &[u8])| {
            let kind = if cause == Cause::ReadAhead {
                Kind::UNASKED
            } else {
                volume.recents.classify(true, run.start * BLOCK, data.len() as u64)
            };
            let operation = |offset, len| Operation::Write { offset, len, arrival, kind, durable: false };
            engine.by_chunk(volume, &mut Payload::copy_of(run.start * BLOCK, data), operation).await
        };
        let hollow = async |run: Range<usize>| {
            let (len, offset) = (run.len() * BLOCK_BYTES, blocks_in(chunk, run).start * BLOCK);
            engine
                .call(
                    volume.owner_of(offset),
                    volume,
                    Operation::Hollow { offset, len },
                    &mut Buffer::default(),
                    0..0,
                )
                .await
        };
        let (written, hollowed) =
            join(join_all(blocks.runs().map(write)), join_all(blocks.unallocated.runs().map(hollow))).await;
        if written.contains(&Err(Failure::NoSpace)) {
            // The pool is full, so the next one takes the place of others.
            let used_bytes = self.state.borrow().residents.used_bytes();
            self.evict_until(|residents| residents.used_bytes() + 2 * CHUNK <= used_bytes).await;
        }
        written.iter().chain(&hollowed).all(Result::is_ok)
    }

    /// Says whether it got there.
    pub(super) async fn evict_until(&self, is_enough: impl Fn(&Residents) -> bool) -> bool {
        let mut busy = 0;
        while !is_enough(&self.state.borrow().residents) {
            let victim = self.state.borrow_mut().residents.next_victim(&self.lease().references);
            let Some(victim) = victim else {
                // Others may be evicting all that there is.
                return false;
            };
            let blocks = blocks_in(victim, 0..CHUNK_BLOCKS);
            let guard = self.locks.try_lock(0, lock_range(&blocks), Access::Exclusive);
            let is_dropped = guard.is_some() && self.drop_blocks(blocks).await.is_ok();
            let state = &mut *self.state.borrow_mut();
            if is_dropped {
                state.residents.remove(victim);
                (state.stats.evictions, busy) = (state.stats.evictions + 1, 0);
            } else {
                state.residents.spare(victim);
                busy += 1;
            }
            if busy == BUSY_VICTIMS_MAX {
                return false;
            }
        }
        true
    }
}
