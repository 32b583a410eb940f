//! Destage: passes over the HDDs in disk order, and writes the due blocks in merged batches.

use std::time::Duration;

use tierline_format::Failure;
use tierline_format::address::{
    BLOCK_BYTES, CHUNK_BLOCKS, PoolChunk, Sectors, Shard, ShardBlock, block_bytes,
};
use tierline_policies::dirty::{GATHER_CHUNKS, GATHER_TIME};
use tierline_reactor::{Buffer, time};

use super::slot_table::Flags;
use crate::cache::Cache;
use crate::cache::read::Copy;
use crate::journal::Room;
use crate::store::{DiskLock, Transfer};

const BATCH_BLOCKS: usize = 1024;
/// Writes queued on each HDD at once. More would sort better, and make host reads wait longer.
const BATCH_RUNS_PER_DISK: usize = 16;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Batch<'a> {
    copies: Vec<Copy>,
    locks: Vec<DiskLock<'a>>,
    runs: usize,
}

impl Cache {
    pub(in crate::cache) fn note_due(&self, shard: Shard, block: ShardBlock) {
        let mut due = self.due.borrow_mut();
        due.insert(block.row() as usize * self.slots.len() + self.lane.place_of(shard), block.within_chunk());
        if due.count() == 1 || due.count() >= GATHER_CHUNKS {
            self.became_due.notify();
        }
    }

