//! Changing a pool's SSDs, and moving that job along.

use std::path::Path;
use std::time::Duration;

use tierline_engine::format::Member;
use tierline_engine::{CacheOptions, Error, Phase};
use uuid::Uuid;

use super::pools::{has_volatile_device, is_volatile};
use super::{Manager, memory_available};
use crate::api::types::ChangeCacheDevices;

const STEP_INTERVAL: Duration = Duration::from_millis(200);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(5);

impl Manager {
    pub async fn change_cache_devices(&self, name: &str, request: ChangeCacheDevices) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let ChangeCacheDevices { add, remove, remove_all, force, discard_dirty_data } = request;
        let devices = self.open_foreign_devices(&add).await?;
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        let catalog = pool.catalog();
        if add.iter().any(|name| is_volatile(name)) && !has_volatile_device(catalog) {
            return Err(Error::Conflict(format!(
                "with a device in memory, {name} would be lost when the daemon stops"
            )));
        }
        let members = catalog.cache.as_ref().map_or(&[][..], |cache| &cache.members);
        let remove = if remove_all {
            members.iter().map(|member| member.uuid).collect()
        } else {
            pick(members, &remove)?
        };
        if add.is_empty() && remove.is_empty() {
            return Err(Error::Invalid(format!("there is nothing to add to {name}, and no SSD to remove")));
        }
        let options = CacheOptions {
            add: devices,
            remove,
            force,
            discard_dirty_data,
            memory_available: memory_available(),
            ..CacheOptions::default()
        };
        pool.change_cache(options).await?;
        tracing::info!(event = "cache.changing", pool = name, "began to change the cache of the pool {name}");
        self.remember(&pools)
    }

    pub async fn cancel_cache_change(&self, name: &str) -> Result<(), Error> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        if pool.progress().is_none() {
            return Err(Error::NotFound(format!("the cache of {name} is not being changed")));
        }
        pool.cancel_cache_change().await?;
        pools.job_errors.remove(name);
        tracing::info!(
            event = "cache.cancelled",
            pool = name,
            "stopped changing the cache of the pool {name}"
        );
        self.remember(&pools)
    }

    /// Returns how long to wait before the next steps.
    pub(super) async fn advance_jobs(&self) -> Duration {
        let pools = &mut *self.pools.lock().await;
        let (mut pause, mut have_changed) = (STEP_INTERVAL, false);
        for pool in pools.open.iter_mut().filter(|pool| pool.progress().is_some()) {
            let (name, members) = (pool.catalog().name.clone(), pool.catalog().members().count());
            if let Err(error) = pool.advance().await.map_err(|error| error.to_string()) {
                if pools.job_errors.insert(name.clone(), error.clone()).is_none_or(|old| old != error) {
                    tracing::error!(
                        event = "cache.stalled",
                        pool = name,
                        "changing the cache of {name}: {error}"
                    );
                }
                pause = PAUSE_AFTER_ERROR;
                continue;
            }
            pools.job_errors.remove(&name);
            have_changed |= pool.catalog().members().count() != members;
            match pool.progress() {
                Some(progress) if progress.phase == Phase::Formatting => pause = Duration::ZERO,
                Some(_) => {}
                None => tracing::info!(
                    event = "cache.changed",
                    pool = name,
                    "changed the cache of the pool {name}"
                ),
            }
        }
        if have_changed && let Err(error) = self.remember(pools) {
            tracing::warn!("{error}");
        }
        pause
    }
}

fn pick(members: &[Member], names: &[String]) -> Result<Vec<Uuid>, Error> {
    let real = |name: &str| Path::new(name).canonicalize().ok();
    let mut picked = Vec::new();
    for name in names {
        let is_named = |member: &&Member| {
            member.name == *name || real(name).is_some_and(|path| Some(path) == real(&member.name))
        };
        let member = members.iter().filter(is_named).find(|member| !picked.contains(&member.uuid));
        let missing =
            || Error::NotFound(format!("{name} is not in the pool's cache; see `tierline pool list --json`"));
        picked.push(member.ok_or_else(missing)?.uuid);
    }
    Ok(picked)
}
