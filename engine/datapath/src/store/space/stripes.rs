//! A shard's stripes: how many live blocks each has, which are free, and which are being filled.
//!
//! Invariants:
//! - A stripe's count is the number of ids whose place is in it, and changes in the same atomic group of records.
//! - A stripe is free only once its count is durably 0 and nobody has it pinned.
//! - Each stripe row is written once between two times that its stripe is free.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};
use tierline_format::Failure;
use tierline_format::address::CHUNK_BLOCKS;
use tierline_format::entries::StripeEntry;
use tierline_format::placement::Stripes as Shape;
use tierline_policies::cleaning;

use super::heap::Heap;
use super::resident::Resident;
use crate::journal::Position;
use crate::store::context::Context;
use crate::util::bitmap::Bitmap;

/// Stripes are filled this many stripe rows at a time, so that a run of as many blocks stays on one device.
const DEPTH_STEP: usize = 4;
/// Fewer blocks than this take only the stripe rows that they need.
const STEPPED_BLOCKS_MIN: usize = 32;

/// Blocks that have outlived their stripe are likely to stay, so they get stripes of their own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Age {
    Fresh,
    Survivors,
}

/// Stripe rows that a writer may fill, in a stripe that is pinned for it.
#[derive(Clone, Debug)]
pub struct Extent {
    pub row: u32,
    pub depths: Range<usize>,
    /// How many of the writer's blocks fit.
    pub blocks: usize,
}

#[derive(Clone, Copy, Default)]
struct Pins {
    all: u32,
    /// Those of them that may yet add blocks: a head, a write in flight, or a book.
    writing: u32,
    /// When a block last died while it was pinned.
    changed: Position,
}

/// The shard's part of a group.
#[derive(Clone, Default)]
pub struct Share {
    /// Its stripes that are neither books nor leaving.
    pub usable: u32,
    pub free: u32,
    pub books: u32,
    live: u64,
    floor: u32,
    /// By age: the stripe that is being filled, and its next stripe row.
    heads: [Option<(u32, usize)>; 2],
    cursor: u32,
    /// How many writers wait for the cleaner.
    pub waiters: u32,
    /// How often the cleaner has given up on them, and why it last did.
    pub refusals: (u64, Option<Failure>),
    /// How often it has also told those of them to give up that have stripes pinned.
    pub pinners_refusals: u64,
    /// How many waits have ended with a stripe.
    pub served: u64,
}

impl Share {
    /// How many stripes would be free if the live blocks were packed.
    pub fn possible(&self) -> u32 {
        self.usable.saturating_sub(self.live.div_ceil(CHUNK_BLOCKS as u64) as u32)
    }

    pub fn floor(&self) -> u32 {
        self.floor
    }

    /// Whether a writer other than the cleaner can take a stripe.
    pub fn has_spare(&self) -> bool {
        self.free > self.floor
    }

    pub fn has_head(&self, age: Age) -> bool {
        self.heads[age as usize].is_some()
    }
}

pub struct Stripes {
    lane: Rc<Context>,
    pub table: Resident,
    pub shares: Vec<Share>,
    free: Bitmap,
    pins: FxHashMap<u32, Pins>,
    /// Stripes that are empty, each with the position at which that is durable.
    cooling: VecDeque<(Position, u32)>,
    /// Stripes with blocks whose owners are not known, as a page of a table was lost.
    pub unmovable: FxHashSet<u32>,
}

impl Stripes {
    pub fn new(lane: Rc<Context>, table: Resident, books: impl Iterator<Item = u32>) -> Self {
        let mut stripes = Self {
            table,
            shares: vec![Share::default(); lane.layout().groups.len()],
            free: Bitmap::empty(0),
            pins: FxHashMap::with_capacity_and_hasher(1024, Default::default()),
            cooling: VecDeque::with_capacity(256),
            unmovable: FxHashSet::default(),
            lane,
        };
        for row in books {
            stripes.pins.insert(row, Pins { all: 1, writing: 1, changed: Position::default() });
            stripes.share_of(row).into_iter().for_each(|share| share.books += 1);
        }
        stripes.recount();
        stripes
    }

