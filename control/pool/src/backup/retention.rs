//! Deleting the snapshots that schedules and replicas have too many of. Age goes by the order of taking, and never by a clock.

use std::collections::{BTreeMap, BTreeSet};

use tierline_format::{Catalog, Error, VolumeId};

use crate::volumes::layers;
use crate::{Pool, transaction};

/// From this share of a pool or of a snapshot limit on, expendable snapshots are given up.
const PRESSED_PERCENT: u8 = 90;

/// The volume of each snapshot that may be deleted.
fn deletable(catalog: &Catalog) -> BTreeMap<VolumeId, VolumeId> {
    let exported = catalog.exports.iter().flat_map(|export| export.volumes.iter().flatten().copied());
    let moving = catalog.volumes.iter().filter(|volume| volume.moving.is_some()).map(|volume| volume.id);
    let kept = BTreeSet::from_iter(catalog.protection.holds.iter().map(|it| it.snapshot).chain(exported));
    let moving = BTreeSet::from_iter(moving);
    let free = catalog.snapshots.iter().filter(|it| !kept.contains(&it.id) && !moving.contains(&it.volume));
    free.map(|snapshot| (snapshot.id, snapshot.volume)).collect()
}

fn surplus(catalog: &Catalog) -> Vec<VolumeId> {
    let volumes =
        BTreeMap::from_iter(catalog.snapshots.iter().map(|snapshot| (snapshot.id, snapshot.volume)));
    let of_schedules = catalog.protection.schedules.iter().map(|it| (&it.snapshots, it.keep));
    let of_replicas = catalog.protection.replicas.iter().map(|it| (&it.snapshots, it.settings.keep));
    let (deletable, mut surplus) = (deletable(catalog), Vec::new());
    for (snapshots, keep) in of_schedules.chain(of_replicas) {
        let mut later = BTreeMap::<_, u32>::new();
        let is_old = |id: &&VolumeId| {
            *later.entry(volumes.get(id)).and_modify(|count| *count += 1).or_default() >= keep
        };
        surplus.extend(snapshots.iter().rev().filter(is_old).filter(|id| deletable.contains_key(id)));
    }
    surplus
}

/// What has been deleted is waited for, as it may be enough.
fn may_give_up(pool: &Pool) -> bool {
    let schedules = &pool.catalog.protection.schedules;
    !pool.jobs.freeing.is_merging && schedules.iter().any(|it| it.is_expendable && !it.snapshots.is_empty())
}

pub(super) fn is_pressed(pool: &Pool) -> bool {
    pool.utilization.fullest() >= PRESSED_PERCENT
        && may_give_up(pool)
        && !oldest_expendable(&pool.catalog, |_| true).is_empty()
}

/// The oldest of the volumes that are short of space, with all that were taken together with it.
fn oldest_expendable(catalog: &Catalog, is_short: impl Fn(VolumeId) -> bool) -> Vec<VolumeId> {
    let (deletable, schedules) = (deletable(catalog), catalog.protection.schedules.iter());
    let all = schedules.filter(|schedule| schedule.is_expendable).flat_map(|it| it.snapshots.iter().copied());
    let all = BTreeSet::from_iter(all.filter(|id| deletable.get(id).is_some_and(|volume| is_short(*volume))));
    let Some(oldest) = all.first().and_then(|id| catalog.snapshot(*id)) else { return Vec::new() };
    let of_that_time =
        catalog.snapshots.iter().filter(|it| it.created == oldest.created && all.contains(&it.id));
    of_that_time.map(|snapshot| snapshot.id).collect()
}

async fn to_give_up(pool: &Pool) -> Result<Vec<VolumeId>, Error> {
    let catalog = &pool.catalog;
    if !may_give_up(pool) {
        return Ok(Vec::new());
    } else if pool.utilization.fullest() >= PRESSED_PERCENT || catalog.snapshot_limits.is_empty() {
        return Ok(oldest_expendable(catalog, |_| pool.utilization.fullest() >= PRESSED_PERCENT));
    }
    let (_, stats) = pool.stats().await?;
    let near = catalog.snapshot_limits.iter().filter(|limit| {
        stats
            .get(&limit.volume)
            .is_some_and(|it| it.snapshot_space_bytes >= limit.bytes / 100 * u64::from(PRESSED_PERCENT))
    });
    let near = BTreeSet::from_iter(near.map(|limit| limit.volume));
    Ok(oldest_expendable(catalog, |volume| near.contains(&volume)))
}

pub(super) async fn clear(pool: &mut Pool) -> Result<(), Error> {
    delete(pool, surplus(&pool.catalog)).await?;
    let given_up = to_give_up(pool).await?;
    let Some(first) = given_up.first().map(|id| super::full_name(&pool.catalog, *id)) else { return Ok(()) };
    let others = if given_up.len() > 1 {
        format!(" and {} more of that time", given_up.len() - 1)
    } else {
        String::new()
    };
    delete(pool, given_up).await?;
    tracing::warn!(
        event = "snapshot.given_up",
        pool = pool.catalog.name,
        "deleted {first}{others}, as space is short"
    );
    Ok(())
}

/// For volumes and snapshots that nothing needs.
pub(super) async fn delete(pool: &mut Pool, units: Vec<VolumeId>) -> Result<(), Error> {
    if units.is_empty() {
        return Ok(());
    }
    transaction::edit(pool, |catalog| catalog.remove_units(&units)).await?;
    layers::apply(pool, &[], &units).await
}
