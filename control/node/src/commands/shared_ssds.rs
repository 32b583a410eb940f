//! Sets of SSDs whose allocation units are given to pools.
//!
//! The SSDs' tags say which set they are in, and the pools' catalogs which units they have. The state directory only
//! says where to look.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tierline_api_types::plans::DryRunReport;
use tierline_api_types::{
    AddSharedSsdsAtLevel, AssignUnits, Erase, NameDevices, ReleaseUnitsAtLevel, SharedSet, SurveyedDevice,
    UnitStatus,
};
use tierline_format::{Catalog, DEVICE_HEAD_BYTES, Error, Member, RaidLevel, SharedTag, UNITS, unit_range};
use tierline_pool::jobs::cache_change::CacheSpares;
use tierline_pool::plan::Plan;
use tierline_pool::{CacheOptions, NewDevices, Pool, devices, read_label, shared_ssd};
use tierline_reactor::device::Device;

use super::cache::{announce_cache_change, plan_ssds};
use crate::actor::loan::borrow_all;
use crate::claims::Claim;
use crate::devices::members::unit_of;
use crate::devices::taking;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};

#[derive(Clone)]
struct Ssd {
    device: Arc<dyn Device>,
    tag: SharedTag,
}

/// The units that a pool is to get.
struct Offer {
    cache: Vec<Arc<dyn Device>>,
    spares: Vec<Arc<dyn Device>>,
}

impl Offer {
    /// Those of the `units` of these SSDs that the pool lacks.
    fn new(pool: &Catalog, units: &BTreeSet<u8>, ssds: &[Ssd], all_pools: &[Catalog]) -> Self {
        let is_held = |unit: &Arc<dyn Device>| {
            pool.members().any(|member| !member.failed && member.name == unit.name())
        };
        let lacking = |spare| {
            let ssds = ssds.iter().filter(|ssd| is_spare(ssd, all_pools) == spare);
            let units =
                units.iter().flat_map(|unit| ssds.clone().map(|ssd| shared_ssd::unit(&ssd.device, *unit)));
            units.filter(|unit| !is_held(unit)).collect()
        };
        Self { cache: lacking(false), spares: lacking(true) }
    }

    fn devices(&self) -> Vec<Arc<dyn Device>> {
        [&self.cache[..], &self.spares].concat()
    }

    async fn plan_cache(
        self,
        pool: &mut Pool,
        raid: Option<RaidLevel>,
        erase: Erase,
    ) -> Result<Plan<'_>, Error> {
        let Erase { force, discard_dirty_data } = erase;
        let options =
            CacheOptions { add: self.cache, raid, force, discard_dirty_data, ..CacheOptions::default() };
        plan_ssds(pool, options, CacheSpares { add: self.spares, remove: Vec::new() }).await
    }

    /// `None` if the pool has no use for any of it.
    async fn plan(
        self,
        pool: &mut Pool,
        raid: Option<RaidLevel>,
        erase: Erase,
    ) -> Result<Option<Plan<'_>>, Error> {
        if !self.cache.is_empty() {
            return self.plan_cache(pool, raid, erase).await.map(Some);
        }
        let (spares, Erase { force, discard_dirty_data }) = (self.spares, erase);
        let cache = pool.catalog().next_cache().or(pool.catalog().cache.as_ref());
        if spares.is_empty() || cache.is_none_or(|cache| cache.raid == RaidLevel::None) {
            return Ok(None);
        }
        devices::plan_spares(pool, NewDevices { devices: spares, force, discard_dirty_data }, None)
            .await
            .map(Some)
    }
}

/// The members that are units of these SSDs, each with its number.
fn units_in<'a>(
    members: impl Iterator<Item = &'a Member>,
    ssds: &'a [Ssd],
) -> impl Iterator<Item = (u8, &'a Member)> {
    let is_ours = |(_, name): &(u8, String)| ssds.iter().any(|ssd| ssd.device.name() == name);
    members.filter_map(move |member| Some((unit_of(member).filter(is_ours)?.0, member)))
}

