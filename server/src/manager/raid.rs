//! A pool's RAID groups, spares and scrubs, as the API changes them.

use tierline_engine::format::{Catalog, RaidLevel};
use tierline_engine::{Error, NewDevices, Pool, survey};
use tierline_policies::tiering::Tier;

use super::Manager;
use super::jobs::now;
use super::members::{check_durable, pick};
use crate::api::run::{Halt, Run};
use crate::api::types::{
    AddGroup, AddSpares, Erase, NameDevices, ReplaceDevice, ScheduleScrubs, SurveyDevices, SurveyedDevice,
};
use crate::api::warnings::warn;
use crate::machine::memory_available;
use crate::state_dir::Remembered;

fn tier_or_lowest(pool: &Pool, tier: Option<Tier>) -> Tier {
    tier.or(pool.catalog().hdd.iter().map(|group| group.tier).max()).unwrap_or_default()
}

/// Refuses a last group that survives fewer failures than its tier did or, in a new tier, than the pool did.
fn check_not_weaker(grown: &Catalog) -> Result<(), Error> {
    let Some((new, old)) = grown.hdd.split_last() else { return Ok(()) };
    let has_tier = old.iter().any(|group| group.tier == new.tier);
    let levels = old.iter().filter(|group| !has_tier || group.tier == new.tier).map(|group| group.raid);
    let failures = |raid: RaidLevel| ["no failure", "one failure", "two failures"][raid.tolerance()];
    match levels.min_by_key(|raid| raid.tolerance()) {
        Some(weakest) if new.raid.tolerance() < weakest.tolerance() => Err(Error::Conflict(format!(
            "these {} devices would form a {} group, which survives {}, while the {weakest} of the pool {} survives {}; \
             losing a group loses the pool, so add more devices, or pass --raid {1} to accept that",
            new.members.len(),
            new.raid,
            failures(new.raid),
            grown.name,
            failures(weakest),
        ))),
        _ => Ok(()),
    }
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
    pub(super) async fn change_members<E: From<Error>>(
        &self,
        name: &str,
        change: impl AsyncFnOnce(&mut Pool) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        let before = Remembered::from(pool.catalog());
        let changed = change(pool).await;
        if Remembered::from(pool.catalog()) != before {
            self.remember_or_warn(&pools);
        }
        changed
    }

    pub async fn add_group(&self, run: Run, name: &str, request: AddGroup) -> Result<(), Halt> {
        let _membership = self.change_membership().await?;
        let new = self.open_new_devices(name, &request.hdd, request.erase).await?;
        self.change_members(name, async |pool| {
            let tier = tier_or_lowest(pool, request.tier);
            let plan = pool.plan_growth(new, request.raid, tier, memory_available()).await?;
            if request.raid.is_none() {
                check_not_weaker(plan.outcome())?;
            }
            run.rearrange(plan, format!("add a RAID group to the {} tier of the pool {name}", tier.name()))
                .await
        })
        .await?;
        tracing::info!(event = "pool.grown", pool = name, "added a RAID group to the pool {name}");
        Ok(())
    }

    pub async fn add_spares(&self, run: Run, name: &str, request: AddSpares) -> Result<(), Halt> {
        let _membership = self.change_membership().await?;
        let new = self.open_new_devices(name, &request.devices, request.erase).await?;
        self.change_members(name, async |pool| {
            let tier = (!request.for_cache).then(|| tier_or_lowest(pool, request.tier));
            let would = format!("give the pool {name} the spares {}", request.devices.join(", "));
            run.rearrange(pool.plan_spares(new, tier)?, would).await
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

    pub async fn remove_spares(&self, run: Run, name: &str, request: NameDevices) -> Result<(), Halt> {
        let remove = async |pool: &mut Pool| {
            let spares = pick(
                pool.catalog().spares.iter().map(|spare| &spare.member),
                &request.devices,
                "is not a spare of the pool",
            )?;
            let would = format!("take the spares {} out of the pool {name}", request.devices.join(", "));
            run.rearrange(pool.plan_spare_removal(&spares)?, would).await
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

    pub async fn replace_device(&self, run: Run, name: &str, request: ReplaceDevice) -> Result<(), Halt> {
        let _membership = self.change_membership().await?;
        let ReplaceDevice { old, new, erase } = request;
        let would = format!("rebuild {old} of the pool {name} onto {new}, which then takes its place");
        let new = self.open_new_devices(name, &[new], erase).await?;
        let replace = async |pool: &mut Pool| {
            let members = pool.catalog().groups().flat_map(|(_, group)| &group.members);
            let old = pick(members, &[old], "is in no RAID group of the pool")?;
            run.rearrange(pool.plan_replacement(old[0], new)?, would).await
        };
        self.change_members(name, replace).await
    }

    pub async fn fail_devices(&self, run: Run, name: &str, request: NameDevices) -> Result<(), Halt> {
        let fail = async |pool: &mut Pool| {
            let sound = pool.catalog().members().filter(|member| !member.failed);
            let devices = pick(sound, &request.devices, "is not a working device of the pool")?;
            let plan = pool.plan_failures(&devices)?;
            let rebuild =
                if plan.outcome().spares.is_empty() { "" } else { ", and rebuild onto any spare that fits" };
            let would = format!("stop using {} in the pool {name}{rebuild}", request.devices.join(", "));
            run.rearrange(plan, would).await?;
            if let Err(error) = pool.tend(now()).await {
                warn(format!(
                    "the upkeep of the pool {name} is held up, and the daemon keeps trying: {error}"
                ));
            }
            Ok(())
        };
        self.change_members(name, fail).await
    }

    pub async fn scrub(&self, run: Run, name: &str) -> Result<(), Halt> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        pool.check_scrub()?;
        run.commit(format!("begin to scrub the pool {name}"))?;
        Ok(pool.scrub(now()).await?)
    }

    pub async fn cancel_scrub(&self, run: Run, name: &str) -> Result<(), Halt> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        pool.check_scrub_cancellation()?;
        run.commit(format!("stop scrubbing the pool {name}"))?;
        Ok(pool.cancel_scrub().await?)
    }

    pub async fn schedule_scrubs(&self, run: Run, name: &str, request: ScheduleScrubs) -> Result<(), Halt> {
        let days = request.interval_days;
        let mut pools = self.pools.lock().await;
        let pool = pools.get(name)?;
        run.commit(match days {
            0 => format!("scrub the pool {name} only when asked"),
            days => format!("scrub the pool {name} every {days} days"),
        })?;
        pool.set_scrub_interval(days).await?;
        tracing::info!(
            event = "pool.changed",
            pool = name,
            "changed the scrub interval of the pool {name} to {days} days"
        );
        Ok(())
    }
}
