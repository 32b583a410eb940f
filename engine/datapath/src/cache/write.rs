//! The write path: to free slots on the SSDs, or around them to the HDDs.

use std::ops::Range;
use std::time::Duration;

use tierline_format::address::{
    BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CacheSlot, PoolChunk, Sectors, Shard, Span, block_bytes,
};
use tierline_format::{Failure, block_crc};
use tierline_policies::caching::{Arrival, WritePlan};
use tierline_policies::eviction::{Kind, PAGE_BLOCKS, PageVisit};
use tierline_reactor::Buffer;

use super::read::Copy;
use super::ssd::slot_table::{Entry, Flags};
use super::{Cache, Hint, Pages};
use crate::journal::Room;
use crate::store::Transfer;

/// What decides where the blocks of a write go.
#[derive(Clone, Copy)]
pub struct Write {
    pub hint: Hint,
    /// Blocks whose last write was random.
    pub after_random: BlockSet,
    pub pages: Pages,
}

impl Cache {
    fn plan(&self, hint: Hint, is_resident: bool) -> WritePlan {
        let page = if is_resident { PageVisit::Resident } else { PageVisit::Absent };
        hint.policy.plan_write(
            hint.offer.arrival == Arrival::SequentialWrite,
            self.goes_by_page(hint).then_some(page),
        )
    }

    /// Whether a write goes around the SSDs. Parity makes that slow for less than a chunk, so those wait there for
    /// the rest of their stripe.
    pub fn bypasses(&self, hint: Hint, span: Span) -> bool {
        let is_awkward = span.blocks().len() < CHUNK_BLOCKS && self.lane.groups.hdd_has_parity();
        self.limits.get().limit == 0 || (self.could_bypass(hint) && !is_awkward)
    }

    /// Whether it is part of a stream that the SSDs are not to keep.
    pub fn could_bypass(&self, hint: Hint) -> bool {
        self.plan(hint, false).bypass
    }

    /// The journal room that [`Self::write`] needs, as records and bursts: two steps for each of two
    /// tries at the SSDs, and two around them. Each block may evict two others.
    pub const fn write_reservation(blocks: usize) -> (usize, usize) {
        (4 * blocks, 6)
    }

    /// How long a write should wait for destage to catch up.
    pub fn write_delay(&self, shard: Shard, hint: Hint, span: Span) -> Duration {
        if !self.bypasses(hint, span) {
            self.limits.get().delay(self.slots(shard).counts().dirty)
        } else {
            Duration::ZERO
        }
    }

