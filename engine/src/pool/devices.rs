//! Giving a pool that serves more devices, or others: spares, replacements and RAID groups.

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_policies::tiering::{Relocation, Tier};
use tierline_reactor::device::Device;
use uuid::Uuid;

use super::create::{check_device_count, format_hdd_tables, plan_group};
use super::plan::{Draft, Plan};
use super::{Erasure, Heads, Pool, check_memory};
use crate::Error;
use crate::format::{Catalog, DEVICE_HEAD_BYTES, GroupId, GroupRecord, Member, RaidLevel, Spare};
use crate::raid::Groups;

/// Devices that are to be erased and taken into a pool.
#[derive(Clone, Default)]
pub struct NewDevices {
    pub devices: Vec<Arc<dyn Device>>,
    /// Erase a filesystem, a partition table or another pool.
    pub force: bool,
    /// Erase even a cache that has writes its pool's HDDs lack.
    pub discard_dirty_data: bool,
}

impl Pool {
    fn erasure(&self, new: &NewDevices) -> Erasure {
        let NewDevices { devices, force, discard_dirty_data } = new.clone();
        Erasure { devices, force, discard_dirty_data, former_pool: Some(self.catalog.uuid) }
    }

    /// For a catalog that names the `new` devices.
    pub(super) fn draft_with(&self, catalog: &Catalog, new: &NewDevices) -> Result<Draft, Error> {
        check_device_count(self.catalog.members().count() + new.devices.len())?;
        Ok(self.draft(catalog)?.erasing(&self.node, self.erasure(new)))
    }

    /// Makes devices whole members, before any catalog names them.
    pub(super) async fn enlist(&mut self, members: Vec<Member>, new: NewDevices) -> Result<(), Error> {
        let erasure = self.erasure(&new);
        let (tag, own, catalog, heads) =
            (self.tag, self.node.identity, self.catalog.clone(), self.heads.clone());
        let enlist = self.node.on(0, async move |engine| {
            erasure.erase(&own).await?;
            let claim = engine.keepers.borrow().get(&tag).ok_or(Error::Lost)?.claim;
            heads.enlist(Heads::blank(&catalog.name, &members, new.devices), &catalog, claim).await
        });
        self.heads = enlist.await??;
        Ok(())
    }

    /// Each takes the place of the next device of that tier, or else of the cache, that fails and is no larger.
    pub async fn add_spares(&mut self, new: NewDevices, tier: Option<Tier>) -> Result<(), Error> {
        self.plan_spares(new, tier)?.apply().await
    }

