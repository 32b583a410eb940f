//! A host's copy within a pool, which has both places name the same shared blocks.
//!
//! Between reading the source's map and changing the destination's, no map need name the blocks: they are on **loan**. A census
//! misses them then, and may also pass the destination too early and the source too late. So it keeps every block that was on loan
//! at any time while it was taken.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use slab::Slab;
use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, CHUNK_BYTES};
use tierline_format::dedup::{SHARED_CHUNKS, SharedBlocks};
use tierline_reactor::time::{self, Instant};
use tierline_reactor::{Buffer, random};

use super::quiescer::{Effect, InFlight};
use super::{Engine, OpenVolume, VolumeHandle};
use crate::reports::stats::Source;
use crate::util::grace_periods::GracePeriods;
use crate::volume::lane::{Operation, TARGET_BYTES, targets_in};

/// How long the first copies wait for the pool to get its shared volume.
const SHARED_VOLUME_WAIT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A chunk of the shared volume is vacant by chance, which is likely until half of them are used.
const VACANCY_TRIES: usize = 4;

/// Those of one reactor, in one pool.
#[derive(Default)]
pub struct Loans {
    /// Whether every lane has the shared volume.
    is_open: Cell<bool>,
    /// Asks management for that volume.
    wish: Arc<AtomicBool>,
    wished_at: Cell<Option<Instant>>,
    next_chunk: Cell<Option<u32>>,
    /// The requests to sources that are under way, whose blocks are not known yet.
    lending: GracePeriods,
    current: RefCell<Slab<SharedBlocks>>,
    /// While a census is being taken, the blocks of the loans that have ended.
    ended: RefCell<Option<SharedBlocks>>,
}

struct Loan<'a>(&'a Loans, usize);

impl Loan<'_> {
    fn add(&self, blocks: impl Iterator<Item = u32>) {
        let own = &mut self.0.current.borrow_mut()[self.1];
        blocks.for_each(|block| own.insert(block));
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let blocks = self.0.current.borrow_mut().remove(self.1);
        self.0.ended.borrow_mut().iter_mut().for_each(|ended| ended.extend(blocks.chunks()));
    }
}

impl Loans {
    pub fn new(wish: Arc<AtomicBool>) -> Self {
        Self { wish, ..Self::default() }
    }

    pub fn open(&self) {
        self.is_open.set(true);
    }

    /// For before any lane begins a census.
    pub fn watch(&self) {
        self.ended.replace(Some(SharedBlocks::default()));
    }

    /// For after every lane has ended it.
    pub async fn take_watched(&self) -> SharedBlocks {
        let period = self.lending.period();
        while !self.lending.has_ended(period) {
            time::sleep(POLL_INTERVAL).await;
        }
        let mut blocks = self.ended.take().unwrap_or_default();
        self.current.borrow().iter().for_each(|(_, loan)| blocks.extend(loan.chunks()));
        blocks
    }

    async fn await_opening(&self) -> bool {
        if !self.is_open.get() && self.wished_at.get().is_none() {
            self.wished_at.set(Some(time::now()));
            self.wish.store(true, SeqCst);
        }
        let may_come = || self.wished_at.get().is_some_and(|at| time::now() - at < SHARED_VOLUME_WAIT);
        while !self.is_open.get() && may_come() {
            time::sleep(POLL_INTERVAL).await;
        }
        self.is_open.get()
    }

    /// They go on in order from a random one, so that a copy can be read as a stream.
    fn take_chunk(&self) -> u32 {
        let chunk =
            self.next_chunk.get().unwrap_or_else(|| u32::from_le_bytes(random::bytes())) % SHARED_CHUNKS;
        self.next_chunk.set(Some(chunk + 1));
        chunk
    }
}

/// Shared blocks follow no volume's settings, and other nodes have a say in what changes a volume that they cache.
fn may_share(volume: &OpenVolume) -> bool {
    volume.attached.settings.get().is_placed_by_default() && !volume.sharing.is_shared.get()
}

