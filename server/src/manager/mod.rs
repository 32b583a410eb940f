//! The node's pools, volumes and exports, as the API changes them. All of this is on the management thread.

mod devices;
mod exports;
mod pools;
mod publishing;
mod status;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

pub use devices::memory_available;
use tierline_engine::{Error, Node, Pool, VolumeOptions};
use tierline_target::{Directory, Protocol};
use tokio::sync::{Mutex, MutexGuard};

use crate::api::types::{CreateVolume, NodeInfo, VolumeStatus};
use crate::runtime::Runtime;
use crate::state_dir::{Remembered, StateDir};

/// A pool that the node should have open, and has not.
struct Waiting {
    pool: Remembered,
    reason: String,
    /// Whether it is worth trying again unasked.
    retry: bool,
}

#[derive(Default)]
struct Pools {
    open: Vec<Pool>,
    waiting: Vec<Waiting>,
}

impl Pools {
    fn get(&mut self, name: &str) -> Result<&mut Pool, Error> {
        if let Some(waiting) = self.waiting.iter().find(|waiting| waiting.pool.name == name) {
            return Err(Error::Conflict(format!("the pool {name} is not open: {}", waiting.reason)));
        }
        let pool = self.open.iter_mut().find(|pool| pool.catalog().name == name);
        pool.ok_or_else(|| Error::NotFound(format!("there is no pool {name:?}; see `tierline pool list`")))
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
    /// Only the management thread takes it, and never across an await.
    directory: std::sync::Mutex<Directory>,
    ready: AtomicBool,
}

impl Manager {
    pub fn new(
        node: Node,
        runtime: Box<dyn Runtime>,
        state_dir: StateDir,
        remembered: Vec<Remembered>,
        info: NodeInfo,
    ) -> Self {
        let waiting = |pool| Waiting { pool, reason: "it is being opened".into(), retry: true };
        let pools = Pools { open: Vec::new(), waiting: remembered.into_iter().map(waiting).collect() };
        let listeners = [(Protocol::Nvme, &info.nvme), (Protocol::Iscsi, &info.iscsi)].into_iter();
        let listeners = listeners
            .flat_map(|(protocol, addresses)| addresses.iter().map(move |address| (protocol, *address)));
        let mut directory = Directory::new(listeners.collect());
        directory.incomplete = !pools.waiting.is_empty();
        Self {
            node,
            runtime,
            info,
            state_dir,
            membership: Mutex::new(true),
            pools: pools.into(),
            directory: directory.into(),
            ready: false.into(),
        }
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

    pub async fn create_volume(&self, pool: &str, request: CreateVolume) -> Result<VolumeStatus, Error> {
        let defaults = VolumeOptions::new(&request.name, request.size_bytes);
        let options = VolumeOptions {
            sector_bytes: request.sector_bytes.unwrap_or(defaults.sector_bytes),
            caching_policy: request.caching_policy,
            sync: request.sync,
            ..defaults
        };
        let volume = self.pools.lock().await.get(pool)?.create_volume(options).await?;
        tracing::info!("created the volume {pool}/{}", volume.name);
        Ok(status::of_volume(pool, &volume, Default::default()))
    }

    pub async fn delete_volume(&self, pool_name: &str, name: &str) -> Result<(), Error> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(pool_name)?;
        pool.delete_volume(pool.volume(name)?.id).await?;
        tracing::info!("deleted the volume {pool_name}/{name}");
        Ok(())
    }

    /// Cuts the hosts off, and closes every pool.
    pub async fn close(&self) -> Result<(), Error> {
        *self.membership.lock().await = false;
        self.ready.store(false, Relaxed);
        let open = std::mem::take(&mut self.pools.lock().await.open);
        // A host that is logging in just now must try again later.
        self.directory().incomplete = true;
        if let Some(target) = self.runtime.target() {
            target.stop_accepting().await;
        }
        for pool in &open {
            self.withdraw_all(pool).await;
        }
        futures::future::join_all(open.into_iter().map(Pool::close)).await.into_iter().collect()
    }
}
