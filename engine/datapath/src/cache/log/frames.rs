//! The blocks that a lane's log holds. Each shard's log is a resident table, so the journal, checkpoints and scans treat it as
//! they do any other.
//!
//! Invariant: a frame whose entry has an id has its page. One without may keep it for a while.

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use tierline_format::address::{Shard, ShardBlock};
use tierline_format::entries::LogEntry;
use tierline_format::journal::{Change, SET_BYTES_MAX};
use tierline_format::table::{Kind, PAYLOAD_BYTES, Page, PageRef};
use tierline_reactor::sync::Signal;

use crate::store::context::Context;
use crate::store::space::{Heap, Resident};
use crate::util::bitmap::Bitmap;

/// For a block's bytes, and for defining the page with them and the one with its entry.
pub const RECORDS_PER_BLOCK: usize = (PAYLOAD_BYTES + size_of::<LogEntry>()) / SET_BYTES_MAX + 16;
/// In all of a lane's shards. It bounds the memory.
const BLOCKS_MAX: usize = 8192;

struct Frames {
    table: Resident,
    of_ids: FxHashMap<ShardBlock, u32>,
    free: Bitmap,
    /// The free ones that still have their pages.
    vacated: Bitmap,
    /// Those that are on their way to the store, and have not changed since.
    taken: Bitmap,
}

impl Frames {
    /// Returns `None` if an entry is impossible.
    fn new(table: Resident, count: u32) -> Option<Self> {
        let [free, vacated, taken] = [(); 3].map(|()| Bitmap::empty(count as usize));
        let mut frames = Self { table, of_ids: FxHashMap::default(), free, vacated, taken };
        (frames.table.pages_end() <= LogEntry::pages_for(count)).then_some(())?;
        for frame in 0..count {
            let (entry, page) = LogEntry::place_of(frame);
            let (id, has_page) =
                (frames.table.get::<LogEntry>(entry).id.get(), frames.table.page(page).is_some());
            if id != 0 {
                (has_page && frames.of_ids.insert(ShardBlock(id.into()), frame).is_none()).then_some(())?;
            } else {
                frames.free.insert(frame as usize);
                has_page.then(|| frames.vacated.insert(frame as usize));
            }
        }
        Some(frames)
    }

    fn frame_for(&self, id: ShardBlock) -> Option<u32> {
        self.of_ids.get(&id).copied().or_else(|| self.free.next(0).map(|frame| frame as u32))
    }

    fn read(&self, frame: u32, into: &mut [u8]) {
        let ((entry, page), (head, tail)) = (LogEntry::place_of(frame), into.split_at_mut(PAYLOAD_BYTES));
        head.copy_from_slice(self.table.page(page).expect("a frame in use has its page"));
        tail.copy_from_slice(&self.table.get::<LogEntry>(entry).tail);
    }

    fn set_id(&mut self, frame: u32, id: ShardBlock) {
        let (index, _) = LogEntry::place_of(frame);
        self.table.set(index, LogEntry { id: (id.0 as u32).into(), ..self.table.get(index) });
        self.taken.remove(frame as usize);
    }
}

pub struct Log {
    lane: Rc<Context>,
    shards: Vec<RefCell<Frames>>,
    blocks: Cell<usize>,
    #[expect(clippy::vec_box, reason = "tables take their pages boxed")]
    spare_pages: RefCell<Vec<Box<Page>>>,
    /// How often emptying it has left blocks behind.
    pub(super) failures: Cell<u64>,
    pub changed: Signal,
}

impl Log {
    /// Takes the recovered table of each of the lane's shards. Returns `None` if one is impossible.
    pub fn new(lane: Rc<Context>, tables: Vec<Resident>) -> Option<Self> {
        let shards = tables.into_iter().map(|table| Frames::new(table, lane.geometry.log_frames()));
        let shards: Vec<_> = shards.map(|frames| frames.map(RefCell::new)).collect::<Option<_>>()?;
        let blocks = Cell::new(shards.iter().map(|frames| frames.borrow().of_ids.len()).sum());
        let (spare_pages, failures, changed) = Default::default();
        Some(Self { lane, shards, blocks, spare_pages, failures, changed })
    }

