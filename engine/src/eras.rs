//! Knows when every operation that began before some moment has ended, without tracking each.

use std::cell::Cell;

#[derive(Default)]
pub struct Eras {
    era: Cell<u64>,
    /// Operations in flight, by the parity of the era they began in. None is older than the previous era.
    visits: [Cell<u32>; 2],
}

/// An operation in flight.
pub struct Visit<'a>(&'a Eras, u64);

impl Eras {
    pub fn enter(&self) -> Visit<'_> {
        Visit(self, self.begin())
    }

    /// For an operation that cannot borrow this. It gives the result to [`Self::end`].
    pub fn begin(&self) -> u64 {
        self.visits[self.era.get() as usize % 2].update(|visits| visits + 1);
        self.era.get()
    }

    pub fn end(&self, era: u64) {
        self.visits[era as usize % 2].update(|visits| visits - 1);
    }

    pub fn era(&self) -> u64 {
        self.era.get()
    }

    /// Whether all operations that began in `era` or before have ended.
    pub fn have_left(&self, era: u64) -> bool {
        while self.era.get() < era + 2 && self.visits[(self.era.get() as usize + 1) % 2].get() == 0 {
            self.era.set(self.era.get() + 1);
        }
        self.era.get() >= era + 2
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.0.end(self.1);
    }
}
