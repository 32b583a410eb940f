//! The write path: to free slots on the SSDs, or around them to the HDDs.

use std::ops::Range;
use std::time::Duration;

use tierline_format::address::{
    BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CacheSlot, Sectors, Shard, ShardBlock, Span, block_bytes,
};
use tierline_format::{Failure, block_crc};
use tierline_policies::caching::{Arrival, WritePlan};
use tierline_policies::dirty::Pace;
use tierline_policies::eviction::{Heat, Kind, PAGE_BLOCKS, PageVisit};
use tierline_policies::runs::StreamChunk;
use tierline_policies::staging::Depth;
use tierline_policies::tiering::Tier;
use tierline_reactor::{Buffer, time};

use super::read::Copy;
use super::ssd::slot_table::{Entry, Flags};
use super::{Blocks, Cache, Hint, Pages};

/// What decides where the blocks of a write go.
#[derive(Clone, Copy)]
pub struct Write {
    pub hint: Hint,
    /// Blocks whose last write was random.
    pub after_random: BlockSet,
    pub pages: Pages,
    /// If it goes on with a long stream.
    pub stream: Option<StreamChunk>,
}

impl Cache {
    fn plan(&self, hint: Hint, is_resident: bool) -> WritePlan {
        let page = if is_resident { PageVisit::Resident } else { PageVisit::Absent };
        hint.policy.plan_write(
            hint.offer.arrival == Arrival::SequentialWrite,
            self.goes_by_page(hint).then_some(page),
        )
    }

    /// Whether a write goes around the SSDs. Less than a chunk waits there for the rest of its stripe if that has
    /// parity, as it would otherwise take all the disks for a few stripe rows.
    fn bypasses(&self, blocks: &Blocks<'_>, hint: Hint) -> bool {
        let is_awkward = || blocks.ids.len() < CHUNK_BLOCKS && self.lane.groups.hdd_has_parity();
        let is_staged = || self.stages(hint) && self.tier_of(blocks.shard, blocks.ids[0]) != Tier::Flash;
        self.limits.get().limit == 0 || (self.could_bypass(hint) && !is_awkward() && !is_staged())
    }

    /// Whether it is part of a stream that the SSDs are not to keep.
    pub fn could_bypass(&self, hint: Hint) -> bool {
        self.plan(hint, false).bypass
    }

    /// Whether it is part of a stream that has too little in flight to keep the HDDs busy.
    pub fn stages(&self, hint: Hint) -> bool {
        let deepest = if self.limits.get().limit > 0 { Depth::Shallow } else { Depth::Tiny };
        hint.depth <= deepest && (self.limits.get().limit > 0 || self.logs()) && self.store.is_slow()
    }

    /// At least as many as a shard has that the store lacks.
    pub fn dirty_blocks(&self, shard: Shard) -> u64 {
        u64::from(self.slots(shard).counts().dirty) + self.log.blocks() as u64
    }

    /// How long a write should wait for destage to catch up. Blocks that are dirty already add nothing to its work.
    pub fn write_delay(&self, blocks: &Blocks<'_>, hint: Hint, pace: &Pace) -> Duration {
        let delay = self.limits.get().delay(self.slots(blocks.shard).dirty_in_open());
        // A long stream that is staged waits for its turn instead.
        let has_turns = || hint.offer.kind == Kind::STREAMED && self.could_bypass(hint) && self.stages(hint);
        if delay.is_zero() || self.bypasses(blocks, hint) || has_turns() {
            return Duration::ZERO;
        }
        let slots = self.slots(blocks.shard);
        let new = blocks.ids.iter().filter(|id| slots.find(**id).is_none_or(|(_, it)| !it.is_dirty()));
        pace.wait(time::recent().0, delay, new.count(), self.lane.lanes)
    }

