//! Calls the daemon's API over its control socket.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures::StreamExt;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Body, Bytes, Frame, Incoming};
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::{Method, Request};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc::Receiver;

use crate::Printer;
use crate::caution::Manner;
use crate::terminal::printable;
use tierline_api_types::warnings;
use tierline_api_types::{Refusal, Status};
use tierline_system::state_dir::socket_path;

const JSON: &str = "application/json";
const BYTES: &str = "application/octet-stream";
/// By then, health names what a change waits for.
const NOTICE_DELAY: Duration = Duration::from_secs(6);

/// No process listens on the control socket. A daemon does until it has closed its pools.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NoDaemon(std::io::Error);

#[derive(Clone)]
pub struct Client {
    state_dir: PathBuf,
    manner: Manner,
}

impl Client {
    pub fn new(state_dir: PathBuf) -> Self {
        Self { state_dir, manner: Manner::Direct }
    }

    /// With `is_dry_run`, the first change that it is given is printed as a dry run, and ends the command.
    pub(super) fn rehearsing(&self, is_dry_run: bool, printer: Printer) -> Self {
        Self { manner: if is_dry_run { Manner::DryRun(printer) } else { self.manner }, ..self.clone() }
    }

    pub(super) fn is_dry_run(&self) -> bool {
        matches!(self.manner, Manner::DryRun(_))
    }

    /// A dry run asks nothing.
    pub fn asking(&self, asks: bool) -> Self {
        match self.manner {
            Manner::Direct if asks => Self { manner: Manner::Asking, ..self.clone() },
            _ => self.clone(),
        }
    }

    pub fn status(&self) -> Result<Status> {
        self.get("status")
    }

    /// The status for a listing, which may be an older one while a change waits for devices.
    pub fn prompt_status(&self) -> Result<Status> {
        crate::health::prompt_status(&self.state_dir)
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.call(Method::GET, path, String::new())
    }

    pub fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.change(Method::POST, path, serde_json::to_string(body)?)
    }

    pub fn patch<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T> {
        self.change(Method::PATCH, path, serde_json::to_string(body)?)
    }

    pub fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.change(Method::DELETE, path, String::new())
    }

    fn change<T: DeserializeOwned>(&self, method: Method, path: &str, body: String) -> Result<T> {
        let dry_path =
            format!("{path}{}dry_run=true&explain=true", if path.contains('?') { '&' } else { '?' });
        self.manner.approve(|| self.call(method.clone(), &dry_path, body.clone()))?;
        let (answered, waiting) = mpsc::channel::<()>();
        std::thread::spawn(move || {
            if waiting.recv_timeout(NOTICE_DELAY) == Err(RecvTimeoutError::Timeout) {
                eprintln!(
                    "tierline: still waiting; the daemon goes on with this change even if you interrupt the \
                     command, and `tierline health` tells what holds it up"
                );
            }
        });
        let answer = self.call(method, path, body);
        drop(answered);
        answer
    }

    fn call<T: DeserializeOwned>(&self, method: Method, path: &str, body: String) -> Result<T> {
        self.exchange((method, path), (JSON, body), json_in)
    }

    /// Gives `each` the parts of an answer that is a stream.
    pub fn download(&self, path: &str, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.exchange((Method::GET, path), (JSON, String::new()), async |mut body| {
            while let Some(frame) = body.frame().await {
                let frame = frame.context("the stream has broken off; `tierline events` says why")?;
                frame.data_ref().map(|bytes| each(bytes)).transpose()?;
            }
            Ok(())
        })
    }

    /// For a change whose body is a stream. A dry run gets only `first`, and a real one then all that `rest` has until it ends.
    pub fn upload<T: DeserializeOwned>(
        &self,
        path: &str,
        first: Vec<u8>,
        mut rest: Receiver<Vec<u8>>,
    ) -> Result<T> {
        let (dry_path, first) = (format!("{path}&dry_run=true"), Bytes::from(first));
        self.manner.approve(|| {
            self.exchange((Method::POST, &dry_path), (BYTES, Full::new(first.clone())), json_in)
        })?;
        let parts = futures::stream::iter([first])
            .chain(futures::stream::poll_fn(move |it| rest.poll_recv(it)).map(Bytes::from));
        let body = StreamBody::new(parts.map(|part| Ok::<_, Infallible>(Frame::data(part))));
        self.exchange((Method::POST, path), (BYTES, body), json_in)
    }

    /// `read` gets the body of an answer that is no refusal.
    fn exchange<T>(
        &self,
        (method, path): (Method, &str),
        (content_type, body): (&str, impl Body<Data = Bytes, Error = Infallible> + Send + 'static),
        read: impl AsyncFnOnce(Incoming) -> Result<T>,
    ) -> Result<T> {
        let request = Request::builder().method(method).uri(format!("/api/v1/{path}"));
        let request = request.header(HOST, "localhost").header(CONTENT_TYPE, content_type).body(body)?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let connect = async {
                tokio::net::UnixStream::connect(socket_path(&std::fs::File::open(&self.state_dir)?)).await
            };
            let stream = connect.await.map_err(|error| match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => anyhow::Error::from(NoDaemon(error)),
                _ => error.into(),
            });
            let stream = stream.with_context(|| {
                format!(
                    "no daemon answers in {}; start `tierline serve`, or pass its --state-dir",
                    self.state_dir.display()
                )
            })?;
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(hyper_util::rt::TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            let response = sender.send_request(request).await.context("the daemon did not answer")?;
            for warning in response.headers().get_all(warnings::HEADER) {
                eprintln!("tierline: warning: {}", printable(&warnings::decode(warning.as_bytes())));
            }
            let (status, body) = (response.status(), response.into_body());
            if status.is_success() {
                return read(body).await;
            }
            Err(json_in::<Refusal>(body)
                .await
                .map_or_else(|_| anyhow!("the daemon answered {status}"), Into::into))
        })
    }
}

async fn json_in<T: DeserializeOwned>(body: Incoming) -> Result<T> {
    serde_json::from_slice(&body.collect().await?.to_bytes())
        .context("the daemon's answer is not understood; is it another version?")
}

/// A name as one segment of a path.
pub fn segment(name: &str) -> impl std::fmt::Display {
    utf8_percent_encode(name, NON_ALPHANUMERIC)
}

pub fn pool_path(pool: &str, what: &str) -> String {
    format!("pools/{}/{what}", segment(pool))
}
