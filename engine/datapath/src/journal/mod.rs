//! A lane's journal: group commit of the changes to its cache slots and volume maps.
//!
//! Invariants:
//! - A change is made in memory and appended here without an await in between.
//! - Slot data is flushed before any record that names it is written.
//! - Whoever appends has a [`Room`], so the ring always has room for what is pending,
//!   and a checkpoint, which only needs that to be written, can always finish.

mod ring;
mod room;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

pub use ring::JournalRing;
use room::INNER_PAGES_MAX;
pub use room::{INNER_RECORDS_MAX, InnerRoom, Room};
use tierline_format::address::{BLOCK_BYTES, Shard};
use tierline_format::journal::{Change, RECORDS_PER_PAGE, Record};
use tierline_reactor::device::IoError;
use tierline_reactor::sync::{Semaphore, Signal};
use tierline_reactor::{Buffer, time, yield_now};

use crate::raid::Group;
use crate::util::grace_periods::GracePeriods;

/// How long records that nobody waits for, such as those of read cache inserts, may stay in memory.
const LAZY_COMMIT: Duration = Duration::from_millis(20);

/// Nobody can reserve these, as a checkpoint's own records may take them.
const CHECKPOINT_PAGES: i64 = 3;
const OWED_RECORDS_PER_PAGE: u64 = RECORDS_PER_PAGE as u64 / 2;

/// How far [`Journal::together`] is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Bracket {
    None,
    Wanted,
    Open(Shard),
}

/// The number of records appended so far, as a point in the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

impl Position {
    /// How many records lie between the two.
    pub fn since(self, earlier: Self) -> usize {
        (self.0 - earlier.0) as usize
    }
}

pub struct Journal {
    pool: String,
    /// Absent during recovery, whose changes reach the tables before anything else happens.
    ring: RefCell<Option<Rc<JournalRing>>>,
    cache: Rc<Group>,
    pending: RefCell<Vec<Record>>,
    appended: Cell<Position>,
    wanted: Cell<Position>,
    /// How far the devices have the records, and how far replay would also apply them.
    written: Cell<Position>,
    durable: Cell<Position>,
    /// The records that a checkpoint may append.
    owed: Cell<u64>,
    /// The sequence number of the page that the first pending record will go to.
    head: Cell<u64>,
    tail: Cell<u64>,
    free_pages: Semaphore,
    /// Keeps outer reservations from taking so much that their holders wait for each other's inner ones.
    admitted_pages: Semaphore,
    bracket: Cell<Bracket>,
    expected: GracePeriods,
    expected_came: Signal,
    failure: Cell<Option<IoError>>,
    /// Whether the log has taken a block since the last commit. Others, such as a stream's, gain nothing from waiting for a round.
    pub has_logged: Cell<bool>,
    stopping: Cell<bool>,
    commit_wanted: Signal,
    became_pending: Signal,
    committed: Signal,
    /// Notified when [`Self::needs_checkpoint`] may have become true.
    pub filling: Signal,
}

impl Journal {
    pub fn new(pool: String, cache: Rc<Group>) -> Self {
        Self {
            pool,
            ring: RefCell::new(None),
            cache,
            pending: RefCell::default(),
            appended: Cell::default(),
            wanted: Cell::default(),
            written: Cell::default(),
            durable: Cell::default(),
            owed: Cell::new(0),
            head: Cell::new(0),
            tail: Cell::new(0),
            free_pages: Semaphore::new(0),
            admitted_pages: Semaphore::new(0),
            bracket: Cell::new(Bracket::None),
            expected: GracePeriods::default(),
            expected_came: Signal::new(),
            failure: Cell::new(None),
            has_logged: Cell::new(false),
            stopping: Cell::new(false),
            commit_wanted: Signal::new(),
            became_pending: Signal::new(),
            committed: Signal::new(),
            filling: Signal::new(),
        }
    }

    /// Ends recovery. The ring's anchors say that it is empty.
    pub fn begin(&self, ring: JournalRing) {
        let pages = ring.pages() as i64 - CHECKPOINT_PAGES;
        self.free_pages.adjust(pages);
        self.admitted_pages.adjust(pages - ring.pages() as i64 / 4 - i64::from(INNER_PAGES_MAX));
        self.pending.borrow_mut().reserve(ring.commit_pages() * RECORDS_PER_PAGE);
        self.ring.replace(Some(Rc::new(ring)));
    }

