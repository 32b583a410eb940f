//! The write path: to free slots on the SSDs, or around them to the HDDs.

use std::ops::Range;
use std::time::Duration;

use tierline_policies::temperature::Temperature;
use tierline_reactor::Buffer;

use super::Cache;
use super::read::Copy;
use super::slot_table::{Entry, Flags};
use crate::Failure;
use crate::address::{BLOCK_BYTES, BlockSet, PoolChunk, Sectors, Shard, Span, block_bytes};
use crate::format::crc32c;
use crate::locks::Access;

/// What the volume's policy makes of a write.
#[derive(Clone, Copy)]
pub struct WritePlan {
    /// Go around the SSDs.
    pub bypass: bool,
    /// Blocks that stay as write cache. The others are destaged with the next batch.
    pub stay: BlockSet,
    /// Whether each of those two kinds leaves a clean copy behind when destaged.
    pub keep_staying: bool,
    pub keep_passing: bool,
}

impl Cache {
    /// The journal room that [`Self::write`] needs, as records and bursts: two steps for each of two
    /// tries at the SSDs, and two around them. Each block may evict two others.
    pub const fn write_reservation(blocks: usize) -> (usize, usize) {
        (4 * blocks, 6)
    }

    /// How long a write should wait for destage to catch up.
    pub fn write_delay(&self, shard: Shard) -> Duration {
        if self.lane.geometry.has_cache() {
            self.limits.delay(self.slots(shard).counts().dirty)
        } else {
            Duration::ZERO
        }
    }

    /// Writes a span. It is durable once the journal is synced. Sectors of `data` outside the span are
    /// overwritten.
    pub async fn write(
        &self,
        chunk: PoolChunk,
        mut span: Span,
        plan: &WritePlan,
        data: &mut [u8],
    ) -> Result<(), Failure> {
        for block in span.partial_blocks() {
            let cached =
                self.fill_from_cache(chunk, block, span.sectors(block), &mut data[span.bytes(block)]).await?;
            span.widen(block, cached);
        }
        self.forget(chunk, span.blocks());
        if !plan.bypass && self.write_ssd(chunk, span, span.blocks(), plan, data).await {
            return Ok(());
        }

        // A partial end waits on the SSD for the stream's next write, which saves reading the HDD.
        let mut body = span.blocks();
        for block in span.partial_blocks() {
            if plan.bypass && self.write_ssd(chunk, span, block..block + 1, plan, data).await {
                body = if block == body.start { block + 1..body.end } else { body.start..block };
            } else {
                let mut old = Buffer::recycled(BLOCK_BYTES);
                self.lane.hdd.read(self.hdd_offset(chunk, block), &mut old).await?;
                span.sectors(block).fill_rest(&mut data[span.bytes(block)], &old);
            }
        }
        if body.is_empty() {
            return Ok(());
        }
        self.write_disk(
            chunk,
            body.clone(),
            &data[span.bytes(body.start).start..span.bytes(body.end - 1).end],
        )
        .await
    }

    /// Completes a block that has only `written`, as far as DRAM or the SSD can. Returns what they had.
    async fn fill_from_cache(
        &self,
        chunk: PoolChunk,
        block: usize,
        written: Sectors,
        data: &mut [u8],
    ) -> Result<Sectors, Failure> {
        if self.memory.peek(self.key(chunk, block), |old| written.fill_rest(data, old)) {
            return Ok(Sectors::ALL);
        }
        let found = self.slots(chunk.shard).find(chunk.block(block));
        if let Some((slot, entry)) = found {
            let mut copy = [Copy { shard: chunk.shard, slot, entry, position: 0, failure: None }];
            let mut old = Buffer::recycled(BLOCK_BYTES);
            self.read_slots(&mut copy, &mut old).await;
            let valid = self.usable(&copy[0])?;
            if valid != Sectors::NONE {
                written.fill_rest(data, &old);
                return Ok(valid);
            }
        }
        // The rest is never read, but must not carry another volume's data to the SSD.
        written.fill_rest(data, &[0; BLOCK_BYTES]);
        Ok(Sectors::NONE)
    }

