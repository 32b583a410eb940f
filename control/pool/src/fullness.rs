//! Warning that a pool is filling up.

use tierline_format::Error;

use crate::jobs::removal;
use crate::{Pool, transaction};

/// Beyond this, a pool warns again, and louder.
pub const CRITICAL_PERCENT: u8 = 95;
/// A pool has to get this much emptier before it warns again.
const WARNING_MARGIN: u8 = 2;

pub(crate) fn check_space_warning(percent: u8) -> Result<(), Error> {
    if !(1..=CRITICAL_PERCENT).contains(&percent) {
        return Err(Error::Invalid(format!("a pool warns at from 1% to {CRITICAL_PERCENT}% full")));
    }
    Ok(())
}

pub async fn set_space_warning(pool: &mut Pool, percent: u8) -> Result<(), Error> {
    check_space_warning(percent)?;
    transaction::plan(pool, |catalog| catalog.space_warning_percent = percent).await?.apply().await
}

/// Returns how full the pool is, in percent, if that has just become worth an event.
pub fn watch_space(pool: &mut Pool) -> Option<u8> {
    let fill = pool.utilization.fullest();
    let marks = [pool.catalog.space_warning_percent, CRITICAL_PERCENT];
    let level = |fill: u8| marks.iter().filter(|mark| fill >= **mark).count();
    let (before, pool_name) = (pool.space_level, &pool.catalog.name);
    pool.space_level = before.min(level(fill + WARNING_MARGIN)).max(level(fill));
    if pool.space_level <= before {
        return None;
    }
    let advice = "writes to new space fail once it is full; delete snapshots, or add a RAID group";
    let counted = removal::leaving_group(&pool.catalog)
        .map(|group| format!(" with the space of {group}, which is being removed"))
        .unwrap_or_default();
    if pool.space_level < marks.len() {
        tracing::warn!(
            event = "pool.filling",
            pool = pool_name,
            "the pool {pool_name} is {fill}% full{counted}, and {advice}"
        );
    } else {
        tracing::error!(
            event = "pool.filling",
            pool = pool_name,
            "the pool {pool_name} is {fill}% full{counted}, and {advice}"
        );
    }
    Some(fill)
}

/// As of the last [`Pool::watch_space`].
pub fn is_filling(pool: &Pool) -> bool {
    pool.space_level > 0
}
