//! The bodies of the API's requests and responses, which are also what `--json` prints.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use tierline_engine::format::{RaidLevel, SyncMode};
use tierline_engine::stats::{PoolStats, VolumeStats};
use tierline_policies::Algorithm;
use tierline_policies::caching::CachingPolicy;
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
    pub stats: VolumeStats,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExportStatus {
    pub nqn: String,
    pub serial: String,
    /// As `pool/volume`. The first is namespace 1.
    pub volumes: Vec<String>,
    pub hosts: Vec<String>,
    pub any_host: bool,
    /// The host of each live controller.
    pub connected: Vec<String>,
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
    /// As `pool/volume`.
    pub volume: String,
    pub nqn: Option<String>,
    pub hosts: Vec<String>,
    pub any_host: bool,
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