    /// Writes blocks, which are durable once the journal is synced. Sectors of `data` outside their span are
    /// overwritten.
    pub async fn write(&self, blocks: &Blocks<'_>, write: &Write, data: &mut [u8]) -> Result<(), Failure> {
        let (mut blocks, bypass) = (*blocks, self.bypasses(blocks, write.hint));
        self.slots(blocks.shard).prefetch(blocks.ids);
        for block in blocks.span.partial_blocks() {
            let (written, bytes) = (blocks.span.sectors(block), &mut data[blocks.span.bytes(block)]);
            blocks
                .span
                .widen(block, self.fill_from_cache(blocks.shard, blocks.id(block), written, bytes).await?);
        }
        blocks.ids.iter().for_each(|id| self.forget(blocks.shard, *id));
        let span = blocks.span;
        if !bypass && self.write_ssd(&blocks, span.blocks(), write, data).await {
            return Ok(());
        }

        // A partial end waits on the SSD for the stream's next write, which saves reading the HDD.
        let mut body = span.blocks();
        for block in span.partial_blocks() {
            if bypass && self.write_ssd(&blocks, block..block + 1, write, data).await {
                body = if block == body.start { block + 1..body.end } else { body.start..block };
            } else {
                let (mut old, id) = (Buffer::recycled(BLOCK_BYTES), [blocks.id(block)]);
                let one = Blocks { shard: blocks.shard, span: Span::whole(block..block + 1), ids: &id };
                self.read_disk(&one, (BlockSet::of(block..block + 1), &[]), write.hint, &[], &mut old)
                    .await?;
                span.sectors(block).fill_rest(&mut data[span.bytes(block)], &old);
            }
        }
        if body.is_empty() {
            return Ok(());
        }
        let unlogged = self.write_log(&blocks, body.clone(), data).await?;
        if !unlogged.is_empty() {
            self.write_direct(&blocks, unlogged, write.stream, data).await?;
        }
        if !self.lane.geometry.write_cache && self.admits(write.hint) {
            body.for_each(|block| {
                self.offers.push(
                    self.key(blocks.shard, blocks.id(block)).1,
                    write.hint.offer,
                    &data[span.bytes(block)],
                )
            });
        }
        Ok(())
    }