    fn frames(&self, shard: Shard) -> RefMut<'_, Frames> {
        self.shards[self.lane.place_of(shard)].borrow_mut()
    }

    pub fn table(&self, shard: Shard) -> RefMut<'_, Resident> {
        RefMut::map(self.frames(shard), |frames| &mut frames.table)
    }

    pub fn blocks(&self) -> usize {
        self.blocks.get()
    }

    #[inline]
    fn find(&self, shard: Shard, id: ShardBlock) -> Option<u32> {
        (self.blocks() > 0).then(|| self.frames(shard).of_ids.get(&id).copied()).flatten()
    }

    #[inline]
    pub fn has(&self, shard: Shard, id: ShardBlock) -> bool {
        self.find(shard, id).is_some()
    }

    /// Says whether it has the block.
    #[inline]
    pub fn read(&self, shard: Shard, id: ShardBlock, into: &mut [u8]) -> bool {
        self.find(shard, id).map(|frame| self.frames(shard).read(frame, into)).is_some()
    }

    pub(super) fn has_room_for(&self, shard: Shard, id: ShardBlock) -> bool {
        self.has(shard, id) || (self.blocks() < BLOCKS_MAX && self.frames(shard).free.count() > 0)
    }

    pub(super) fn is_half_full(&self) -> bool {
        let is_so = |frames: &RefCell<Frames>| frames.borrow().of_ids.len() >= frames.borrow().free.count();
        self.blocks() >= BLOCKS_MAX / 2 || self.shards.iter().any(is_so)
    }

    pub(super) fn has_vacated(&self) -> bool {
        self.shards.iter().any(|frames| frames.borrow().vacated.count() > 0)
    }

    /// How many units of the heap it may take to [put](Self::put) a block there.
    pub(super) fn units_for(&self, shard: Shard, id: ShardBlock, heap: &Heap) -> u32 {
        let frames = self.frames(shard);
        let places = frames.frame_for(id).into_iter().map(LogEntry::place_of);
        let pages = places.flat_map(|(entry, page)| {
            [frames.table.page_of::<LogEntry>(entry), PageRef::new(Kind::Log, page)]
        });
        pages.filter(|page| heap.lacks(*page)).count() as u32
    }

    /// For a block that it has room for. It appends up to [`RECORDS_PER_BLOCK`].
    pub(super) fn put(&self, shard: Shard, id: ShardBlock, data: &[u8], heap: &mut Heap) {
        assert!(self.lane.journal.is_in_group(), "a crash could leave half of a block");
        let frames = &mut *self.frames(shard);
        let frame = frames.frame_for(id).expect("the log has room");
        let ((index, number), (head, tail)) = (LogEntry::place_of(frame), data.split_at(PAYLOAD_BYTES));
        let (mut entry, page) =
            (LogEntry { id: (id.0 as u32).into(), ..LogEntry::default() }, PageRef::new(Kind::Log, number));
        let old = frames.table.remove_page(number).or_else(|| self.spare_pages.borrow_mut().pop());
        let mut bytes = old.unwrap_or_else(|| Box::new([0; _]));
        bytes.copy_from_slice(head);
        entry.tail.copy_from_slice(tail);
        heap.set(&mut frames.table, index, entry);
        heap.define(page);
        Change::replacement(page, &bytes).for_each(|change| _ = self.lane.journal.append(shard, change));
        frames.table.insert_boxed(number, bytes, true);
        for set in [&mut frames.free, &mut frames.vacated, &mut frames.taken] {
            set.remove(frame as usize);
        }
        self.blocks.update(|blocks| blocks + usize::from(frames.of_ids.insert(id, frame).is_none()));
    }

    /// It appends up to one record.
    pub fn remove(&self, shard: Shard, id: ShardBlock) {
        let Some(frame) = self.find(shard, id) else { return };
        let frames = &mut *self.frames(shard);
        frames.of_ids.remove(&id);
        frames.set_id(frame, ShardBlock::NONE);
        frames.free.insert(frame as usize);
        frames.vacated.insert(frame as usize);
        self.blocks.update(|blocks| blocks - 1);
    }

    /// It has no block with the new id. It appends up to one record.
    pub fn rename(&self, shard: Shard, from: ShardBlock, to: ShardBlock) {
        let Some(frame) = self.find(shard, from) else { return };
        let frames = &mut *self.frames(shard);
        frames.of_ids.remove(&from);
        frames.of_ids.insert(to, frame);
        frames.set_id(frame, to);
    }

    /// Marks all of a shard's blocks as taken, and gives `each` their ids.
    pub(super) fn take_all(&self, shard: Shard, mut each: impl FnMut(ShardBlock)) {
        let Frames { of_ids, taken, .. } = &mut *self.frames(shard);
        for (id, frame) in of_ids {
            taken.insert(*frame as usize);
            each(*id);
        }
    }

    /// Removes a block that the store has now, and says so, unless it has changed since it was taken.
    pub(super) fn settle(&self, shard: Shard, id: ShardBlock) -> bool {
        let is_same =
            self.find(shard, id).is_some_and(|frame| self.frames(shard).taken.contains(frame as usize));
        if is_same {
            self.remove(shard, id);
        }
        is_same
    }

    /// Gives up the pages of up to `most` free frames, with a record for each, so that no checkpoint writes them. Says whether
    /// there are more.
    pub(super) fn give_up_pages(&self, shard: Shard, most: usize, heap: &mut Heap) -> bool {
        let Frames { table, vacated, .. } = &mut *self.frames(shard);
        for frame in std::iter::from_fn(|| vacated.take_next(0)).take(most) {
            let (_, page) = LogEntry::place_of(frame as u32);
            heap.undefine(PageRef::new(Kind::Log, page));
            self.spare_pages.borrow_mut().extend(table.remove_page(page));
        }
        vacated.count() > 0
    }
}
