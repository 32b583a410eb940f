//! Tells sequential I/O from random.
//!
//! A stream is a head (where it will go on) and a score. A request at the head earns score; one that jumps
//! ahead earns less or loses some, and one that falls behind loses a little. Reordering between queues
//! therefore nets a gain, and random I/O in a small area nets a loss.
//!
//! Every reactor looks at the same table, because a host spreads one stream over its queues. Each stream
//! is one relaxed atomic word, so a race can only misjudge a request.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const SECTOR: u64 = 512;
// The following are in sectors.
const SCORE_SEQUENTIAL: u64 = 256;
const SCORE_MAX: u64 = 1023;
/// Four requests in a row are needed however large they are, since two often meet by chance.
const GAIN_MAX: u64 = 64;
/// A request this large is a stream by itself.
const LARGE_REQUEST: u64 = 1024;
const REGION: u64 = 16_384;
/// Requests up to this many of their own lengths from a head belong to its stream.
const REORDER_DEPTH: u64 = 8;

const MIB: u64 = 1 << 20;
/// In MiB.
const LENGTH_MAX: u64 = 255;
/// That is far enough to keep every disk streaming, so only a stream that still waits counts beyond it.
const AMPLE_LENGTH: u64 = 64;
/// How many times as fast such a stream's length grows.
const WAITING_GROWTH: u64 = 3;

const LONG_LENGTH: u64 = 4;

/// A burst is read when this much of the last is left.
const BURST_LEAD: u64 = 8 * MIB;
const BURST_MAX: u64 = 32 * MIB;
/// That makes room for both.
const SHARING_LENGTH: u64 = 2 * (BURST_LEAD + BURST_MAX) / MIB;

const SETS: usize = 32;
const WAYS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pattern {
    Random,
    /// The request that shows its stream to be one.
    StreamStart,
    Stream,
}

#[derive(Clone, Copy)]
struct Stream {
    head: u64,
    score: u64,
    /// How many MiB it has come, less what was taken off for reading ahead in vain.
    length: u64,
    /// Whether a read has had to wait long for what was being read ahead.
    has_waited: bool,
    /// Whether others are read from the same disks. It is then read ahead in bursts, so that the arms come to it seldom.
    has_company: bool,
}

impl Stream {
    fn load(word: &AtomicU64) -> Self {
        let word = word.load(Relaxed);
        let (has_waited, has_company) = (word >> 18 & 1 != 0, word >> 19 & 1 != 0);
        Self {
            head: word >> 20,
            length: word >> 10 & LENGTH_MAX,
            score: word & SCORE_MAX,
            has_waited,
            has_company,
        }
    }

    fn store(self, word: &AtomicU64) {
        word.store(
            self.head << 20
                | u64::from(self.has_company) << 19
                | u64::from(self.has_waited) << 18
                | self.length << 10
                | self.score,
            Relaxed,
        );
    }

    /// How far it is read ahead, so that one which ends has wasted a third at most, unless it has waited.
    fn distance(self, most: u64) -> u64 {
        (self.length / 2 * MIB).min(most).max(READ_AHEAD_DISTANCE)
    }

    fn horizon(self, most: u64) -> u64 {
        let (position, distance) = (self.head * SECTOR, self.distance(most));
        if !self.has_company || distance < 2 * BURST_LEAD {
            return horizon(position, distance);
        }
        let burst = (distance / BURST_LEAD * BURST_LEAD - BURST_LEAD).min(BURST_MAX);
        position / burst * burst + distance
    }
}

/// The streams whose heads are in regions that hash alike, in one cache line.
#[derive(Default)]
#[repr(align(64))]
struct Set([AtomicU64; WAYS]);

/// Follows one volume's reads, or its writes.
#[derive(Default)]
pub struct StreamDetector {
    sets: [Set; SETS],
}

impl StreamDetector {
    /// Classifies a request of `len` bytes at `offset`.
    pub fn observe(&self, offset: u64, len: u64) -> Pattern {
        self.advance(offset, len, false).0
    }

