//! Warning that a pool is filling up.

use super::Pool;
use crate::Error;

/// Beyond this, a pool warns again, and louder.
const CRITICAL_PERCENT: u8 = 95;
/// A pool has to get this much emptier before it warns again.
const WARNING_MARGIN: u8 = 2;

pub(super) fn check_space_warning(percent: u8) -> Result<(), Error> {
    if !(1..=CRITICAL_PERCENT).contains(&percent) {
        return Err(Error::Invalid(format!("a pool warns at from 1% to {CRITICAL_PERCENT}% full")));
    }
    Ok(())
}

impl Pool {
    /// Beyond this, a pool is almost full.
    pub const CRITICAL_FILL_PERCENT: u8 = CRITICAL_PERCENT;

    pub async fn set_space_warning(&mut self, percent: u8) -> Result<(), Error> {
        check_space_warning(percent)?;
        self.change(|catalog| catalog.space_warning_percent = percent).await
    }

    /// Returns how full the pool is, in percent, if that has just become worth an event.
    pub fn watch_space(&mut self) -> Option<u8> {
        let fill = self.fills.fullest();
        let marks = [self.catalog.space_warning_percent, CRITICAL_PERCENT];
        let level = |fill: u8| marks.iter().filter(|mark| fill >= **mark).count();
        let (before, pool) = (self.space_level, &self.catalog.name);
        self.space_level = before.min(level(fill + WARNING_MARGIN)).max(level(fill));
        if self.space_level <= before {
            return None;
        }
        let advice = "writes to new space fail once it is full; delete snapshots, or add a RAID group";
        if self.space_level < marks.len() {
            tracing::warn!(event = "pool.filling", pool, "the pool {pool} is {fill}% full, and {advice}");
        } else {
            tracing::error!(event = "pool.filling", pool, "the pool {pool} is {fill}% full, and {advice}");
        }
        Some(fill)
    }

    /// As of the last [`Self::watch_space`].
    pub fn is_filling(&self) -> bool {
        self.space_level > 0
    }
}
