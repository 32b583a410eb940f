//! What a cache has missed: a thin volume of the pool's own, with a bit for each block of the origin. So it takes no
//! memory, and outlasts a crash.
//!
//! A sector for each of two flags comes first, and the bits begin at the second block.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use tierline_datapath::{Engine, VolumeHandle};
use tierline_format::address::SECTOR_BYTES;
use tierline_format::{Failure, Subscriber};
use tierline_reactor::Payload;
use tierline_reactor::sync::{Permit, Semaphore};

use crate::{BLOCK, CHUNK};

const SECTOR: u64 = SECTOR_BYTES as u64;
/// The bits have every change that the cache has missed. Otherwise it must drop all that it holds.
const IS_COMPLETE: u64 = 0;
const MAY_HAVE_LEASE: u64 = SECTOR;
const BITS: u64 = BLOCK;
/// For the largest volume.
pub const NOTES_BYTES: u64 = BITS + (1 << 35);
/// A change of more blocks, 32 GiB of them, is not worth noting.
const CHANGE_BLOCKS_MAX: u64 = 8 * CHUNK;
const NOTING_MAX: u32 = 1024;

pub struct Notes {
    engine: Rc<Engine>,
    pub volume: VolumeHandle,
    pub pool: String,
    pub subscriber: Subscriber,
    /// Noting takes one, and reading and clearing take all.
    turns: Semaphore,
    is_retired: Cell<bool>,
}

impl Notes {
    pub fn new(engine: Rc<Engine>, volume: VolumeHandle, pool: String, subscriber: Subscriber) -> Self {
        Self { engine, volume, pool, subscriber, turns: Semaphore::new(NOTING_MAX), is_retired: false.into() }
    }

    /// Waits for the noting that has begun, and holds back any other.
    async fn alone(&self) -> Permit<'_> {
        self.turns.acquire(NOTING_MAX).await
    }

    pub async fn retire(&self) {
        self.is_retired.set(true);
        drop(self.alone().await);
    }

    async fn flag(&self, offset: u64) -> Result<bool, Failure> {
        let mut sector = Payload::recycled(offset, SECTOR_BYTES);
        self.engine.read(self.volume, &mut sector).await.map(|()| sector.bytes()[0] != 0)
    }

    async fn lower(&self, flag: u64) -> Result<(), Failure> {
        // This needs no space, even in a new volume.
        self.engine.discard(self.volume, flag, SECTOR).await
    }

    pub async fn may_have_lease(&self) -> bool {
        self.flag(MAY_HAVE_LEASE).await.unwrap_or(true)
    }

    /// Durably.
    pub async fn note(&self, blocks: Range<u64>) -> Result<(), Failure> {
        let _turn = self.turns.acquire(1).await;
        if self.is_retired.get() {
            return Ok(());
        } else if blocks.end - blocks.start <= CHANGE_BLOCKS_MAX {
            let bytes = blocks.start / 8 / SECTOR * SECTOR..blocks.end.div_ceil(8).next_multiple_of(SECTOR);
            let mut bits = Payload::recycled(BITS + bytes.start, (bytes.end - bytes.start) as usize);
            for (byte, first) in bits.bytes_mut().iter_mut().zip((bytes.start * 8..).step_by(8)) {
                let below = |block: u64| ((1_u16 << block.saturating_sub(first).min(8)) - 1) as u8;
                *byte = below(blocks.end) & !below(blocks.start);
            }
            if Box::pin(self.engine.set_bits(self.volume, &mut bits, true)).await.is_ok() {
                return Ok(());
            }
        }
        Box::pin(self.lower(IS_COMPLETE)).await
    }

    /// Spares writes the wait for the cache after a restart.
    pub async fn note_lapse(&self, is_still_so: impl Fn() -> bool) {
        let _turn = self.turns.acquire(1).await;
        if is_still_so() && !self.is_retired.get() {
            let (pool, Subscriber { peer, name, .. }) = (&self.pool, &self.subscriber);
            tracing::warn!(
                event = "subscriber.lapsed",
                pool,
                "writes go on without the remote cache {name} on {peer}, and what it misses is noted"
            );
            let _ = self.lower(MAY_HAVE_LEASE).await;
        }
    }

    /// For a cache whose session has begun, so that nothing more is noted.
    pub async fn is_complete(&self) -> bool {
        drop(self.alone().await);
        self.flag(IS_COMPLETE).await.unwrap_or(false)
    }

    /// The runs of blocks in the first part of the notes that has any from `from` on, and where the next part begins.
    pub async fn read(&self, from: u64, end: u64) -> Result<(Vec<Range<u64>>, u64), Failure> {
        /// It has at most as many runs as a message takes.
        const PART_BYTES: u64 = BLOCK;
        let extent = self.engine.extent(self.volume, BITS + from / 8).await?;
        if !extent.is_written {
            return Ok((Vec::new(), (extent.end - BITS) * 8));
        }
        let (mut bits, mut runs) =
            (Payload::recycled(BITS + from / 8, PART_BYTES as usize), Vec::<Range<u64>>::new());
        self.engine.read(self.volume, &mut bits).await?;
        let is_set = |block: &u64| bits.bytes()[(block - from) as usize / 8] >> (block % 8) & 1 != 0;
        for block in (from..end.min(from + PART_BYTES * 8)).filter(is_set) {
            match runs.last_mut() {
                Some(run) if run.end == block => run.end += 1,
                _ => runs.push(block..block + 1),
            }
        }
        Ok((runs, from + PART_BYTES * 8))
    }

    /// Makes ready for a lease, if the session in which the cache has dropped what was noted is still open.
    pub async fn clear(&self, is_open: impl Fn() -> bool) -> Result<(), Failure> {
        let _turn = self.alone().await;
        if !is_open() {
            return Err(Failure::Disconnected);
        }
        self.engine.discard(self.volume, BITS, NOTES_BYTES - BITS).await?;
        self.engine.write(self.volume, &mut Payload::copy_of(0, &[1; BLOCK as usize]), true).await
    }
}
