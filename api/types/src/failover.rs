//! Pools that a pair of nodes serves.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FailoverRole {
    /// This node serves the pool.
    Active,
    /// It should, and cannot just now.
    Failed,
    /// It presents the exports, and can take over.
    Standby,
    /// It stands by without some of the devices, so the pool would be degraded here.
    Impaired,
    /// It stands by, and cannot take over.
    Unready,
}

impl FailoverRole {
    pub fn stands_by(self) -> bool {
        !matches!(self, Self::Active | Self::Failed)
    }
}

/// A pool that a node stands by for is in no other list of its status.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct FailoverStatus {
    pub pool: String,
    pub role: FailoverRole,
    /// Why it has failed, or is impaired or unready.
    pub reason: Option<String>,
    /// The host name of the node that has the pool open, if one is known to.
    pub holder: Option<String>,
    /// For how long no node has been seen to have it open.
    pub unserved_seconds: u64,
    /// On the active node, the devices that have no persistent reservation, and that only the lease protects.
    pub unreserved: Vec<String>,
    /// Those that have a path to this node.
    pub hosts: Vec<String>,
}

impl FailoverStatus {
    pub fn new(pool: &str, role: FailoverRole) -> Self {
        let (reason, holder, unserved_seconds, unreserved, hosts) = Default::default();
        Self { pool: pool.into(), role, reason, holder, unserved_seconds, unreserved, hosts }
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct JoinFailover {
    /// All the pool's devices, as this node sees them.
    pub devices: Vec<String>,
    /// Of an encrypted pool, unless the daemon's settings name it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<tierline_policies::access::Secret>,
}
