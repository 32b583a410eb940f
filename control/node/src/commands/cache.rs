//! Changing a pool's SSDs.

use tierline_api_types::ChangeCacheDevices;
use tierline_format::{CacheChange, Catalog, Error, Member, RaidLevel};
use tierline_pool::jobs::cache_change::{self, CacheSpares};
use tierline_pool::plan::Plan;
use tierline_pool::{CacheOptions, NewDevices, Pool};
use tierline_system::machine::memory_available;

use crate::devices::members::pick;
use crate::devices::taking;
use crate::manager::Manager;
use crate::run::{Halt, Run};

/// Refuses to give a redundant cache another RAID level unless `options` names it.
pub(super) async fn plan_ssds(
    pool: &mut Pool,
    options: CacheOptions,
    spares: CacheSpares,
) -> Result<Plan<'_>, Error> {
    let level = pool.catalog().cache.as_ref().map(|cache| cache.raid);
    let kept = level.filter(|&level| level != RaidLevel::None && options.raid.is_none());
    let options = CacheOptions { memory_available: memory_available(), ..options };
    let mut members = pool.catalog().cache.iter().flat_map(|cache| &cache.members);
    let failed = members.find(|member| member.failed && !options.remove.contains(&member.uuid));
    let advice = match failed {
        Some(Member { name, .. }) => {
            format!(
                ". {name} has failed, and is not counted: it is simpler to run `tierline device replace` first"
            )
        }
        None if kept == Some(RaidLevel::Mirror) => ", or add and remove SSDs in pairs".into(),
        None => String::new(),
    };
    let has_failed = failed.is_some();
    let plan = cache_change::plan(pool, options, spares).await.map_err(|error| match error {
        Error::Invalid(reason) if has_failed => Error::Invalid(reason + &advice),
        error => error,
    })?;
    match kept.zip(plan.outcome().cache.as_ref()) {
        Some((old, new)) if new.raid != old => Err(Error::Conflict(format!(
            "the cache of the pool {} would change its level from {old} to {}; pass --raid {1} to accept that{advice}",
            plan.outcome().name,
            new.raid
        ))),
        _ => Ok(plan),
    }
}

pub(super) fn announce_cache_change(pool: &str) {
    tracing::info!(event = "cache.changing", pool, "began to change the cache of the pool {pool}");
}

pub async fn change_cache_devices(
    manager: &Manager,
    run: Run,
    name: String,
    request: ChangeCacheDevices,
) -> Result<(), Halt> {
    let pool = manager.pools.get(&name)?;
    let ChangeCacheDevices { add, remove, remove_all, raid, erase } = request;
    let (NewDevices { devices: add, force, discard_dirty_data }, _claim) =
        taking::for_pool(manager, &pool, &add, erase).await?;
    pool.command(async move |_, pool| {
        let members = pool.catalog().cache.as_ref().map_or(&[][..], |cache| &cache.members);
        let remove = if remove_all {
            members.iter().map(|member| member.uuid).collect()
        } else {
            pick(members.iter(), &remove, "is not in the pool's cache")?
        };
        if add.is_empty() && remove.is_empty() {
            return Err(
                Error::Invalid(format!("there is nothing to add to {name}, and no SSD to remove")).into()
            );
        }
        let (old, adds, removes) = (pool.catalog().clone(), !add.is_empty(), !remove.is_empty());
        let options =
            CacheOptions { add, remove, raid, force, discard_dirty_data, ..CacheOptions::default() };
        let plan = plan_ssds(pool, options, CacheSpares::default()).await?;
        let Catalog { cache, geometry, .. } = plan.outcome().clone();
        let (had_cache, has_cache) = (old.cache.is_some(), cache.is_some());
        let keeps = Catalog { cache_change: Some(CacheChange { cache, geometry }), ..old }.staying_parts() != 0;
        let would = match (had_cache, keeps) {
            (false, _) => format!("give the pool {name} a cache"),
            (true, true) if adds && !removes => format!("add to the cache of the pool {name}, which keeps its blocks"),
            (true, true) => format!("write what only the leaving SSDs have to the HDDs of the pool {name}; the others keep their blocks"),
            (true, false) if has_cache => format!("write the cache of the pool {name} to its HDDs, make it anew, and read what it had cached back"),
            (true, false) => format!("write the cache of the pool {name} to its HDDs, and give up what it has cached"),
        };
        run.rearrange(plan, would).await?;
        announce_cache_change(&name);
        Ok(())
    })
    .await
}
