//! The checksum of every block on the HDDs.
//!
//! A chunk is **occupied** from its first write to the HDDs until its volume gives it up. The blocks of any other
//! are vacant, and a page of checksums is undefined while none of its chunks is occupied. So nothing has to be
//! formatted, and no parity has to be made for empty space.

use std::cell::{RefCell, RefMut};
use std::collections::VecDeque;
use std::rc::Rc;

use tierline_format::Failure;
use tierline_format::address::{CHUNK_BLOCKS, PoolChunk, Shard};
use tierline_format::journal::{CHECKSUMS_PER_RECORD, Change};
use tierline_format::table::{self, CHUNKS_PER_CHECKSUMS_PAGE, Checksum, ChunkChecksums, Kind};
use tierline_policies::caching::CachingPolicy;

use crate::journal::{InnerRoom, Position, Room};
use crate::store::DiskLock;
use crate::store::context::Context;
use crate::store::paged::{PageId, Paged, Pager};
use crate::util::row_set::RowSet;

const CHUNKS_PER_PAGE: u32 = CHUNKS_PER_CHECKSUMS_PAGE as u32;

pub fn page_of(chunk: PoolChunk) -> PageId {
    PageId(chunk.shard, chunk.row / CHUNKS_PER_PAGE)
}

fn entry_of(chunk: PoolChunk) -> usize {
    (chunk.row % CHUNKS_PER_PAGE) as usize
}

pub struct Checksums {
    lane: Rc<Context>,
    /// The occupied rows of each of the lane's shards.
    occupancy: Vec<RefCell<RowSet>>,
    pub pages: Paged,
    /// Chunks that were vacated, each with the position at which that is durable.
    vacated: RefCell<VecDeque<(Position, PoolChunk)>>,
}

impl Checksums {
    pub fn new(lane: Rc<Context>, occupancy: Vec<RowSet>, pages_wanted: usize) -> Self {
        Self {
            lane,
            occupancy: occupancy.into_iter().map(RefCell::new).collect(),
            pages: Paged::new(Kind::Checksums, pages_wanted),
            vacated: RefCell::default(),
        }
    }

