//! Taking back devices that were away.
//!
//! One that the pool has waited for has missed no write, and is **reattached** as it is. One that was failed has, and
//! **rejoins** by a rebuild of the stripes that were written meanwhile.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tierline_datapath::raid::superblocks::{
    Superblock, accused_by, label_of, mark_at, overwritten_by, superblock_of,
};
use tierline_format::lease::{CLAIM_OFFSET, Page};
use tierline_format::{Catalog, DEVICE_HEAD_BYTES, Error, GroupId, GroupRecord, Label, Member};
use tierline_reactor::device::Device;
use uuid::Uuid;

use super::notes::{Absentee, Returner};
use crate::{NewDevices, Pool, transaction};

/// The earliest are forgotten.
const ABSENTEES_MAX: usize = 256;

/// Brings the notes of failed devices up to date with the drives, and with the catalog that is to be stored.
pub(crate) fn note_absentees(pool: &mut Pool, next: &Catalog) {
    let mut absentees = std::mem::take(&mut pool.superblocks.notes.absentees);
    let drive_of = |uuid| pool.superblocks.drives().find(|drive| drive.uuid == uuid);
    for role in roles(&pool.catalog).filter(|role| drive_of(role.uuid).is_some_and(|it| it.is_failed())) {
        if absentees.iter().all(|known| known.uuid != role.uuid) {
            absentees.push(role);
        }
    }
    absentees.retain_mut(|absentee| {
        let replacement =
            absentee.member_slot.and_then(|member_slot| next.member(member_slot)?.successor.as_deref());
        let is_spare = |uuid| pool.catalog.spares.iter().any(|spare| spare.member.uuid == uuid);
        let is_replaced =
            match replacement.filter(|replacement| replacement.uuid != absentee.uuid) {
                // It will make up for the spare that it has cost.
                Some(replacement) if is_spare(replacement.uuid) => absentee.member_slot.take().is_none(),
                replacement => replacement.is_some(),
            } || [&pool.catalog, next].iter().any(|catalog| is_leaving_cache(catalog, absentee.uuid));
        let drive = drive_of(absentee.uuid);
        if is_replaced {
            drive.inspect(|drive| drive.retire());
        }
        !is_replaced && drive.is_none_or(|drive| !drive.is_retired())
    });
    absentees.drain(..absentees.len().saturating_sub(ABSENTEES_MAX));
    pool.superblocks.notes.absentees = absentees;
    let is_replacement =
        |uuid| next.members().any(|it| it.successor.as_ref().is_some_and(|it| it.uuid == uuid));
    pool.superblocks.notes.returners.retain(|returner| is_replacement(returner.uuid));
}

fn is_leaving_cache(catalog: &Catalog, uuid: Uuid) -> bool {
    let has_it =
        |cache: &Option<GroupRecord>| cache.iter().flat_map(|it| &it.members).any(|it| it.uuid == uuid);
    catalog.cache_change.as_ref().is_some_and(|change| has_it(&catalog.cache) && !has_it(&change.cache))
}

/// Tells the lanes what the devices that have returned still have.
pub(crate) fn brief_lanes(pool: &Pool) {
    for Returner { uuid, generation } in &pool.superblocks.notes.returners {
        let drives = pool.superblocks.drives().filter(|drive| drive.uuid == *uuid);
        drives.for_each(|drive| drive.misses_from.store(*generation, SeqCst));
    }
}

/// The failed devices that [`Pool::rejoin`] would take back, as they were last seen. Those that an administrator has
/// failed, replaced or removed are not among them.
pub fn absent_devices(pool: &Pool) -> Vec<Member> {
    let member = |absentee: &Absentee| Member {
        uuid: absentee.uuid,
        name: absentee.name.clone(),
        failed: false,
        successor: None,
    };
    pool.superblocks.notes.absentees.iter().map(member).collect()
}

/// Has a failed device that answers again catch up in its place. If that is taken, it becomes a spare.
pub async fn rejoin(pool: &mut Pool, uuid: Uuid, device: Arc<dyn Device>) -> Result<(), Error> {
    let absentee = pool.superblocks.notes.absentees.iter().find(|absentee| absentee.uuid == uuid).cloned();
    let (pool_name, name) = (pool.catalog.name.clone(), device.name().to_owned());
    let absentee =
        absentee.ok_or_else(|| Error::NotFound(format!("the pool {pool_name} does not wait for {name}")))?;
    let last = check_returned(pool, uuid, device.clone(), false).await?;

    let new = NewDevices { devices: vec![device], force: true, discard_dirty_data: false };
    let member_slot = absentee.member_slot.and_then(|member_slot| pool.catalog.member(member_slot));
    let role = match member_slot.filter(|member| member.failed && member.successor.is_none()) {
        Some(member) => {
            let seat = member.uuid;
            pool.replace_device(seat, new).await?;
            let replacement = pool.catalog.member(seat).and_then(|member| member.successor.as_ref());
            let generation = last.filter(|_| seat == uuid).and_then(|last| whole_until(&last, uuid));
            let returner =
                replacement.zip(generation).map(|(it, generation)| Returner { uuid: it.uuid, generation });
            pool.superblocks.notes.returners.extend(returner);
            brief_lanes(pool);
            if returner.is_some() { "is catching up" } else { "is being rebuilt" }
        }
        None => pool.add_spares(new, absentee.tier).await.map(|()| "is now a spare")?,
    };
    pool.superblocks.drives().filter(|drive| drive.uuid == uuid).for_each(|drive| drive.retire());
    pool.superblocks.notes.absentees.retain(|absentee| absentee.uuid != uuid);
    tracing::info!(
        event = "device.rejoining",
        pool = pool_name,
        "{name} of the pool {pool_name} answers again, and {role}"
    );
    transaction::write_superblocks(pool, pool.catalog.clone()).await
}

