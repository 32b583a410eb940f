//! Sets of SSDs whose allocation units are given to pools.
//!
//! The SSDs' tags say which set they are in, and the pools' catalogs which units they have. The state directory only
//! says where to look.

use std::collections::BTreeSet;
use std::sync::Arc;

use tierline_config::DeviceSpec;
use tierline_engine::format::{Catalog, DEVICE_HEAD_BYTES, Member, RaidLevel, SharedTag, UNITS, unit_range};
use tierline_engine::{Error, NewDevices, read_label, shared_ssd};
use tierline_reactor::device::Device;

use super::{Manager, Pools};
use crate::api::types::{
    AddSharedSsds, AssignUnits, ChangeCacheDevices, Erase, NameDevices, ReleaseUnits, SharedSet, UnitStatus,
};

struct Ssd {
    device: Arc<dyn Device>,
    tag: SharedTag,
}

impl Ssd {
    fn unit_name(&self, unit: u8) -> String {
        format!("unit{unit}:{}", self.device.name())
    }
}

/// The unit that a member is, and the name of its SSD.
pub fn unit_of(member: &Member) -> Option<(u8, String)> {
    let DeviceSpec::Unit(unit, ssd) = member.name.parse().ok()? else { return None };
    Some((unit, ssd.to_string()))
}

/// The members that are units of these SSDs, each with its number.
fn units_in<'a>(
    members: impl Iterator<Item = &'a Member>,
    ssds: &'a [Ssd],
) -> impl Iterator<Item = (u8, &'a Member)> {
    let is_ours = |(_, name): &(u8, String)| ssds.iter().any(|ssd| ssd.device.name() == name);
    members.filter_map(move |member| Some((unit_of(member).filter(is_ours)?.0, member)))
}

fn catalogs(pools: &Pools) -> Vec<Catalog> {
    pools.open.iter().map(|pool| pool.catalog().clone()).collect()
}

/// A spare that has taken another's place is one no more.
fn is_spare(ssd: &Ssd, catalogs: &[Catalog]) -> bool {
    let mut members = catalogs.iter().flat_map(Catalog::groups).flat_map(|(_, group)| group.devices());
    ssd.tag.is_spare
        && !members.any(|member| unit_of(member).is_some_and(|(_, name)| name == ssd.device.name()))
}

impl Manager {
    /// Those that cannot be read are left out. Their pools say what is missing.
    async fn shared_ssds(&self) -> Vec<Ssd> {
        let (names, mut ssds) = (self.pools.lock().await.shared_ssds.clone(), Vec::<Ssd>::new());
        for name in names {
            if let Ok((device, Some(tag))) = self.open_shared(&name).await
                && ssds.iter().all(|ssd| ssd.device.name() != device.name())
            {
                ssds.push(Ssd { device, tag });
            }
        }
        ssds
    }

    async fn shared_set(&self, name: &str) -> Result<Vec<Ssd>, Error> {
        let ssds: Vec<_> = self.shared_ssds().await.into_iter().filter(|ssd| ssd.tag.set == name).collect();
        let missing = || {
            Error::NotFound(format!(
                "there are no shared SSDs named {name:?}; see `tierline shared-ssd list`"
            ))
        };
        Some(ssds).filter(|ssds| !ssds.is_empty()).ok_or_else(missing)
    }

    pub async fn list_shared_ssds(&self) -> Result<Vec<SharedSet>, Error> {
        let (mut all, mut sets) = (self.shared_ssds().await, Vec::new());
        all.sort_by(|a, b| a.tag.set.cmp(&b.tag.set));
        let catalogs = catalogs(&*self.pools.lock().await);
        for ssds in all.chunk_by(|a, b| a.tag.set == b.tag.set) {
            let (spares, active): (Vec<_>, Vec<_>) = ssds.iter().partition(|ssd| is_spare(ssd, &catalogs));
            let names = |ssds: &[&Ssd]| ssds.iter().map(|ssd| ssd.device.name().into()).collect();
            let mut units = Vec::new();
            for number in UNITS {
                let sizes = active
                    .iter()
                    .map(|ssd| unit_range(ssd.device.size(), number))
                    .map(|bytes| bytes.end - bytes.start - DEVICE_HEAD_BYTES);
                let owner = catalogs
                    .iter()
                    .find(|catalog| units_in(catalog.members(), ssds).any(|(unit, _)| unit == number));
                let cache = owner.and_then(|catalog| catalog.next_cache().or(catalog.cache.as_ref()));
                units.push(UnitStatus {
                    number,
                    raw_bytes: sizes.min().unwrap_or(0) * active.len() as u64,
                    is_free: owner.is_none() && !self.is_labelled(&active, number).await,
                    pool: owner.map(|catalog| catalog.name.clone()),
                    raid: cache.map(|cache| cache.raid),
                });
            }
            sets.push(SharedSet {
                name: ssds[0].tag.set.clone(),
                devices: names(&active),
                spares: names(&spares),
                units,
            });
        }
        Ok(sets)
    }

