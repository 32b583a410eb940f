//! Runs the pool's algorithm over the slots. It does a little with each allocation, so that its work stays in
//! proportion to the I/O, and the rest in the background.

use std::time::Duration;

use tierline_format::address::{CHUNK_BLOCKS, CacheSlot, Shard, ShardBlock};
use tierline_format::cache_parts::PARTS_MAX;
use tierline_policies::Algorithm;
use tierline_policies::eviction::{Evictor, Heat, Resident, State, Table, free_slots_wanted};
use tierline_policies::shares::Standing;
use tierline_reactor::{time, yield_now};

use super::slot_table::{Entry, Flags};
use super::slots::Slots;
use super::sweep::PAGES_SHARE;
use crate::cache::Cache;
use crate::journal::Room;

/// Also how long a pool has to be idle for `promotion` to clean its pages.
const TEND_INTERVAL: Duration = Duration::from_secs(5);
const TEND_EFFORT: usize = 32;
const DRAIN_INTERVAL: Duration = Duration::from_secs(1);
const DRAIN_STEP: u32 = 4096;
const NEIGHBOURS_MAX: usize = 15;

/// A shard's slots, as an algorithm sees them.
pub(in crate::cache) struct ShardSlots<'a> {
    cache: &'a Cache,
    shard: Shard,
    slots: &'a mut Slots,
    /// Whether dirty pages of tables stay, as each would cost a seek of its own.
    keeps_pages: bool,
    /// Whether all dirty blocks do, as the sweep is about to take them in better company.
    keeps_dirty: bool,
    /// Whether the blocks of closed parts are left out, as evicting them would make room for nothing.
    hides_closed: bool,
}

impl ShardSlots<'_> {
    fn make_due(&mut self, slot: CacheSlot, entry: Entry) {
        self.slots.hint(slot, entry.with(Flags::DUE, true));
        self.cache.note_due(self.shard, entry.block);
    }

    /// Makes the dirty blocks on both sides of one due as well. What was written as one would otherwise be read in parts.
    fn clean_neighbours(&mut self, id: ShardBlock) {
        let (block, most) = (id.within_chunk(), NEIGHBOURS_MAX);
        let sides: [&mut dyn Iterator<Item = usize>; 2] =
            [&mut (0..block).rev().take(most), &mut (block + 1..CHUNK_BLOCKS).take(most)];
        for side in sides {
            for block in side {
                let found = self.slots.find(ShardBlock::new(id.row(), block));
                let Some((slot, entry)) = found.filter(|(_, it)| resident(*it).state == State::Dirty) else {
                    break;
                };
                self.make_due(slot, entry);
            }
        }
    }
}

fn resident(entry: Entry) -> Resident {
    let state = State::new(entry.is_dirty(), entry.flags.has(Flags::DUE), entry.flags.has(Flags::KEEP));
    Resident { key: entry.block.0, heat: entry.heat, state }
}

impl Table for ShardSlots<'_> {
    #[inline]
    fn get(&self, slot: u32) -> Option<Resident> {
        let is_hidden = || self.hides_closed && self.slots.is_closed(CacheSlot(slot));
        let entry = self.slots.get(CacheSlot(slot)).filter(|_| !is_hidden())?;
        let is_kept =
            entry.is_dirty() && (self.keeps_dirty || (self.keeps_pages && self.slots.is_page(entry.block)));
        Some(if is_kept { Resident { state: State::Cleaning, ..resident(entry) } } else { resident(entry) })
    }

    fn find(&self, key: u64) -> Option<(u32, Resident)> {
        self.slots.find(ShardBlock(key)).map(|(slot, entry)| (slot.0, resident(entry)))
    }

    fn set_heat(&mut self, slot: u32, heat: Heat) {
        self.slots.set_heat(CacheSlot(slot), heat);
    }

    fn evict(&mut self, slot: u32) {
        match self.slots.get(CacheSlot(slot)) {
            Some(entry) if entry.is_dirty() => {
                self.make_due(CacheSlot(slot), entry.with(Flags::KEEP, false));
                self.clean_neighbours(entry.block);
            }
            Some(_) => {
                self.slots.remove(CacheSlot(slot));
                self.cache.lane.stats.borrow_mut().read_cache_evicts += 1;
            }
            None => {}
        }
    }

    fn clean(&mut self, slot: u32) {
        if let Some(entry) = self.slots.get(CacheSlot(slot)) {
            self.make_due(CacheSlot(slot), entry);
        }
    }

    fn unused(&self) -> usize {
        self.slots.unused()
    }

    fn staying(&self) -> u32 {
        self.slots.counts().dirty - self.slots.counts().due
    }

    #[inline]
    fn standing(&self, key: u64) -> Standing {
        let tenants = &self.slots.tenants;
        if tenants.are_equal() {
            Standing::default()
        } else {
            tenants.standing(self.slots.owner(ShardBlock(key)).0)
        }
    }

    fn has_crowded(&self) -> bool {
        self.slots.tenants.has_crowded()
    }
}

