//! The slots of a model, which hold no data. They take memory only once used.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::eviction::{Heat, Resident, State, Table};

pub const WHOLE: u8 = 0xff;
const CHUNK_BLOCKS: u64 = 256;

#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub key: u64,
    pub heat: Heat,
    /// The sectors that the HDDs lack. If there are any, the others are not valid.
    pub dirty: u8,
    pub is_due: bool,
    /// It is only passing through, rather than being write cache.
    pub in_transit: bool,
    /// It stays as a clean copy once destaged.
    pub keep: bool,
}

impl Slot {
    pub fn valid(&self) -> u8 {
        if self.dirty == 0 { WHOLE } else { self.dirty }
    }
}

#[derive(Default)]
pub struct Slots {
    size: usize,
    slots: Vec<Option<Slot>>,
    places: FxHashMap<u64, u32>,
    free: Vec<u32>,
    /// It may have slots that are due no longer.
    due_slots: Vec<u32>,
    due_chunks: FxHashSet<u64>,
    pub dirty: u32,
    due: u32,
    pub has_evicted: bool,
}

impl Slots {
    pub fn new(size: u32) -> Self {
        Self { size: size as usize, ..Self::default() }
    }

    pub fn lookup(&self, key: u64) -> Option<(u32, Slot)> {
        let place = *self.places.get(&key)?;
        Some((place, self.slots[place as usize]?))
    }

    /// Puts a block in its slot, or in a free one if there is any.
    pub fn put(&mut self, slot: Slot) {
        let place = self.places.get(&slot.key).copied().or_else(|| {
            let place = self.free.pop().or_else(|| {
                (self.slots.len() < self.size).then(|| self.slots.push(None))?;
                Some(self.slots.len() as u32 - 1)
            })?;
            self.places.insert(slot.key, place);
            Some(place)
        });
        place.into_iter().for_each(|place| self.set(place, Some(slot)));
    }

    pub fn remove(&mut self, key: u64) {
        if let Some(place) = self.places.remove(&key) {
            self.set(place, None);
            self.free.push(place);
        }
    }

    pub fn set(&mut self, place: u32, new: Option<Slot>) {
        let old = std::mem::replace(&mut self.slots[place as usize], new).unwrap_or_default();
        let new = new.unwrap_or_default();
        self.dirty = self.dirty + u32::from(new.dirty != 0) - u32::from(old.dirty != 0);
        self.due = self.due + u32::from(new.is_due) - u32::from(old.is_due);
        if new.is_due && !old.is_due {
            self.due_slots.push(place);
            self.due_chunks.insert(new.key / CHUNK_BLOCKS);
        }
    }

    pub fn due_chunks(&self) -> usize {
        self.due_chunks.len()
    }

    /// Whether more blocks have become due than there are slots, which bounds the list of them.
    pub fn is_backlogged(&self) -> bool {
        self.due_slots.len() > self.size
    }

    /// Returns how many blocks were due, and how many of them were partial.
    pub fn destage(&mut self) -> (u32, u32) {
        let (blocks, mut partial) = (self.due, 0);
        while let Some(place) = self.due_slots.pop() {
            let due = self.slots[place as usize].filter(|slot| slot.is_due);
            partial += u32::from(due.is_some_and(|slot| slot.dirty != WHOLE));
            match due {
                Some(Slot { key, heat, keep: true, dirty: WHOLE, .. }) => {
                    self.set(place, Some(Slot { key, heat, ..Slot::default() }));
                }
                Some(slot) => self.remove(slot.key),
                None => {}
            }
        }
        self.due_chunks.clear();
        (blocks, partial)
    }
}

impl Table for Slots {
    fn get(&self, slot: u32) -> Option<Resident> {
        let slot = self.slots.get(slot as usize)?.as_ref()?;
        let state = State::new(slot.dirty != 0, slot.is_due, slot.keep);
        Some(Resident { key: slot.key, heat: slot.heat, state })
    }

    fn find(&self, key: u64) -> Option<(u32, Resident)> {
        let place = *self.places.get(&key)?;
        Some((place, self.get(place)?))
    }

    fn set_heat(&mut self, slot: u32, heat: Heat) {
        if let Some(slot) = &mut self.slots[slot as usize] {
            slot.heat = if slot.valid() == WHOLE { heat } else { heat.min(Heat::PARTIAL_MAX) };
        }
    }

    fn evict(&mut self, place: u32) {
        self.has_evicted = true;
        match self.slots[place as usize] {
            Some(Slot { key, dirty: 0, .. }) => self.remove(key),
            slot => self.set(place, slot.map(|slot| Slot { is_due: true, keep: false, ..slot })),
        }
    }

    fn clean(&mut self, place: u32) {
        self.has_evicted = true;
        self.set(place, self.slots[place as usize].map(|slot| Slot { is_due: true, ..slot }));
    }

    fn unused(&self) -> usize {
        self.size - self.places.len()
    }

    fn staying(&self) -> u32 {
        self.dirty - self.due
    }
}
