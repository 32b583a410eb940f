//! The two routes whose bodies are streams of snapshots, and not JSON.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, Query, Request, State};
use axum::http::Uri;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use futures::StreamExt;
use serde::de::DeserializeOwned;
use tierline_api_types::{Caller, ErrorCode, Role, warnings};
use tierline_control::commands::streams;
use tierline_control::manager::Manager;
use tierline_control::run::{Halt, Run};
use tierline_format::Error;

use crate::dry_run::{self, Wish};
use crate::{PREFIX, Refusal, scope};

pub const SEND_PATH: &str = "/pools/{pool}/snapshots/{snapshot}/stream";
pub const RECEIVE_PATH: &str = "/pools/{pool}/volumes/{volume}/stream";
pub const STREAM_TYPE: &str = "application/octet-stream";
/// A client that is still sending would get a broken pipe in place of the refusal.
const LINGER: Duration = Duration::from_secs(2);

pub fn routes(manager: &Arc<Manager>) -> Router {
    Router::new()
        .route(&format!("{PREFIX}{SEND_PATH}"), get(send))
        .route(&format!("{PREFIX}{RECEIVE_PATH}"), post(receive))
        .with_state(manager.clone())
}

fn query<T: DeserializeOwned>(uri: &Uri) -> Result<T, Error> {
    Query::try_from_uri(uri).map(|query| query.0).map_err(|rejection| Error::Invalid(rejection.body_text()))
}

/// A stream names its base by a UUID, which may be that of any snapshot.
fn check_unlimited(caller: &Caller) -> Result<(), Refusal> {
    caller.scope.as_ref().map_or(Ok(()), |own| Err(scope::refusal(own, "use this route")))
}

async fn send(
    State(manager): State<Arc<Manager>>,
    Extension(caller): Extension<Caller>,
    Path((pool, name)): Path<(String, String)>,
    uri: Uri,
) -> Result<Response, Refusal> {
    if caller.role != Role::Admin {
        return Err(Refusal::new(ErrorCode::Forbidden, "a read-only token cannot read the data of volumes"));
    }
    check_unlimited(&caller)?;
    let request = tierline_control::request::Request::new(caller.name);
    let stream = request.scope(streams::send(&manager, &pool, name, query(&uri)?)).await?;
    Ok(([(CONTENT_TYPE, STREAM_TYPE)], Body::from_stream(stream)).into_response())
}

async fn receive(
    State(manager): State<Arc<Manager>>,
    Extension(caller): Extension<Caller>,
    Path(names): Path<(String, String)>,
    request: Request,
) -> Result<Response, Refusal> {
    check_unlimited(&caller)?;
    let (wish, uri) = Wish::from_query(request.uri()).map_err(Error::Invalid)?;
    let (run, options) = (if wish.dry_run { Run::Dry } else { Run::Real }, query(&uri)?);
    // A body that breaks off is a stream that is cut short.
    let mut input = request.into_body().into_data_stream().scan((), |(), bytes| ready(bytes.ok())).fuse();
    let request = tierline_control::request::Request::new(caller.name);
    let received = request.scope(streams::receive((&manager, run), names, options, &mut input)).await;
    tokio::spawn(tokio::time::timeout(LINGER, input.count()));
    let warnings =
        request.warnings().into_iter().map(|warning| (warnings::HEADER, warnings::encode(&warning)));
    match received {
        Ok(snapshot) => Ok((axum::response::AppendHeaders(warnings), Json(snapshot)).into_response()),
        Err(Halt::Rehearsed(report)) => {
            Ok(([(CONTENT_TYPE, dry_run::CONTENT_TYPE)], Json(report)).into_response())
        }
        Err(Halt::Refused(error)) => Err(error.into()),
    }
}
