//! Reserving room in the journal. A function that appends records takes the reservation as an argument.

use tierline_format::journal::RECORDS_PER_PAGE;
use tierline_reactor::sync::Permit;

use super::Journal;

/// The most that [`Journal::reserve_inner`] takes.
pub const INNER_RECORDS_MAX: usize = 2400;
pub(super) const INNER_PAGES_MAX: u32 = inner_pages_for(INNER_RECORDS_MAX);

/// Proof that the journal can take some records without waiting for a checkpoint.
#[must_use]
pub struct Room<'a> {
    records: usize,
    _admission: Permit<'a>,
    _pages: Permit<'a>,
}

/// The same for a change to the tables, or a write by way of the stash. A task may wait for one while it has a [`Room`].
#[must_use]
pub struct InnerRoom<'a> {
    records: usize,
    _pages: Permit<'a>,
}

impl Room<'_> {
    /// Panics if fewer than `records` were reserved.
    pub fn assert_fits(&self, records: usize) {
        assert!(records <= self.records, "too little room was reserved in the journal");
    }
}

impl InnerRoom<'_> {
    /// Panics if fewer than `records` were reserved.
    pub fn assert_fits(&self, records: usize) {
        assert!(records <= self.records, "too little room was reserved in the journal");
    }
}

impl Journal {
    /// Waits for room to append up to `records`, in up to `bursts` runs without an await. Each run may be
    /// committed alone, and so cost a page.
    pub async fn reserve(&self, records: usize, bursts: usize) -> Room<'_> {
        let pages = pages_for(records, bursts);
        let _admission = self.admitted_pages.acquire(pages).await;
        Room { records, _admission, _pages: self.acquire(pages).await }
    }

    pub fn try_reserve(&self, records: usize, bursts: usize) -> Option<Room<'_>> {
        let pages = pages_for(records, bursts);
        let _admission = self.admitted_pages.try_acquire(pages)?;
        Some(Room { records, _admission, _pages: self.free_pages.try_acquire(pages)? })
    }

    /// Waits for room in the part of the journal that a [`Room`] cannot take.
    pub async fn reserve_inner(&self, records: usize) -> InnerRoom<'_> {
        assert!(records <= INNER_RECORDS_MAX, "a reservation this large could wait for ever");
        InnerRoom { records, _pages: self.acquire(inner_pages_for(records)).await }
    }

    async fn acquire(&self, pages: u32) -> Permit<'_> {
        if let Some(permit) = self.free_pages.try_acquire(pages) {
            return permit;
        }
        self.filling.notify();
        self.free_pages.acquire(pages).await
    }
}

const fn pages_for(records: usize, bursts: usize) -> u32 {
    (records / RECORDS_PER_PAGE + bursts) as u32
}

/// Each of the stash's two bursts has a record to open it and one to close it, and one more settles the stash.
const fn inner_pages_for(records: usize) -> u32 {
    pages_for(records + 5, 3)
}