    pub fn plan_spares(&mut self, new: NewDevices, tier: Option<Tier>) -> Result<Plan<'_>, Error> {
        let mut catalog = self.catalog.clone();
        let members = add_spares_to(&mut catalog, &new.devices, tier)?;
        Ok(self.draft_with(&catalog, &new)?.then(async move {
            self.enlist(members, new).await?;
            self.rearrange(catalog).await
        }))
    }

    pub async fn remove_spares(&mut self, spares: &[Uuid]) -> Result<(), Error> {
        self.plan_spare_removal(spares)?.apply().await
    }

    pub fn plan_spare_removal(&mut self, spares: &[Uuid]) -> Result<Plan<'_>, Error> {
        let mut catalog = self.catalog.clone();
        catalog.spares.retain(|spare| !spares.contains(&spare.member.uuid));
        Ok(self.draft(&catalog)?.then(self.rearrange(catalog)))
    }

    /// Begins to fill a new device with what a member holds, which stays in use until then if it has not failed.
    pub async fn replace_device(&mut self, old: Uuid, new: NewDevices) -> Result<(), Error> {
        self.plan_replacement(old, new)?.apply().await
    }

    pub fn plan_replacement(&mut self, old: Uuid, new: NewDevices) -> Result<Plan<'_>, Error> {
        let (mut catalog, name) = (self.catalog.clone(), &self.catalog.name);
        let found = self
            .catalog
            .groups()
            .find_map(|(id, group)| Some((id, group.members.iter().position(|member| member.uuid == old)?)));
        let (id, seat) = found
            .ok_or_else(|| Error::NotFound(format!("the device is in no RAID group of the pool {name}")))?;
        if id == GroupId::Cache && catalog.cache_change.is_some() {
            return Err(Error::Conflict(format!("the cache of {name} is being changed; wait for that")));
        }
        let (Some(group), [device]) = (catalog.group_mut(id), &new.devices[..]) else {
            return Err(Error::Invalid("name one device to take its place".into()));
        };
        let (successor, _) = plan_member(device, group.member_bytes)?;
        if let Some(other) = &group.members[seat].successor {
            return Err(Error::Conflict(format!(
                "{} is taking its place already; `tierline device fail` stops that",
                other.name
            )));
        }
        group.begin_rebuild(seat, successor.clone());
        let mut rebuilt = self.catalog.clone();
        rebuilt.group_mut(id).expect("it was just found").members[seat] = successor.clone();
        Ok(self.draft_with(&catalog, &new)?.ending_as(rebuilt).then(async move {
            self.enlist(vec![successor], new).await?;
            self.rearrange(catalog).await?;
            self.start_sweeps().await
        }))
    }

    /// Stops using a device for good.
    pub async fn fail_device(&mut self, device: Uuid) -> Result<(), Error> {
        self.plan_failures(&[device])?.apply().await
    }

    /// Plans to fail all of the devices, or none.
    pub fn plan_failures(&mut self, devices: &[Uuid]) -> Result<Plan<'_>, Error> {
        let pool = &self.catalog.name;
        let find = |device: &Uuid| {
            let member = self.catalog.members().find(|member| member.uuid == *device);
            member.ok_or_else(|| Error::NotFound(format!("the device is not in the pool {pool}")))
        };
        let members = devices.iter().map(find).collect::<Result<Vec<_>, _>>()?;
        let drives: Vec<_> = members.iter().map(|member| self.heads.drive(member)).collect();
        let names = Vec::from_iter(members.iter().map(|member| &*member.name)).join(" and ");
        let refusal = Error::Conflict(format!(
            "the pool {pool} cannot do without {names}; `tierline device replace` copies a device while it is in use"
        ));

        let mut planned = self.catalog.clone();
        self.heads.mark_failed(&mut planned);
        planned.edit_members(|member, _| member.failed |= devices.contains(&member.uuid));
        if planned.vital_groups().any(GroupRecord::is_lost) {
            return Err(refusal);
        }
        planned.drop_failed_extras();
        let draft = self.draft(&planned)?;
        let outcome = if planned.has_lost_its_cache() { planned.without_cache() } else { planned };
        Ok(draft.ending_as(outcome).then(async move {
            // A reactor may have failed another since the plan was made.
            if !self.heads.roster.fail_all(&drives, "an administrator has failed it") {
                return Err(refusal);
            }
            let mut catalog = self.catalog.clone();
            self.heads.mark_failed(&mut catalog);
            catalog.drop_failed_extras();
            self.rearrange(catalog).await
        }))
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
        self.plan_growth(new, raid, tier, memory_available).await?.apply().await
    }

    /// Without a level, the group gets that of its tier's last if that fits, and else a safe one.
    pub async fn plan_growth(
        &mut self,
        new: NewDevices,
        raid: Option<RaidLevel>,
        tier: Tier,
        memory_available: Option<u64>,
    ) -> Result<Plan<'_>, Error> {
        self.check_sound().await?;
        let (old, name) = (&self.catalog, &self.catalog.name);
        let like_the_last = old
            .hdd
            .iter()
            .rfind(|group| group.tier == tier)
            .map(|group| group.raid)
            .filter(|raid| raid.check_width(new.devices.len()).is_ok());
        let raid = raid.or(like_the_last).unwrap_or(RaidLevel::safe_for(new.devices.len(), false));
        if old.is_redundant() && raid == RaidLevel::None {
            return Err(Error::Conflict(format!(
                "a group without redundancy would put all of the pool {name} at risk; add two HDDs or more"
            )));
        }
        let mut group =
            plan_group(&new.devices, raid)?.ok_or_else(|| Error::Invalid("name the group's HDDs".into()))?;
        group.tier = tier;
        let mut catalog = Catalog { geometry: old.geometry.with_group(&mut group), ..old.clone() };
        if old.has_tier(tier) && !old.tiering.relocation.state.is_under_way() {
            catalog.tiering.relocation = Relocation::rebalancing();
        }
        if let Some(change) = &mut catalog.cache_change {
            (change.geometry.rows, change.geometry.data_rows) =
                (catalog.geometry.rows, catalog.geometry.data_rows);
        }
        catalog.hdd.push(group.clone());
        catalog.geometry.check(&catalog.hdd, catalog.cache.as_ref()).map_err(Error::invalid)?;
        check_memory(catalog.geometry.memory_bytes() - old.geometry.memory_bytes(), memory_available)?;
        Ok(self.draft_with(&catalog, &new)?.then(async move {
            self.enlist(group.members, new).await?;
            self.take_last_group(catalog).await
        }))
    }

    /// Formats the last group of `catalog`, whose devices have been enlisted, and switches to that catalog.
    async fn take_last_group(&mut self, catalog: Catalog) -> Result<(), Error> {
        let (seating, planned) = (self.heads.seating(&catalog), catalog.clone());
        let format = async move |_| {
            format_hdd_tables(&Groups::open(&planned, &seating), &planned, planned.hdd.len() - 1).await
        };
        match self.node.on(0, format).await.flatten() {
            Ok(()) => self.switch(catalog).await.map(|()| self.tiers = Default::default()),
            Err(error) => self.rearrange(self.catalog.clone()).await.and(Err(error)),
        }
    }
}

