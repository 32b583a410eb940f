//! A shard's slots: which block is where, which are free, and the journal record of every change.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use tierline_format::VolumeId;
use tierline_format::address::{CHUNK_BLOCKS, CacheSlot, Shard, ShardBlock};
use tierline_format::cache_parts::PARTS_MAX;
use tierline_format::journal::{Change, NO_SLOT};
use tierline_format::table::Page;
use tierline_policies::eviction::Heat;
use tierline_policies::shares::Tenants;

use super::slot_table::{Entry, Flags, SlotTable};
use crate::cache::index::Index;
use crate::journal::{Journal, Position};
use crate::util::bitmap::Bitmap;
use crate::util::grace_periods::GracePeriods;

/// While a table is indexed, the memory for this many slots is on its way.
const INDEXING_LEAD: u32 = 16;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub clean: u32,
    pub dirty: u32,
    pub due: u32,
    /// Those of the dirty ones that are pages of tables.
    pub dirty_pages: u32,
}

impl Counts {
    fn add(&mut self, entry: Option<Entry>, amount: i32, first_page: ShardBlock) {
        let Some(entry) = entry else { return };
        let kind = if entry.is_dirty() { &mut self.dirty } else { &mut self.clean };
        *kind = kind.wrapping_add_signed(amount);
        if entry.is_dirty() && entry.block >= first_page {
            self.dirty_pages = self.dirty_pages.wrapping_add_signed(amount);
        }
        if entry.flags.has(Flags::DUE) {
            self.due = self.due.wrapping_add_signed(amount);
        }
    }
}

fn is_due(entry: Option<Entry>) -> i32 {
    entry.is_some_and(|entry| entry.flags.has(Flags::DUE)).into()
}

/// A slot that is empty, but that a crash or a read in flight may still need.
struct Retired {
    slot: CacheSlot,
    position: Position,
    period: u64,
}

pub struct Slots {
    shard: Shard,
    table: SlotTable,
    index: Index,
    counts: Counts,
    /// By the part's place in the layout.
    dirty_by_part: [u32; PARTS_MAX],
    /// The set of the parts that take no new blocks.
    closed: u16,
    /// Where to look for their next dirty block.
    drain_cursor: u32,
    /// Their slots that would otherwise be free.
    parked: Bitmap,
    free: Bitmap,
    retired: VecDeque<Retired>,
    /// Slots are handed out in a circle, so that writes to the SSD are as sequential as they can be.
    cursor: usize,
    /// Words of `free` in which a slot was freed since they were last trimmed.
    untrimmed: Bitmap,
    pub tenants: Tenants,
    journal: Rc<Journal>,
    readers: Rc<GracePeriods>,
}

impl Slots {
    /// Returns `None` if two slots claim one block.
    pub fn new(
        shard: Shard,
        table: SlotTable,
        journal: Rc<Journal>,
        readers: Rc<GracePeriods>,
    ) -> Option<Self> {
        let size = table.len() as usize;
        let (mut index, mut free, mut counts) =
            (Index::new(table.len()), Bitmap::empty(size), Counts::default());
        let (mut tenants, mut dirty_by_part) = (Tenants::default(), [0; PARTS_MAX]);
        for slot in (0..table.len()).map(CacheSlot) {
            if let Some(later) = table.get(CacheSlot((slot.0 + INDEXING_LEAD).min(table.len() - 1))) {
                index.prefetch(later.block.0);
            }
            counts.add(table.get(slot), 1, table.first_page);
            if let Some(entry) = table.get(slot) {
                tenants.count(table.owner(entry.block).0, 1, is_due(Some(entry)));
                dirty_by_part[table.part_of(slot)] += u32::from(entry.is_dirty());
            }
            if table.get(slot).is_none() {
                free.insert(slot.0 as usize);
            } else if index.insert(slot, |slot| table.block_of(slot)).is_some() {
                return None;
            }
        }
        let (retired, untrimmed) = (VecDeque::with_capacity(size.min(1024)), Bitmap::empty(size / 64));
        Some(Self {
            shard,
            table,
            index,
            counts,
            dirty_by_part,
            closed: 0,
            drain_cursor: 0,
            parked: Bitmap::empty(0),
            free,
            retired,
            cursor: 0,
            untrimmed,
            tenants,
            journal,
            readers,
        })
    }

