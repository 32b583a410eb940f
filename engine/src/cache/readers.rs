//! Knows when every SSD read that began before some moment has ended, without tracking single slots.

use std::cell::Cell;

#[derive(Default)]
pub struct Readers {
    era: Cell<u64>,
    /// Reads in flight, by the parity of the era they began in. None is older than the previous era.
    reads: [Cell<u32>; 2],
}

/// While it lives, no slot that is in use now is written again.
pub struct Reading<'a>(&'a Cell<u32>);

impl Readers {
    pub fn enter(&self) -> Reading<'_> {
        let reads = &self.reads[self.era.get() as usize % 2];
        reads.set(reads.get() + 1);
        Reading(reads)
    }

    pub fn era(&self) -> u64 {
        self.era.get()
    }

    /// Whether all reads that began in `era` or before have ended.
    pub fn have_left(&self, era: u64) -> bool {
        while self.era.get() < era + 2 && self.reads[(self.era.get() as usize + 1) % 2].get() == 0 {
            self.era.set(self.era.get() + 1);
        }
        self.era.get() >= era + 2
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        self.0.set(self.0.get() - 1);
    }
}
