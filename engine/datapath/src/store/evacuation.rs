//! Emptying what is leaving the pool: first the rows of ids get other groups, then the stripes are emptied, and last the
//! pages of tables get other homes. Each step is a change of its own, so a crash may come anywhere.

use std::slice;

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, Shard};
use tierline_format::entries::RowEntry;
use tierline_format::table::{Kind, Page, PageRef};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::tiering::TieringPolicy;

use super::meta::{Needs, PageId, Pager};
use super::moves::STRIPES_PER_MOVE;
use super::space::{Claim, Home};
use super::tables::TableWriter;
use super::{Store, Writer};

/// Entries of a resident table that one step looks at.
const ENTRIES_PER_STEP: u32 = 4096;

#[derive(Clone, Copy)]
enum Stage {
    Rows { page: u32 },
    Stripes { row: u32 },
    Units { entry: u32 },
    Checksums { page: u32 },
    Books,
    Done,
}

/// One pass over a shard.
pub struct Evacuation<'a, P> {
    store: &'a Store,
    pager: &'a P,
    shard: Shard,
    stage: Stage,
    /// Whether it has found nothing to move, and nobody who still uses a stripe.
    pub was_empty: bool,
}

impl<'a, P: Pager> Evacuation<'a, P> {
    pub fn new(store: &'a Store, pager: &'a P, shard: Shard) -> Self {
        Self { store, pager, shard, stage: Stage::Rows { page: 0 }, was_empty: true }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.stage, Stage::Done)
    }

    /// `resident_page` gives the pages of the tables that the store does not have itself.
    pub async fn step(&mut self, resident_page: &impl Fn(PageId) -> Option<Page>) -> Result<(), Failure> {
        self.stage = match self.stage {
            Stage::Rows { page } => self.reassign_rows(page).await?,
            Stage::Stripes { row } => self.empty_stripes(row).await?,
            Stage::Units { entry } => self.move_units(entry, resident_page).await?,
            Stage::Checksums { page } => self.move_fixed_checksums(page).await?,
            Stage::Books => self.remove_books().await?,
            Stage::Done => Stage::Done,
        };
        Ok(())
    }

    async fn reassign_rows(&mut self, page: u32) -> Result<Stage, Failure> {
        let (store, shard) = (self.store, self.shard);
        let reassign = |_: &mut Needs<'_, P>| {
            let (mut space, leaving) = (store.space(shard), store.lane.leaving.borrow().group);
            let rows: Vec<_> =
                space.rows.used_on(page).filter(|it| Some(space.rows.group_of(it.1)) == leaving).collect();
            for &(row, entry) in &rows {
                let layer = tierline_format::LayerId(entry.layer.get());
                let group = space.group_for(layer, row, entry.blocks.get().into(), TieringPolicy::Lowest);
                space.set_row(
                    row,
                    RowEntry { group: store.lane.layout().groups[group].layout.number, ..entry },
                );
            }
            Some(Ok(rows.is_empty()))
        };
        self.was_empty &= store.edit(self.pager, 400, CachingPolicy::NONE, reassign).await?;
        let has_more = page + 1 < store.space(shard).rows.table.pages_end();
        Ok(if has_more { Stage::Rows { page: page + 1 } } else { Stage::Stripes { row: 0 } })
    }

    async fn empty_stripes(&mut self, from: u32) -> Result<Stage, Failure> {
        let (store, shard, mut next) = (self.store, self.shard, None);
        let (mut ranges, mut victims) = (store.lane.leaving.borrow().rows.clone(), Vec::new());
        ranges.sort_by_key(|rows| rows.start);
        for row in
            ranges.into_iter().flat_map(|rows| rows.start.max(from)..rows.end).take(ENTRIES_PER_STEP as usize)
        {
            let space = store.space(shard);
            let (stripes, is_book) = (&space.stripes, space.heap.free.is_book(row));
            self.was_empty &= is_book || (stripes.live(row) == 0 && !stripes.is_pinned(row));
            if stripes.unmovable.contains(&row) {
                return Err(Failure::Checksum);
            }
            victims.extend((stripes.live(row) > 0).then_some((shard, row)));
            next = Some(row + 1);
            if victims.len() == STRIPES_PER_MOVE {
                break;
            }
        }
        store.empty_stripes(self.pager, &victims, Writer::Mover(None)).await?;
        Ok(next.map_or(Stage::Units { entry: 0 }, |row| Stage::Stripes { row }))
    }

    /// Moves the next unit that is leaving.
    async fn move_units(
        &mut self,
        from: u32,
        resident_page: &impl Fn(PageId) -> Option<Page>,
    ) -> Result<Stage, Failure> {
        let (store, shard) = (self.store, self.shard);
        let end = store.space(shard).heap.entries_end().min(from + ENTRIES_PER_STEP);
        let leaving_unit = |entry| {
            let heap = &store.space(shard).heap;
            heap.unit_at(entry).filter(|(home, _)| heap.free.is_leaving(*home))
        };
        let Some(entry) = (from..end).find(|entry| leaving_unit(*entry).is_some()) else {
            return Ok(if from < end { Stage::Units { entry: end } } else { Stage::Checksums { page: 0 } });
        };
        self.was_empty = false;
        let Some((old, pages)) = leaving_unit(entry) else { return Ok(Stage::Units { entry }) };
        let pages: Vec<_> = pages.map(|page| PageId(shard, page)).collect();
        let Some(kind) = pages.first().and_then(|page| page.1.kind()) else {
            // A crash came between giving the unit a home and defining its first page.
            store
                .edit(self.pager, 4, CachingPolicy::NONE, |_| {
                    store.space(shard).heap.free_empty_unit(entry);
                    Some(Ok(()))
                })
                .await?;
            return Ok(Stage::Units { entry: entry + 1 });
        };
        let _pinned = self.pin(&pages).await?;
        let take = |needs: &mut Needs<'_, P>| {
            needs
                .units(shard, 1, Claim::Promised)
                .then(|| store.space(shard).heap.take_unit(kind).ok_or(Failure::NoSpace))
        };
        let new = store.edit(self.pager, 0, CachingPolicy::NONE, take).await?;
        let unit_pages = store.lane.layout().store.unit_pages;
        let home_of = |page: PageRef| (new.0, new.1 + u64::from(page.number() % unit_pages));
        let moved = self.copy(&pages, home_of, resident_page, || {
            // Pages that were defined meanwhile are changed ones, and the next checkpoint takes them to the new home.
            let is_same = leaving_unit(entry).is_some_and(|(home, mut now)| {
                home == old && now.all(|page| pages.contains(&PageId(shard, page)))
            });
            if is_same {
                store.space(shard).heap.move_unit(entry, new);
            }
            is_same
        });
        let moved = moved.await;
        if moved != Ok(true) {
            store.space(shard).heap.free.release(new);
        }
        moved.map(|is_moved| Stage::Units { entry: entry + u32::from(is_moved) })
    }

    async fn move_fixed_checksums(&mut self, from: u32) -> Result<Stage, Failure> {
        let (store, shard) = (self.store, self.shard);
        let group = store.lane.leaving.borrow().group;
        let Some(fixed) = group.and_then(|group| store.lane.layout().groups[group].layout.checksums) else {
            return Ok(Stage::Books);
        };
        let numbers = from.max(fixed.first_page)..fixed.first_page.saturating_add(fixed.area.pages);
        let mut pages = numbers
            .clone()
            .take(ENTRIES_PER_STEP as usize)
            .map(|number| PageId(shard, PageRef::new(Kind::Checksums, number)));
        let is_fixed = |page: &PageId| store.space(shard).heap.home(page.1).is_none();
        // Only a page that is also about the next group's first rows can still be in use, or come to be.
        let Some(page) = pages.find(|page| is_fixed(page) && store.meta.is_about_staying_rows(page.1)) else {
            return Ok(if numbers.len() > ENTRIES_PER_STEP as usize {
                Stage::Checksums { page: numbers.start + ENTRIES_PER_STEP }
            } else {
                Stage::Books
            });
        };
        self.was_empty = false;
        let _pinned = self.pin(slice::from_ref(&page)).await?;
        let take = |needs: &mut Needs<'_, P>| {
            needs.units(shard, 1, Claim::Promised).then(|| Ok(store.space(shard).heap.future_home(page.1)))
        };
        let new = store.edit(self.pager, 8, CachingPolicy::NONE, take).await?;
        let adopt = || {
            let heap = &mut store.space(shard).heap;
            let is_same = !heap.lacks(page.1) && heap.future_home(page.1) == new;
            if is_same {
                heap.adopt(page.1);
            }
            is_same
        };
        self.copy(slice::from_ref(&page), |_| new, &|_| None, adopt).await?;
        Ok(Stage::Checksums { page: page.1.number() })
    }

    async fn pin(&self, pages: &[PageId]) -> Result<Needs<'a, P>, Failure> {
        let (mut needs, paged) = (
            self.store.meta.needs(self.pager),
            pages.iter().filter(|it| it.1.kind().is_some_and(Kind::is_paged)),
        );
        needs
            .gather(CachingPolicy::NONE, true, |needs| paged.clone().for_each(|page| _ = needs.page(*page)))
            .await?;
        Ok(needs)
    }

    /// Durably writes pinned pages to new homes, and then has `switch` record that. Says whether it has.
    async fn copy(
        &self,
        pages: &[PageId],
        home_of: impl Fn(PageRef) -> Home,
        resident_page: &impl Fn(PageId) -> Option<Page>,
        switch: impl FnOnce() -> bool,
    ) -> Result<bool, Failure> {
        let (lane, meta, mut writer) = (&self.store.lane, &self.store.meta, TableWriter::default());
        // Waiting for room needs a checkpoint, which needs the turn.
        let _room = lane.journal.reserve(4, 1).await;
        let _turn = lane.tables_turn.acquire(1).await;
        for &id @ PageId(shard, page) in pages {
            let Some(kind) = page.kind() else { continue };
            let own = || meta.space(shard).resident(kind)?.page(page.number()).copied();
            let payload = meta.pages.look(id, |page| *page).or_else(own).or_else(|| resident_page(id));
            let _ = writer.add(
                lane.table(kind, shard),
                page.number(),
                lane.next_stamp(),
                &payload.unwrap_or([0; _]),
            );
        }
        writer.locate(|table, number| {
            Some(home_of(PageRef::new(table.kind, number)))
                .map(|(group, page)| (lane.groups.hdd[group].id, page))
        });
        lane.journal.sync().await?;
        writer.write(&lane.groups.hdd).await?;
        lane.groups.hdd[home_of(pages[0].1).0].flush().await?;
        Ok(switch())
    }

    async fn remove_books(&mut self) -> Result<Stage, Failure> {
        let (lane, shard) = (&self.store.lane, self.shard);
        let book =
            self.store.space(shard).heap.free.books().find(|book| lane.leaving.borrow().has_row(book.row));
        // A pass that has moved something may have missed a unit.
        let Some(book) = book.filter(|_| self.was_empty) else { return Ok(Stage::Done) };
        let _room = lane.journal.reserve(4, 1).await;
        let _turn = lane.tables_turn.acquire(1).await;
        if lane.leaving.borrow().has_row(book.row) {
            self.store.space(shard).remove_book(book.row);
        }
        Ok(Stage::Books)
    }
}

impl Store {
    /// How much the stripes that are leaving still hold.
    pub fn leaving_bytes(&self) -> u64 {
        let live = |shard| {
            let stripes = &self.space(shard).stripes;
            self.lane
                .leaving
                .borrow()
                .rows
                .iter()
                .cloned()
                .flatten()
                .map(|row| u64::from(stripes.live(row)))
                .sum::<u64>()
        };
        self.lane.shards().map(live).sum::<u64>() * BLOCK_BYTES as u64
    }
}
