//! A shard's block ids. They are given out in rows, each of which is charged to one layer and has its blocks in one group.
//!
//! A **dense** row is for one chunk of a volume, and has the id of each block at that block's number. A **loose** row is
//! for scattered blocks, and gives out its ids in order. A row is free again once the maps hold none of its ids.
//! A [pack row](tierline_format::packs) counts with its owner, for that one's layer and in that one's group.

use std::ops::{Range, RangeInclusive};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use tierline_format::LayerId;
use tierline_format::address::{CHUNK_BLOCKS, ID_ROWS_MAX, ShardBlock};
use tierline_format::entries::{PLACES_PER_PAGE, RowEntry};
use tierline_format::packs::PackRow;
use tierline_policies::tiering::{Temperature, Tier};

use super::heap::Heap;
use super::packs::{Packing, Packs};
use super::resident::Resident;
use crate::store::context::Context;
use crate::util::bitmap::Bitmap;

/// No block has the id 0, and a slice must not straddle the first row.
pub const FIRST_ID_ROW: u32 = 16;

/// Blocks, by tier.
pub type Spread = [u64; Tier::ALL.len()];

pub struct Rows {
    lane: Rc<Context>,
    pub table: Resident,
    free: Bitmap,
    /// Rows are taken from below this one, as long as any is free there. It leaves as many as the shard has stripes.
    usual_end: u32,
    /// Where [`Self::free`] ends.
    end: u32,
    pub packs: Packs,
    /// The blocks that they take.
    by_group: Vec<u64>,
    /// The ids that are held.
    by_layer: FxHashMap<LayerId, Spread>,
    /// How many blocks fewer than those they take. The cells of rows that are free count for layer 0.
    saved_by_layer: FxHashMap<LayerId, i64>,
    saved: i64,
    /// How many units of the table of places are about a row in use.
    place_units: u32,
    /// For a layer and a group, the next id of the loose row that is being filled.
    open: FxHashMap<(LayerId, usize), ShardBlock>,
}

impl Rows {
    pub fn new(lane: Rc<Context>, table: Resident) -> Self {
        let stripes: u32 = lane.layout().groups.iter().map(|group| group.layout.rows()).sum();
        let (usual_end, groups) = ((FIRST_ID_ROW + stripes).min(ID_ROWS_MAX), lane.layout().groups.len());
        let mut rows = Self {
            lane,
            table,
            free: Bitmap::empty(0),
            usual_end,
            end: FIRST_ID_ROW,
            by_group: vec![0; groups],
            packs: Packs::default(),
            by_layer: FxHashMap::default(),
            saved_by_layer: FxHashMap::default(),
            saved: 0,
            place_units: 0,
            open: FxHashMap::default(),
        };
        rows.extend_to(usual_end);
        let mut next_unit = 0;
        for page in 0..rows.table.pages_end() {
            for (row, entry) in Vec::from_iter(rows.all_on(page)) {
                let units = rows.place_units_of(row);
                rows.place_units += (units.end() + 1).saturating_sub(next_unit.max(*units.start()));
                next_unit = units.end() + 1;
                rows.mark(row, true);
                match PackRow::of(entry) {
                    Some(pack) => {
                        rows.packs.all.insert((pack.owner, row));
                        if pack.is_pending || !rows.is_used(pack.owner) {
                            rows.packs.note_pending(row);
                        }
                    }
                    None => rows.count((entry, Packing::default()), 1),
                }
            }
        }
        let mut next_owner = 0;
        while let Some(&(owner, _)) = rows.packs.all.range((next_owner, 0)..).next() {
            rows.count(rows.with_packs(owner), 1);
            rows.count((rows.get(owner), Packing::default()), -1);
            rows.mark(owner, true);
            next_owner = owner + 1;
        }
        rows
    }

    fn extend_to(&mut self, end: u32) {
        let end = end.clamp(self.end, ID_ROWS_MAX);
        self.free.grow(end as usize);
        self.free.insert_range(self.end as usize..end as usize);
        self.end = end;
    }

    fn mark(&mut self, row: u32, is_used: bool) {
        self.extend_to(row + 1);
        if (FIRST_ID_ROW..self.end).contains(&row) {
            if is_used { self.free.remove(row as usize) } else { self.free.insert(row as usize) }
        }
    }

    fn all_on(&self, page: u32) -> impl Iterator<Item = (u32, RowEntry)> {
        self.table.entries_on::<RowEntry>(page).filter(|(row, entry)| entry.layer != 0 && *row < 1 << 24)
    }

    /// The rows in use that a page of the table has, but for pack rows.
    pub fn used_on(&self, page: u32) -> impl Iterator<Item = (u32, RowEntry)> {
        self.all_on(page).filter(|(_, entry)| PackRow::of(*entry).is_none())
    }

