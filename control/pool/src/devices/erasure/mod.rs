//! Taking devices into use: the checks that keep them from being formatted by accident, and the erasing.

mod read_back;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytesize::ByteSize;
use tierline_datapath::Node;
use tierline_datapath::ownership::Survey;
use tierline_datapath::raid::superblocks::{self, label_of, superblock_of, tag_of};
use tierline_datapath::volume::lane::{Opening, recover_slots};
use tierline_format::address::{BLOCK_BYTES, SECTOR_BYTES};
use tierline_format::cache_parts::CachePart;
use tierline_format::signature::{self, EDGE_BYTES, end_offset};
use tierline_format::{
    Catalog, DEVICE_HEAD_BYTES, Error, GroupRecord, Identity, Label, Member, NODE_CACHE_UUID,
};
use tierline_reactor::Buffer;
use tierline_reactor::device::{Device, Signature};
use uuid::Uuid;

use super::superblocks::Superblocks;
use crate::NewDevices;

pub struct Erasure {
    pub devices: Vec<Arc<dyn Device>>,
    pub force: bool,
    pub discard_dirty_data: bool,
    /// The pool that takes them, which needs nothing of a device that it has given up.
    pub former_pool: Option<Uuid>,
}

impl Erasure {
    /// Makes sure that it may have them all, and says what each holds. It writes nothing.
    pub async fn vet(&self, own: &Identity) -> Result<Vec<Option<String>>, Error> {
        let mut labels = Vec::new();
        for device in &self.devices {
            labels.push(label_of(&**device).await?);
        }
        let (mut labelled, mut contents) = (Vec::new(), Vec::new());
        for (device, label) in self.devices.iter().zip(&labels) {
            if self.force && label.is_some_and(|label| Some(label.pool) == self.former_pool) {
                contents.push(None);
                continue;
            }
            contents.push(check_unused(&**device, *label, &labels, self).await?);
            labelled.extend(label.map(|_| device.clone()));
        }
        let survey = Survey::take(&labelled).await?;
        survey.await_vacancy(own).await?;
        for device in survey.claimed_devices(own).filter(|_| !self.discard_dirty_data) {
            check_whole(&**device, &labels).await?;
        }
        Ok(contents)
    }

    /// Leaves every device as it was unless it may have them all, and no two are one.
    pub async fn erase(&self, own: &Identity) -> Result<(), Error> {
        self.vet(own).await?;
        read_back::check_distinct(&self.devices).await?;
        for device in &self.devices {
            // One that returns to its pool keeps its stripes, which may reach its end.
            let pool = superblocks::label_of(&**device).await.ok().flatten().map(|label| label.pool);
            let is_returning = pool.is_some_and(|pool| Some(pool) == self.former_pool)
                && superblocks::overwritten_by(&**device).await?.is_none();
            superblocks::erase(&**device).await?;
            if !is_returning {
                erase_signatures(&**device).await?;
            }
        }
        Ok(())
    }
}

/// Zeroes both edges, and the page of each signature that was found between them.
async fn erase_signatures(device: &dyn Device) -> Result<(), Error> {
    let (zeros, end) = (Buffer::zeroed(EDGE_BYTES), end_offset(device.size()));
    let offsets = device.signatures().iter().filter_map(|signature| signature.offset);
    let between = offsets.filter(|offset| (EDGE_BYTES as u64..end).contains(offset));
    let pages = between.map(|offset| (offset - offset % BLOCK_BYTES as u64, &zeros[..BLOCK_BYTES]));
    let parts: Vec<_> = pages.chain([(0, &zeros[..]), (end, &zeros[..])]).collect();
    // GPT and firmware RAID use the very last sectors. Only a file or a block device takes less than a page.
    let last_sectors = (device.size() % BLOCK_BYTES as u64) as usize / SECTOR_BYTES * SECTOR_BYTES;
    if last_sectors > 0 {
        let _ = device.channel().write(end + EDGE_BYTES as u64, &zeros[..last_sectors]).await;
    }
    superblocks::write(device, &parts).await
}

/// Fails where taking the devices would for what is on them, and otherwise says what each holds. It writes nothing.
pub async fn survey(node: &Node, new: NewDevices) -> Result<Vec<Option<String>>, Error> {
    let (NewDevices { devices, force, discard_dirty_data }, own) = (new, node.identity);
    if let Some(small) = devices.iter().find(|device| device.size() < DEVICE_HEAD_BYTES) {
        return Err(Error::Invalid(format!("{} is too small for a pool", small.name())));
    }
    let erasure = Erasure { devices, force, discard_dirty_data, former_pool: None };
    node.on(0, async move |_| erasure.vet(&own).await).await?
}

/// Names each kind once.
fn describe<'a>(signatures: impl Iterator<Item = &'a Signature>) -> Option<String> {
    let kinds: BTreeSet<_> = signatures.map(|signature| &*signature.what).collect();
    (!kinds.is_empty()).then(|| Vec::from_iter(kinds).join(" and "))
}

/// What other software has on a device without a label or a tag.
async fn foreign_content(device: &dyn Device) -> Result<Option<String>, Error> {
    if let Some(found) = describe(device.signatures().iter()) {
        return Ok(Some(found));
    }
    let start = superblocks::read(device, 0, EDGE_BYTES).await?;
    let end = superblocks::read(device, end_offset(device.size()), EDGE_BYTES).await?;
    Ok(signature::identify(device.size(), &start, &end).map(String::from))
}

