//! Creating a pool: the only code that writes a label.

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_policies::Algorithm;
use tierline_reactor::device::Device;
use tierline_reactor::{Buffer, random};
use uuid::Uuid;

use super::heads::{self, Heads, label_of, superblock_of};
use super::{Pool, check_memory, check_name};
use crate::address::{BLOCK_BYTES, CHUNK_BYTES};
use crate::format::signature::{self, EDGE_BYTES};
use crate::format::table::{Kind, PAYLOAD_BYTES};
use crate::format::{
    Catalog, DEVICE_HEAD_BYTES, Epoch, Geometry, GroupRecord, Label, Member, RaidLevel, Tuning, VolumeId,
};
use crate::group::{Group, Members};
use crate::journal::Ring;
use crate::lane::tables::TableWriter;
use crate::lane::{Opening, recover_slots};
use crate::{Error, Node};

const DEVICE_BYTES_MIN: u64 = 24 << 20;
const DEVICES_MAX: usize = 256;

#[derive(Clone, Default)]
pub struct PoolOptions {
    pub name: String,
    pub hdd: Vec<Arc<dyn Device>>,
    pub cache: Vec<Arc<dyn Device>>,
    pub cache_algorithm: Algorithm,
    /// Erase a filesystem, a partition table or another pool.
    pub force: bool,
    /// Erase even a cache that has writes its pool's HDDs lack.
    pub discard_dirty_data: bool,
    pub memory_available: Option<u64>,
    pub tuning: Tuning,
}

impl PoolOptions {
    fn devices(&self) -> impl Iterator<Item = &Arc<dyn Device>> {
        self.hdd.iter().chain(&self.cache)
    }
}

pub(super) fn new_uuid() -> Uuid {
    uuid::Builder::from_random_bytes(random::bytes()).into_uuid()
}

impl Pool {
    pub async fn create(node: &Node, options: PoolOptions) -> Result<Self, Error> {
        let devices = options.devices().cloned().collect();
        let create = async move |_| {
            let catalog = plan(&options)?;
            for device in options.devices() {
                check_unused(&**device, &options).await?;
            }
            format(&catalog, &options).await
        };
        node.on(0, create).await??;
        Self::open(node, devices, None).await
    }
}

fn plan(options: &PoolOptions) -> Result<Catalog, Error> {
    check_name("pool", &options.name)?;
    if options.devices().count() > DEVICES_MAX {
        return Err(Error::Invalid(format!("a pool has at most {DEVICES_MAX} devices")));
    }
    if let Some(small) = options.devices().find(|device| device.size() < DEVICE_BYTES_MIN) {
        let (name, size, least) = (small.name(), ByteSize(small.size()), ByteSize(DEVICE_BYTES_MIN));
        return Err(Error::Invalid(format!("{name} has {size}; a device needs at least {least}")));
    }
    let group = |devices: &[Arc<dyn Device>]| {
        let smallest = devices.iter().map(|device| device.size()).min()?;
        Some(GroupRecord {
            raid: RaidLevel::None,
            member_bytes: (smallest - DEVICE_HEAD_BYTES) / CHUNK_BYTES as u64 * CHUNK_BYTES as u64,
            members: devices
                .iter()
                .map(|device| Member { uuid: new_uuid(), name: device.name().into() })
                .collect(),
        })
    };
    let hdd = group(&options.hdd).ok_or_else(|| Error::Invalid("a pool needs at least one HDD".into()))?;
    let cache = group(&options.cache);
    let geometry = Geometry::plan(hdd.bytes(), cache.as_ref().map_or(0, GroupRecord::bytes), options.tuning)?;
    check_memory(&geometry, options.memory_available)?;
    Ok(Catalog {
        name: options.name.clone(),
        uuid: new_uuid(),
        life: u64::from_le_bytes(random::bytes()),
        geometry,
        hdd,
        cache,
        cache_algorithm: options.cache_algorithm,
        epoch: Epoch { number: 0, nonce: u64::from_le_bytes(random::bytes()), lanes: 1 },
        next_volume: VolumeId(1),
        volumes: Vec::new(),
        exports: Vec::new(),
    })
}

fn end_offset(device: &dyn Device) -> u64 {
    device.size() / BLOCK_BYTES as u64 * BLOCK_BYTES as u64 - EDGE_BYTES as u64
}

async fn check_unused(device: &dyn Device, options: &PoolOptions) -> Result<(), Error> {
    let name = device.name();
    let found = if let Some(label) = label_of(device).await? {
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
    options: &PoolOptions,
) -> Result<(), Error> {
    let Some(cache) =
        catalog.cache.as_ref().filter(|cache| cache.members.iter().any(|member| member.uuid == label.device))
    else {
        return Ok(());
    };
    let mut members = Vec::new();
    for member in &cache.members {
        for device in options.devices() {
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

/// Old labels go first and new ones last, so that a crash in between leaves no pool at all.
async fn format(catalog: &Catalog, options: &PoolOptions) -> Result<(), Error> {
    let mut heads = Heads::blank(options.devices().cloned());
    heads.erase().await?;
    let zeros = Buffer::zeroed(EDGE_BYTES);
    for device in options.devices() {
        heads::write(&**device, &[(0, &zeros), (end_offset(&**device), &zeros)]).await?;
    }

    let (geometry, (hdd, ssd)) = (&catalog.geometry, heads.groups(catalog));
    let (hdd, ssd, mut writer) = (Group::open(&hdd), Group::open(&ssd), TableWriter::new());
    for shard in geometry.all_shards() {
        for (group, kind, pages) in [
            (&hdd, Kind::MapHeader, 1),
            (&hdd, Kind::Allocation, geometry.allocation_pages()),
            (&ssd, Kind::Slots, geometry.slot_table_pages()),
        ] {
            let empty = |page| (page < pages).then_some((page, [0; PAYLOAD_BYTES]));
            writer.write(group, geometry.area(kind, shard, catalog.life), empty, async || Ok(())).await?;
        }
    }
    Ring::new(if geometry.has_cache() { ssd.clone() } else { hdd.clone() }, geometry, catalog.epoch, 0)
        .anchor(0)
        .await?;
    hdd.flush().await?;
    ssd.flush().await?;

    heads.store(catalog).await?;
    heads.write_labels(catalog).await
}
