//! The labels and superblocks of the devices of a pool, or of a node cache. Their I/O runs on a reactor.

use std::sync::Arc;

use futures::future::join_all;
use serde::Serialize;
use tierline_reactor::device::Device;
use uuid::Uuid;

use super::head::{Superblock, erase, label_of, superblock_of, write};
use crate::format::label::{LABEL_OFFSETS, SUPERBLOCK_OFFSETS, SuperblockHeader, encode_superblock};
use crate::format::lease::{BEAT_OFFSET, CLAIM_OFFSET, Mark};
use crate::format::{
    Catalog, DEVICE_HEAD_BYTES, GroupRecord, Label, Member, NODE_CACHE_UUID, NodeCacheRecord,
};
use crate::group::Members;
use crate::lease::Lease;
use crate::{Error, Node};

type Groups<T> = fn(&mut T) -> Vec<&mut GroupRecord>;

#[derive(Clone)]
struct Head {
    uuid: Uuid,
    device: Arc<dyn Device>,
    /// The copy that does not hold the device's newest superblock.
    spare_copy: usize,
}

#[derive(Clone)]
pub struct Heads {
    heads: Vec<Head>,
    generation: u64,
    floor: u64,
    pub lease: Arc<Lease>,
}

impl Heads {
    pub fn blank<'a>(members: impl IntoIterator<Item = &'a Member>, devices: Vec<Arc<dyn Device>>) -> Self {
        Self {
            heads: members
                .into_iter()
                .zip(devices)
                .map(|(member, device)| Head { uuid: member.uuid, device, spare_copy: 0 })
                .collect(),
            generation: 0,
            floor: 0,
            lease: Lease::unlimited(),
        }
    }

    /// Finds the newest catalog, and makes sure that `devices` include its members and none is stale.
    pub async fn load(devices: Vec<Arc<dyn Device>>) -> Result<(Catalog, Self), Error> {
        let groups: Groups<Catalog> = |catalog| {
            let next = catalog.cache_change.iter_mut().flat_map(|change| &mut change.cache);
            std::iter::once(&mut catalog.hdd).chain(&mut catalog.cache).chain(next).collect()
        };
        Self::load_with(devices, false, SuperblockHeader::catalog, groups).await
    }

    pub async fn load_node_cache(devices: Vec<Arc<dyn Device>>) -> Result<(NodeCacheRecord, Self), Error> {
        Self::load_with(devices, true, SuperblockHeader::parse, |record: &mut NodeCacheRecord| {
            vec![&mut record.group]
        })
        .await
    }

    async fn load_with<T>(
        devices: Vec<Arc<dyn Device>>,
        is_node_cache: bool,
        parse: fn(&SuperblockHeader, &[u8]) -> Result<T, Error>,
        groups: Groups<T>,
    ) -> Result<(T, Self), Error> {
        let mut found: Vec<(Arc<dyn Device>, Label, Superblock)> = Vec::new();
        for device in devices {
            // After a crash of the process alone, what we are about to read may not be durable yet.
            write(&*device, &[]).await?;
            let name = device.name();
            let label = label_of(&*device)
                .await?
                .filter(|label| (label.pool == NODE_CACHE_UUID) == is_node_cache)
                .ok_or_else(|| {
                    Error::Invalid(format!(
                        "{name} belongs to no {}",
                        if is_node_cache { "node cache" } else { "pool" }
                    ))
                })?;
            if let Some((other, ..)) = found.iter().find(|(_, other, _)| other.pool != label.pool) {
                return Err(Error::Invalid(format!("{name} and {} belong to different pools", other.name())));
            }
            if let Some((other, ..)) = found.iter().find(|(_, other, _)| *other == label) {
                return Err(Error::Conflict(format!(
                    "{name} and {} are copies of one device; leave out the wrong one",
                    other.name()
                )));
            }
            let superblock = superblock_of(&*device, label).await?;
            let superblock = superblock
                .ok_or_else(|| Error::Damaged(format!("both superblocks of {name} are unreadable")))?;
            found.push((device, label, superblock));
        }
        let newest = found
            .iter()
            .map(|(.., superblock)| superblock)
            .max_by_key(|superblock| superblock.header.generation);
        let Superblock { header, body, .. } =
            newest.ok_or_else(|| Error::Invalid("name the pool's devices".into()))?;
        let mut catalog = parse(header, body)?;
        let (generation, floor) = (header.generation.get(), header.generation_floor.get());

        let (mut heads, mut missing) = (Vec::<Head>::new(), Vec::new());
        for group in groups(&mut catalog) {
            for member in &mut group.members {
                let Some((device, _, superblock)) =
                    found.iter().find(|(_, label, _)| label.device == member.uuid)
                else {
                    missing.extend(Some(member.name.clone()).filter(|name| !missing.contains(name)));
                    continue;
                };
                member.name = device.name().into();
                if superblock.header.generation.get() < floor {
                    return Err(Error::Conflict(format!(
                        "{} is an old copy of a device of the pool; find the current one",
                        member.name
                    )));
                }
                if device.size() - DEVICE_HEAD_BYTES < group.member_bytes {
                    return Err(Error::Conflict(format!(
                        "{} is smaller than when the pool was created",
                        member.name
                    )));
                }
                if heads.iter().all(|head| head.uuid != member.uuid) {
                    heads.push(Head {
                        uuid: member.uuid,
                        device: device.clone(),
                        spare_copy: 1 - superblock.copy,
                    });
                }
            }
        }
        if missing.is_empty() {
            Ok((catalog, Self { heads, generation, floor, lease: Lease::unlimited() }))
        } else {
            Err(Error::Incomplete(missing))
        }
    }

    pub fn devices(&self) -> impl Iterator<Item = &Arc<dyn Device>> {
        self.heads.iter().map(|head| &head.device)
    }

    pub fn devices_of(&self, members: &[Member]) -> Vec<Arc<dyn Device>> {
        let head = |member: &Member| self.heads.iter().find(|head| head.uuid == member.uuid);
        members.iter().map(|member| head(member).expect("every member has a head").device.clone()).collect()
    }

    pub fn members(&self, group: Option<&GroupRecord>) -> Members {
        Members::new(self.devices_of(group.map_or(&[], |group| &group.members)), self.lease.clone())
    }

    /// The HDD group and the cache group.
    pub fn groups(&self, catalog: &Catalog) -> (Members, Members) {
        (self.members(Some(&catalog.hdd)), self.members(catalog.cache.as_ref()))
    }

    /// The devices that hold data.
    pub fn ssds_first(&self, catalog: &Catalog) -> Vec<Arc<dyn Device>> {
        let (hdd, ssd) = self.groups(catalog);
        [ssd.devices, hdd.devices].concat()
    }

    /// Gives erased devices the heads that the others have, and returns them all.
    pub async fn enlist(mut self, mut new: Self, catalog: &Catalog, claim: Mark) -> Result<Self, Error> {
        // Their generations must not pass the others', or a catalog of theirs could outvote a later one.
        let (superblock, claim) =
            (encode_superblock(catalog.uuid, catalog, self.generation, self.floor)?, claim.encode());
        for device in new.devices() {
            let [first, second] = SUPERBLOCK_OFFSETS.map(|offset| (offset, &superblock[..]));
            write(&**device, &[first, second, (CLAIM_OFFSET, &claim), (BEAT_OFFSET, &claim)]).await?;
        }
        new.write_labels(catalog.uuid).await?;
        self.heads.append(&mut new.heads);
        Ok(self)
    }

    /// Takes out the devices that `catalog` does not name.
    pub fn dismiss(&mut self, catalog: &Catalog) -> Self {
        let has_left = |head: &mut Head| catalog.members().all(|member| member.uuid != head.uuid);
        Self { heads: self.heads.extract_if(.., has_left).collect(), ..self.clone() }
    }

    /// Writes both copies on every device, one after the other. With both current, losing one to decay
    /// cannot bring back an older catalog.
    pub async fn store(&mut self, pool: Uuid, catalog: &impl Serialize) -> Result<(), Error> {
        for _ in SUPERBLOCK_OFFSETS {
            self.lease.hold().await.map_err(|_| Error::Lost)?;
            self.generation += 1;
            let superblock = &encode_superblock(pool, catalog, self.generation, self.floor)?;
            let writes = self.heads.iter_mut().map(async |head| {
                write(&*head.device, &[(SUPERBLOCK_OFFSETS[head.spare_copy], superblock)]).await?;
                head.spare_copy = 1 - head.spare_copy;
                Ok(())
            });
            join_all(writes).await.into_iter().collect::<Result<(), Error>>()?;
            self.floor = self.generation;
        }
        Ok(())
    }

    /// As [`Self::store`], from off the reactors.
    pub async fn store_from(
        &mut self,
        node: &Node,
        pool: Uuid,
        catalog: impl Serialize + Send + 'static,
    ) -> Result<(), Error> {
        let mut heads = self.clone();
        let (result, heads) = node.on(0, async move |_| (heads.store(pool, &catalog).await, heads)).await?;
        *self = heads;
        result
    }

    /// Makes the devices members of the pool. This is the last step of creating it.
    pub async fn write_labels(&self, pool: Uuid) -> Result<(), Error> {
        for head in &self.heads {
            let label = Label { pool, device: head.uuid }.encode();
            write(&*head.device, &LABEL_OFFSETS.map(|offset| (offset, &label[..]))).await?;
        }
        Ok(())
    }

    pub async fn erase(&self) -> Result<(), Error> {
        for device in self.devices() {
            erase(&**device).await?;
        }
        Ok(())
    }
}
