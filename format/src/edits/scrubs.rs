//! When a pool is scrubbed. Times are in seconds since 1970.

use crate::{Catalog, Scan, Scrubs};

const DAY_SECONDS: u64 = 24 * 3600;

impl Scrubs {
    /// Starts the count if it has not begun, and takes back times that a wrong clock has put in the future.
    pub fn as_of(self, now: u64) -> Self {
        let possible = |time: u64| if time > now.saturating_add(DAY_SECONDS) { now } else { time };
        let counted_from = Some(self.counted_from.map_or(now, possible));
        Self { counted_from, last_finished: self.last_finished.map(possible), ..self }
    }
}

impl Catalog {
    pub fn is_scrubbing(&self) -> bool {
        self.groups().any(|(_, group)| group.sweep.is_some_and(|scan| scan.scrubs))
    }

    pub fn is_scrub_due(&self, now: u64) -> bool {
        let interval = u64::from(self.scrubs.interval_days) * DAY_SECONDS;
        let is_time = self.scrubs.counted_from.is_some_and(|from| now >= from.saturating_add(interval));
        interval > 0 && is_time && self.groups().all(|(_, group)| group.sweep.is_none())
    }

    pub fn begin_scrub(&mut self, now: u64) {
        (self.scrubs.counted_from, self.scrubs.repaired, self.scrubs.unrepairable) = (Some(now), 0, 0);
        for group in self.hdd.iter_mut().chain(&mut self.cache) {
            group.sweep = Some(Scan { scrubs: true, next: 0 });
        }
    }
}
