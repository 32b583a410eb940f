//! Giving back the space of deleted volumes and snapshots. The lanes free each layer that nothing reads, and merge each
//! that nothing names into its child. This job follows them, and takes the emptied layers out of the catalog.

use std::future::ready;
use std::time::Duration;

use tierline_format::{Error, Failure};

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, STEP_INTERVAL, Turn};
use crate::plan::Plan;
use crate::volumes::layers;
use crate::{Phase, Pool, Progress, transaction};

#[derive(Default)]
pub(crate) struct Freeing {
    /// Through the chunks that are to be freed or merged.
    progress: Option<Progress>,
    /// Whether the catalog has layers that are to be merged.
    pub is_merging: bool,
    pub failure: Option<Failure>,
}

/// For when the lanes have been told of other layers.
pub(crate) async fn begin(pool: &mut Pool, is_merging: bool) -> Result<(), Error> {
    pool.jobs.freeing.is_merging = is_merging;
    let left_bytes = pool.on_lanes(async |lane| lane.bytes_to_reclaim()).await?.into_iter().sum();
    let mut progress = pool.jobs.freeing.progress.unwrap_or_else(|| Progress::new(Phase::Copying, 0, 0));
    progress.note_left(left_bytes);
    pool.jobs.freeing.progress = (is_merging || left_bytes > 0).then_some(progress);
    Ok(())
}

async fn advance(pool: &mut Pool) -> Result<(), Error> {
    let Some(reports) = pool.on_every_lane(async |lane| lane.merged()).await? else { return Ok(()) };
    pool.jobs.freeing.failure = reports.iter().find_map(|(_, failure)| *failure);
    let Some((first, _)) = reports.first() else { return Ok(()) };
    let merged: Vec<_> =
        first.iter().filter(|layer| reports.iter().all(|(own, _)| own.contains(layer))).collect();
    if merged.is_empty() {
        return begin(pool, pool.jobs.freeing.is_merging).await;
    }
    transaction::edit(pool, |catalog| merged.into_iter().for_each(|layer| catalog.drop_merged_layer(*layer)))
        .await?;
    layers::apply(pool, &[], &[]).await
}

pub(super) struct FreeingDriver;

impl Driver for FreeingDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        let Freeing { progress, failure, .. } = pool.jobs.freeing;
        let error = failure.map(|failure| failure.to_string());
        Vec::from_iter(
            progress.map(|progress| JobReport { error, ..JobReport::new(JobType::Freeing, progress) }),
        )
    }

    fn is_due(&self, pool: &Pool, _: u64) -> bool {
        pool.jobs.freeing.progress.is_some() || pool.jobs.freeing.is_merging
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(async move { advance(turn.pool).await.map(|()| STEP_INTERVAL) })
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, _: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        let name = &pool.catalog.name;
        Box::pin(ready(Err(Error::Conflict(format!(
            "what was deleted from the pool {name} cannot be brought back"
        )))))
    }
}
