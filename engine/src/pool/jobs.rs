//! How far a pool's long jobs are.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_reactor::time::{self, Instant};

use super::Pool;
use crate::format::{GroupId, Moving, Volume};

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
    pub(super) began: (Instant, u64),
}

impl Progress {
    pub(super) fn new(phase: Phase, done_bytes: u64, total_bytes: u64) -> Self {
        Self { phase, done_bytes, total_bytes, began: (time::now(), done_bytes) }
    }

    /// For this phase, at its rate so far.
    pub fn time_left(&self) -> Option<Duration> {
        let left =
            (self.total_bytes - self.done_bytes) as f64 / self.done_bytes.saturating_sub(self.began.1) as f64;
        Duration::try_from_secs_f64((time::now() - self.began.0).as_secs_f64() * left).ok()
    }
}

#[derive(Clone, Debug)]
pub struct Job {
    pub kind: JobKind,
    pub group: Option<GroupId>,
    pub progress: Progress,
    /// Why its last step failed, if that ran on a reactor. It is tried again.
    pub error: Option<String>,
}

impl Pool {
    pub fn jobs(&self) -> Vec<Job> {
        let change = self.progress().map(|progress| Job {
            kind: JobKind::CacheChange,
            group: Some(GroupId::Cache),
            progress,
            error: None,
        });
        let sweeps =
            self.catalog.groups().filter(|(_, record)| record.sweep.is_some()).map(|(group, record)| {
                let (kind, phase) = if record.is_rebuilding() {
                    (JobKind::Rebuild, Phase::Copying)
                } else {
                    (JobKind::Scrub, Phase::Verifying)
                };
                let running = self.sweeps.get(&group);
                let progress = running
                    .and_then(|running| running.progress)
                    .unwrap_or_else(|| Progress::new(phase, 0, 0));
                Job {
                    kind,
                    group: Some(group),
                    progress: Progress { phase, ..progress },
                    error: running.and_then(|running| Some(running.error?.to_string())),
                }
            });
        let is_leaving = |volume: &Volume| matches!(volume.moving, Some(Moving::To(_) | Moving::GoneTo(_)));
        let progress =
            self.mover.as_ref().map_or(Progress::new(Phase::Copying, 0, 0), |mover| mover.progress);
        let moving = Job { kind: JobKind::VolumeMove, group: None, progress, error: None };
        change
            .into_iter()
            .chain(sweeps)
            .chain(self.catalog.volumes.iter().any(is_leaving).then_some(moving))
            .collect()
    }
}
