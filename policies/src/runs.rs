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
        let length = rows.max(2);
        let has_room = |row: &u32| {
            (*row..row + length).filter(|row| next_free(*row) == *row).count() as u32 * 4 > length * 3
        };
        let before = run.wrapping_sub(1);
        let may_be_at_home =
            self.claims.get(before, now).is_none() || self.last_at_home.load(Relaxed) == before;
        let is_at_home = may_be_at_home && next_free(home) == home && has_room(&home);
        let first_free = next_free(self.front.load(Relaxed));
        let places = std::iter::successors(Some(first_free), |row| Some(next_free(row + length.div_ceil(4))));
        let row =
            if is_at_home { home } else { places.take(PLACES_TRIED).find(has_room).unwrap_or(first_free) };
        // The run's first rows may be just about to come.
        let first = if is_at_home || within > rows / 2 { row.saturating_sub(within) } else { row };
        self.claims.put(run, first, now);
        self.last_at_home.store(if is_at_home { run } else { u64::MAX }, Relaxed);
        if !is_at_home {
            self.front.store(first + rows, Relaxed);
        }
        next_free(first + within)
    }
}
