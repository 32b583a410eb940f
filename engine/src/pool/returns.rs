//! Taking back devices that were away.
//!
//! One that the pool has waited for has missed no write, and is **reattached** as it is. One that was failed has, and
//! **rejoins** by a rebuild.

use std::sync::Arc;

use tierline_reactor::device::Device;
use uuid::Uuid;

use super::notes::Absentee;
use super::{NewDevices, Pool};
use crate::Error;
use crate::format::lease::{CLAIM_OFFSET, Page};
use crate::format::{Catalog, DEVICE_HEAD_BYTES, GroupId, Label, Member};
use crate::raid::head::{accused_by, label_of, mark_at, overwritten_by, superblock_of};

/// The earliest are forgotten.
const ABSENTEES_MAX: usize = 256;

impl Catalog {
    /// Each device as it would be noted if it failed.
    fn roles(&self) -> impl Iterator<Item = Absentee> {
        let absentee = |device: &Member, seat, tier| Absentee {
            uuid: device.uuid,
            name: device.name.clone(),
            seat,
            tier,
        };
        let seated = self.groups().flat_map(move |(id, group)| {
            let tier = (id != GroupId::Cache).then_some(group.tier);
            group.members.iter().flat_map(move |member| {
                let devices = std::iter::once(member).chain(member.successor.as_deref());
                devices.map(move |device| absentee(device, Some(member.uuid), tier))
            })
        });
        let spares = self.spares.iter();
        seated.chain(
            spares.map(move |spare| absentee(&spare.member, None, (!spare.for_cache).then_some(spare.tier))),
        )
    }

    fn member(&self, uuid: Uuid) -> Option<&Member> {
        self.members().find(|member| member.uuid == uuid)
    }
}

impl Pool {
    /// Brings the notes of failed devices up to date with the drives, and with the catalog that is to be stored.
    pub(super) fn note_absentees(&mut self, next: &Catalog) {
        let mut absentees = std::mem::take(&mut self.heads.notes.absentees);
        let drive_of = |uuid| self.heads.drives().find(|drive| drive.uuid == uuid);
        for role in self.catalog.roles().filter(|role| drive_of(role.uuid).is_some_and(|it| it.is_failed())) {
            if absentees.iter().all(|known| known.uuid != role.uuid) {
                absentees.push(role);
            }
        }
        absentees.retain_mut(|absentee| {
            let successor = absentee.seat.and_then(|seat| next.member(seat)?.successor.as_deref());
            let is_spare = |uuid| self.catalog.spares.iter().any(|spare| spare.member.uuid == uuid);
            let is_replaced = match successor.filter(|successor| successor.uuid != absentee.uuid) {
                // It will make up for the spare that it has cost.
                Some(successor) if is_spare(successor.uuid) => absentee.seat.take().is_none(),
                successor => successor.is_some(),
            };
            let drive = drive_of(absentee.uuid);
            if is_replaced {
                drive.inspect(|drive| drive.retire());
            }
            !is_replaced && drive.is_none_or(|drive| !drive.is_retired())
        });
        absentees.drain(..absentees.len().saturating_sub(ABSENTEES_MAX));
        self.heads.notes.absentees = absentees;
    }

    /// The failed devices that [`Self::rejoin`] would take back, as they were last seen. Those that an administrator has
    /// failed or replaced are not among them.
    pub fn absent_devices(&self) -> Vec<Member> {
        let member = |absentee: &Absentee| Member {
            uuid: absentee.uuid,
            name: absentee.name.clone(),
            failed: false,
            successor: None,
        };
        self.heads.notes.absentees.iter().map(member).collect()
    }

