//! What each slot of a shard holds, in 10 bytes a slot, and its stored form.

use tierline_format::address::{CacheSlot, ID_ROWS_MAX, Sectors, ShardBlock};
use tierline_format::cache_parts::{CacheLayout, PartLayout};
use tierline_format::journal::{Change, NO_SLOT};
use tierline_format::table::{self, ENTRIES_PER_PAGE, PAYLOAD_BYTES, Page, SlotEntry};
use tierline_format::{Geometry, VolumeId};
use tierline_policies::eviction::Heat;

use crate::util::bitmap::Bitmap;

/// Hints about a dirty block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    /// Goes to the HDDs with the next batch.
    pub const DUE: Self = Self(1);
    /// Is due and only passing through, rather than being write cache.
    pub const TRANSIT: Self = Self(2);
    /// Is whole, and stays as a clean copy once destaged.
    pub const KEEP: Self = Self(4);
    /// Is due and in the batch being destaged. Never stored.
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
    pub heat: Heat,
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

    pub fn stored(&self, volume: VolumeId) -> SlotEntry {
        SlotEntry {
            block: (self.block.0 as u32 + 1).into(),
            volume: volume.0.into(),
            crc: self.crc.into(),
            dirty_sectors: self.dirty.0,
            flags: self.flags.0 & Flags::STORED,
            heat: self.heat.0.into(),
        }
    }
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Packed {
    crc: u32,
    block: u32,
    /// A status in the top four bits, and the heat below. A partial block has its sectors above a heat of four bits.
    rest: u16,
}

impl Packed {
    const FREE: Self = Self { crc: 0, block: u32::MAX, rest: 0 };
    /// The flags of a dirty block's way to the HDDs. Status 0 is clean. The others are each of these for a
    /// partial block, then for a whole one, and then for one to keep.
    const STAGES: [u8; 5] = [0, 1, 3, 9, 11];
    const FLAGS: [u8; 16] = {
        let (mut flags, mut status) = ([0; 16], 1);
        while status < 16 {
            flags[status] = Self::STAGES[(status - 1) % 5] | if status > 10 { Flags::KEEP.0 } else { 0 };
            status += 1;
        }
        flags
    };

    fn new(entry: Entry) -> Self {
        let has = |flag| u16::from(entry.flags.has(flag));
        let stage = has(Flags::DUE) * (1 + has(Flags::TRANSIT) + 2 * has(Flags::DESTAGING));
        let rest = match entry.dirty {
            Sectors::NONE => 0,
            Sectors::ALL => (6 + 5 * has(Flags::KEEP) + stage) << 12,
            Sectors(sectors) => (1 + stage) << 12 | u16::from(sectors) << 4,
        };
        Self { crc: entry.crc, block: entry.block.0 as u32, rest }.with_heat(entry.heat)
    }

    fn is_partial(self) -> bool {
        (1..=5).contains(&(self.rest >> 12))
    }

    fn heat_max(self) -> u16 {
        if self.is_partial() { Heat::PARTIAL_MAX.0 } else { Heat::MAX.0 }
    }

    fn with_heat(self, heat: Heat) -> Self {
        Self { rest: self.rest & !self.heat_max() | heat.0.min(self.heat_max()), ..self }
    }

    #[inline]
    fn entry(self) -> Option<Entry> {
        let status = usize::from(self.rest >> 12);
        let whole = if status == 0 { Sectors::NONE } else { Sectors::ALL };
        (self.block != u32::MAX).then(|| Entry {
            block: ShardBlock(self.block.into()),
            crc: self.crc,
            dirty: if self.is_partial() { Sectors((self.rest >> 4) as u8) } else { whole },
            flags: Flags(Self::FLAGS[status]),
            heat: Heat(self.rest & self.heat_max()),
        })
    }
}

#[derive(Default)]
pub struct SlotTable {
    entries: Vec<Packed>,
    /// The number of the volume that last had a block of each row cached.
    owners: Vec<u32>,
    pub(in crate::cache) layout: CacheLayout,
    /// For each part.
    changed_pages: Vec<Bitmap>,
    /// The ids from this one on are the addresses of pages, which no volume owns.
    pub(in crate::cache) first_page: ShardBlock,
}

