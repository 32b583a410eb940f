//! Scans: a lane's pass over what it has in one group, to fill in replacements and to scrub.
//!
//! Every write since a replacement joined the group has reached it, so one pass completes it. The data comes first, then the
//! tables, and last a checkpoint, which gives up the journal's pages that the replacement lacks.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use rustc_hash::FxHashSet;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BYTES, Shard, ShardBlock};
use tierline_format::entries::{PLACES_PER_PAGE, PlaceEntry};
use tierline_format::table::{self, Checksum, Kind, Page, PageRef};
use tierline_format::{Failure, GroupId, Scan};
use tierline_reactor::device::IoError;
use tierline_reactor::{Buffer, time, yield_now};

use super::Lane;
use crate::raid::{CELLS_MAX, COPIED_PAGES_MAX, Group, Reach};
use crate::store::meta::{PageId, Pager};
use crate::store::tables::{PageAt, read_pages};

/// Beyond this many, a lost block may be counted twice.
const COUNTED_MAX: usize = 1 << 16;
/// While hosts use a group, its scans together take one part in this many of its time.
const TIME_SHARE: u32 = 8;
/// Of a slow HDD. They bound what a step is charged, as under load it mostly waits for its turn.
const SEEK_TIME: Duration = Duration::from_millis(12);
const BLOCK_TIME: Duration = Duration::from_micros(25);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);
const SLOTS_PER_STEP: u32 = 256;
/// How many rows, or entries of the table of homes, are looked at without a pause.
const ENTRIES_PER_TURN: u32 = 4096;

#[derive(Clone, Copy, Debug, Default)]
pub struct ScanStatus {
    /// As in [`Scan`].
    pub next: u32,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub repaired: u64,
    pub unrepairable: u64,
    /// Why the last step failed. It is tried again.
    pub error: Option<IoError>,
    pub is_finished: bool,
}

impl ScanStatus {
    /// Of two lanes together.
    pub fn with(self, other: Self) -> Self {
        Self {
            next: self.next.min(other.next),
            done_bytes: self.done_bytes + other.done_bytes,
            total_bytes: self.total_bytes + other.total_bytes,
            repaired: self.repaired + other.repaired,
            unrepairable: self.unrepairable + other.unrepairable,
            error: self.error.or(other.error),
            is_finished: self.is_finished && other.is_finished,
        }
    }
}

struct ScanTask<'a> {
    lane: &'a Lane,
    group: &'a Group,
    scrubs: bool,
    /// The lost blocks that it has counted. One that it moves is met again among the places.
    counted: RefCell<FxHashSet<(Shard, ShardBlock)>>,
    /// The lane has the other reference, for as long as the scan is wanted.
    status: Rc<Cell<ScanStatus>>,
}

impl Lane {
    /// Ends any scan of the group, and begins the one that is given.
    pub fn scan(self: &Rc<Self>, group: GroupId, scan: Option<Scan>) {
        self.scans.borrow_mut().remove(&group);
        let Some(Scan { scrubs, next }) = scan else { return };
        let status = Rc::new(Cell::new(ScanStatus { next, ..ScanStatus::default() }));
        self.scans.borrow_mut().insert(group, status.clone());
        let task = async move |lane: &Self| {
            _ = ScanTask {
                lane,
                group: lane.context.groups.get(group),
                scrubs,
                counted: RefCell::default(),
                status,
            }
            .run()
            .await
        };
        self.spawn(|lane| &lane.workers, task);
    }

    pub fn scan_status(&self, group: GroupId) -> Option<ScanStatus> {
        self.scans.borrow().get(&group).map(|status| status.get())
    }
}

