//! Has the lanes of a pool commit to its HDDs together.
//!
//! Their journals share the arms, so commits that took turns would each wait for a revolution, and each would miss the hosts that
//! the other has just answered. This only paces them: a race costs some time and nothing else.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use tierline_reactor::time::{self, Instant};

/// After a commit, the next round waits for this part of its time, so that the hosts that were answered can join. The platters
/// have to come round anyway. Devices that are too quick for the shortest wait have no rounds.
const LINGER_SHARE: u32 = 6;
const LINGER_MIN: Duration = Duration::from_micros(500);
const LINGER_MAX: Duration = Duration::from_millis(4);
/// A round can be joined for this long, and a lane that waits looks at a quarter of that.
const OPEN_TIME: Duration = Duration::from_millis(1);
/// A lane waits for no more than this many times what its last commit took, which may have lasted through an outage.
const WAIT_SHARE: u32 = 2;
const WAIT_MAX: Duration = Duration::from_millis(250);
/// How long a commit may wait for the writes of streams to end.
const GATHER_MAX: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct CommitRounds {
    in_flight: AtomicU32,
    /// The slow writes that hosts are waiting for, in all lanes.
    expected: AtomicU32,
    /// When the current round began, or when the next may.
    begins: AtomicU64,
}

/// Counts a write until it is dropped.
pub struct Expected<'a>(&'a AtomicU32);

impl Drop for Expected<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl CommitRounds {
    pub fn expect(&self) -> Expected<'_> {
        self.expected.fetch_add(1, Relaxed);
        Expected(&self.expected)
    }

    /// Waits until no write is expected. One commit then answers all that the streams have in flight, for one seek there and back.
    pub async fn gather(&self, is_urgent: impl Fn() -> bool) {
        let deadline = time::now() + GATHER_MAX;
        while self.expected.load(Relaxed) > 0 && !is_urgent() && time::now() < deadline {
            time::sleep(OPEN_TIME / 4).await;
        }
    }

    /// Runs a commit in its round, and updates how long the lane's last one `took`.
    pub async fn join<T>(&self, took: &mut Duration, commit: impl Future<Output = T>) -> T {
        let is_slow = *took / LINGER_SHARE >= LINGER_MIN;
        let deadline = time::now() + (*took * WAIT_SHARE).min(WAIT_MAX);
        while is_slow && !self.is_open() && time::now() < deadline {
            time::sleep(OPEN_TIME / 4).await;
        }
        let began = time::now();
        if self.in_flight.fetch_add(1, Relaxed) == 0 {
            self.begins.store(began.0, Relaxed);
        }
        let outcome = commit.await;
        *took = time::now() - began;
        if self.in_flight.fetch_sub(1, Relaxed) == 1 {
            self.begins.store((time::now() + (*took / LINGER_SHARE).min(LINGER_MAX)).0, Relaxed);
        }
        outcome
    }

    fn is_open(&self) -> bool {
        let (now, begins) = (time::now(), Instant(self.begins.load(Relaxed)));
        now >= begins && (self.in_flight.load(Relaxed) == 0 || now < begins + OPEN_TIME)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commit_after_an_outage_waits_only_briefly_for_one_that_hangs() {
        tierline_reactor::sim::run(1, async |_| {
            let (rounds, minute) = (CommitRounds::default(), Duration::from_secs(60));
            let (mut quick, mut slow, began) = (Duration::ZERO, minute, time::now());
            let late = async {
                time::sleep(2 * OPEN_TIME).await;
                rounds.join(&mut slow, async { time::now() - began }).await
            };
            let ((), waited) = futures::join!(rounds.join(&mut quick, time::sleep(minute)), late);
            assert!((WAIT_MAX..2 * WAIT_MAX).contains(&waited), "{waited:?}");
        });
    }
}
