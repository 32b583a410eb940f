//! Which streams of writes are staged on their way to the HDDs.
//!
//! A disk loses a revolution on each write that was not queued when the last one ended. A host with little in flight cannot keep
//! that queue, so its writes are answered from the SSDs or the log, and go on from there. A deep stream needs no such help.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::recent::Recent;

const MIB: u64 = 1 << 20;
/// With less in flight than this, a stream is staged on the SSDs.
const DEEP: u64 = 12 * MIB;
/// With no more than this, it is worth writing to the log of a pool that has no SSDs.
const LOGGED_MAX: u64 = 2 * MIB;
/// Devices that take a write in less time do not make it wait for a platter.
pub const SLOW_WRITE: Duration = Duration::from_millis(5);
/// How many staged chunks of a pool may be on their way to the HDDs.
const WINDOW_CHUNKS: u64 = 12;
/// Staged chunks go on in bursts of up to this many, so that several streams take few seeks.
const BURST_CHUNKS_MAX: u64 = 64;
/// A burst takes at most one in this many of the blocks that may be dirty.
const BURST_SHARE: u64 = 5;
/// How long a stream has to fill its burst before the next is admitted beside it.
const FILL_NANOS_PER_CHUNK: u64 = 3_000_000;
/// A burst leaves when its stream is this far past it, as the writes before may still be in flight.
const LAG: u64 = 2 * MIB;

/// How much a volume's streams keep in flight.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    Tiny,
    Shallow,
    #[default]
    Deep,
}

/// Every reactor counts in the same words, because a host spreads a stream over its queues. A race can only misjudge a stream.
pub struct DepthGauge {
    in_flight: AtomicU64,
    begun: AtomicU64,
    /// The most that was in flight during the current period, and during the last. A period ends after [`DEEP`] bytes.
    peaks: [AtomicU64; 2],
}

impl Default for DepthGauge {
    fn default() -> Self {
        Self { in_flight: 0.into(), begun: 0.into(), peaks: [0.into(), DEEP.into()] }
    }
}

impl DepthGauge {
    /// Counts a write until the result is dropped.
    pub fn enter(&self, bytes: u64) -> Counted<'_> {
        let ([current, last], begun) = (&self.peaks, self.begun.fetch_add(bytes, Relaxed));
        current.fetch_max(self.in_flight.fetch_add(bytes, Relaxed) + bytes, Relaxed);
        if begun % DEEP + bytes >= DEEP {
            last.store(current.swap(0, Relaxed), Relaxed);
        }
        Counted(self, bytes)
    }

    pub fn depth(&self) -> Depth {
        match self.peaks[0].load(Relaxed).max(self.peaks[1].load(Relaxed)) {
            ..=LOGGED_MAX => Depth::Tiny,
            DEEP.. => Depth::Deep,
            _ => Depth::Shallow,
        }
    }
}

pub struct Counted<'a>(&'a DepthGauge, u64);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.in_flight.fetch_sub(self.1, Relaxed);
    }
}

/// The order in which a pool's staged chunks go to the HDDs. Lanes own every other stripe or fewer, so the disks would pass each place
/// once for each lane if the lanes went at their own pace. Each chunk therefore gets a ticket, from words that all reactors share.
#[derive(Default)]
pub struct Turns {
    burst_chunks: AtomicU64,
    issued: AtomicU64,
    ended: AtomicU64,
    /// The bursts that streams may fill.
    admitted: Recent,
    last_admitted: AtomicU64,
    /// When the next may be admitted, unless the last one leaves before.
    next_admission: AtomicU64,
    /// Since when the next stream has been waiting, with all bits flipped.
    next_since: AtomicU64,
}

impl Turns {
    /// For a cache that may have so many dirty bytes.
    pub fn fit(&self, dirty_bytes: u64, shards: u32) {
        let most = if dirty_bytes == 0 { BURST_CHUNKS_MAX } else { dirty_bytes / MIB / BURST_SHARE };
        let (most, row) = (most.min(BURST_CHUNKS_MAX), u64::from(shards));
        self.burst_chunks.store(if most < row { most } else { most - most % row }, Relaxed);
    }

    pub fn burst_chunks(&self) -> u64 {
        self.burst_chunks.load(Relaxed).max(1)
    }

    /// The chunks of a volume that a staged write lets leave.
    pub fn burst_after(&self, offset: u64, len: u64) -> Range<u64> {
        let size = self.burst_chunks();
        let start = |offset: u64| (offset.saturating_sub(LAG) / MIB / size) * size;
        start(offset)..start(offset + len)
    }

    fn burst_of(&self, volume: u32, chunk: u64) -> u64 {
        (u64::from(volume) << 32) | (chunk / self.burst_chunks())
    }

    /// Returns the first of the tickets for some chunks of a volume. Each has to be [ended](Self::end).
    pub fn issue(&self, volume: u32, chunks: &Range<u64>) -> u64 {
        // If each burst that leaves let another in, streams that had once come to fill together would do so for good.
        if self.last_admitted.load(Relaxed) == self.burst_of(volume, chunks.start) {
            self.next_admission.store(0, Relaxed);
        }
        self.issued.fetch_add(chunks.end - chunks.start, Relaxed)
    }

    pub fn has_come(&self, ticket: u64) -> bool {
        ticket < self.ended.load(Relaxed) + WINDOW_CHUNKS
    }

    pub fn end(&self) {
        self.ended.fetch_add(1, Relaxed);
    }

    /// Whether a stream that has come to `offset` may go on. Streams fill their bursts one at a time, and only as fast as the HDDs take
    /// them, so together they need little of the cache. One that is slow to fill its burst does not hold up the others for long.
    ///
    /// It has been asking `since` some time, and those that have asked for longer come first.
    pub fn admits(&self, volume: u32, offset: u64, since: u64, now: u64) -> bool {
        let (size, burst) = (self.burst_chunks(), self.burst_of(volume, offset.saturating_sub(LAG) / MIB));
        if self.admitted.get(burst, now).is_some() {
            return true;
        }
        let unended = self.issued.load(Relaxed).saturating_sub(self.ended.load(Relaxed));
        let next = |next: u64| (next <= now).then_some(now + size * FILL_NANOS_PER_CHUNK);
        let is_admitted = self.next_since.fetch_max(!since, Relaxed) <= !since
            && unended <= WINDOW_CHUNKS + size / 2
            && self.next_admission.fetch_update(Relaxed, Relaxed, next).is_ok();
        if is_admitted {
            self.admitted.put(burst, 0, now);
            self.last_admitted.store(burst, Relaxed);
        }
        is_admitted
    }

    /// For a stream that has asked to be admitted, and asks no more.
    pub fn stop_asking(&self, since: u64) {
        if self.next_since.load(Relaxed) == !since {
            self.next_since.store(0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stream_is_deep_until_shown_otherwise_even_if_its_writes_all_end_together() {
        let gauge = DepthGauge::default();
        let depths = |count: usize, rounds: usize| {
            let round = |_| Vec::from_iter((0..count).map(|_| (gauge.enter(MIB), gauge.depth())));
            Vec::from_iter((0..rounds).flat_map(|n| Vec::from_iter(round(n).into_iter().map(|it| it.1))))
        };
        assert!(depths(13, 50).iter().all(|depth| *depth == Depth::Deep));
        assert!(depths(1, 50)[24..].iter().all(|depth| *depth == Depth::Tiny));
        assert!(depths(8, 10)[2..].iter().all(|depth| *depth == Depth::Shallow));
        assert!(depths(16, 10)[11..].iter().all(|depth| *depth == Depth::Deep));
    }
}
