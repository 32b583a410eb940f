//! The routes and bodies for peers and remote caches.

use std::sync::Arc;

use axum::extract::{Path, Query, State};
use axum::routing::{delete, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tierline_engine::remote::{CacheStatus, SubscriberStatus};
use tierline_policies::access::Secret;
use tierline_policies::remote::RemoteSettings;
use uuid::Uuid;

use super::{Body, Shared, change};
use crate::manager::Manager;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Links {
    /// A node that is both an origin and a cache to this one is listed for each.
    pub peers: Vec<PeerStatus>,
    pub remote_caches: Vec<RemoteCacheStatus>,
    /// The caches that other nodes have of this one's volumes, and those of its snapshots that are connected.
    pub cached_elsewhere: Vec<RemoteCacheHolder>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    pub key: String,
    /// Of an origin.
    pub addresses: Vec<String>,
    /// What it let this node cache, as of the last invitation.
    pub offers: Vec<String>,
    pub may_cache: Vec<GrantStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GrantStatus {
    pub volume: String,
    pub read_only: bool,
}

#[derive(Debug, Serialize, Deserialize)]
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

#[derive(Clone, Debug, Serialize, Deserialize)]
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

#[derive(Debug, Default, Serialize, Deserialize)]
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

#[derive(Serialize, Deserialize)]
pub struct Invitation {
    pub token: String,
    /// In seconds since 1970.
    pub expires: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Join {
    pub name: String,
    pub token: Secret,
    /// In place of the token's.
    #[serde(default)]
    pub addresses: Vec<String>,
}

/// In bytes. Without a length it goes to the end.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Prepopulate {
    pub offset: u64,
    pub length: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OnlyVolume {
    volume: Option<String>,
}

pub(super) fn routes() -> Router<Arc<Manager>> {
    type Volume = Path<(String, String)>;
    let invite = async |State(manager): Shared, body: Body<Invite>| {
        let Json(request) = body?;
        change(async move { manager.invite(request).await }).await
    };
    let join = async |State(manager): Shared, body: Body<Join>| {
        let Json(request) = body?;
        change(async move { manager.join(request).await }).await
    };
    let remove = async |State(manager): Shared, Path(name): Path<String>, Query(only): Query<OnlyVolume>| {
        change(manager.remove_peer(name, only.volume)).await
    };
    let prepopulate = async |State(manager): Shared, Path((pool, name)): Volume, body: Body<Prepopulate>| {
        let Json(request) = body?;
        change(async move { manager.prepopulate(&pool, &name, Some(request)).await }).await
    };
    let cancel = async |State(manager): Shared, Path((pool, name)): Volume| {
        change(async move { manager.prepopulate(&pool, &name, None).await }).await
    };
    Router::new()
        .route("/invitations", post(invite))
        .route("/peers", post(join))
        .route("/peers/{name}", delete(remove))
        .route("/pools/{pool}/volumes/{volume}/prepopulation", post(prepopulate).delete(cancel))
}
