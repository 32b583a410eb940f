//! What a shard keeps in memory of its space: its ids, its stripes and its heap, and what it has promised of them.
//!
//! A block counts as used from when it gets an id. Volumes cannot fill the cleaner's reserve, so each has a place to go to.
//! The heap keeps enough free for the tables of all ids and all stripes, so no overwrite needs more of that either.

mod heap;
mod packs;
mod resident;
mod rows;
mod stripes;
mod units;

use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

pub use heap::Heap;
pub use resident::{Entry, Resident};
pub use rows::{FIRST_ID_ROW, Rows, Spread};
use rustc_hash::FxHashMap;
pub use stripes::{Age, Extent, Stripes};
use tierline_format::LayerId;
use tierline_format::address::{CHUNK_BLOCKS, Shard, ShardBlock};
use tierline_format::entries::{LogEntry, PLACES_PER_PAGE, RowEntry, STRIPES_PER_PAGE, StripeEntry};
use tierline_format::packs::PackRow;
use tierline_format::table::Kind;
use tierline_policies::tiering::{Room, TieringPolicy, first_place};
pub use units::Home;

use crate::store::context::{Context, Leaving};

const CHUNK: i64 = CHUNK_BLOCKS as i64;
/// New blocks leave this many units of the heap for discards and merges.
const UNITS_FOR_FREEING: u32 = 8;
/// However small the reserve is, this many stripes are kept from everyone. With fewer the cleaner could not work.
const STRIPES_KEPT: i64 = 2;

/// Who asks for space, from the one that has to leave the most for others to the one that may take all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    Host,
    /// A volume that has reserved its space, or work that frees space.
    Promised,
    /// The store, for blocks that have their ids.
    Store,
}

pub struct Space {
    lane: Rc<Context>,
    shard: Shard,
    pub heap: Heap,
    pub rows: Rows,
    pub stripes: Stripes,
    /// The layers that are sure of space, and for how many rows.
    reservations: FxHashMap<LayerId, u32>,
    /// The blocks that they have yet to take.
    promised: u64,
}

impl Space {
    pub fn new(lane: Rc<Context>, shard: Shard, heap: Heap, [rows, stripes]: [Resident; 2]) -> Self {
        let stripes = Stripes::new(lane.clone(), stripes, heap.free.books().map(|book| book.row));
        let rows = Rows::new(lane.clone(), rows);
        Self { lane, shard, heap, rows, stripes, reservations: FxHashMap::default(), promised: 0 }
    }

    /// Of those that it has.
    pub fn resident(&mut self, kind: Kind) -> Option<&mut Resident> {
        let tables =
            [&mut self.heap.root, &mut self.heap.homes, &mut self.rows.table, &mut self.stripes.table];
        tables.into_iter().find(|table| table.kind == kind)
    }

    fn groups(&self) -> std::ops::Range<usize> {
        0..self.stripes.shares.len()
    }

    /// In blocks: those with an id, less what compression saves, and the books.
    pub fn used_in(&self, group: usize) -> u64 {
        self.rows.blocks_in(group) + u64::from(self.stripes.shares[group].books) * CHUNK_BLOCKS as u64
    }

    pub fn used(&self) -> u64 {
        self.groups().map(|group| self.used_in(group)).sum()
    }

    /// How many blocks volumes may have in a group.
    fn capacity_of(&self, group: usize) -> i64 {
        let (layout, share) = (&self.lane.layout().groups[group], &self.stripes.shares[group]);
        let reserve = layout.layout.rows() - layout.usable_rows();
        let is_leaving = self.lane.leaving.borrow().group == Some(group);
        if is_leaving { 0 } else { i64::from((share.usable + share.books).saturating_sub(reserve)) * CHUNK }
    }

    /// How many more blocks a group takes. It is negative if the group has too many.
    pub fn room_in(&self, group: usize) -> i64 {
        self.capacity_of(group) - self.used_in(group) as i64
    }

    /// The same of the shard, without what is promised.
    pub fn room(&self) -> i64 {
        self.groups().map(|group| self.room_in(group)).sum::<i64>() - self.promised as i64
    }

    /// How many more blocks the stripes take before the cleaner could not work.
    fn utmost_room(&self) -> i64 {
        let stripes: i64 = self.stripes.shares.iter().map(|share| i64::from(share.usable)).sum();
        (stripes - STRIPES_KEPT) * CHUNK - self.groups().map(|it| self.rows.blocks_in(it) as i64).sum::<i64>()
    }

    /// How many blocks too many the shard would have, if nothing were leaving now and then these rows were.
    pub fn excess_without(&self, leaving: &Leaving) -> u64 {
        let lost = |rows: &std::ops::Range<u32>| {
            let is_for_root = self.lane.layout().group_of(rows.start) != leaving.group;
            if is_for_root { rows.len() as i64 * CHUNK } else { 0 }
        };
        let lost = leaving.group.map_or(0, |group| self.capacity_of(group))
            + leaving.rows.iter().map(lost).sum::<i64>();
        // The pages that the group has may come to need books, which hold at least a quarter as many as a stripe has blocks.
        let pages = leaving
            .group
            .map_or(0, |group| self.heap.pages_in(group))
            .saturating_sub(self.heap.free_pages_outside(leaving.group));
        (lost + 4 * pages as i64 - self.room()).max(0) as u64
    }