    /// Writes `blocks` of a span to new slots. Returns false, having changed no block, if that cannot be.
    async fn write_ssd(
        &self,
        chunk: PoolChunk,
        span: Span,
        blocks: Range<usize>,
        plan: &WritePlan,
        data: &[u8],
    ) -> bool {
        let dirty = self.slots(chunk.shard).counts().dirty;
        if dirty as usize + blocks.len() > self.limits.limit as usize
            || !self.make_room(chunk.shard, blocks.len()).await
        {
            return false;
        }
        let mut copies = self.copies();
        for block in blocks {
            let stays = plan.stay.contains(block);
            let flags = (Flags::default().with(Flags::DUE, !stays).with(Flags::TRANSIT, !stays))
                .with(Flags::KEEP, if stays { plan.keep_staying } else { plan.keep_passing });
            let position = block - span.first;
            let crc = crc32c(&data[block_bytes(position)]);
            let entry = Entry {
                block: chunk.block(block),
                crc,
                dirty: span.sectors(block),
                flags,
                heat: Temperature::NEUTRAL,
            };
            copies.push(self.allocate(chunk.shard, entry, position));
        }
        if !self.write_slots(&copies, data).await {
            return false;
        }

        let (mut slots, mut stats) = (self.slots(chunk.shard), self.lane.stats.borrow_mut());
        let mut any_due = false;
        for copy in copies.iter() {
            let old = slots.insert(copy.slot, copy.entry);
            if copy.entry.flags.has(Flags::TRANSIT) {
                any_due = true;
                continue;
            }
            stats.write_blks_replaced += 1;
            if old.is_some_and(|old| old.is_dirty() && !old.flags.has(Flags::TRANSIT)) {
                stats.wc_write_blks_overwritten += 1;
            } else {
                stats.write_cache_inserts += 1;
            }
        }
        drop((slots, stats));
        if any_due {
            self.note_due(chunk);
        }
        self.relieve_dirty(chunk.shard, copies.len());
        true
    }

    /// Takes a slot that [`Self::make_room`] has promised since the last await.
    pub(super) fn allocate(&self, shard: Shard, entry: Entry, position: usize) -> Copy {
        let slot = self.slots(shard).allocate().expect("room was made");
        Copy { shard, slot, entry, position, failure: None }
    }

    /// Writes newly allocated slots, or gives them back and returns false.
    pub(super) async fn write_slots(&self, copies: &[Copy], data: &[u8]) -> bool {
        let written = self.lane.ssd.write_blocks(copies.iter().map(|copy| self.place(copy)), data).await;
        if written.is_err() {
            copies.iter().for_each(|copy| self.slots(copy.shard).release(copy.slot));
        }
        written.is_ok()
    }

    async fn write_disk(&self, chunk: PoolChunk, blocks: Range<usize>, data: &[u8]) -> Result<(), Failure> {
        let offset = self.hdd_offset(chunk, blocks.start);
        let _guard = self.disk_locks.lock(self.lock_key(chunk), blocks.clone(), Access::Exclusive).await;
        // Clean copies go first, as the write outdates them. Dirty ones go last, as until then they are
        // the only copy of the last acknowledged write.
        self.remove_slots(chunk, blocks.clone(), |entry| !entry.is_dirty());
        self.lane.journal.sync().await?;
        self.lane.hdd.write(offset, data).await?;
        self.lane.hdd.flush().await?;
        self.remove_slots(chunk, blocks, |_| true);
        Ok(())
    }

    /// Drops every copy of blocks whose contents no longer matter. It appends up to a record for each.
    pub fn discard(&self, chunk: PoolChunk, blocks: Range<usize>) {
        self.forget(chunk, blocks.clone());
        self.remove_slots(chunk, blocks, |_| true);
    }

    /// Drops the copies in DRAM, and those on their way to the SSD.
    fn forget(&self, chunk: PoolChunk, blocks: Range<usize>) {
        for key in blocks.map(|block| self.key(chunk, block)) {
            self.memory.forget(key);
            self.offers.withdraw(key.1);
        }
    }

    fn remove_slots(&self, chunk: PoolChunk, blocks: Range<usize>, select: impl Fn(&Entry) -> bool) {
        let mut slots = self.slots(chunk.shard);
        for block in blocks {
            if let Some((slot, _)) = slots.find(chunk.block(block)).filter(|(_, entry)| select(entry)) {
                slots.remove(slot);
            }
        }
    }

    pub(super) fn lock_key(&self, chunk: PoolChunk) -> u64 {
        self.lane.geometry.pool_block(chunk, 0).0
    }
}
