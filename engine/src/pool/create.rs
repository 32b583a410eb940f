//! Creating a pool.

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_policies::settings::CacheSettings;
use tierline_reactor::device::Device;
use tierline_reactor::random;
use uuid::Uuid;

use super::{Erasure, Heads, Pool, check_memory, check_name};
use crate::address::CHUNK_BYTES;
use crate::format::table::{Kind, PAYLOAD_BYTES};
use crate::format::{
    Catalog, DEVICE_HEAD_BYTES, Epoch, Geometry, GroupRecord, Member, RaidLevel, Tuning, VolumeId,
};
use crate::group::Group;
use crate::journal::Ring;
use crate::lane::tables::TableWriter;
use crate::{Error, Identity, Node};

const DEVICE_BYTES_MIN: u64 = 24 << 20;
const DEVICES_MAX: usize = 256;

#[derive(Clone, Default)]
pub struct PoolOptions {
    pub name: String,
    pub hdd: Vec<Arc<dyn Device>>,
    pub cache: Vec<Arc<dyn Device>>,
    pub cache_settings: CacheSettings,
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
        let own = node.identity;
        let create = async move |_| format(&plan(&options)?, &options, &own).await;
        node.on(0, create).await??;
        Self::open(node, devices, None).await
    }
}

/// Returns `None` for no devices.
pub fn plan_group(devices: &[Arc<dyn Device>]) -> Result<Option<GroupRecord>, Error> {
    let Some(smallest) = devices.iter().min_by_key(|device| device.size()) else { return Ok(None) };
    if devices.len() > DEVICES_MAX {
        return Err(Error::Invalid(format!("a group has at most {DEVICES_MAX} devices")));
    }
    if smallest.size() < DEVICE_BYTES_MIN {
        let (name, size, least) = (smallest.name(), ByteSize(smallest.size()), ByteSize(DEVICE_BYTES_MIN));
        return Err(Error::Invalid(format!("{name} has {size}; a device needs at least {least}")));
    }
    Ok(Some(GroupRecord {
        raid: RaidLevel::None,
        member_bytes: (smallest.size() - DEVICE_HEAD_BYTES) / CHUNK_BYTES as u64 * CHUNK_BYTES as u64,
        members: devices
            .iter()
            .map(|device| Member { uuid: new_uuid(), name: device.name().into() })
            .collect(),
    }))
}

pub(super) fn check_device_count(count: usize) -> Result<(), Error> {
    if count > DEVICES_MAX {
        return Err(Error::Invalid(format!("a pool has at most {DEVICES_MAX} devices")));
    }
    Ok(())
}

fn plan(options: &PoolOptions) -> Result<Catalog, Error> {
    check_name("pool", &options.name)?;
    options.cache_settings.check().map_err(|reason| Error::Invalid(reason.into()))?;
    check_device_count(options.devices().count())?;
    let hdd =
        plan_group(&options.hdd)?.ok_or_else(|| Error::Invalid("a pool needs at least one HDD".into()))?;
    let cache = plan_group(&options.cache)?;
    let geometry = Geometry::plan(hdd.bytes(), cache.as_ref().map_or(0, GroupRecord::bytes), options.tuning)?;
    check_memory(geometry.memory_bytes(), options.memory_available)?;
    Ok(Catalog {
        name: options.name.clone(),
        uuid: new_uuid(),
        life: u64::from_le_bytes(random::bytes()),
        geometry,
        hdd,
        cache,
        cache_change: None,
        cache_settings: options.cache_settings,
        seal: None,
        epoch: Epoch { number: 0, nonce: u64::from_le_bytes(random::bytes()), lanes: 1 },
        next_volume: VolumeId(1),
        volumes: Vec::new(),
        exports: Vec::new(),
    })
}

/// Old labels go first and new ones last, so that a crash in between leaves no pool at all.
async fn format(catalog: &Catalog, options: &PoolOptions, own: &Identity) -> Result<(), Error> {
    let PoolOptions { force, discard_dirty_data, .. } = *options;
    let devices: Vec<_> = options.devices().cloned().collect();
    Erasure { devices: devices.clone(), force, discard_dirty_data }.erase(own).await?;
    let mut heads = Heads::blank(catalog.members(), devices);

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

    heads.store(catalog.uuid, catalog).await?;
    heads.write_labels(catalog.uuid).await
}
