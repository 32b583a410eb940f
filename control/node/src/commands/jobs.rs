//! Stopping a pool's jobs.

use tierline_api_types::plans::DryRunReport;
use tierline_pool::jobs;
use tierline_pool::jobs::report::JobType;

use crate::manager::Manager;
use crate::now;
use crate::run::{Halt, Run};

/// `volume` names the remote cache of a prepopulation.
pub async fn cancel(
    manager: &Manager,
    run: Run,
    name: String,
    job: JobType,
    volume: String,
) -> Result<(), Halt> {
    manager
        .pools
        .get(&name)?
        .command(async move |_, pool| {
            let plan = jobs::plan_cancellation(pool, job, &volume, now()).await?;
            let would = match job {
                JobType::CacheChange => {
                    DryRunReport::from(format!("stop changing the cache of the pool {name}"))
                        .leaving(plan.outcome())
                }
                JobType::Scrub => format!("stop scrubbing the pool {name}").into(),
                JobType::VolumeMove => {
                    format!("stop moving volumes from the pool {name}, and delete their copies").into()
                }
                JobType::Prepopulation => format!("stop prepopulating {volume}").into(),
                JobType::GroupRemoval => format!("keep the group that is leaving the pool {name}").into(),
                JobType::Tidy => format!("stop tidying the pool {name}").into(),
                job => format!("stop {} in the pool {name}", job.name()).into(),
            };
            run.apply(plan, would).await
        })
        .await
}