    /// For a lane that has closed. Nothing else may be asked of it afterwards.
    pub fn take_table(&mut self) -> SlotTable {
        self.index = Index::new(0);
        std::mem::take(&mut self.table)
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// In a set of parts.
    pub fn dirty_in(&self, parts: u16) -> u32 {
        let counts = self.table.layout.parts.iter().zip(self.dirty_by_part);
        counts.filter(|(layout, _)| layout.part.bit() & parts != 0).map(|(_, count)| count).sum()
    }

    pub fn dirty_in_closed(&self) -> u32 {
        if self.closed == 0 { 0 } else { self.dirty_in(self.closed) }
    }

    pub fn dirty_in_open(&self) -> u32 {
        self.counts.dirty - self.dirty_in_closed()
    }

    #[inline]
    pub fn is_closed(&self, slot: CacheSlot) -> bool {
        self.closed != 0 && self.table.layout.part_of(slot).part.bit() & self.closed != 0
    }

    /// Has a set of parts take no new blocks, and the others take them again.
    pub fn close(&mut self, parts: u16) {
        let changed = std::mem::replace(&mut self.closed, parts) ^ parts;
        for layout in self.table.layout.parts.iter().filter(|layout| layout.part.bit() & changed != 0) {
            self.parked.grow(self.table.len() as usize);
            let is_closed = layout.part.bit() & parts != 0;
            let (from, to) = if is_closed {
                (&mut self.free, &mut self.parked)
            } else {
                (&mut self.parked, &mut self.free)
            };
            for word in layout.slots().start as usize / 64..layout.slots().end as usize / 64 {
                to.set_word(word, from.words()[word]);
                from.set_word(word, 0);
            }
        }
    }

    /// The next slots of closed parts, up to `most`, going round.
    pub fn next_closed(&mut self, most: u32) -> Range<u32> {
        let closed =
            self.table.layout.parts.iter().filter(|it| it.part.bit() & self.closed != 0).map(|it| it.slots());
        let ahead = closed.clone().map(|slots| slots.start.max(self.drain_cursor)..slots.end);
        let slots = ahead.chain(closed).find(|slots| !slots.is_empty()).unwrap_or(0..0);
        self.drain_cursor = slots.end.min(slots.start + most);
        slots.start..self.drain_cursor
    }

    /// Slots that are free or soon will be.
    pub fn unused(&self) -> usize {
        self.free.count() + self.retired.len()
    }

    /// Whether an id is the address of a page of a table.
    pub fn is_page(&self, block: ShardBlock) -> bool {
        block >= self.table.first_page
    }

    pub fn owner(&self, block: ShardBlock) -> VolumeId {
        self.table.owner(block)
    }

    #[inline]
    pub fn get(&self, slot: CacheSlot) -> Option<Entry> {
        self.table.get(slot)
    }

    /// Whether a slot holds nothing that anyone needs, even after a crash.
    pub fn is_free(&self, slot: CacheSlot) -> bool {
        self.free.contains(slot.0 as usize)
    }

    pub fn find(&self, block: ShardBlock) -> Option<(CacheSlot, Entry)> {
        let slot = self.index.find(block.0, |slot| self.table.block_of(slot))?;
        Some((slot, self.table.get(slot)?))
    }

    /// A lookup waits for memory twice, for its bucket and for its entry. After this, those of a request wait together.
    pub fn prefetch(&self, blocks: &[ShardBlock]) {
        let blocks = blocks.iter().copied();
        blocks.clone().for_each(|block| self.index.prefetch(block.0));
        if blocks.len() > 1 {
            blocks.for_each(|block| self.prefetch_entry(block));
        }
    }

    pub fn prefetch_entry(&self, block: ShardBlock) {
        self.index.guess(block.0).into_iter().for_each(|slot| self.table.prefetch(slot));
    }

    /// Each with whether it is due.
    pub fn dirty_blocks(&self) -> impl Iterator<Item = (ShardBlock, bool)> {
        self.table.entries().filter(|entry| entry.is_dirty()).map(|it| (it.block, it.flags.has(Flags::DUE)))
    }

    /// Changes an entry's flags or heat, which the journal need not know.
    pub fn hint(&mut self, slot: CacheSlot, entry: Entry) {
        self.set(slot, Some(entry));
    }

    pub fn set_heat(&mut self, slot: CacheSlot, heat: Heat) {
        self.table.set_heat(slot, heat);
    }

    /// Counts a row's blocks toward another volume: a clone, or the next to have it after a write that failed.
    fn hand_over(&mut self, row: u32, from: VolumeId, to: VolumeId) {
        for block in (0..CHUNK_BLOCKS).filter(|_| from != VolumeId::NONE) {
            if let Some((_, entry)) = self.find(ShardBlock::new(row, block)) {
                self.tenants.count(from.0, -1, -is_due(Some(entry)));
                self.tenants.count(to.0, 1, is_due(Some(entry)));
            }
        }
        self.table.set_owner(row, to);
    }

    /// Fills a slot from [`Self::allocate`], whose data has been written. Returns what it replaces.
    pub fn insert(&mut self, slot: CacheSlot, entry: Entry, volume: VolumeId) -> Option<Entry> {
        if self.owner(entry.block) != volume && !self.is_page(entry.block) {
            self.hand_over(entry.block.row(), self.owner(entry.block), volume);
        }
        self.set(slot, Some(entry));
        self.table.touch(slot);
        let old = self.index.insert(slot, |slot| self.table.block_of(slot));
        let replaced = old.map_or(NO_SLOT, |old| self.table.layout.stored(old)).into();
        let change = Change::Insert {
            slot: self.table.layout.stored(slot).into(),
            replaced,
            entry: entry.stored(volume),
            reserved: Default::default(),
        };
        let position = self.journal.append(self.shard, change);
        self.retire(old?, position)
    }

    /// Has a slot hold another block, which has none.
    pub fn rekey(&mut self, slot: CacheSlot, entry: Entry, block: ShardBlock) {
        self.index.remove(entry.block.0, |slot| self.table.block_of(slot));
        self.set(slot, None);
        self.insert(slot, Entry { block, ..entry }, self.owner(entry.block));
    }

    pub fn remove(&mut self, slot: CacheSlot) {
        self.index.remove(self.table.block_of(slot), |slot| self.table.block_of(slot));
        let position = self.journal.append(self.shard, Change::removal(self.table.layout.stored(slot)));
        self.retire(slot, position);
    }

    pub fn clean(&mut self, slot: CacheSlot) {
        self.set(slot, self.get(slot).map(Entry::cleaned));
        self.table.touch(slot);
        self.journal.append(
            self.shard,
            Change::Clean { slot: self.table.layout.stored(slot).into(), reserved: Default::default() },
        );
    }

    fn set(&mut self, slot: CacheSlot, entry: Option<Entry>) -> Option<Entry> {
        let old = self.table.get(slot);
        self.counts.add(old, -1, self.table.first_page);
        self.counts.add(entry, 1, self.table.first_page);
        let is_dirty = |entry: Option<Entry>| u32::from(entry.is_some_and(|entry| entry.is_dirty()));
        let in_part = &mut self.dirty_by_part[self.table.part_of(slot)];
        *in_part = *in_part + is_dirty(entry) - is_dirty(old);
        let change = (i32::from(entry.is_some()) - i32::from(old.is_some()), is_due(entry) - is_due(old));
        if let Some(either) = entry.or(old).filter(|_| change != (0, 0)) {
            self.tenants.count(self.table.owner(either.block).0, change.0, change.1);
        }
        self.table.set(slot, entry);
        old
    }

    fn retire(&mut self, slot: CacheSlot, position: Position) -> Option<Entry> {
        self.retired.push_back(Retired { slot, position, period: self.readers.period() });
        self.table.touch(slot);
        self.set(slot, None)
    }

    /// The number of slots that can be allocated now.
    pub fn available(&mut self) -> usize {
        let (durable, readers) = (self.journal.durable(), self.readers.clone());
        while let Some(retired) = self
            .retired
            .pop_front_if(|retired| retired.position <= durable && readers.has_ended(retired.period))
        {
            self.release(retired.slot);
        }
        self.free.count()
    }

    pub fn allocate(&mut self) -> Option<CacheSlot> {
        let slot = self.free.next_wrapping(self.cursor)?;
        self.free.remove(slot);
        self.cursor = slot + 1;
        Some(CacheSlot(slot as u32))
    }

    /// Gives back a slot that holds nothing.
    pub fn release(&mut self, slot: CacheSlot) {
        if self.is_closed(slot) { &mut self.parked } else { &mut self.free }.insert(slot.0 as usize);
        self.untrimmed.insert(slot.0 as usize / 64);
    }

    /// Takes the next 64 free slots in a row, from word `from` on, that have not been trimmed. It leaves at
    /// least `spare` free.
    pub fn take_untrimmed(&mut self, mut from: usize, spare: usize) -> Option<usize> {
        while self.available() >= spare + 64 {
            from = self.untrimmed.take_next(from)?;
            if self.free.words()[from] == u64::MAX {
                self.free.set_word(from, 0);
                return Some(from);
            }
        }
        None
    }

    pub fn release_trimmed(&mut self, word: usize) {
        if self.is_closed(CacheSlot(word as u32 * 64)) { &mut self.parked } else { &mut self.free }
            .set_word(word, u64::MAX);
    }

    pub fn take_changed_page(&mut self, from: u32) -> Option<(u32, Page)> {
        self.table.take_changed_page(from)
    }

    pub fn touch_page(&mut self, page: u32) {
        self.table.touch_page(page);
    }

    pub fn touch_all_pages(&mut self) {
        for slot in (0..self.table.len()).map(CacheSlot) {
            if self.table.get(slot).is_some() {
                self.table.touch(slot);
            }
        }
    }
}
