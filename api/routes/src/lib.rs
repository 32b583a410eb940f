//! The HTTP routes. The control socket has them all for whoever can open it, and the network has the API for a token.

#![forbid(unsafe_code)]

mod access;
mod dashboard;
mod dry_run;
mod endpoint;
mod endpoints;
mod metrics;
mod openapi;
mod refusal;
mod scope;
mod streams;

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::header::CONTENT_TYPE;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router, middleware};
pub use openapi::document;
use serde::Deserialize;
use tierline_format::Error;

use tierline_api_types::{Caller, ErrorCode, Role};
use tierline_control::manager::Manager;

use tierline_control::tokens::Tokens;

use self::refusal::Refusal;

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
        .layer(Extension(Caller { name: None, role: Role::Admin, scope: None }))
        .merge(open_routes(manager))
}

fn api(manager: &Arc<Manager>, tokens: &Arc<Tokens>) -> Router {
    let refuse = |code, reason: &'static str| {
        async move || Refusal::new(code, format!("{reason}; see {PREFIX}/openapi.json"))
    };
    (endpoints::all()
        .into_iter()
        .fold(streams::routes(manager), |router, endpoint| endpoint.add_to(router, manager, tokens)))
    .method_not_allowed_fallback(refuse(ErrorCode::MethodNotAllowed, "the route does not have that method"))
    .fallback(refuse(ErrorCode::NotFound, "there is no such route"))
}

fn open_routes(manager: &Arc<Manager>) -> Router {
    Router::new().route("/readyz", get(ready)).route("/metrics", get(scrape)).with_state(manager.clone())
}

async fn ready(State(manager): State<Arc<Manager>>) -> (StatusCode, &'static str) {
    if manager.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "opening pools\n")
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Scrape {
    lean: bool,
}

async fn scrape(State(manager): State<Arc<Manager>>, uri: Uri) -> Result<Response, Refusal> {
    let Scrape { lean } = Query::try_from_uri(&uri).map_err(|_| Error::invalid("lean is true or false"))?.0;
    let mut families = metrics::of(&tierline_control::status::status_without_hosts(&manager).await?);
    if lean {
        families.thin_out("volume_");
    }
    let text = families.encode().map_err(|error| Refusal::new(ErrorCode::Other, error.to_string()))?;
    Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response())
}
