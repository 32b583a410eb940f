//! Changing a pool's SSDs.

use tierline_engine::{CacheOptions, Error, NewDevices};

use super::Manager;
use super::members::pick;
use crate::api::types::ChangeCacheDevices;
use crate::machine::memory_available;

impl Manager {
    pub async fn change_cache_devices(&self, name: &str, request: ChangeCacheDevices) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        self.change_ssds(name, request).await
    }

    /// The caller holds the membership.
    pub(super) async fn change_ssds(&self, name: &str, request: ChangeCacheDevices) -> Result<(), Error> {
        let ChangeCacheDevices { add, remove, remove_all, raid, erase } = request;
        let NewDevices { devices, force, discard_dirty_data } =
            self.open_new_devices(name, &add, erase).await?;
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        let catalog = pool.catalog();
        let members = catalog.cache.as_ref().map_or(&[][..], |cache| &cache.members);
        let remove = if remove_all {
            members.iter().map(|member| member.uuid).collect()
        } else {
            pick(members.iter(), &remove, "is not in the pool's cache")?
        };
        if add.is_empty() && remove.is_empty() {
            return Err(Error::Invalid(format!("there is nothing to add to {name}, and no SSD to remove")));
        }
        let options = CacheOptions {
            add: devices,
            remove,
            raid,
            force,
            discard_dirty_data,
            memory_available: memory_available(),
            ..CacheOptions::default()
        };
        pool.change_cache(options).await?;
        tracing::info!(event = "cache.changing", pool = name, "began to change the cache of the pool {name}");
        self.remember_or_warn(&pools);
        Ok(())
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
        self.remember_or_warn(&pools);
        Ok(())
    }
}
