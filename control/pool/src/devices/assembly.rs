//! Making a pool, or a node cache, of the devices that were found. This runs on a reactor.

use std::sync::Arc;

use futures::future::join_all;
use tierline_datapath::ownership::lease::Lease;
use tierline_datapath::raid::superblocks::{
    Superblock, accused_by, label_of, overwritten_by, superblock_of, write,
};
use tierline_datapath::raid::{Drive, Membership};
use tierline_format::keys::PoolKey;
use tierline_format::{Catalog, DEVICE_HEAD_BYTES, Error, Label, Member, NODE_CACHE_UUID, NodeCacheRecord};
use tierline_reactor::device::{Device, RESERVATION_CONFLICT};
use uuid::Uuid;

use super::notes::{Notes, Sealed};
use super::superblocks::{DriveState, Superblocks};

struct Found {
    device: Arc<dyn Device>,
    label: Label,
    superblock: Superblock,
    /// The devices that it says have failed.
    accused: Vec<Uuid>,
}

struct Assembly {
    found: Vec<Found>,
    /// Why devices that were given cannot be used.
    faults: Vec<Error>,
    superblocks: Vec<DriveState>,
    /// Members that are not there, or of no use, and that were not known to have failed.
    absent: Vec<Member>,
}

async fn examine(device: Arc<dyn Device>, is_node_cache: bool) -> Result<Found, Error> {
    // After a crash of the process alone, what we are about to read may not be durable yet.
    match write(&*device, &[]).await {
        // Another node has reserved it. This one looks again once it has taken that over.
        Err(Error::Device { error: RESERVATION_CONFLICT, .. }) => {}
        flushed => flushed?,
    }
    let (name, whole) = (device.name(), if is_node_cache { "node cache" } else { "pool" });
    let label = label_of(&*device).await?.filter(|label| (label.pool == NODE_CACHE_UUID) == is_node_cache);
    let label = label.ok_or_else(|| Error::Invalid(format!("{name} belongs to no {whole}")))?;
    if let Some(what) = overwritten_by(&*device).await? {
        return Err(Error::Conflict(format!(
            "{name} was in the {whole}, and now holds {what}; it is left alone"
        )));
    }
    let superblock = superblock_of(&*device, label).await?;
    let superblock =
        superblock.ok_or_else(|| Error::Damaged(format!("both superblocks of {name} are unreadable")))?;
    Ok(Found { label, superblock, accused: accused_by(&*device).await?, device })
}

/// If only some devices fail, they get a second chance, as a fault of all may just have ended.
async fn examine_all(devices: &[Arc<dyn Device>], is_node_cache: bool) -> Vec<Result<Found, Error>> {
    let first = join_all(devices.iter().map(|device| examine(device.clone(), is_node_cache))).await;
    let any_works = first.iter().any(Result::is_ok);
    let again = devices.iter().zip(first).map(async |(device, examined)| match examined {
        Err(Error::Device { .. }) if any_works => examine(device.clone(), is_node_cache).await,
        examined => examined,
    });
    join_all(again).await
}

impl Assembly {
    async fn of(devices: Vec<Arc<dyn Device>>, is_node_cache: bool) -> Result<Self, Error> {
        let (mut found, mut faults) = (Vec::<Found>::new(), Vec::new());
        for examined in examine_all(&devices, is_node_cache).await {
            let new = match examined {
                Ok(new) => new,
                Err(error @ Error::Invalid(_)) => return Err(error),
                Err(error) => {
                    faults.push(error);
                    continue;
                }
            };
            let both = |other: &Found| format!("{} and {}", new.device.name(), other.device.name());
            if let Some(other) = found.iter().find(|other| other.label.pool != new.label.pool) {
                return Err(Error::Invalid(format!("{} belong to different pools", both(other))));
            } else if let Some(other) = found.iter().find(|other| other.label == new.label) {
                return Err(Error::Conflict(format!(
                    "{} are copies of one device; leave out the wrong one",
                    both(other)
                )));
            } else if let Some(other) = found.iter().find(|other| {
                other.accused.contains(&new.label.device) && new.accused.contains(&other.label.device)
            }) {
                return Err(Error::Conflict(format!(
                    "{} have each been used without the other; leave out the one whose writes are to be given up",
                    both(other)
                )));
            }
            found.push(new);
        }
        Ok(Self { found, faults, superblocks: Vec::new(), absent: Vec::new() })
    }

    fn is_accused(&self, device: Uuid) -> bool {
        self.found.iter().any(|found| found.accused.contains(&device))
    }

    fn newest(&mut self) -> Result<&Superblock, Error> {
        let trusted = self.found.iter().enumerate().filter(|(_, found)| !self.is_accused(found.label.device));
        match trusted.max_by_key(|(_, found)| found.superblock.header.generation) {
            Some((index, _)) => Ok(&self.found[index].superblock),
            None => {
                Err(self.faults.pop().unwrap_or_else(|| Error::Invalid("name the pool's devices".into())))
            }
        }
    }

    /// The newest catalog that one of its own members has. A crash can leave a later one only on devices that it
    /// dismisses. That change was never finished, and those devices would not be claimed, so it does not count.
    fn current_catalog(&mut self) -> Result<(Catalog, Notes, Sealed), Error> {
        let read = |Superblock { header, body, .. }: &Superblock| {
            // The pool can do without its notes.
            Ok::<_, Error>((
                header.catalog(body)?,
                header.parse(body).unwrap_or_default(),
                header.parse(body)?,
            ))
        };
        let mut trusted: Vec<_> =
            self.found.iter().filter(|found| !self.is_accused(found.label.device)).collect();
        trusted.sort_by_key(|found| found.superblock.header.generation);
        for found in trusted.into_iter().rev() {
            let body = read(&found.superblock)?;
            if body.0.members().any(|member| member.uuid == found.label.device) {
                return Ok(body);
            }
        }
        read(self.newest()?)
    }

