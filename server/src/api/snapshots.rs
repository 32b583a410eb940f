//! The routes and bodies for snapshots, clones and moves.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::routing::{delete, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::types::ChangeSettings;
use super::{Body, Shared, call, change};
use crate::manager::Manager;

#[derive(Debug, Serialize, Deserialize)]
pub struct SnapshotStatus {
    pub pool: String,
    pub volume: String,
    pub name: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    /// In seconds since 1970.
    pub created: u64,
    pub used_bytes: u64,
}

/// Snapshots are named `VOLUME@SNAPSHOT`, here and below.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CreateSnapshots {
    pub names: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CloneVolume {
    pub snapshot: String,
    pub name: String,
    #[serde(flatten)]
    pub settings: ChangeSettings,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RollBack {
    pub snapshot: String,
    /// Even if hosts are connected.
    #[serde(default)]
    pub force: bool,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MoveVolumes {
    pub volumes: Vec<String>,
    /// A pool.
    pub to: String,
}

pub(super) fn routes() -> Router<Arc<Manager>> {
    let delete_snapshot = async |State(manager): Shared, Path((pool, name)): Path<(String, String)>| {
        change(async move { manager.delete_snapshot(&pool, &name).await }).await
    };
    Router::new()
        .route("/pools/{pool}/snapshots", post(call!(create_snapshots, CreateSnapshots)))
        .route("/pools/{pool}/snapshots/{snapshot}", delete(delete_snapshot))
        .route("/pools/{pool}/clones", post(call!(clone_volume, CloneVolume)))
        .route("/pools/{pool}/rollbacks", post(call!(roll_back, RollBack)))
        .route("/pools/{pool}/move", post(call!(move_volumes, MoveVolumes)).delete(call!(cancel_move)))
}
