//! Scans: a lane's pass over what it has in one group, to fill in replacements and to scrub.
//!
//! Every write since a replacement joined the group has reached it, so one pass completes it. The data comes first, then the
//! tables, and last a checkpoint, which gives up the journal's pages that the replacement lacks.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, CHUNK_BYTES, PoolChunk, Shard};
use tierline_format::layout::HDD_TABLES;
use tierline_format::table::Kind;
use tierline_format::{GroupId, Scan};
use tierline_reactor::device::IoError;
use tierline_reactor::{Buffer, time, yield_now};

use super::Lane;
use crate::raid::{CELLS_MAX, COPIED_PAGES_MAX, Group, Reach};
use crate::store::paged::PageId;
use crate::store::tables::read_pages;

/// While hosts use a group, its scans together take one part in this many of its time.
const TIME_SHARE: u32 = 8;
/// Of a slow HDD. They bound what a step is charged, as under load it mostly waits for its turn.
const SEEK_TIME: Duration = Duration::from_millis(12);
const BLOCK_TIME: Duration = Duration::from_micros(25);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);
const SLOTS_PER_STEP: u32 = 256;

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
            _ = ScanTask { lane, group: lane.context.groups.get(group), scrubs, status }.run().await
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
        match self.group.id {
            GroupId::Hdd(index) => self.scan_chunks(index).await?,
            GroupId::Cache => self.scan_slots().await?,
        }
        for shard in self.lane.context.shards() {
            for kind in HDD_TABLES.into_iter().chain([Kind::Slots]) {
                let pages = self.lane.context.groups.layout.pages(self.group.id, kind);
                for first in pages.clone().step_by(COPIED_PAGES_MAX) {
                    self.step(async || {
                        self.mend_pages(kind, shard, (first..pages.end).take(COPIED_PAGES_MAX)).await
                    })
                    .await?;
                }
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
            if self.lane.cache.has_stopped() || Rc::strong_count(&self.status) == 1 {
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

    async fn scan_chunks(&self, index: usize) -> Option<()> {
        let (context, cache) = (&self.lane.context, &*self.lane.cache);
        let (rows, store) = (context.groups.layout.bands[index].data_rows.clone(), &self.lane.store);
        let bytes_below = |end: u32| {
            let count = |shard| {
                store
                    .checksums
                    .occupancy(shard)
                    .rows
                    .count_in(rows.start as usize..end.clamp(rows.start, rows.end) as usize)
            };
            (context.shards().map(count).sum::<usize>() * CHUNK_BYTES) as u64
        };
        self.report(|status| {
            (status.done_bytes, status.total_bytes) = (bytes_below(status.next), bytes_below(rows.end))
        });

        let stripes = self.group.placement.stripes;
        // Between a lane's chunks lie the other lanes', which pass under the head or are skipped with a short seek.
        let column_time = BLOCK_TIME * stripes.depth as u32;
        let chunk_time = (column_time * context.lanes).min(column_time + SEEK_TIME / 2);
        let (per_step, mut from) =
            (CELLS_MAX / (stripes.columns * stripes.depth), self.status.get().next.max(rows.start));
        while from < rows.end {
            let mut chunks = Vec::new();
            while chunks.len() < per_step && from < rows.end {
                let next = context
                    .shards()
                    .filter_map(|shard| store.checksums.occupancy(shard).rows.next(from as usize))
                    .min();
                let row = next.map_or(rows.end, |row| rows.end.min(row as u32));
                let occupied = context
                    .shards()
                    .map(|shard| PoolChunk { shard, row })
                    .filter(|chunk| store.checksums.is_occupied(*chunk));
                chunks.extend(occupied.filter(|_| row < rows.end));
                from = rows.end.min(row + 1);
            }
            let bytes = (chunks.len() * CHUNK_BYTES) as u64;
            chunks.retain(|chunk| self.scrubs || store.is_inherited(*chunk));
            for chunks in chunks.chunks(per_step) {
                self.step_costing(SEEK_TIME + chunk_time * chunks.len() as u32, async || {
                    store.mend(cache, chunks, self.scrubs, |chunk, block| self.note_lost(chunk, block)).await
                })
                .await?;
            }
            self.report(|status| {
                (status.next, status.done_bytes) = (from, status.total_bytes.min(status.done_bytes + bytes))
            });
            yield_now().await;
        }
        Some(())
    }

    fn note_lost(&self, chunk: PoolChunk, block: usize) {
        if block < CHUNK_BLOCKS && !self.lane.cache.covers(chunk, block) {
            self.lane.context.permanent_errors.note(chunk, block);
            self.report(|status| status.unrepairable += 1);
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

    /// Whether the devices must have a page. The last checkpoint writes those that they need not have yet.
    fn is_stored(&self, kind: Kind, id: PageId) -> bool {
        let lane = self.lane;
        match kind {
            Kind::Directory => id.1 < lane.maps.directory(id.0).pages_saved,
            Kind::Leaf => lane.has_page(kind, id) && !lane.maps.leaves.is_unsaved(id),
            Kind::Checksums => lane.has_page(kind, id) && !lane.store.checksums.pages.is_unsaved(id),
            _ => true,
        }
    }

    async fn mend_pages(
        &self,
        kind: Kind,
        shard: Shard,
        pages: impl Iterator<Item = u32>,
    ) -> Result<u64, IoError> {
        let (repaired, damaged) = self.compare_pages(kind, shard, pages).await?;
        let mut restored = 0;
        for page in &damaged {
            restored += u64::from(self.lane.restore_page(kind, PageId(shard, *page)).await);
        }
        // A lane that has failed restores nothing, but its recovery may.
        self.lane.context.journal.check()?;
        self.report(|status| status.unrepairable += damaged.len() as u64 - restored);
        Ok(repaired + restored)
    }

    /// Makes all copies alike. Returns how many differed, and the pages of which none is intact.
    async fn compare_pages(
        &self,
        kind: Kind,
        shard: Shard,
        pages: impl Iterator<Item = u32>,
    ) -> Result<(u64, Vec<u32>), IoError> {
        let _turn = self.lane.tables_turn.acquire(1).await;
        let pages: Vec<_> = pages.filter(|page| self.is_stored(kind, PageId(shard, *page))).collect();
        if pages.is_empty() {
            return Ok((0, pages));
        }
        let table = self.lane.context.table(kind, shard);
        let (locations, mut data) =
            (self.lane.context.groups.locations(table), Buffer::recycled(pages.len() * BLOCK_BYTES));
        let repaired = read_pages(locations, table, pages.iter().copied(), &mut data).await?;
        let places = pages.iter().map(|page| locations(*page).1).enumerate();
        self.group.write_copies(self.group.placement.metadata, places, &data, Reach::Replacement).await?;
        let damaged = pages
            .iter()
            .zip(data.chunks(BLOCK_BYTES))
            .filter(|(page, block)| table.decode(**page, block).is_none());
        Ok((repaired, damaged.map(|(page, _)| *page).collect()))
    }
}
