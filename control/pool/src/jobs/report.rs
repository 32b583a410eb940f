//! How far a pool's long jobs are.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::GroupId;
use tierline_reactor::time::{self, Instant};

/// Every kind of job. Later versions may add more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum JobType {
    CacheChange,
    Rebuild,
    Scrub,
    VolumeMove,
    Relocation,
    Freeing,
    Prepopulation,
    GroupRemoval,
    Tidy,
    Deduplication,
}

impl JobType {
    pub const ALL: &[Self] = &[
        Self::CacheChange,
        Self::Rebuild,
        Self::Scrub,
        Self::VolumeMove,
        Self::Relocation,
        Self::Freeing,
        Self::Prepopulation,
        Self::GroupRemoval,
        Self::Tidy,
        Self::Deduplication,
    ];

    pub fn name(self) -> &'static str {
        [
            "cache-change",
            "rebuild",
            "scrub",
            "volume-move",
            "relocation",
            "freeing",
            "prepopulation",
            "group-removal",
            "tidy",
            "deduplication",
        ][self as usize]
    }

    pub fn kind(self) -> Option<JobKind> {
        [JobKind::CacheChange, JobKind::Rebuild, JobKind::Scrub, JobKind::VolumeMove]
            .get(self as usize)
            .copied()
    }
}

// It cannot grow, as programs match on all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum JobKind {
    CacheChange,
    Rebuild,
    Scrub,
    VolumeMove,
}

impl JobKind {
    pub fn name(self) -> &'static str {
        ["cache-change", "rebuild", "scrub", "volume-move"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    Draining,
    Formatting,
    Copying,
    Verifying,
    CatchingUp,
}

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub phase: Phase,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// When this node took it up, and how much was done then.
    pub(crate) began: (Instant, u64),
}

impl Progress {
    pub(crate) fn new(phase: Phase, done_bytes: u64, total_bytes: u64) -> Self {
        Self { phase, done_bytes, total_bytes, began: (time::now(), done_bytes) }
    }

    /// For work that is known only by how much of it is left. The total grows if more is found.
    pub(crate) fn note_left(&mut self, left_bytes: u64) {
        self.total_bytes = self.total_bytes.max(self.done_bytes + left_bytes);
        self.done_bytes = self.total_bytes - left_bytes;
    }

    /// For this phase, at its rate so far.
    pub fn time_left(&self) -> Option<Duration> {
        let left =
            (self.total_bytes - self.done_bytes) as f64 / self.done_bytes.saturating_sub(self.began.1) as f64;
        Duration::try_from_secs_f64((time::now() - self.began.0).as_secs_f64() * left).ok()
    }
}

/// A [`JobReport`] of one of the kinds that [`JobKind`] has.
#[derive(Clone, Debug)]
pub struct Job {
    pub kind: JobKind,
    pub group: Option<GroupId>,
    pub progress: Progress,
    /// Why its last step failed. It is tried again.
    pub error: Option<String>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct JobReport {
    pub kind: JobType,
    pub group: Option<GroupId>,
    pub volume: Option<String>,
    pub progress: Progress,
    /// Why its last step failed. It is tried again.
    pub error: Option<String>,
}

impl JobReport {
    pub(crate) fn new(kind: JobType, progress: Progress) -> Self {
        Self { kind, group: None, volume: None, progress, error: None }
    }

    pub fn as_job(&self) -> Option<Job> {
        Some(Job {
            kind: self.kind.kind()?,
            group: self.group,
            progress: self.progress,
            error: self.error.clone(),
        })
    }
}
