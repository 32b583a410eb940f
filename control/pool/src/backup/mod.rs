//! Second copies: snapshots on a schedule, holds, streams and replicas. `now` is always in seconds since 1970.

pub mod holds;
pub mod reading;
pub mod receiving;
pub mod replicas;
mod retention;
pub mod schedules;
pub mod transfer;

use std::time::Duration;

use jiff::Timestamp;
use tierline_format::{Catalog, Error, VolumeId};
use tierline_reactor::time::{self, Instant};

use crate::Pool;

/// A hold or an export may end at any time, and its snapshot then be one too many.
const CLEARING_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Backup {
    pub failures: schedules::Failures,
    pub receivers: receiving::Receivers,
    cleared_at: Option<Instant>,
}

fn is_clearing_due(pool: &Pool) -> bool {
    let has_rested = pool.jobs.backup.cleared_at.is_none_or(|at| time::now() - at >= CLEARING_INTERVAL);
    !pool.catalog.protection.is_empty() && (has_rested || retention::is_pressed(pool))
}

pub(crate) fn is_due(pool: &Pool, now: u64) -> bool {
    is_clearing_due(pool)
        || schedules::due(pool, now).next().is_some()
        || !receiving::abandoned(pool).is_empty()
}

/// Takes the snapshots that are due, and deletes what is no longer wanted.
pub(crate) async fn advance(pool: &mut Pool, now: u64) -> Result<(), Error> {
    retention::delete(pool, receiving::abandoned(pool)).await?;
    if schedules::take_due(pool, now).await || is_clearing_due(pool) {
        pool.jobs.backup.cleared_at = Some(time::now());
        retention::clear(pool).await?;
    }
    Ok(())
}

/// For snapshots of some volumes, each as `VOLUME@SNAPSHOT`. They have the time in UTC, and a number if one of them is taken.
fn dated_names(catalog: &Catalog, volumes: &[VolumeId], prefix: &str, now: u64) -> Vec<String> {
    let time = Timestamp::from_second(now as i64).unwrap_or_default().strftime("%Y-%m-%dT%H%M%SZ");
    let name = free_name(catalog, volumes, &format!("{prefix}-{time}"));
    volumes.iter().filter_map(|id| Some(format!("{}@{name}", catalog.volume(*id)?.name))).collect()
}

fn free_name(catalog: &Catalog, volumes: &[VolumeId], wish: &str) -> String {
    let rivals =
        catalog.snapshots.iter().filter(|it| volumes.contains(&it.volume) && it.name.starts_with(wish));
    let taken = Vec::from_iter(rivals.map(|it| &it.name));
    let mut names = std::iter::once(wish.into()).chain((2..).map(|number| format!("{wish}-{number}")));
    names.find(|name| !taken.contains(&name)).unwrap_or_default()
}

/// As `pool/volume`, or `pool/volume@snapshot`.
fn full_name(catalog: &Catalog, id: VolumeId) -> String {
    format!("{}/{}", catalog.name, catalog.unit(id).map(|unit| unit.name).unwrap_or_default())
}
