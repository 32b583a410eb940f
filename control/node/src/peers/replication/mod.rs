//! Replicas between this node and its peers. Each connection has a thread of its own, as it compresses and encrypts at the speed of the link.

pub mod answering;
mod channel;
pub mod updating;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tierline_format::Error;
use tierline_pool::backup::transfer::{End, Progress};
use tierline_remote::wire::Greeting;
use tokio::sync::{oneshot, watch};
use uuid::Uuid;

use self::channel::{Allowance, PeerChannel};
use crate::actor::handle::PoolHandle;
use crate::hosts::exporting::ExportingPool;
use crate::manager::Manager;
use crate::{lock, now};

const STOP_TIME_MAX: Duration = Duration::from_secs(5);

/// The UUIDs of a pool and of a replica.
type Key = (Uuid, Uuid);

/// What is known of a replica's transfers since the daemon started.
#[derive(Clone, Default)]
pub struct Transfers {
    pub running: Option<Arc<Progress>>,
    pub is_wished: bool,
    /// Of those that have ended.
    pub sent_bytes: u64,
    pub error: Option<String>,
    began_at: Option<Instant>,
    ended_at: Option<Instant>,
}

#[derive(Default)]
pub struct Replication {
    transfers: Mutex<BTreeMap<Key, Transfers>>,
    /// Each thread has a receiver.
    is_stopping: watch::Sender<bool>,
}

pub type PeerEnd<'a> = End<'a, ExportingPool, PeerChannel>;

impl Replication {
    pub fn transfers(&self, key: Key) -> Transfers {
        lock(&self.transfers).get(&key).cloned().unwrap_or_default()
    }

    /// Has a transfer begin soon, or after the one that is under way.
    pub fn wish(&self, key: Key) {
        lock(&self.transfers).entry(key).or_default().is_wished = true;
    }

    /// For when its role has changed.
    pub fn forget_error(&self, key: Key) {
        lock(&self.transfers).entry(key).and_modify(|it| (it.error, it.is_wished) = (None, false));
    }

    fn begin(&self, key: Key) -> Arc<Progress> {
        let transfers = &mut *lock(&self.transfers);
        let own = transfers.entry(key).or_default();
        (own.is_wished, own.began_at) = (false, Some(Instant::now()));
        own.running.insert(Arc::default()).clone()
    }

    /// Returns the error of the transfer before.
    fn end(&self, key: Key, error: Option<String>) -> Option<String> {
        let transfers = &mut *lock(&self.transfers);
        let own = transfers.entry(key).or_default();
        own.sent_bytes += own.running.take().map_or(0, |progress| progress.sent_bytes.load(Relaxed));
        own.ended_at = Some(Instant::now());
        std::mem::replace(&mut own.error, error)
    }

    /// Gives the transfers a moment to store how far they are.
    pub async fn stop(&self) {
        self.is_stopping.send_replace(true);
        let _ = tokio::time::timeout(STOP_TIME_MAX, self.is_stopping.closed()).await;
    }

    async fn on_own_thread<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(watch::Receiver<bool>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (runtime, is_stopping, (reply, outcome)) =
            (tokio::runtime::Handle::current(), self.is_stopping.subscribe(), oneshot::channel());
        let run = move || _ = reply.send(runtime.block_on(work(is_stopping)));
        let thread = std::thread::Builder::new().name("replica".into()).stack_size(8 << 20).spawn(run);
        thread.map_err(|error| Error::Conflict(format!("a transfer cannot have a thread: {error}")))?;
        outcome.await.map_err(|_| Error::Unreachable)?
    }
}

/// Connects to a peer, and has `talk` be this end.
pub async fn call<T: Send + 'static>(
    (manager, pool): (&Arc<Manager>, &Arc<PoolHandle>),
    peer: String,
    (progress, allowance): (Arc<Progress>, Allowance),
    talk: impl AsyncFnOnce(&mut PeerEnd<'_>) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let (_, connection) = manager.peers.ask(&peer, &Greeting::Replicate).await.map_err(|error| {
        let is_old = error.to_string().ends_with(tierline_link::connection::HUNG_UP);
        if is_old {
            Error::Conflict(format!("{peer} has hung up; its release may be too old for replicas"))
        } else {
            error
        }
    })?;
    let pool = ExportingPool(pool.clone());
    let converse = async move |is_stopping| {
        let channel = &mut PeerChannel::new(connection, peer.clone(), is_stopping, allowance);
        talk(&mut End { pool: &pool, channel, peer, progress: &progress, now: now() }).await
    };
    manager.replication.on_own_thread(converse).await
}

/// For a question, which needs neither.
pub fn without_limits() -> (Arc<Progress>, Allowance) {
    (Arc::default(), Box::new(|| Ok(0)))
}
