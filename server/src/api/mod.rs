//! The HTTP routes. Those that show or change the configuration are only on the control socket.

mod peers;
mod raid;
mod raid_types;
mod snapshots;
mod tiering;
pub mod types;

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};
use tierline_engine::Error;

use self::types::{
    ChangeCacheDevices, ChangeExport, ChangeNodeCache, ChangePool, ChangeVolume, CreateExport,
    CreateNodeCache, CreatePool, CreateVolume, NameDevices, OpenPool, Problem, StartAnalysis,
};
use crate::manager::Manager;
use crate::{events, metrics};

const BODY_BYTES_MAX: usize = 1 << 20;

type Shared = State<Arc<Manager>>;
type Body<T> = Result<Json<T>, JsonRejection>;

/// A handler that gives a method of the manager the name in the path and, if it has a type, the body.
macro_rules! call {
    ($method:ident) => {
        async |State(manager): Shared, Path(name): Path<String>| {
            change(async move { manager.$method(&name).await }).await
        }
    };
    ($method:ident, $body:ty) => {
        async |State(manager): Shared, Path(name): Path<String>, body: Body<$body>| {
            let Json(request) = body?;
            change(async move { manager.$method(&name, request).await }).await
        }
    };
}
use call;

pub(crate) fn public_routes(manager: Arc<Manager>) -> Router {
    Router::new().route("/readyz", get(ready)).route("/metrics", get(scrape)).with_state(manager)
}

pub(crate) fn control_routes(manager: Arc<Manager>) -> Router {
    let api = Router::new()
        .route(
            "/status",
            get(async |State(manager): Shared| manager.status().await.map(Json).map_err(Refusal::from)),
        )
        .route("/events", get(async |Query(query): Query<After>| Json(events::after(query.after))))
        .route("/pools", post(create_pool))
        .route("/pool-openings", post(open_pool))
        .route("/pool-checks", post(check_pool))
        .route("/pools/{pool}/cache-change", post(change_cache_devices).delete(cancel_cache_change))
        .route("/pools/{pool}/release", post(release_pool))
        .route("/pools/{pool}", delete(destroy_pool).patch(change_pool))
        .route("/pools/{pool}/analysis", post(start_analysis).get(show_analysis).delete(stop_analysis))
        .route("/node-cache", post(add_node_cache).patch(change_node_cache).delete(remove_node_cache))
        .route("/pools/{pool}/volumes", post(create_volume))
        .route("/pools/{pool}/volumes/{volume}", delete(delete_volume).patch(change_volume))
        .route("/exports", post(create_export))
        .route("/exports/{name}", delete(delete_export).patch(change_export))
        .merge(peers::routes())
        .merge(raid::routes())
        .merge(snapshots::routes())
        .merge(tiering::routes())
        .layer(DefaultBodyLimit::max(BODY_BYTES_MAX));
    public_routes(manager.clone()).nest("/api/v1", api.with_state(manager))
}

struct Refusal(StatusCode, String);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Invalid(_) => StatusCode::BAD_REQUEST,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Conflict(_)
            | Error::Held(_)
            | Error::Lost
            | Error::Incomplete(_)
            | Error::Memory { .. } => StatusCode::CONFLICT,
            Error::Unreachable => StatusCode::SERVICE_UNAVAILABLE,
            Error::Damaged(_) | Error::Device { .. } | Error::Io(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error.to_string())
    }
}

impl From<JsonRejection> for Refusal {
    fn from(rejection: JsonRejection) -> Self {
        Self(rejection.status(), rejection.body_text())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(Problem { error: self.1 })).into_response()
    }
}

/// Makes a change as a task of its own, so that a client that hangs up cannot leave it half done.
async fn change<T: Serialize + Send + 'static>(
    work: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<Response, Refusal> {
    Ok(Json(tokio::spawn(work).await.map_err(|_| Error::Unreachable)??).into_response())
}

async fn ready(State(manager): Shared) -> (StatusCode, &'static str) {
    if manager.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "opening pools\n")
    }
}

