//! Destage: passes over the ids in order, and hands the due blocks to the store in batches.
//!
//! A block is marked while it is on its way. One that is written again or discarded meanwhile loses the mark, and the store then
//! leaves its copy without an owner. Only one task at a time has blocks of a row: another could put the mark back, on later contents
//! in the same slot.

use std::time::Duration;

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, Sectors, Shard, ShardBlock, block_bytes};
use tierline_format::table::Checksum;
use tierline_policies::caching::CachingPolicy;
use tierline_policies::dirty::{GATHER_CHUNKS, GATHER_TIME};
use tierline_policies::runs::StreamChunk;
use tierline_reactor::{Buffer, time};

use super::slot_table::{Entry, Flags};
use crate::cache::Cache;
use crate::cache::read::Copy;
use crate::store::{Transfer, Writer};

/// A lane with many shards takes the larger batches, so that each shard has more than a few stripe rows to write.
const BATCH_BLOCKS: std::ops::RangeInclusive<usize> = 2048..=4096;
const BATCH_PAGES: usize = 256;
/// Blocks that are due may take one in this many slots while the sweep goes on.
const DUE_SHARE: u32 = 16;
/// They wait no longer than this. Few as they are, they take a write for each shard.
const SWEEP_TIME_MAX: Duration = Duration::from_secs(8);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

impl Cache {
    /// Numbers the rows of all the lane's shards in the order of the disks.
    pub(super) fn lane_row(&self, shard: Shard, row: u32) -> usize {
        row as usize * self.slots.len() + self.lane.place_of(shard)
    }

    fn first_of_lane_row(&self, row: usize) -> (Shard, ShardBlock) {
        (self.lane.shard_at(row % self.slots.len()), ShardBlock::new((row / self.slots.len()) as u32, 0))
    }

    pub(in crate::cache) fn note_due(&self, shard: Shard, block: ShardBlock) {
        let mut due = self.due.borrow_mut();
        if self.page_at(block).is_some() {
            due.pages.insert((shard, block));
        } else {
            due.insert(self.lane_row(shard, block.row()), block.within_chunk());
        }
        if due.count() == 1 || due.count() >= GATHER_CHUNKS {
            self.became_due.notify();
        }
    }

    /// The task that destages.
    pub async fn destage_continually(&self) {
        let (due, stopped) = (|| self.due.borrow().count(), || self.lane.has_stopped());
        let most = (self.slots.len() * CHUNK_BLOCKS).clamp(*BATCH_BLOCKS.start(), *BATCH_BLOCKS.end());
        let (mut copies, mut rows) = (Vec::with_capacity(most), Vec::with_capacity(most));
        while !stopped() {
            let is_pressed = || self.destage_urgent.get() && self.needs_sweeping();
            self.became_due.until(|| due() > 0 || is_pressed() || stopped()).await;
            let gathered = || due() >= GATHER_CHUNKS || self.destage_urgent.get() || stopped();
            time::timeout(GATHER_TIME, self.became_due.until(gathered)).await;
            self.destage_urgent.set(false);

            let began = time::now();
            while self.needs_sweeping() && !stopped() && time::now() - began < SWEEP_TIME_MAX {
                self.sweep(most - 2 * CHUNK_BLOCKS, &mut rows).await;
                self.destage_rows(rows.drain(..), most, &mut copies).await;
                let crowded = self.shards_with_much_due();
                if crowded != 0 {
                    let is_crowded = |row: &usize| crowded >> (row % self.slots.len()) & 1 != 0;
                    self.destage_rows(self.due_rows().filter(is_crowded), most, &mut copies).await;
                }
            }
            self.destage_rows(self.due_rows(), most, &mut copies).await;
            self.destage_urgent.set(
                self.destage_urgent.get()
                    || self.needs_sweeping()
                    || self.due.borrow().pages.len() >= BATCH_PAGES,
            );
        }
    }

    /// A bit for each of the lane's shards whose due blocks take too much room to wait for the sweep.
    fn shards_with_much_due(&self) -> u64 {
        let most = self.open_slots.get() / DUE_SHARE;
        let shards = self.slots.iter().enumerate().filter(|(_, slots)| slots.borrow().counts().due > most);
        shards.fold(0, |set, (place, _)| set | 1 << place)
    }

