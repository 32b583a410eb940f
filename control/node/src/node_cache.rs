//! The node's read cache: opening it once its devices are there, and what is shown of it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tierline_api_types::{NodeCacheStatus, PoolState};
use tierline_datapath::reports::stats::NodeCacheStats;
use tierline_format::{Error, Member, NodeCacheRecord};
use tierline_pool::NodeCache;
use tierline_pool::node_cache::stats_on;
use tierline_system::machine::memory_available;
use tierline_system::state_dir::Remembered;

use crate::actor::handle::Waiting;
use crate::claims::Key;
use crate::lock;
use crate::manager::Manager;
use crate::registry::Registry;
use crate::status::pool::overwritten;

const RETRY_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub enum CacheState {
    Absent,
    Closed(Waiting),
    Open(NodeCacheRecord),
}

pub struct NodeCacheSlot {
    /// Only one who has [`Key::NodeCache`] takes it, and status never does.
    pub open: tokio::sync::Mutex<Option<NodeCache>>,
    state: Mutex<CacheState>,
}

impl NodeCacheSlot {
    pub fn new(waiting: Option<Waiting>) -> Self {
        Self {
            open: Default::default(),
            state: waiting.map_or(CacheState::Absent, CacheState::Closed).into(),
        }
    }

    pub fn state(&self) -> CacheState {
        lock(&self.state).clone()
    }

    /// The devices of one that is open.
    pub fn members(&self) -> Vec<Member> {
        if let CacheState::Open(record) = self.state() { record.group.members } else { Vec::new() }
    }

    /// Shows the cache as it is now, and has the node's list say the same.
    pub fn publish(&self, pools: &Registry, cache: Option<&NodeCache>) {
        *lock(&self.state) =
            cache.map_or(CacheState::Absent, |cache| CacheState::Open(cache.record().clone()));
        pools.set_node_cache(cache.map(|cache| Remembered::from(cache.record())));
    }

    /// For when all pools have been closed.
    pub async fn close(&self) {
        if let Some(cache) = self.open.lock().await.take()
            && let Err(error) = cache.close().await
        {
            tracing::warn!(
                event = "node_cache.unsaved",
                "the node cache cannot be saved, and will start cold: {error}"
            );
        }
    }
}

pub async fn open_when_found(manager: Arc<Manager>) {
    loop {
        tokio::time::sleep(RETRY_INTERVAL).await;
        if manager.is_ready()
            && matches!(manager.node_cache.state(), CacheState::Closed(Waiting { retry: true, .. }))
        {
            // As a task of its own, an attempt is finished even if this one is stopped.
            let manager = manager.clone();
            let _ = tokio::spawn(async move { try_to_open(&manager).await }).await;
        }
    }
}

/// It does nothing unless the cache is waiting for its devices.
pub async fn try_to_open(manager: &Manager) {
    let Some(mut claim) = manager.claims.try_claim(Key::NodeCache) else { return };
    let CacheState::Closed(waiting) = manager.node_cache.state() else { return };
    let (is_found, opened) = match manager.devices.find_devices(&waiting.pool, &mut claim).await {
        Ok(None) => return,
        Ok(Some(devices)) => (true, NodeCache::open(&manager.node, devices, memory_available()).await),
        Err(error) => (false, Err(error)),
    };
    let (reason, retry) = match opened {
        Ok(cache) => {
            manager.node_cache.publish(&manager.pools, Some(&cache));
            *manager.node_cache.open.lock().await = Some(cache);
            return;
        }
        Err(Error::Incomplete(missing)) => {
            (format!("these devices are missing: {}", missing.join(", ")), true)
        }
        Err(error) => (error.to_string(), !is_found),
    };
    if waiting.reason != reason {
        tracing::warn!(event = "node_cache.unavailable", "the pools go on without the node cache: {reason}");
    }
    *lock(&manager.node_cache.state) = CacheState::Closed(Waiting { reason, retry, ..waiting });
}

pub async fn status_of(manager: &Manager) -> Result<Option<NodeCacheStatus>, Error> {
    let names = |members: &[Member]| members.iter().map(|member| member.name.clone()).collect();
    let record = match manager.node_cache.state() {
        CacheState::Absent => return Ok(None),
        CacheState::Closed(Waiting { pool, reason, .. }) => {
            return Ok(Some(NodeCacheStatus {
                state: PoolState::Unavailable,
                notes: [reason].into_iter().chain(overwritten(&pool.devices)).collect(),
                devices: names(&pool.devices),
                ..NodeCacheStatus::default()
            }));
        }
        CacheState::Open(record) => record,
    };
    let stats = stats_on(&manager.node).await?;
    let (errors, mut notes) = (error_count(&stats), Vec::new());
    if errors > 0 {
        notes.push(format!("{errors} reads and writes have failed, which costs only speed"));
    }
    if manager.pools.views().iter().all(|pool| pool.catalog.cache.is_some()) {
        notes.push("no pool uses it; it serves those without SSDs".into());
    }
    Ok(Some(NodeCacheStatus {
        state: PoolState::Online,
        notes,
        devices: names(&record.group.members),
        modes: record.modes,
        stats,
    }))
}

pub fn error_count(stats: &NodeCacheStats) -> u64 {
    stats.checksum_errors + stats.devices.0.iter().map(|device| device.errors).sum::<u64>()
}
