//! The bodies of the API's requests and responses, which are also what `--json` prints.

#![forbid(unsafe_code)]

mod backup;
mod caches;
mod changes;
mod events;
mod exports;
mod failover;
mod health;
mod listing;
mod peers;
pub mod plans;
mod pool_status;
mod pools;
mod raid;
mod refusals;
mod snapshots;
mod tiering;
mod tokens;
mod volumes;
pub mod warnings;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use tierline_format::annotations::{Annotation, ChangeAnnotation};

pub use self::backup::*;
pub use self::caches::*;
pub use self::changes::*;
pub use self::events::*;
pub use self::exports::*;
pub use self::failover::*;
pub use self::health::*;
pub use self::listing::*;
pub use self::peers::*;
pub use self::pool_status::*;
pub use self::pools::*;
pub use self::raid::*;
pub use self::refusals::*;
pub use self::snapshots::*;
pub use self::tiering::*;
pub use self::tokens::*;
pub use self::volumes::*;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Status {
    #[serde(flatten)]
    pub node: NodeInfo,
    pub ready: bool,
    #[serde(default = "Health::of_older_daemon")]
    #[schemars(!default)]
    pub health: Health,
    pub pools: Vec<PoolStatus>,
    pub volumes: Vec<VolumeStatus>,
    pub snapshots: Vec<SnapshotStatus>,
    #[serde(default)]
    pub schedules: Vec<ScheduleStatus>,
    #[serde(default)]
    pub replicas: Vec<ReplicaStatus>,
    #[serde(default)]
    pub failover: Vec<FailoverStatus>,
    pub exports: Vec<ExportStatus>,
    #[serde(default)]
    pub tls: tierline_target::TlsStats,
    pub node_cache: Option<NodeCacheStatus>,
    #[serde(default)]
    pub node_cache_devices: Vec<NodeCacheDevice>,
    #[serde(flatten)]
    pub links: Links,
    /// In the order of the cores.
    pub reactor_busy_seconds: Vec<f64>,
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
    /// By listener, the address that discovery gives hosts for it, where that is another.
    #[serde(default)]
    pub advertised: BTreeMap<SocketAddr, SocketAddr>,
    /// 1 or 2, if it is one of a failover pair.
    #[serde(default)]
    pub failover_node: Option<u8>,
    #[serde(default)]
    pub failover_partner: Option<SocketAddr>,
}

/// For a flag that a daemon of an older version does not know.
fn is_off(flag: &bool) -> bool {
    !flag
}