    /// One pass over the lane's rows that have due blocks when it comes to them.
    fn due_rows(&self) -> impl Iterator<Item = usize> {
        let mut from = 0;
        std::iter::from_fn(move || self.due.borrow().next(from).inspect(|row| from = row + 1))
    }

    /// Whether one of the lane's rows has due blocks that wait for no stream.
    pub(super) fn is_ripe(&self, row: usize) -> bool {
        self.due.borrow().has(row) && (self.limits.get().limit == 0 || !self.staged.borrow().has(row))
    }

    /// Destages the due blocks of some of the lane's rows, in batches of up to `most`.
    async fn destage_rows(&self, rows: impl Iterator<Item = usize>, most: usize, copies: &mut Vec<Copy>) {
        let mut passed = 0;
        self.staged.borrow_mut().expire();
        for row in rows.take_while(|_| !self.lane.has_stopped()).filter(|row| self.is_ripe(*row)) {
            if copies.len() + self.due.borrow().blocks_of(row).count() as usize > most || passed == most {
                self.destage_batch(copies).await;
                passed = 0;
            }
            self.take_row(row, copies);
            passed += 1;
        }
        self.destage_batch(copies).await;
    }

    pub(in crate::cache) fn note_staged(&self, shard: Shard, row: u32) {
        if self.slots(shard).counts().dirty as usize + CHUNK_BLOCKS <= self.limits.get().limit as usize {
            self.staged.borrow_mut().insert(self.lane_row(shard, row));
        } else {
            // Too many streams are filling their bursts.
            self.staged.borrow_mut().clear();
        }
    }

    /// Destages a row of ids that a stream has staged. What it cannot stays due.
    pub async fn destage_staged(&self, shard: Shard, row: u32, chunk: StreamChunk) {
        let (row, mut copies) = (self.lane_row(shard, row), self.copies.take());
        self.take_row(row, &mut copies);
        if !copies.is_empty() {
            self.destage(&mut copies, Some(chunk)).await;
        }
        self.staged.borrow_mut().remove(row);
    }

    /// Lists the due blocks of a row, unless it is busy. It then is, until they have been destaged.
    fn take_row(&self, row: usize, copies: &mut Vec<Copy>) {
        if self.due.borrow().has(row) {
            let ((shard, first), before) = (self.first_of_lane_row(row), copies.len());
            let blocks = self.due.borrow_mut().take(row);
            blocks
                .iter()
                .for_each(|block| self.take_if_due(shard, ShardBlock::new(first.row(), block), copies));
            self.due.borrow_mut().set_busy(row, copies.len() > before);
        }
    }

    /// Destages the blocks that are listed, and some of the pages that are due.
    async fn destage_batch(&self, copies: &mut Vec<Copy>) {
        let mut is_whole = copies.is_empty() || self.destage(copies, None).await;
        copies.clear();
        self.collect_pages(copies);
        is_whole &= copies.is_empty() || Box::pin(self.destage_pages(copies)).await;
        copies.clear();
        // Devices that complete at once would otherwise keep the hosts waiting for a whole pass.
        tierline_reactor::yield_now().await;
        if !is_whole {
            time::sleep(PAUSE_AFTER_ERROR).await;
        }
    }

    /// Marks a block and lists it, if it is due.
    fn take_if_due(&self, shard: Shard, id: ShardBlock, copies: &mut Vec<Copy>) {
        let mut slots = self.slots(shard);
        if let Some((slot, entry)) = slots.find(id).filter(|(_, entry)| entry.flags.has(Flags::DUE)) {
            slots.hint(slot, entry.with(Flags::DESTAGING, true));
            copies.push(Copy { shard, slot, entry, position: copies.len(), failure: None });
        }
    }

    fn collect_pages(&self, copies: &mut Vec<Copy>) {
        for (shard, address) in
            std::iter::from_fn(|| self.due.borrow_mut().pages.pop_first()).take(BATCH_PAGES)
        {
            self.take_if_due(shard, address, copies);
        }
    }

