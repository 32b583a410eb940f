//! One operation of the API. Its types give both its handler and its description, so the two cannot differ.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Bytes, HttpBody, to_bytes};
use axum::extract::{Query, RawPathParams, Request};
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, Uri};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Extension, Router};
use futures::FutureExt;
use futures::future::BoxFuture;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tierline_api_types::{Caller, ErrorCode, warnings};
use tierline_control::manager::Manager;
use tierline_control::run::{Halt, Run};
use tierline_control::tokens::Tokens;
use tierline_format::Error;

use crate::dry_run::{self, Wish};
use crate::{PREFIX, Refusal, scope};

const BODY_BYTES_MAX: usize = 1 << 20;
const BODY_TIME_MAX: Duration = Duration::from_secs(10);

pub struct Context {
    pub manager: Arc<Manager>,
    pub tokens: Arc<Tokens>,
    pub caller: Caller,
    pub run: Run,
}

impl Deref for Context {
    type Target = Manager;

    fn deref(&self) -> &Manager {
        &self.manager
    }
}

/// The input of an operation that has none.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Nothing {}

pub trait Input: Serialize + DeserializeOwned + JsonSchema + Send + 'static {
    /// Whether a dry run answers `null` unless it is asked to explain, as clients of these routes expect.
    const IS_TERSE: bool = false;
}

/// How an operation fails. That tells the two kinds apart, as only one that changes something can end as a dry run.
pub trait Failure: Into<Halt> + 'static {
    const IS_OF_CHANGE: bool;
}

impl Failure for Error {
    const IS_OF_CHANGE: bool = false;
}

impl Failure for Halt {
    const IS_OF_CHANGE: bool = true;
}

enum Source {
    Query(Uri),
    Body(Bytes),
}

type Work = BoxFuture<'static, Result<Vec<u8>, Halt>>;
/// With the work, which has not begun, it returns the input as it has understood it, if the token is a limited one.
type Handler = dyn Fn(Context, Vec<String>, Source) -> Result<(Work, Value), String> + Send + Sync;

/// What the API's document says of an operation.
pub struct Description {
    pub method: Method,
    pub path: &'static str,
    pub name: &'static str,
    pub summary: &'static str,
    pub group: &'static str,
    pub input: fn(&mut SchemaGenerator) -> Schema,
    pub output: fn(&mut SchemaGenerator) -> Schema,
    pub is_change: bool,
    pub is_terse: bool,
}

pub struct Endpoint {
    pub description: Description,
    handler: Box<Handler>,
}

impl Deref for Endpoint {
    type Target = Description;

    fn deref(&self) -> &Description {
        &self.description
    }
}

pub fn has_body(method: &Method) -> bool {
    [Method::POST, Method::PATCH].contains(method)
}

fn encode(output: &impl Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(output).map_err(|error| Error::Invalid(error.to_string()))
}