    /// Completes a block that has only `written`, as far as DRAM or the SSD can. Returns what they had.
    async fn fill_from_cache(
        &self,
        shard: Shard,
        id: ShardBlock,
        written: Sectors,
        data: &mut [u8],
    ) -> Result<Sectors, Failure> {
        if self.memory.peek(self.key(shard, id), |old| written.fill_rest(data, old)) {
            return Ok(Sectors::ALL);
        }
        if self.log.has(shard, id) {
            let mut old = Buffer::recycled(BLOCK_BYTES);
            self.log.read(shard, id, &mut old);
            written.fill_rest(data, &old);
            return Ok(Sectors::ALL);
        }
        let found = self.slots(shard).find(id);
        if let Some((slot, entry)) = found {
            let mut copy = [Copy { shard, slot, entry, position: 0, failure: None }];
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

    /// Writes a `part` of some blocks to new slots. Returns false, having changed no block, if that cannot be.
    async fn write_ssd(&self, blocks: &Blocks<'_>, part: Range<usize>, write: &Write, data: &[u8]) -> bool {
        let (shard, span, volume) = (blocks.shard, blocks.span, write.hint.offer.volume);
        let has_room =
            || self.slots(shard).dirty_in_open() as usize + part.len() <= self.limits.get().limit as usize;
        // The log may still have blocks from before the pool had a write cache.
        if !has_room() || part.clone().any(|block| self.log.has(shard, blocks.id(block))) {
            return false;
        }
        // Each block may evict two others, and making room may commit once.
        let room = self.lane.journal.reserve(3 * part.len(), 3).await;
        if !has_room() {
            return false;
        }
        let (mut copies, mut new, is_passing) = (self.copies.take(), 0, self.could_bypass(write.hint));
        for block in part {
            let is_resident = (write.pages.resident | write.pages.promoted) >> (block / PAGE_BLOCKS) & 1 != 0;
            let (stays, keep) = self.plan(write.hint, is_resident).fate(write.after_random.contains(block));
            let flags = Flags::default()
                .with(Flags::DUE, !stays)
                .with(Flags::TRANSIT, !stays)
                .with(Flags::KEEP, keep);
            let (position, dirty) = (block - span.first, span.sectors(block));
            // The lookup below then finds its entry fetched during the checksum.
            self.slots(shard).prefetch_entry(blocks.id(block));
            let crc = block_crc(&data[block_bytes(position)]);
            let (block, kind) =
                (blocks.id(block), if dirty == Sectors::ALL { write.hint.offer.kind } else { Kind::PARTIAL });
            let heat = if let Some((_, old)) = self.slots(shard).find(block) {
                self.evictor.borrow_mut().hit(old.heat, kind, true)
            } else if is_passing {
                new += 1;
                Heat::default()
            } else {
                new += 1;
                self.evictor.borrow_mut().enter(self.lane.place_of(shard), block.0, kind)
            };
            let entry = Entry { block, crc, dirty, flags, heat };
            copies.push(Copy { shard, slot: CacheSlot(0), entry, position, failure: None });
        }
        // A stream that only passes through must not age the blocks that stay.
        if !self.make_room(&room, shard, copies.len(), if is_passing { 0 } else { new }).await
            || !self.slots(shard).tenants.has_room(volume.0, new)
        {
            return false;
        }
        copies.iter_mut().for_each(|copy| copy.slot = self.allocate(shard));
        if !self.write_slots(&copies, data).await {
            return false;
        }

        let (mut slots, mut stats) = (self.slots(shard), self.lane.stats.borrow_mut());
        for copy in copies.iter() {
            let old = slots.insert(copy.slot, copy.entry, volume);
            if copy.entry.flags.has(Flags::TRANSIT) {
                self.note_due(shard, copy.entry.block);
                continue;
            }
            self.note_staying(shard, copy.entry.block);
            stats.write_blks_replaced += 1;
            if old.is_some_and(|old| old.is_dirty() && !old.flags.has(Flags::TRANSIT)) {
                stats.wc_write_blks_overwritten += 1;
            } else {
                stats.write_cache_inserts += 1;
            }
        }
        drop((slots, stats));
        if is_passing {
            self.lane.stats.borrow_mut().write_blks_staged += copies.len() as u64;
        }
        if is_passing && write.stream.is_some() && self.stages(write.hint) {
            self.note_staged(shard, blocks.ids[0].row());
        }
        self.hasten_destage(shard);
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

    /// Drops every copy of a block whose contents no longer matter. It appends up to two records, or one for a page.
    pub fn discard(&self, shard: Shard, id: ShardBlock) {
        self.forget(shard, id);
        self.remove_durable(shard, id);
    }

    /// Drops the copies in DRAM and in the node cache, and any on its way to an SSD.
    pub(super) fn forget(&self, shard: Shard, id: ShardBlock) {
        let key = self.key(shard, id);
        self.memory.forget(key);
        self.offers.withdraw(key.1);
        self.client.borrow().iter().for_each(|client| client.invalidate(key.1));
    }

    pub(super) fn remove_durable(&self, shard: Shard, id: ShardBlock) {
        self.remove_slot(shard, id);
        self.log.remove(shard, id);
    }

    pub(super) fn remove_slot(&self, shard: Shard, id: ShardBlock) {
        let mut slots = self.slots(shard);
        slots.find(id).into_iter().for_each(|(slot, _)| slots.remove(slot));
    }

    /// Has every copy of a block go by another id. It appends up to four records.
    pub fn rename(&self, shard: Shard, from: ShardBlock, to: ShardBlock) {
        assert!(self.lane.journal.is_in_group(), "a crash could keep the map's change and lose the cache's");
        self.discard(shard, to);
        let (old, new) = (self.key(shard, from), self.key(shard, to));
        self.memory.rekey(old, new);
        self.offers.withdraw(old.1);
        self.log.rename(shard, from, to);
        self.client.borrow().iter().for_each(|client| client.rekey(old.1, new.1));
        let mut slots = self.slots(shard);
        if let Some((slot, entry)) = slots.find(from) {
            // A destage that is under way has the old id.
            slots.rekey(slot, entry.with(Flags::DESTAGING, false), to);
            if entry.flags.has(Flags::DUE) {
                self.note_due(shard, to);
            } else if entry.is_dirty() {
                self.note_staying(shard, to);
            }
        }
    }
}
