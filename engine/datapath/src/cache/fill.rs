//! Fills the read cache, the pool's or the node's, in the background, from blocks that are offered to it.

use std::cell::RefCell;
use std::time::Duration;

use rustc_hash::FxHashMap;
use tierline_format::address::{BLOCK_BYTES, PoolBlock, Sectors, Shard, block_bytes};
use tierline_format::{VolumeId, block_crc};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::{Heat, Kind};
use tierline_reactor::sync::Signal;
use tierline_reactor::{Buffer, time};

use super::Cache;
use super::coming::Coming;
use super::read::Copy;
use super::ssd::slot_table::{Entry, Flags};
use crate::cache::node::{CHAIN_BLOCKS, Candidate, Client};

/// How long offers to the node cache wait for enough others to make a whole chain.
const CHAIN_GATHER_TIME: Duration = Duration::from_secs(1);
/// Hosts that are waiting for a takeover must not wait much longer for its warmth.
const SPILL_TIME_MAX: Duration = Duration::from_secs(2);
/// Offers beyond this many, while the SSD is busy with the last lot, are declined.
const OFFERS_MAX: usize = 512;

/// Whose a block is, and how it came to be in memory.
#[derive(Clone, Copy)]
pub struct Offer {
    pub volume: VolumeId,
    pub arrival: Arrival,
    pub kind: Kind,
}

/// Offers in the order they came. The one at position `n` has serial `first_serial + n`.
struct Lot {
    blocks: Vec<(PoolBlock, Offer)>,
    data: Buffer,
    first_serial: u64,
}

impl Lot {
    fn new() -> Self {
        let data = Buffer::recycled(OFFERS_MAX * BLOCK_BYTES);
        Self { blocks: Vec::with_capacity(OFFERS_MAX), data, first_serial: 0 }
    }
}

pub struct Offers {
    waiting: RefCell<Lot>,
    /// The serial of each block's offer, until a write outdates it.
    standing: RefCell<FxHashMap<PoolBlock, u64>>,
    /// The neighbours that are on their way to the SSDs.
    pub coming: Coming,
    pub arrived: Signal,
    pub taken: Signal,
}

impl Offers {
    pub fn new() -> Self {
        let standing = RefCell::new(FxHashMap::with_capacity_and_hasher(4 * OFFERS_MAX, Default::default()));
        Self {
            waiting: RefCell::new(Lot::new()),
            standing,
            coming: Coming::new(),
            arrived: Signal::new(),
            taken: Signal::new(),
        }
    }

    fn len(&self) -> usize {
        self.waiting.borrow().blocks.len()
    }

    pub fn has_room(&self, count: usize) -> bool {
        self.len() + count <= OFFERS_MAX
    }

    /// Offers a block's current contents.
    pub fn push(&self, block: PoolBlock, offer: Offer, data: &[u8]) {
        let lot = &mut *self.waiting.borrow_mut();
        let position = lot.blocks.len();
        if position < OFFERS_MAX {
            lot.data[block_bytes(position)].copy_from_slice(data);
            lot.blocks.push((block, offer));
            self.standing.borrow_mut().insert(block, lot.first_serial + position as u64);
            self.arrived.notify();
        }
    }

    pub fn withdraw(&self, block: PoolBlock) {
        self.coming.remove(block);
        let mut standing = self.standing.borrow_mut();
        if !standing.is_empty() {
            standing.remove(&block);
        }
    }

    fn stands(&self, lot: &Lot, position: usize) -> bool {
        self.standing.borrow().get(&lot.blocks[position].0) == Some(&(lot.first_serial + position as u64))
    }

    /// Ends the offers of `lot`, and swaps it for those that are waiting.
    fn next_lot(&self, lot: &mut Lot) {
        let waiting = &mut *self.waiting.borrow_mut();
        self.standing.borrow_mut().retain(|_, serial| *serial >= waiting.first_serial);
        lot.blocks.clear();
        lot.first_serial = waiting.first_serial + waiting.blocks.len() as u64;
        std::mem::swap(lot, waiting);
        self.taken.notify();
    }
}

