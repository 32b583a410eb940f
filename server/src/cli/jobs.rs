//! Waiting for jobs.

use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tierline_engine::JobKind;

use super::client::Client;
use super::tables;
use crate::api::types::{PoolState, PoolStatus, ProblemCode};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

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
pub fn follow(client: &Client, name: &str, kinds: &[JobKind], waits: bool) -> Result<PoolStatus> {
    watch(client, name, |pool| {
        let job = pool.jobs.iter().find(|job| waits && kinds.contains(&job.kind));
        if let Some(error) = job.and_then(|job| job.error.as_ref()) {
            bail!("{error}; the daemon keeps trying, and `tierline status` shows how far it is");
        }
        Ok(job.map(|job| (job.done_bytes, job.total_bytes, tables::job(job))))
    })
}

pub fn await_freeing(client: &Client, name: &str, waits: bool) -> Result<()> {
    let mut most = 0;
    let progress = |pool: &PoolStatus| {
        if let Some(error) = pool.freeing_error.as_ref().filter(|_| waits) {
            bail!("it is deleted, but some space cannot be freed yet: {error}; see `tierline status`");
        }
        let left = pool.stats.freeing_bytes;
        most = left.max(most);
        Ok((waits && pool.freeing).then(|| (most - left, most, format!("freeing {}", ByteSize(left)))))
    };
    watch(client, name, progress).map(drop)
}
