//! Writes that go around the SSDs. Small ones that arrive while the HDDs are busy are written together, so that they fill
//! whole stripe rows and share a seek.

use std::cell::{Cell, RefCell};
use std::ops::Range;

use slab::Slab;
use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, block_bytes};
use tierline_format::table::Checksum;
use tierline_policies::runs::StreamChunk;
use tierline_reactor::sync::Signal;
use tierline_reactor::{Buffer, yield_now};

use super::{Blocks, Cache};
use crate::store::{Transfer, Writer};

const BATCH_BLOCKS: usize = 2048;
/// A stream keeps the HDDs busy only if its next batch is queued before the last one ends.
pub const DIRECT_WRITERS: usize = 4;

#[derive(Default)]
struct Batch {
    blocks: Vec<Transfer>,
    data: Buffer,
    /// For each write, its key among the outcomes and its positions in the buffer.
    writes: Vec<(usize, Range<usize>)>,
}

#[derive(Default)]
pub(super) struct DirectWrites {
    open: RefCell<Batch>,
    outcomes: RefCell<Slab<Option<Result<(), Failure>>>>,
    batches_in_flight: Cell<usize>,
    pub is_stopping: Cell<bool>,
    pub changed: Signal,
}

impl DirectWrites {
    fn len(&self) -> usize {
        self.open.borrow().blocks.len()
    }

    /// Small writes wait for the batch in flight, as they gain more from company than from the queue.
    fn is_ready(&self) -> bool {
        self.len() >= if self.batches_in_flight.get() == 0 { 1 } else { CHUNK_BLOCKS }
    }
}

impl Cache {
    /// Writes `part` of some blocks, of which `data` has all. They count once the journal is synced.
    pub(super) async fn write_direct(
        &self,
        blocks: &Blocks<'_>,
        part: Range<usize>,
        stream: Option<StreamChunk>,
        data: &[u8],
    ) -> Result<(), Failure> {
        if part.len() == CHUNK_BLOCKS {
            return self.write_chunk(blocks, stream, data).await;
        }
        let direct = &self.direct;
        direct.changed.until(|| direct.len() + part.len() <= BATCH_BLOCKS).await;
        let key = direct.outcomes.borrow_mut().insert(None);
        {
            let batch = &mut *direct.open.borrow_mut();
            if batch.data.is_empty() {
                batch.data = Buffer::recycled(BATCH_BLOCKS * BLOCK_BYTES);
            }
            batch.writes.push((key, batch.blocks.len()..batch.blocks.len() + part.len()));
            for block in part {
                let (position, bytes) = (batch.blocks.len(), &data[blocks.span.bytes(block)]);
                batch.data[block_bytes(position)].copy_from_slice(bytes);
                batch.blocks.push(Transfer::new(
                    blocks.shard,
                    blocks.id(block),
                    position,
                    Checksum::of(bytes),
                ));
            }
        }
        direct.changed.notify();
        direct.changed.until(|| direct.outcomes.borrow()[key].is_some()).await;
        direct.outcomes.borrow_mut().remove(key).unwrap_or(Ok(()))
    }

    /// A whole chunk needs no company. Going at once, it reaches the disks in its stream's order, whichever lane it is of.
    async fn write_chunk(
        &self,
        blocks: &Blocks<'_>,
        stream: Option<StreamChunk>,
        data: &[u8],
    ) -> Result<(), Failure> {
        let mut transfers = self.store.transfers.take();
        transfers.extend(blocks.iter().map(|(block, id)| {
            Transfer::new(blocks.shard, id, block, Checksum::of(&data[block_bytes(block)]))
        }));
        self.store.write(self, &mut transfers, data, Writer::Host(stream), |block| self.outdate(block)).await;
        transfers.iter().find_map(|block| block.failure).map_or(Ok(()), Err)
    }

    /// One of the tasks that write the batches. They have to outlast the hosts' writes.
    pub async fn write_direct_continually(&self) {
        let (direct, mut batch) = (&self.direct, Batch::default());
        loop {
            direct.changed.until(|| direct.is_ready() || direct.is_stopping.get()).await;
            // Whatever else is ready now joins this batch.
            yield_now().await;
            if direct.is_stopping.get() {
                return;
            } else if !direct.is_ready() {
                continue;
            }
            std::mem::swap(&mut batch, &mut *direct.open.borrow_mut());
            direct.batches_in_flight.update(|count| count + 1);
            direct.changed.notify();
            self.store
                .write(self, &mut batch.blocks, &batch.data, Writer::Host(None), |block| self.outdate(block))
                .await;

            let outcomes = &mut *direct.outcomes.borrow_mut();
            for (key, positions) in batch.writes.drain(..) {
                let mut failures =
                    batch.blocks.iter().filter_map(|block| Some((block.failure?, block.position)));
                let failure = failures.find(|(_, position)| positions.contains(position));
                outcomes[key] = Some(failure.map_or(Ok(()), |(failure, _)| Err(failure)));
            }
            batch.blocks.clear();
            batch.data = Buffer::default();
            direct.batches_in_flight.update(|count| count - 1);
            direct.changed.notify();
        }
    }

    /// Drops the copies of a block on the SSDs and in the log, in the atomic group that gives the block its new place. Until then a dirty one is
    /// the only copy of the last acknowledged write.
    pub(super) fn outdate(&self, block: &Transfer) -> bool {
        self.remove_durable(block.shard, block.id);
        true
    }
}
