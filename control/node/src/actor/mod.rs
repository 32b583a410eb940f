//! A pool's actor: the one thread that may change it.
//!
//! It takes one message at a time. Between messages it moves the pool's jobs along or, while the pool is closed, tries
//! to open it. It never waits for another actor.

mod failover;
pub mod handle;
pub mod loan;
mod opening;
mod returns;
pub mod standby;
mod unlocking;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tierline_format::keys::PoolKey;
use tierline_format::{Error, Member};
use tierline_policies::access::Secret;
use tierline_pool::view::View;
use tierline_pool::{Pool, jobs, upkeep};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use uuid::Uuid;

use self::handle::{Message, OpenView, PoolHandle, Shown};
use crate::manager::Manager;
use crate::{lock, now};

/// How often an actor that has no job looks whether it has got one.
const IDLE_INTERVAL: Duration = Duration::from_millis(250);
const CHORES_INTERVAL: Duration = Duration::from_secs(2);

pub struct Actor {
    manager: Arc<Manager>,
    handle: Arc<PoolHandle>,
    /// `None` while the pool is closed, or lent.
    pool: Option<Pool>,
    /// When it last tried to open the pool, or looked after an open pool's devices. It does neither before it is started.
    chores_done_at: Option<Instant>,
    /// When it last closed the pool after a failure, to open it again.
    reopened_at: Option<Instant>,
    /// Of an encrypted pool, from when it is unlocked. It can then be opened again after a failure.
    key: Option<PoolKey>,
    /// When it last tried the key that the settings name.
    key_tried_at: Option<Instant>,
    key_fetch: Option<JoinHandle<Result<Option<Secret>, Error>>>,
    /// When the pool last could not take the node's pairings.
    pairings_refused_at: Option<Instant>,
    has_ended: bool,
}

/// Starts the actor of a pool that is not open yet, and registers it.
pub fn spawn(
    manager: &Arc<Manager>,
    name: String,
    uuid: Uuid,
    shown: Shown,
) -> Result<Arc<PoolHandle>, Error> {
    let (mailbox, mut messages) = mpsc::unbounded_channel();
    let (busy_since, analysis, last_figures, written) = Default::default();
    let handle = Arc::new(PoolHandle {
        name,
        uuid,
        mailbox,
        shown: Mutex::new(shown),
        busy_since,
        analysis,
        last_figures,
        written,
    });
    let actor = Actor {
        manager: manager.clone(),
        handle: handle.clone(),
        pool: None,
        chores_done_at: None,
        reopened_at: None,
        key: None,
        key_tried_at: None,
        key_fetch: None,
        pairings_refused_at: None,
        has_ended: false,
    };
    // The management thread drives the timers and the sockets of all actors.
    let runtime = tokio::runtime::Handle::current();
    let thread = std::thread::Builder::new().name("pool".into()).stack_size(8 << 20);
    thread.spawn(move || runtime.block_on(actor.run(&mut messages))).map_err(|error| {
        Error::Conflict(format!("the pool {} cannot have a thread: {error}", handle.name))
    })?;
    manager.pools.insert(handle.clone());
    Ok(handle)
}

/// Has the rest of the node see a pool as it is now.
fn publish(manager: &Manager, handle: &PoolHandle, pool: &Pool) {
    let view =
        OpenView { view: View::of(pool), unserved_exports: manager.publisher.unserved(pool.catalog()) };
    let old = handle.remembered();
    *lock(&handle.shown) = Shown::Open(Arc::new(view));
    if handle.remembered() != old {
        manager.pools.save_or_warn();
    }
}

impl Actor {
    async fn run(mut self, messages: &mut mpsc::UnboundedReceiver<Message>) {
        let returns = tokio::spawn(returns::watch(self.manager.clone(), self.handle.clone()));
        let standby = tokio::spawn(standby::watch(self.manager.clone(), self.handle.clone()));
        let mut next_step = tokio::time::Instant::now();
        while !self.has_ended {
            // When both are ready either may go first, so commands and jobs cannot starve each other.
            let message = tokio::select! {
                message = messages.recv() => message,
                () = tokio::time::sleep_until(next_step) => None,
            };
            *lock(&self.handle.busy_since) = Some(Instant::now());
            match message {
                Some(message) => message(&mut self).await,
                None => {
                    let pause = self.step().await;
                    next_step = tokio::time::Instant::now() + pause;
                }
            }
            *lock(&self.handle.busy_since) = None;
        }
        returns.abort();
        standby.abort();
    }

    /// Returns how long to wait before the next.
    async fn step(&mut self) -> Duration {
        if self.pool.as_ref().is_some_and(Pool::is_lost) {
            self.give_up_lost_pool().await;
        }
        if self.chores_done_at.is_some_and(|time| time.elapsed() >= CHORES_INTERVAL) {
            self.evacuate_weak_disks().await;
            self.close_if_failed().await;
            self.try_to_open().await;
        }
        self.share_pairings().await;
        let Some(pool) = &mut self.pool else { return IDLE_INTERVAL };
        pool.watch_space();
        let Some(pause) = jobs::step(pool, now()).await else { return IDLE_INTERVAL };
        publish(&self.manager, &self.handle, pool);
        pause
    }

    pub fn pool(&self) -> Option<&Pool> {
        self.pool.as_ref()
    }

    pub fn not_open(&self) -> Error {
        self.handle.view().err().unwrap_or(Error::Unreachable)
    }

    pub async fn with_pool<T, E: From<Error>>(
        &mut self,
        work: impl AsyncFnOnce(&Manager, &mut Pool) -> Result<T, E>,
    ) -> Result<T, E> {
        let Some(pool) = &mut self.pool else { return Err(self.not_open().into()) };
        let result = work(&self.manager, pool).await;
        // Also after an error, which may have come late.
        publish(&self.manager, &self.handle, pool);
        result
    }

    /// Begins to copy the disks that are about to fail to spares.
    async fn evacuate_weak_disks(&mut self) {
        let Some(pool) = self.pool.as_mut().filter(|pool| pool.outage().is_none()) else { return };
        let name = &self.handle.name;
        for Member { uuid, name: device, .. } in self.manager.health.to_evacuate(pool.catalog()) {
            match upkeep::evacuate(pool, uuid).await {
                Ok(false) => continue,
                Ok(true) => tracing::warn!(
                    event = "device.evacuating",
                    pool = name,
                    "{device} of the pool {name} is failing or worn out, and is being copied to a spare"
                ),
                Err(error) => tracing::debug!("cannot yet copy {device} to a spare: {error}"),
            }
            publish(&self.manager, &self.handle, pool);
        }
    }
}
