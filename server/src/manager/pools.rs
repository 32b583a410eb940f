//! Adding pools to the node, and removing them.

use std::sync::Arc;
use std::time::Duration;

use tierline_engine::{Admission, Error, Pool, PoolOptions};

use super::members::is_volatile;
use super::pool_status::of_pool;
use super::shared_ssds::unit_of;
use super::volumes::deletions;
use super::{Manager, Pools, Waiting};
use crate::api::run::{Halt, Run};
use crate::api::types::{ChangePool, CreatePool, DestroyPool, OpenPool, PoolStatus};
use crate::api::warnings::warn;
use crate::events::settings_in;
use crate::machine::memory_available;
use crate::state_dir::{PoolList, Remembered};

const SAVE_RETRY_INTERVAL: Duration = Duration::from_secs(2);

impl Manager {
    pub async fn create_pool(&self, run: Run, request: CreatePool) -> Result<PoolStatus, Halt> {
        let _membership = self.change_membership().await?;
        if !matches!(self.pools.lock().await.get(&request.name), Err(Error::NotFound(_))) {
            return Err(Error::Conflict(format!("the pool {} exists already", request.name)).into());
        }
        let names = [&request.hdd[..], &request.cache].concat();
        let mut hdd = self.open_foreign_devices(&names).await?;
        let options = PoolOptions {
            name: request.name,
            cache: hdd.split_off(request.hdd.len()),
            hdd,
            raid: request.raid,
            tier: request.tier,
            cache_raid: request.cache_raid,
            cache_settings: request.cache_settings.applied_to(Default::default()),
            force: request.erase.force,
            discard_dirty_data: request.erase.discard_dirty_data,
            memory_available: memory_available(),
            ..PoolOptions::default()
        };
        let would = format!("create the pool {}", options.name);
        let pool = run.rearrange(Pool::plan_creation(&self.node, options).await?, would).await?;
        let name = &pool.catalog().name;
        tracing::info!(event = "pool.created", pool = name, "created the pool {name}");
        Ok(self.adopt(pool).await?)
    }

    /// Opens a pool that this node does not know, or whose devices it cannot find.
    pub async fn open_pool(&self, run: Run, request: OpenPool) -> Result<PoolStatus, Halt> {
        let _membership = self.change_membership().await?;
        let devices = self.open_members(&request.devices, request.degraded).await?;
        let admission = Admission {
            takes_over: true,
            allows_absence: request.degraded,
            memory_available: memory_available(),
        };
        let advise = |error| match explain_absence(error) {
            error @ Error::Incomplete(_) if !request.degraded => Error::Conflict(format!(
                "{error}; if they are lost and the pool can do without them, pass --degraded"
            )),
            error => error,
        };
        let plan = Pool::plan_opening(&self.node, devices, admission).await.map_err(advise)?;
        let (name, uuid) = (plan.outcome().name.clone(), plan.outcome().uuid);
        let pools = self.pools.lock().await;
        let is_taken = pools.open.iter().any(|open| open.catalog().name == name)
            || pools.waiting.iter().any(|waiting| waiting.pool.name == name && waiting.pool.uuid != uuid);
        let given = Remembered::from(plan.outcome()).devices;
        let is_stale = pools.waiting.iter().any(|Waiting { pool, .. }| {
            pool.uuid == uuid && pool.devices.iter().all(|known| given.iter().all(|it| it.uuid != known.uuid))
        });
        drop(pools);
        if is_taken {
            return Err(Error::Conflict(format!("this node has another pool named {name}")).into());
        } else if is_stale {
            return Err(Error::Conflict(format!(
                "the pool {name} went on without these devices, so they lack its later writes; attach the others \
                 or, to give those writes up, run `tierline pool release {name}` first"
            ))
            .into());
        }
        let pool = run.rearrange(plan, format!("open the pool {name}")).await?;
        Ok(self.adopt(pool).await?)
    }

    pub(super) async fn adopt(&self, pool: Pool) -> Result<PoolStatus, Error> {
        let (catalog, status) = (pool.catalog().clone(), summary(&pool).await);
        tracing::info!(event = "pool.opened", pool = catalog.name, "opened the pool {}", catalog.name);
        let mut pools = self.pools.lock().await;
        self.publish_all(&pool).await;
        pools.waiting.retain(|waiting| waiting.pool.uuid != catalog.uuid);
        pools.shared_ssds.extend(catalog.members().filter_map(|member| Some(unit_of(member)?.1)));
        pools.open.push(pool);
        self.has_new_caches.notify_one();
        self.remember_or_warn(&pools);
        status
    }