fn catalogs(manager: &Manager) -> Vec<Catalog> {
    manager.pools.views().iter().map(|pool| pool.catalog.clone()).collect()
}

/// A spare that has taken another's place is one no more.
fn is_spare(ssd: &Ssd, catalogs: &[Catalog]) -> bool {
    let mut members = catalogs.iter().flat_map(Catalog::groups).flat_map(|(_, group)| group.devices());
    ssd.tag.is_spare
        && !members.any(|member| unit_of(member).is_some_and(|(_, name)| name == ssd.device.name()))
}

/// Those that cannot be read are left out. Their pools say what is missing.
async fn shared_ssds(manager: &Manager) -> Vec<Ssd> {
    let (names, mut ssds) = (manager.pools.shared_ssds(), Vec::<Ssd>::new());
    for name in names {
        if let Ok((device, Some(tag))) = manager.devices.open_shared(&name).await
            && ssds.iter().all(|ssd| ssd.device.name() != device.name())
        {
            ssds.push(Ssd { device, tag });
        }
    }
    ssds
}

async fn shared_set(manager: &Manager, name: &str) -> Result<Vec<Ssd>, Error> {
    let ssds: Vec<_> = shared_ssds(manager).await.into_iter().filter(|ssd| ssd.tag.set == name).collect();
    let missing = || {
        Error::NotFound(format!("there are no shared SSDs named {name:?}; see `tierline shared-ssd list`"))
    };
    Some(ssds).filter(|ssds| !ssds.is_empty()).ok_or_else(missing)
}

