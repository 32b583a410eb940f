//! Fetching a remote cache's data before hosts ask for it. The cache's coordinator does the work, and this job follows it.

use std::collections::BTreeMap;
use std::future::ready;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tierline_format::{Error, Volume, VolumeId};
use tierline_remote::PrepopulationState;

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, STEP_INTERVAL, Turn};
use crate::plan::{Draft, Plan};
use crate::remote::caches;
use crate::{Phase, Pool, Progress};

/// Those that are running, by their volumes. A mutex lets [`Pool::prepopulate`] begin one on a shared pool.
#[derive(Default)]
pub(crate) struct Prepopulations(Mutex<BTreeMap<VolumeId, Progress>>);

impl Prepopulations {
    fn running(&self) -> MutexGuard<'_, BTreeMap<VolumeId, Progress>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Plans to fetch these bytes, in place of any others. With `None` it only stops.
pub fn plan<'a>(pool: &'a Pool, name: &str, bytes: Option<Range<u64>>) -> Result<Plan<'a>, Error> {
    let Volume { id, size_bytes, .. } = *pool.remote_cache(name)?.0;
    if bytes.as_ref().is_some_and(|bytes| bytes.is_empty() || bytes.end > size_bytes) {
        return Err(Error::Invalid(format!("that is no range inside {name}, which has {size_bytes} bytes")));
    }
    Ok(Draft::new(pool.catalog.clone()).then(async move {
        let progress = bytes.as_ref().map(|bytes| Progress::new(Phase::Copying, 0, bytes.end - bytes.start));
        caches::with_cache(pool, id, move |cache| cache.prepopulate(bytes)).await?;
        let mut running = pool.jobs.prepopulations.running();
        running.remove(&id);
        running.extend(progress.map(|progress| (id, progress)));
        Ok(())
    }))
}

async fn advance(pool: &Pool) {
    let volumes = Vec::from_iter(pool.jobs.prepopulations.running().keys().copied());
    for id in volumes {
        let status = pool.monitor().remote_cache_status(id).await.ok().and_then(|cache| cache.prepopulation);
        let mut running = pool.jobs.prepopulations.running();
        match status.filter(|status| status.state == PrepopulationState::Running).zip(running.get_mut(&id)) {
            Some((status, progress)) => progress.done_bytes = status.done_bytes,
            None => _ = running.remove(&id),
        }
    }
}

pub(super) struct PrepopulationDriver;

impl Driver for PrepopulationDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        let report = |(id, progress): (&VolumeId, &Progress)| {
            let volume = Some(pool.catalog.volume(*id)?.name.clone());
            Some(JobReport { volume, ..JobReport::new(JobType::Prepopulation, *progress) })
        };
        pool.jobs.prepopulations.running().iter().filter_map(report).collect()
    }

    fn is_due(&self, pool: &Pool, _: u64) -> bool {
        !pool.jobs.prepopulations.running().is_empty()
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(async move {
            advance(turn.pool).await;
            Ok(STEP_INTERVAL)
        })
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, volume: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        Box::pin(ready(plan(pool, volume, None)))
    }
}