    pub async fn change_pool(&self, run: Run, name: &str, request: ChangePool) -> Result<PoolStatus, Halt> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        let settings = request.cache_settings.applied_to(pool.catalog().cache_settings);
        let plan = pool.plan_settings(settings, request.space_warning_percent)?;
        run.apply(plan, format!("change the pool {name}: {}", settings_in(&request))).await?;
        tracing::info!(
            event = "pool.changed",
            pool = name,
            "changed the pool {name}: {}",
            settings_in(&request)
        );
        Ok(summary(pool).await?)
    }

    pub(super) fn remember(&self, pools: &Pools) -> Result<(), Error> {
        self.directory().incomplete = !pools.waiting.is_empty();
        let open = pools.open.iter().map(|pool| Remembered::from(pool.catalog()));
        let lasts = |pool: &Remembered| !pool.devices.iter().any(|device| is_volatile(&device.name));
        let node_cache =
            pools.node_cache.as_ref().map(|cache| Remembered::from(cache.record())).filter(lasts);
        let list = PoolList {
            node: Some(self.node.identity.node),
            pools: open
                .filter(lasts)
                .chain(pools.waiting.iter().map(|waiting| waiting.pool.clone()))
                .collect(),
            shared_ssds: pools.shared_ssds.clone(),
            node_cache: node_cache.or_else(|| Some(pools.waiting_node_cache.clone()?.pool)),
        };
        self.state_dir.store_pools(&list).map_err(Error::Conflict)
    }

    /// For a change that the devices have, and that stands whatever becomes of the list.
    pub(super) fn remember_or_warn(&self, pools: &Pools) {
        if let Err(error) = self.remember(pools) {
            warn(error);
        }
    }

    /// Writes the list of pools again for as long as the state directory refuses it.
    pub async fn keep_pool_list_saved(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SAVE_RETRY_INTERVAL).await;
            if self.state_dir.has_unsaved_pools()
                && let Ok(_membership) = self.change_membership().await
            {
                // The state directory goes on reporting a failure.
                let _ = self.remember(&*self.pools.lock().await);
            }
        }
    }

    /// Erases an open pool's labels. One that is not open is only forgotten.
    pub async fn destroy_pool(
        &self,
        run: Run,
        name: &str,
        DestroyPool { force, .. }: DestroyPool,
    ) -> Result<(), Halt> {
        let _membership = self.change_membership().await?;
        let mut pools = self.pools.lock().await;
        let obstacle = match pools.get(name) {
            Ok(pool) if pool.catalog().volumes.is_empty() => None,
            Ok(_) => Some(format!("the pool {name} has volumes; delete them, or pass --force")),
            Err(Error::Conflict(reason)) => {
                Some(format!("{reason}; pass --force to forget it and leave its devices as they are"))
            }
            Err(error) => return Err(error.into()),
        };
        if let Some(obstacle) = obstacle.filter(|_| !force) {
            return Err(Error::Conflict(obstacle).into());
        }
        run.commit(match pools.get(name) {
            Ok(pool) => {
                [vec![format!("destroy the pool {name}")], deletions(run, pool, |_, _| true).await?].concat()
            }
            Err(_) => vec![format!("forget the pool {name}, and leave its devices as they are")],
        })?;
        let pool = pools.take(name);
        pool.iter().for_each(Pool::stop_waiting);
        self.remember_or_warn(&pools);
        drop(pools);
        if let Some(pool) = pool {
            self.withdraw_all(&pool).await;
            if let Err(error) = pool.destroy().await {
                warn(format!(
                    "some devices of {name} keep their labels ({error}), so using them again needs --force"
                ));
            }
        }
        tracing::info!(event = "pool.destroyed", pool = name, "destroyed the pool {name}");
        Ok(())
    }
}

/// Adds why a device that is there has been left out.
pub(super) fn explain_absence(mut error: Error) -> Error {
    if let Error::Incomplete(names) = &mut error {
        crate::disks::explain_missing(names);
    }
    error
}

async fn summary(pool: &Pool) -> Result<PoolStatus, Error> {
    of_pool(pool, pool.stats().await?.0, None).await
}