    /// The same, and whether its stream has come some way. Large requests at random seldom do.
    pub fn observe_length(&self, offset: u64, len: u64) -> (Pattern, bool) {
        let (pattern, stream) = self.advance(offset, len, false);
        (pattern, pattern == Pattern::Stream && stream.is_some_and(|(_, new)| new.length >= LONG_LENGTH))
    }

    /// The same for a read, with the bytes to read ahead for it. They reach further as its stream goes on, up to `most` bytes.
    pub fn follow(&self, offset: u64, len: u64, most: u64, has_company: bool) -> (Pattern, Range<u64>) {
        match self.advance(offset, len, has_company) {
            (Pattern::Stream, Some((old, new))) => (Pattern::Stream, old.horizon(most)..new.horizon(most)),
            (pattern, _) => (pattern, read_ahead(pattern, offset, len)),
        }
    }

    /// For a stream's read that no cache had. If it had been read ahead, memory is too small for all streams to reach so far.
    pub fn note_miss(&self, offset: u64, most: u64) {
        let Some((word, stream)) = self.nearest(offset / SECTOR, REGION / 2) else { return };
        if (stream.head * SECTOR).saturating_sub(offset) < stream.distance(most) / 2 {
            Stream { length: stream.distance(most) / MIB, has_waited: false, ..stream }.store(word);
        }
    }

    /// For a stream's read that took long. Its blocks may be scattered, and then each seek finds more of them if it reaches further.
    pub fn note_wait(&self, offset: u64) {
        if let Some((word, stream)) = self.nearest(offset / SECTOR, REGION / 2) {
            Stream { has_waited: true, ..stream }.store(word);
        }
    }

    /// Also returns the request's stream as it was and is, unless that is new.
    fn advance(&self, offset: u64, len: u64, has_company: bool) -> (Pattern, Option<(Stream, Stream)>) {
        let (start, len) = (offset / SECTOR, (len / SECTOR).max(1));
        let gain = if len >= LARGE_REQUEST { SCORE_SEQUENTIAL } else { len.min(GAIN_MAX) };
        let Some((word, old)) = self.nearest(start, (len * REORDER_DEPTH).min(REGION / 2)) else {
            self.admit(Stream { head: start + len, score: gain, length: 0, has_waited: false, has_company });
            return (if len >= LARGE_REQUEST { Pattern::StreamStart } else { Pattern::Random }, None);
        };
        let score = match start.checked_sub(old.head) {
            Some(gap) => (old.score + gain).saturating_sub(gain * gap / (2 * len)),
            // Hosts often repeat the sector or block that their last request ended in.
            None if start + len > old.head + len / 2 => old.score + gain,
            None => old.score.saturating_sub(gain.div_ceil(4)),
        };
        let (head, established) =
            (old.head.max(start + len), |stream: Stream| stream.score > SCORE_SEQUENTIAL);
        // Only one that leaves no gaps is worth reading far ahead.
        let goes_on = established(old) && (score > old.score || start == old.head);
        let gone = if goes_on { head * SECTOR / MIB - old.head * SECTOR / MIB } else { 0 };
        let (growth, most) = match (has_company, old.has_waited) {
            (true, _) => (WAITING_GROWTH, SHARING_LENGTH),
            (false, true) => (WAITING_GROWTH, LENGTH_MAX),
            (false, false) => (1, AMPLE_LENGTH.max(old.length)),
        };
        let length = (old.length + growth * gone).min(most);
        let new = Stream { head, score: score.min(SCORE_MAX), length, has_company, ..old };
        if std::ptr::eq(self.set(new.head), self.set(old.head)) {
            new.store(word);
        } else {
            word.store(0, Relaxed);
            self.admit(new);
        }
        let pattern = match (established(old), established(new)) {
            _ if len >= LARGE_REQUEST => Pattern::Stream,
            (_, false) => Pattern::Random,
            (false, true) => Pattern::StreamStart,
            (true, true) => Pattern::Stream,
        };
        (pattern, Some((old, new)))
    }

