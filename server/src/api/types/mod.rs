//! The bodies of the API's requests and responses, which are also what `--json` prints.

mod peers;
mod raid;
mod snapshots;
mod tiering;
mod tokens;

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_engine::format::{RaidLevel, Scrubs, SyncMode};
use tierline_engine::stats::{NodeCacheStats, PoolStats, VolumeStats};
use tierline_engine::{JobKind, Loss, Phase};
use tierline_policies::Algorithm;
use tierline_policies::access::Host;
use tierline_policies::caching::CachingPolicy;
use tierline_policies::node_cache::{Modes, Priority};
use tierline_policies::remote::{OnDisconnect, RemoteSettings};
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::{CacheSettings, VolumeSettings};
use tierline_policies::shares::Retention;
use tierline_policies::tiering::{Tier, TieringPolicy};
use tierline_target::Protocol;
use uuid::Uuid;

pub use self::peers::*;
pub use self::raid::*;
pub use self::snapshots::*;
pub use self::tiering::*;
pub use self::tokens::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    #[default]
    Info,
    Warning,
    Error,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    /// It counts from 1 at each start of the daemon.
    pub number: u64,
    /// RFC 3339, in UTC.
    pub time: String,
    pub severity: Severity,
    pub name: String,
    pub pool: Option<String>,
    pub message: String,
    /// The name of the token whose request caused it.
    pub by: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ListEvents {
    /// Only those with a higher number.
    pub after: u64,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct DestroyPool {
    /// Even if it has volumes. A pool that is not open is only forgotten.
    pub force: bool,
    /// Only say whether it would be refused.
    pub dry_run: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct DeleteVolume {
    /// Its snapshots too.
    pub snapshots: bool,
    /// Only say whether it would be refused.
    pub dry_run: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    #[serde(flatten)]
    pub node: NodeInfo,
    pub ready: bool,
    pub pools: Vec<PoolStatus>,
    pub volumes: Vec<VolumeStatus>,
    pub snapshots: Vec<SnapshotStatus>,
    pub exports: Vec<ExportStatus>,
    pub node_cache: Option<NodeCacheStatus>,
    #[serde(flatten)]
    pub links: Links,
    /// In the order of the cores.
    pub reactor_busy_seconds: Vec<f64>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct NodeCacheStatus {
    pub state: PoolState,
    pub notes: Vec<String>,
    pub devices: Vec<String>,
    #[serde(flatten)]
    pub modes: Modes,
    pub stats: NodeCacheStats,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeInfo {
    pub version: String,
    pub host_name: String,
    pub runtime: String,
    /// What an administrator should know.
    pub warnings: Vec<String>,
    pub cores: Vec<usize>,
    pub memory_cache_bytes: u64,
    pub nvme: Vec<SocketAddr>,
    pub nvme_rdma: Vec<SocketAddr>,
    pub iscsi: Vec<SocketAddr>,
    pub http: SocketAddr,
    /// Whether that speaks HTTPS.
    pub http_tls: bool,
    pub peer: Vec<SocketAddr>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PoolState {
    #[default]
    Online,
    /// It serves everything, with less redundancy.
    Degraded,
    /// It is open, but a device that it needs has failed or was removed.
    Failed,
    /// It is not open.
    Unavailable,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct PoolStatus {
    pub name: String,
    pub uuid: Uuid,
    pub state: PoolState,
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
    pub jobs: Vec<Job>,
    pub scrubs: Scrubs,
    pub losses: Vec<Loss>,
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

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ChangeCacheDevices {
    pub add: Vec<String>,
    pub remove: Vec<String>,
    pub remove_all: bool,
    pub raid: Option<RaidLevel>,
    #[serde(flatten)]
    pub erase: Erase,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct VolumeStatus {
    pub pool: String,
    pub name: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    #[serde(flatten)]
    pub settings: VolumeSettings,
    pub sync: SyncMode,
    pub reservations: Reservations,
    /// What its snapshots hold, beyond the `used_bytes` of its `stats`.
    pub snapshot_bytes: u64,
    /// The pool that it is being moved to, or from.
    pub moving_to: Option<String>,
    pub moving_from: Option<String>,
    /// Of a remote cache, as `peer:pool/volume`.
    pub origin: Option<String>,
    pub stats: VolumeStats,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ExportStatus {
    pub nqn: Option<String>,
    pub iqn: Option<String>,
    pub serial: String,
    pub volumes: Vec<ExportedVolume>,
    pub hosts: Vec<HostStatus>,
    pub any_host: bool,
    pub read_only: bool,
    /// One for each NVMe controller and iSCSI session.
    pub connected: Vec<ConnectedHost>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ExportedVolume {
    /// As `pool/volume`.
    pub volume: String,
    pub lun: u32,
    pub namespace: u32,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HostStatus {
    pub name: String,
    pub authentication: Authentication,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Authentication {
    None,
    OneWay,
    /// The host may ask us to prove ourselves too.
    Mutual,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ConnectedHost {
    pub host: String,
    pub protocol: Protocol,
    /// SPDK's target does not tell it.
    pub address: Option<SocketAddr>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CreatePool {
    pub name: String,
    pub hdd: Vec<String>,
    pub raid: Option<RaidLevel>,
    pub tier: Tier,
    pub cache: Vec<String>,
    pub cache_raid: Option<RaidLevel>,
    #[serde(flatten)]
    pub cache_settings: ChangeCache,
    #[serde(flatten)]
    pub erase: Erase,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OpenPool {
    pub devices: Vec<String>,
    /// Also without devices that it can do without.
    #[serde(default)]
    pub degraded: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CreateVolume {
    pub name: String,
    pub size_bytes: u64,
    pub sector_bytes: Option<u32>,
    #[serde(flatten)]
    pub settings: ChangeSettings,
    pub sync: SyncMode,
    /// As `peer:pool/volume`, for a remote cache, which gets its size and sectors from there.
    pub origin: Option<String>,
    pub remote_cache: ChangeRemote,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CreateExport {
    /// As `pool/volume`, all of one pool.
    pub volumes: Vec<String>,
    /// With neither name, the export gets both, made from its first volume's.
    pub nqn: Option<String>,
    pub iqn: Option<String>,
    pub hosts: Vec<Host>,
    pub any_host: bool,
    pub read_only: bool,
}

/// It is made whole or not at all.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ChangeExport {
    /// A host that is named already gets the new secrets.
    pub add_hosts: Vec<Host>,
    pub remove_hosts: Vec<String>,
    pub any_host: Option<bool>,
    pub add_volumes: Vec<String>,
    pub remove_volumes: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChangeVolume {
    pub size_bytes: Option<u64>,
    #[serde(default)]
    pub remote_cache: ChangeRemote,
    #[serde(flatten)]
    pub settings: ChangeSettings,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChangePool {
    pub space_warning_percent: Option<u8>,
    #[serde(flatten)]
    pub cache_settings: ChangeCache,
}

/// Makes a type with the fields of another, in which what is left out stays as it is.
macro_rules! changes {
    ($($name:ident for $whole:ident { $($field:ident: $type:ty,)* })*) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields)]
        pub struct $name { $(#[serde(skip_serializing_if = "Option::is_none")] pub $field: Option<$type>,)* }

        impl $name {
            pub fn applied_to(self, old: $whole) -> $whole {
                $whole { $($field: self.$field.unwrap_or(old.$field),)* }
            }
        }
    )*};
}

changes! {
    ChangeSettings for VolumeSettings {
        caching_policy: CachingPolicy,
        retention: Retention,
        pinned: bool,
        min_share_percent: u8,
        max_share_percent: u8,
        node_cache: Priority,
        iops_limit: u64,
        bandwidth_limit: u64,
        tiering_policy: TieringPolicy,
        reserve_space: bool,
    }
    ChangeRemote for RemoteSettings {
        on_disconnect: OnDisconnect,
        cache_bytes: u64,
        cache_bytes_max: u64,
    }
    ChangeCache for CacheSettings {
        cache_algorithm: Algorithm,
        dirty_share_percent: u8,
    }
    ChangeNodeCache for Modes {
        enable: bool,
        normal_data_blocks: bool,
        readahead_blocks: bool,
        lopri_blocks: bool,
    }
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CreateNodeCache {
    pub devices: Vec<String>,
    #[serde(flatten)]
    pub modes: ChangeNodeCache,
    pub force: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct StartAnalysis {
    /// With none, a range that suits the pool.
    pub cache_bytes: Vec<u64>,
}

/// The body of every response that is an error.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub error: String,
}

pub fn split_volume_name(name: &str) -> Result<(&str, &str), String> {
    let parts = name.split_once('/').filter(|(pool, volume)| !pool.is_empty() && !volume.is_empty());
    parts.ok_or_else(|| format!("{name:?} does not name a volume; write it as POOL/VOLUME"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misspelt_setting_is_refused_rather_than_left_out() {
        let parse =
            |key: &str| serde_json::from_str::<ChangeVolume>(&format!(r#"{{"size_bytes": 1, "{key}": 5}}"#));
        assert_eq!(parse("iops_limit").unwrap().settings.iops_limit, Some(5));
        assert!(parse("iops_limt").unwrap_err().to_string().contains("unknown field `iops_limt`"));
    }
}