impl Cache {
    /// `work` gets the algorithm, its number for the shard, and the slots.
    pub(in crate::cache) fn scan<T>(
        &self,
        shard: Shard,
        work: impl FnOnce(&mut Evictor, usize, &mut ShardSlots<'_>) -> T,
    ) -> T {
        let slots = &mut *self.slots(shard);
        let keeps_pages =
            (1..=self.limits.get().destage_above / PAGES_SHARE).contains(&slots.counts().dirty_pages);
        let mut scan =
            ShardSlots { cache: self, shard, slots, keeps_pages, keeps_dirty: false, hides_closed: false };
        work(&mut self.evictor.borrow_mut(), self.lane.place_of(shard), &mut scan)
    }

    /// Says whether `count` slots can be allocated now, `new` of them for blocks that are not cached. It
    /// evicts others for them.
    pub(in crate::cache) async fn make_room(
        &self,
        room: &Room<'_>,
        shard: Shard,
        count: usize,
        new: usize,
    ) -> bool {
        room.assert_fits(2 * count);
        let spare = free_slots_wanted(self.open_slots.get()) as usize;
        self.scan(shard, |evictor, place, scan| {
            scan.hides_closed = true;
            scan.keeps_dirty = self.excess_of(scan.slots) > 0 && !scan.has_crowded();
            evictor.make_room(place, scan, (count, new), spare)
        });
        {
            let slots = &mut *self.slots(shard);
            if slots.available() >= count || slots.unused() < count {
                return slots.available() >= count;
            }
        }
        self.lane.journal.sync().await.is_ok() && self.slots(shard).available() >= count
    }

    /// Gives up the copies of blocks that only snapshots have from now on. It appends up to a record for each.
    pub fn let_go(&self, shard: Shard, ids: impl Iterator<Item = ShardBlock>) {
        for id in ids {
            self.forget(shard, id);
            self.scan(shard, |_, _, scan| scan.find(id.0).into_iter().for_each(|(slot, _)| scan.evict(slot)));
        }
    }

    /// Has destage begin at once if a shard has too many dirty blocks.
    pub(in crate::cache) fn hasten_destage(&self, shard: Shard) {
        if self.slots(shard).counts().dirty > self.limits.get().destage_above {
            self.destage_urgent.set(true);
            self.became_due.notify();
        }
    }

    /// Makes some dirty blocks due, however hot, and says whether there are more.
    fn drain(&self, shard: Shard) -> bool {
        if self.slots(shard).counts().dirty == 0 {
            return false;
        }
        self.destage_urgent.set(true);
        self.became_due.notify();
        self.scan(shard, |evictor, place, scan| {
            scan.keeps_pages = false;
            evictor.relieve_dirty(place, scan, TEND_EFFORT, 0);
            scan.staying() > 0
        })
    }

    /// Makes some dirty blocks of closed parts due, and says whether there may be more.
    fn drain_closed(&self, shard: Shard) -> bool {
        self.scan(shard, |_, _, scan| {
            if scan.slots.dirty_in_closed() == 0 {
                return false;
            }
            for slot in scan.slots.next_closed(DRAIN_STEP).map(CacheSlot) {
                if let Some(entry) = scan.slots.get(slot).filter(|it| resident(*it).state == State::Dirty) {
                    scan.make_due(slot, entry);
                }
            }
            true
        })
    }

    /// Goes once round the closed parts' slots, and says whether they had any dirty block.
    async fn drain_closed_parts(&self) -> bool {
        let mut had_any = false;
        for shard in self.lane.shards() {
            for _ in 0..self.lane.geometry.slots.div_ceil(DRAIN_STEP) as usize + PARTS_MAX {
                if self.lane.has_stopped() || !self.drain_closed(shard) {
                    break;
                }
                had_any = true;
                self.destage_urgent.set(true);
                self.became_due.notify();
                yield_now().await;
            }
        }
        had_any
    }

    /// The task that empties closed parts, brings the cache within shares that were lowered, and cleans pages in idle time.
    pub async fn tend_continually(&self) {
        while !self.lane.has_stopped() {
            // A write that was under way may still bring them another.
            let is_draining = self.drain_closed_parts().await;
            let woken = self.reconfigured.until(|| self.needs_tending.take() || self.lane.has_stopped());
            self.is_idle.set(true);
            let has_waited = time::timeout(if is_draining { DRAIN_INTERVAL } else { TEND_INTERVAL }, woken)
                .await
                .is_none()
                && !is_draining;
            for shard in self.lane.shards() {
                while !self.lane.has_stopped() && self.tend(shard, has_waited).await {
                    yield_now().await;
                }
            }
        }
    }

    /// Says whether there is more to do.
    async fn tend(&self, shard: Shard, has_waited: bool) -> bool {
        let _room = self.lane.journal.reserve(2 * TEND_EFFORT, 1).await;
        let cleans =
            has_waited && self.is_idle.get() && self.evictor.borrow().algorithm() == Algorithm::Promotion;
        let is_crowded = self.scan(shard, |evictor, place, scan| {
            evictor.relieve_shares(place, scan, TEND_EFFORT);
            scan.has_crowded()
        });
        self.hasten_destage(shard);
        ((cleans || self.limits.get().destage_above == 0) && self.drain(shard)) || is_crowded
    }
}
