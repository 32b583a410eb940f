//! The rows of ids that streams have staged. Destage leaves them for a while, so that they can go with their streams' bursts.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tierline_reactor::time::{self, Instant};

/// For how long after a stream's last write to it.
const WAIT: Duration = Duration::from_secs(1);
/// Fewer than make destage begin at once.
const ROWS_MAX: usize = tierline_policies::dirty::GATHER_CHUNKS / 2;

pub struct Staged(FxHashMap<usize, Instant>);

impl Staged {
    pub fn new() -> Self {
        // With twice the room, churn never makes the table grow.
        Self(FxHashMap::with_capacity_and_hasher(2 * ROWS_MAX, Default::default()))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn insert(&mut self, row: usize) {
        if self.len() < ROWS_MAX {
            self.0.insert(row, time::recent());
        }
    }

    pub fn remove(&mut self, row: usize) {
        self.0.remove(&row);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn has(&self, row: usize) -> bool {
        self.0.contains_key(&row)
    }

    /// Forgets the rows that have waited long enough.
    pub fn expire(&mut self) {
        if !self.0.is_empty() {
            self.0.retain(|_, written| time::recent() - *written < WAIT);
        }
    }
}
