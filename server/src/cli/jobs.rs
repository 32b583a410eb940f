//! Waiting for a pool's jobs.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tierline_engine::JobKind;

use super::client::Client;
use super::tables;
use crate::api::types::{PoolState, PoolStatus};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub fn find(client: &Client, name: &str) -> Result<PoolStatus> {
    let pool = client.status()?.pools.into_iter().find(|pool| pool.name == name);
    pool.filter(|pool| pool.state != PoolState::Unavailable)
        .with_context(|| format!("the pool {name} is not open"))
}

/// Returns the pool's status, at once unless it `waits` for the jobs of these kinds.
pub fn follow(client: &Client, name: &str, kinds: &[JobKind], waits: bool) -> Result<PoolStatus> {
    let style = ProgressStyle::with_template("{bar:20} {wide_msg}")?;
    let bar = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
    loop {
        let pool = find(client, name)?;
        let Some(job) = pool.jobs.iter().find(|job| waits && kinds.contains(&job.kind)) else {
            return Ok(pool);
        };
        if let Some(error) = &job.error {
            bail!("{error}; the daemon keeps trying, and `tierline status` shows how far it is");
        } else if pool.state == PoolState::Failed {
            bail!("the pool {name} has failed; see `tierline status`");
        }
        bar.set_length(job.total_bytes);
        bar.set_position(job.done_bytes);
        bar.set_message(tables::job(job));
        std::thread::sleep(POLL_INTERVAL);
    }
}