    fn set(&self, sector: u64) -> &Set {
        &self.sets[(mix(sector / REGION) % SETS as u64) as usize]
    }

    fn nearest(&self, start: u64, window: u64) -> Option<(&AtomicU64, Stream)> {
        let (below, above) = (self.set(start.saturating_sub(window)), self.set(start + window));
        let other = if std::ptr::eq(below, above) { &[][..] } else { &above.0[..] };
        (below.0.iter().chain(other).map(|word| (word, Stream::load(word))))
            .filter(|(_, stream)| stream.score > 0 && stream.head.abs_diff(start) <= window)
            .min_by_key(|(_, stream)| stream.head.abs_diff(start))
    }

    /// Replaces a free word or a random one. A stronger stream there is only weakened, so streams outlast
    /// the random I/O around them and finished ones still make way.
    fn admit(&self, new: Stream) {
        let set = &self.set(new.head).0;
        let free = set.iter().find(|word| Stream::load(word).score == 0);
        let word = free.unwrap_or(&set[mix(new.head) as usize % WAYS]);
        let old = Stream::load(word);
        if old.score > 2 * new.score { Stream { score: old.score * 3 / 4, ..old } } else { new }.store(word);
    }
}

/// Tells whether several streams of a pool are being read far ahead.
#[derive(Default)]
pub struct Company {
    /// Where the last read-ahead ended: its volume, above a number of MiB.
    last: AtomicU64,
    /// In nanoseconds.
    until: AtomicU64,
}

impl Company {
    const MEMORY_NANOS: u64 = 1_000_000_000;

    /// For what is read ahead of a stream that has come to `position`.
    pub fn note(&self, volume: u32, position: u64, ahead: &Range<u64>, now: u64) {
        if !ahead.is_empty() && ahead.end >= position + BURST_LEAD {
            let own = u64::from(volume) << 32 | (position / MIB);
            if self.last.swap(own, Relaxed).abs_diff(own) > 2 * BURST_MAX / MIB {
                let until = self.until.load(Relaxed);
                self.until.store(
                    if (1..).contains(&until) && now < until + Self::MEMORY_NANOS / 4 {
                        now + Self::MEMORY_NANOS
                    } else {
                        now
                    },
                    Relaxed,
                );
            }
        }
    }

    /// The first change from one stream to another does not count, as the one may have ended.
    pub fn is_there(&self, now: u64) -> bool {
        now < self.until.load(Relaxed)
    }
}

fn mix(value: u64) -> u64 {
    (value ^ value >> 17).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40
}

const READ_AHEAD_STEP: u64 = 256 << 10;
const READ_AHEAD_DISTANCE: u64 = 1 << 20;

/// Where reading ahead ends. From a few MiB on it goes by whole chunks, which lie together on the HDDs.
fn horizon(position: u64, distance: u64) -> u64 {
    let step = if distance > 2 * MIB { MIB } else { READ_AHEAD_STEP };
    position / step * step + distance
}