    /// Works out which are free, for a new table or for other rows that are leaving.
    pub fn recount(&mut self) {
        let lane = self.lane.clone();
        let layout = lane.layout();
        self.free = Bitmap::empty(layout.rows_end() as usize);
        let bands = layout.groups.iter().flat_map(|group| &group.layout.bands);
        bands.for_each(|band| self.free.insert_range(band.first_row as usize..band.row_range().end as usize));
        let leaving = lane.leaving.borrow();
        leaving.rows.iter().cloned().flatten().for_each(|row| self.free.remove(row as usize));
        let count = |free: &Bitmap, group: usize| {
            let bands = layout.groups[group].layout.bands.iter().map(|band| band.row_range());
            bands.map(|rows| free.count_in(rows.start as usize..rows.end as usize) as u32).sum::<u32>()
        };
        for (index, (share, group)) in self.shares.iter_mut().zip(&layout.groups).enumerate() {
            share.usable = count(&self.free, index).saturating_sub(share.books);
            (share.live, share.floor) = (0, cleaning::floor(group.layout.rows() - group.data_rows));
        }
        for (row, entry) in self.table.entries::<StripeEntry>().filter(|(_, entry)| entry.live_blocks() > 0) {
            if let Some(group) = layout.group_of(row).filter(|_| self.free.take(row as usize)) {
                self.shares[group].live += u64::from(entry.live_blocks());
            }
        }
        let held = self.pins.keys().copied().chain(self.cooling.iter().map(|(_, row)| *row));
        held.for_each(|row| _ = self.free.take(row as usize));
        (0..self.shares.len()).for_each(|group| self.shares[group].free = count(&self.free, group));
        for group in 0..self.shares.len() {
            if self.shares[group].heads.iter().flatten().any(|(row, _)| leaving.has_row(*row)) {
                self.close_heads(group, &[Age::Fresh, Age::Survivors]);
            }
        }
        lane.stripes_changed.notify();
    }

    fn share_of(&mut self, row: u32) -> Option<&mut Share> {
        self.lane.layout().group_of(row).map(|group| &mut self.shares[group])
    }

    fn shape(&self, group: usize) -> Shape {
        self.lane.layout().groups[group].placement.stripes
    }

    pub fn get(&self, row: u32) -> StripeEntry {
        self.table.get(row)
    }

    pub fn live(&self, row: u32) -> u32 {
        self.get(row).live_blocks().into()
    }

    /// Counts blocks that were just written to a pinned stripe.
    pub(super) fn add_live(
        &mut self,
        heap: &mut Heap,
        row: u32,
        blocks: usize,
        is_ordered: bool,
        generation: u32,
    ) {
        let live = (self.live(row) + blocks as u32) as u16;
        let live = live | if is_ordered && live > 0 { StripeEntry::ORDERED } else { 0 };
        heap.set(&mut self.table, row, StripeEntry { live: live.into(), generation: generation.into() });
        self.count_live(row, blocks as i64);
    }

    /// Counts blocks that have died.
    pub fn remove_live(&mut self, row: u32, blocks: usize) {
        let (entry, blocks) = (self.get(row), self.live(row).min(blocks as u32) as u16);
        if blocks == 0 {
            return;
        }
        let live = if blocks == entry.live_blocks() { 0 } else { entry.live.get() - blocks };
        self.table.set(row, StripeEntry { live: live.into(), ..entry });
        self.count_live(row, -i64::from(blocks));
        match self.pins.get_mut(&row) {
            Some(pins) => pins.changed = self.lane.journal.appended(),
            None => self.retire_if_empty(row),
        }
    }

    fn count_live(&mut self, row: u32, change: i64) {
        if !self.lane.leaving.borrow().has_row(row) {
            self.share_of(row)
                .into_iter()
                .for_each(|share| share.live = share.live.saturating_add_signed(change));
        }
    }

    fn retire_if_empty(&mut self, row: u32) {
        if self.live(row) == 0 && !self.free.contains(row as usize) {
            self.unmovable.remove(&row);
            self.cooling.push_back((self.lane.journal.appended(), row));
            self.lane.stripes_changed.notify();
        }
    }

    /// Frees the stripes that are durably empty.
    pub fn cool(&mut self) {
        let durable = self.lane.journal.durable();
        while let Some((_, row)) = self.cooling.pop_front_if(|(position, _)| *position <= durable) {
            let is_idle =
                self.live(row) == 0 && !self.pins.contains_key(&row) && !self.free.contains(row as usize);
            if let Some(group) = self.lane.layout().group_of(row).filter(|_| is_idle)
                && !self.lane.leaving.borrow().has_row(row)
            {
                self.free.insert(row as usize);
                self.shares[group].free += 1;
                // The cleaner has no more reason to wake them.
                if self.shares[group].waiters > 0 {
                    self.lane.stripes_changed.notify();
                }
            }
        }
    }