    /// Gives a member its device, or marks it as failed.
    fn attach(&mut self, member: &mut Member, member_bytes: u64, floor: u64) {
        member.failed |= self.is_accused(member.uuid);
        let found = self.found.iter().find(|found| found.label.device == member.uuid && !member.failed);
        found.inspect(|found| member.name = found.device.name().into());
        let fault = found.and_then(|found| {
            if found.superblock.header.generation.get() < floor {
                Some("is an old copy of a device of the pool; find the current one")
            } else {
                (found.device.size() - DEVICE_HEAD_BYTES < member_bytes)
                    .then_some("is smaller than when the pool was created")
            }
        });
        let found = found.filter(|_| fault.is_none());
        if self.superblocks.iter().all(|head| head.drive.uuid != member.uuid) {
            self.faults.extend(fault.map(|fault| Error::Conflict(format!("{} {fault}", member.name))));
            self.absent.extend((found.is_none() && !member.failed).then(|| member.clone()));
            let drive = Drive::new(member, found.map(|found| found.device.clone()));
            self.superblocks
                .push(DriveState { drive, spare_copy: found.map_or(0, |found| 1 - found.superblock.copy) });
        }
        member.failed = found.is_none();
    }

    fn refusal(&mut self) -> Error {
        self.faults.pop().unwrap_or_else(|| {
            Error::Incomplete(self.absent.iter().map(|member| member.name.clone()).collect())
        })
    }
}

/// After a reboot, or on another node, a sound member may have the name that a failed one had. Nobody must pull that one.
fn mark_former_names(catalog: &mut Catalog) {
    let sound = catalog.groups().flat_map(|(_, group)| &group.members).filter(|member| !member.failed);
    let taken = Vec::from_iter(sound.map(|member| member.name.clone()));
    catalog.edit_members(|member, _| {
        if member.failed && taken.contains(&member.name) {
            member.name += "(formerly)";
        }
    });
}

/// The newest catalog that some devices have. That of an encrypted pool lacks its exports.
pub(crate) async fn catalog_on(devices: Vec<Arc<dyn Device>>) -> Result<Catalog, Error> {
    Ok(Assembly::of(devices, false).await?.current_catalog()?.0)
}

/// Gives an encrypted pool's catalog its exports. Returns the key if the pool needs one.
pub(crate) fn unseal(
    catalog: &mut Catalog,
    sealed: Sealed,
    key: Option<&PoolKey>,
) -> Result<Option<PoolKey>, Error> {
    if catalog.key.is_none() {
        return Ok(None);
    }
    let name = &catalog.name;
    let key = key.ok_or_else(|| Error::Invalid(format!("the pool {name} is encrypted; pass --key-file")))?;
    let exports = sealed.sealed_exports.and_then(|sealed| key.unseal_exports(&sealed));
    catalog.exports =
        exports.ok_or_else(|| Error::Damaged("the key does not open the pool's exports".into()))?;
    Ok(Some(key.clone()))
}

impl Superblocks {
    /// Finds the newest catalog, and marks the members that are missing, stale or unreadable as failed. Unless it
    /// `allows_absence`, only spares and members that had failed before may be.
    pub async fn load(
        devices: Vec<Arc<dyn Device>>,
        lease: Arc<Lease>,
        allows_absence: bool,
        key: Option<&PoolKey>,
    ) -> Result<(Catalog, Self), Error> {
        let mut assembly = Assembly::of(devices, false).await?;
        let (header, (mut catalog, notes, sealed)) = (assembly.newest()?.header, assembly.current_catalog()?);
        let key = unseal(&mut catalog, sealed, key)?;
        let is_awaited =
            |member: &Member| notes.absentees.iter().any(|absentee| absentee.uuid == member.uuid);
        let retired: Vec<_> = catalog.members().filter(|it| it.failed && !is_awaited(it)).cloned().collect();
        catalog.edit_members(|member, bytes| assembly.attach(member, bytes, header.generation_floor.get()));
        mark_former_names(&mut catalog);

        let mut superblocks = Self::new(
            std::mem::take(&mut assembly.superblocks),
            &header,
            Membership::new(&catalog.name, lease),
        );
        retired.iter().for_each(|member| superblocks.drive(member).retire());
        (superblocks.notes, superblocks.key) = (notes, key);
        let is_spare = |member: &Member| catalog.spares.iter().any(|spare| spare.member.uuid == member.uuid);
        if superblocks.arrange_for([&catalog]).is_err()
            || !(allows_absence || assembly.absent.iter().all(is_spare))
        {
            return Err(assembly.refusal());
        }
        Ok((catalog, superblocks.with_absent(assembly.absent)))
    }

    pub async fn load_node_cache(devices: Vec<Arc<dyn Device>>) -> Result<(NodeCacheRecord, Self), Error> {
        let mut assembly = Assembly::of(devices, true).await?;
        let Superblock { header, body, .. } = assembly.newest()?;
        let (mut record, header) = (header.node_cache(body)?, *header);
        record
            .group
            .edit_members(|member, bytes| assembly.attach(member, bytes, header.generation_floor.get()));
        let superblocks = Self::new(
            std::mem::take(&mut assembly.superblocks),
            &header,
            Membership::new("", Lease::unlimited()),
        );
        superblocks.arrange([&record.group]).map_err(|_| assembly.refusal())?;
        Ok((record, superblocks))
    }
}
