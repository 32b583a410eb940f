//! Snapshots on a schedule.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tierline_format::protection::{Schedule, check_keep};
use tierline_format::{Catalog, Error, VolumeId};
use tierline_policies::timetable::Timetable;
use tierline_reactor::time::{self, Instant};

use super::{dated_names, full_name};
use crate::plan::Plan;
use crate::remote::caches;
use crate::volumes::snapshots::{self, SNAPSHOTS_MAX, SNAPSHOTS_PER_VOLUME_MAX};
use crate::volumes::{settled_volume, space};
use crate::{Pool, check_name, transaction};

/// A snapshot's name has the time too.
const NAME_BYTES_MAX: usize = 36;
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(30);

/// Why the last attempt of a schedule failed, and when. Each goes by its first volume and its name.
pub(crate) type Failures = BTreeMap<(VolumeId, String), (String, Instant)>;

#[derive(Clone, Debug)]
pub struct ScheduleOptions {
    /// Without one, it is named after its interval.
    pub name: Option<String>,
    pub volumes: Vec<String>,
    pub timetable: Timetable,
    pub keep: u32,
    pub is_expendable: bool,
}

fn key(schedule: &Schedule) -> (VolumeId, String) {
    (schedule.volumes[0], schedule.name.clone())
}

/// For each of the pool's schedules, in order.
pub fn errors(pool: &Pool) -> Vec<Option<String>> {
    let error = |schedule| pool.jobs.backup.failures.get(&key(schedule)).map(|(error, _)| error.clone());
    pool.catalog.protection.schedules.iter().map(error).collect()
}

/// It replaces the schedule of that name that the volumes have, and goes on with its snapshots.
pub async fn plan(pool: &mut Pool, options: ScheduleOptions) -> Result<Plan<'_, Schedule>, Error> {
    let ScheduleOptions { name, volumes, timetable, keep, is_expendable } = options;
    timetable.check().and(check_keep(keep)).map_err(Error::invalid)?;
    let name = name.unwrap_or_else(|| timetable.default_name());
    check_name("schedule", &name)?;
    let ids = volumes.iter().map(|name| Ok(settled_volume(pool, name)?.id));
    let ids = Vec::from_iter(ids.collect::<Result<BTreeSet<_>, Error>>()?);
    ids.iter().try_for_each(|id| caches::check_not_a_cache(pool, *id, "take snapshots of"))?;
    if ids.is_empty() || name.len() > NAME_BYTES_MAX {
        return Err(Error::Invalid(format!(
            "a schedule has a volume, and a name of up to {NAME_BYTES_MAX} letters"
        )));
    }
    let mut catalog = pool.catalog.clone();
    let overlaps =
        |old: &mut Schedule| old.name == name && old.volumes.iter().any(|id| ids.binary_search(id).is_ok());
    let replaced = Vec::from_iter(catalog.protection.schedules.extract_if(.., overlaps));
    if let Some(left) = replaced.iter().flat_map(|old| &old.volumes).find(|id| ids.binary_search(id).is_err())
    {
        let left = full_name(&catalog, *left);
        return Err(Error::Conflict(format!(
            "the schedule {name} also has {left}; name that too, pass another --name, or run `tierline snapshot unschedule` first"
        )));
    }
    let served = replaced
        .iter()
        .find(|old| old.volumes == ids && old.timetable == timetable)
        .and_then(|old| old.served);
    let snapshots = Vec::from_iter(BTreeSet::from_iter(replaced.into_iter().flat_map(|old| old.snapshots)));
    let schedule = Schedule { name, volumes: ids, timetable, keep, is_expendable, served, snapshots };
    catalog.protection.schedules.push(schedule.clone());
    check_counts(&catalog)?;
    let transaction = transaction::Transaction::prepare(pool, transaction::Purpose::Command, catalog).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        pool.jobs.backup.failures.remove(&key(&schedule));
        Ok(schedule)
    }))
}

/// Each takes a snapshot before it deletes one.
pub(super) fn check_counts(catalog: &Catalog) -> Result<(), Error> {
    let of_schedules =
        catalog.protection.schedules.iter().map(|it| (it.volumes.clone(), it.volumes.len(), it.keep));
    let of_replicas =
        catalog.protection.replicas.iter().map(|it| (it.ids(), it.volumes.len(), it.settings.keep));
    let (mut counts, mut total) = (BTreeMap::<_, usize>::new(), 0);
    for (volumes, count, keep) in of_schedules.chain(of_replicas) {
        volumes.into_iter().for_each(|volume| *counts.entry(volume).or_default() += keep as usize + 1);
        total += count * (keep as usize + 1);
    }
    if total > SNAPSHOTS_MAX || counts.values().any(|count| *count > SNAPSHOTS_PER_VOLUME_MAX) {
        return Err(Error::Conflict(format!(
            "a pool has at most {SNAPSHOTS_MAX} snapshots and a volume {SNAPSHOTS_PER_VOLUME_MAX}, and its schedules and replicas \
             would need more; keep fewer"
        )));
    }
    Ok(())
}

