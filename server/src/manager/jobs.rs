//! Moving the pools' jobs along.

use std::time::{Duration, SystemTime};

use tierline_engine::{Error, Phase, Pool};

use super::Manager;
use crate::state_dir::Remembered;

const STEP_INTERVAL: Duration = Duration::from_millis(200);
pub const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);

/// In seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}

/// A step that began during an outage would hold up all management until its end.
pub fn has_work(pool: &Pool) -> bool {
    !pool.is_lost() && pool.outage().is_none() && (pool.progress().is_some() || pool.needs_tending(now()))
}

async fn step(pool: &mut Pool) -> Result<(), Error> {
    let was_changing = pool.progress().is_some();
    if pool.needs_tending(now()) {
        pool.tend(now()).await?;
    }
    let is_changing = pool.progress().is_some();
    pool.advance().await?;
    let name = &pool.catalog().name;
    if is_changing && pool.progress().is_none() {
        tracing::info!(event = "cache.changed", pool = name, "changed the cache of the pool {name}");
    } else if was_changing && !is_changing {
        tracing::warn!(
            event = "cache.cancelled",
            pool = name,
            "stopped changing the cache of the pool {name}, as an SSD failed"
        );
    }
    Ok(())
}

impl Manager {
    /// Returns how long to wait before the next steps.
    pub(super) async fn advance_jobs(&self) -> Duration {
        let pools = &mut *self.pools.lock().await;
        let (mut pause, mut have_changed) = (STEP_INTERVAL, false);
        for pool in pools.open.iter_mut().filter(|pool| has_work(pool)) {
            let before = Remembered::from(pool.catalog());
            let stepped = step(pool).await.map_err(|error| error.to_string());
            have_changed |= Remembered::from(pool.catalog()) != before;
            let name = before.name;
            if let Err(error) = stepped {
                if pools.job_errors.insert(name.clone(), error.clone()).is_none_or(|old| old != error) {
                    tracing::error!(
                        event = "job.stalled",
                        pool = name,
                        "a job of the pool {name} is held up: {error}"
                    );
                }
                pause = PAUSE_AFTER_ERROR;
                continue;
            }
            pools.job_errors.remove(&name);
            if pool.progress().is_some_and(|progress| progress.phase == Phase::Formatting) {
                pause = Duration::ZERO;
            }
        }
        if have_changed && let Err(error) = self.remember(pools) {
            tracing::warn!("{error}");
        }
        pause
    }
}