pub async fn list_shared_ssds(manager: &Manager) -> Result<Vec<SharedSet>, Error> {
    let (mut all, mut sets) = (shared_ssds(manager).await, Vec::new());
    all.sort_by(|a, b| a.tag.set.cmp(&b.tag.set));
    let catalogs = catalogs(manager);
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
                is_free: owner.is_none() && !is_labelled(manager, &active, number).await,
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
async fn is_labelled(manager: &Manager, ssds: &[&Ssd], unit: u8) -> bool {
    let labels = ssds.iter().map(|ssd| read_label(&manager.node, shared_ssd::unit(&ssd.device, unit)));
    futures::future::join_all(labels).await.iter().any(|label| !matches!(label, Ok(None)))
}

/// Makes the set if there is none. SSDs that are in it already are only offered to its pools again.
pub async fn add_shared_ssds(
    manager: &Manager,
    run: Run,
    name: &str,
    request: AddSharedSsdsAtLevel,
) -> Result<(), Halt> {
    let claim = &mut taking::shared_ssds(manager, &request.devices).await?;
    let tag = SharedTag { set: name.into(), is_spare: request.spare };
    let (named, blank) = open_for_set(manager, claim, &request.devices, &tag).await?;
    let Erase { force, discard_dirty_data } = request.erase;
    let blank = NewDevices { devices: blank, force, discard_dirty_data };
    let contents = shared_ssd::check(&manager.node, blank.clone(), &tag).await?;
    let erased = blank.devices.iter().zip(contents).map(|(ssd, holds)| SurveyedDevice {
        name: ssd.name().into(),
        size_bytes: ssd.size(),
        holds,
    });
    let added = format!("{} to the shared SSDs {name}", request.devices.join(", "));
    let mut report = DryRunReport::from(format!("add {added}")).erasing(erased);
    let mut offers = offers_to_users(manager, claim, name, &named).await?;

    // What lies inside an SSD that is about to be formatted is given up with it.
    let are_all_blank = blank.devices.len() == named.len();
    let erase = Erase { force: force || are_all_blank, discard_dirty_data };
    offers.retain(|_, offer| !offer.devices().is_empty());
    let users = offers.keys().map(|pool| manager.pools.get(pool)).collect::<Result<Vec<_>, _>>()?;
    let (mut users, mut plans) = (borrow_all(&users).await?, Vec::new());
    for (pool, offer) in users.iter_mut().zip(offers.into_values()) {
        let changes_cache = !offer.cache.is_empty();
        let Some(mut plan) = offer.plan(pool, request.raid, erase).await? else { continue };
        if !are_all_blank {
            plan.inspect().await?;
        }
        report = report.leaving(plan.outcome());
        plans.push((plan, changes_cache));
    }
    run.commit(report)?;

    shared_ssd::format(&manager.node, blank, tag).await?;
    manager.pools.edit_shared_ssds(|known| known.extend(named.iter().map(|ssd| ssd.device.name().into())));
    manager.pools.save_or_warn();
    tracing::info!(event = "shared_ssd.added", "added {added}");
    let mut offered = Ok(());
    for (plan, changes_cache) in plans {
        let pool = plan.outcome().name.clone();
        match plan.apply().await {
            Ok(()) if changes_cache => announce_cache_change(&pool),
            Ok(()) => {}
            // Only a device that fails just now gets here, and the pools that have their units keep them.
            Err(error) => {
                offered = Err(Error::Conflict(format!(
                    "the SSDs are in the set, but not in {pool}: {error}; add them again to retry"
                )))
            }
        }
    }
    Ok(offered?)
}

/// Returns them all, and those that have yet to get the tag.
async fn open_for_set(
    manager: &Manager,
    claim: &mut Claim,
    names: &[String],
    tag: &SharedTag,
) -> Result<(Vec<Ssd>, Vec<Arc<dyn Device>>), Error> {
    let (mut named, mut blank) = (Vec::<Ssd>::new(), Vec::new());
    for name in names {
        let (device, old) = manager.devices.open_shared(name).await?;
        if named.iter().any(|ssd| ssd.device.name() == device.name()) {
            return Err(Error::Invalid(format!("{name} is named twice")));
        } else if old.as_ref() != Some(tag) {
            check_unused(manager, claim, &device).await?;
            blank.push(device.clone());
        }
        named.push(Ssd { device, tag: tag.clone() });
    }
    Ok((named, blank))
}

/// What each open pool gets of SSDs that join a set, by its name.
async fn offers_to_users(
    manager: &Manager,
    claim: &mut Claim,
    set: &str,
    joining: &[Ssd],
) -> Result<BTreeMap<String, Offer>, Error> {
    let known = shared_ssds(manager).await.into_iter().filter(|ssd| ssd.tag.set == set);
    let ssds: Vec<_> = known.chain(joining.iter().cloned()).collect();
    let (catalogs, mut offers) = (catalogs(manager), BTreeMap::new());
    for catalog in &catalogs {
        let units = units_in(catalog.members(), &ssds).map(|(unit, _)| unit).collect();
        let offer = Offer::new(catalog, &units, joining, &catalogs);
        taking::check_foreign(manager, claim, &offer.devices()).await?;
        offers.insert(catalog.name.clone(), offer);
    }
    Ok(offers)
}

pub async fn assign_units(manager: &Manager, run: Run, name: &str, request: AssignUnits) -> Result<(), Halt> {
    let claim = &mut taking::shared_ssds(manager, &[]).await?;
    let (ssds, sets) = (shared_set(manager, name).await?, list_shared_ssds(manager).await?);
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
        ))
        .into());
    }
    let AssignUnits { pool, raid, erase, .. } = request;
    let owner = manager.pools.get(&pool)?;
    let offer = Offer::new(&owner.view()?.catalog, &units, &ssds, &catalogs(manager));
    taking::check_foreign(manager, claim, &offer.devices()).await?;
    if offer.cache.is_empty() {
        return Err(Error::Conflict(format!(
            "{name} has only spares; add SSDs with `tierline shared-ssd add`"
        ))
        .into());
    }
    let would = format!("give {pool} {} of the units of {name}", units.len());
    owner
        .command(async move |_, owner| {
            run.rearrange(offer.plan_cache(owner, raid, erase).await?, would).await
        })
        .await?;
    announce_cache_change(&pool);
    Ok(())
}

