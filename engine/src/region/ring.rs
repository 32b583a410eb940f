//! What a region's slots hold, first in and first out, and for whom.

use crate::address::CacheSlot;
use crate::format::node_cache::{ENTRIES_PER_PAGE, Entry, SavedRegion, Seal};
use crate::format::table::{self, PAYLOAD_BYTES, Page};
use crate::index::Index;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Presence {
    /// Its blocks are never served, and leave in their turn.
    #[default]
    Gone,
    Here,
    Away(Seal),
}

pub struct Ring {
    entries: Vec<Entry>,
    index: Index,
    head: u32,
    /// Both are by guest number. Number 0 is not given out.
    pub guests: [Presence; 256],
    blocks: [u32; 256],
}

impl Ring {
    pub fn empty(slots: u32) -> Self {
        let entries = vec![Entry::default(); slots as usize];
        Self { entries, index: Index::new(slots), head: 0, guests: [Presence::Gone; 256], blocks: [0; 256] }
    }

    /// Gives a guest its old number if it is as it left, or else one that has no blocks.
    pub fn admit(&mut self, seal: Option<Seal>) -> Option<u8> {
        let numbers = || 1..self.guests.len();
        let old = seal.and_then(|seal| numbers().find(|number| self.guests[*number] == Presence::Away(seal)));
        let unused = || numbers().filter(|number| self.guests[*number] != Presence::Here);
        let number = old.or_else(|| unused().min_by_key(|number| self.blocks[*number]))?;
        if old.is_none() && self.blocks[number] > 0 {
            for slot in (0..self.entries.len() as u32).map(CacheSlot) {
                if usize::from(self.entries[slot.0 as usize].guest()) == number {
                    self.remove(slot);
                }
            }
        }
        self.guests[number] = Presence::Here;
        Some(number as u8)
    }

    /// Of the guests that are here.
    pub fn blocks(&self) -> u64 {
        let here = self.guests.iter().zip(self.blocks).filter(|(guest, _)| **guest == Presence::Here);
        here.map(|(_, blocks)| u64::from(blocks)).sum()
    }

    pub fn find(&self, key: u64) -> Option<CacheSlot> {
        self.index.find(key, |slot| self.entries[slot.0 as usize].key())
    }

    pub fn entry(&mut self, slot: CacheSlot) -> &mut Entry {
        &mut self.entries[slot.0 as usize]
    }

    /// Fills a free slot, unless the block has one.
    pub fn insert(&mut self, slot: CacheSlot, entry: Entry) {
        if self.find(entry.key()).is_none() {
            *self.entry(slot) = entry;
            self.index.insert(slot, |slot| self.entries[slot.0 as usize].key());
            self.blocks[usize::from(entry.guest())] += 1;
        }
    }

    /// Returns what the slot held, if its guest is here.
    pub fn remove(&mut self, slot: CacheSlot) -> Option<Entry> {
        let entry = Some(*self.entry(slot)).filter(|entry| entry.guest() != 0)?;
        self.index.remove(entry.key(), |slot| self.entries[slot.0 as usize].key());
        *self.entry(slot) = Entry::default();
        self.blocks[usize::from(entry.guest())] -= 1;
        (self.guests[usize::from(entry.guest())] == Presence::Here).then_some(entry)
    }

    /// The next slots in a row, up to `count`. They may still hold the oldest blocks.
    pub fn advance(&mut self, count: usize) -> std::ops::Range<u32> {
        let slots = self.head..(self.head + count as u32).min(self.entries.len() as u32);
        self.head = slots.end % self.entries.len() as u32;
        slots
    }

    pub fn page(&self, page: u32) -> Option<Page> {
        let (entries, mut payload) =
            (self.entries.chunks(ENTRIES_PER_PAGE).nth(page as usize)?, [0; PAYLOAD_BYTES]);
        table::entries_mut(&mut payload)[..entries.len()].copy_from_slice(entries);
        Some(payload)
    }

    pub fn summary(&self, life: u64) -> SavedRegion {
        let away =
            |(number, guest)| if let Presence::Away(seal) = guest { Some((number, seal)) } else { None };
        SavedRegion {
            life,
            head: self.head,
            guests: (0..=u8::MAX).zip(self.guests).filter_map(away).collect(),
        }
    }

    /// Comes before the pages are loaded.
    pub fn restore(&mut self, saved: &SavedRegion) {
        self.head = saved.head % self.entries.len() as u32;
        for (number, seal) in saved.guests.iter().filter(|(number, _)| *number != 0) {
            self.guests[usize::from(*number)] = Presence::Away(*seal);
        }
    }

    pub fn load_page(&mut self, page: u32, payload: &Page) {
        let slots = (page * ENTRIES_PER_PAGE as u32..self.entries.len() as u32).map(CacheSlot);
        for (slot, entry) in slots.zip(table::entries::<Entry>(payload)) {
            if self.guests[usize::from(entry.guest())] != Presence::Gone {
                self.insert(slot, *entry);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::PoolBlock;

    #[test]
    fn guest_never_inherits_the_blocks_of_an_earlier_one_with_its_number() {
        let mut ring = Ring::empty(1000);
        for slot in 0..600 {
            let number = ring.admit(None).unwrap();
            let key = Entry::key_of(number, PoolBlock((1 << 38) - 1));
            assert_eq!(ring.find(key), None);
            ring.insert(CacheSlot(slot), Entry::new(key, 0));
            assert_eq!((ring.find(key), ring.blocks()), (Some(CacheSlot(slot)), 1));
            ring.guests[usize::from(number)] = Presence::Gone;
        }
    }
}
