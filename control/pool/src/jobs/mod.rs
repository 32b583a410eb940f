//! A pool's long work. Every job has the same life:
//!
//! | to | it |
//! |---|---|
//! | start | is written to the catalog, by a [`Plan`] from its module or by the pool's upkeep |
//! | run, and resume after a restart | takes a short step whenever its driver finds it there: [`step`] |
//! | report | gives a [`JobReport`]: [`reports`] |
//! | stop early | is taken out of the catalog: [`plan_cancellation`] |
//!
//! A step that fails is tried again, and holds up no other job. Only prepopulation is not stored, and so does not resume.
//! `now` is always in seconds since 1970.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures::future::BoxFuture;
use tierline_format::{Catalog, Error, GroupId};
use tierline_reactor::time::{self, Instant};

use self::report::{JobReport, JobType};
use crate::plan::Plan;
use crate::{Pool, Progress, upkeep};

pub mod cache_change;
pub(crate) mod dedup;
pub(crate) mod freeing;
pub mod moves;
pub mod prepopulation;
mod rebuild;
pub mod relocation;
pub mod removal;
pub mod report;
pub(crate) mod scans;
pub mod scrub;
pub mod tidying;

/// How long hosts have the pool to themselves between two steps, unless a job asks for less.
pub(crate) const STEP_INTERVAL: Duration = Duration::from_millis(200);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);

/// What a job has for one step.
pub(crate) struct Turn<'a> {
    pub pool: &'a mut Pool,
    /// The pool that volumes are being moved to.
    pub target: Option<&'a mut Pool>,
    pub now: u64,
}

pub(crate) type Outcome<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// One type of job.
pub(crate) trait Driver: Sync {
    /// One for each job of the type that is under way.
    fn reports(&self, pool: &Pool) -> Vec<JobReport>;

    /// Whether a step has anything to do with this pool alone.
    fn is_due(&self, pool: &Pool, now: u64) -> bool;

    /// Returns how long to wait before the next. After an error it may be called again.
    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration>;

    /// `volume` tells apart the jobs of a type that has one for each volume.
    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, volume: &'a str, now: u64) -> Outcome<'a, Plan<'a>>;
}

impl JobType {
    pub(crate) fn driver(self) -> &'static dyn Driver {
        match self {
            Self::CacheChange => &cache_change::CacheChangeDriver,
            Self::Rebuild => &rebuild::RebuildDriver,
            Self::Scrub => &scrub::ScrubDriver,
            Self::VolumeMove => &moves::MoveDriver,
            Self::Relocation => &relocation::RelocationDriver,
            Self::Freeing => &freeing::FreeingDriver,
            Self::Prepopulation => &prepopulation::PrepopulationDriver,
            Self::GroupRemoval => &removal::RemovalDriver,
            Self::Tidy => &tidying::TidyDriver,
            Self::Deduplication => &dedup::DedupDriver,
        }
    }
}

/// What a pool knows of its jobs beyond the catalog. A restart loses it, and the drivers work it out again.
#[derive(Default)]
pub(crate) struct Jobs {
    pub cache_change: Option<Progress>,
    /// Whether the last change of the cache has yet to be made, or never will be.
    pub is_cache_change_unmade: bool,
    /// What each lane had in a cache that has been given up for another.
    pub forgotten: Vec<tierline_datapath::cache::BlockList>,
    pub scans: BTreeMap<GroupId, scans::Running>,
    pub mover: Option<moves::copying::Mover>,
    pub relocation: relocation::Tiers,
    pub freeing: freeing::Freeing,
    pub prepopulations: prepopulation::Prepopulations,
    pub removal: removal::Removing,
    pub tidying: Option<Progress>,
    pub dedup: dedup::Deduplicator,
    pub backup: crate::backup::Backup,
    /// Set by a host's copy, if the pool has no shared volume.
    pub wish_to_share: Arc<AtomicBool>,
    /// The error of each type's last step, and its time. `None` stands for the pool's upkeep.
    failures: BTreeMap<Option<JobType>, (String, Instant)>,
}

impl Jobs {
    /// For lanes that are being replaced.
    pub fn forget_runs(&mut self) {
        self.scans.clear();
        self.relocation.forget_run();
        self.dedup.forget_lanes();
    }

