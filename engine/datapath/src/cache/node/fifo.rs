//! What a local cache's slots hold, first in and first out, and for whom.

use tierline_format::address::CacheSlot;
use tierline_format::node_cache::{ENTRIES_PER_PAGE, Entry, SavedLocalCache, Seal};
use tierline_format::table::{self, PAYLOAD_BYTES, Page};

use crate::cache::index::Index;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Presence {
    /// Its blocks are never served, and leave in their turn.
    #[default]
    Gone,
    Here,
    Away(Seal),
}

pub struct Fifo {
    entries: Vec<Entry>,
    index: Index,
    head: u32,
    /// Both are by client number. Number 0 is not given out.
    pub clients: [Presence; 256],
    blocks: [u32; 256],
}

impl Fifo {
    pub fn empty(slots: u32) -> Self {
        let entries = vec![Entry::default(); slots as usize];
        Self { entries, index: Index::new(slots), head: 0, clients: [Presence::Gone; 256], blocks: [0; 256] }
    }

    /// Gives a client its old number if it is as it left, or else one that has no blocks.
    pub fn admit(&mut self, seal: Option<Seal>) -> Option<u8> {
        let numbers = || 1..self.clients.len();
        let old =
            seal.and_then(|seal| numbers().find(|number| self.clients[*number] == Presence::Away(seal)));
        let unused = || numbers().filter(|number| self.clients[*number] != Presence::Here);
        let number = old.or_else(|| unused().min_by_key(|number| self.blocks[*number]))?;
        if old.is_none() && self.blocks[number] > 0 {
            for slot in (0..self.entries.len() as u32).map(CacheSlot) {
                if usize::from(self.entries[slot.0 as usize].client()) == number {
                    self.remove(slot);
                }
            }
        }
        self.clients[number] = Presence::Here;
        Some(number as u8)
    }

    /// Of the clients that are here.
    pub fn blocks(&self) -> u64 {
        let here = self.clients.iter().zip(self.blocks).filter(|(client, _)| **client == Presence::Here);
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
            self.blocks[usize::from(entry.client())] += 1;
        }
    }

    /// Returns what the slot held, if its client is here.
    pub fn remove(&mut self, slot: CacheSlot) -> Option<Entry> {
        let entry = Some(*self.entry(slot)).filter(|entry| entry.client() != 0)?;
        self.index.remove(entry.key(), |slot| self.entries[slot.0 as usize].key());
        *self.entry(slot) = Entry::default();
        self.blocks[usize::from(entry.client())] -= 1;
        (self.clients[usize::from(entry.client())] == Presence::Here).then_some(entry)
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

    pub fn summary(&self, life: u64) -> SavedLocalCache {
        let away =
            |(number, client)| if let Presence::Away(seal) = client { Some((number, seal)) } else { None };
        SavedLocalCache {
            life,
            head: self.head,
            clients: (0..=u8::MAX).zip(self.clients).filter_map(away).collect(),
        }
    }

    /// Comes before the pages are loaded.
    pub fn restore(&mut self, saved: &SavedLocalCache) {
        self.head = saved.head % self.entries.len() as u32;
        for (number, seal) in saved.clients.iter().filter(|(number, _)| *number != 0) {
            self.clients[usize::from(*number)] = Presence::Away(*seal);
        }
    }

    pub fn load_page(&mut self, page: u32, payload: &Page) {
        let slots = (page * ENTRIES_PER_PAGE as u32..self.entries.len() as u32).map(CacheSlot);
        for (slot, entry) in slots.zip(table::entries::<Entry>(payload)) {
            if self.clients[usize::from(entry.client())] != Presence::Gone {
                self.insert(slot, *entry);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tierline_format::address::PoolBlock;

    #[test]
    fn client_never_inherits_the_blocks_of_an_earlier_one_with_its_number() {
        let mut fifo = Fifo::empty(1000);
        for slot in 0..600 {
            let number = fifo.admit(None).unwrap();
            let key = Entry::key_of(number, PoolBlock((1 << 38) - 1));
            assert_eq!(fifo.find(key), None);
            fifo.insert(CacheSlot(slot), Entry::new(key, 0));
            assert_eq!((fifo.find(key), fifo.blocks()), (Some(CacheSlot(slot)), 1));
            fifo.clients[usize::from(number)] = Presence::Gone;
        }
    }
}