    pub fn admits(&self, blocks: u64, claim: Claim) -> bool {
        self.room() >= blocks as i64 || (claim != Claim::Host && self.utmost_room() >= blocks as i64)
    }

    /// The blocks that are promised to volumes, or kept from them as format 1 left too small a reserve or a group is leaving.
    pub fn withheld(&self) -> u64 {
        let capacity: i64 = self.groups().map(|group| self.capacity_of(group)).sum();
        self.promised + (i64::from(self.lane.geometry.data_rows) * CHUNK - capacity) as u64
    }

    fn untaken(&self, layer: LayerId, rows: u32) -> u64 {
        (u64::from(rows) * CHUNK_BLOCKS as u64).saturating_sub(self.rows.blocks_of(layer))
    }

    fn promised_to(&self, layer: LayerId) -> u64 {
        self.reservations.get(&layer).map_or(0, |rows| self.untaken(layer, *rows))
    }

    /// Replaces the reservations, and returns how many rows they lack.
    pub fn reserve(&mut self, reservations: &[(LayerId, u32)]) -> u64 {
        self.reservations = reservations.iter().copied().collect();
        self.promised = reservations.iter().map(|(layer, _)| self.promised_to(*layer)).sum();
        self.note_utilization();
        self.lacking(reservations)
    }

    /// How many rows these reservations would lack in place of the present ones.
    pub fn lacking(&self, reservations: &[(LayerId, u32)]) -> u64 {
        let wanted: u64 = reservations.iter().map(|(layer, rows)| self.untaken(*layer, *rows)).sum();
        let room = (self.room() + self.promised as i64).max(0) as u64;
        wanted.saturating_sub(room).div_ceil(CHUNK_BLOCKS as u64)
    }

    pub fn note_utilization(&self) {
        let size = u64::from(self.lane.geometry.data_rows) * CHUNK_BLOCKS as u64;
        self.lane.utilization.note(self.shard, self.used() + self.withheld(), size);
    }

    /// It appends up to a record, or four for the first row of a page, which may take a unit of the heap.
    pub fn set_row(&mut self, row: u32, entry: RowEntry) {
        let mut layers = [self.rows.get(row), entry].map(|it| LayerId(self.rows.owning(it).layer.get()));
        layers[1].0 *= u32::from(layers[0] != layers[1]);
        self.promised -= layers.iter().map(|layer| self.promised_to(*layer)).sum::<u64>();
        self.rows.set(&mut self.heap, row, entry);
        self.promised += layers.iter().map(|layer| self.promised_to(*layer)).sum::<u64>();
        self.note_utilization();
    }

    /// Changes a row if it is a pack row. It appends up to a record.
    pub fn change_pack(&mut self, row: u32, change: impl FnOnce(PackRow) -> PackRow) {
        if let Some(pack) = self.rows.pack(row) {
            self.set_row(row, change(pack).entry());
        }
    }

    /// How many units of the heap a row takes if it is new, now or once its blocks are stored.
    pub fn units_for_row(&self, row: u32) -> u32 {
        let lacks_page = || self.heap.lacks(self.rows.table.page_of::<RowEntry>(row));
        if self.rows.is_used(row) { 0 } else { self.rows.own_place_units(row) + u32::from(lacks_page()) }
    }

    /// What a free row becomes, before any of its ids is held.
    pub fn new_row(&self, layer: LayerId, group: usize, flags: u8) -> RowEntry {
        let group = self.lane.layout().groups[group].layout.number;
        RowEntry { layer: layer.0.into(), group, flags, ..RowEntry::default() }
    }

    /// Counts more ids of a row as held. `entry` is what it has now, or is to have if it is free.
    pub fn hold(&mut self, row: u32, entry: RowEntry, ids: u32) {
        self.set_row(row, RowEntry { blocks: entry.blocks.get().saturating_add(ids as u16).into(), ..entry });
    }

    /// The first of `count` ids that a layer's open loose row still has, in a group with room for them.
    pub fn open_ids(&self, layer: LayerId, count: usize) -> Option<ShardBlock> {
        let has_room = |group: &usize| self.room_in(*group) >= count as i64 || self.roomiest() == *group;
        self.groups().find_map(|group| self.rows.open_ids(layer, group, count).filter(|_| has_room(&group)))
    }

    /// Notes that a loose row has given out its ids up to `last`.
    pub fn advance(&mut self, last: ShardBlock) {
        self.rows.advance(last);
    }

    /// Counts blocks that were just written to a pinned stripe.
    pub fn add_live(&mut self, row: u32, blocks: usize, is_ordered: bool) {
        let generation = self.lane.groups.ssd.membership.generation.load(SeqCst) as u32;
        self.stripes.add_live(&mut self.heap, row, blocks, is_ordered, generation);
    }

