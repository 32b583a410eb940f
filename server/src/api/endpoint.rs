//! One operation of the API. Its types give both its handler and its description, so the two cannot differ.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Bytes, HttpBody, to_bytes};
use axum::extract::{Query, RawPathParams, Request};
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::response::AppendHeaders;
use axum::routing::{MethodFilter, on};
use axum::{Extension, Router};
use futures::FutureExt;
use futures::future::BoxFuture;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tierline_engine::Error;

use super::types::Caller;
use super::{PREFIX, Refusal, warnings};
use crate::events;
use crate::manager::Manager;
use crate::tokens::Tokens;

const BODY_BYTES_MAX: usize = 1 << 20;
const BODY_TIME_MAX: Duration = Duration::from_secs(10);

pub struct Context {
    pub manager: Arc<Manager>,
    pub tokens: Arc<Tokens>,
    pub caller: Caller,
}

impl Deref for Context {
    type Target = Manager;

    fn deref(&self) -> &Manager {
        &self.manager
    }
}

/// The input of an operation that has none.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

pub trait Input: DeserializeOwned + JsonSchema + Send + 'static {
    /// Whether the request only asks, whatever its method.
    fn is_inquiry(&self) -> bool {
        false
    }
}

enum Source<'a> {
    Query(&'a Uri),
    Body(Bytes),
}

/// The work, and whether it is an inquiry.
type Begun = (BoxFuture<'static, Result<Vec<u8>, Error>>, bool);
type Handler = dyn Fn(Context, Vec<String>, Source<'_>) -> Result<Begun, String> + Send + Sync;

pub struct Endpoint {
    pub method: Method,
    pub path: &'static str,
    pub name: &'static str,
    pub summary: &'static str,
    pub group: &'static str,
    pub input: fn(&mut SchemaGenerator) -> Schema,
    pub output: fn(&mut SchemaGenerator) -> Schema,
    handler: Box<Handler>,
}

fn has_body(method: &Method) -> bool {
    [Method::POST, Method::PATCH].contains(method)
}

impl Endpoint {
    /// `work` gets the `N` names in the path, and the input: the body of a POST or a PATCH, and otherwise the query.
    pub fn new<
        const N: usize,
        I: Input,
        O: Serialize + JsonSchema,
        F: Future<Output = Result<O, Error>> + Send + 'static,
    >(
        (method, path): (Method, &'static str),
        [group, name, summary]: [&'static str; 3],
        work: fn(Context, [String; N], I) -> F,
    ) -> Self {
        assert_eq!(path.matches('{').count(), N, "{path}");
        let input = if has_body(&method) { SchemaGenerator::subschema_for::<I> } else { I::json_schema };
        let handler = move |context, names: Vec<String>, source: Source<'_>| {
            let input: I = match source {
                Source::Query(uri) => Query::try_from_uri(uri).map_err(|rejection| rejection.body_text())?.0,
                Source::Body(body) => serde_json::from_slice(&body)
                    .map_err(|error| format!("the body is not understood: {error}"))?,
            };
            let (names, is_inquiry) =
                (names.try_into().map_err(|_| "the path is not understood")?, input.is_inquiry());
            let encode =
                |output: O| serde_json::to_vec(&output).map_err(|error| Error::Invalid(error.to_string()));
            Ok((work(context, names, input).map(move |output| encode(output?)).boxed(), is_inquiry))
        };
        Self {
            method,
            path,
            name,
            summary,
            group,
            input,
            output: SchemaGenerator::subschema_for::<O>,
            handler: Box::new(handler),
        }
    }

    pub fn has_body(&self) -> bool {
        has_body(&self.method)
    }

    pub fn add_to(self, router: Router, manager: &Arc<Manager>, tokens: &Arc<Tokens>) -> Router {
        let filter = MethodFilter::try_from(self.method.clone()).expect("it is a usual method");
        let (path, endpoint, manager, tokens) =
            (format!("{PREFIX}{}", self.path), Arc::new(self), manager.clone(), tokens.clone());
        let handle =
            async move |Extension(caller): Extension<Caller>, names: RawPathParams, request: Request| {
                let names = names.iter().map(|(key, name)| (key.into(), name.into())).collect();
                let answer = endpoint.answer(Context { manager, tokens, caller }, names, request).await;
                answer.map(|(json, warnings)| {
                    let warnings = warnings.into_iter().map(|warning| (warnings::HEADER, warning));
                    ([(CONTENT_TYPE, "application/json")], AppendHeaders(warnings), json)
                })
            };
        router.route(&path, on(filter, handle))
    }

    async fn answer(
        &self,
        context: Context,
        names: Vec<(String, String)>,
        request: Request,
    ) -> Result<(Vec<u8>, Vec<HeaderValue>), Refusal> {
        let (uri, by) = (request.uri().clone(), context.caller.name.clone());
        let source = match self.has_body() {
            // Ignoring it could turn a dry run into a real one.
            true if uri.query().is_some() => {
                return Err(Error::Invalid("this route takes a body, and no query".into()).into());
            }
            true => Source::Body(body_of(request).await?),
            false if request.body().size_hint().exact() != Some(0) => {
                return Err(Error::Invalid("this route takes a query, and no body".into()).into());
            }
            false => Source::Query(&uri),
        };
        let values = names.iter().map(|(_, name)| name.clone()).collect();
        let (work, is_inquiry) = (self.handler)(context, values, source).map_err(Error::Invalid)?;
        let (name, is_change) = (self.name, self.method != Method::GET && !is_inquiry);
        // As a task of its own, so that a client that hangs up cannot leave a change half done.
        let task = tokio::spawn(async move {
            let ((result, warnings), has_event) =
                events::attribute(by.clone(), warnings::collect(work)).await;
            if is_change && result.is_ok() && !has_event {
                let pool = names.iter().find(|(key, _)| key == "pool").map(|(_, pool)| pool.as_str());
                let names: String = names.iter().map(|(key, name)| format!(", {key} {name:?}")).collect();
                events::attribute(by, async {
                    tracing::info!(event = "api.changed", pool, "{}{names}", name.replace('_', " "))
                })
                .await;
            }
            result.map(|json| (json, warnings))
        });
        Ok(task.await.map_err(|_| Error::Unreachable)??)
    }
}

/// None, and null, are an empty object.
async fn body_of(request: Request) -> Result<Bytes, Refusal> {
    let too_large = || Refusal(StatusCode::PAYLOAD_TOO_LARGE, "a body has at most 1 MiB".into());
    if request.body().size_hint().lower() > BODY_BYTES_MAX as u64 {
        return Err(too_large());
    }
    let body = tokio::time::timeout(BODY_TIME_MAX, to_bytes(request.into_body(), BODY_BYTES_MAX)).await;
    let body = body
        .map_err(|_| Refusal(StatusCode::REQUEST_TIMEOUT, "the body took too long".into()))?
        .map_err(|_| too_large())?;
    let body = body.slice(if body.starts_with("\u{feff}".as_bytes()) { 3.. } else { 0.. });
    Ok(if matches!(body.trim_ascii(), b"" | b"null") { Bytes::from_static(b"{}") } else { body })
}