impl Cache {
    /// The task that writes offered blocks to the SSDs.
    pub async fn fill_continually(&self) {
        let (mut lot, mut positions) = (Lot::new(), Vec::with_capacity(OFFERS_MAX));
        let gathered =
            |count| self.offers.arrived.until(move || self.offers.len() >= count || self.lane.has_stopped());
        loop {
            gathered(1).await;
            if self.client().is_some() {
                time::timeout(CHAIN_GATHER_TIME, gathered(CHAIN_BLOCKS)).await;
            }
            self.offers.next_lot(&mut lot);
            if self.lane.has_stopped() {
                return self.offers.coming.ended.notify();
            }
            positions.clear();
            positions
                .extend((0..lot.blocks.len()).filter(|position| self.still_allows(lot.blocks[*position].1)));
            match self.client() {
                Some(client) => self.fill_node_cache(&client, &lot, &mut positions).await,
                None if self.lane.geometry.has_cache() => self.fill(&lot, &positions).await,
                None => {}
            }
            self.offers.coming.end_offered(lot.blocks.iter().map(|(block, _)| *block));
        }
    }

    /// Gives the pool's SSDs what only DRAM has, so that the pool is as warm when it is opened again.
    pub async fn spill(&self) {
        let spill = async {
            let mut next = Some(0).filter(|_| self.lane.geometry.has_cache());
            while let Some(from) = next.filter(|_| !self.lane.has_stopped()) {
                next = self.memory.offer_early(&self.offers, from);
                self.await_offer_room(OFFERS_MAX).await;
            }
        };
        time::timeout(SPILL_TIME_MAX, spill).await;
    }

    async fn fill_node_cache(&self, client: &Client, lot: &Lot, positions: &mut Vec<usize>) {
        positions
            .retain(|position| self.offers.stands(lot, *position) && !client.has(lot.blocks[*position].0));
        let mut rest = &positions[..];
        while !rest.is_empty() {
            let candidate = |index: usize| {
                let (position, (block, offer)) = (rest[index], lot.blocks[rest[index]]);
                let candidate =
                    Candidate { block, arrival: offer.arrival, data: &lot.data[block_bytes(position)] };
                self.offers.stands(lot, position).then_some(candidate)
            };
            rest = &rest[client.insert(rest.len(), candidate).await..];
        }
    }

    async fn fill(&self, lot: &Lot, positions: &[usize]) {
        let block_at = |position: usize| self.lane.geometry.shard_block(lot.blocks[position].0);
        let mut copies = self.copies.take();
        for shard in self.lane.shards() {
            let wanted = positions.iter().copied().filter(|position| {
                let (own, id) = block_at(*position);
                let is_cached =
                    || self.slots(shard).find(id).is_some_and(|(_, entry)| entry.valid() == Sectors::ALL);
                own == shard && self.offers.stands(lot, *position) && !is_cached()
            });
            let count = wanted.clone().count();
            if count == 0 {
                continue;
            }
            let room = self.lane.journal.reserve(3 * count, 3).await;
            self.make_room(&room, shard, count, count).await;
            let count = count.min(self.slots(shard).available());

            copies.clear();
            for position in wanted.take(count) {
                let ((_, block), crc) = (block_at(position), block_crc(&lot.data[block_bytes(position)]));
                let entry = Entry {
                    block,
                    crc,
                    dirty: Sectors::NONE,
                    flags: Flags::default(),
                    heat: Heat::default(),
                };
                copies.push(Copy { shard, slot: self.allocate(shard), entry, position, failure: None });
            }
            if self.write_slots(&copies, &lot.data).await {
                for copy in copies.iter() {
                    self.install(
                        shard,
                        copy,
                        lot.blocks[copy.position].1,
                        self.offers.stands(lot, copy.position),
                    );
                }
            }
        }
    }

    fn install(&self, shard: Shard, copy: &Copy, offer: Offer, is_current: bool) {
        let mut slots = self.slots(shard);
        let heat =
            || self.evictor.borrow_mut().enter(self.lane.place_of(shard), copy.entry.block.0, offer.kind);
        let volume = self.next_owner(slots.owner(copy.entry.block), offer.volume);
        match slots.find(copy.entry.block) {
            None if is_current && slots.tenants.has_room(volume.0, 1) => {
                slots.insert(copy.slot, Entry { heat: heat(), ..copy.entry }, volume);
                let mut stats = self.lane.stats.borrow_mut();
                stats.read_cache_inserts += 1;
                stats.read_cache_prefetches += u64::from(offer.kind.is_neighbour());
            }
            // The offer has the dirty sectors and the rest, so reads need the HDD no more.
            Some((_, old))
                if is_current && old.valid() != Sectors::ALL && !old.flags.has(Flags::DESTAGING) =>
            {
                let whole = Entry { crc: copy.entry.crc, dirty: Sectors::ALL, heat: heat(), ..old };
                slots.insert(copy.slot, whole.with(Flags::KEEP, true), volume);
            }
            _ => slots.release(copy.slot),
        }
    }
}
