//! Adding the node's read cache, opening it, and removing it.

use bytesize::ByteSize;
use tierline_engine::{Error, NodeCache};

use super::{Manager, Pools};
use crate::api::run::{Halt, Run};
use crate::api::types::{ChangeNodeCache, CreateNodeCache, NodeCacheStatus, PoolState};
use crate::api::warnings::warn;
use crate::events::settings_in;
use crate::machine::memory_available;

fn absent() -> Error {
    Error::NotFound("the node has no read cache; `tierline node-cache add` makes one".into())
}

impl Manager {
    pub async fn add_node_cache(&self, run: Run, request: CreateNodeCache) -> Result<NodeCacheStatus, Halt> {
        let _membership = self.change_membership().await?;
        if self.pools.lock().await.has_node_cache() {
            return Err(Error::Conflict(
                "the node has a read cache; to replace it, use `tierline node-cache remove` first".into(),
            )
            .into());
        }
        let devices = self.open_foreign_devices(&request.devices).await?;
        let modes = request.modes.applied_to(Default::default());
        let plan = NodeCache::plan_creation(&self.node, devices, request.force, modes, memory_available())?;
        let would =
            format!("give the node a read cache on {} of SSD", ByteSize(plan.outcome().group.bytes()));
        let cache = run.apply(plan, would).await?;
        tracing::info!(event = "node_cache.added", "added the node cache");
        let mut pools = self.pools.lock().await;
        pools.node_cache = Some(cache);
        self.remember_or_warn(&pools);
        Ok(pools.node_cache_status().await?.ok_or_else(absent)?)
    }

    pub async fn change_node_cache(
        &self,
        run: Run,
        request: ChangeNodeCache,
    ) -> Result<NodeCacheStatus, Halt> {
        let mut pools = self.pools.lock().await;
        if let Some(waiting) = &pools.waiting_node_cache {
            return Err(Error::Conflict(format!("the node cache is not open: {}", waiting.reason)).into());
        }
        let cache = pools.node_cache.as_mut().ok_or_else(absent)?;
        run.commit(format!("change the node cache: {}", settings_in(&request)))?;
        match cache.set_modes(request.applied_to(cache.record().modes)).await {
            Ok(()) => {}
            Err(Error::Unreachable) => return Err(Error::Unreachable.into()),
            Err(error) => {
                warn(format!("the node cache cannot store its modes, so they last until a restart: {error}"))
            }
        }
        Ok(pools.node_cache_status().await?.ok_or_else(absent)?)
    }

    /// One that is not open, or whose labels cannot be erased, is only forgotten.
    pub async fn remove_node_cache(&self, run: Run) -> Result<(), Halt> {
        let _membership = self.change_membership().await?;
        let mut pools = self.pools.lock().await;
        pools.has_node_cache().then_some(()).ok_or_else(absent)?;
        run.commit(String::from("remove the node cache, which loses no data"))?;
        let cache = pools.node_cache.take();
        pools.waiting_node_cache = None;
        self.remember_or_warn(&pools);
        drop(pools);
        if let Some(cache) = cache
            && let Err(error) = cache.destroy().await
        {
            warn(format!(
                "the node cache's SSDs keep their labels ({error}), so using them again needs --force"
            ));
        }
        tracing::info!(event = "node_cache.removed", "removed the node cache");
        Ok(())
    }

    /// Tries the node cache, if that is waiting for its devices.
    pub(super) async fn open_node_cache(&self) {
        let Some(mut waiting) =
            self.pools.lock().await.waiting_node_cache.clone().filter(|waiting| waiting.retry)
        else {
            return;
        };
        let (retry, opened) = match self.find_devices(&waiting.pool).await {
            Ok(devices) => (false, NodeCache::open(&self.node, devices, memory_available()).await),
            Err(error) => (true, Err(error)),
        };
        let retry = retry || matches!(opened, Err(Error::Incomplete(_)));
        let mut pools = self.pools.lock().await;
        match opened {
            Ok(cache) => (pools.node_cache, pools.waiting_node_cache) = (Some(cache), None),
            Err(error) => {
                let reason = match error {
                    Error::Incomplete(missing) => {
                        format!("these devices are missing: {}", missing.join(", "))
                    }
                    error => error.to_string(),
                };
                if waiting.reason != reason {
                    tracing::warn!(
                        event = "node_cache.unavailable",
                        "the pools go on without the node cache: {reason}"
                    );
                }
                (waiting.reason, waiting.retry) = (reason, retry);
                pools.waiting_node_cache = Some(waiting);
            }
        }
    }
}

impl Pools {
    fn has_node_cache(&self) -> bool {
        self.node_cache.is_some() || self.waiting_node_cache.is_some()
    }

    pub(super) async fn node_cache_status(&self) -> Result<Option<NodeCacheStatus>, Error> {
        let names = |members: &[tierline_engine::format::Member]| {
            members.iter().map(|member| member.name.clone()).collect()
        };
        let Some(cache) = &self.node_cache else {
            return Ok(self.waiting_node_cache.as_ref().map(|waiting| NodeCacheStatus {
                state: PoolState::Unavailable,
                notes: vec![waiting.reason.clone()],
                devices: names(&waiting.pool.devices),
                ..NodeCacheStatus::default()
            }));
        };
        let (record, stats) = (cache.record(), cache.stats().await?);
        let errors = stats.checksum_errors + stats.devices.0.iter().map(|device| device.errors).sum::<u64>();
        let notes = [
            (errors > 0, format!("{errors} reads and writes have failed, which costs only speed")),
            (
                self.open.iter().all(|pool| pool.catalog().cache.is_some()),
                "no pool uses it; it serves those without SSDs".into(),
            ),
        ];
        let notes = notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect();
        Ok(Some(NodeCacheStatus {
            state: PoolState::Online,
            notes,
            devices: names(&record.group.members),
            modes: record.modes,
            stats,
        }))
    }
}
