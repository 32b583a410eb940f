//! The bodies of the API's requests and responses, which are also what `--json` prints.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use tierline_engine::format::{RaidLevel, SyncMode};
use tierline_engine::stats::{PoolStats, VolumeStats};
use tierline_policies::Algorithm;
use tierline_policies::access::Host;
use tierline_policies::caching::CachingPolicy;
use tierline_policies::reservation::Reservations;
use tierline_target::Protocol;
use uuid::Uuid;

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    #[serde(flatten)]
    pub node: NodeInfo,
    pub ready: bool,
    pub pools: Vec<PoolStatus>,
    pub volumes: Vec<VolumeStatus>,
    pub exports: Vec<ExportStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeInfo {
    pub version: String,
    pub runtime: String,
    pub cores: Vec<usize>,
    pub memory_cache_bytes: u64,
    pub nvme: Vec<SocketAddr>,
    pub nvme_rdma: Vec<SocketAddr>,
    pub iscsi: Vec<SocketAddr>,
    pub http: SocketAddr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolState {
    #[default]
    Online,
    /// It is open, but a device has failed or was removed.
    Failed,
    /// It is not open.
    Unavailable,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    pub uuid: Uuid,
    pub state: PoolState,
    /// What an administrator should know.
    pub notes: Vec<String>,
    pub raid: RaidLevel,
    pub hdd: Vec<String>,
    pub cache: Vec<String>,
    pub cache_algorithm: Algorithm,
    pub shards: u32,
    pub stats: PoolStats,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct VolumeStatus {
    pub pool: String,
    pub name: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub caching_policy: CachingPolicy,
    pub sync: SyncMode,
    pub reservations: Reservations,
    pub stats: VolumeStats,
}

#[derive(Debug, Serialize, Deserialize)]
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

#[derive(Debug, Serialize, Deserialize)]
pub struct ExportedVolume {
    /// As `pool/volume`.
    pub volume: String,
    pub lun: u32,
    pub namespace: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HostStatus {
    pub name: String,
    pub authentication: Authentication,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Authentication {
    None,
    OneWay,
    /// The host may ask us to prove ourselves too.
    Mutual,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ConnectedHost {
    pub host: String,
    pub protocol: Protocol,
    /// SPDK's target does not tell it.
    pub address: Option<SocketAddr>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CreatePool {
    pub name: String,
    pub hdd: Vec<String>,
    pub raid: Option<RaidLevel>,
    pub cache: Vec<String>,
    pub cache_raid: Option<RaidLevel>,
    pub cache_algorithm: Algorithm,
    pub force: bool,
    pub discard_dirty_data: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OpenPool {
    pub devices: Vec<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CreateVolume {
    pub name: String,
    pub size_bytes: u64,
    pub sector_bytes: Option<u32>,
    pub caching_policy: CachingPolicy,
    pub sync: SyncMode,
}

#[derive(Debug, Default, Serialize, Deserialize)]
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
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ChangeExport {
    /// A host that is named already gets the new secrets.
    pub add_hosts: Vec<Host>,
    pub remove_hosts: Vec<String>,
    pub any_host: Option<bool>,
    pub add_volumes: Vec<String>,
    pub remove_volumes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ChangeVolume {
    pub size_bytes: u64,
}

/// The body of every response that is an error.
#[derive(Debug, Serialize, Deserialize)]
pub struct Problem {
    pub error: String,
}

pub fn split_volume_name(name: &str) -> Result<(&str, &str), String> {
    let parts = name.split_once('/').filter(|(pool, volume)| !pool.is_empty() && !volume.is_empty());
    parts.ok_or_else(|| format!("{name:?} does not name a volume; write it as POOL/VOLUME"))
}
