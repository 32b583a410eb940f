//! The drives of a pool, or of a node cache, and their labels and superblocks. Their I/O runs on a reactor.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use serde::Serialize;
use tierline_datapath::Node;
use tierline_datapath::ownership::lease::Lease;
use tierline_datapath::ownership::reservation;
use tierline_datapath::raid::superblocks::{erase, write};
use tierline_datapath::raid::{Drive, Fence, MemberSlot, Members, Membership, PoolMembers, Set};
use tierline_format::keys::{Holder, PoolKey};
use tierline_format::label::{
    FEATURE_ENCRYPTION, LABEL_OFFSETS, SUPERBLOCK_OFFSETS, SuperblockHeader, encode_superblock,
};
use tierline_format::lease::{CLAIM_OFFSET, HEARTBEAT_OFFSET, Mark};
use tierline_format::{Catalog, Error, GroupRecord, Label, Member};
use tierline_reactor::Buffer;
use tierline_reactor::device::Device;
use uuid::Uuid;

use super::notes::{Annotated, Notes, Sealed};

#[derive(Clone)]
pub(crate) struct DriveState {
    pub drive: Arc<Drive>,
    /// The copy that does not hold the device's newest superblock.
    pub spare_copy: usize,
}

#[derive(Clone)]
pub struct Superblocks {
    superblocks: Vec<DriveState>,
    pub(crate) generation: u64,
    pub(crate) floor: u64,
    pub(crate) notes: Notes,
    pub membership: Arc<Membership>,
    /// Members that were first missed when these were loaded.
    pub(crate) absent: Vec<Member>,
    /// Of an encrypted pool.
    pub(crate) key: Option<PoolKey>,
    /// The devices on which this node has a persistent reservation.
    pub(crate) reserved: BTreeSet<Uuid>,
}