    /// Whether a pool, be it closed or another node's, may have a unit.
    async fn is_labelled(&self, ssds: &[&Ssd], unit: u8) -> bool {
        let labels = ssds.iter().map(|ssd| read_label(&self.node, shared_ssd::unit(&ssd.device, unit)));
        futures::future::join_all(labels).await.iter().any(|label| matches!(label, Ok(Some(_))))
    }

    /// Makes the set if there is none. SSDs that are in it already are only offered to its pools again.
    pub async fn add_shared_ssds(&self, name: &str, request: AddSharedSsds) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let (tag, mut named, mut blank) =
            (SharedTag { set: name.into(), is_spare: request.spare }, Vec::<Ssd>::new(), Vec::new());
        for name in &request.devices {
            let (device, old) = self.open_shared(name).await?;
            if named.iter().any(|ssd| ssd.device.name() == device.name()) {
                return Err(Error::Invalid(format!("{name} is named twice")));
            } else if old.as_ref() != Some(&tag) {
                self.check_unused(&device).await?;
                blank.push(device.clone());
            }
            named.push(Ssd { device, tag: tag.clone() });
        }
        let Erase { force, discard_dirty_data } = request.erase;
        shared_ssd::format(&self.node, NewDevices { devices: blank, force, discard_dirty_data }, tag).await?;
        let catalogs = {
            let mut pools = self.pools.lock().await;
            pools.shared_ssds.extend(named.iter().map(|ssd| ssd.device.name().into()));
            self.remember_or_warn(&pools);
            catalogs(&pools)
        };
        tracing::info!(
            event = "shared_ssd.added",
            "added {} to the shared SSDs {name}",
            request.devices.join(", ")
        );

