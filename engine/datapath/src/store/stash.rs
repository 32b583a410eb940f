//! The stash, which closes the write hole of a cache with parity: it holds the fallbacks of the stripe rows that are being
//! rewritten. Format 1 also rewrote those of the HDDs, so recovery can restore any group's.
//!
//! Invariants:
//! - A fallback's pages are durable before its records, and its records before the stripe rows are touched.
//! - Its pages are used again only once the record that settles it is durable.
//! - The journal's tail never passes a fallback that has not settled.

use std::cell::RefCell;
use std::rc::Rc;

use tierline_format::Error;
use tierline_format::address::{BLOCK_BYTES, Shard, block_bytes};
use tierline_format::journal::{Change, Stashed};
use tierline_format::placement::StripeRow;
use tierline_format::table::Checksum;
use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;
use tierline_reactor::sync::{Semaphore, Signal};

use crate::journal::{InnerRoom, Journal};
use crate::raid::{COPIED_PAGES_MAX, Group, Groups, Reach, StripeRows, persist};
use crate::util::bitmap::Bitmap;
use crate::util::grace_periods::GracePeriods;
use crate::util::spare::Spares;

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
    unsettled: GracePeriods,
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
            unsettled: GracePeriods::default(),
            changed: Signal::new(),
        }
    }

    /// The most that one write may take. A stripe row always fits.
    pub fn pages_max(&self) -> usize {
        self.pages / 2
    }

    /// Writes prepared stripe rows of the cache, so that a crash leaves them written or in their fallback. The next commit
    /// of the journal flushes them.
    pub async fn write(&self, room: &InnerRoom<'_>, stripe_rows: &mut StripeRows<'_>) -> Result<(), IoError> {
        room.assert_fits(stripe_rows.stashed().count());
        let mut pages = self.lists.take();
        let mut result = self.fill(stripe_rows, &mut pages).await;
        if result.is_ok() {
            let _unsettled = self.unsettled.enter();
            result = self.write_in_place(stripe_rows, &pages).await;
        }
        self.cooling.borrow_mut().append(&mut pages);
        self.changed.notify();
        result
    }

    async fn fill(&self, stripe_rows: &StripeRows<'_>, pages: &mut Vec<u32>) -> Result<(), IoError> {
        let count = stripe_rows.stashed().count();
        if count == 0 {
            return Ok(());
        }
        self.take(count, pages).await?;
        let places = stripe_rows
            .stashed()
            .zip(pages.iter())
            .map(|((position, ..), page)| (position, u64::from(*page)));
        self.group.write_copies(self.group.placement.stash, places, stripe_rows.buffer(), Reach::Both).await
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

    async fn write_in_place(&self, stripe_rows: &mut StripeRows<'_>, pages: &[u32]) -> Result<(), IoError> {
        let (journal, Some(batch)) = (&self.journal, pages.first()) else { return stripe_rows.write().await };
        journal.together(|| {
            for ((position, stripe_row, column), page) in stripe_rows.stashed().zip(pages) {
                let page = Stashed {
                    batch: (*batch).into(),
                    page: (*page).into(),
                    checksum: Checksum::of(&stripe_rows.buffer()[block_bytes(position)]),
                    stripe: stripe_row.stripe.into(),
                    group: CACHE.into(),
                    depth: (stripe_row.depth as u16).into(),
                    column: column as u8,
                };
                journal.append(self.shard, Change::Stashed { page, reserved: Default::default() });
            }
        });
        journal.sync().await?;
        let written = persist(async || stripe_rows.write().await).await;
        // Only recovery can put the stripe rows right.
        written.inspect_err(|error| journal.fail("rewriting a stripe", *error))?;
        journal.append(self.shard, Change::Settled { batch: (*batch).into(), reserved: Default::default() });
        Ok(())
    }

    /// Waits until the stripe rows that are being written now have their records.
    pub async fn let_settle(&self) {
        let period = self.unsettled.period();
        self.changed.until(|| self.unsettled.has_ended(period)).await;
    }

    /// Puts stripe rows back into the fallbacks that had not settled. A page that is damaged leaves its cell as it is.
    pub async fn restore(groups: &Groups, pages: &[Stashed]) -> Result<(), Error> {
        let (stash, mut data) = (groups.journal(), Buffer::recycled(COPIED_PAGES_MAX * BLOCK_BYTES));
        for pages in
            pages.chunk_by(|a, b| a.group == b.group).flat_map(|pages| pages.chunks(COPIED_PAGES_MAX))
        {
            let group = match pages[0].group.get() {
                CACHE => Some(&groups.ssd),
                index => groups.hdd.get(usize::from(index)),
            };
            let stripe_row =
                |page: &Stashed| StripeRow { stripe: page.stripe.get(), depth: page.depth.get().into() };
            let group = group.filter(|group| {
                pages
                    .iter()
                    .all(|page| group.placement.stripes.contains(stripe_row(page), page.column.into()))
            });
            let group =
                group.ok_or_else(|| Error::Damaged("the journal names a block outside the pool".into()))?;

            let is_intact = |position: usize, _, block: &[u8]| {
                (Checksum::of(block) == pages[position].checksum).then_some(())
            };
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
                    (position, stripes.place(stripe_row(page), usize::from(page.column) + copy))
                })
            });
            persist(async || group.write(places.clone(), &data, Reach::Both).await).await?;
            group.flush().await?;
        }
        Ok(())
    }
}