/// The bytes to read ahead for a request of a young stream. The ranges of its requests follow each other exactly.
pub fn read_ahead(pattern: Pattern, offset: u64, len: u64) -> Range<u64> {
    let horizon = |position: u64| horizon(position, READ_AHEAD_DISTANCE);
    match pattern {
        Pattern::Random => 0..0,
        Pattern::StreamStart => offset + len..horizon(offset + len),
        Pattern::Stream => horizon(offset)..horizon(offset + len),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sequential_share(requests: impl IntoIterator<Item = u64>, len: u64) -> f64 {
        let detector = StreamDetector::default();
        let verdicts: Vec<_> = requests.into_iter().map(|index| detector.observe(index * len, len)).collect();
        verdicts.iter().filter(|pattern| **pattern != Pattern::Random).count() as f64 / verdicts.len() as f64
    }

    #[test]
    fn stream_is_recognised_after_128_kib() {
        let detector = StreamDetector::default();
        let verdicts: Vec<_> = (0..10_000).map(|block| detector.observe(block * 4096, 4096)).collect();
        assert!(verdicts[..32].iter().all(|pattern| *pattern == Pattern::Random));
        assert_eq!(verdicts[32], Pattern::StreamStart);
        assert!(verdicts[33..].iter().all(|pattern| *pattern == Pattern::Stream));
    }

    #[test]
    fn interleaved_streams_are_each_recognised() {
        let requests = (0..2000).flat_map(|step| (0..32).map(move |stream| stream * 1_000_003 + step));
        assert!(sequential_share(requests, 16_384) > 0.97);
    }

    #[test]
    fn stream_reordered_between_queues_is_recognised() {
        let (mut rng, mut requests) = (fastrand::Rng::with_seed(1), (0..20_000).collect::<Vec<_>>());
        requests.chunks_mut(4).for_each(|burst| rng.shuffle(burst));
        assert!(sequential_share(requests.clone(), 4096) > 0.97);
        assert!(sequential_share(requests, 131_072) > 0.97);
    }

    #[test]
    fn stream_survives_ten_times_as_much_random_io() {
        let (mut rng, detector) = (fastrand::Rng::with_seed(1), StreamDetector::default());
        let recognised = (0..10_000).filter(|block| {
            (0..10).for_each(|_| _ = detector.observe(rng.u64(..1 << 28) * 4096, 4096));
            detector.observe(block * 4096, 4096) != Pattern::Random
        });
        assert!(recognised.count() > 9700);
    }

    #[test]
    fn random_io_is_not_taken_for_a_stream_even_in_a_small_area() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (places, len) in
            [(1, 4096), (16, 4096), (256, 4096), (65_536, 4096), (256, 131_072), (8192, 131_072)]
        {
            let share = sequential_share((0..200_000).map(|_| rng.u64(..places)), len);
            assert!(share < 0.01, "{share} of {len}-byte requests among {places}");
        }
    }

    #[test]
    fn stream_is_read_further_ahead_as_it_goes_on_or_waits_and_less_once_it_misses() {
        let (detector, most, next) = (StreamDetector::default(), 96 * MIB, std::cell::Cell::new(0));
        let distance_after = |mebibytes: u64| {
            let follow = |_| detector.follow(next.replace(next.get() + MIB), MIB, most, false).1;
            let ranges = Vec::from_iter((0..mebibytes).map(follow));
            assert!(ranges.windows(2).all(|pair| pair[0].end == pair[1].start), "{ranges:?}");
            (ranges[ranges.len() - 1].end - next.get()) / MIB
        };
        assert_eq!([distance_after(2), distance_after(20), distance_after(200)], [1, 10, 32]);
        detector.note_wait(next.get() - MIB);
        assert_eq!(distance_after(50), 96);
        detector.note_miss(next.get() - MIB, most);
        assert_eq!(distance_after(50), 48);
    }

    #[test]
    fn stream_with_company_is_read_in_bursts_and_misses_nothing_when_that_ends() {
        let (detector, mut end, mut lengths) = (StreamDetector::default(), MIB, Vec::new());
        for chunk in 0..600 {
            let range = detector.follow(chunk * MIB, MIB, 96 * MIB, (100..500).contains(&chunk)).1;
            assert!(range.is_empty() || range.start <= end);
            end = end.max(range.end);
            lengths.push(range.end.saturating_sub(range.start) / MIB);
        }
        assert!(lengths[200..500].iter().all(|length| [0, 32].contains(length)) && lengths[501..] == [1; 99]);
    }

    #[test]
    fn read_ahead_ranges_leave_no_gap_and_repeat_nothing() {
        let mut end = read_ahead(Pattern::StreamStart, 0, 12_288).end;
        for request in 1..1000 {
            let range = read_ahead(Pattern::Stream, request * 12_288, 12_288);
            assert_eq!(range.start, end);
            end = range.end;
        }
    }
}
