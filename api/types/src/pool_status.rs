//! What the node reports of a pool, its devices and its jobs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_datapath::reports::permanent_errors::PermanentError;
use tierline_datapath::reports::stats::PoolStats;
use tierline_format::{RaidLevel, Scrubs};
use tierline_policies::settings::CacheSettings;
use tierline_policies::tiering::Tier;
use tierline_pool::jobs::report::{JobReport, JobType};
use tierline_pool::{JobKind, Phase};
use uuid::Uuid;

use crate::{DiskStatus, TieringStatus};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PoolState {
    #[default]
    Online,
    /// It serves, but with less redundancy, or with errors for some requests.
    Degraded,
    /// It is open, but a device that it needs has failed, was removed or does not answer.
    Failed,
    /// It is not open.
    Unavailable,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct PoolStatus {
    pub name: String,
    pub uuid: Uuid,
    pub state: PoolState,
    #[serde(default)]
    #[schemars(!default)]
    pub encrypted: bool,
    /// Whether it is unavailable for lack of its key.
    #[serde(default)]
    #[schemars(!default)]
    pub locked: bool,
    /// What an administrator should know.
    pub notes: Vec<String>,
    /// Of the first group.
    pub raid: RaidLevel,
    pub hdd: Vec<String>,
    pub cache: Vec<String>,
    /// Whether the cache may hold what the HDDs lack.
    pub write_cache: bool,
    pub groups: Vec<GroupStatus>,
    pub spares: Vec<DeviceStatus>,
    pub cache_spares: Vec<DeviceStatus>,
    #[serde(flatten)]
    pub cache_settings: CacheSettings,
    pub shards: u32,
    /// Those of `all_jobs` that are rebuilds, scrubs, changes of cache or moves.
    pub jobs: Vec<Job>,
    #[serde(default)]
    #[schemars(!default)]
    pub all_jobs: Vec<JobStatus>,
    /// Whether the last change of its cache was given up, by a command or because an SSD failed. A restart forgets that.
    #[serde(default)]
    #[schemars(!default)]
    pub cache_change_cancelled: bool,
    pub scrubs: Scrubs,
    pub losses: Vec<PermanentError>,
    pub tiering: TieringStatus,
    pub space_warning_percent: u8,
    /// Whether its traffic is being analysed, to size a cache.
    pub analyzing: bool,
    /// Whether it is still freeing the space of what was deleted.
    pub freeing: bool,
    /// Why some of that cannot be freed. It is tried again.
    pub freeing_error: Option<String>,
    pub stats: PoolStats,
}

impl PoolStatus {
    /// Those of its groups, and then its spares.
    pub fn devices(&self) -> impl Iterator<Item = &DeviceStatus> {
        self.groups.iter().flat_map(|group| &group.devices).chain(&self.spares).chain(&self.cache_spares)
    }

    pub fn devices_mut(&mut self) -> impl Iterator<Item = &mut DeviceStatus> {
        let members = self.groups.iter_mut().flat_map(|group| &mut group.devices);
        members.chain(&mut self.spares).chain(&mut self.cache_spares)
    }
}

/// A job of any kind. The counts and the estimate are of its phase, if it has phases.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct JobStatus {
    pub kind: JobType,
    /// Empty if it is not about one.
    pub group: String,
    /// Empty if it is not about one.
    pub volume: String,
    pub phase: Option<Phase>,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
    /// Why its last step failed. It is tried again.
    pub error: Option<String>,
}

impl From<&JobReport> for JobStatus {
    fn from(job: &JobReport) -> Self {
        Self {
            kind: job.kind,
            group: job.group.map(|group| group.to_string()).unwrap_or_default(),
            volume: job.volume.clone().unwrap_or_default(),
            phase: job.kind.kind().map(|_| job.progress.phase),
            done_bytes: job.progress.done_bytes,
            total_bytes: job.progress.total_bytes,
            seconds_left: job.progress.time_left().map(|left| left.as_secs()),
            error: job.error.clone(),
        }
    }
}

impl From<&Job> for JobStatus {
    fn from(job: &Job) -> Self {
        let Job { kind, phase, done_bytes, total_bytes, seconds_left, .. } = *job;
        let (group, error) = (job.group.clone(), job.error.clone());
        Self {
            kind: JobType::ALL[kind as usize],
            group,
            volume: String::new(),
            phase: Some(phase),
            done_bytes,
            total_bytes,
            seconds_left,
            error,
        }
    }
}

impl JobStatus {
    pub fn as_job(&self) -> Option<Job> {
        let Self { done_bytes, total_bytes, seconds_left, .. } = *self;
        let (group, error) = (self.group.clone(), self.error.clone());
        Some(Job {
            kind: self.kind.kind()?,
            group,
            phase: self.phase?,
            done_bytes,
            total_bytes,
            seconds_left,
            error,
        })
    }
}

/// The counts and the estimate are of its phase.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Job {
    pub kind: JobKind,
    /// Empty if it is not about one.
    pub group: String,
    pub phase: Phase,
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub seconds_left: Option<u64>,
    /// Why its last step failed. It is tried again.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct GroupStatus {
    /// `hdd0`, `hdd1` and so on, or `cache`.
    pub name: String,
    pub raid: RaidLevel,
    /// The cache is in none.
    pub tier: Option<Tier>,
    /// How many more of its devices may fail, whichever they are.
    pub tolerance: usize,
    /// A mirror's are paired in this order, leaving out those that replace another.
    pub devices: Vec<DeviceStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct DeviceStatus {
    pub name: String,
    pub uuid: Uuid,
    pub state: DeviceState,
    /// The device whose place it is being rebuilt to take.
    pub replaces: Option<String>,
    /// This and the next two count across restarts, until `tierline health clear`.
    pub checksum_errors: u64,
    #[serde(default)]
    pub read_errors: u64,
    #[serde(default)]
    pub write_errors: u64,
    /// The pool has not failed it, but it hangs or fails its requests now.
    #[serde(default)]
    pub unresponsive: bool,
    #[serde(flatten)]
    pub disk: DiskStatus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum DeviceState {
    Online,
    Failed,
    Rebuilding,
    Spare,
}
