//! A pool as it was at one moment, for those who must not wait for whoever is changing it.

use jiff::tz::TimeZone;
use tierline_format::Catalog;

use crate::jobs::report::JobReport;
use crate::jobs::{self, relocation};
use crate::monitor::Monitor;
use crate::{Pool, TieringStatus};

pub struct View {
    pub catalog: Catalog,
    pub jobs: Vec<JobReport>,
    /// Whether the last change of the cache was given up.
    pub cache_change_cancelled: bool,
    /// Why the last step of its upkeep failed.
    pub upkeep_error: Option<String>,
    /// For each of its schedules, why the last attempt failed.
    pub schedule_errors: Vec<Option<String>>,
    /// Of a pool that fails over, the devices that only the lease protects.
    pub unreserved: Vec<String>,
    /// For the figures that change without management.
    pub monitor: Monitor,
    tiering: TieringStatus,
    pub time_zone: TimeZone,
}

impl View {
    pub fn of(pool: &Pool) -> Self {
        Self {
            catalog: pool.catalog.clone(),
            jobs: jobs::reports(pool),
            cache_change_cancelled: pool.jobs.is_cache_change_unmade && pool.catalog.cache_change.is_none(),
            upkeep_error: pool.jobs.upkeep_error(),
            schedule_errors: crate::backup::schedules::errors(pool),
            unreserved: crate::failover::unreserved(pool),
            monitor: pool.monitor(),
            tiering: relocation::status(pool, 0),
            time_zone: pool.node.time_zone.clone(),
        }
    }

    /// `now` is in seconds since 1970.
    pub fn tiering(&self, now: u64) -> TieringStatus {
        TieringStatus {
            window: self.catalog.tiering.schedule.window(now, &self.time_zone),
            ..self.tiering.clone()
        }
    }
}
