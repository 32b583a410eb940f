//! A pool's RAID groups, spares and scrubs, as the API changes them.

use tierline_engine::{Error, NewDevices, Pool, survey};
use tierline_policies::tiering::Tier;

use super::Manager;
use super::jobs::now;
use super::members::{check_durable, pick};
use crate::api::types::{
    AddGroup, AddSpares, Erase, NameDevices, ReplaceDevice, ScheduleScrubs, SurveyDevices, SurveyedDevice,
};
use crate::machine::memory_available;

fn tier_or_lowest(pool: &Pool, tier: Option<Tier>) -> Tier {
    tier.or(pool.catalog().hdd.iter().map(|group| group.tier).max()).unwrap_or_default()
}

impl Manager {
    /// Opens devices that are to join a pool.
    pub(super) async fn open_new_devices(
        &self,
        pool: &str,
        names: &[String],
        erase: Erase,
    ) -> Result<NewDevices, Error> {
        let devices = self.open_foreign_devices(names).await?;
        check_durable(self.pools.lock().await.get(pool)?.catalog(), names)?;
        Ok(NewDevices { devices, force: erase.force, discard_dirty_data: erase.discard_dirty_data })
    }

    pub async fn survey_devices(&self, request: SurveyDevices) -> Result<Vec<SurveyedDevice>, Error> {
        let (devices, Erase { force, discard_dirty_data }) =
            (self.open_foreign_devices(&request.devices).await?, request.erase);
        let contents =
            survey(&self.node, NewDevices { devices: devices.clone(), force, discard_dirty_data }).await?;
        let found = request.devices.into_iter().zip(devices).zip(contents);
        Ok(found
            .map(|((name, device), holds)| SurveyedDevice { name, size_bytes: device.size(), holds })
            .collect())
    }

    /// The list of devices is saved also after an error, which may have come late.
    pub(super) async fn change_members(
        &self,
        name: &str,
        change: impl AsyncFnOnce(&mut Pool) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut pools = self.pools.lock().await;
        let changed = change(pools.get(name)?).await;
        self.remember_or_warn(&pools);
        changed
    }

    pub async fn add_group(&self, name: &str, request: AddGroup) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let new = self.open_new_devices(name, &request.hdd, request.erase).await?;
        self.change_members(name, async |pool| {
            pool.add_group(new, request.raid, tier_or_lowest(pool, request.tier), memory_available()).await
        })
        .await?;
        tracing::info!(event = "pool.grown", pool = name, "added a RAID group to the pool {name}");
        Ok(())
    }

    pub async fn add_spares(&self, name: &str, request: AddSpares) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let new = self.open_new_devices(name, &request.devices, request.erase).await?;
        self.change_members(name, async |pool| {
            pool.add_spares(new, (!request.for_cache).then(|| tier_or_lowest(pool, request.tier))).await
        })
        .await?;
        tracing::info!(
            event = "spare.added",
            pool = name,
            "the pool {name} has new spares: {}",
            request.devices.join(", ")
        );
        Ok(())
    }

    pub async fn remove_spares(&self, name: &str, request: NameDevices) -> Result<(), Error> {
        let remove = async |pool: &mut Pool| {
            let spares = pick(
                pool.catalog().spares.iter().map(|spare| &spare.member),
                &request.devices,
                "is not a spare of the pool",
            )?;
            pool.remove_spares(&spares).await
        };
        self.change_members(name, remove).await?;
        tracing::info!(
            event = "spare.removed",
            pool = name,
            "the pool {name} gave up the spares {}",
            request.devices.join(", ")
        );
        Ok(())
    }

    pub async fn replace_device(&self, name: &str, request: ReplaceDevice) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let ReplaceDevice { old, new, erase } = request;
        let new = self.open_new_devices(name, &[new], erase).await?;
        let replace = async |pool: &mut Pool| {
            let members = pool.catalog().groups().flat_map(|(_, group)| &group.members);
            let old = pick(members, &[old], "is in no RAID group of the pool")?;
            pool.replace_device(old[0], new).await
        };
        self.change_members(name, replace).await
    }

    pub async fn fail_devices(&self, name: &str, request: NameDevices) -> Result<(), Error> {
        let fail = async |pool: &mut Pool| {
            let sound = pool.catalog().members().filter(|member| !member.failed);
            for device in pick(sound, &request.devices, "is not a working device of the pool")? {
                pool.fail_device(device).await?;
            }
            pool.tend(now()).await
        };
        self.change_members(name, fail).await
    }

    pub async fn scrub(&self, name: &str) -> Result<(), Error> {
        self.pools.lock().await.get(name)?.scrub(now()).await
    }

    pub async fn cancel_scrub(&self, name: &str) -> Result<(), Error> {
        self.pools.lock().await.get(name)?.cancel_scrub().await
    }

    pub async fn schedule_scrubs(&self, name: &str, request: ScheduleScrubs) -> Result<(), Error> {
        let days = request.interval_days;
        self.pools.lock().await.get(name)?.set_scrub_interval(days).await?;
        tracing::info!(
            event = "pool.changed",
            pool = name,
            "changed the scrub interval of the pool {name} to {days} days"
        );
        Ok(())
    }
}
