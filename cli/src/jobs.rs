//! Waiting for jobs.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tierline_api_types::{JobStatus, PoolState, PoolStatus, ProblemCode};
use tierline_pool::jobs::report::JobType;

use crate::client::Client;
use crate::tables;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// A daemon of an older version lists only some kinds, under another name.
pub fn of(pool: &PoolStatus) -> Vec<JobStatus> {
    if pool.all_jobs.is_empty() {
        pool.jobs.iter().map(JobStatus::from).collect()
    } else {
        pool.all_jobs.clone()
    }
}

pub fn find(client: &Client, name: &str) -> Result<PoolStatus> {
    let pool = client.status()?.pools.into_iter().find(|pool| pool.name == name);
    pool.filter(|pool| pool.state != PoolState::Unavailable)
        .with_context(|| format!("the pool {name} is not open"))
}

/// Shows progress for as long as `progress` finds any, as what is done, of how much, and words for that.
pub fn watch(
    client: &Client,
    name: &str,
    mut progress: impl FnMut(&PoolStatus) -> Result<Option<(u64, u64, String)>>,
) -> Result<PoolStatus> {
    show(|| {
        let pool = find(client, name)?;
        let Some(progress) = progress(&pool)? else { return Ok(ControlFlow::Break(pool)) };
        ensure!(
            pool.state != PoolState::Failed || may_recover(client, name)?,
            "the pool {name} has failed; see `tierline status`"
        );
        Ok(ControlFlow::Continue(progress))
    })
}

/// Whether a pool that was just seen as failed only waits for its devices, or has them back.
fn may_recover(client: &Client, name: &str) -> Result<bool> {
    let status = client.status()?;
    let is_stalled = status
        .health
        .problems
        .iter()
        .any(|it| it.code == ProblemCode::PoolStalled && it.pool.as_deref() == Some(name));
    Ok(is_stalled || status.pools.iter().any(|pool| pool.name == name && pool.state != PoolState::Failed))
}

/// The same for any job, until `poll` has its outcome.
pub fn show<T>(mut poll: impl FnMut() -> Result<ControlFlow<T, (u64, u64, String)>>) -> Result<T> {
    let style = ProgressStyle::with_template("{bar:20} {wide_msg}")?;
    let bar = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
    loop {
        let (done, total, words) = match poll()? {
            ControlFlow::Break(outcome) => return Ok(outcome),
            ControlFlow::Continue(progress) => progress,
        };
        bar.set_length(total);
        bar.set_position(done);
        bar.set_message(words);
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Returns the pool's status, at once unless it `waits` for the jobs of these kinds.
pub fn follow(client: &Client, name: &str, kinds: &[JobType], waits: bool) -> Result<PoolStatus> {
    watch(client, name, |pool| {
        let job = of(pool).into_iter().find(|job| waits && kinds.contains(&job.kind));
        if let Some(error) = job.as_ref().and_then(|job| job.error.as_ref()) {
            bail!("{error}; the daemon keeps trying, and `tierline status` shows how far it is");
        }
        Ok(job.map(|job| (job.done_bytes, job.total_bytes, tables::job(&job))))
    })
}

pub fn await_freeing(client: &Client, name: &str, waits: bool) -> Result<()> {
    let progress = |pool: &PoolStatus| {
        if let Some(error) = pool.freeing_error.as_ref().filter(|_| waits) {
            bail!("it is deleted, but some space cannot be freed yet: {error}; see `tierline status`");
        }
        Ok((waits && pool.freeing).then(|| progress_of(pool, JobType::Freeing)))
    };
    watch(client, name, progress).map(drop)
}

/// For a job that is known to be running, though a daemon of an older version does not list it.
pub fn progress_of(pool: &PoolStatus, kind: JobType) -> (u64, u64, String) {
    let job = pool.all_jobs.iter().find(|job| job.kind == kind);
    job.map_or((0, 0, kind.name().into()), |job| (job.done_bytes, job.total_bytes, tables::job(job)))
}
