//! What each slot of a shard holds, in 11 bytes a slot, and its stored form.

use tierline_policies::temperature::Temperature;

use crate::address::{CHUNK_BLOCKS, CacheSlot, Sectors, ShardBlock};
use crate::bitmap::Bitmap;
use crate::format::Geometry;
use crate::format::journal::{Change, NO_SLOT};
use crate::format::table::{self, ENTRIES_PER_PAGE, PAYLOAD_BYTES, Page, SlotEntry};

const NO_BLOCK: u64 = (1 << 36) - 1;

/// Hints about a dirty block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    /// Goes to the HDDs with the next batch.
    pub const DUE: Self = Self(1);
    /// Is only passing through, rather than being write cache.
    pub const TRANSIT: Self = Self(2);
    /// Stays as a clean copy once destaged.
    pub const KEEP: Self = Self(4);
    /// Is in the batch being destaged. Never stored.
    pub const DESTAGING: Self = Self(8);
    const STORED: u8 = 7;

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    #[must_use]
    pub fn with(self, flag: Self, on: bool) -> Self {
        Self(if on { self.0 | flag.0 } else { self.0 & !flag.0 })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub block: ShardBlock,
    pub crc: u32,
    /// The sectors that the HDDs lack. If there are any, the others are not valid.
    pub dirty: Sectors,
    pub flags: Flags,
    pub heat: Temperature,
}

impl Entry {
    pub fn is_dirty(&self) -> bool {
        self.dirty != Sectors::NONE
    }

    pub fn valid(&self) -> Sectors {
        if self.is_dirty() { self.dirty } else { Sectors::ALL }
    }

    #[must_use]
    pub fn cleaned(self) -> Self {
        Self { dirty: Sectors::NONE, flags: Flags::default(), ..self }
    }

    #[must_use]
    pub fn with(self, flag: Flags, on: bool) -> Self {
        Self { flags: self.flags.with(flag, on), ..self }
    }

    pub fn stored(&self) -> SlotEntry {
        SlotEntry {
            block: (self.block.0 + 1).into(),
            crc: self.crc.into(),
            dirty_sectors: self.dirty.0,
            flags: self.flags.0 & Flags::STORED,
            heat: self.heat.0,
            reserved: 0,
        }
    }
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Packed {
    crc: u32,
    block_low: u32,
    /// The top four bits of the block, under the flags.
    block_high_and_flags: u8,
    dirty: u8,
    heat: u8,
}

impl Packed {
    const FREE: Self = Self { crc: 0, block_low: u32::MAX, block_high_and_flags: 0xf, dirty: 0, heat: 0 };
}

pub struct SlotTable {
    entries: Vec<Packed>,
    blocks: u64,
    changed_pages: Bitmap,
}

impl SlotTable {
    pub fn empty(geometry: &Geometry) -> Self {
        Self {
            entries: vec![Packed::FREE; geometry.slots as usize],
            blocks: u64::from(geometry.rows) * CHUNK_BLOCKS as u64,
            changed_pages: Bitmap::empty(geometry.slot_table_pages() as usize),
        }
    }

    pub(super) fn len(&self) -> u32 {
        self.entries.len() as u32
    }

    pub(super) fn block_of(&self, slot: CacheSlot) -> ShardBlock {
        let packed = self.entries[slot.0 as usize];
        ShardBlock(u64::from(packed.block_high_and_flags & 0xf) << 32 | u64::from(packed.block_low))
    }

    pub(super) fn get(&self, slot: CacheSlot) -> Option<Entry> {
        let (packed, block) = (self.entries[slot.0 as usize], self.block_of(slot));
        (block.0 != NO_BLOCK).then_some(Entry {
            block,
            crc: packed.crc,
            dirty: Sectors(packed.dirty),
            flags: Flags(packed.block_high_and_flags >> 4),
            heat: Temperature(packed.heat),
        })
    }

    pub(super) fn set(&mut self, slot: CacheSlot, entry: Option<Entry>) {
        self.entries[slot.0 as usize] = entry.map_or(Packed::FREE, |entry| Packed {
            crc: entry.crc,
            block_low: entry.block.0 as u32,
            block_high_and_flags: (entry.block.0 >> 32) as u8 | entry.flags.0 << 4,
            dirty: entry.dirty.0,
            heat: entry.heat.0,
        });
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        (0..self.len()).filter_map(|slot| self.get(CacheSlot(slot)))
    }

    pub fn dirty_blocks(&self) -> u64 {
        self.entries().filter(Entry::is_dirty).count() as u64
    }

    /// Has the next checkpoint write the slot's page.
    pub(super) fn touch(&mut self, slot: CacheSlot) {
        self.changed_pages.insert(slot.0 as usize / ENTRIES_PER_PAGE);
    }

    pub(super) fn take_changed_page(&mut self, from: u32) -> Option<(u32, Page)> {
        let (page, mut payload) = (self.changed_pages.take_next(from as usize)?, [0; PAYLOAD_BYTES]);
        for (slot, stored) in self.slots_of(page).zip(table::entries_mut(&mut payload)) {
            *stored = self.get(slot).map_or_else(SlotEntry::default, |entry| entry.stored());
        }
        Some((page as u32, payload))
    }

    fn slots_of(&self, page: usize) -> impl Iterator<Item = CacheSlot> + use<> {
        ((page * ENTRIES_PER_PAGE) as u32..self.len()).take(ENTRIES_PER_PAGE).map(CacheSlot)
    }

    /// Returns `None` if an entry is impossible.
    pub fn load_page(&mut self, page: u32, payload: &Page) -> Option<()> {
        self.slots_of(page as usize)
            .zip(table::entries(payload))
            .try_for_each(|(slot, stored)| self.load(slot, stored))
    }

    fn load(&mut self, slot: CacheSlot, stored: &SlotEntry) -> Option<()> {
        let entry = stored.block.get().checked_sub(1).map(|block| Entry {
            block: ShardBlock(block),
            crc: stored.crc.get(),
            dirty: Sectors(stored.dirty_sectors),
            flags: Flags(if stored.dirty_sectors == 0 { 0 } else { stored.flags & Flags::STORED }),
            heat: Temperature(stored.heat).min(Temperature::HOT),
        });
        (stored.block.get() <= self.blocks).then(|| self.set(slot, entry))
    }

    /// Applies a journal record if it is about slots. Returns `None` if it is impossible.
    pub fn replay(&mut self, change: &Change) -> Option<()> {
        let mut touched =
            |slot: u32| (slot < self.len()).then(|| self.touch(CacheSlot(slot))).map(|()| CacheSlot(slot));
        match change {
            Change::Insert { slot, replaced, entry, .. } => {
                let slot = touched(slot.get())?;
                if replaced.get() != NO_SLOT {
                    let replaced = touched(replaced.get())?;
                    self.set(replaced, None);
                }
                self.load(slot, entry)?;
            }
            Change::Remove { slot, .. } => {
                let slot = touched(slot.get())?;
                self.set(slot, None);
            }
            Change::Clean { slot, .. } => {
                let slot = touched(slot.get())?;
                self.set(slot, self.get(slot).map(Entry::cleaned));
            }
            Change::NewLeaf { .. } | Change::Map { .. } => {}
        }
        Some(())
    }
}
