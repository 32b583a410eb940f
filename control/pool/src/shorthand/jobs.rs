//! Starting, following and cancelling jobs. `now` is in seconds since 1970.

use std::ops::Range;

use tierline_format::{Error, Failure};

use crate::jobs::report::{JobReport, JobType};
use crate::jobs::{self, Turn, prepopulation, scrub};
use crate::{Job, Pool, upkeep};

/// The jobs that [`Pool::tend`] moves along. The others have methods of their own.
const TENDED: [JobType; 8] = [
    JobType::Rebuild,
    JobType::Scrub,
    JobType::Freeing,
    JobType::Relocation,
    JobType::Prepopulation,
    JobType::GroupRemoval,
    JobType::Tidy,
    JobType::Deduplication,
];

impl Pool {
    /// The jobs of the kinds that [`JobKind`](crate::JobKind) has.
    pub fn jobs(&self) -> Vec<Job> {
        jobs::reports(self).iter().filter_map(JobReport::as_job).collect()
    }

    /// Whether [`Self::tend`] has anything to do.
    pub fn needs_tending(&self, now: u64) -> bool {
        upkeep::is_due(self, now) || TENDED.iter().any(|job| job.driver().is_due(self, now))
    }

    /// Does a short step of the pool's upkeep and of its jobs, but for a change of cache and a move. After an error it
    /// may be called again.
    pub async fn tend(&mut self, now: u64) -> Result<(), Error> {
        upkeep::advance(self, now).await?;
        for driver in TENDED.map(JobType::driver) {
            if driver.is_due(self, now) {
                driver.step(Turn { pool: self, target: None, now }).await?;
            }
        }
        Ok(())
    }

    /// Begins to verify every block and its redundancy, which [`Self::tend`] follows.
    pub async fn scrub(&mut self, now: u64) -> Result<(), Error> {
        scrub::plan(self, now).await?.apply().await
    }

    pub async fn cancel_scrub(&mut self) -> Result<(), Error> {
        scrub::plan_cancellation(self).await?.apply().await
    }

    /// 0 is never.
    pub async fn set_scrub_interval(&mut self, days: u32) -> Result<(), Error> {
        scrub::plan_interval(self, days).await?.apply().await
    }

    /// Begins to fetch these bytes of a remote cache, in place of any others. With `None` it only stops.
    pub async fn prepopulate(&self, name: &str, bytes: Option<Range<u64>>) -> Result<(), Error> {
        prepopulation::plan(self, name, bytes)?.apply().await
    }

    /// Whether the layers of deleted snapshots are still being merged.
    pub fn is_merging(&self) -> bool {
        self.jobs.freeing.is_merging
    }

    /// Why some of a deleted snapshot's space cannot be freed. It is tried again.
    pub fn freeing_failure(&self) -> Option<Failure> {
        self.jobs.freeing.failure.filter(|_| self.is_merging())
    }
}