    pub fn pack(&self, row: u32) -> Option<PackRow> {
        PackRow::of(self.get(row))
    }

    pub fn packing(&self, owner: u32) -> Packing {
        let mut sum = Packing::default();
        for pack in self.packs.of(owner).filter_map(|row| self.pack(row)) {
            sum.rows += 1;
            sum.members += u32::from(pack.members);
            sum.cells += u32::from(pack.cells);
        }
        // More are counted if a page of their places was lost.
        Packing { members: sum.members.min(self.get(owner).blocks.get().into()), ..sum }
    }

    fn with_packs(&self, owner: u32) -> (RowEntry, Packing) {
        (self.get(owner), self.packing(owner))
    }

    /// The entry itself, or that of its owner if it is a pack row's.
    pub fn owning(&self, entry: RowEntry) -> RowEntry {
        PackRow::of(entry).map_or(entry, |pack| self.get(pack.owner))
    }

    pub fn get(&self, row: u32) -> RowEntry {
        self.table.get(row)
    }

    pub fn is_used(&self, row: u32) -> bool {
        self.get(row).layer != 0
    }

    pub fn is_in_place(&self, row: u32) -> bool {
        self.get(row).flags & RowEntry::IN_PLACE != 0
    }

    /// The index of the group that a row's blocks go to.
    pub fn group_of(&self, entry: RowEntry) -> usize {
        self.lane.layout().index_of(self.owning(entry).group).unwrap_or(0)
    }

    /// The pages of the table of places that have a row's ids.
    pub fn place_pages(row: u32) -> RangeInclusive<u32> {
        let ids = ShardBlock::new(row, 0).0 as u32;
        ids / PLACES_PER_PAGE..=(ids + (CHUNK_BLOCKS as u32 - 1)) / PLACES_PER_PAGE
    }

    /// The rows that have ids on some pages of the table of places.
    pub fn rows_on(pages: Range<u32>) -> Range<u32> {
        let [first, end] = [pages.start, pages.end].map(|page| u64::from(page) * u64::from(PLACES_PER_PAGE));
        (first / CHUNK_BLOCKS as u64) as u32..end.div_ceil(CHUNK_BLOCKS as u64) as u32
    }

    fn place_units_of(&self, row: u32) -> RangeInclusive<u32> {
        let (pages, unit_pages) = (Self::place_pages(row), self.lane.layout().store.unit_pages);
        pages.start() / unit_pages..=pages.end() / unit_pages
    }

    /// How many units of the table of places are about a row, and about no other that is in use.
    pub fn own_place_units(&self, row: u32) -> u32 {
        let pages = self.lane.layout().store.unit_pages;
        let is_own = |unit: &u32| {
            Self::rows_on(unit * pages..(unit + 1) * pages).all(|other| other == row || !self.is_used(other))
        };
        self.place_units_of(row).filter(is_own).count() as u32
    }

    pub fn place_units(&self) -> u32 {
        self.place_units
    }

    fn count(&mut self, (entry, packing): (RowEntry, Packing), sign: i64) {
        let (layer, group, saved) =
            (LayerId(entry.layer.get()), self.group_of(entry), sign * packing.saved());
        let blocks = if layer.0 == 0 { 0 } else { sign * i64::from(entry.blocks.get()) };
        self.by_group[group] = self.by_group[group].wrapping_add_signed(blocks - saved);
        if saved != 0 {
            self.saved += saved;
            if *self.saved_by_layer.entry(layer).and_modify(|sum| *sum += saved).or_insert(saved) == 0 {
                self.saved_by_layer.remove(&layer);
            }
        }
        if blocks == 0 {
            return;
        }
        let spread = self.by_layer.entry(layer).or_default();
        let tier = &mut spread[self.lane.layout().groups[group].tier as usize];
        *tier = tier.wrapping_add_signed(blocks);
        if *spread == Spread::default() {
            self.by_layer.remove(&layer);
        }
    }

    pub(super) fn set(&mut self, heap: &mut Heap, row: u32, new: RowEntry) {
        let old = self.get(row);
        let owner = PackRow::of(new).or(PackRow::of(old)).map_or(row, |pack| pack.owner);
        let before = self.with_packs(owner);
        heap.set(&mut self.table, row, new);
        self.follow_packs(owner, row, new);
        self.count(self.with_packs(owner), 1);
        self.count(before, -1);
        if (old.layer == 0) != (new.layer == 0) {
            let units = self.own_place_units(row);
            self.place_units =
                if new.layer == 0 { self.place_units - units } else { self.place_units + units };
            // No other chunk gets a row that cells still belong to.
            for row in [row, owner] {
                self.mark(row, self.is_used(row) || self.packs.has_any_of(row));
            }
        }
        let key = (LayerId(old.layer.get()), self.group_of(old));
        if (old.layer, old.group) != (new.layer, new.group)
            && self.open.get(&key).is_some_and(|id| id.row() == row)
        {
            self.open.remove(&key);
        }
    }