    /// The group for `blocks` new blocks of a layer: that of the rest of the slice of `row` if it has room, and else
    /// where the policy says.
    pub fn group_for(&self, layer: LayerId, row: u32, blocks: u64, policy: TieringPolicy) -> usize {
        if self.groups().len() == 1 {
            return 0;
        }
        let (rows, has_room) =
            (self.lane.geometry.slice_rows(), |group| self.room_in(group) >= blocks as i64);
        let slice = (row / rows * rows..).take(rows as usize).map(|row| self.rows.get(row));
        let mut neighbours = slice.filter(|it| it.layer == layer.0).map(|entry| self.rows.group_of(entry));
        let rooms = self.groups().map(|group| Room {
            tier: self.lane.layout().groups[group].tier,
            free: if has_room(group) {
                (self.room_in(group) as u64).div_ceil(CHUNK as u64) as u32
            } else {
                0
            },
        });
        (neighbours.find(|group| has_room(*group)))
            .or_else(|| first_place(policy, rooms, u64::from(layer.0) << 32 | u64::from(row / rows)))
            .unwrap_or_else(|| self.roomiest())
    }

    /// Of the groups that stay.
    pub fn roomiest(&self) -> usize {
        let staying = self.groups().filter(|group| self.lane.leaving.borrow().group != Some(*group));
        staying.max_by_key(|group| self.room_in(*group)).unwrap_or(0)
    }

    /// How many more units the tables of all stripes, and of the ids in use, can come to take.
    fn units_owed(&self) -> u32 {
        let unit_pages = self.lane.layout().store.unit_pages;
        let staying = self.groups().filter(|group| self.lane.leaving.borrow().group != Some(*group));
        let layouts = staying.map(|group| &self.lane.layout().groups[group].layout);
        let for_rows = |kind, per_page: u32| {
            // The first band of a group of format 1 has its checksums where that left them.
            let is_fixed = |layout: &tierline_format::store::GroupLayout| {
                kind == Kind::Checksums && layout.checksums.is_some()
            };
            let bands = layouts.clone().flat_map(|layout| &layout.bands[usize::from(is_fixed(layout))..]);
            let units = bands.map(|band| band.rows.div_ceil(per_page * unit_pages) + 1).sum::<u32>();
            units.saturating_sub(self.heap.units_of(kind))
        };
        for_rows(Kind::Checksums, STRIPES_PER_PAGE)
            + for_rows(Kind::Owners, STRIPES_PER_PAGE)
            + for_rows(Kind::Stripes, StripeEntry::PER_PAGE)
            + self.rows.place_units().saturating_sub(self.heap.units_of(Kind::Places))
    }

    /// How many units have to be free for `claim` to take `units`.
    pub fn units_wanted(&self, units: u32, claim: Claim) -> u32 {
        let per_unit = u64::from(PLACES_PER_PAGE * self.lane.layout().store.unit_pages);
        // An eighth more is for leaves and for the other tables.
        let promised = (self.promised + self.promised / 8).div_ceil(per_unit) as u32;
        let owed = self.units_owed();
        units
            + Heap::OWN_UNITS
            + match claim {
                Claim::Host => owed + owed / 128 + promised + UNITS_FOR_FREEING,
                Claim::Promised => owed,
                Claim::Store => 0,
            }
    }

    /// The group from which `claim` may take a stripe for a book.
    pub fn group_for_book(&self, claim: Claim) -> Option<usize> {
        let may_take = self.room() >= CHUNK || (claim != Claim::Host && self.utmost_room() >= 2 * CHUNK);
        may_take.then(|| self.roomiest())
    }

    /// Says whether the group had a stripe to spare. It appends up to four records.
    pub fn add_book(&mut self, group: usize) -> bool {
        self.stripes.cool();
        let Some(row) = self.stripes.shares[group].has_spare().then(|| self.stripes.take(group, 0)).flatten()
        else {
            return false;
        };
        self.stripes.set_book(row, true);
        self.heap.add_book(row);
        self.note_utilization();
        true
    }

    /// For a book in which no unit is in use, while nobody writes pages.
    pub fn remove_book(&mut self, row: u32) {
        self.heap.remove_book(row);
        self.stripes.set_book(row, false);
        self.note_utilization();
    }

    /// The row of a book that the heap can do without.
    pub fn spare_book(&self) -> Option<u32> {
        let (row, units) = self.heap.free.unused_book()?;
        // The log would soon make it a book again.
        let log_pages = if self.heap.units_of(Kind::Log) > 0 { self.lane.geometry.log_frames() } else { 0 };
        let for_log = LogEntry::pages_for(log_pages).div_ceil(self.lane.layout().store.unit_pages);
        let wanted = self.units_wanted(units + UNITS_FOR_FREEING + for_log, Claim::Host);
        (self.heap.free.count() >= wanted).then_some(row)
    }

    /// Takes in that other rows are leaving.
    pub fn recount(&mut self) {
        self.heap.index().expect("it was indexed before");
        self.stripes.recount();
        self.note_utilization();
    }
}