    pub fn is_cooling(&self) -> bool {
        !self.cooling.is_empty()
    }

    /// Keeps a stripe that has live blocks from being written again until [`Self::unpin`].
    pub fn pin(&mut self, row: u32) {
        self.pins.entry(row).or_default().all += 1;
    }

    pub fn unpin(&mut self, row: u32) {
        let Some(pins) = self.pins.get_mut(&row) else { return };
        pins.all -= 1;
        if pins.all == 0 {
            self.pins.remove(&row);
            self.retire_if_empty(row);
        }
    }

    /// The same for any stripe. One that is free is not so until it has been unpinned, and has cooled.
    pub fn hold_back(&mut self, row: u32) {
        if self.free.take(row as usize) {
            self.share_of(row).into_iter().for_each(|share| share.free -= 1);
        }
        self.pin(row);
    }

    /// Takes a stripe that the caller has held back, if nobody else has it pinned and it is durably empty.
    /// The cleaner could never free another if this took its last.
    pub fn take_held_back(&mut self, row: u32) -> bool {
        let is_idle = self
            .pins
            .get(&row)
            .is_some_and(|pins| pins.all == 1 && pins.changed <= self.lane.journal.durable());
        let is_taken = is_idle
            && self.share_of(row).is_some_and(|share| share.free >= share.floor)
            && self.live(row) == 0
            && !self.lane.leaving.borrow().has_row(row)
            && self.cooling.iter().all(|it| it.1 != row);
        if is_taken {
            self.pin_for_writing(row);
        }
        is_taken
    }

    fn pin_for_writing(&mut self, row: u32) {
        let pins = self.pins.entry(row).or_default();
        (pins.all, pins.writing) = (pins.all + 1, pins.writing + 1);
    }

    /// For a stripe that was taken, or that an [`Extent`] is in.
    pub fn end_writing(&mut self, row: u32) {
        self.pins.entry(row).and_modify(|pins| pins.writing -= 1);
        self.unpin(row);
    }

    pub fn is_pinned(&self, row: u32) -> bool {
        self.pins.contains_key(&row)
    }

    pub fn is_being_written(&self, row: u32) -> bool {
        self.pins.get(&row).is_some_and(|pins| pins.writing > 0)
    }

    /// Whether stripes are going to be freed or filled without the cleaner's help.
    pub fn is_settling(&self) -> bool {
        let lasting: u32 =
            (self.shares.iter()).map(|it| it.books + it.heads.iter().flatten().count() as u32).sum();
        self.is_cooling() || self.pins.values().map(|pins| pins.writing).sum::<u32>() > lasting
    }

    /// Whether a stripe is going to be free once it is unpinned.
    pub fn has_pinned_empty(&self) -> bool {
        self.pins.iter().any(|(row, pins)| pins.writing == 0 && self.live(*row) == 0)
    }

    /// The group's free stripe nearest after a row, going round.
    pub fn next_free(&self, group: usize, from: u32) -> Option<u32> {
        let bands = &self.lane.layout().groups[group].layout.bands;
        let first_after = |from: u32| {
            bands.iter().map(|band| band.row_range()).find_map(|rows| {
                self.free.next(rows.start.max(from) as usize).filter(|row| *row < rows.end as usize)
            })
        };
        first_after(from).or_else(|| first_after(0)).map(|row| row as u32)
    }

    /// Takes that stripe.
    pub fn take(&mut self, group: usize, from: u32) -> Option<u32> {
        let row = self.next_free(group, from)?;
        self.free.remove(row as usize);
        self.shares[group].free -= 1;
        self.pin_for_writing(row);
        self.lane.stripes_changed.notify();
        Some(row)
    }

    /// Takes a stripe for one chunk.
    pub fn take_whole(&mut self, group: usize, from: u32, blocks: usize) -> Option<Extent> {
        Some(Extent { row: self.take(group, from)?, depths: 0..self.shape(group).depth, blocks })
    }

    /// Has a stripe that was taken count as a book, or a book as an empty stripe.
    pub(super) fn set_book(&mut self, row: u32, is_book: bool) {
        let (change, is_leaving) = (if is_book { 1 } else { -1 }, self.lane.leaving.borrow().has_row(row));
        if let Some(share) = self.share_of(row) {
            share.books = share.books.wrapping_add_signed(change);
            share.usable = share.usable.saturating_add_signed(if is_leaving { 0 } else { -change });
        }
        if !is_book {
            self.end_writing(row);
        }
    }