/// The generation of a device's last superblock, if that shows it as a member of HDDs which had all its stripes.
fn whole_until(Superblock { header, body, .. }: &Superblock, uuid: Uuid) -> Option<u32> {
    let catalog = header.catalog(body).ok()?;
    let mut groups = catalog.hdd.iter().filter(|group| group.layout.is_some());
    groups
        .any(|group| group.members.iter().any(|member| member.uuid == uuid && !member.failed))
        .then_some(())?;
    header.generation.get().try_into().ok()
}

/// The devices that are in use and fail their requests, as one does that was unplugged.
pub fn erring_devices(pool: &Pool) -> Vec<Member> {
    let is_erring = |member: &&Member| pool.superblocks.drive(member).is_erring();
    pool.catalog
        .members()
        .filter(is_erring)
        .map(|member| Member { successor: None, ..member.clone() })
        .collect()
}

/// Has a member that errs go on with `device`, which is the same disk as it has been plugged in again.
pub async fn reattach(pool: &mut Pool, uuid: Uuid, device: Arc<dyn Device>) -> Result<(), Error> {
    let (pool_name, name) = (pool.catalog.name.clone(), device.name().to_owned());
    check_returned(pool, uuid, device.clone(), true).await?;
    crate::failover::reserve_again(pool, uuid, device.clone()).await?;
    let mut needed_bytes = 0;
    pool.catalog
        .edit_members(|member, bytes| needed_bytes = if member.uuid == uuid { bytes } else { needed_bytes });
    let drive = pool.superblocks.drives().find(|drive| drive.uuid == uuid && drive.is_erring());
    let drive = drive.filter(|_| device.size() >= DEVICE_HEAD_BYTES + needed_bytes);
    drive
        .ok_or_else(|| Error::Conflict(format!("the pool {pool_name} has no use for {name}")))?
        .reattach(device);
    pool.catalog.edit_members(|member, _| {
        if member.uuid == uuid {
            member.name.clone_from(&name);
        }
    });
    tracing::info!(
        event = "device.reattached",
        pool = pool_name,
        "the pool {pool_name} has found a device again, as {name}"
    );
    Ok(())
}

/// Makes sure that a device is that member, and has not been used without the others. If it `is_current`, it must
/// also have missed nothing. Returns its last superblock.
async fn check_returned(
    pool: &Pool,
    uuid: Uuid,
    device: Arc<dyn Device>,
    is_current: bool,
) -> Result<Option<Superblock>, Error> {
    let (label, superblocks, tag) =
        (Label { pool: pool.catalog.uuid, device: uuid }, pool.superblocks.clone(), pool.tag);
    let check = pool.node.on(0, async move |engine| {
        let refusal = |reason| Err(Error::Conflict(format!("{} {reason}", device.name())));
        if label_of(&*device).await? != Some(label) || overwritten_by(&*device).await?.is_some() {
            return refusal("is not the device that the pool lacks");
        }
        let last = superblock_of(&*device, label).await?;
        let generation = last.as_ref().map(|it| it.header.generation.get());
        let is_in_use =
            |uuid: &Uuid| superblocks.drives().any(|drive| drive.uuid == *uuid && !drive.is_failed());
        if generation > Some(superblocks.generation) || accused_by(&*device).await?.iter().any(is_in_use) {
            return refusal(
                "has been used without the pool's other devices, and may have writes that they lack",
            );
        }
        let claim = engine.keepers.borrow().get(&tag).ok_or(Error::Lost)?.claim;
        let is_ours = mark_at(&*device, CLAIM_OFFSET).await? == Page::Marked(claim);
        if is_current && (generation < Some(superblocks.floor) || !is_ours) {
            return refusal("is an old copy of a device of the pool, or another node has claimed it");
        }
        Ok(last)
    });
    check.await?
}

/// Each device as it would be noted if it failed.
fn roles(catalog: &Catalog) -> impl Iterator<Item = Absentee> {
    let absentee = |device: &Member, member_slot, tier| Absentee {
        uuid: device.uuid,
        name: device.name.clone(),
        member_slot,
        tier,
    };
    let seated = catalog.groups().flat_map(move |(id, group)| {
        let tier = (id != GroupId::Cache).then_some(group.tier);
        group.members.iter().flat_map(move |member| {
            let devices = std::iter::once(member).chain(member.successor.as_deref());
            devices.map(move |device| absentee(device, Some(member.uuid), tier))
        })
    });
    let spares = catalog.spares.iter();
    seated.chain(
        spares.map(move |spare| absentee(&spare.member, None, (!spare.for_cache).then_some(spare.tier))),
    )
}
