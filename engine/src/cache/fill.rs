//! Fills the read cache in the background, from blocks that are offered to it.

use std::cell::RefCell;

use rustc_hash::FxHashMap;
use tierline_policies::temperature::Temperature;
use tierline_reactor::Buffer;
use tierline_reactor::sync::Signal;

use super::Cache;
use super::read::Copy;
use super::slot_table::{Entry, Flags};
use crate::address::{BLOCK_BYTES, PoolBlock, Sectors, Shard, block_bytes};
use crate::format::crc32c;

/// Offers beyond this many, while the SSD is busy with the last lot, are declined.
const OFFERS_MAX: usize = 512;

/// Offers in the order they came. The one at position `n` has ticket `first_ticket + n`.
struct Lot {
    blocks: Vec<PoolBlock>,
    data: Buffer,
    first_ticket: u64,
}

impl Lot {
    fn new(size: usize) -> Self {
        Self { blocks: Vec::with_capacity(size), data: Buffer::recycled(size * BLOCK_BYTES), first_ticket: 0 }
    }
}

pub struct Offers {
    capacity: usize,
    waiting: RefCell<Lot>,
    /// The ticket of each block's offer, until a write outdates it.
    standing: RefCell<FxHashMap<PoolBlock, u64>>,
    pub arrived: Signal,
}

impl Offers {
    pub fn new(has_cache: bool) -> Self {
        let capacity = if has_cache { OFFERS_MAX } else { 0 };
        let standing = RefCell::new(FxHashMap::with_capacity_and_hasher(4 * capacity, Default::default()));
        Self { capacity, waiting: RefCell::new(Lot::new(capacity)), standing, arrived: Signal::new() }
    }

    /// Offers a block's current contents.
    pub fn push(&self, block: PoolBlock, data: &[u8]) {
        let lot = &mut *self.waiting.borrow_mut();
        let position = lot.blocks.len();
        if position < self.capacity {
            lot.data[block_bytes(position)].copy_from_slice(data);
            lot.blocks.push(block);
            self.standing.borrow_mut().insert(block, lot.first_ticket + position as u64);
            self.arrived.notify();
        }
    }

    pub fn withdraw(&self, block: PoolBlock) {
        let mut standing = self.standing.borrow_mut();
        if !standing.is_empty() {
            standing.remove(&block);
        }
    }

    fn stands(&self, lot: &Lot, position: usize) -> bool {
        self.standing.borrow().get(&lot.blocks[position]) == Some(&(lot.first_ticket + position as u64))
    }

    /// Ends the offers of `lot`, and swaps it for those that are waiting.
    fn next_lot(&self, lot: &mut Lot) {
        let waiting = &mut *self.waiting.borrow_mut();
        self.standing.borrow_mut().retain(|_, ticket| *ticket >= waiting.first_ticket);
        lot.blocks.clear();
        lot.first_ticket = waiting.first_ticket + waiting.blocks.len() as u64;
        std::mem::swap(lot, waiting);
    }
}

impl Cache {
    /// The task that writes offered blocks to the SSDs.
    pub async fn fill_continually(&self) {
        let mut lot = Lot::new(self.offers.capacity);
        while !self.lane.closing.get() && self.lane.journal.check().is_ok() {
            self.offers.next_lot(&mut lot);
            if lot.blocks.is_empty() {
                self.offers
                    .arrived
                    .until(|| !self.offers.waiting.borrow().blocks.is_empty() || self.lane.closing.get())
                    .await;
            } else {
                self.fill(&lot).await;
            }
        }
    }

    async fn fill(&self, lot: &Lot) {
        let chunk_of = |position: usize| self.lane.geometry.chunk_of(lot.blocks[position]);
        let mut copies = self.copies();
        for shard in self.lane.shards() {
            let wanted = (0..lot.blocks.len()).filter(|position| {
                let (chunk, block) = chunk_of(*position);
                let is_cached = || {
                    self.slots(shard)
                        .find(chunk.block(block))
                        .is_some_and(|(_, entry)| entry.valid() == Sectors::ALL)
                };
                chunk.shard == shard && self.offers.stands(lot, *position) && !is_cached()
            });
            let count = wanted.clone().count();
            if count == 0 {
                continue;
            }
            let _room = self.lane.journal.reserve(3 * count, 3).await;
            self.make_room(shard, count).await;
            let count = count.min(self.slots(shard).available());

            copies.clear();
            for position in wanted.take(count) {
                let ((chunk, block), crc) = (chunk_of(position), crc32c(&lot.data[block_bytes(position)]));
                let entry = Entry {
                    block: chunk.block(block),
                    crc,
                    dirty: Sectors::NONE,
                    flags: Flags::default(),
                    heat: Temperature::NEUTRAL,
                };
                copies.push(self.allocate(shard, entry, position));
            }
            if self.write_slots(&copies, &lot.data).await {
                copies
                    .iter()
                    .for_each(|copy| self.install(shard, copy, self.offers.stands(lot, copy.position)));
            }
        }
    }

    fn install(&self, shard: Shard, copy: &Copy, is_current: bool) {
        let mut slots = self.slots(shard);
        match slots.find(copy.entry.block) {
            None if is_current => {
                slots.insert(copy.slot, copy.entry);
                self.lane.stats.borrow_mut().read_cache_inserts += 1;
            }
            // The offer has the dirty sectors and the rest, so reads need the HDD no more.
            Some((_, old))
                if is_current && old.valid() != Sectors::ALL && !old.flags.has(Flags::DESTAGING) =>
            {
                slots.insert(copy.slot, Entry { crc: copy.entry.crc, dirty: Sectors::ALL, ..old });
            }
            _ => slots.release(copy.slot),
        }
    }
}