    /// Makes the HDDs hold every copy that can be read, and says whether they took them all.
    async fn destage(&self, copies: &mut [Copy], stream: Option<StreamChunk>) -> bool {
        let (mut data, mut blocks) =
            (Buffer::recycled(copies.len() * BLOCK_BYTES), self.store.transfers.take());
        self.read_slots(copies, &mut data).await;
        if copies.iter().any(|copy| copy.entry.dirty != Sectors::ALL) {
            self.fill_from_disks(copies, &mut data).await;
        }
        blocks.extend(copies.iter().filter_map(|copy| {
            let checksum = match copy.failure {
                None if copy.entry.dirty == Sectors::ALL => Checksum::of_crc(copy.entry.crc),
                None => Checksum::of(&data[block_bytes(copy.position)]),
                Some(Failure::Checksum) if self.is_draining(copy) => Checksum::LOST,
                Some(_) => return None,
            };
            Some(Transfer::new(copy.shard, copy.entry.block, copy.position, checksum))
        }));
        let settle =
            |block: &Transfer| self.settle(&copies[block.position], block.checksum == Checksum::LOST);
        self.store.write(self, &mut blocks, &data, Writer::Destage(stream), settle).await;
        for copy in copies.iter() {
            self.keep_dirty(copy);
            self.due.borrow_mut().set_busy(self.lane_row(copy.shard, copy.entry.block.row()), false);
        }
        copies.iter().all(|copy| copy.failure.is_none_or(|failure| failure == Failure::Checksum))
            && blocks.iter().all(|block| block.failure.is_none())
    }

    /// A part that is being drained cannot keep even what is beyond repair.
    fn is_draining(&self, copy: &Copy) -> bool {
        self.limits.get().limit == 0 || self.slots(copy.shard).is_closed(copy.slot)
    }

    /// Completes the copies that have only some sectors.
    async fn fill_from_disks(&self, copies: &mut [Copy], data: &mut [u8]) {
        let (mut old, mut blocks) = (Buffer::recycled(data.len()), self.store.transfers.take());
        let partial = copies.iter().filter(|copy| copy.failure.is_none() && copy.entry.dirty != Sectors::ALL);
        blocks.extend(partial.map(|copy| Transfer::to_read(copy.shard, copy.entry.block, copy.position)));
        self.store.fetch(self, &mut blocks, CachingPolicy::AUTO, &mut old).await;
        for &Transfer { position, failure, .. } in blocks.iter() {
            copies[position]
                .entry
                .dirty
                .fill_rest(&mut data[block_bytes(position)], &old[block_bytes(position)]);
            copies[position].failure = failure;
        }
    }

    /// The slot's entry, if it still has the block that was taken from it.
    fn marked_entry(&self, copy: &Copy) -> Option<Entry> {
        let entry = self.slots(copy.shard).get(copy.slot)?;
        (entry.flags.has(Flags::DESTAGING) && entry.block == copy.entry.block)
            .then(|| entry.with(Flags::DESTAGING, false))
    }

    pub(in crate::cache) fn is_being_destaged(&self, copy: &Copy) -> bool {
        self.marked_entry(copy).is_some()
    }

    /// For a block that the HDDs have now, or have as lost. Says whether it is still as it was when it was taken.
    pub(in crate::cache) fn settle(&self, copy: &Copy, is_lost: bool) -> bool {
        let Some(entry) = self.marked_entry(copy) else { return false };
        let keeps = entry.flags.has(Flags::KEEP) && entry.dirty == Sectors::ALL && !is_lost;
        if keeps {
            self.slots(copy.shard).clean(copy.slot)
        } else {
            self.slots(copy.shard).remove(copy.slot)
        }
        if is_lost {
            self.lane.permanent_errors.note(copy.shard, entry.block);
        }
        if self.page_at(entry.block).is_none() {
            let mut stats = self.lane.stats.borrow_mut();
            stats.write_cache_destages += u64::from(!entry.flags.has(Flags::TRANSIT));
            stats.read_cache_inserts += u64::from(keeps);
        }
        true
    }

    /// Takes the mark off a block that has not been settled.
    pub(in crate::cache) fn keep_dirty(&self, copy: &Copy) {
        let Some(entry) = self.marked_entry(copy) else { return };
        if copy.failure == Some(Failure::Checksum) && !self.is_draining(copy) {
            self.note_loss(copy);
            // It stays dirty, so that reads fail rather than find older data. The sweep will try again.
            self.slots(copy.shard).hint(copy.slot, entry.with(Flags::DUE, false));
            self.note_staying(copy.shard, entry.block);
        } else {
            self.slots(copy.shard).hint(copy.slot, entry);
            self.note_due(copy.shard, entry.block);
        }
    }
}