    /// The task that destages.
    pub async fn destage_continually(&self) {
        let (due, stopped) = (|| self.due.borrow().count(), || self.has_stopped());
        let mut batch = Batch {
            copies: Vec::with_capacity(BATCH_BLOCKS),
            locks: Vec::with_capacity(BATCH_BLOCKS),
            runs: 0,
        };
        while !stopped() {
            self.became_due.until(|| due() > 0 || stopped()).await;
            let gathered = || due() >= GATHER_CHUNKS || self.destage_urgent.get() || stopped();
            time::timeout(GATHER_TIME, self.became_due.until(gathered)).await;
            self.destage_urgent.set(false);

            let mut cursor = Some(0);
            while let Some(from) = cursor.filter(|_| !stopped()) {
                self.lane.uncrowded(&self.store.checksums.pages).await;
                let room = self.lane.journal.reserve(BATCH_BLOCKS, 1).await;
                cursor = self.collect(from, &mut batch).await;
                let is_whole = self.destage(&room, &batch.locks, &mut batch.copies).await;
                batch.copies.clear();
                batch.locks.clear();
                drop(room);
                // Devices that complete at once would otherwise keep the hosts waiting for a whole pass.
                tierline_reactor::yield_now().await;
                if !is_whole {
                    time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    /// Locks and lists due blocks from the chunk `from` on. Returns where to go on, or `None` at the end.
    async fn collect<'a>(&'a self, from: usize, batch: &mut Batch<'a>) -> Option<usize> {
        batch.runs = 0;
        let mut next = from;
        while batch.copies.len() + CHUNK_BLOCKS <= BATCH_BLOCKS
            && batch.locks.len() < BATCH_BLOCKS
            && batch.runs
                < BATCH_RUNS_PER_DISK * self.lane.groups.hdd.iter().map(|group| group.width()).sum::<usize>()
        {
            let due = self.due.borrow().next(next)?;
            let chunk = PoolChunk {
                shard: self.lane.shard_at(due % self.slots.len()),
                row: (due / self.slots.len()) as u32,
            };
            // The entries listed so far must be read before anything can change them, so a chunk that a
            // host is writing has to start its own batch.
            let lock = match self.store.try_lock(chunk) {
                Some(lock) => lock,
                None if batch.locks.is_empty() => self.store.lock(chunk, 0..CHUNK_BLOCKS).await,
                None => break,
            };
            batch.locks.push(lock);
            next = due + 1;

            let (blocks, mut slots, mut run_end) =
                (self.due.borrow_mut().take(due), self.slots(chunk.shard), None);
            for block in blocks.iter() {
                let found = slots.find(chunk.block(block)).filter(|(_, entry)| entry.flags.has(Flags::DUE));
                if let Some((slot, entry)) = found {
                    batch.runs += usize::from(run_end.replace(block + 1) != Some(block));
                    slots.hint(slot, entry.with(Flags::DESTAGING, true));
                    batch.copies.push(Copy {
                        shard: chunk.shard,
                        slot,
                        entry,
                        position: batch.copies.len(),
                        failure: None,
                    });
                }
            }
        }
        Some(next)
    }

    /// Makes the HDDs hold every copy that can be read, and says whether they took them all.
    async fn destage(&self, room: &Room<'_>, locks: &[DiskLock<'_>], copies: &mut [Copy]) -> bool {
        room.assert_fits(copies.len());
        if copies.is_empty() {
            return true;
        }
        let (mut data, mut transfers) =
            (Buffer::recycled(BATCH_BLOCKS * BLOCK_BYTES), self.store.transfers.take());
        let transfer = |copy: &Copy| Transfer {
            is_covered: copy.entry.dirty == Sectors::ALL,
            ..Transfer::new(copy.chunk(), copy.entry.block.within_chunk(), copy.position)
        };
        self.read_slots(copies, &mut data).await;

        transfers.extend(
            copies
                .iter()
                .filter(|copy| copy.failure.is_none())
                .map(transfer)
                .filter(|transfer| !transfer.is_covered),
        );
        if !transfers.is_empty() {
            let mut old = Buffer::recycled(data.len());
            self.store.fetch(self, locks, &mut transfers, &mut old).await;
            for Transfer { position, failure, .. } in transfers.drain(..) {
                copies[position]
                    .entry
                    .dirty
                    .fill_rest(&mut data[block_bytes(position)], &old[block_bytes(position)]);
                copies[position].failure = failure;
            }
        }

        transfers.extend(copies.iter().filter(|copy| copy.failure.is_none()).map(transfer));
        if self.limits.get().limit == 0 {
            // A cache that is being drained cannot keep even what is beyond repair.
            for copy in copies.iter_mut().filter(|copy| copy.failure == Some(Failure::Checksum)) {
                copy.failure = None;
                transfers.push(transfer(copy).lost());
            }
        }
        self.store.write(self, locks, &mut transfers, &data).await;
        transfers.iter().for_each(|transfer| self.settle(&copies[transfer.position], Some(transfer)));
        for copy in copies.iter().filter(|copy| copy.failure.is_some()) {
            self.settle(copy, None);
        }
        copies.iter().all(|copy| copy.failure.is_none_or(|failure| failure == Failure::Checksum))
            && transfers.iter().all(|transfer| transfer.failure.is_none())
    }

    fn settle(&self, copy: &Copy, transfer: Option<&Transfer>) {
        let (written, is_lost) = transfer.map_or((false, false), |it| (it.failure.is_none(), it.is_lost));
        let mut slots = self.slots(copy.shard);
        // Without the mark, the block was written again or discarded meanwhile.
        let Some(entry) = slots.get(copy.slot).filter(|entry| entry.flags.has(Flags::DESTAGING)) else {
            return;
        };
        let entry = entry.with(Flags::DESTAGING, false);
        if copy.failure == Some(Failure::Checksum) {
            self.note_loss(copy);
            // It stays dirty, so that reads fail rather than find older data. The scanner will try again.
            slots.hint(copy.slot, entry.with(Flags::DUE, false));
        } else if !written {
            slots.hint(copy.slot, entry);
            self.note_due(copy.shard, entry.block);
        } else {
            let keeps = entry.flags.has(Flags::KEEP) && entry.dirty == Sectors::ALL && !is_lost;
            if keeps {
                slots.clean(copy.slot)
            } else {
                slots.remove(copy.slot)
            }
            let mut stats = self.lane.stats.borrow_mut();
            stats.write_cache_destages += u64::from(!entry.flags.has(Flags::TRANSIT));
            stats.read_cache_inserts += u64::from(keeps);
        }
    }
}
