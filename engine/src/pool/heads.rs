//! The labels and superblocks of the devices of a pool, or of a node cache. Their I/O runs on a reactor.

use std::sync::Arc;

use futures::future::join_all;
use serde::Serialize;
use tierline_reactor::Buffer;
use tierline_reactor::device::{Device, IoError};

use uuid::Uuid;

use crate::address::BLOCK_BYTES;
use crate::format::label::{LABEL_OFFSETS, SUPERBLOCK_OFFSETS, SuperblockHeader, encode_superblock};
use crate::format::{
    Catalog, DEVICE_HEAD_BYTES, GroupRecord, Label, Member, NODE_CACHE_UUID, NodeCacheRecord,
};
use crate::group::{Members, persist};
use crate::{Error, Node};

/// Which pool a device belongs to, if any.
pub async fn read_label(node: &Node, device: Arc<dyn Device>) -> Result<Option<Label>, Error> {
    node.on(0, async move |_| label_of(&*device).await).await?
}

fn failed(device: &dyn Device) -> impl Fn(IoError) -> Error {
    |error| Error::Device { device: device.name().into(), error }
}

pub async fn read(device: &dyn Device, offset: u64, len: usize) -> Result<Buffer, Error> {
    let (channel, mut data) = (device.channel(), Buffer::recycled(len));
    persist(async || channel.read(offset, &mut data).await).await.map_err(failed(device))?;
    Ok(data)
}

/// Writes each of `parts`, and flushes.
pub async fn write(device: &dyn Device, parts: &[(u64, &[u8])]) -> Result<(), Error> {
    let channel = device.channel();
    for (offset, data) in parts {
        persist(async || channel.write(*offset, data).await).await.map_err(failed(device))?;
    }
    channel.flush().await.map_err(failed(device))
}

pub async fn label_of(device: &dyn Device) -> Result<Option<Label>, Error> {
    for offset in LABEL_OFFSETS.into_iter().filter(|_| device.size() >= DEVICE_HEAD_BYTES) {
        if let Some(label) = Label::decode(&read(device, offset, BLOCK_BYTES).await?) {
            return Ok(Some(label));
        }
    }
    Ok(None)
}

/// A device's newer intact superblock.
pub struct Superblock {
    pub header: SuperblockHeader,
    pub body: Buffer,
    copy: usize,
}

pub async fn superblock_of(device: &dyn Device, label: Label) -> Result<Option<Superblock>, Error> {
    let mut newest: Option<Superblock> = None;
    for (copy, offset) in SUPERBLOCK_OFFSETS.into_iter().enumerate() {
        let header = SuperblockHeader::decode(&read(device, offset, BLOCK_BYTES).await?, label.pool);
        let is_newer = |header: &SuperblockHeader| {
            newest.as_ref().is_none_or(|newest| header.generation > newest.header.generation)
        };
        if let Some(header) = header.filter(is_newer) {
            let body = read(device, offset + BLOCK_BYTES as u64, header.body_bytes()).await?;
            newest = header.matches(&body).then_some(Superblock { header, body, copy }).or(newest);
        }
    }
    Ok(newest)
}

type Groups<T> = fn(&mut T) -> Vec<&mut GroupRecord>;

#[derive(Clone)]
struct Head {
    device: Arc<dyn Device>,
    /// The copy that does not hold the device's newest superblock.
    spare_copy: usize,
}

#[derive(Clone)]
pub struct Heads {
    /// In the order of [`Catalog::members`].
    heads: Vec<Head>,
    generation: u64,
    floor: u64,
}

impl Heads {
    pub fn blank(devices: impl Iterator<Item = Arc<dyn Device>>) -> Self {
        Self {
            heads: devices.map(|device| Head { device, spare_copy: 0 }).collect(),
            generation: 0,
            floor: 0,
        }
    }

    /// Finds the newest catalog, and makes sure that `devices` are exactly its members and none is stale.
    pub async fn load(devices: Vec<Arc<dyn Device>>) -> Result<(Catalog, Self), Error> {
        let groups: Groups<Catalog> =
            |catalog| std::iter::once(&mut catalog.hdd).chain(&mut catalog.cache).collect();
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

        let (mut heads, mut missing) = (Vec::new(), Vec::new());
        for group in groups(&mut catalog) {
            for member in &mut group.members {
                let Some((device, _, superblock)) =
                    found.iter().find(|(_, label, _)| label.device == member.uuid)
                else {
                    missing.push(member.name.clone());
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
                heads.push(Head { device: device.clone(), spare_copy: 1 - superblock.copy });
            }
        }
        if missing.is_empty() {
            Ok((catalog, Self { heads, generation, floor }))
        } else {
            Err(Error::Incomplete(missing))
        }
    }

    pub fn devices(&self) -> impl Iterator<Item = &Arc<dyn Device>> {
        self.heads.iter().map(|head| &head.device)
    }

    /// The HDD group and the cache group.
    pub fn groups(&self, catalog: &Catalog) -> (Members, Members) {
        let mut hdd: Vec<_> = self.devices().cloned().collect();
        let ssd = hdd.split_off(catalog.hdd.members.len());
        (Members::new(hdd), Members::new(ssd))
    }

    /// Writes both copies on every device, one after the other. With both current, losing one to decay
    /// cannot bring back an older catalog.
    pub async fn store(&mut self, pool: Uuid, catalog: &impl Serialize) -> Result<(), Error> {
        for _ in SUPERBLOCK_OFFSETS {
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
    pub async fn write_labels(
        &self,
        pool: Uuid,
        members: impl Iterator<Item = &Member>,
    ) -> Result<(), Error> {
        for (head, member) in self.heads.iter().zip(members) {
            let label = Label { pool, device: member.uuid }.encode();
            write(&*head.device, &LABEL_OFFSETS.map(|offset| (offset, &label[..]))).await?;
        }
        Ok(())
    }

    /// Zeroes the labels, the reserved space after them, and the superblocks' headers.
    pub async fn erase(&self) -> Result<(), Error> {
        let zeros = Buffer::zeroed(SUPERBLOCK_OFFSETS[0] as usize + BLOCK_BYTES);
        for head in &self.heads {
            // The labels go first, so that a crash cannot leave one without its superblocks.
            write(&*head.device, &LABEL_OFFSETS.map(|offset| (offset, &zeros[..BLOCK_BYTES]))).await?;
            write(&*head.device, &LABEL_OFFSETS.map(|offset| (offset, &zeros[..]))).await?;
        }
        Ok(())
    }
}