impl Superblocks {
    pub fn blank<'a>(
        pool: &str,
        members: impl IntoIterator<Item = &'a Member>,
        devices: Vec<Arc<dyn Device>>,
    ) -> Self {
        let head = |(member, device)| DriveState { drive: Drive::new(member, Some(device)), spare_copy: 0 };
        let (superblocks, membership) =
            (members.into_iter().zip(devices).map(head).collect(), Membership::new(pool, Lease::unlimited()));
        Self {
            superblocks,
            generation: 0,
            floor: 0,
            notes: Notes::default(),
            membership,
            absent: Vec::new(),
            key: None,
            reserved: BTreeSet::new(),
        }
    }

    /// For looking into the part of a closed pool that `device_of` finds.
    pub fn for_reading(catalog: &Catalog, device_of: impl Fn(&Member) -> Option<Arc<dyn Device>>) -> Self {
        let superblocks = catalog
            .members()
            .map(|member| DriveState { drive: Drive::new(member, device_of(member)), spare_copy: 0 })
            .collect();
        Self {
            superblocks,
            generation: 0,
            floor: 0,
            notes: Notes::default(),
            membership: Membership::new(&catalog.name, Lease::none()),
            absent: Vec::new(),
            key: None,
            reserved: BTreeSet::new(),
        }
    }

    pub(crate) fn new(
        superblocks: Vec<DriveState>,
        newest: &SuperblockHeader,
        membership: Arc<Membership>,
    ) -> Self {
        membership.generation.store(newest.generation.get(), SeqCst);
        Self {
            superblocks,
            generation: newest.generation.get(),
            floor: newest.generation_floor.get(),
            notes: Notes::default(),
            membership,
            absent: Vec::new(),
            key: None,
            reserved: BTreeSet::new(),
        }
    }

    pub(crate) fn with_absent(self, absent: Vec<Member>) -> Self {
        Self { absent, ..self }
    }

    pub fn lease(&self) -> &Lease {
        &self.membership.lease
    }

    pub fn drives(&self) -> impl Iterator<Item = &Arc<Drive>> {
        self.superblocks.iter().map(|head| &head.drive)
    }

    /// Those that have not failed.
    pub fn devices(&self) -> Vec<Arc<dyn Device>> {
        self.drives().filter(|drive| !drive.is_failed()).map(|drive| drive.clone() as _).collect()
    }

    /// Keeps other nodes from writing to the devices that allow that. `node` is this one's number.
    pub(crate) async fn reserve(&mut self, node: u8) {
        let sound = self.drives().filter(|drive| !drive.is_failed());
        let reserve =
            sound.map(async |drive| reservation::reserve(&**drive, node).await.then_some(drive.uuid));
        self.reserved = join_all(reserve).await.into_iter().flatten().collect();
    }

    /// Those that have not failed, and that this node has reserved.
    pub(crate) fn reserved_devices(&self) -> Vec<Arc<dyn Device>> {
        let reserved =
            self.drives().filter(|drive| !drive.is_failed() && self.reserved.contains(&drive.uuid));
        reserved.map(|drive| drive.clone() as _).collect()
    }

    pub fn drive(&self, member: &Member) -> Arc<Drive> {
        self.drives().find(|drive| drive.uuid == member.uuid).expect("every member has a drive").clone()
    }

    pub fn members(&self, group: Option<&GroupRecord>) -> Members {
        let member_slot = |member: &Member| MemberSlot {
            member: self.drive(member),
            replacement: member.successor.as_ref().map(|replacement| self.drive(replacement)),
        };
        Members {
            member_slots: group.iter().flat_map(|group| &group.members).map(member_slot).collect(),
            ciphers: None,
            membership: self.membership.clone(),
        }
    }

    pub fn pool_members(&self, catalog: &Catalog) -> PoolMembers {
        let members = |group: Option<&GroupRecord>, holders: Vec<Holder>| Members {
            ciphers: self.key.as_ref().map(|key| holders.into_iter().map(|it| key.cipher(it)).collect()),
            ..self.members(group)
        };
        PoolMembers {
            hdd: catalog.hdd.iter().map(|group| members(Some(group), Holder::of_hdds(group))).collect(),
            ssd: members(catalog.cache.as_ref(), Holder::of_cache(catalog)),
            node_cache_cipher: self.key.as_ref().map(|key| key.cipher(Holder::NodeCache)),
        }
    }

    pub fn sets(&self, groups: impl IntoIterator<Item = impl Borrow<GroupRecord>>) -> Vec<Set> {
        let set = |members: &[Member], tolerance| Set {
            drives: members.iter().map(|member| self.drive(member)).collect(),
            tolerance,
        };
        let of_group = |group: &GroupRecord| {
            Vec::from_iter(group.sets().map(|members| set(members, group.raid.tolerance())))
        };
        groups.into_iter().flat_map(|group| of_group(group.borrow())).collect()
    }

    /// From now on, drives fail only as far as these groups can do without them.
    pub fn arrange(&self, groups: impl IntoIterator<Item = impl Borrow<GroupRecord>>) -> Result<(), Error> {
        let is_sound = self.membership.arrange(self.drives().cloned().collect(), self.sets(groups));
        is_sound
            .then_some(())
            .ok_or_else(|| Error::Conflict("a device that the change needs has failed".into()))
    }

    /// While a catalog is being replaced, a crash may leave either.
    pub fn arrange_for<'a>(&self, catalogs: impl IntoIterator<Item = &'a Catalog>) -> Result<(), Error> {
        self.arrange(catalogs.into_iter().flat_map(Catalog::vital_groups))
    }

    pub fn mark_failed(&self, catalog: &mut Catalog) {
        catalog.edit_members(|member, _| member.failed = self.drive(member).is_failed());
    }

    /// Lets go of the devices of the members that `catalog` marks as failed, and says whether there were any.
    pub fn release_failed(&mut self, catalog: &Catalog) -> bool {
        let mut any = false;
        for member in catalog.members().filter(|member| member.failed) {
            for head in self
                .superblocks
                .iter_mut()
                .filter(|head| head.drive.uuid == member.uuid && head.drive.has_device())
            {
                (head.drive, any) = (head.drive.detached(), true);
            }
        }
        any
    }

    /// What a pool's superblocks say with this catalog.
    pub fn body(&self, mut catalog: Catalog) -> Result<Annotated, Error> {
        let seal = |key: &PoolKey| key.seal_exports(&std::mem::take(&mut catalog.exports));
        let sealed = Sealed { sealed_exports: self.key.as_ref().map(seal).transpose()? };
        Ok(Annotated { catalog, notes: self.notes.clone(), sealed }.trimmed_to_fit())
    }

    fn encode(&self, pool: Uuid, body: &impl Serialize) -> Result<Buffer, Error> {
        let features = if self.key.is_some() { FEATURE_ENCRYPTION } else { 0 };
        encode_superblock(pool, body, features, self.generation, self.floor)
    }

    /// Gives erased devices the labels and superblocks that the others have, and returns them all.
    pub async fn enlist(mut self, mut new: Self, catalog: &Catalog, claim: Mark) -> Result<Self, Error> {
        // Their generations must not pass the others', or a catalog of theirs could outvote a later one.
        let (superblock, claim) = (self.encode(catalog.uuid, &self.body(catalog.clone())?)?, claim.encode());
        for drive in new.drives() {
            let [first, second] = SUPERBLOCK_OFFSETS.map(|offset| (offset, &superblock[..]));
            write(&**drive, &[first, second, (CLAIM_OFFSET, &claim), (HEARTBEAT_OFFSET, &claim)]).await?;
        }
        new.write_labels(catalog.uuid).await?;
        self.superblocks.append(&mut new.superblocks);
        self.reserved.append(&mut new.reserved);
        Ok(self)
    }

    /// Takes out the devices that `catalog` does not name.
    pub fn dismiss(&mut self, catalog: &Catalog) -> Self {
        let has_left = |head: &mut DriveState| catalog.members().all(|member| member.uuid != head.drive.uuid);
        Self { superblocks: self.superblocks.extract_if(.., has_left).collect(), ..self.clone() }
    }

    /// Writes both copies on every device, one after the other. With both current, losing one to decay
    /// cannot bring back an older catalog.
    pub async fn store(&mut self, pool: Uuid, catalog: &impl Serialize) -> Result<(), Error> {
        for _ in SUPERBLOCK_OFFSETS {
            self.membership.record().await?;
            self.lease().await_valid().await.map_err(|_| Error::Lost)?;
            self.generation += 1;
            self.membership.generation.store(self.generation, SeqCst);
            let (superblock, membership) = (&self.encode(pool, catalog)?, &self.membership);
            let writes =
                self.superblocks.iter_mut().filter(|head| !head.drive.is_failed()).map(async |head| {
                    let parts = [(SUPERBLOCK_OFFSETS[head.spare_copy], &superblock[..])];
                    let written = membership.write_head(&head.drive, Fence::Lease, &parts).await;
                    written.map_err(|error| Error::Device { device: head.drive.name().into(), error })?;
                    head.spare_copy = 1 - head.spare_copy;
                    Ok(())
                });
            join_all(writes).await.into_iter().collect::<Result<(), Error>>()?;
            self.floor = self.generation;
        }
        Ok(self.membership.record().await?)
    }

    /// As [`Self::store`], from off the reactors.
    pub async fn store_from(
        &mut self,
        node: &Node,
        pool: Uuid,
        catalog: impl Serialize + Send + 'static,
    ) -> Result<(), Error> {
        let mut superblocks = self.clone();
        let (result, superblocks) =
            node.on(0, async move |_| (superblocks.store(pool, &catalog).await, superblocks)).await?;
        *self = superblocks;
        result
    }

    /// Makes the devices members of the pool. This is the last step of creating it.
    pub async fn write_labels(&self, pool: Uuid) -> Result<(), Error> {
        for drive in self.drives().filter(|drive| !drive.is_failed()) {
            let label = Label { pool, device: drive.uuid }.encode();
            write(&**drive, &LABEL_OFFSETS.map(|offset| (offset, &label[..]))).await?;
        }
        Ok(())
    }

    pub async fn erase(&self) -> Result<(), Error> {
        for device in self.devices() {
            erase(&*device).await?;
        }
        Ok(())
    }
}