    /// Erases a failed device that answers again, and rebuilds it in its place. If that is taken, it becomes a spare.
    pub async fn rejoin(&mut self, uuid: Uuid, device: Arc<dyn Device>) -> Result<(), Error> {
        let absentee = self.heads.notes.absentees.iter().find(|absentee| absentee.uuid == uuid).cloned();
        let (pool, name) = (self.catalog.name.clone(), device.name().to_owned());
        let absentee =
            absentee.ok_or_else(|| Error::NotFound(format!("the pool {pool} does not wait for {name}")))?;
        self.check_returned(uuid, device.clone(), false).await?;

        let new = NewDevices { devices: vec![device], force: true, discard_dirty_data: false };
        let seat = absentee.seat.and_then(|seat| self.catalog.member(seat));
        let role = match seat.filter(|member| member.failed && member.successor.is_none()) {
            Some(member) => self.replace_device(member.uuid, new).await.map(|()| "is being rebuilt")?,
            None => self.add_spares(new, absentee.tier).await.map(|()| "is now a spare")?,
        };
        self.heads.drives().filter(|drive| drive.uuid == uuid).for_each(|drive| drive.retire());
        self.heads.notes.absentees.retain(|absentee| absentee.uuid != uuid);
        tracing::info!(
            event = "device.rejoining",
            pool,
            "{name} of the pool {pool} answers again, and {role}"
        );
        self.store(self.catalog.clone()).await
    }

    /// The devices that are in use and fail their requests, as one does that was unplugged.
    pub fn erring_devices(&self) -> Vec<Member> {
        let is_erring = |member: &&Member| self.heads.drive(member).is_erring();
        self.catalog
            .members()
            .filter(is_erring)
            .map(|member| Member { successor: None, ..member.clone() })
            .collect()
    }

    /// Has a member that errs go on with `device`, which is the same disk as it has been plugged in again.
    pub async fn reattach(&mut self, uuid: Uuid, device: Arc<dyn Device>) -> Result<(), Error> {
        let (pool, name) = (self.catalog.name.clone(), device.name().to_owned());
        self.check_returned(uuid, device.clone(), true).await?;
        let mut needed_bytes = 0;
        self.catalog.edit_members(|member, bytes| {
            needed_bytes = if member.uuid == uuid { bytes } else { needed_bytes }
        });
        let drive = self.heads.drives().find(|drive| drive.uuid == uuid && drive.is_erring());
        let drive = drive.filter(|_| device.size() >= DEVICE_HEAD_BYTES + needed_bytes);
        drive
            .ok_or_else(|| Error::Conflict(format!("the pool {pool} has no use for {name}")))?
            .reattach(device);
        self.catalog.edit_members(|member, _| {
            if member.uuid == uuid {
                member.name.clone_from(&name);
            }
        });
        tracing::info!(
            event = "device.reattached",
            pool,
            "the pool {pool} has found a device again, as {name}"
        );
        Ok(())
    }

    /// Makes sure that a device is that member, and has not been used without the others. If it `is_current`, it must
    /// also have missed nothing.
    async fn check_returned(
        &self,
        uuid: Uuid,
        device: Arc<dyn Device>,
        is_current: bool,
    ) -> Result<(), Error> {
        let (label, heads, tag) =
            (Label { pool: self.catalog.uuid, device: uuid }, self.heads.clone(), self.tag);
        let check = self.node.on(0, async move |engine| {
            let refusal = |reason| Err(Error::Conflict(format!("{} {reason}", device.name())));
            if label_of(&*device).await? != Some(label) || overwritten_by(&*device).await?.is_some() {
                return refusal("is not the device that the pool lacks");
            }
            let generation = superblock_of(&*device, label).await?.map(|it| it.header.generation.get());
            let is_in_use =
                |uuid: &Uuid| heads.drives().any(|drive| drive.uuid == *uuid && !drive.is_failed());
            if generation > Some(heads.generation) || accused_by(&*device).await?.iter().any(is_in_use) {
                return refusal(
                    "has been used without the pool's other devices, and may have writes that they lack",
                );
            }
            let claim = engine.keepers.borrow().get(&tag).ok_or(Error::Lost)?.claim;
            let is_ours = mark_at(&*device, CLAIM_OFFSET).await? == Page::Marked(claim);
            if is_current && (generation < Some(heads.floor) || !is_ours) {
                return refusal("is an old copy of a device of the pool, or another node has claimed it");
            }
            Ok(())
        });
        check.await?
    }
}
