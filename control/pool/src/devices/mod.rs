//! Giving a pool that serves more devices, or others: spares, replacements and RAID groups.

pub(crate) mod assembly;
pub(crate) mod enlargement;
pub(crate) mod erasure;
pub(crate) mod mending;
pub(crate) mod notes;
pub(crate) mod ownership;
pub mod returns;
pub(crate) mod superblocks;
pub(crate) mod switch;

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_format::{Catalog, DEVICE_HEAD_BYTES, Error, GroupId, GroupRecord, Member, RaidLevel, Spare};
use tierline_policies::tiering::{Relocation, Tier};
use tierline_reactor::device::Device;
use uuid::Uuid;

use self::erasure::Erasure;
use self::superblocks::Superblocks;
use crate::Pool;
use crate::create::{bytes_after_label, check_device_count, check_memory, plan_group};
use crate::jobs::scans;
use crate::plan::{Draft, Plan};
use crate::transaction::{self, Purpose, Transaction};

/// Devices that are to be erased and taken into a pool.
#[derive(Clone, Default)]
pub struct NewDevices {
    pub devices: Vec<Arc<dyn Device>>,
    /// Erase a filesystem, a partition table or another pool.
    pub force: bool,
    /// Erase even a cache that has writes its pool's HDDs lack.
    pub discard_dirty_data: bool,
}

fn erasure_of(pool: &Pool, new: &NewDevices) -> Erasure {
    let NewDevices { devices, force, discard_dirty_data } = new.clone();
    Erasure { devices, force, discard_dirty_data, former_pool: Some(pool.catalog.uuid) }
}

/// For a transaction that names the `new` devices.
pub(crate) fn draft_with(pool: &Pool, transaction: &Transaction, new: &NewDevices) -> Result<Draft, Error> {
    check_device_count(pool.catalog.members().count() + new.devices.len())?;
    Ok(transaction.draft().erasing(&pool.node, erasure_of(pool, new)))
}

/// Makes devices whole members, before any catalog names them.
pub(crate) async fn enlist(pool: &mut Pool, members: Vec<Member>, new: NewDevices) -> Result<(), Error> {
    let erasure = erasure_of(pool, &new);
    let (tag, own, catalog, superblocks) =
        (pool.tag, pool.node.identity, pool.catalog.clone(), pool.superblocks.clone());
    let number = pool.node.failover_number;
    let enlist = pool.node.on(0, async move |engine| {
        let mut new = Superblocks::blank(&catalog.name, &members, new.devices);
        // One that the other node had when it died is still reserved. It must not be taken from a node that uses it.
        if catalog.failover.is_some() {
            erasure.vet(&own).await?;
            superblocks.lease().await_valid().await.map_err(|_| Error::Lost)?;
            new.reserve(number).await;
        }
        erasure.erase(&own).await?;
        let claim = engine.keepers.borrow().get(&tag).ok_or(Error::Lost)?.claim;
        superblocks.enlist(new, &catalog, claim).await
    });
    pool.superblocks = enlist.await??;
    Ok(())
}

pub async fn plan_spares(pool: &mut Pool, new: NewDevices, tier: Option<Tier>) -> Result<Plan<'_>, Error> {
    let mut catalog = pool.catalog.clone();
    let members = add_spares_to(&mut catalog, &new.devices, tier)?;
    let transaction = Transaction::prepare(pool, Purpose::Devices, catalog).await?;
    Ok(draft_with(pool, &transaction, &new)?.then(async move {
        enlist(pool, members, new).await?;
        transaction.commit(pool).await
    }))
}

pub async fn plan_spare_removal<'a>(pool: &'a mut Pool, spares: &[Uuid]) -> Result<Plan<'a>, Error> {
    let mut catalog = pool.catalog.clone();
    catalog.spares.retain(|spare| !spares.contains(&spare.member.uuid));
    Ok(Transaction::prepare(pool, Purpose::Devices, catalog).await?.into_plan(pool))
}

