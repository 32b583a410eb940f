//! Knows when every operation that began before some moment has ended, without tracking each.

use std::cell::Cell;

#[derive(Default)]
pub struct GracePeriods {
    period: Cell<u64>,
    /// Operations in flight, by the parity of the period they began in. None is older than the previous period.
    visits: [Cell<u32>; 2],
}

/// An operation in flight.
pub struct Visit<'a>(&'a GracePeriods, u64);

impl GracePeriods {
    pub fn enter(&self) -> Visit<'_> {
        Visit(self, self.begin())
    }

    /// For an operation that cannot borrow this. It gives the result to [`Self::end`].
    pub fn begin(&self) -> u64 {
        self.visits[self.period.get() as usize % 2].update(|visits| visits + 1);
        self.period.get()
    }

    pub fn end(&self, period: u64) {
        self.visits[period as usize % 2].update(|visits| visits - 1);
    }

    pub fn period(&self) -> u64 {
        self.period.get()
    }

    /// Whether all operations that began in `period` or before have ended.
    pub fn has_ended(&self, period: u64) -> bool {
        while self.period.get() < period + 2 && self.visits[(self.period.get() as usize + 1) % 2].get() == 0 {
            self.period.set(self.period.get() + 1);
        }
        self.period.get() >= period + 2
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        self.0.end(self.1);
    }
}
