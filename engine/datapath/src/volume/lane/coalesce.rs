//! Coalescing a stream's writes to one chunk, so that the chunk gets a stripe of its own.
//!
//! The first write to arrive leads: it waits for the others, and writes for them all. Each keeps its range lock.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use slab::Slab;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, Span};
use tierline_format::{Failure, LayerId};
use tierline_reactor::sync::Signal;
use tierline_reactor::{Buffer, time};

use crate::volume::map::VolumeChunk;

/// How long a leader waits for one more write, besides what the last one took: a host sends the next when that
/// is answered.
const PATIENCE_MIN: Duration = Duration::from_millis(2);
const PATIENCE_MAX: Duration = Duration::from_millis(50);
/// A host with less than a chunk in flight never fills one. So after each in a row that stays incomplete, twice as
/// many go without waiting.
const SKIPS_MAX: u32 = 1024;

/// How often waiting for neighbouring writes has recently filled a stripe.
#[derive(Default)]
pub struct Backoff {
    skips: Cell<u32>,
    left: Cell<u32>,
    pub last_write: Cell<Duration>,
}

impl Backoff {
    fn lets_lead(&self, span: Span) -> bool {
        self.left.set(self.left.get().saturating_sub((span.first == 0).into()));
        self.left.get() == 0
    }

    fn note(&self, is_complete: bool) {
        self.skips.set(if is_complete { 0 } else { (2 * self.skips.get() + 1).min(SKIPS_MAX) });
        // The first few misses are the ends of streams.
        self.left.set(self.skips.get() / 8);
    }
}

struct Coalesced {
    chunk: (VolumeChunk, LayerId),
    blocks: BlockSet,
    data: Buffer,
    members: usize,
    is_open: bool,
    /// `Some(None)` if each has to write for itself.
    outcome: Option<Option<Result<(), Failure>>>,
}

#[derive(Default)]
pub struct Coalescer {
    all: RefCell<Slab<Coalesced>>,
    changed: Signal,
}

impl Coalescer {
    /// Has whole blocks of a chunk given to `write`, with their neighbours if it can.
    pub async fn write(
        &self,
        chunk: (VolumeChunk, LayerId),
        span: Span,
        data: &mut [u8],
        backoff: &Backoff,
        write: impl AsyncFn(Span, &mut [u8]) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let open = self
            .all
            .borrow()
            .iter()
            .find(|(_, other)| other.is_open && other.chunk == chunk)
            .map(|(key, _)| key);
        if open.is_none() && !backoff.lets_lead(span) {
            return write(span, data).await;
        }
        let key = open.unwrap_or_else(|| {
            let (blocks, data) = (BlockSet::default(), Buffer::recycled(CHUNK_BYTES));
            self.all.borrow_mut().insert(Coalesced {
                chunk,
                blocks,
                data,
                members: 0,
                is_open: true,
                outcome: None,
            })
        });
        self.with(key, |coalesced| {
            coalesced.data[span.first * BLOCK_BYTES..span.end * BLOCK_BYTES].copy_from_slice(data);
            coalesced.blocks = coalesced.blocks.union(BlockSet::of(span.blocks()));
            coalesced.members += 1;
        });
        if open.is_none() {
            let outcome = self.lead(key, backoff, &write).await;
            self.with(key, |coalesced| coalesced.outcome = Some(outcome));
        }
        self.changed.notify();
        self.changed.until(|| self.with(key, |coalesced| coalesced.outcome.is_some())).await;

        let (outcome, members) = self.with(key, |coalesced| {
            coalesced.members -= 1;
            (coalesced.outcome.flatten(), coalesced.members)
        });
        if members == 0 {
            self.all.borrow_mut().remove(key);
        }
        match outcome {
            Some(result) => result,
            None => write(span, data).await,
        }
    }

    fn with<T>(&self, key: usize, work: impl FnOnce(&mut Coalesced) -> T) -> T {
        work(&mut self.all.borrow_mut()[key])
    }

    async fn lead(
        &self,
        key: usize,
        backoff: &Backoff,
        write: impl AsyncFnOnce(Span, &mut [u8]) -> Result<(), Failure>,
    ) -> Option<Result<(), Failure>> {
        let (count, mut seen) = (|| self.with(key, |coalesced| coalesced.blocks.count() as usize), 0);
        while seen < count() && count() < CHUNK_BLOCKS {
            seen = count();
            time::timeout(
                (PATIENCE_MIN + backoff.last_write.get()).min(PATIENCE_MAX),
                self.changed.until(|| count() == CHUNK_BLOCKS),
            )
            .await;
        }
        backoff.note(count() == CHUNK_BLOCKS);

        let (blocks, mut data) = self.with(key, |coalesced| {
            coalesced.is_open = false;
            (coalesced.blocks, std::mem::take(&mut coalesced.data))
        });
        let first = (0..CHUNK_BLOCKS).find(|block| blocks.contains(*block))?;
        let run = Some(first..first + count()).filter(|run| BlockSet::of(run.clone()) == blocks)?;
        Some(write(Span::whole(run.clone()), &mut data[run.start * BLOCK_BYTES..run.end * BLOCK_BYTES]).await)
    }
}