async fn scrape(State(manager): Shared) -> Result<Response, Refusal> {
    let text = metrics::render(&manager.status_without_hosts().await?)
        .map_err(|error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response())
}

async fn create_pool(State(manager): Shared, body: Body<CreatePool>) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.create_pool(request).await }).await
}

async fn open_pool(State(manager): Shared, body: Body<OpenPool>) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.open_pool(request).await }).await
}

async fn check_pool(State(manager): Shared, body: Body<NameDevices>) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.check_pool(request.devices).await }).await
}

async fn release_pool(State(manager): Shared, Path(pool): Path<String>) -> Result<Response, Refusal> {
    change(async move { manager.release_pool(&pool).await }).await
}

#[derive(Deserialize)]
struct After {
    #[serde(default)]
    after: u64,
}

#[derive(Deserialize)]
struct Force {
    #[serde(default)]
    force: bool,
}

#[derive(Deserialize)]
struct WithSnapshots {
    #[serde(default)]
    snapshots: bool,
}

async fn destroy_pool(
    State(manager): Shared,
    Path(pool): Path<String>,
    Query(query): Query<Force>,
) -> Result<Response, Refusal> {
    change(async move { manager.destroy_pool(&pool, query.force).await }).await
}

async fn change_pool(
    State(manager): Shared,
    Path(pool): Path<String>,
    body: Body<ChangePool>,
) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.change_pool(&pool, request).await }).await
}

async fn change_cache_devices(
    State(manager): Shared,
    Path(pool): Path<String>,
    body: Body<ChangeCacheDevices>,
) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.change_cache_devices(&pool, request).await }).await
}

async fn cancel_cache_change(State(manager): Shared, Path(pool): Path<String>) -> Result<Response, Refusal> {
    change(async move { manager.cancel_cache_change(&pool).await }).await
}

async fn start_analysis(
    State(manager): Shared,
    Path(pool): Path<String>,
    body: Body<StartAnalysis>,
) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.start_analysis(&pool, request.cache_bytes).await }).await
}

async fn show_analysis(State(manager): Shared, Path(pool): Path<String>) -> Result<Response, Refusal> {
    change(async move { manager.show_analysis(&pool, false).await }).await
}

async fn stop_analysis(State(manager): Shared, Path(pool): Path<String>) -> Result<Response, Refusal> {
    change(async move { manager.show_analysis(&pool, true).await }).await
}

async fn add_node_cache(State(manager): Shared, body: Body<CreateNodeCache>) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.add_node_cache(request).await }).await
}

async fn change_node_cache(State(manager): Shared, body: Body<ChangeNodeCache>) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.change_node_cache(request).await }).await
}

async fn remove_node_cache(State(manager): Shared) -> Result<Response, Refusal> {
    change(async move { manager.remove_node_cache().await }).await
}

async fn create_volume(
    State(manager): Shared,
    Path(pool): Path<String>,
    body: Body<CreateVolume>,
) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.create_volume(&pool, request).await }).await
}

async fn change_volume(
    State(manager): Shared,
    Path((pool, volume)): Path<(String, String)>,
    body: Body<ChangeVolume>,
) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.change_volume(&pool, &volume, request).await }).await
}

async fn delete_volume(
    State(manager): Shared,
    Path((pool, volume)): Path<(String, String)>,
    Query(query): Query<WithSnapshots>,
) -> Result<Response, Refusal> {
    change(async move { manager.delete_volume(&pool, &volume, query.snapshots).await }).await
}

async fn create_export(State(manager): Shared, body: Body<CreateExport>) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.create_export(request).await }).await
}

async fn change_export(
    State(manager): Shared,
    Path(name): Path<String>,
    body: Body<ChangeExport>,
) -> Result<Response, Refusal> {
    let Json(request) = body?;
    change(async move { manager.change_export(&name, request).await }).await
}

async fn delete_export(State(manager): Shared, Path(name): Path<String>) -> Result<Response, Refusal> {
    change(async move { manager.delete_export(&name).await }).await
}