        let (set, mut offered) = (self.shared_set(name).await?, Ok(()));
        for catalog in &catalogs {
            let units = units_in(catalog.members(), &set).map(|(unit, _)| unit).collect();
            let failed = |error| {
                Error::Conflict(format!(
                    "the SSDs are in the set, but not in {}: {error}; add them again to retry",
                    catalog.name
                ))
            };
            offered = offered.and(
                self.offer_units(&catalog.name, &units, &named, None, Erase::default()).await.map_err(failed),
            );
        }
        offered
    }

    /// Gives a pool those of the `units` of these SSDs that it lacks, for its cache or as spares.
    async fn offer_units(
        &self,
        pool: &str,
        units: &BTreeSet<u8>,
        ssds: &[Ssd],
        raid: Option<RaidLevel>,
        erase: Erase,
    ) -> Result<(), Error> {
        let catalogs = catalogs(&*self.pools.lock().await);
        let lacking = |spare| {
            let ssds = ssds.iter().filter(|ssd| is_spare(ssd, &catalogs) == spare);
            let names = units.iter().flat_map(|unit| ssds.clone().map(|ssd| ssd.unit_name(*unit)));
            let members = catalogs.iter().filter(|catalog| catalog.name == pool).flat_map(Catalog::members);
            let held: BTreeSet<_> =
                members.filter(|member| !member.failed).map(|member| &member.name).collect();
            names.filter(|name| !held.contains(name)).collect::<Vec<_>>()
        };
        let (add, spares) = (lacking(false), lacking(true));
        if !add.is_empty() {
            self.change_ssds(pool, ChangeCacheDevices { add, raid, erase, ..ChangeCacheDevices::default() })
                .await?;
        }
        let new = self.open_new_devices(pool, &spares, erase).await?;
        self.change_members(pool, async |pool| {
            let cache = pool.catalog().next_cache().or(pool.catalog().cache.as_ref());
            let needs_spares = !spares.is_empty() && cache.is_some_and(|cache| cache.raid != RaidLevel::None);
            if needs_spares { pool.add_spares(new, None).await } else { Ok(()) }
        })
        .await
    }

    pub async fn assign_units(&self, name: &str, request: AssignUnits) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let (ssds, sets) = (self.shared_set(name).await?, self.list_shared_ssds().await?);
        let free = sets
            .iter()
            .filter(|set| set.name == name)
            .flat_map(|set| &set.units)
            .filter(|unit| unit.is_free || (request.erase.force && unit.pool.is_none()));
        let units: BTreeSet<_> = free.map(|unit| unit.number).take(request.count.into()).collect();
        if request.count == 0 || units.len() < request.count.into() {
            return Err(Error::Conflict(format!(
                "{name} has {} free units; see `tierline shared-ssd list`",
                units.len()
            )));
        }
        self.offer_units(&request.pool, &units, &ssds, request.raid, request.erase).await
    }

    pub async fn release_units(&self, name: &str, request: ReleaseUnits) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let (ssds, pool) = (self.shared_set(name).await?, &request.pool);
        let catalog = self.pools.lock().await.get(pool)?.catalog().clone();
        let is_meant = |(unit, _): &(u8, &Member)| request.unit.is_none_or(|meant| meant == *unit);
        let members = catalog.cache.iter().flat_map(|cache| &cache.members);
        let remove: Vec<_> =
            units_in(members, &ssds).filter(is_meant).map(|(_, member)| member.uuid.to_string()).collect();
        let spares = catalog.spares.iter().map(|spare| &spare.member);
        let spares: Vec<_> =
            units_in(spares, &ssds).filter(is_meant).map(|(_, member)| member.uuid).collect();
        if remove.is_empty() && spares.is_empty() {
            return Err(Error::NotFound(format!(
                "the pool {pool} has no such unit of {name}; see `tierline shared-ssd list`"
            )));
        } else if !remove.is_empty() {
            self.change_ssds(pool, ChangeCacheDevices { remove, ..ChangeCacheDevices::default() }).await?;
        }
        self.change_members(pool, async |pool| pool.remove_spares(&spares).await).await
    }

    /// With no device named, it takes out all.
    pub async fn remove_shared_ssds(&self, name: &str, request: NameDevices) -> Result<(), Error> {
        let _membership = self.change_membership().await?;
        let mut leaving: Vec<_> = self.shared_set(name).await?.into_iter().map(|ssd| ssd.device).collect();
        if !request.devices.is_empty() {
            leaving.clear();
        }
        for device in &request.devices {
            let (device, tag) = self.open_shared(device).await?;
            let foreign =
                || Error::NotFound(format!("{} is not one of the shared SSDs {name}", device.name()));
            leaving.push(tag.filter(|tag| tag.set == name).map(|_| device.clone()).ok_or_else(foreign)?);
        }
        for ssd in &leaving {
            self.check_unused(ssd).await?;
            self.check_no_closed_pool(ssd).await?;
        }
        for ssd in leaving {
            shared_ssd::retire(&self.node, ssd.clone()).await?;
            let mut pools = self.pools.lock().await;
            pools.shared_ssds.remove(ssd.name());
            self.remember_or_warn(&pools);
            tracing::info!(event = "shared_ssd.removed", "took {} out of the shared SSDs {name}", ssd.name());
        }
        Ok(())
    }

    async fn check_unused(&self, ssd: &Arc<dyn Device>) -> Result<(), Error> {
        let devices = UNITS.map(|unit| shared_ssd::unit(ssd, unit)).chain([ssd.clone()]);
        self.check_foreign(&devices.filter(|device| device.size() > 0).collect::<Vec<_>>()).await
    }

    /// An open pool would have said that it needs its unit.
    async fn check_no_closed_pool(&self, ssd: &Arc<dyn Device>) -> Result<(), Error> {
        for unit in UNITS.map(|unit| shared_ssd::unit(ssd, unit)) {
            if let Some(label) = read_label(&self.node, unit.clone()).await?
                && self.pools.lock().await.open.iter().all(|pool| pool.catalog().uuid != label.pool)
            {
                return Err(Error::Conflict(format!(
                    "{} belongs to a pool that is not open here; open that first",
                    unit.name()
                )));
            }
        }
        Ok(())
    }
}