    fn follow_packs(&mut self, owner: u32, row: u32, new: RowEntry) {
        let Packs { all, pending, .. } = &mut self.packs;
        match PackRow::of(new) {
            Some(pack) => {
                all.insert((owner, row));
                pending.extend(pack.is_pending.then_some(row));
            }
            None if owner != row => _ = all.remove(&(owner, row)),
            None if new.layer == 0 => pending.extend(all.range((row, 0)..=(row, u32::MAX)).map(|it| it.1)),
            None => return,
        }
        if self.packs.has_pending() {
            self.lane.packs_pending.notify();
        }
    }

    /// Pack rows lie beyond the usual ones, in the order of their owners. `room` is in blocks, which all still need ids.
    pub fn free_pack_row(&mut self, owner: u32, room: i64) -> Option<u32> {
        (i64::from(self.left()) - room / CHUNK_BLOCKS as i64 > i64::from(ID_ROWS_MAX / 8)).then_some(())?;
        let wish = self.usual_end + owner.saturating_sub(FIRST_ID_ROW);
        if self.free.next(wish as usize).is_none() {
            self.extend_to(self.end.max(wish) + 1);
        }
        self.free.next(wish as usize).map(|row| row as u32).or_else(|| self.free_loose_row())
    }

    fn left(&self) -> u32 {
        self.free.count() as u32 + (ID_ROWS_MAX - self.end)
    }

    /// The free row nearest after the `wish`th.
    pub fn free_row(&mut self, wish: u32) -> Option<u32> {
        let wish = FIRST_ID_ROW + wish % (self.usual_end - FIRST_ID_ROW);
        if self.free.count() == 0 {
            self.extend_to(self.end + self.end / 8);
        }
        let usual = self.free.next(wish as usize).filter(|row| *row < self.usual_end as usize);
        usual.or_else(|| self.free.next(0)).map(|row| row as u32)
    }

    /// Loose rows are taken from the other end, so that they keep chunks from their wishes as late as possible.
    pub fn free_loose_row(&mut self) -> Option<u32> {
        self.free.previous(self.usual_end as usize).map(|row| row as u32).or_else(|| self.free_row(0))
    }

    /// Whether so few rows are left that none may be given to a chunk that does not fill it.
    pub fn are_scarce(&self) -> bool {
        self.left() < ID_ROWS_MAX / 16
    }

    /// The first of `count` ids that a layer's open row in a group still has.
    pub fn open_ids(&self, layer: LayerId, group: usize, count: usize) -> Option<ShardBlock> {
        self.open.get(&(layer, group)).copied().filter(|next| next.within_chunk() + count <= CHUNK_BLOCKS)
    }

    /// Notes that a loose row has given out its ids up to `last`.
    pub(super) fn advance(&mut self, last: ShardBlock) {
        let (entry, next) = (self.get(last.row()), ShardBlock(last.0 + 1));
        let key = (LayerId(entry.layer.get()), self.group_of(entry));
        if next.within_chunk() == 0 {
            self.open.remove(&key);
        } else {
            self.open.insert(key, next);
        }
    }

    pub fn blocks_in(&self, group: usize) -> u64 {
        self.by_group[group]
    }

    /// How many blocks a layer takes.
    pub fn blocks_of(&self, layer: LayerId) -> u64 {
        let held: u64 = self.by_layer.get(&layer).map_or(0, |spread| spread.iter().sum());
        held.saturating_add_signed(-self.saved_by_layer.get(&layer).unwrap_or(&0))
    }

    /// The blocks that compression saves.
    pub fn saved(&self) -> i64 {
        self.saved
    }

    pub fn savings(&self) -> &FxHashMap<LayerId, i64> {
        &self.saved_by_layer
    }

    pub fn spreads(&self) -> &FxHashMap<LayerId, Spread> {
        &self.by_layer
    }

    /// Changes the temperatures on a page of the table, and has the next checkpoint save them.
    pub fn save_temperatures(&mut self, page: u32, change: fn(Temperature) -> Temperature) {
        for (row, _) in Vec::from_iter(self.used_on(page).filter(|(_, entry)| entry.temperature != 0)) {
            self.heat(row, change);
            self.table.touch(page);
        }
    }

    pub fn heat(&mut self, row: u32, change: impl FnOnce(Temperature) -> Temperature) {
        if let Some(entry) =
            self.table.hint::<RowEntry>(row).filter(|it| it.layer != 0 && PackRow::of(**it).is_none())
        {
            entry.temperature.set(change(Temperature(entry.temperature.get())).0);
        }
    }
}
