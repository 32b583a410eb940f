//! The node's pools, volumes and exports, as the API changes them. All of this is on the management thread.

mod analysis;
mod cache;
mod chores;
mod devices;
mod exports;
mod health;
mod jobs;
mod members;
mod moves;
mod node_cache;
mod opening;
mod peers;
mod pool_status;
mod pools;
mod publishing;
mod raid;
mod remote_caches;
mod reservations;
mod shared_ssds;
mod snapshots;
mod status;
mod subscribers;
mod takeover;
mod tiering;
mod volumes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Instant;

pub use jobs::now;
use tierline_engine::format::Volume;
use tierline_engine::{Error, Node, NodeCache, Pool};
use tierline_reactor::device::Device;
use tierline_target::{Directory, Protocol};
use tokio::sync::{Mutex, MutexGuard, Notify};
use uuid::Uuid;

use crate::api::types::{NodeInfo, RemoteCacheHolder};
use crate::peers::Peers;
use crate::runtime::Runtime;
use crate::state_dir::{PoolList, Remembered, StateDir};

/// A pool or a node cache that the node should have open, and has not.
#[derive(Clone)]
struct Waiting {
    pool: Remembered,
    reason: String,
    /// Whether it is worth trying again unasked.
    retry: bool,
    /// When the reason last changed.
    since: Instant,
}

impl Waiting {
    fn new(pool: Remembered, reason: &str) -> Self {
        Self { pool, reason: reason.into(), retry: true, since: Instant::now() }
    }
}

#[derive(Default)]
struct Pools {
    open: Vec<Pool>,
    waiting: Vec<Waiting>,
    node_cache: Option<NodeCache>,
    waiting_node_cache: Option<Waiting>,
    /// By pool.
    analyses: BTreeMap<String, Arc<Mutex<analysis::Analysis>>>,
    job_errors: BTreeMap<String, String>,
    move_errors: BTreeMap<String, String>,
    shared_ssds: BTreeSet<String>,
    /// The remote caches that a task keeps linked, each with why its last attempt failed.
    dialled: BTreeMap<Uuid, Option<String>>,
    /// By the cache's UUID. The catalogs have only the caches of volumes.
    snapshot_caches: BTreeMap<Uuid, Weak<RemoteCacheHolder>>,
}

impl Pools {
    fn get(&mut self, name: &str) -> Result<&mut Pool, Error> {
        if let Some(waiting) = self.waiting.iter().find(|waiting| waiting.pool.name == name) {
            return Err(Error::Conflict(format!("the pool {name} is not open: {}", waiting.reason)));
        }
        let pool = self.open.iter_mut().find(|pool| pool.catalog().name == name);
        pool.ok_or_else(|| Error::NotFound(format!("there is no pool {name:?}; see `tierline pool list`")))
    }

    /// A volume or a snapshot that hosts can get from an open pool.
    fn find(&mut self, uuid: Uuid) -> Option<(&mut Pool, Volume)> {
        self.open.iter_mut().find_map(|pool| {
            let unit = pool.catalog().unit_with(uuid).filter(Volume::is_here)?;
            Some((pool, unit))
        })
    }

    /// Forgets a pool, and returns it if it was open.
    fn take(&mut self, name: &str) -> Option<Pool> {
        self.waiting.retain(|waiting| waiting.pool.name != name);
        self.analyses.remove(name);
        self.job_errors.remove(name);
        self.move_errors.remove(name);
        self.open.extract_if(.., |pool| pool.catalog().name == name).next()
    }
}

pub struct Manager {
    pub node: Node,
    pub runtime: Box<dyn Runtime>,
    pub info: NodeInfo,
    pub state_dir: StateDir,
    /// Held while a pool is added or removed, which can take long. It is false once the daemon is stopping.
    membership: Mutex<bool>,
    pools: Mutex<Pools>,
    shared_handles: Mutex<BTreeMap<String, Weak<dyn Device>>>,
    /// Only the management thread takes it, and never across an await.
    directory: std::sync::Mutex<Directory>,
    peers: Peers,
    /// There may be a remote cache that nothing keeps linked.
    has_new_caches: Notify,
    ready: AtomicBool,
    /// Only the management thread takes it, and never across an await.
    health: std::sync::Mutex<health::Watch>,
}

impl Manager {
    pub fn new(
        node: Node,
        runtime: Box<dyn Runtime>,
        state_dir: StateDir,
        remembered: PoolList,
        peers: Peers,
        info: NodeInfo,
    ) -> Self {
        let waiting = |pool| Waiting::new(pool, "it is being opened");
        let pools = Pools {
            waiting: remembered.pools.into_iter().map(waiting).collect(),
            waiting_node_cache: remembered.node_cache.map(waiting),
            shared_ssds: remembered.shared_ssds,
            ..Pools::default()
        };
        let listeners = [(Protocol::Nvme, &info.nvme), (Protocol::Iscsi, &info.iscsi)].into_iter();
        let listeners = listeners
            .flat_map(|(protocol, addresses)| addresses.iter().map(move |address| (protocol, *address)));
        let mut directory = Directory::new(listeners.collect());
        directory.incomplete = !pools.waiting.is_empty();
        Self {
            node,
            runtime,
            info,
            health: health::Watch::new(&state_dir).into(),
            state_dir,
            membership: Mutex::new(true),
            pools: pools.into(),
            shared_handles: Mutex::default(),
            directory: directory.into(),
            peers,
            has_new_caches: Notify::new(),
            ready: false.into(),
        }
    }

    pub async fn open_at_start(&self) {
        self.open_remembered().await;
        self.record_shared_layouts().await;
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Relaxed)
    }

    pub fn set_ready(&self) {
        self.ready.store(true, Relaxed);
    }

    async fn change_membership(&self) -> Result<MutexGuard<'_, bool>, Error> {
        Some(self.membership.lock().await).filter(|running| **running).ok_or(Error::Unreachable)
    }

    /// Cuts the hosts off, and closes every pool and then the node cache.
    pub async fn close(&self) -> Result<(), Error> {
        *self.membership.lock().await = false;
        self.ready.store(false, Relaxed);
        self.record_errors().await;
        let open = std::mem::take(&mut self.pools.lock().await.open);
        // A host that is logging in just now must try again later.
        self.directory().incomplete = true;
        if let Some(target) = self.runtime.target() {
            target.stop_accepting().await;
        }
        for pool in &open {
            self.withdraw_all(pool).await;
        }
        let closed = futures::future::join_all(open.into_iter().map(Pool::close)).await;
        self.peers.let_links_end().await;
        let mut pools = self.pools.lock().await;
        pools.analyses.clear();
        if let Some(cache) = pools.node_cache.take()
            && let Err(error) = cache.close().await
        {
            tracing::warn!(
                event = "node_cache.unsaved",
                "the node cache cannot be saved, and will start cold: {error}"
            );
        }
        closed.into_iter().collect()
    }
}