impl SlotTable {
    pub fn empty(geometry: &Geometry, layout: &CacheLayout, caches_pages: bool) -> Self {
        Self {
            first_page: if caches_pages { ShardBlock::new(ID_ROWS_MAX, 0) } else { ShardBlock(u64::MAX) },
            entries: vec![Packed::FREE; geometry.slots as usize],
            owners: vec![0; if geometry.has_cache() { geometry.rows as usize } else { 0 }],
            layout: layout.clone(),
            changed_pages: layout
                .parts
                .iter()
                .map(|it| Bitmap::empty(it.part.table_pages() as usize))
                .collect(),
        }
    }

    /// Copies a part from the table of a lane that has closed, and says whether that had it.
    pub fn inherit(&mut self, closed: &Self, part: &PartLayout) -> bool {
        let same = closed.layout.part_numbered(part.part.number.into());
        let Some(same) = same.filter(|it| it.part.slots == part.part.slots) else { return false };
        let [from, to] = [same, part].map(|it| it.slots().start as usize..it.slots().end as usize);
        self.entries[to].copy_from_slice(&closed.entries[from]);
        self.owners.resize(self.owners.len().max(closed.owners.len()), 0);
        self.owners[..closed.owners.len()].copy_from_slice(&closed.owners);
        true
    }

    pub(in crate::cache) fn len(&self) -> u32 {
        self.entries.len() as u32
    }

    pub(in crate::cache) fn prefetch(&self, slot: CacheSlot) {
        tierline_reactor::prefetch(&self.entries[slot.0 as usize]);
    }

    pub(in crate::cache) fn block_of(&self, slot: CacheSlot) -> u64 {
        self.entries[slot.0 as usize].block.into()
    }

    #[inline]
    pub(in crate::cache) fn get(&self, slot: CacheSlot) -> Option<Entry> {
        self.entries[slot.0 as usize].entry()
    }

    pub(in crate::cache) fn set(&mut self, slot: CacheSlot, entry: Option<Entry>) {
        self.entries[slot.0 as usize] = entry.map_or(Packed::FREE, Packed::new);
    }

    pub(in crate::cache) fn set_heat(&mut self, slot: CacheSlot, heat: Heat) {
        let packed = &mut self.entries[slot.0 as usize];
        *packed = packed.with_heat(heat);
    }

    pub(in crate::cache) fn owner(&self, block: ShardBlock) -> VolumeId {
        VolumeId(self.owners.get(block.row() as usize).copied().unwrap_or(0))
    }

    pub(in crate::cache) fn set_owner(&mut self, row: u32, volume: VolumeId) {
        self.owners.resize(self.owners.len().max(row as usize + 1), 0);
        self.owners[row as usize] = volume.0;
    }

    pub(in crate::cache) fn entries(&self) -> impl Iterator<Item = Entry> {
        (0..self.len()).filter_map(|slot| self.get(CacheSlot(slot)))
    }

    /// Frees the slots of all other blocks.
    pub fn retain(&mut self, is_kept: impl Fn(ShardBlock) -> bool) {
        for slot in (0..self.len()).map(CacheSlot) {
            if self.get(slot).is_some_and(|entry| !is_kept(entry.block)) {
                self.set(slot, None);
                self.touch(slot);
            }
        }
    }

    pub fn dirty_blocks(&self) -> u64 {
        self.entries().filter(Entry::is_dirty).count() as u64
    }

    /// The place of a slot's part in the layout.
    #[inline]
    pub(in crate::cache) fn part_of(&self, slot: CacheSlot) -> usize {
        self.layout.parts.iter().rposition(|part| part.first_slot <= slot.0).unwrap_or(0)
    }

    /// Has the next checkpoint write the slot's page.
    pub(in crate::cache) fn touch(&mut self, slot: CacheSlot) {
        let part = self.part_of(slot);
        self.changed_pages[part]
            .insert((slot.0 - self.layout.parts[part].first_slot) as usize / ENTRIES_PER_PAGE);
    }

    /// Pages go by their stored numbers.
    pub(in crate::cache) fn touch_page(&mut self, page: u32) {
        self.slots_of(page).take(1).for_each(|slot| self.touch(slot));
    }