    /// Writes a span. It is durable once the journal is synced. Sectors of `data` outside the span are
    /// overwritten.
    pub async fn write(
        &self,
        room: &Room<'_>,
        chunk: PoolChunk,
        mut span: Span,
        write: &Write,
        data: &mut [u8],
    ) -> Result<(), Failure> {
        room.assert_fits(Self::write_reservation(span.blocks().len()).0);
        self.slots(chunk.shard).prefetch(chunk, span);
        for block in span.partial_blocks() {
            let cached =
                self.fill_from_cache(chunk, block, span.sectors(block), &mut data[span.bytes(block)]).await?;
            span.widen(block, cached);
        }
        self.forget(chunk, span.blocks());
        let bypass = self.bypasses(write.hint, span);
        if !bypass && self.write_ssd(room, chunk, span, span.blocks(), write, data).await {
            return Ok(());
        }

        // A partial end waits on the SSD for the stream's next write, which saves reading the HDD.
        let mut body = span.blocks();
        for block in span.partial_blocks() {
            if bypass && self.write_ssd(room, chunk, span, block..block + 1, write, data).await {
                body = if block == body.start { block + 1..body.end } else { body.start..block };
            } else {
                let mut old = Buffer::recycled(BLOCK_BYTES);
                let (one, wanted) = (Span::whole(block..block + 1), BlockSet::of(block..block + 1));
                self.store.read(self, (chunk, one), wanted, write.hint.policy, &mut old).await?;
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
        .await?;
        if !self.lane.geometry.write_cache && self.admits(write.hint) {
            body.for_each(|block| {
                self.offers.push(self.key(chunk, block).1, write.hint.offer, &data[span.bytes(block)])
            });
        }
        Ok(())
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
        room: &Room<'_>,
        chunk: PoolChunk,
        span: Span,
        blocks: Range<usize>,
        write: &Write,
        data: &[u8],
    ) -> bool {
        let (shard, volume, limits) = (chunk.shard, write.hint.offer.volume, self.limits.get());
        if self.slots(shard).counts().dirty as usize + blocks.len() > limits.limit as usize {
            return false;
        }
        let (mut copies, mut new) = (self.copies.take(), 0);
        for block in blocks {
            let is_resident = (write.pages.resident | write.pages.promoted) >> (block / PAGE_BLOCKS) & 1 != 0;
            let (stays, keep) = self.plan(write.hint, is_resident).fate(write.after_random.contains(block));
            let flags = Flags::default()
                .with(Flags::DUE, !stays)
                .with(Flags::TRANSIT, !stays)
                .with(Flags::KEEP, keep);
            let (position, dirty) = (block - span.first, span.sectors(block));
            // The lookup below then finds its entry fetched during the checksum.
            self.slots(shard).prefetch_entry(chunk.block(block));
            let crc = block_crc(&data[block_bytes(position)]);
            let (block, kind) = (
                chunk.block(block),
                if dirty == Sectors::ALL { write.hint.offer.kind } else { Kind::PARTIAL },
            );
            let heat = if let Some((_, old)) = self.slots(shard).find(block) {
                self.evictor.borrow_mut().hit(old.heat, kind, true)
            } else {
                new += 1;
                self.evictor.borrow_mut().enter(self.lane.place_of(shard), block.0, kind)
            };
            let entry = Entry { block, crc, dirty, flags, heat };
            copies.push(Copy { shard, slot: CacheSlot(0), entry, position, failure: None });
        }
        if !self.make_room(room, shard, copies.len(), new).await
            || !self.slots(shard).tenants.has_room(volume.0, new)
        {
            return false;
        }
        copies.iter_mut().for_each(|copy| copy.slot = self.allocate(shard));
        if !self.write_slots(&copies, data).await {
            return false;
        }

        let (mut slots, mut stats) = (self.slots(chunk.shard), self.lane.stats.borrow_mut());
        for copy in copies.iter() {
            let old = slots.insert(copy.slot, copy.entry, volume);
            if copy.entry.flags.has(Flags::TRANSIT) {
                self.note_due(shard, copy.entry.block);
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
        self.relieve_dirty(shard, copies.len(), limits.destage_above);
        true
    }

    /// Takes a slot that [`Self::make_room`] has promised since the last await.
    pub(super) fn allocate(&self, shard: Shard) -> CacheSlot {
        self.slots(shard).allocate().expect("room was made")
    }

    /// Writes newly allocated slots, or gives them back and returns false.
    pub(super) async fn write_slots(&self, copies: &[Copy], data: &[u8]) -> bool {
        let written = self.store_slots(copies, data).await;
        if written.is_err() {
            copies.iter().for_each(|copy| self.slots(copy.shard).release(copy.slot));
        }
        written.is_ok()
    }

    async fn write_disk(&self, chunk: PoolChunk, blocks: Range<usize>, data: &[u8]) -> Result<(), Failure> {
        let locks = [self.store.lock(chunk, blocks.clone()).await];
        // Clean copies go first, as the write outdates them. Dirty ones go last, as until then they are
        // the only copy of the last acknowledged write.
        self.remove_slots(chunk, blocks.clone(), |entry| !entry.is_dirty());
        let mut transfers = self.store.transfers.take();
        transfers.extend(
            blocks.clone().enumerate().map(|(position, block)| Transfer::new(chunk, block, position)),
        );
        self.store.write(self, &locks, &mut transfers, data).await;
        transfers.iter().find_map(|transfer| transfer.failure).map_or(Ok(()), Err)?;
        self.remove_slots(chunk, blocks, |_| true);
        Ok(())
    }

    /// Drops every copy of blocks whose contents no longer matter.
    pub fn discard(&self, room: &Room<'_>, chunk: PoolChunk, blocks: Range<usize>) {
        room.assert_fits(blocks.len());
        self.drop_copies(chunk, blocks);
    }

    pub(super) fn drop_copies(&self, chunk: PoolChunk, blocks: Range<usize>) {
        self.forget(chunk, blocks.clone());
        self.remove_slots(chunk, blocks, |_| true);
    }

    /// Drops the copies in DRAM and in the node cache, and those on their way to an SSD.
    pub(super) fn forget(&self, chunk: PoolChunk, blocks: Range<usize>) {
        let client = self.client.borrow();
        for key in blocks.map(|block| self.key(chunk, block)) {
            self.memory.forget(key);
            self.offers.withdraw(key.1);
            client.iter().for_each(|client| client.invalidate(key.1));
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
}