    /// Returns the position that has to be durable for the change to be.
    pub fn append(&self, shard: Shard, change: Change) -> Position {
        if self.ring.borrow().is_none() {
            return self.durable.get();
        }
        if self.bracket.get() == Bracket::Wanted {
            self.bracket.set(Bracket::Open(shard));
            self.append(shard, Change::Open { reserved: Default::default() });
        }
        if self
            .pending
            .borrow_mut()
            .last_mut()
            .is_some_and(|last| last.shard == shard.0 && last.change.absorb(&change))
        {
            return self.appended.get();
        }
        self.appended.set(Position(self.appended.get().0 + 1));
        if self.failure.get().is_none() {
            let mut pending = self.pending.borrow_mut();
            if pending.len().is_multiple_of(RECORDS_PER_PAGE) {
                self.free_pages.adjust(-1);
                if pending.is_empty() { self.became_pending.notify() } else { self.want_all() }
            }
            pending.push(Record { shard: shard.0, change });
        }
        self.appended.get()
    }

    /// A crash keeps all the records that `append` appends, or none. That takes two more.
    /// Says whether there were any.
    pub fn together(&self, append: impl FnOnce()) -> bool {
        assert!(!self.is_in_group(), "atomic groups do not nest");
        self.bracket.set(Bracket::Wanted);
        append();
        let Bracket::Open(shard) = self.bracket.replace(Bracket::None) else { return false };
        self.append(shard, Change::Close { reserved: Default::default() });
        true
    }

    /// Whether this runs inside [`Self::together`].
    pub fn is_in_group(&self) -> bool {
        self.bracket.get() != Bracket::None
    }

    /// Runs a write to the HDDs that is followed by records. A commit on the HDDs waits for it, as it would
    /// otherwise take the arms away from a stream for each write.
    /// If it `is_slow`, those of other lanes wait too.
    pub async fn expecting<T>(&self, is_slow: bool, write: impl Future<Output = T>) -> T {
        let ring = self.ring.borrow().clone().filter(|ring| is_slow && ring.is_on_hdds());
        let _expected = ring.as_ref().map(|ring| ring.rounds().expect());
        let visit = self.expected.enter();
        let result = write.await;
        drop(visit);
        self.expected_came.notify();
        result
    }

    /// Keeps room for more records of the next checkpoint, or for fewer. Each takes that of two of the caller's.
    pub fn owe(&self, records: i64) {
        let pages = || self.owed.get().div_ceil(OWED_RECORDS_PER_PAGE) as i64;
        let before = pages();
        self.owed.set(self.owed.get().strict_add_signed(records));
        if pages() != before {
            self.free_pages.adjust(before - pages());
        }
    }

    pub fn appended(&self) -> Position {
        self.appended.get()
    }

    pub fn durable(&self) -> Position {
        self.durable.get()
    }

    /// Waits until everything appended so far is durable.
    pub async fn sync(&self) -> Result<(), IoError> {
        let target = self.appended.get();
        if self.durable.get() < target {
            self.want_all();
            self.committed.until(|| self.durable.get() >= target || self.failure.get().is_some()).await;
        }
        self.check()
    }

    fn want_all(&self) {
        self.wanted.set(self.appended.get());
        self.commit_wanted.notify();
    }

    pub fn check(&self) -> Result<(), IoError> {
        self.failure.get().map_or(Ok(()), Err)
    }

    /// Stops the lane's writing for good. What is durable stays consistent, and reads go on.
    pub fn fail(&self, what: &str, error: IoError) {
        if self.failure.replace(Some(error)).is_none() {
            let pool = &self.pool;
            tracing::error!(
                event = "pool.failed",
                pool,
                "{what} failed ({error}); the pool {pool} takes no more writes until it is opened again"
            );
            self.pending.borrow_mut().clear();
            self.free_pages.adjust(i64::from(u32::MAX));
            self.admitted_pages.adjust(i64::from(u32::MAX));
            self.committed.notify();
            self.filling.notify();
        }
    }

    /// Where a checkpoint that starts now may move the tail to.
    pub fn head(&self) -> u64 {
        self.head.get()
    }

