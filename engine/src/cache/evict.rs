//! The scanner, which cools blocks when space or the dirty share is short. It runs a little with each
//! allocation, so its work stays in proportion to the I/O.

use tierline_policies::temperature::{SCAN_STEPS_PER_SLOT, free_slots_wanted};

use super::Cache;
use super::slot_table::{Entry, Flags};
use super::slots::Slots;
use crate::address::{CacheSlot, PoolChunk, Shard};

#[derive(Clone, Copy)]
enum Pass {
    Space,
    Dirty,
}

impl Cache {
    /// Says whether `count` slots can be allocated now. It appends up to `2 * count` records, in one burst.
    pub(super) async fn make_room(&self, shard: Shard, count: usize) -> bool {
        {
            let slots = &mut *self.slots(shard);
            let wanted = free_slots_wanted(self.lane.geometry.slots) as usize + count;
            let goal = wanted.min(slots.unused() + 2 * count);
            self.scan(shard, slots, count, goal, false);
            // With no slot left at all, any clean block gives way, however hot.
            self.scan(shard, slots, count, count, true);
            if slots.available() >= count || slots.unused() < count {
                return slots.available() >= count;
            }
        }
        self.lane.journal.sync().await.is_ok() && self.slots(shard).available() >= count
    }

    fn scan(&self, shard: Shard, slots: &mut Slots, effort: usize, unused_goal: usize, ruthless: bool) {
        for _ in 0..self.steps(effort) {
            if slots.unused() >= unused_goal {
                return;
            }
            let Some((slot, entry)) = self.step(slots, Pass::Space) else { continue };
            match entry.heat.after_scan().filter(|_| !ruthless || entry.is_dirty()) {
                Some(heat) => slots.hint(slot, Entry { heat, ..entry }),
                None if entry.is_dirty() && entry.flags.has(Flags::DUE) => {}
                None if entry.is_dirty() => self.make_due(shard, slots, slot, entry.with(Flags::KEEP, false)),
                None => {
                    slots.remove(slot);
                    self.lane.stats.borrow_mut().read_cache_evicts += 1;
                }
            }
        }
    }

    /// Sends the coldest dirty blocks to destage if there are too many, after `count` were added.
    pub(super) fn relieve_dirty(&self, shard: Shard, count: usize) {
        let slots = &mut *self.slots(shard);
        if slots.counts().dirty > self.limits.destage_above {
            self.destage_urgent.set(true);
            self.became_due.notify();
        }
        for _ in 0..self.steps(count) {
            if slots.counts().dirty - slots.counts().due <= self.limits.destage_above {
                return;
            }
            let staying = self
                .step(slots, Pass::Dirty)
                .filter(|(_, entry)| entry.is_dirty() && !entry.flags.has(Flags::DUE));
            match staying.map(|(slot, entry)| (slot, entry, entry.heat.after_scan())) {
                Some((slot, entry, Some(heat))) => slots.hint(slot, Entry { heat, ..entry }),
                Some((slot, entry, None)) => self.make_due(shard, slots, slot, entry),
                None => {}
            }
        }
    }

    fn steps(&self, effort: usize) -> usize {
        (effort * SCAN_STEPS_PER_SLOT).min(4 * self.lane.geometry.slots as usize)
    }

    fn step(&self, slots: &mut Slots, pass: Pass) -> Option<(CacheSlot, Entry)> {
        let hand = &mut slots.hands[pass as usize];
        let slot = CacheSlot(*hand);
        *hand = if *hand + 1 == self.lane.geometry.slots { 0 } else { *hand + 1 };
        Some((slot, slots.get(slot)?))
    }

    fn make_due(&self, shard: Shard, slots: &mut Slots, slot: CacheSlot, entry: Entry) {
        slots.hint(slot, entry.with(Flags::DUE, true));
        self.note_due(PoolChunk { shard, row: entry.block.row() });
    }
}