/// Takes volumes out of their schedule of that name, or out of all. Their snapshots stay until someone deletes them.
pub async fn plan_removal<'a>(
    pool: &'a mut Pool,
    volumes: &[String],
    name: Option<&str>,
) -> Result<Plan<'a>, Error> {
    let mut new = pool.catalog.clone();
    for volume in volumes {
        let (id, mut is_found) = (settled_volume(pool, volume)?.id, false);
        let own = BTreeSet::from_iter(pool.catalog.snapshots_of(id).map(|snapshot| snapshot.id));
        for schedule in
            new.protection.schedules.iter_mut().filter(|it| name.is_none_or(|name| it.name == name))
        {
            is_found |= schedule.volumes.extract_if(.., |other| *other == id).count() > 0;
            schedule.snapshots.retain(|snapshot| !own.contains(snapshot));
        }
        if !is_found {
            let name = name.map(|name| format!(" {name:?}")).unwrap_or_default();
            return Err(Error::NotFound(format!(
                "{volume} has no schedule{name}; see `tierline snapshot schedules`"
            )));
        }
    }
    new.protection.schedules.retain(|schedule| !schedule.volumes.is_empty());
    transaction::plan(pool, |catalog| *catalog = new).await
}

/// For volumes that are to move.
pub(crate) fn check_together(catalog: &Catalog, volumes: &[VolumeId]) -> Result<(), Error> {
    for schedule in &catalog.protection.schedules {
        let first = |moves| {
            schedule.volumes.iter().find(|id| volumes.contains(id) == moves).map(|id| full_name(catalog, *id))
        };
        if let Some((moving, staying)) = first(true).zip(first(false)) {
            return Err(Error::Conflict(format!(
                "{moving} shares the schedule {} with {staying}; move them together, or run `tierline snapshot unschedule`",
                schedule.name
            )));
        }
    }
    Ok(())
}

/// Their places among the pool's.
pub(super) fn due(pool: &Pool, now: u64) -> impl Iterator<Item = usize> {
    let is_due = move |(_, schedule): &(usize, &Schedule)| {
        let is_resting = || {
            pool.jobs
                .backup
                .failures
                .get(&key(schedule))
                .is_some_and(|it| time::now() - it.1 < PAUSE_AFTER_ERROR)
        };
        schedule.timetable.is_due(schedule.served, now, &pool.node.time_zone) && !is_resting()
    };
    pool.catalog.protection.schedules.iter().enumerate().filter(is_due).map(|(place, _)| place)
}

/// Serves as many schedules at once as have no volume in common, and says whether any was due.
pub(super) async fn take_due(pool: &mut Pool, now: u64) -> bool {
    let mut taken = BTreeSet::<VolumeId>::new();
    let is_free = |place: &usize| {
        let volumes = &pool.catalog.protection.schedules[*place].volumes;
        volumes.iter().all(|id| !taken.contains(id)) && volumes.iter().all(|id| taken.insert(*id))
    };
    let due = Vec::from_iter(due(pool, now).filter(is_free));
    let mut batches = Vec::from_iter((!due.is_empty()).then_some(&due[..]));
    while let Some(batch) = batches.pop() {
        match take(pool, batch, now).await {
            // Halving finds the schedules that are in the way. Devices that fail are in the way of all.
            Err(Error::Conflict(_) | Error::Invalid(_)) if batch.len() > 1 => {
                batches.extend(<[_; 2]>::from(batch.split_at(batch.len() / 2)))
            }
            outcome => note_outcome(pool, batch, outcome.err().map(|error| error.to_string())),
        }
    }
    !due.is_empty()
}

fn note_outcome(pool: &mut Pool, places: &[usize], error: Option<String>) {
    let (catalog, failures) = (&pool.catalog, &mut pool.jobs.backup.failures);
    for (index, schedule) in places.iter().map(|place| &catalog.protection.schedules[*place]).enumerate() {
        let old = failures.remove(&key(schedule));
        let Some(error) = error.clone() else { continue };
        if index == 0 && old.is_none_or(|(old, _)| old != error) {
            let (name, volume) = (&schedule.name, full_name(catalog, schedule.volumes[0]));
            tracing::error!(
                event = "schedule.failed",
                pool = catalog.name,
                "the schedule {name} of {volume} has failed: {error}"
            );
        }
        failures.insert(key(schedule), (error, time::now()));
    }
}

async fn take(pool: &mut Pool, places: &[usize], now: u64) -> Result<(), Error> {
    let schedules = || places.iter().map(|place| &pool.catalog.protection.schedules[*place]);
    let names =
        Vec::from_iter(schedules().flat_map(|it| dated_names(&pool.catalog, &it.volumes, &it.name, now)));
    let new = snapshots::new_snapshots(pool, &names, now)?;
    space::check_snapshot_limits(pool, new.iter().map(|snapshot| snapshot.volume)).await?;
    let (ids, places, zone) =
        (Vec::from_iter(new.iter().map(|it| it.id)), places.to_vec(), pool.node.time_zone.clone());
    let note = move |catalog: &mut Catalog| {
        let mut ids = ids.iter();
        for place in &places {
            let schedule = &mut catalog.protection.schedules[*place];
            schedule.served = Some(schedule.timetable.around(now, &zone).0);
            schedule.snapshots.extend(ids.by_ref().take(schedule.volumes.len()));
        }
    };
    snapshots::plan_taking_with(pool, new, note).await?.apply().await.map(drop)
}