    /// Whether the ring is half full, or a quarter while someone waits. Any reservation fits the rest, unless
    /// records are owed.
    pub fn needs_checkpoint(&self) -> bool {
        self.is_fuller_than(4)
            || (self.free_pages.has_waiters() && (self.is_fuller_than(2) || self.owed.get() > 0))
    }

    /// Whether a checkpoint is falling behind the writes.
    pub fn is_running_out(&self) -> bool {
        self.free_pages.has_waiters() || self.is_fuller_than(5)
    }

    fn is_fuller_than(&self, eighths: u64) -> bool {
        let pages = self.ring.borrow().as_ref().map_or(0, |ring| ring.pages());
        self.head.get() - self.tail.get() > pages * eighths / 8
    }

    /// Gives up the pages before `tail`, whose changes are all durable in the tables.
    pub async fn release(&self, tail: u64) -> Result<(), IoError> {
        // The anchor must not run ahead of a commit that is still being written.
        self.sync().await?;
        let Some(ring) = self.ring.borrow().clone() else { return Ok(()) };
        ring.anchor(tail).await?;
        self.free_pages.adjust((tail - self.tail.replace(tail)) as i64);
        Ok(())
    }

    pub fn stop(&self) {
        self.stopping.set(true);
        self.commit_wanted.notify();
        self.became_pending.notify();
    }

    /// The task that writes the journal.
    pub async fn commit_continually(&self) {
        let Some(ring) = self.ring.borrow().clone() else { return };
        let (mut pages, mut took) = (Buffer::recycled(ring.commit_pages() * BLOCK_BYTES), Duration::ZERO);
        loop {
            self.commit_wanted.until(|| self.wanted.get() > self.durable.get() || self.stopping.get()).await;
            if ring.is_on_hdds() {
                let period = self.expected.period();
                self.expected_came.until(|| self.expected.has_ended(period)).await;
                ring.rounds().gather(|| self.has_logged.get()).await;
            }
            // Whatever else is ready now joins this commit.
            yield_now().await;
            let commit = async {
                let is_over = self.stopping.get() || self.check().is_err();
                if is_over { None } else { Some(self.commit(&ring, &mut pages).await) }
            };
            let is_logging = ring.is_on_hdds() && self.has_logged.take();
            let outcome = if is_logging { ring.rounds().join(&mut took, commit).await } else { commit.await };
            match outcome {
                Some(Ok(())) => {}
                Some(Err(error)) => return self.fail("writing the journal", error),
                None => return,
            }
        }
    }

    async fn commit(&self, ring: &JournalRing, pages: &mut [u8]) -> Result<(), IoError> {
        let first = self.head.get();
        let (records, pages, closed) = {
            let mut pending = self.pending.borrow_mut();
            let records = pending.len().min(ring.commit_pages() * RECORDS_PER_PAGE);
            let pages = ring.encode(first, &pending[..records], pages);
            let closed = outside_groups(&pending, records);
            pending.drain(..records);
            (records, pages, closed)
        };
        self.head.set(first + (pages.len() / BLOCK_BYTES) as u64);
        assert!(
            self.head.get() - self.tail.get() <= ring.pages(),
            "records were appended without a reservation"
        );

        self.cache.flush().await?;
        ring.write(first, pages).await?;
        self.written.set(Position(self.written.get().0 + records as u64));
        if let Some(closed) = closed {
            self.durable.set(Position(self.written.get().0 - (records - closed) as u64));
        }
        self.committed.notify();
        if self.needs_checkpoint() {
            self.filling.notify();
        }
        Ok(())
    }

    /// The task that has records committed when nobody waits for them.
    pub async fn commit_lazily(&self) {
        while !self.stopping.get() {
            self.became_pending.until(|| !self.pending.borrow().is_empty() || self.stopping.get()).await;
            time::sleep(LAZY_COMMIT).await;
            self.want_all();
        }
    }
}

/// How many of the first `count` pending records a crash would keep. It is `None` if they all lie inside one atomic group.
fn outside_groups(pending: &[Record], count: usize) -> Option<usize> {
    let is_bracket = |record: &Record| matches!(record.change, Change::Open { .. } | Change::Close { .. });
    match pending[count..].iter().find(|record| is_bracket(record)) {
        Some(Record { change: Change::Close { .. }, .. }) => pending[..count].iter().rposition(is_bracket),
        _ => Some(count),
    }
}
