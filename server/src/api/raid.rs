//! The routes for the pools' devices and scrubs, and for shared SSDs.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::routing::{get, post};
use axum::{Json, Router};

use super::types::{
    AddGroup, AddSharedSsds, AddSpares, AssignUnits, NameDevices, ReleaseUnits, ReplaceDevice, ScheduleScrubs,
};
use super::{Body, Shared, call, change};
use crate::manager::Manager;

pub fn routes() -> Router<Arc<Manager>> {
    Router::new()
        .route(
            "/shared-ssds",
            get(async |State(manager): Shared| change(async move { manager.list_shared_ssds().await }).await),
        )
        .route("/shared-ssds/{set}/devices", post(call!(add_shared_ssds, AddSharedSsds)))
        .route("/shared-ssds/{set}/removals", post(call!(remove_shared_ssds, NameDevices)))
        .route("/shared-ssds/{set}/assignments", post(call!(assign_units, AssignUnits)))
        .route("/shared-ssds/{set}/releases", post(call!(release_units, ReleaseUnits)))
        .route("/pools/{pool}/groups", post(call!(add_group, AddGroup)))
        .route("/pools/{pool}/spares", post(call!(add_spares, AddSpares)))
        .route("/pools/{pool}/spare-removals", post(call!(remove_spares, NameDevices)))
        .route("/pools/{pool}/replacements", post(call!(replace_device, ReplaceDevice)))
        .route("/pools/{pool}/failures", post(call!(fail_devices, NameDevices)))
        .route(
            "/pools/{pool}/scrub",
            post(call!(scrub)).delete(call!(cancel_scrub)).patch(call!(schedule_scrubs, ScheduleScrubs)),
        )
}