pub async fn plan_replacement(pool: &mut Pool, old: Uuid, new: NewDevices) -> Result<Plan<'_>, Error> {
    let (mut catalog, name) = (pool.catalog.clone(), &pool.catalog.name);
    let found = pool
        .catalog
        .groups()
        .find_map(|(id, group)| Some((id, group.members.iter().position(|member| member.uuid == old)?)));
    let (id, member_slot) =
        found.ok_or_else(|| Error::NotFound(format!("the device is in no RAID group of the pool {name}")))?;
    if id == GroupId::Cache && catalog.cache_change.is_some() {
        return Err(Error::Conflict(format!("the cache of {name} is being changed; wait for that")));
    }
    let (Some(group), [device]) = (catalog.group_mut(id), &new.devices[..]) else {
        return Err(Error::Invalid("name one device to take its place".into()));
    };
    let (replacement, _) = plan_member(device, group.bytes_of_member(member_slot))?;
    if let Some(other) = &group.members[member_slot].successor {
        return Err(Error::Conflict(format!(
            "{} is taking its place already; `tierline device fail` stops that",
            other.name
        )));
    }
    group.begin_rebuild(member_slot, replacement.clone());
    let mut rebuilt = pool.catalog.clone();
    rebuilt.group_mut(id).expect("it was just found").members[member_slot] = replacement.clone();
    let transaction = Transaction::prepare(pool, Purpose::Devices, catalog).await?;
    Ok(draft_with(pool, &transaction, &new)?.ending_as(rebuilt).then(async move {
        enlist(pool, vec![replacement], new).await?;
        transaction.commit(pool).await?;
        scans::start(pool).await
    }))
}

/// Plans to fail all of the devices, or none.
pub async fn plan_failures<'a>(pool: &'a mut Pool, devices: &[Uuid]) -> Result<Plan<'a>, Error> {
    let pool_name = &pool.catalog.name;
    let find = |device: &Uuid| {
        let member = pool.catalog.members().find(|member| member.uuid == *device);
        member.ok_or_else(|| Error::NotFound(format!("the device is not in the pool {pool_name}")))
    };
    let members = devices.iter().map(find).collect::<Result<Vec<_>, _>>()?;
    let drives: Vec<_> = members.iter().map(|member| pool.superblocks.drive(member)).collect();
    let names = Vec::from_iter(members.iter().map(|member| &*member.name)).join(" and ");
    let refusal = Error::Conflict(format!(
        "the pool {pool_name} cannot do without {names}; `tierline device replace` copies a device while it is in use"
    ));

    let mut planned = pool.catalog.clone();
    pool.superblocks.mark_failed(&mut planned);
    planned.edit_members(|member, _| member.failed |= devices.contains(&member.uuid));
    if planned.vital_groups().any(|group| group.is_lost()) {
        return Err(refusal);
    }
    planned.drop_failed_extras();
    let draft = Transaction::prepare(pool, Purpose::Devices, planned.clone()).await?.draft();
    let outcome = planned.without_lost_cache();
    Ok(draft.ending_as(outcome).then(async move {
        // A reactor may have failed another since the plan was made.
        if !pool.superblocks.membership.fail_all(&drives, "an administrator has failed it") {
            return Err(refusal);
        }
        let mut catalog = pool.catalog.clone();
        pool.superblocks.mark_failed(&mut catalog);
        catalog.drop_failed_extras();
        transaction::commit(pool, catalog).await
    }))
}

/// Without a level, the group gets that of its tier's last if that fits, and else a safe one.
pub async fn plan_growth(
    pool: &mut Pool,
    new: NewDevices,
    raid: Option<RaidLevel>,
    tier: Tier,
    memory_available: Option<u64>,
) -> Result<Plan<'_>, Error> {
    pool.check_sound().await?;
    let (old, name) = (&pool.catalog, &pool.catalog.name);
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
    let mut catalog = old.clone();
    if old.has_tier(tier) && !old.tiering.relocation.state.is_under_way() {
        catalog.tiering.relocation = Relocation::rebalancing();
    }
    catalog.add_group(group.clone());
    catalog.geometry.check(&catalog.hdd, catalog.cache.as_ref()).map_err(Error::invalid)?;
    check_memory(catalog.geometry.memory_bytes() - old.geometry.memory_bytes(), memory_available)?;
    let transaction = Transaction::prepare(pool, Purpose::Command, catalog.clone()).await?;
    Ok(draft_with(pool, &transaction, &new)?.then(async move {
        enlist(pool, group.members, new).await?;
        switch::switch_to(pool, catalog).await.map(|()| pool.jobs.relocation = Default::default())
    }))
}

/// Returns the new members. Without a tier they are for the cache.
pub(crate) fn add_spares_to(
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
    let bytes = bytes_after_label(device.size());
    match plan_group(std::slice::from_ref(device), RaidLevel::None)? {
        Some(GroupRecord { mut members, .. }) if bytes >= least_bytes => Ok((members.remove(0), bytes)),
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
