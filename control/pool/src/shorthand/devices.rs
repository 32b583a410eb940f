//! Changing a pool's devices.

use tierline_format::{Error, RaidLevel};
use tierline_policies::tiering::Tier;
use uuid::Uuid;

use crate::jobs::cache_change::{self, CacheSpares};
use crate::{CacheOptions, NewDevices, Pool, Progress, devices};

impl Pool {
    /// Each takes the place of the next device of that tier, or else of the cache, that fails and is no larger.
    pub async fn add_spares(&mut self, new: NewDevices, tier: Option<Tier>) -> Result<(), Error> {
        devices::plan_spares(self, new, tier).await?.apply().await
    }

    pub async fn remove_spares(&mut self, spares: &[Uuid]) -> Result<(), Error> {
        devices::plan_spare_removal(self, spares).await?.apply().await
    }

    /// Begins to fill a new device with what a member holds, which stays in use until then if it has not failed.
    pub async fn replace_device(&mut self, old: Uuid, new: NewDevices) -> Result<(), Error> {
        devices::plan_replacement(self, old, new).await?.apply().await
    }

    /// Stops using a device for good.
    pub async fn fail_device(&mut self, device: Uuid) -> Result<(), Error> {
        devices::plan_failures(self, &[device]).await?.apply().await
    }

    /// Adds devices as a RAID group of their own, and begins to even out its tier. Hosts wait while the pool's tables
    /// are loaded again.
    pub async fn add_group(
        &mut self,
        new: NewDevices,
        raid: Option<RaidLevel>,
        tier: Tier,
        memory_available: Option<u64>,
    ) -> Result<(), Error> {
        devices::plan_growth(self, new, raid, tier, memory_available).await?.apply().await
    }

    /// Begins the change, which [`Self::advance`] carries out.
    pub async fn change_cache(&mut self, options: CacheOptions) -> Result<(), Error> {
        cache_change::plan(self, options, CacheSpares::default()).await?.apply().await
    }

    /// The pool keeps the cache that it has now, which is none once the old one has been drained.
    pub async fn cancel_cache_change(&mut self) -> Result<(), Error> {
        cache_change::cancel(self).await
    }

    pub fn progress(&self) -> Option<Progress> {
        cache_change::progress_of(self)
    }

    /// Does a short step of the change, if there is one. After an error it may be called again.
    pub async fn advance(&mut self) -> Result<(), Error> {
        cache_change::advance(self).await
    }
}
