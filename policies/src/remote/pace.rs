//! How much a remote cache fetches that no host has asked for yet: enough to fill the link, and little enough not to
//! queue for long ahead of what hosts wait for.

use std::ops::Range;
use std::time::Duration;

const MIB: u64 = 1 << 20;
const WINDOW_BYTES_MIN: u64 = 2 * MIB;
const WINDOW_BYTES_MAX: u64 = 32 * MIB;
/// Beyond twice the round trip.
const QUEUEING_MAX: Duration = Duration::from_millis(100);
const STREAMS_MAX: usize = 16;

#[derive(Clone, Copy)]
struct Stream {
    start: u64,
    position: u64,
    /// Everything from its position up to here has been asked for.
    horizon: u64,
}

pub struct Pace {
    window_bytes: u64,
    round_trip: Duration,
    /// The one that was read last is last.
    streams: Vec<Stream>,
}

impl Default for Pace {
    fn default() -> Self {
        Self { window_bytes: 2 * WINDOW_BYTES_MIN, round_trip: Duration::MAX, streams: Vec::new() }
    }
}

impl Pace {
    pub fn window_bytes(&self) -> u64 {
        self.window_bytes
    }

    pub fn round_trip(&self) -> Option<Duration> {
        (self.round_trip < Duration::MAX).then_some(self.round_trip)
    }

    /// The least counts, and slowly gives way, as a route may change.
    pub fn observe_round_trip(&mut self, time: Duration) {
        self.round_trip = time.min(self.round_trip.saturating_add(self.round_trip / 64));
    }

    pub fn observe_fetch(&mut self, bytes: u64, latency: Duration) {
        let is_queueing = latency > self.round_trip.saturating_mul(2).saturating_add(QUEUEING_MAX);
        let window =
            if is_queueing { self.window_bytes - bytes.min(MIB) / 2 } else { self.window_bytes + bytes };
        self.window_bytes = window.clamp(WINDOW_BYTES_MIN, WINDOW_BYTES_MAX);
    }

    /// What to fetch for a sequential read that ends at `end`. A stream is led by at most four times its length.
    pub fn read_ahead(&mut self, end: u64, distance_max: u64) -> Range<u64> {
        let is_near =
            |stream: &Stream| (stream.position.saturating_sub(4 * MIB)..=stream.horizon + MIB).contains(&end);
        let known = self.streams.iter().rposition(is_near).map(|place| self.streams.remove(place));
        let old = known.unwrap_or(Stream { start: end, position: end, horizon: end });
        let (position, from) = (old.position.max(end), old.horizon.max(end));
        let distance = (MIB + 4 * (position - old.start)).min(self.window_bytes).min(distance_max);
        let horizon = from.max((position + distance) / MIB * MIB);
        if self.streams.len() == STREAMS_MAX {
            self.streams.remove(0);
        }
        self.streams.push(Stream { position, horizon, ..old });
        from..horizon
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn window_opens_on_a_free_link_and_closes_when_fetches_queue() {
        let mut pace = Pace::default();
        pace.observe_round_trip(Duration::from_millis(80));
        (0..100).for_each(|_| pace.observe_fetch(MIB, Duration::from_millis(100)));
        assert_eq!(pace.window_bytes(), WINDOW_BYTES_MAX);
        (0..100).for_each(|_| pace.observe_fetch(MIB, Duration::from_secs(1)));
        assert_eq!(pace.window_bytes(), WINDOW_BYTES_MIN);
    }

    #[test]
    fn each_stream_has_every_byte_fetched_once() {
        let (mut pace, mut horizons) = (Pace::default(), [MIB, 1001 * MIB]);
        for step in 0..400 {
            for (start, horizon) in [MIB, 1001 * MIB].into_iter().zip(&mut horizons) {
                let ahead = pace.read_ahead(start + step * MIB / 8, u64::MAX);
                assert_eq!(ahead.start, *horizon);
                *horizon = ahead.end;
            }
        }
        assert_eq!(horizons[0], 50 * MIB + pace.window_bytes());
    }
}
