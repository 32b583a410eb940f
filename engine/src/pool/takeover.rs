//! Taking devices into use: the checks that keep them from being formatted by accident, and the erasing.

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_reactor::Buffer;
use tierline_reactor::device::Device;

use super::heads::{self, Heads, label_of, superblock_of};
use crate::Error;
use crate::address::BLOCK_BYTES;
use crate::format::signature::{self, EDGE_BYTES};
use crate::format::{Catalog, Epoch, Label, NODE_CACHE_UUID};
use crate::group::Members;
use crate::lane::{Opening, recover_slots};

pub struct Takeover {
    pub devices: Vec<Arc<dyn Device>>,
    pub force: bool,
    pub discard_dirty_data: bool,
}

impl Takeover {
    /// Changes no device unless it may have them all.
    pub async fn erase(&self) -> Result<Heads, Error> {
        for device in &self.devices {
            check_unused(&**device, self).await?;
        }
        let (heads, zeros) = (Heads::blank(self.devices.iter().cloned()), Buffer::zeroed(EDGE_BYTES));
        heads.erase().await?;
        for device in &self.devices {
            heads::write(&**device, &[(0, &zeros), (end_offset(&**device), &zeros)]).await?;
        }
        Ok(heads)
    }
}

fn end_offset(device: &dyn Device) -> u64 {
    device.size() / BLOCK_BYTES as u64 * BLOCK_BYTES as u64 - EDGE_BYTES as u64
}

async fn check_unused(device: &dyn Device, options: &Takeover) -> Result<(), Error> {
    let name = device.name();
    let label = label_of(device).await?;
    let found = if label.is_some_and(|label| label.pool == NODE_CACHE_UUID) {
        Some("part of a node's read cache".into())
    } else if let Some(label) = label {
        let superblock = superblock_of(device, label).await?;
        let catalog = superblock.and_then(|superblock| superblock.header.catalog(&superblock.body).ok());
        if let Some(catalog) = catalog.as_ref().filter(|_| !options.discard_dirty_data) {
            check_not_dirty(name, label, catalog, options).await?;
        }
        Some(catalog.map_or("part of a tierline pool".into(), |catalog| {
            format!("part of the pool {:?}", catalog.name)
        }))
    } else {
        let (start, end) = (
            heads::read(device, 0, EDGE_BYTES).await?,
            heads::read(device, end_offset(device), EDGE_BYTES).await?,
        );
        signature::identify(&start, &end).map(String::from)
    };
    match found.filter(|_| !options.force) {
        Some(found) => Err(Error::Conflict(format!("{name} holds {found}; pass --force to erase it"))),
        None => Ok(()),
    }
}

/// Refuses a device of another pool's cache, unless that cache can be shown to be clean.
async fn check_not_dirty(
    name: &str,
    label: Label,
    catalog: &Catalog,
    options: &Takeover,
) -> Result<(), Error> {
    let Some(cache) =
        catalog.cache.as_ref().filter(|cache| cache.members.iter().any(|member| member.uuid == label.device))
    else {
        return Ok(());
    };
    let mut members = Vec::new();
    for member in &cache.members {
        for device in &options.devices {
            if label_of(&**device).await? == Some(Label { pool: label.pool, device: member.uuid }) {
                members.push(device.clone());
                break;
            }
        }
    }
    let dirty = if members.len() == cache.members.len() {
        dirty_bytes(catalog, Members::new(members)).await.ok()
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

async fn dirty_bytes(catalog: &Catalog, ssd: Members) -> Result<u64, Error> {
    // A shard at a time, to need little memory.
    let next_epoch = Epoch { lanes: catalog.geometry.shards, ..catalog.epoch };
    let opening =
        Opening { tag: 0, catalog: Arc::new(catalog.clone()), next_epoch, hdd: Members::default(), ssd };
    let mut blocks = 0;
    for lane in 0..next_epoch.lanes {
        let tables =
            recover_slots(&opening.context(lane, Default::default()), catalog.epoch, |_, _| {}).await?;
        blocks += tables.iter().map(|table| table.dirty_blocks()).sum::<u64>();
    }
    Ok(blocks * BLOCK_BYTES as u64)
}