    pub fn take_changed_page(&mut self, from: u32) -> Option<(u32, Page)> {
        let page = self.layout.parts.iter().zip(&mut self.changed_pages).find_map(|(layout, changed)| {
            let pages = Some(layout.part.pages()).filter(|pages| from < pages.end)?;
            Some(pages.start + changed.take_next(from.saturating_sub(pages.start) as usize)? as u32)
        })?;
        let mut payload = [0; PAYLOAD_BYTES];
        for (slot, stored) in self.slots_of(page).zip(table::entries_mut(&mut payload)) {
            *stored =
                self.get(slot).map_or_else(SlotEntry::default, |entry| entry.stored(self.owner(entry.block)));
        }
        Some((page, payload))
    }

    fn slots_of(&self, page: u32) -> impl Iterator<Item = CacheSlot> + use<> {
        let (slots, within) =
            self.layout.part_with_page(page).map_or((0..0, 0), |(it, within)| (it.slots(), within));
        slots.skip(within as usize * ENTRIES_PER_PAGE).take(ENTRIES_PER_PAGE).map(CacheSlot)
    }

    pub fn load_page(&mut self, page: u32, payload: &Page) {
        self.slots_of(page).zip(table::entries(payload)).for_each(|(slot, stored)| self.load(slot, stored))
    }

    fn load(&mut self, slot: CacheSlot, stored: &SlotEntry) {
        let entry = stored.block.get().checked_sub(1).map(|block| Entry {
            block: ShardBlock(block.into()),
            crc: stored.crc.get(),
            dirty: Sectors(stored.dirty_sectors),
            flags: Flags(if stored.dirty_sectors == 0 { 0 } else { stored.flags & Flags::STORED }),
            heat: Heat(stored.heat.get()),
        });
        if let Some(entry) = entry.filter(|entry| entry.block < self.first_page) {
            self.set_owner(entry.block.row(), VolumeId(stored.volume.get()));
        }
        self.set(slot, entry);
    }

    /// Has `edit` change the slot that the journal has under a number, unless its part is gone.
    fn replay_on(&mut self, stored: u32, edit: impl FnOnce(&mut Self, CacheSlot)) -> Option<()> {
        if let Some(slot) = self.layout.slot_stored_as(stored)? {
            self.touch(slot);
            edit(self, slot);
        }
        Some(())
    }

    /// Applies a journal record if it is about slots. Returns `None` if it is impossible.
    pub fn replay(&mut self, change: &Change) -> Option<()> {
        let free = |table: &mut Self, slot| table.set(slot, None);
        match change {
            Change::Insert { slot, replaced, entry, .. } => {
                if replaced.get() != NO_SLOT {
                    self.replay_on(replaced.get(), free)?;
                }
                self.replay_on(slot.get(), |table, slot| table.load(slot, entry))
            }
            Change::Remove { slot, count, others, .. } => {
                let mut slots = std::iter::once(slot).chain(others.get(..usize::from(*count))?);
                slots.try_for_each(|slot| self.replay_on(slot.get(), free))
            }
            Change::Clean { slot, .. } => {
                self.replay_on(slot.get(), |table, slot| table.set(slot, table.get(slot).map(Entry::cleaned)))
            }
            _ => Some(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packing_keeps_every_state_that_a_block_can_be_in() {
        for (dirty, stage, keep) in (0..=255).flat_map(|dirty| (0..10).map(move |n| (dirty, n % 5, n > 4))) {
            let flags = if dirty == 0 {
                Flags(0)
            } else {
                Flags(Packed::STAGES[stage]).with(Flags::KEEP, keep && dirty == 255)
            };
            let heat = if (1..255).contains(&dirty) { Heat::PARTIAL_MAX } else { Heat::MAX };
            let entry =
                Entry { block: ShardBlock((1 << 32) - 2), crc: 7, dirty: Sectors(dirty), flags, heat };
            let unpacked = Packed::new(Entry { heat: Heat(u16::MAX), ..entry }).entry().unwrap();
            assert_eq!(format!("{unpacked:?}"), format!("{entry:?}"));
        }
    }
}