impl Endpoint {
    /// `work` gets the `N` names in the path, and the input: the body of a POST or a PATCH, and otherwise the query.
    pub fn new<
        const N: usize,
        I: Input,
        O: Serialize + JsonSchema,
        E: Failure,
        F: Future<Output = Result<O, E>> + Send + 'static,
    >(
        (method, path): (Method, &'static str),
        [group, name, summary]: [&'static str; 3],
        work: fn(Context, [String; N], I) -> F,
    ) -> Self {
        assert_eq!(path.matches('{').count(), N, "{path}");
        let input = if has_body(&method) { SchemaGenerator::subschema_for::<I> } else { I::json_schema };
        let handler = move |context: Context, names: Vec<String>, source: Source| {
            let input: I = match source {
                Source::Query(uri) => Query::try_from_uri(&uri).map_err(|rejection| rejection.body_text())?.0,
                Source::Body(body) => serde_json::from_slice(&body)
                    .map_err(|error| format!("the body is not understood: {error}"))?,
            };
            let names = names.try_into().map_err(|_| "the path is not understood")?;
            let understood = serde_json::to_value(context.caller.scope.as_ref().map(|_| &input));
            let work = work(context, names, input).map(|output| Ok(encode(&output.map_err(E::into)?)?));
            Ok((work.boxed(), understood.map_err(|error| error.to_string())?))
        };
        let description = Description {
            method,
            path,
            name,
            summary,
            group,
            input,
            output: SchemaGenerator::subschema_for::<O>,
            is_change: E::IS_OF_CHANGE,
            is_terse: I::IS_TERSE,
        };
        Self { description, handler: Box::new(handler) }
    }

    fn has_body(&self) -> bool {
        has_body(&self.method)
    }

    pub fn add_to(self, router: Router, manager: &Arc<Manager>, tokens: &Arc<Tokens>) -> Router {
        let filter = MethodFilter::try_from(self.method.clone()).expect("it is a usual method");
        let (path, endpoint, manager, tokens) =
            (format!("{PREFIX}{}", self.path), Arc::new(self), manager.clone(), tokens.clone());
        let handle =
            async move |Extension(caller): Extension<Caller>, names: RawPathParams, request: Request| {
                let names = names.iter().map(|(key, name)| (key.into(), name.into())).collect();
                endpoint.answer(Context { manager, tokens, caller, run: Run::Real }, names, request).await
            };
        router.route(&path, on(filter, handle))
    }

    /// Returns what the request says of a dry run, and the rest of its input.
    async fn read(&self, request: Request) -> Result<(Wish, Source), Refusal> {
        let (mut wish, uri) = match self.is_change {
            true => Wish::from_query(request.uri()).map_err(Error::Invalid)?,
            false => (Wish::default(), request.uri().clone()),
        };
        let source = match self.has_body() {
            // Ignoring it could turn a misspelt dry run into a real one.
            true if uri.query().is_some() => {
                return Err(Error::invalid("this route takes a body, and no such query").into());
            }
            true if self.is_change => {
                Source::Body(wish.take_from_body(body_of(request).await?).map_err(Error::Invalid)?)
            }
            true => Source::Body(body_of(request).await?),
            false if request.body().size_hint().exact() != Some(0) => {
                return Err(Error::invalid("this route takes a query, and no body").into());
            }
            false => Source::Query(uri),
        };
        if wish.explain && !wish.dry_run {
            return Err(Error::invalid("explain is only for a dry run; add dry_run=true").into());
        }
        Ok((wish, source))
    }

    async fn answer(
        &self,
        mut context: Context,
        names: Vec<(String, String)>,
        request: Request,
    ) -> Result<Response, Refusal> {
        let limit = context.caller.scope.clone();
        let fields = limit.as_ref().map(|own| scope::check_route(own, self.name, &names)).transpose()?;
        let ((wish, source), by) = (self.read(request).await?, context.caller.name.clone());
        context.run = if wish.dry_run { Run::Dry } else { Run::Real };
        let values = names.iter().map(|(_, name)| name.clone()).collect();
        let (work, input) = (self.handler)(context, values, source).map_err(Error::Invalid)?;
        if let Some((own, fields)) = limit.zip(fields) {
            scope::check_input(&own, fields, &names, &input)?;
        }
        let (name, is_change) = (self.name, self.is_change);
        // As a task of its own, so that a client that hangs up cannot leave a change half done.
        let request = tierline_control::request::Request::new(by);
        let task = tokio::spawn(request.clone().scope(async move {
            let result = work.await;
            if is_change && result.is_ok() && !request.has_event() {
                let pool = names.iter().find(|(key, _)| key == "pool").map(|(_, pool)| pool.as_str());
                let names: String = names.iter().map(|(key, name)| format!(", {key} {name:?}")).collect();
                tracing::info!(event = "api.changed", pool, "{}{names}", name.replace('_', " "));
            }
            (result, request.warnings())
        }));
        let (result, warnings) = task.await.map_err(|_| Error::Unreachable)?;
        let (content_type, json) = match result {
            Ok(json) => ("application/json", json),
            Err(Halt::Rehearsed(_)) if self.is_terse && !wish.explain => ("application/json", encode(&())?),
            Err(Halt::Rehearsed(report)) => (dry_run::CONTENT_TYPE, encode(&report)?),
            Err(Halt::Refused(error)) => return Err(error.into()),
        };
        let warnings = warnings.into_iter().map(|warning| (warnings::HEADER, warnings::encode(&warning)));
        Ok(([(CONTENT_TYPE, content_type)], AppendHeaders(warnings), json).into_response())
    }
}

/// None, and null, are an empty object.
async fn body_of(request: Request) -> Result<Bytes, Refusal> {
    let too_large = || Refusal::new(ErrorCode::TooLarge, "a body has at most 1 MiB");
    if request.body().size_hint().lower() > BODY_BYTES_MAX as u64 {
        return Err(too_large());
    }
    let body = tokio::time::timeout(BODY_TIME_MAX, to_bytes(request.into_body(), BODY_BYTES_MAX)).await;
    let body = body
        .map_err(|_| Refusal::new(ErrorCode::Timeout, "the body took too long"))?
        .map_err(|_| too_large())?;
    let body = body.slice(if body.starts_with("\u{feff}".as_bytes()) { 3.. } else { 0.. });
    Ok(if matches!(body.trim_ascii(), b"" | b"null") { Bytes::from_static(b"{}") } else { body })
}
