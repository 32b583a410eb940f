//! The bodies for a pool's cache and the node's.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_datapath::reports::stats::NodeCacheStats;
use tierline_format::RaidLevel;
use tierline_policies::node_cache::Modes;

use crate::{ChangeNodeCache, Erase, PoolState};

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct NodeCacheStatus {
    pub state: PoolState,
    pub notes: Vec<String>,
    pub devices: Vec<String>,
    #[serde(flatten)]
    pub modes: Modes,
    pub stats: NodeCacheStats,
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
