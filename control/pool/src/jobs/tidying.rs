//! Putting the blocks of a pool's volumes back in the order in which streams read them, once deduplication has looked at them all.
//!
//! The catalog says only that it is under way. After a restart it begins again, and passes over what is in order.

use std::time::Duration;

use tierline_format::{Catalog, Error};

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, STEP_INTERVAL, Turn, dedup};
use crate::plan::Plan;
use crate::transaction::{self, Purpose, Transaction};
use crate::{Phase, Pool, Progress};

fn is_under_way(catalog: &Catalog) -> bool {
    catalog.store.is_some_and(|store| store.is_tidying)
}

fn with_tidying(catalog: &Catalog, is_tidying: bool) -> Catalog {
    let mut catalog = catalog.clone();
    catalog.store.iter_mut().for_each(|store| store.is_tidying = is_tidying);
    catalog
}

pub async fn plan(pool: &mut Pool) -> Result<Plan<'_>, Error> {
    let name = pool.catalog.name.clone();
    if is_under_way(&pool.catalog) {
        return Err(Error::Conflict(format!("the pool {name} is being tidied already")));
    }
    let transaction = Transaction::prepare(pool, Purpose::Devices, with_tidying(&pool.catalog, true)).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        tracing::info!(event = "tidy.started", pool = name, "began to tidy the pool {name}");
        start(pool).await
    }))
}

async fn start(pool: &mut Pool) -> Result<(), Error> {
    if dedup::holds_up_tidying(pool) {
        return Ok(());
    }
    let volumes = Vec::from_iter(pool.catalog.volumes.iter().map(|volume| volume.id));
    let (_, stats) = pool.stats().await?;
    let total_bytes = volumes.iter().filter_map(|id| stats.get(id)).map(|it| it.referenced_bytes).sum();
    pool.jobs.tidying = Some(Progress::new(Phase::Copying, 0, total_bytes));
    pool.on_lanes(async move |lane| lane.tidy(Some(volumes))).await.map(drop)
}

async fn stop(pool: &mut Pool) -> Result<(), Error> {
    pool.jobs.tidying = None;
    pool.jobs.dedup.end_tidying();
    pool.on_lanes(async |lane| lane.tidy(None)).await.map(drop)
}

async fn advance(pool: &mut Pool) -> Result<(), Error> {
    let Some(parts) = pool.on_every_lane(async |lane| lane.tidy_status()).await? else { return Ok(()) };
    let (Some(parts), Some(progress)) = (Option::<Vec<_>>::from_iter(parts), &mut pool.jobs.tidying) else {
        return start(pool).await;
    };
    progress.done_bytes = parts.iter().map(|part| part.done_bytes).sum();
    progress.total_bytes = progress.total_bytes.max(progress.done_bytes);
    if !parts.iter().all(|part| part.is_finished) {
        return Ok(());
    }
    transaction::commit(pool, with_tidying(&pool.catalog, false)).await?;
    let name = &pool.catalog.name;
    match parts.iter().find_map(|part| part.failure) {
        None => tracing::info!(event = "tidy.finished", pool = name, "tidied the pool {name}"),
        Some(failure) => tracing::warn!(
            event = "tidy.finished",
            pool = name,
            "tidied the pool {name}, but some data has stayed where it was: {failure}"
        ),
    }
    stop(pool).await
}

async fn plan_cancellation(pool: &mut Pool) -> Result<Plan<'_>, Error> {
    let name = pool.catalog.name.clone();
    if !is_under_way(&pool.catalog) {
        return Err(Error::NotFound(format!("the pool {name} is not being tidied")));
    }
    let transaction =
        Transaction::prepare(pool, Purpose::Devices, with_tidying(&pool.catalog, false)).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        tracing::info!(event = "tidy.cancelled", pool = name, "stopped tidying the pool {name}");
        stop(pool).await
    }))
}

pub(super) struct TidyDriver;

impl Driver for TidyDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        let progress = || pool.jobs.tidying.unwrap_or_else(|| Progress::new(Phase::Copying, 0, 0));
        Vec::from_iter(is_under_way(&pool.catalog).then(|| JobReport::new(JobType::Tidy, progress())))
    }

    fn is_due(&self, pool: &Pool, _: u64) -> bool {
        is_under_way(&pool.catalog)
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(async move { advance(turn.pool).await.map(|()| STEP_INTERVAL) })
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, _: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        Box::pin(plan_cancellation(pool))
    }
}
