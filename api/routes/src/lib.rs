//! The HTTP routes. The control socket has them all for whoever can open it, and the network has the API for a token.

#![forbid(unsafe_code)]

mod access;
mod dashboard;
mod dry_run;
mod endpoint;
mod endpoints;
mod metrics;
mod openapi;
mod streams;

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Json, Router, middleware};
pub use openapi::document;
use tierline_format::Error;

use tierline_api_types::{Caller, Problem, Role};
use tierline_control::manager::Manager;

use tierline_control::tokens::Tokens;

const PREFIX: &str = "/api/v1";

pub fn network_routes(manager: &Arc<Manager>, tokens: &Arc<Tokens>) -> Router {
    let guarded =
        api(manager, tokens).layer(middleware::from_fn_with_state(tokens.clone(), access::authorize));
    guarded
        .merge(open_routes(manager))
        .merge(dashboard::routes())
        .layer(middleware::map_response(access::confine))
}

pub fn control_routes(manager: &Arc<Manager>, tokens: &Arc<Tokens>) -> Router {
    api(manager, tokens)
        .layer(Extension(Caller { name: None, role: Role::Admin }))
        .merge(open_routes(manager))
}

fn api(manager: &Arc<Manager>, tokens: &Arc<Tokens>) -> Router {
    let refuse = |status, reason: &'static str| {
        async move || Refusal(status, format!("{reason}; see {PREFIX}/openapi.json"))
    };
    (endpoints::all()
        .into_iter()
        .fold(streams::routes(manager), |router, endpoint| endpoint.add_to(router, manager, tokens)))
    .method_not_allowed_fallback(refuse(
        StatusCode::METHOD_NOT_ALLOWED,
        "the route does not have that method",
    ))
    .fallback(refuse(StatusCode::NOT_FOUND, "there is no such route"))
}

fn open_routes(manager: &Arc<Manager>) -> Router {
    Router::new().route("/readyz", get(ready)).route("/metrics", get(scrape)).with_state(manager.clone())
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

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(Problem { error: self.1 })).into_response()
    }
}

async fn ready(State(manager): State<Arc<Manager>>) -> (StatusCode, &'static str) {
    if manager.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "opening pools\n")
    }
}

async fn scrape(State(manager): State<Arc<Manager>>) -> Result<Response, Refusal> {
    let text = metrics::render(&tierline_control::status::status_without_hosts(&manager).await?)
        .map_err(|error| Refusal(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response())
}