/// Returns the new members. Without a tier they are for the cache.
pub(super) fn add_spares_to(
    catalog: &mut Catalog,
    devices: &[Arc<dyn Device>],
    tier: Option<Tier>,
) -> Result<Vec<Member>, Error> {
    let (for_cache, tier) = (tier.is_none(), tier.unwrap_or_default());
    let groups: Vec<_> = if for_cache {
        catalog.cache.iter().chain(catalog.next_cache()).collect()
    } else {
        catalog.hdd.iter().filter(|group| group.tier == tier).collect()
    };
    let Some(least) =
        groups.iter().filter(|group| group.raid != RaidLevel::None).map(|group| group.member_bytes).min()
    else {
        let (name, what) =
            (&catalog.name, if for_cache { "cache".into() } else { format!("{} tier", tier.name()) });
        return Err(Error::Conflict(format!(
            "the pool {name} has no redundant {what} that a spare could be rebuilt from"
        )));
    };
    let spare = |device| {
        plan_member(device, least).map(|(member, member_bytes)| Spare {
            member,
            member_bytes,
            for_cache,
            tier,
        })
    };
    let spares = devices.iter().map(spare).collect::<Result<Vec<_>, _>>()?;
    let members = spares.iter().map(|spare| spare.member.clone()).collect();
    catalog.spares.extend(spares);
    Ok(members)
}

/// Returns a new member, and the bytes that its device has for a group.
fn plan_member(device: &Arc<dyn Device>, least_bytes: u64) -> Result<(Member, u64), Error> {
    match plan_group(std::slice::from_ref(device), RaidLevel::None)? {
        Some(GroupRecord { mut members, member_bytes, .. }) if member_bytes >= least_bytes => {
            Ok((members.remove(0), member_bytes))
        }
        _ => {
            let (name, has, needs) =
                (device.name(), ByteSize(device.size()), least_bytes + DEVICE_HEAD_BYTES);
            Err(Error::Invalid(format!(
                "{name} has {has}, and needs {} ({needs} bytes) to stand in for the others",
                ByteSize(needs)
            )))
        }
    }
}