pub async fn release_units(
    manager: &Manager,
    run: Run,
    name: &str,
    request: ReleaseUnitsAtLevel,
) -> Result<(), Halt> {
    let _claim = taking::shared_ssds(manager, &[]).await?;
    let (ssds, pool) = (shared_set(manager, name).await?, request.pool);
    let owner = manager.pools.get(&pool)?;
    let catalog = &owner.view()?.catalog;
    let is_meant = |(unit, _): &(u8, &Member)| request.unit.is_none_or(|meant| meant == *unit);
    let members = catalog.cache.iter().flat_map(|cache| &cache.members);
    let remove: Vec<_> = units_in(members, &ssds).filter(is_meant).map(|(_, member)| member.uuid).collect();
    let spares = catalog.spares.iter().map(|spare| &spare.member);
    let spares: Vec<_> = units_in(spares, &ssds).filter(is_meant).map(|(_, member)| member.uuid).collect();
    if remove.is_empty() && spares.is_empty() {
        return Err(Error::NotFound(format!(
            "the pool {pool} has no such unit of {name}; see `tierline shared-ssd list`"
        ))
        .into());
    }
    let changes_cache = !remove.is_empty();
    let would = format!("free units of {name} that the pool {pool} has");
    let released = owner.command(async move |_, owner| {
        let plan = if changes_cache {
            let options = CacheOptions { remove, raid: request.raid, ..CacheOptions::default() };
            plan_ssds(owner, options, CacheSpares { add: Vec::new(), remove: spares }).await?
        } else {
            devices::plan_spare_removal(owner, &spares).await?
        };
        run.rearrange(plan, would).await
    });
    released.await?;
    if changes_cache {
        announce_cache_change(&pool);
    }
    Ok(())
}

/// With no device named, it takes out all.
pub async fn remove_shared_ssds(
    manager: &Manager,
    run: Run,
    name: &str,
    request: NameDevices,
) -> Result<(), Halt> {
    let claim = &mut taking::shared_ssds(manager, &request.devices).await?;
    let mut leaving: Vec<_> = shared_set(manager, name).await?.into_iter().map(|ssd| ssd.device).collect();
    if !request.devices.is_empty() {
        leaving.clear();
    }
    for device in &request.devices {
        let (device, tag) = manager.devices.open_shared(device).await?;
        let foreign = || Error::NotFound(format!("{} is not one of the shared SSDs {name}", device.name()));
        leaving.push(tag.filter(|tag| tag.set == name).map(|_| device.clone()).ok_or_else(foreign)?);
    }
    for ssd in &leaving {
        check_unused(manager, claim, ssd).await?;
        check_no_closed_pool(manager, ssd).await?;
    }
    run.commit(Vec::from_iter(
        leaving.iter().map(|ssd| format!("take {} out of the shared SSDs {name}", ssd.name())),
    ))?;
    for ssd in leaving {
        if let Err(error) = shared_ssd::retire(&manager.node, ssd.clone()).await {
            warn(format!(
                "{} keeps its label ({error}), so using it again needs --force --discard-dirty-data",
                ssd.name()
            ));
        }
        manager.pools.edit_shared_ssds(|known| _ = known.remove(ssd.name()));
        manager.pools.save_or_warn();
        tracing::info!(event = "shared_ssd.removed", "took {} out of the shared SSDs {name}", ssd.name());
    }
    Ok(())
}

async fn check_unused(manager: &Manager, claim: &mut Claim, ssd: &Arc<dyn Device>) -> Result<(), Error> {
    let devices = UNITS.map(|unit| shared_ssd::unit(ssd, unit)).chain([ssd.clone()]);
    taking::check_foreign(manager, claim, &devices.filter(|device| device.size() > 0).collect::<Vec<_>>())
        .await
}

/// An open pool would have said that it needs its unit.
async fn check_no_closed_pool(manager: &Manager, ssd: &Arc<dyn Device>) -> Result<(), Error> {
    for unit in UNITS.map(|unit| shared_ssd::unit(ssd, unit)) {
        if let Some(label) = read_label(&manager.node, unit.clone()).await?
            && manager.pools.views().iter().all(|pool| pool.catalog.uuid != label.pool)
        {
            return Err(Error::Conflict(format!(
                "{} belongs to a pool that is not open here; open that first",
                unit.name()
            )));
        }
    }
    Ok(())
}
