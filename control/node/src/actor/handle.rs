//! What the rest of the node has of a pool: its actor's mailbox, and what the actor last published.

use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::future::LocalBoxFuture;
use tierline_format::Error;
use tierline_format::failover::Shortage;
use tierline_pool::Pool;
use tierline_pool::view::View;
use tierline_system::state_dir::Remembered;
use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use super::Actor;
use crate::commands::analysis::SharedAnalysis;
use crate::lock;
use crate::manager::Manager;
use crate::registry::no_such_pool;
use crate::request::Request;
use crate::run::Halt;
use crate::status::pool::LastFigures;

pub type Message = Box<dyn for<'a> FnOnce(&'a mut Actor) -> LocalBoxFuture<'a, ()> + Send>;

pub struct OpenView {
    pub view: View,
    /// The names of the exports that it stores and hosts cannot reach.
    pub unserved_exports: Vec<String>,
}

impl Deref for OpenView {
    type Target = View;

    fn deref(&self) -> &View {
        &self.view
    }
}

/// A pool or a node cache that the node should have open, and has not.
#[derive(Clone)]
pub struct Waiting {
    pub pool: Remembered,
    pub reason: String,
    /// Whether it is worth trying again unasked.
    pub retry: bool,
    /// Whether it is known to wait for its key.
    pub is_locked: bool,
    /// When the reason last changed.
    pub since: Instant,
}

impl Waiting {
    pub fn new(pool: Remembered, reason: &str) -> Self {
        Self { pool, reason: reason.into(), retry: true, is_locked: false, since: Instant::now() }
    }
}

/// What a node knows of a pool that it stands by for.
#[derive(Clone)]
pub struct Standby {
    pub pool: Remembered,
    /// Tells this time of standing by from any other.
    pub since: Instant,
    /// Why it cannot take over.
    pub obstacle: Option<String>,
    /// The names of the devices that it cannot read.
    pub unreadable: Vec<String>,
    /// Why it cannot take over without those.
    pub shortage: Option<Shortage>,
    /// The last node whose heartbeat it saw change, and when.
    pub last_beat: Option<(String, Instant)>,
}

impl Standby {
    pub fn new(pool: Remembered) -> Self {
        Self {
            pool,
            since: Instant::now(),
            obstacle: None,
            unreadable: Vec::new(),
            shortage: None,
            last_beat: None,
        }
    }

    pub fn at_start(pool: Remembered) -> Self {
        Self { obstacle: Some("it has yet to read the devices".into()), ..Self::new(pool) }
    }
}

#[derive(Clone)]
pub enum Shown {
    /// It is being added to the node, or has left it.
    Absent,
    Closed(Waiting),
    Open(Arc<OpenView>),
    /// The other node of a pair has it, or should have.
    Standby(Standby),
}

pub struct PoolHandle {
    pub name: String,
    pub uuid: Uuid,
    pub(super) mailbox: mpsc::UnboundedSender<Message>,
    pub(super) shown: Mutex<Shown>,
    /// When the command or the step began that the actor is busy with.
    pub(super) busy_since: Mutex<Option<Instant>>,
    /// Only the actor changes it.
    pub analysis: Mutex<Option<SharedAnalysis>>,
    pub last_figures: Mutex<LastFigures>,
    pub written: crate::hosts::written::Counts,
}

impl PoolHandle {
    pub fn shown(&self) -> Shown {
        lock(&self.shown).clone()
    }

    /// It may be out of date by one command. A check that must hold belongs in [`Self::command`].
    pub fn view(&self) -> Result<Arc<OpenView>, Error> {
        match self.shown() {
            Shown::Open(view) => Ok(view),
            Shown::Closed(waiting) => {
                Err(Error::Conflict(format!("the pool {} is not open: {}", self.name, waiting.reason)))
            }
            Shown::Standby(_) => Err(Error::Conflict(format!(
                "this node only stands by for the pool {}; do that on the one that `tierline failover status` names",
                self.name
            ))),
            Shown::Absent => Err(no_such_pool(&self.name)),
        }
    }

    pub fn stands_by(&self) -> bool {
        matches!(*lock(&self.shown), Shown::Standby(_))
    }

    pub fn remembered(&self) -> Option<Remembered> {
        match self.shown() {
            Shown::Open(view) => Some(Remembered::from(&view.catalog)),
            Shown::Closed(waiting) => Some(waiting.pool),
            Shown::Standby(standby) => Some(standby.pool),
            Shown::Absent => None,
        }
    }

    /// How long the actor has been at its current command or step.
    pub fn busy_for(&self) -> Duration {
        lock(&self.busy_since).map_or(Duration::ZERO, |began| began.elapsed())
    }

    /// Has the actor run `work` after all that was sent before. It runs to its end even if nobody awaits the result.
    pub fn send<T, W>(&self, work: W) -> impl Future<Output = Result<T, Error>> + Send + use<T, W>
    where
        T: Send + 'static,
        W: AsyncFnOnce(&mut Actor) -> T + Send + 'static,
    {
        let (reply, result) = oneshot::channel();
        self.post(Box::new(|actor| Box::pin(async move { _ = reply.send(work(actor).await) })));
        let name = self.name.clone();
        async move { result.await.map_err(|_| no_such_pool(&name)) }
    }

    fn post(&self, message: Message) {
        let message: Message = match Request::current() {
            Some(request) => Box::new(move |actor| Box::pin(request.scope(message(actor)))),
            None => message,
        };
        // An actor that has ended drops the message, and with it the way to reply.
        let _ = self.mailbox.send(message);
    }

    /// Runs `work` on the open pool, and publishes the pool's view before it returns.
    pub async fn call<T, E, W>(&self, work: W) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<Error> + Send + 'static,
        W: AsyncFnOnce(&Manager, &mut Pool) -> Result<T, E> + Send + 'static,
    {
        // An attempt to open the pool may take minutes, and a refusal need not wait for it.
        self.view()?;
        self.send(async move |actor| actor.with_pool(work).await).await?
    }

    /// The same for a change that may be a dry run.
    pub async fn command<T, W>(&self, work: W) -> Result<T, Halt>
    where
        T: Send + 'static,
        W: AsyncFnOnce(&Manager, &mut Pool) -> Result<T, Halt> + Send + 'static,
    {
        self.call(work).await
    }

    /// Waits until the actor has ended.
    pub async fn ended(&self) {
        self.mailbox.closed().await;
    }
}
