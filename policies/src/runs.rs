//! Where a stream's chunks go on the HDDs: in runs of rows that all shards agree on.
//!
//! Left to its own free stripes, each shard would soon be at another place than the rest, and streams that write together would be
//! shuffled chunk by chunk. Every reactor looks at the same words. A race only scatters a chunk.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::recent::Recent;

/// Even with a cache that is too small for such bursts, a run has this many chunks.
const RUN_CHUNKS_MIN: u32 = 8;
/// A run begins at the first free stripe if so many places lack room for it.
const PLACES_TRIED: usize = 32;

/// A chunk of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamChunk {
    pub volume: u32,
    /// Of its volume.
    pub row: u32,
}

/// How many rows a run has.
pub fn run_rows(burst_chunks: u64, shards: u32) -> u32 {
    (burst_chunks as u32).max(RUN_CHUNKS_MIN).div_ceil(shards)
}

/// Those of one RAID group.
#[derive(Default)]
pub struct Runs {
    /// The first row of each.
    claims: Recent,
    /// The last run, if that is at home.
    last_at_home: AtomicU64,
    /// The row after the last run that is not.
    front: AtomicU32,
}

impl Runs {
    /// The row for a chunk, in runs of so many `rows`. `next_free` goes round its shard's free stripes.
    ///
    /// The first chunk of a run settles where that is. A stream stays at `home`, where its ids would have it, while that is free and it is
    /// the only one. Other runs follow each other, whichever streams they are of, so that the disks write on without a seek.
    pub fn row_for(
        &self,
        chunk: StreamChunk,
        rows: u32,
        home: u32,
        now: u64,
        next_free: impl Fn(u32) -> u32,
    ) -> u32 {
        let (run, within) = (u64::from(chunk.volume) << 32 | u64::from(chunk.row / rows), chunk.row % rows);
        if let Some(first) = self.claims.get(run, now) {
            let row = next_free(first + within);
            self.claims.put(run, first, now);
            let _ = self.front.compare_exchange(row, row + 1, Relaxed, Relaxed);
            return row;
        }
        let before = run.wrapping_sub(1);
        let may_be_at_home =
            self.claims.get(before, now).is_none() || self.last_at_home.load(Relaxed) == before;
        let is_at_home = may_be_at_home && next_free(home) == home && has_room(home, rows, &next_free);
        let front = self.front.load(Relaxed);
        let first = if is_at_home {
            home.saturating_sub(within)
        } else if let Some(first) = aligned_room(front, rows, &next_free) {
            first
        } else {
            // The run's first rows may be just about to come.
            any_room(front, rows, &next_free).saturating_sub(if within > rows / 2 { within } else { 0 })
        };
        self.claims.put(run, first, now);
        self.last_at_home.store(if is_at_home { run } else { u64::MAX }, Relaxed);
        if !is_at_home {
            self.front.store(first + rows, Relaxed);
        }
        next_free(first + within)
    }
}

/// Whether most rows of a run are free.
fn has_room(first: u32, rows: u32, next_free: impl Fn(u32) -> u32) -> bool {
    let length = rows.max(2);
    (first..first + length).filter(|row| next_free(*row) == *row).count() as u32 * 4 > length * 3
}

/// The next free run that begins at a multiple of its length. Such runs leave no scraps between them when they are overwritten.
fn aligned_room(from: u32, rows: u32, next_free: impl Fn(u32) -> u32) -> Option<u32> {
    let place = |from| next_free(from).next_multiple_of(rows);
    let places = std::iter::successors((rows > 1).then(|| place(from)), |first| Some(place(first + 1)));
    places.take(PLACES_TRIED).find(|first| (*first..first + rows).all(|row| next_free(row) == row))
}

fn any_room(from: u32, rows: u32, next_free: impl Fn(u32) -> u32) -> u32 {
    let places = std::iter::successors(Some(next_free(from)), |row| Some(next_free(row + rows.div_ceil(4))));
    places.take(PLACES_TRIED).find(|row| has_room(*row, rows, &next_free)).unwrap_or(next_free(from))
}