    /// Takes stripe rows for up to `blocks` from a head, which begins a free stripe if it has none.
    pub fn extend(&mut self, group: usize, age: Age, blocks: usize) -> Option<Extent> {
        let (row, first) = match self.shares[group].heads[age as usize] {
            Some(head) => head,
            None => {
                self.shares[group].cursor = self.take(group, self.shares[group].cursor)?;
                (self.shares[group].cursor, 0)
            }
        };
        let (shape, mut end, mut room) = (self.shape(group), first, 0);
        let steps = age == Age::Fresh && shape.data_columns > 1 && blocks >= STEPPED_BLOCKS_MIN;
        while end < shape.depth && (room < blocks || (steps && !end.is_multiple_of(DEPTH_STEP))) {
            (room, end) = (room + shape.blocks_at(end), end + 1);
        }
        // The head's own pin goes to its last writer.
        self.shares[group].heads[age as usize] = (end < shape.depth).then_some((row, end));
        if end < shape.depth {
            self.pin_for_writing(row);
        }
        Some(Extent { row, depths: first..end, blocks: blocks.min(room) })
    }

    fn room_in_head(&self, group: usize, age: Age) -> usize {
        let shape = self.shape(group);
        let depths = self.shares[group].heads[age as usize].map_or(0..0, |(_, depth)| depth..shape.depth);
        depths.map(|depth| shape.blocks_at(depth)).sum()
    }

    /// The most new blocks up to `most` that end with a stripe, or else `most`. A stripe that is filled in two writes costs two seeks.
    pub fn without_split(&self, most: usize) -> usize {
        let in_head =
            (0..self.shares.len()).map(|group| self.room_in_head(group, Age::Fresh)).max().unwrap_or(0);
        let fitting = most.checked_sub(in_head).map(|rest| most - rest % CHUNK_BLOCKS);
        fitting.filter(|blocks| *blocks > 0).unwrap_or(most)
    }

    /// How many blocks the cleaner can be sure to place.
    pub fn room_for_survivors(&self, group: usize) -> usize {
        let share = &self.shares[group];
        let borrowed = self.shares.iter().any(|other| other.free > 0).into();
        let stripes = if share.free > 0 { share.free.min(share.floor) } else { borrowed };
        self.room_in_head(group, Age::Survivors) + stripes as usize * CHUNK_BLOCKS
    }

    /// The most survivors from `least` to `most` that leave no cell unused, or else `most`.
    pub fn without_padding(&self, group: usize, least: usize, most: usize) -> usize {
        let shape = self.shape(group);
        let first = self.shares[group].heads[Age::Survivors as usize].map_or(0, |(_, depth)| depth);
        let ends = (first..).map(|depth| depth % shape.depth).scan(0, |blocks, depth| {
            *blocks += shape.blocks_at(depth);
            Some((*blocks, ((depth + 1) % shape.depth).is_multiple_of(DEPTH_STEP)))
        });
        let fitting = ends.take_while(|(blocks, _)| *blocks <= most).filter(|(blocks, _)| *blocks >= least);
        fitting.max_by_key(|(blocks, is_step)| (*is_step, *blocks)).map_or(most, |(blocks, _)| blocks)
    }

    /// Gives up the rest of some heads, so that the cleaner can take their stripes. Says whether there were any.
    pub fn close_heads(&mut self, group: usize, ages: &[Age]) -> bool {
        let mut any = false;
        for age in ages {
            if let Some((row, _)) = self.shares[group].heads[*age as usize].take() {
                self.end_writing(row);
                any = true;
            }
        }
        any
    }

    /// Whether a head has more cells behind it that hold nothing than one write can leave unused.
    pub fn has_dead_in_head(&self, group: usize, age: Age) -> bool {
        self.shares[group].heads[age as usize].is_some_and(|(row, depth)| {
            let (shape, live) = (self.shape(group), self.live(row) as usize);
            (0..depth).map(|depth| shape.blocks_at(depth)).sum::<usize>() >= live + shape.data_columns
        })
    }

    /// The stripe that a head is in.
    pub fn head(&self, group: usize, age: Age) -> Option<u32> {
        self.shares[group].heads[age as usize].map(|(row, _)| row)
    }
}