impl ScanTask<'_> {
    /// This and the others return `None` if the scan was ended.
    async fn run(&self) -> Option<()> {
        match self.lane.context.groups.hdd.iter().position(|group| group.id == self.group.id) {
            Some(index) => {
                self.scan_stripes(index).await?;
                for shard in self.lane.context.shards() {
                    self.scan_pages(index, shard).await?;
                }
            }
            None => {
                self.scan_slots().await?;
                self.scan_slot_tables().await?;
            }
        }
        self.step(async || self.lane.checkpoint_now().await.map(|()| 0)).await?;
        self.report(|status| status.is_finished = true);
        Some(())
    }

    fn report(&self, change: impl FnOnce(&mut ScanStatus)) {
        let mut status = self.status.get();
        change(&mut status);
        self.status.set(status);
    }

    /// Repeats `work` until it succeeds, and rests after it. It returns the blocks that it repaired.
    async fn step(&self, work: impl AsyncFn() -> Result<u64, IoError>) -> Option<()> {
        self.step_costing(Duration::MAX, work).await
    }

    async fn step_costing(
        &self,
        cost_max: Duration,
        work: impl AsyncFn() -> Result<u64, IoError>,
    ) -> Option<()> {
        let context = &self.lane.context;
        loop {
            if self.lane.context.has_stopped() || Rc::strong_count(&self.status) == 1 {
                return None;
            }
            let began = time::now();
            let result = work().await;
            self.report(|status| {
                (status.repaired, status.error) = (status.repaired + result.unwrap_or(0), result.err())
            });
            let rest = match result {
                Err(_) => PAUSE_AFTER_ERROR,
                Ok(_) if self.group.is_in_demand.take() => {
                    let took = time::now() - began;
                    (took.min(cost_max) * TIME_SHARE * context.lanes).saturating_sub(took)
                }
                Ok(_) => Duration::ZERO,
            };
            time::timeout(rest, context.became_closing.until(|| context.closing.get())).await;
            yield_now().await;
            if result.is_ok() {
                return Some(());
            }
        }
    }

    async fn scan_stripes(&self, index: usize) -> Option<()> {
        let (context, cache, store) = (&self.lane.context, &*self.lane.cache, &self.lane.store);
        let rows = context.layout().groups[index].layout.bands.iter().flat_map(|band| band.row_range());
        let in_use = |row| {
            context
                .shards()
                .map(move |shard| (shard, row))
                .filter(|(shard, row)| store.space(*shard).stripes.live(*row) > 0)
        };
        let (from, mut counts) = (self.status.get().next, [0; 2]);
        for row in rows.clone() {
            counts[usize::from(row >= from)] += (in_use(row).count() * CHUNK_BYTES) as u64;
            if row % ENTRIES_PER_TURN == 0 {
                yield_now().await;
            }
        }
        self.report(|status| (status.done_bytes, status.total_bytes) = (counts[0], counts[0] + counts[1]));

        let stripes = self.group.placement.stripes;
        // Between a lane's stripes lie the other lanes', which pass under the head or are skipped with a short seek.
        let column_time = BLOCK_TIME * stripes.depth as u32;
        let stripe_time = (column_time * context.lanes).min(column_time + SEEK_TIME / 2);
        let (per_step, mut rows) =
            (CELLS_MAX / (stripes.columns * stripes.depth), rows.filter(|row| *row >= from).peekable());
        while let Some(first) = rows.peek().copied() {
            let (mut batch, mut next) = (Vec::new(), first);
            while let Some(row) =
                rows.next_if(|row| batch.len() < per_step && *row < first + ENTRIES_PER_TURN)
            {
                batch.extend(in_use(row));
                next = row + 1;
            }
            let bytes = (batch.len() * CHUNK_BYTES) as u64;
            batch.retain(|(shard, row)| self.scrubs || store.is_inherited(*shard, *row));
            for batch in batch.chunks(per_step) {
                self.step_costing(SEEK_TIME + stripe_time * batch.len() as u32, async || {
                    let mended =
                        store.mend(cache, batch, self.scrubs, |shard, id| self.note_lost(shard, id)).await;
                    mended.map_err(
                        |failure| if let Failure::Device(error) = failure { error } else { IoError::IO },
                    )
                })
                .await?;
            }
            self.report(|status| {
                (status.next, status.done_bytes) = (next, status.total_bytes.min(status.done_bytes + bytes))
            });
            yield_now().await;
        }
        self.report(|status| status.done_bytes = status.total_bytes);
        Some(())
    }

    fn note_lost(&self, shard: Shard, id: ShardBlock) {
        let mut counted = self.counted.borrow_mut();
        if !self.lane.cache.covers(shard, id) && !counted.contains(&(shard, id)) {
            self.lane.context.permanent_errors.note(shard, id);
            self.report(|status| status.unrepairable += 1);
            if counted.len() < COUNTED_MAX {
                counted.insert((shard, id));
            }
        }
    }

    async fn scan_slots(&self) -> Option<()> {
        let (context, slots) = (&self.lane.context, self.lane.context.geometry.slots);
        let bytes = |slots: u32| u64::from(slots) * (context.shards().count() * BLOCK_BYTES) as u64;
        for first in (self.status.get().next..slots).step_by(SLOTS_PER_STEP as usize) {
            self.report(|status| {
                (status.next, status.done_bytes, status.total_bytes) = (first, bytes(first), bytes(slots))
            });
            for shard in context.shards() {
                let (range, lost) = (first..slots.min(first + SLOTS_PER_STEP), || {
                    self.report(|status| status.unrepairable += 1)
                });
                self.step(async || self.lane.cache.mend_slots(shard, range.clone(), self.scrubs, lost).await)
                    .await?;
            }
        }
        self.report(|status| {
            (status.next, status.done_bytes, status.total_bytes) = (slots, bytes(slots), bytes(slots))
        });
        Some(())
    }

    async fn scan_slot_tables(&self) -> Option<()> {
        let (context, layout) = (&self.lane.context, &self.lane.context.layout().cache);
        let pages = Vec::from_iter(layout.pages());
        for (shard, pages) in
            context.shards().flat_map(|shard| pages.chunks(COPIED_PAGES_MAX).map(move |it| (shard, it)))
        {
            let (table, group) = (context.table(Kind::Slots, shard), self.group);
            let at = |&number| PageAt { table, number, group, location: layout.table_page(shard, number) };
            self.step(async || {
                let (repaired, damaged) = self.compare_pages(|| pages.iter().map(at).collect()).await?;
                damaged.iter().for_each(|page| self.lane.cache.touch_page(shard, page.number));
                Ok(repaired + damaged.len() as u64)
            })
            .await?;
        }
        Some(())
    }

    /// Goes over the pages of a shard's tables whose homes are in the group.
    async fn scan_pages(&self, index: usize, shard: Shard) -> Option<()> {
        let (store, fixed) = (&self.lane.store, self.lane.context.layout().groups[index].layout.checksums);
        let fixed =
            fixed.map_or(0..0, |fixed| fixed.first_page..fixed.first_page.saturating_add(fixed.area.pages));
        let mut fixed = [PageRef::new(Kind::Root, 0)]
            .into_iter()
            .chain(fixed.map(|page| PageRef::new(Kind::Checksums, page)));
        let (mut entry, mut pages) = (0, Vec::new());
        loop {
            pages.extend(fixed.by_ref().take(COPIED_PAGES_MAX));
            while pages.len() < COPIED_PAGES_MAX && entry < store.space(shard).heap.entries_end() {
                let unit = store.space(shard).heap.unit_at(entry).filter(|(home, _)| home.0 == index);
                pages.extend(unit.into_iter().flat_map(|(_, pages)| pages));
                entry += 1;
            }
            if pages.is_empty() {
                return Some(());
            }
            for pages in pages.chunks(COPIED_PAGES_MAX) {
                self.step(async || self.mend_pages(shard, pages).await).await?;
            }
            pages.clear();
        }
    }

    /// Whether its home must have a page. The last checkpoint, or destage, writes those that it need not have yet.
    fn is_stored(&self, id @ PageId(shard, page): PageId) -> bool {
        let (lane, meta) = (self.lane, &self.lane.store.meta);
        let is_changed = page
            .kind()
            .and_then(|kind| lane.with_resident(kind, shard, |table| table.is_changed(page.number())));
        meta.is_defined(id)
            && !is_changed.unwrap_or_else(|| meta.pages.is_unsaved(id) || lane.cache.has_dirty_page(id))
    }

    async fn mend_pages(&self, shard: Shard, pages: &[PageRef]) -> Result<u64, IoError> {
        let (ids, meta) = (pages.iter().map(|page| PageId(shard, *page)), &self.lane.store.meta);
        let stored = || {
            let pages = ids.clone().filter(|id| self.is_stored(*id)).filter_map(|id| meta.locate(id));
            pages.filter(|at| at.group.id == self.group.id).collect()
        };
        let (repaired, damaged) = self.compare_pages(stored).await?;
        let mut restored = 0;
        for page in &damaged {
            restored += u64::from(
                self.lane.restore_page(PageId(shard, PageRef::new(page.table.kind, page.number))).await,
            );
        }
        // A lane that has failed restores nothing, but its recovery may.
        self.lane.context.journal.check()?;
        self.report(|status| status.unrepairable += damaged.len() as u64 - restored);
        for id in ids.filter(|id| self.scrubs && id.1.kind() == Some(Kind::Places)) {
            meta.pages.look(id, |page| self.note_marked_as_lost(id, page));
        }
        Ok(repaired + restored)
    }

    /// Blocks that were lost before have no place, so only their entries tell of them.
    fn note_marked_as_lost(&self, PageId(shard, page): PageId, places: &Page) {
        let ids = (u64::from(page.number()) * u64::from(PLACES_PER_PAGE)..).map(ShardBlock);
        for (id, _) in ids
            .zip(table::entries::<PlaceEntry>(places))
            .filter(|(_, entry)| **entry == PlaceEntry::at(0, Checksum::LOST))
        {
            self.note_lost(shard, id);
        }
    }

    /// Makes all copies of the pages alike. Returns how many differed, and the pages of which none is intact.
    async fn compare_pages<'a>(
        &self,
        list: impl FnOnce() -> Vec<PageAt<'a>>,
    ) -> Result<(u64, Vec<PageAt<'a>>), IoError> {
        let _turn = self.lane.context.tables_turn.acquire(1).await;
        let pages = list();
        if pages.is_empty() {
            return Ok((0, pages));
        }
        let mut data = Buffer::recycled(pages.len() * BLOCK_BYTES);
        let repaired = read_pages(&pages, &mut data).await?;
        let places = pages.iter().map(|page| page.location).enumerate();
        self.group.write_copies(self.group.placement.metadata, places, &data, Reach::Replacement).await?;
        let mut damaged = Vec::new();
        for (at, block) in pages.iter().zip(data.chunks(BLOCK_BYTES)) {
            let id = || PageId(at.table.shard, PageRef::new(at.table.kind, at.number));
            match at.table.decode(at.number, block) {
                None => damaged.push(*at),
                // Memory has the later version, if it has any.
                Some(page)
                    if self.scrubs
                        && at.table.kind == Kind::Places
                        && !self.lane.store.meta.pages.contains(id()) =>
                {
                    self.note_marked_as_lost(id(), &page)
                }
                Some(_) => {}
            }
        }
        Ok((repaired, damaged))
    }
}
