//! Filling in a device that takes a member's place. A replacement or a spare begins it.

use std::future::ready;
use std::time::Duration;

use tierline_format::Error;

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, Turn, scans};
use crate::Pool;
use crate::plan::Plan;

pub(super) struct RebuildDriver;

impl Driver for RebuildDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        scans::reports(pool, JobType::Rebuild)
    }

    fn is_due(&self, pool: &Pool, _: u64) -> bool {
        pool.catalog.groups().any(|(_, group)| group.is_rebuilding())
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(scans::step(turn))
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, _: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        Box::pin(ready(Err(Error::Conflict(format!(
            "a rebuild of the pool {} stops only with its new device; run `tierline device fail` on that",
            pool.catalog.name
        )))))
    }
}
