//! The parts of the control plane, and starting and stopping them together.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use tierline_api_types::NodeInfo;
use tierline_datapath::Node;
use tierline_format::Error;
use tierline_system::state_dir::{PoolList, StateDir};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::actor;
use crate::actor::handle::{PoolHandle, Shown, Standby, Waiting};
use crate::claims::Claims;
use crate::commands::moves;
use crate::devices::DeviceOpener;
use crate::health::watch::{self, HealthWatch};
use crate::hosts::fencing;
use crate::hosts::publisher::Publisher;
use crate::keys::KeySources;
use crate::node_cache::NodeCacheSlot;
use crate::peers::Peers;
use crate::peers::dialler::{self, Dialler};
use crate::peers::origin::{self, SnapshotCaches};
use crate::peers::replication::{Replication, updating};
use crate::registry::Registry;
use crate::runtime::Runtime;
use crate::{node_cache, status};

const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(2);
const CLOSING_REPORT_INTERVAL: Duration = Duration::from_secs(10);

pub struct Manager {
    pub node: Node,
    pub runtime: Arc<dyn Runtime>,
    pub info: NodeInfo,
    pub state_dir: Arc<StateDir>,
    pub(crate) key_sources: KeySources,
    pub(crate) pools: Registry,
    pub(crate) claims: Arc<Claims>,
    pub(crate) devices: DeviceOpener,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) node_cache: NodeCacheSlot,
    pub(crate) health: HealthWatch,
    pub(crate) peers: Peers,
    pub(crate) dialler: Dialler,
    pub(crate) replication: Replication,
    pub(crate) snapshot_caches: SnapshotCaches,
    is_ready: AtomicBool,
}

impl Manager {
    /// Starts an actor for each pool in the list. They open nothing before [`Self::open_at_start`].
    pub async fn new(
        node: Node,
        runtime: Arc<dyn Runtime>,
        state_dir: StateDir,
        list: PoolList,
        peers: Peers,
        info: NodeInfo,
        key_sources: KeySources,
    ) -> Result<Arc<Self>, Error> {
        let (state_dir, claims) = (Arc::new(state_dir), Arc::<Claims>::default());
        let waiting = |pool| Waiting::new(pool, "it is being opened");
        let manager = Arc::new(Self {
            pools: Registry::new(node.identity.node, state_dir.clone(), &list),
            devices: DeviceOpener::new(node.clone(), runtime.clone()),
            publisher: Arc::new(Publisher::new(runtime.clone(), &info)),
            node_cache: NodeCacheSlot::new(list.node_cache.map(waiting)),
            health: HealthWatch::new(state_dir.clone(), claims.clone()),
            claims,
            key_sources,
            peers,
            dialler: Dialler::default(),
            replication: Replication::default(),
            snapshot_caches: SnapshotCaches::default(),
            is_ready: false.into(),
            node,
            runtime,
            info,
            state_dir,
        });
        for pool in list.pools {
            let (name, uuid, stands_by) = (pool.name.clone(), pool.uuid, pool.fails_over);
            let shown = if stands_by {
                Shown::Standby(Standby::at_start(pool))
            } else {
                Shown::Closed(waiting(pool))
            };
            actor::spawn(&manager, name, uuid, shown)?;
        }
        manager.publisher.note_closed_pools(&manager.pools);
        status::keep_observation(&manager).await;
        Ok(manager)
    }

    /// Starts the node's own background work. Dropping the tasks ends it.
    pub fn spawn_tasks(self: &Arc<Self>, tasks: &mut JoinSet<()>, peer_listeners: Vec<TcpListener>) {
        tasks.spawn(moves::run_moves(self.clone()));
        tasks.spawn(status::keep_observations(self.clone()));
        tasks.spawn(watch::record_errors_continually(self.clone()));
        tasks.spawn(self.clone().keep_pool_list_saved());
        tasks.spawn(node_cache::open_when_found(self.clone()));
        tasks.spawn(fencing::follow_reservations(self.clone()));
        tasks.spawn(dialler::dial_origins(self.clone()));
        tasks.spawn(updating::update_continually(self.clone()));
        for listener in peer_listeners {
            tasks.spawn(origin::serve_peers(self.clone(), listener));
        }
    }

    /// Returns once each pool is open, or has been tried once.
    pub async fn open_at_start(&self) {
        // It is warm only for the pools that open after it.
        node_cache::try_to_open(self).await;
        join_all(self.pools.all().iter().map(|pool| pool.send(async |actor| actor.try_to_open().await)))
            .await;
        self.devices.record_shared_layouts(self.pools.shared_ssds()).await;
    }

    pub fn check_is_open(&self, pool: &str) -> Result<(), Error> {
        self.pools.get(pool)?.view().map(drop)
    }

    pub fn is_ready(&self) -> bool {
        self.is_ready.load(Relaxed)
    }

    pub fn set_ready(&self) {
        self.is_ready.store(true, Relaxed);
    }

    /// Writes the list of pools again for as long as the state directory refuses it.
    async fn keep_pool_list_saved(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SAVE_RETRY_INTERVAL).await;
            if self.state_dir.has_unsaved_pools() {
                // The state directory goes on reporting a failure.
                let _ = self.pools.save();
            }
        }
    }

    /// Cuts the hosts off, and closes every pool and then the node cache.
    pub async fn close(&self) -> Result<(), Error> {
        self.is_ready.store(false, Relaxed);
        self.claims.close().await;
        self.replication.stop().await;
        watch::record_errors(self).await;
        self.publisher.stop_accepting().await;
        let stop = async |pool: Arc<PoolHandle>| {
            let (name, mut stopping) = (&pool.name, pin!(pool.send(async |actor| actor.stop().await)));
            let stopped = loop {
                match timeout(CLOSING_REPORT_INTERVAL, &mut stopping).await {
                    Ok(stopped) => break stopped.unwrap_or(Ok(())),
                    Err(_) => tracing::warn!("still waiting for the devices of the pool {name}, to close it"),
                }
            };
            pool.ended().await;
            stopped.err().map(|error| format!("the pool {name} did not close cleanly ({error})"))
        };
        let unclean: Vec<_> =
            join_all(self.pools.all().into_iter().map(stop)).await.into_iter().flatten().collect();
        self.peers.let_links_end().await;
        self.node_cache.close().await;
        if unclean.is_empty() {
            return Ok(());
        }
        Err(Error::Conflict(format!("{}; the next start replays the journal", unclean.join(", and "))))
    }
}