    fn error(&self, job: Option<JobType>) -> Option<String> {
        self.failures.get(&job).map(|(error, _)| error.clone())
    }

    pub fn upkeep_error(&self) -> Option<String> {
        self.error(None)
    }

    fn has_just_failed(&self, job: Option<JobType>) -> bool {
        self.failures.get(&job).is_some_and(|(_, time)| time::now() - *time < PAUSE_AFTER_ERROR)
    }
}

/// Keeps the error of a step, and logs it unless the last step had the same.
fn note_outcome<T>(pool: &mut Pool, job: Option<JobType>, outcome: Result<T, Error>) -> Option<T> {
    let old = pool.jobs.failures.remove(&job);
    let error = match outcome {
        Ok(value) => return Some(value),
        Err(error) => error.to_string(),
    };
    if old.is_none_or(|(old, _)| old != error) {
        let name = &pool.catalog.name;
        let what = if job == Some(JobType::VolumeMove) { "a move from" } else { "a job of" };
        tracing::error!(event = "job.stalled", pool = name, "{what} the pool {name} is held up: {error}");
    }
    pool.jobs.failures.insert(job, (error, time::now()));
    None
}

pub fn reports(pool: &Pool) -> Vec<JobReport> {
    let mut reports: Vec<_> = JobType::ALL.iter().flat_map(|job| job.driver().reports(pool)).collect();
    for report in reports.iter_mut().filter(|report| report.error.is_none()) {
        report.error = pool.jobs.error(Some(report.kind)).or_else(|| pool.jobs.upkeep_error());
    }
    reports
}

/// A step that began during an outage would hold up the pool's commands until its end.
fn can_step(pool: &Pool) -> bool {
    !pool.is_lost() && pool.outage().is_none()
}

/// Takes a step of the pool's upkeep, and of each job that needs no other pool. Returns how long to wait before the
/// next, or `None` if there was nothing to do.
pub async fn step(pool: &mut Pool, now: u64) -> Option<Duration> {
    if !can_step(pool) || pool.jobs.has_just_failed(None) {
        return None;
    }
    let mut pause = None;
    if upkeep::is_due(pool, now) || pool.jobs.upkeep_error().is_some() {
        pause = Some(STEP_INTERVAL);
        let outcome = upkeep::advance(pool, now).await;
        if note_outcome(pool, None, outcome).is_none() {
            return pause;
        }
    }
    for &job in JobType::ALL.iter().filter(|job| **job != JobType::VolumeMove) {
        if !job.driver().is_due(pool, now) {
            pool.jobs.failures.remove(&Some(job));
        } else if !pool.jobs.has_just_failed(Some(job)) {
            let outcome = job.driver().step(Turn { pool, target: None, now }).await;
            let wanted = note_outcome(pool, Some(job), outcome).unwrap_or(STEP_INTERVAL);
            pause = Some(wanted.min(pause.unwrap_or(STEP_INTERVAL)));
        }
    }
    pause
}

/// The same for a move of volumes to `target`.
pub async fn step_move(pool: &mut Pool, target: &mut Pool, now: u64) -> Option<Duration> {
    let job = JobType::VolumeMove;
    if !can_step(pool) || !can_step(target) || pool.jobs.has_just_failed(Some(job)) {
        return None;
    }
    let outcome = job.driver().step(Turn { pool, target: Some(target), now }).await;
    Some(note_outcome(pool, Some(job), outcome).unwrap_or(STEP_INTERVAL))
}

/// `volume` names the remote cache of a prepopulation, and is ignored for the other types.
pub async fn plan_cancellation<'a>(
    pool: &'a mut Pool,
    job: JobType,
    volume: &'a str,
    now: u64,
) -> Result<Plan<'a>, Error> {
    job.driver().plan_cancellation(pool, volume, now).await
}

/// Tells the event log what a change of the catalog has done to the pool's jobs.
pub(crate) fn announce(old: &Catalog, new: &Catalog) {
    scans::announce(old, new);
    if old.cache_change.is_some() && new.cache_change.is_none() {
        let pool = &new.name;
        tracing::warn!(
            event = "cache.cancelled",
            pool,
            "stopped changing the cache of the pool {pool}, as an SSD failed"
        );
    }
}
