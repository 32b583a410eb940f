//! The stash, which closes the write hole: it holds the fallbacks of the lines that are being rewritten.
//!
//! Invariants:
//! - A fallback's pages are durable before its records, and its records before the lines are touched.
//! - Its pages are used again only once the record that settles it is durable.
//! - The journal's tail never passes a fallback that has not settled.

use std::cell::RefCell;
use std::rc::Rc;

use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;
use tierline_reactor::sync::{Semaphore, Signal};

use crate::Error;
use crate::address::{BLOCK_BYTES, Shard, block_bytes};
use crate::bitmap::Bitmap;
use crate::eras::Eras;
use crate::format::GroupId;
use crate::format::journal::{Change, Stashed};
use crate::format::placement::Line;
use crate::format::table::Sum;
use crate::journal::Journal;
use crate::raid::{COPIED_PAGES_MAX, Group, Groups, Lines, Reach, persist};
use crate::spare::Spares;

const CACHE: u16 = u16::MAX;

pub struct Stash {
    group: Rc<Group>,
    journal: Rc<Journal>,
    /// Any of the lane's shards.
    shard: Shard,
    first: u32,
    pages: usize,
    free: RefCell<Bitmap>,
    /// Settled, though perhaps not durably.
    cooling: RefCell<Vec<u32>>,
    lists: Spares<u32>,
    turn: Semaphore,
    unsettled: Eras,
    changed: Signal,
}

impl Stash {
    pub fn new(group: Rc<Group>, journal: Rc<Journal>, shard: Shard, (first, pages): (u32, u32)) -> Self {
        let (pages, mut free) = (pages as usize, Bitmap::empty(pages as usize));
        (0..pages).for_each(|page| free.insert(page));
        Self {
            group,
            journal,
            shard,
            first,
            pages,
            free: free.into(),
            cooling: Vec::with_capacity(pages).into(),
            lists: Spares::default(),
            turn: Semaphore::new(1),
            unsettled: Eras::default(),
            changed: Signal::new(),
        }
    }

    /// The most that one write may take. A line always fits.
    pub fn pages_max(&self) -> usize {
        self.pages / 2
    }