impl Engine {
    /// Durably gives `to` what `from` has in `len` bytes, without a second copy. Each is a volume and an offset. It returns false, and
    /// changes no data, if the bytes have to be moved instead. That is always so unless they are whole blocks in one chunk of the source.
    pub async fn share_blocks(
        &self,
        (from, from_offset): (VolumeHandle, u64),
        (to, to_offset): (VolumeHandle, u64),
        len: u64,
    ) -> Result<bool, Failure> {
        let (source, destination) = (self.follow(from)?, self.follow(to)?);
        let _fence = destination.changes.enter();
        let is_whole = (from_offset | to_offset | len).is_multiple_of(BLOCK_BYTES as u64)
            && (1..=CHUNK_BYTES as u64 - from_offset % CHUNK_BYTES as u64).contains(&len);
        let (pool, loans) = (source.handle.pool, &source.pool.loans);
        let is_near = |volume: &OpenVolume| volume.handle.pool == pool && may_share(volume);
        if !is_whole || !is_near(&source) || !is_near(&destination) || !loans.await_opening().await {
            return Ok(false);
        }
        let loan = Loan(loans, loans.current.borrow_mut().insert(SharedBlocks::default()));
        let mut targets = Buffer::recycled(len as usize / BLOCK_BYTES * TARGET_BYTES);
        // Being admitted to both at once could wait for management, while that waits for this.
        let effect = if source.is_read_only.get() { Effect::Read } else { Effect::Write };
        let lender = self.admit(from, effect, from_offset, len).await?;
        if !is_near(&lender.volume)
            || !self.borrow((&lender, effect), (from_offset, len), &loan, &mut targets).await
        {
            return Ok(false);
        }
        drop(lender);
        let InFlight { volume, times, .. } = &self.admit(to, Effect::Write, to_offset, len).await?;
        if !is_near(volume) {
            return Ok(false);
        }
        self.adopt(volume, to_offset, &mut targets)
            .await
            .inspect_err(|failure| volume.count_failure(failure))?;
        volume.count_write(times.0, to_offset, len);
        Ok(true)
    }

    /// Fills in `targets`, or returns false. Moving the bytes then meets any failure again.
    async fn borrow(
        &self,
        (InFlight { volume, times, .. }, effect): (&InFlight, Effect),
        (offset, len): (u64, u64),
        loan: &Loan<'_>,
        targets: &mut Buffer,
    ) -> bool {
        let (_lending, all) = (loan.0.lending.enter(), 0..targets.len());
        for _ in 0..VACANCY_TRIES {
            let vacancy = (effect == Effect::Write).then(|| loan.0.take_chunk());
            let blocks =
                |chunk: u32| (0..CHUNK_BLOCKS as u32).map(move |it| chunk * CHUNK_BLOCKS as u32 + it);
            loan.add(vacancy.into_iter().flat_map(blocks));
            let lend = Operation::Lend { offset, len: len as usize, vacancy };
            match self.call(volume.owner_of(offset), volume, lend, targets, all.clone()).await {
                Ok(source) => {
                    loan.add(targets_in(targets).flatten());
                    if source != Source::Unwritten {
                        self.ahead.follow(volume, offset, len, times.1);
                    }
                    return true;
                }
                Err(Failure::Range) => loan.0.next_chunk.set(None),
                Err(_) => break,
            }
        }
        false
    }

    async fn adopt(&self, volume: &OpenVolume, mut offset: u64, targets: &mut Buffer) -> Result<(), Failure> {
        let mut start = 0;
        while start < targets.len() {
            let room = CHUNK_BLOCKS - offset as usize % CHUNK_BYTES / BLOCK_BYTES;
            let end = targets.len().min(start + room * TARGET_BYTES);
            let len = (end - start) / TARGET_BYTES * BLOCK_BYTES;
            self.call(volume.owner_of(offset), volume, Operation::Adopt { offset, len }, targets, start..end)
                .await?;
            (start, offset) = (end, offset + len as u64);
        }
        Ok(())
    }

    #[doc(hidden)]
    pub async fn with_loans<T>(&self, pool: u32, work: impl AsyncFnOnce(&Loans) -> T) -> Option<T> {
        let pool = self.pools.borrow().get(&pool).cloned()?;
        Some(work(&pool.loans).await)
    }
}
