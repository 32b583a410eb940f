//! The bodies for peers and remote caches.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::access::Secret;
use tierline_policies::remote::RemoteSettings;
use tierline_remote::{CacheStatus, SubscriberStatus};
use uuid::Uuid;

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Links {
    /// A node that is both an origin and a cache to this one is listed for each.
    pub peers: Vec<PeerStatus>,
    pub remote_caches: Vec<RemoteCacheStatus>,
    /// The caches that other nodes have of this one's volumes, and those of its snapshots that are connected.
    pub cached_elsewhere: Vec<RemoteCacheHolder>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct PeerStatus {
    pub name: String,
    pub key: String,
    /// Of an origin.
    pub addresses: Vec<String>,
    /// What it let this node cache, as of the last invitation.
    pub offers: Vec<String>,
    pub may_cache: Vec<GrantStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct GrantStatus {
    pub volume: String,
    pub read_only: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RemoteCacheStatus {
    pub pool: String,
    pub volume: String,
    pub peer: String,
    pub origin: String,
    pub read_only: bool,
    #[serde(flatten)]
    pub settings: RemoteSettings,
    /// Why the last attempt to connect failed.
    pub error: Option<String>,
    #[serde(flatten)]
    pub status: CacheStatus,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct RemoteCacheHolder {
    pub pool: String,
    /// Or a snapshot, for which nothing is counted.
    pub volume: String,
    pub peer: String,
    /// By the peer's word.
    pub cache: String,
    pub uuid: Uuid,
    #[serde(flatten)]
    pub status: SubscriberStatus,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Invite {
    /// As `pool/volume` or `pool/volume@snapshot`.
    pub volumes: Vec<String>,
    pub read_only: bool,
    /// For the node that joins, in place of its host name.
    pub name: Option<String>,
    /// In place of those that this node listens on.
    pub addresses: Vec<String>,
    pub expires_in_seconds: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Invitation {
    pub token: String,
    /// In seconds since 1970.
    pub expires: u64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Join {
    pub name: String,
    pub token: Secret,
    /// In place of the token's.
    #[serde(default)]
    pub addresses: Vec<String>,
}

/// In bytes. Without a length it goes to the end.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Prepopulate {
    pub offset: u64,
    pub length: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RemovePeer {
    /// Only take this one away from it, as `pool/volume`.
    pub volume: Option<String>,
    /// Only forget this cache of it that has been deleted, as `pool/volume` there.
    pub cache: Option<String>,
}
