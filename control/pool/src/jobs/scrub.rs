//! Verifying every block and its redundancy, and repairing what is wrong.

use std::time::Duration;

use tierline_format::{Error, Scan};

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, Turn, scans};
use crate::Pool;
use crate::plan::Plan;
use crate::transaction::{self, Purpose, Transaction};

pub async fn plan(pool: &mut Pool, now: u64) -> Result<Plan<'_>, Error> {
    let name = pool.catalog.name.clone();
    if pool.catalog.is_scrubbing() {
        return Err(Error::Conflict(format!("the pool {name} is being scrubbed already")));
    } else if pool.catalog.groups().any(|(_, group)| group.is_rebuilding()) {
        return Err(Error::Conflict(format!("the pool {name} is being rebuilt; scrub it after that")));
    }
    let mut catalog = pool.catalog.clone();
    catalog.begin_scrub(now);
    let transaction = Transaction::prepare(pool, Purpose::Devices, catalog).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        tracing::info!(event = "scrub.started", pool = name, "began to scrub the pool {name}");
        scans::start(pool).await
    }))
}

pub async fn plan_cancellation(pool: &mut Pool) -> Result<Plan<'_>, Error> {
    let name = pool.catalog.name.clone();
    if !pool.catalog.is_scrubbing() {
        return Err(Error::NotFound(format!("the pool {name} is not being scrubbed")));
    }
    let mut catalog = pool.catalog.clone();
    for group in catalog.hdd.iter_mut().chain(&mut catalog.cache) {
        group.sweep =
            group.sweep.filter(|_| group.is_rebuilding()).map(|scan| Scan { scrubs: false, ..scan });
    }
    let transaction = Transaction::prepare(pool, Purpose::Devices, catalog).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        tracing::info!(event = "scrub.cancelled", pool = name, "stopped scrubbing the pool {name}");
        Ok(())
    }))
}

/// 0 days is never.
pub async fn plan_interval(pool: &mut Pool, days: u32) -> Result<Plan<'_>, Error> {
    transaction::plan(pool, |catalog| catalog.scrubs.interval_days = days).await
}

pub(super) struct ScrubDriver;

impl Driver for ScrubDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        scans::reports(pool, JobType::Scrub)
    }

    fn is_due(&self, pool: &Pool, _: u64) -> bool {
        pool.catalog.groups().any(|(_, group)| group.sweep.is_some() && !group.is_rebuilding())
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(scans::step(turn))
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, _: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        Box::pin(plan_cancellation(pool))
    }
}