    pub fn occupancy(&self, shard: Shard) -> RefMut<'_, RowSet> {
        self.occupancy[self.lane.place_of(shard)].borrow_mut()
    }

    pub fn is_defined(&self, PageId(shard, page): PageId) -> bool {
        (page * CHUNKS_PER_PAGE..)
            .take(CHUNKS_PER_CHECKSUMS_PAGE)
            .any(|row| self.is_occupied(PoolChunk { shard, row }))
    }

    pub fn is_occupied(&self, chunk: PoolChunk) -> bool {
        self.occupancy(chunk.shard).rows.contains(chunk.row as usize)
    }

    /// Keeps a chunk's checksums in memory until [`Self::unpin`].
    pub async fn pin(
        &self,
        pager: &impl Pager,
        chunk: PoolChunk,
        policy: CachingPolicy,
    ) -> Result<(), Failure> {
        let id = page_of(chunk);
        while !self.pages.pin(id) {
            if self.pages.is_loading(id) || self.is_defined(id) {
                self.pages.load(pager, id, policy).await?;
            } else {
                self.pages.insert(pager, id, &[0; _]);
            }
        }
        Ok(())
    }

    pub fn unpin(&self, chunk: PoolChunk) {
        self.pages.unpin(page_of(chunk));
    }

    /// Of a pinned chunk.
    pub fn get(&self, chunk: PoolChunk, block: usize) -> Checksum {
        if block >= CHUNK_BLOCKS || !self.is_occupied(chunk) {
            return Checksum::VACANT;
        }
        let checksum = self
            .pages
            .look(page_of(chunk), |page| table::entries::<ChunkChecksums>(page)[entry_of(chunk)][block]);
        checksum.expect("the chunk is pinned")
    }

    /// Records new checksums of pinned chunks, given in order. It appends up to a record for each, and two for each chunk.
    pub fn set(&self, pager: &impl Pager, _room: &InnerRoom<'_>, changes: &[(PoolChunk, usize, Checksum)]) {
        for run in changes
            .chunk_by(|a, b| (a.0, a.1 + 1) == (b.0, b.1))
            .flat_map(|run| run.chunks(CHECKSUMS_PER_RECORD))
        {
            let ((chunk, first, _), row) = (run[0], run[0].0.row.into());
            if !self.is_occupied(chunk) {
                let is_alone = (!self.is_defined(page_of(chunk))).into();
                self.commit(
                    pager,
                    chunk.shard,
                    Change::Occupy { row, is_alone, reserved: Default::default() },
                );
            }
            let checksums =
                std::array::from_fn(|index| run.get(index).map_or(Checksum::VACANT, |change| change.2));
            self.commit(
                pager,
                chunk.shard,
                Change::Checksums { row, first: first as u8, count: run.len() as u8, checksums },
            );
        }
    }

    /// Replaces a chunk's page, of which no copy is intact, with one on which every block is lost. They can then be
    /// written again.
    pub async fn give_up_page(&self, pager: &impl Pager, chunk: PoolChunk) {
        let records = CHUNKS_PER_CHECKSUMS_PAGE * CHUNK_BLOCKS.div_ceil(CHECKSUMS_PER_RECORD) + 4;
        let (room, id) = (self.lane.journal.reserve_inner(records).await, page_of(chunk));
        let rows = (id.1 * CHUNKS_PER_PAGE..).take(CHUNKS_PER_CHECKSUMS_PAGE);
        let chunks: Vec<_> =
            rows.map(|row| PoolChunk { row, ..chunk }).filter(|it| self.is_occupied(*it)).collect();
        let is_missing = !self.pages.contains(id) && !self.pages.is_loading(id);
        let Some(first) = chunks.first().filter(|_| is_missing) else { return };
        let blocks =
            chunks.iter().flat_map(|chunk| (0..CHUNK_BLOCKS).map(|block| (*chunk, block, Checksum::LOST)));
        let changes: Vec<_> = blocks.collect();
        self.lane.journal.together(|| {
            let empty = Change::Occupy { row: first.row.into(), is_alone: 1, reserved: Default::default() };
            self.commit(pager, chunk.shard, empty);
            self.set(pager, &room, &changes);
        });
        changes.iter().for_each(|(chunk, block, _)| self.lane.permanent_errors.note(*chunk, *block));
    }

    /// Forgets the checksums of a chunk that has been freed.
    pub fn vacate(&self, pager: &impl Pager, room: &Room<'_>, lock: &DiskLock<'_>, chunk: PoolChunk) {
        room.assert_fits(1);
        assert!(lock.covers(chunk, 0..CHUNK_BLOCKS), "a chunk was vacated without its lock");
        if self.is_occupied(chunk) {
            let position = self.commit(
                pager,
                chunk.shard,
                Change::Vacate { row: chunk.row.into(), reserved: Default::default() },
            );
            self.undurably_vacated().push_back((position, chunk));
        }
    }

    /// Whether a crash could give a chunk that was vacated its blocks back.
    pub fn may_be_restored(&self, chunk: PoolChunk) -> bool {
        self.undurably_vacated().iter().any(|(_, vacated)| *vacated == chunk)
    }

    fn undurably_vacated(&self) -> RefMut<'_, VecDeque<(Position, PoolChunk)>> {
        let mut vacated = self.vacated.borrow_mut();
        while vacated.pop_front_if(|(position, _)| *position <= self.lane.journal.durable()).is_some() {}
        vacated
    }

    fn commit(&self, pager: &impl Pager, shard: Shard, change: Change) -> Position {
        self.apply(pager, shard, &change).expect("the lane's own changes are in range");
        if self.pages.needs_checkpoint() {
            self.lane.journal.filling.notify();
        }
        self.lane.journal.append(shard, change)
    }

    /// The page that a record changes, and whether it needs what that held before.
    pub fn page_changed_by(shard: Shard, change: &Change) -> Option<(PageId, bool)> {
        match change {
            Change::Occupy { row, is_alone, .. } => {
                Some((page_of(PoolChunk { shard, row: row.get() }), *is_alone == 0))
            }
            Change::Checksums { row, .. } => Some((page_of(PoolChunk { shard, row: row.get() }), true)),
            _ => None,
        }
    }

    /// Applies a record, now or in replay, if it is about checksums. Returns `None` if it is impossible.
    pub fn apply(&self, pager: &impl Pager, shard: Shard, change: &Change) -> Option<()> {
        let (Change::Occupy { row, .. } | Change::Vacate { row, .. } | Change::Checksums { row, .. }) =
            change
        else {
            return Some(());
        };
        let chunk = Some(PoolChunk { shard, row: row.get() })
            .filter(|chunk| self.lane.groups.layout.is_data_row(chunk.row))?;
        let edit = |edit: &dyn Fn(&mut ChunkChecksums) -> Option<()>| {
            self.pages
                .change(pager, page_of(chunk), |page| edit(&mut table::entries_mut(page)[entry_of(chunk)]))?
        };
        if let Change::Checksums { first, count, checksums, .. } = change {
            let new = checksums.get(..usize::from(*count))?;
            return edit(&|stored| {
                stored[usize::from(*first)..].get_mut(..new.len()).map(|stored| stored.copy_from_slice(new))
            });
        }
        self.occupancy(shard).set(chunk.row, matches!(change, Change::Occupy { .. }));
        let Change::Occupy { is_alone, .. } = change else { return Some(()) };
        if *is_alone != 0 {
            self.pages.insert(pager, page_of(chunk), &[0; _]);
        }
        edit(&|stored| {
            stored.fill(Checksum::VACANT);
            Some(())
        })
    }
}
