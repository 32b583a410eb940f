//! Changing a pool's SSDs.

use tierline_engine::format::RaidLevel;
use tierline_engine::plan::{CacheSpares, Plan};
use tierline_engine::{CacheOptions, Error, NewDevices, Pool};

use super::Manager;
use super::members::pick;
use crate::api::run::{Halt, Run};
use crate::api::types::ChangeCacheDevices;
use crate::api::types::plans::DryRunReport;
use crate::machine::memory_available;

/// Refuses to give a redundant cache another RAID level unless `options` names it.
pub(super) async fn plan_ssds(
    pool: &mut Pool,
    options: CacheOptions,
    spares: CacheSpares,
) -> Result<Plan<'_>, Error> {
    let level = pool.catalog().cache.as_ref().map(|cache| cache.raid);
    let kept = level.filter(|&level| level != RaidLevel::None && options.raid.is_none());
    let options = CacheOptions { memory_available: memory_available(), ..options };
    let plan = pool.plan_cache_change(options, spares).await?;
    match kept.zip(plan.outcome().cache.as_ref()) {
        Some((old, new)) if new.raid != old => Err(Error::Conflict(format!(
            "the cache of the pool {} would change its level from {old} to {}; pass --raid {1} to accept that",
            plan.outcome().name,
            new.raid
        ))),
        _ => Ok(plan),
    }
}

pub(super) fn announce_cache_change(pool: &str) {
    tracing::info!(event = "cache.changing", pool, "began to change the cache of the pool {pool}");
}

impl Manager {
    pub async fn change_cache_devices(
        &self,
        run: Run,
        name: &str,
        request: ChangeCacheDevices,
    ) -> Result<(), Halt> {
        let _membership = self.change_membership().await?;
        let ChangeCacheDevices { add, remove, remove_all, raid, erase } = request;
        let NewDevices { devices: add, force, discard_dirty_data } =
            self.open_new_devices(name, &add, erase).await?;
        let change = async |pool: &mut Pool| {
            let members = pool.catalog().cache.as_ref().map_or(&[][..], |cache| &cache.members);
            let remove = if remove_all {
                members.iter().map(|member| member.uuid).collect()
            } else {
                pick(members.iter(), &remove, "is not in the pool's cache")?
            };
            if add.is_empty() && remove.is_empty() {
                return Err(Error::Invalid(format!(
                    "there is nothing to add to {name}, and no SSD to remove"
                ))
                .into());
            }
            let would = match members {
                [] => format!("give the pool {name} a cache"),
                _ => {
                    format!("write the cache of the pool {name} to its HDDs, and give up what it has cached")
                }
            };
            let options =
                CacheOptions { add, remove, raid, force, discard_dirty_data, ..CacheOptions::default() };
            run.rearrange(plan_ssds(pool, options, CacheSpares::default()).await?, would).await
        };
        self.change_members(name, change).await.map(|()| announce_cache_change(name))
    }

    pub async fn cancel_cache_change(&self, run: Run, name: &str) -> Result<(), Halt> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        if pool.progress().is_none() {
            return Err(Error::NotFound(format!("the cache of {name} is not being changed")).into());
        }
        let would = format!("stop changing the cache of the pool {name}");
        run.commit(DryRunReport::from(would).leaving(pool.catalog()))?;
        pool.cancel_cache_change().await?;
        pools.job_errors.remove(name);
        tracing::info!(
            event = "cache.cancelled",
            pool = name,
            "stopped changing the cache of the pool {name}"
        );
        self.remember_or_warn(&pools);
        Ok(())
    }
}
