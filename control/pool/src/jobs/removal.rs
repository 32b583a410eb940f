//! Taking a RAID group out of a pool that serves. The lanes empty it, and this job then drops it from the catalog.

use std::time::Duration;

use bytesize::ByteSize;
use tierline_datapath::store::context::Leaving;
use tierline_format::store::Removal;
use tierline_format::{BLOCK_BYTES, Catalog, Error, Failure, GroupId};

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, STEP_INTERVAL, Turn};
use crate::devices::switch;
use crate::plan::Plan;
use crate::transaction::{Purpose, Transaction};
use crate::volumes::layers;
use crate::{Phase, Pool, Progress};

#[derive(Default)]
pub(crate) struct Removing {
    progress: Option<Progress>,
    failure: Option<Failure>,
}

fn removal_of(catalog: &Catalog) -> Option<Removal> {
    catalog.store?.removal
}

fn with_removal(catalog: &Catalog, removal: Option<Removal>) -> Catalog {
    let mut catalog = catalog.clone();
    catalog.store.iter_mut().for_each(|store| store.removal = removal);
    catalog
}

fn group_of(removal: Removal) -> GroupId {
    GroupId::Hdd(removal.group.into())
}

pub(crate) fn leaving_group(catalog: &Catalog) -> Option<GroupId> {
    removal_of(catalog).map(group_of)
}

/// How full the pool would be during the removal of a group, in percent, if that is enough for it to warn.
pub async fn alarming_fill(pool: &Pool, group: &str) -> Result<Option<u8>, Error> {
    let catalog = &pool.catalog;
    let named = catalog.groups().find(|(id, _)| id.to_string().eq_ignore_ascii_case(group));
    let Some(removal) = named.and_then(|(_, group)| catalog.plan_removal(group.number()?)) else {
        return Ok(None);
    };
    let leaving = Leaving::of(&with_removal(catalog, Some(removal)));
    let fills = pool.on_lanes(async move |lane| lane.fill_percent_without(&leaving)).await?;
    Ok(fills.into_iter().max().filter(|fill| *fill >= catalog.space_warning_percent))
}

/// `group` is its name, such as `hdd0`.
pub async fn plan<'a>(pool: &'a mut Pool, group: &str) -> Result<Plan<'a>, Error> {
    pool.check_sound().await?;
    let (old, name) = (&pool.catalog, pool.catalog.name.clone());
    let numbers = || old.hdd.iter().filter_map(|group| group.number());
    let name_of = |number: u8| GroupId::Hdd(number.into()).to_string();
    let Some(number) = numbers().find(|number| name_of(*number).eq_ignore_ascii_case(group)) else {
        let known = Vec::from_iter(numbers().map(name_of)).join(", ");
        return Err(Error::NotFound(format!("the pool {name} has no HDD group {group:?}; it has {known}")));
    };
    let group = name_of(number);
    if let Some(other) = leaving_group(old) {
        return Err(Error::Conflict(format!("{other} is being removed from the pool {name}; wait for that")));
    } else if old.hdd.len() == 1 {
        return Err(Error::Conflict(format!(
            "{group} is the only HDD group of the pool {name}; add another first"
        )));
    }
    let removal = old.plan_removal(number).ok_or_else(|| {
        Error::Conflict(format!(
            "no other group of the pool {name} is large enough for the journal that {group} has"
        ))
    })?;
    let (catalog, outcome) = (with_removal(old, Some(removal)), old.after_removal(removal));
    outcome.check().map_err(Error::invalid)?;
    let leaving = Leaving::of(&catalog);
    let excess = pool.on_lanes(async move |lane| lane.excess_without(&leaving)).await?;
    if let Some(blocks @ 1..) = excess.into_iter().max() {
        let lacking = ByteSize(blocks * u64::from(old.geometry.shards) * BLOCK_BYTES as u64);
        return Err(Error::Conflict(format!(
            "without {group} the pool {name} would lack {lacking}; free that much, or add a group first"
        )));
    }
    let transaction = Transaction::prepare(pool, Purpose::Devices, catalog).await?;
    Ok(transaction.draft().ending_as(outcome).then(async move {
        transaction.commit(pool).await?;
        tracing::info!(
            event = "removal.started",
            pool = name,
            "began to remove {group} from the pool {name}"
        );
        begin_anew(pool).await
    }))
}

async fn begin_anew(pool: &mut Pool) -> Result<(), Error> {
    pool.jobs.removal = Removing::default();
    layers::apply(pool, &[], &[]).await
}

async fn advance(pool: &mut Pool) -> Result<(), Error> {
    let Some(removal) = removal_of(&pool.catalog) else { return Ok(()) };
    let Some(parts) = pool.on_every_lane(async |lane| lane.removal_status()).await? else { return Ok(()) };
    let Removing { progress, failure } = &mut pool.jobs.removal;
    let progress = progress.get_or_insert_with(|| Progress::new(Phase::Copying, 0, 0));
    progress.note_left(parts.iter().map(|part| part.left_bytes).sum());
    *failure = parts.iter().find_map(|part| part.failure);
    if !parts.iter().all(|part| part.is_finished) {
        return Ok(());
    }
    switch::switch_to(pool, pool.catalog.after_removal(removal)).await?;
    if removal_of(&pool.catalog).is_none() {
        let (name, group) = (&pool.catalog.name, group_of(removal));
        tracing::info!(event = "removal.finished", pool = name, "{group} has left the pool {name}");
        (pool.jobs.removal, pool.jobs.relocation) = Default::default();
    }
    Ok(())
}

async fn plan_cancellation(pool: &mut Pool) -> Result<Plan<'_>, Error> {
    let name = pool.catalog.name.clone();
    let Some(group) = leaving_group(&pool.catalog) else {
        return Err(Error::NotFound(format!("no group is being removed from the pool {name}")));
    };
    let transaction = Transaction::prepare(pool, Purpose::Devices, with_removal(&pool.catalog, None)).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        tracing::info!(event = "removal.cancelled", pool = name, "{group} stays in the pool {name}");
        begin_anew(pool).await
    }))
}

pub(super) struct RemovalDriver;

impl Driver for RemovalDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        let Removing { progress, failure } = pool.jobs.removal;
        let progress = progress.unwrap_or_else(|| Progress::new(Phase::Copying, 0, 0));
        Vec::from_iter(removal_of(&pool.catalog).map(|removal| JobReport {
            group: Some(group_of(removal)),
            error: failure.map(|failure| failure.to_string()),
            ..JobReport::new(JobType::GroupRemoval, progress)
        }))
    }

    fn is_due(&self, pool: &Pool, _: u64) -> bool {
        removal_of(&pool.catalog).is_some()
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(async move { advance(turn.pool).await.map(|()| STEP_INTERVAL) })
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, _: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        Box::pin(plan_cancellation(pool))
    }
}