    /// Writes prepared lines, so that a crash leaves them written or in their fallback. `note` appends the caller's
    /// records of the fallback and, when told that it is final, of the result. The caller has room for all records,
    /// in two bursts.
    pub async fn write(&self, lines: &mut Lines<'_>, note: impl Fn(&Lines<'_>, bool)) -> Result<(), IoError> {
        let mut pages = self.lists.take();
        let mut result = self.fill(lines, &mut pages).await;
        if result.is_ok() {
            let _unsettled = self.unsettled.enter();
            result = self.write_in_place(lines, &pages, note).await;
        }
        self.cooling.borrow_mut().append(&mut pages);
        self.changed.notify();
        result
    }

    async fn fill(&self, lines: &Lines<'_>, pages: &mut Vec<u32>) -> Result<(), IoError> {
        let count = lines.stashed().count();
        if count == 0 {
            return Ok(());
        }
        self.take(count, pages).await?;
        let places =
            lines.stashed().zip(pages.iter()).map(|((position, ..), page)| (position, u64::from(*page)));
        self.group.write_copies(self.group.placement.stash, places, lines.buffer(), Reach::Both).await?;
        flush_unless_cache(&self.group).await
    }

    async fn take(&self, count: usize, pages: &mut Vec<u32>) -> Result<(), IoError> {
        let _turn = self.turn.acquire(1).await;
        while self.free.borrow().count() < count {
            self.changed.until(|| !self.cooling.borrow().is_empty()).await;
            let cooled = self.cooling.borrow().len();
            self.journal.sync().await?;
            let mut free = self.free.borrow_mut();
            self.cooling
                .borrow_mut()
                .drain(..cooled)
                .for_each(|page| free.insert((page - self.first) as usize));
        }
        let mut free = self.free.borrow_mut();
        pages.extend(
            std::iter::from_fn(|| free.take_next(0)).take(count).map(|page| self.first + page as u32),
        );
        Ok(())
    }

    async fn write_in_place(
        &self,
        lines: &mut Lines<'_>,
        pages: &[u32],
        note: impl Fn(&Lines<'_>, bool),
    ) -> Result<(), IoError> {
        let (journal, batch) = (&self.journal, pages.first().map(|page| (*page).into()));
        let group = if let GroupId::Hdd(index) = lines.group.id { index as u16 } else { CACHE };
        let has_fallback = journal.together(|| {
            for ((position, line, column), page) in lines.stashed().zip(pages) {
                let page = Stashed {
                    batch: pages[0].into(),
                    page: (*page).into(),
                    sum: Sum::of(&lines.buffer()[block_bytes(position)]),
                    stripe: line.stripe.into(),
                    group: group.into(),
                    depth: (line.depth as u16).into(),
                    column: column as u8,
                };
                journal.append(self.shard, Change::Stashed { page, reserved: Default::default() });
            }
            note(lines, false);
        });
        if has_fallback {
            journal.sync().await?;
        }
        let write = async {
            if batch.is_some() { persist(async || lines.write().await).await } else { lines.write().await }?;
            flush_unless_cache(lines.group).await
        };
        if let Err(error) = journal.expecting(write).await {
            // Only recovery can put the lines right.
            batch.inspect(|_| journal.fail("rewriting a stripe", error));
            return Err(error);
        }
        journal.together(|| {
            note(lines, true);
            batch.map(|batch| {
                journal.append(self.shard, Change::Settled { batch, reserved: Default::default() })
            });
        });
        Ok(())
    }

    /// Waits until the lines that are being written now have their records.
    pub async fn let_settle(&self) {
        let era = self.unsettled.era();
        self.changed.until(|| self.unsettled.have_left(era)).await;
    }

    /// Puts lines back into the fallbacks that had not settled. A page that is damaged leaves its cell as it is.
    pub async fn restore(groups: &Groups, pages: &[Stashed]) -> Result<(), Error> {
        let (stash, mut data) = (groups.journal(), Buffer::recycled(COPIED_PAGES_MAX * BLOCK_BYTES));
        for pages in
            pages.chunk_by(|a, b| a.group == b.group).flat_map(|pages| pages.chunks(COPIED_PAGES_MAX))
        {
            let group = match pages[0].group.get() {
                CACHE => Some(&groups.ssd),
                index => groups.hdd.get(usize::from(index)),
            };
            let line = |page: &Stashed| Line { stripe: page.stripe.get(), depth: page.depth.get().into() };
            let group = group.filter(|group| {
                pages.iter().all(|page| group.placement.stripes.contains(line(page), page.column.into()))
            });
            let group =
                group.ok_or_else(|| Error::Damaged("the journal names a block outside the pool".into()))?;

            let is_intact =
                |position: usize, _, block: &[u8]| (Sum::of(block) == pages[position].sum).then_some(());
            let sources = pages.iter().map(|page| page.page.get().into());
            persist(async || {
                stash
                    .read_copies(stash.placement.stash, sources.clone(), &mut data, BLOCK_BYTES, is_intact)
                    .await
            })
            .await?;
            let stripes = &group.placement.stripes;
            let intact = pages
                .iter()
                .enumerate()
                .filter(|(position, _)| is_intact(*position, 0, &data[block_bytes(*position)]).is_some());
            let places = (0..if stripes.data_columns == 1 { stripes.columns } else { 1 }).flat_map(|copy| {
                intact.clone().map(move |(position, page)| {
                    (position, stripes.place(line(page), usize::from(page.column) + copy))
                })
            });
            persist(async || group.write(places.clone(), &data, Reach::Both).await).await?;
            group.flush().await?;
        }
        Ok(())
    }
}

/// Every commit of the journal flushes the cache first.
async fn flush_unless_cache(group: &Group) -> Result<(), IoError> {
    if group.id == GroupId::Cache { Ok(()) } else { group.flush().await }
}