/// What other software has put on a device since it got its label or tag. Deeper in, a signature may be a host's.
async fn overwritten_by(device: &dyn Device) -> Option<String> {
    let is_early = |signature: &&Signature| signature.offset.is_some_and(|offset| offset < EDGE_BYTES as u64);
    if let Some(found) = describe(device.signatures().iter().filter(is_early)) {
        return Some(found);
    }
    let mut start = Buffer::recycled(EDGE_BYTES);
    device.channel().read(0, &mut start).await.ok()?;
    signature::overwritten_by(&start).map(String::from)
}

/// Says what it holds. `labels` has one entry for each of the devices in `options`.
async fn check_unused(
    device: &dyn Device,
    label: Option<Label>,
    labels: &[Option<Label>],
    options: &Erasure,
) -> Result<Option<String>, Error> {
    let (name, tag) = (device.name(), tag_of(device).await?);
    let newer = if tag.is_some() || label.is_some() { overwritten_by(device).await } else { None };
    if let Some(tag) =
        tag.as_ref().filter(|_| newer.is_none() && !(options.force && options.discard_dirty_data))
    {
        return Err(Error::Conflict(format!(
            "{name} is one of the shared SSDs {:?}, which may hold the only copy of some writes; run `tierline shared-ssd \
             remove`, or pass --force --discard-dirty-data",
            tag.set
        )));
    }
    let found = if let Some(tag) = tag {
        Some(format!("part of the shared SSDs {:?}", tag.set))
    } else if label.is_some_and(|label| label.pool == NODE_CACHE_UUID) {
        Some("part of a node's read cache".into())
    } else if let Some(label) = label {
        let catalog = catalog_of(device, label).await?;
        if let Some(catalog) = catalog
            .as_ref()
            .filter(|_| !options.discard_dirty_data && Some(label.pool) != options.former_pool)
        {
            check_not_dirty(name, label, catalog, labels, options).await?;
        }
        Some(catalog.map_or("part of a tierline pool".into(), |catalog| {
            format!("part of the pool {:?}", catalog.name)
        }))
    } else {
        foreign_content(device).await?
    };
    match newer.or(found) {
        Some(found) if !options.force => {
            Err(Error::Conflict(format!("{name} holds {found}; pass --force to erase it")))
        }
        found => Ok(found),
    }
}

/// A holder writes heartbeats to only some of its devices, so its silence proves nothing unless they are all here.
async fn check_whole(device: &dyn Device, labels: &[Option<Label>]) -> Result<(), Error> {
    let Some(label) = label_of(device).await? else { return Ok(()) };
    let Some(catalog) = catalog_of(device, label).await? else { return Ok(()) };
    if catalog
        .members()
        .all(|member| member.failed || labels.iter().flatten().any(|label| label.device == member.uuid))
    {
        return Ok(());
    }
    Err(Error::Conflict(format!(
        "{} is in the pool {:?}, which another node may be using; open that pool and destroy it first, or pass \
         --force --discard-dirty-data",
        device.name(),
        catalog.name
    )))
}

async fn catalog_of(device: &dyn Device, label: Label) -> Result<Option<Catalog>, Error> {
    Ok(superblock_of(device, label)
        .await?
        .and_then(|superblock| superblock.header.catalog(&superblock.body).ok()))
}

/// Refuses a device of another pool's cache, unless that cache can be shown to be clean.
async fn check_not_dirty(
    name: &str,
    label: Label,
    catalog: &Catalog,
    labels: &[Option<Label>],
    options: &Erasure,
) -> Result<(), Error> {
    let holds_writes = |(part, group): &(CachePart, GroupRecord)| {
        part.write_cache && group.members.iter().any(|member| member.uuid == label.device)
    };
    let Some(cache) = catalog.cache.as_ref().filter(|_| catalog.cache_parts().iter().any(holds_writes))
    else {
        return Ok(());
    };
    let device_of = |member: &Member| {
        let wanted = Some(Label { pool: label.pool, device: member.uuid });
        labels
            .iter()
            .position(|label| *label == wanted && !member.failed)
            .map(|index| options.devices[index].clone())
    };
    let superblocks = Superblocks::for_reading(catalog, device_of);
    let dirty = if catalog.key.is_none() && superblocks.arrange([cache]).is_ok() {
        dirty_bytes(catalog, &superblocks).await.ok()
    } else {
        None
    };
    let what = match dirty {
        Some(0) => return Ok(()),
        Some(bytes) => format!("holds the only copy of {} written to it", ByteSize(bytes)),
        None => format!("may hold the only copy of up to {} written to it", ByteSize(cache.member_bytes)),
    };
    Err(Error::Conflict(format!(
        "{name} is in the cache of the pool {:?}, and {what}; open that pool and destroy it first, or pass \
         --force --discard-dirty-data",
        catalog.name
    )))
}

async fn dirty_bytes(catalog: &Catalog, superblocks: &Superblocks) -> Result<u64, Error> {
    let opening = Opening::for_reading(catalog.clone(), superblocks.pool_members(catalog));
    let mut blocks = 0;
    for lane in 0..catalog.geometry.shards {
        let tables =
            recover_slots(&opening.context(lane, Default::default()), catalog.epoch, false, |_, _| Some(()))
                .await?;
        blocks += tables.iter().map(|table| table.dirty_blocks()).sum::<u64>();
    }
    Ok(blocks * BLOCK_BYTES as u64)
}

/// Which pool a device belongs to, if any.
pub async fn read_label(node: &Node, device: Arc<dyn Device>) -> Result<Option<Label>, Error> {
    node.on(0, async move |_| label_of(&*device).await).await?
}
