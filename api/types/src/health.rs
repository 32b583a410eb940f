//! The node's verdict on its health, and what disks say of their own.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum HealthState {
    Ok,
    /// Hosts are served, but something needs an administrator.
    Warning,
    /// Hosts get errors or wait, data is lost, or either is one step away.
    Critical,
}

impl HealthState {
    pub fn name(self) -> &'static str {
        ["ok", "warning", "critical"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Health {
    /// The severity of the worst problem.
    pub state: HealthState,
    /// The worst first.
    pub problems: Vec<HealthProblem>,
}

impl FromIterator<HealthProblem> for Health {
    fn from_iter<I: IntoIterator<Item = HealthProblem>>(problems: I) -> Self {
        let mut problems = Vec::from_iter(problems);
        problems.sort_by_key(|problem| std::cmp::Reverse(problem.severity));
        Self { state: problems.first().map_or(HealthState::Ok, |worst| worst.severity), problems }
    }
}

impl Health {
    /// For the status of a daemon that gives no verdict. An upgrade leaves the old daemon running.
    pub(crate) fn of_older_daemon() -> Self {
        Self::from_iter([HealthProblem::new(
            ProblemCode::DaemonOutdated,
            HealthState::Warning,
            "the daemon is of an older version, which does not judge its health",
            "restart it",
        )])
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct HealthProblem {
    pub code: ProblemCode,
    /// It is never `ok`.
    pub severity: HealthState,
    /// What has the problem, in words: `node`, `pool tank`, `device /dev/sdb`.
    pub subject: String,
    pub pool: Option<String>,
    pub group: Option<String>,
    pub device: Option<String>,
    pub volume: Option<String>,
    pub peer: Option<String>,
    pub message: String,
    pub next_step: String,
}

impl HealthProblem {
    /// Its subject is the node.
    pub fn new(
        code: ProblemCode,
        severity: HealthState,
        message: impl Into<String>,
        next_step: impl Into<String>,
    ) -> Self {
        let (pool, group, device, volume, peer) = Default::default();
        let (subject, message, next_step) = ("node".into(), message.into(), next_step.into());
        Self { code, severity, subject, pool, group, device, volume, peer, message, next_step }
    }
}

macro_rules! codes {
    ($($variant:ident $name:literal,)*) => {
        /// docs/health.md explains each. Later versions may add more.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
        #[non_exhaustive]
        pub enum ProblemCode { $(#[serde(rename = $name)] $variant,)* }

        impl ProblemCode {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

codes! {
    DaemonUnreachable "daemon_unreachable",
    DaemonOutdated "daemon_outdated",
    NotReady "not_ready",
    ManagementHeldUp "management_held_up",
    StateDamaged "state_damaged",
    StateUnsaved "state_unsaved",
    PoolUnavailable "pool_unavailable",
    PoolLocked "pool_locked",
    PoolFailed "pool_failed",
    PoolStalled "pool_stalled",
    PoolDegraded "pool_degraded",
    NoRedundancy "no_redundancy",
    CacheLost "cache_lost",
    HostErrors "host_errors",
    DataLost "data_lost",
    WritesRefused "writes_refused",
    PoolAlmostFull "pool_almost_full",
    PoolFilling "pool_filling",
    SnapshotLimitReached "snapshot_limit_reached",
    SnapshotLimitNear "snapshot_limit_near",
    RebuildStalled "rebuild_stalled",
    JobStalled "job_stalled",
    ScrubOverdue "scrub_overdue",
    ExportUnserved "export_unserved",
    DeviceUnresponsive "device_unresponsive",
    DeviceErrors "device_errors",
    ChecksumErrors "checksum_errors",
    DiskFailing "disk_failing",
    DiskWorn "disk_worn",
    DiskHot "disk_hot",
    NodeCacheUnavailable "node_cache_unavailable",
    NodeCacheErrors "node_cache_errors",
    OriginConnecting "origin_connecting",
    OriginDisconnected "origin_disconnected",
    RemoteCacheDisconnected "remote_cache_disconnected",
    ScheduleFailed "schedule_failed",
    ReplicaBehind "replica_behind",
    StandbyUnready "standby_unready",
    PoolUnserved "pool_unserved",
    HostIdShared "host_id_shared",
}

/// Without either, everything is cleared.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ClearHealth {
    /// Only the counts of this pool and its devices.
    pub pool: Option<String>,
    /// Only those of this device of the pool, by its name or its UUID.
    pub device: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SmartState {
    /// It has no SMART, has yet to be asked, or could not be asked.
    #[default]
    Unknown,
    Passed,
    /// The disk predicts its own failure.
    Failing,
}

/// The hardware under a device. What it does not tell is null.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct DiskStatus {
    pub model: Option<String>,
    pub serial: Option<String>,
    /// Of the device as the pool has it.
    pub size_bytes: Option<u64>,
    pub smart: SmartState,
    /// Why SMART could not be read the last time. The other figures are then from before.
    pub smart_error: Option<String>,
    pub temperature_celsius: Option<i16>,
    /// From which it is too hot.
    pub temperature_limit_celsius: Option<i16>,
    /// How much of an SSD's rated endurance is used. It can pass 100.
    pub wear_percent: Option<u8>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeCacheDevice {
    pub name: String,
    #[serde(flatten)]
    pub disk: DiskStatus,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct GetStatus {
    /// If a reactor does not answer for 3 s, answer with the last status and a current verdict, and do not wait.
    pub allow_stale: bool,
}

impl HealthProblem {
    pub fn of_pool(self, pool: &str) -> Self {
        Self { subject: format!("pool {pool}"), pool: Some(pool.into()), ..self }
    }

    pub fn of_device(self, device: &str) -> Self {
        Self { subject: format!("device {device}"), device: Some(device.into()), ..self }
    }

    pub fn in_group(self, group: &str) -> Self {
        Self { group: Some(group.into()).filter(|group: &String| !group.is_empty()), ..self }
    }
}
