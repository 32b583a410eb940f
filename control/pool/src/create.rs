//! Creating a pool.

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_datapath::Node;
use tierline_datapath::journal::JournalRing;
use tierline_datapath::raid::Groups;
use tierline_datapath::store::tables::TableWriter;
use tierline_format::address::{CHUNK_BYTES, Shard};
use tierline_format::cache_parts::CachePart;
use tierline_format::keys::NewKey;
use tierline_format::store::StoreRecord;
use tierline_format::table::{Kind, PAYLOAD_BYTES, Stamp, Table};
use tierline_format::{
    Catalog, DEVICE_HEAD_BYTES, Epoch, Error, Geometry, GroupRecord, Identity, LayerId, Member, RaidLevel,
    Scrubs, Tiering, Tuning, VolumeId,
};
use tierline_policies::settings::CacheSettings;
use tierline_policies::tiering::Tier;
use tierline_reactor::device::Device;
use tierline_reactor::random;
use uuid::Uuid;

use crate::devices::erasure::Erasure;
use crate::devices::superblocks::Superblocks;
use crate::plan::{Draft, Plan};
use crate::{Admission, Pool, check_name, opening};

pub const DEVICE_BYTES_MIN: u64 = 24 << 20;
const SPACE_WARNING_PERCENT: u8 = 80;
const SLACK_OF_SMALL_DEVICE_MAX: u64 = 8 << 20;
const DEVICES_MAX: usize = 256;

#[derive(Clone, Default)]
pub struct PoolOptions {
    pub name: String,
    pub hdd: Vec<Arc<dyn Device>>,
    /// Without a level, a group gets a safe one.
    pub raid: Option<RaidLevel>,
    pub tier: Tier,
    pub cache: Vec<Arc<dyn Device>>,
    pub cache_raid: Option<RaidLevel>,
    pub cache_settings: CacheSettings,
    /// Erase a filesystem, a partition table or another pool.
    pub force: bool,
    /// Erase even a cache that has writes its pool's HDDs lack.
    pub discard_dirty_data: bool,
    pub memory_available: Option<u64>,
    pub tuning: Tuning,
    /// With one, the pool is encrypted.
    pub key: Option<NewKey>,
}

impl PoolOptions {
    fn devices(&self) -> impl Iterator<Item = &Arc<dyn Device>> {
        self.hdd.iter().chain(&self.cache)
    }

    fn erasure(&self) -> Erasure {
        let Self { force, discard_dirty_data, .. } = *self;
        Erasure { devices: self.devices().cloned().collect(), force, discard_dirty_data, former_pool: None }
    }
}

pub fn new_uuid() -> Uuid {
    uuid::Builder::from_random_bytes(random::bytes()).into_uuid()
}

pub async fn plan(node: &Node, options: PoolOptions) -> Result<Plan<'_, Pool>, Error> {
    let (own, wanted) = (node.identity, options.clone());
    let catalog = node.on(0, async move |_| first_catalog(&wanted)).await??;
    Ok(Draft::new(catalog.clone()).erasing(node, options.erasure()).then(async move {
        let (devices, key) = (options.devices().cloned().collect(), options.key.clone().map(|new| new.key));
        node.on(0, async move |_| format(&catalog, &options, &own).await).await??;
        opening::open(node, devices, Admission { takes_over: true, ..Admission::default() }, key).await
    }))
}

/// What a device has for a group.
pub(crate) fn bytes_after_label(device_bytes: u64) -> u64 {
    device_bytes.saturating_sub(DEVICE_HEAD_BYTES) / CHUNK_BYTES as u64 * CHUNK_BYTES as u64
}

/// What a new group uses of that. It leaves a little, as disks that are sold with one size differ.
pub(crate) fn member_bytes(device_bytes: u64) -> u64 {
    let slack = (device_bytes / 128).min(SLACK_OF_SMALL_DEVICE_MAX).max(device_bytes / 1024);
    bytes_after_label(device_bytes - slack)
}

/// Returns `None` for no devices.
pub fn plan_group(devices: &[Arc<dyn Device>], raid: RaidLevel) -> Result<Option<GroupRecord>, Error> {
    let Some(smallest) = devices.iter().min_by_key(|device| device.size()) else { return Ok(None) };
    if devices.len() > DEVICES_MAX {
        return Err(Error::Invalid(format!("a group has at most {DEVICES_MAX} devices")));
    }
    raid.check_width(devices.len()).map_err(Error::invalid)?;
    for set in devices.chunks(raid.stripe_width(devices.len())) {
        for (index, device) in set.iter().enumerate() {
            if let Some(whole) = device.part_of()
                && let Some(other) = set[..index].iter().find(|other| other.part_of() == Some(whole))
            {
                let (first, second) = (other.name(), device.name());
                return Err(Error::Invalid(format!(
                    "{first} and {second} are both on {whole}, so {raid} would not protect them"
                )));
            }
        }
    }
    if smallest.size() < DEVICE_BYTES_MIN {
        let (name, size, least) = (smallest.name(), ByteSize(smallest.size()), ByteSize(DEVICE_BYTES_MIN));
        return Err(Error::Invalid(format!("{name} has {size}; a device needs at least {least}")));
    }
    Ok(Some(GroupRecord {
        raid,
        member_bytes: member_bytes(smallest.size()),
        members: devices
            .iter()
            .map(|device| Member {
                uuid: new_uuid(),
                name: device.name().into(),
                failed: false,
                successor: None,
            })
            .collect(),
        ..GroupRecord::default()
    }))
}

pub(crate) fn check_device_count(count: usize) -> Result<(), Error> {
    if count > DEVICES_MAX {
        return Err(Error::Invalid(format!("a pool has at most {DEVICES_MAX} devices")));
    }
    Ok(())
}

fn first_catalog(options: &PoolOptions) -> Result<Catalog, Error> {
    check_name("pool", &options.name)?;
    options.cache_settings.check().map_err(Error::invalid)?;
    check_device_count(options.devices().count())?;
    let mut hdd =
        plan_group(&options.hdd, options.raid.unwrap_or(RaidLevel::safe_for(options.hdd.len(), false)))?
            .ok_or_else(|| Error::Invalid("a pool needs at least one HDD".into()))?;
    hdd.tier = options.tier;
    let cache = plan_group(
        &options.cache,
        options.cache_raid.unwrap_or(RaidLevel::safe_for(options.cache.len(), true)),
    )?;
    let geometry = Geometry::plan(&mut hdd, cache.as_ref(), options.tuning)?;
    check_memory(geometry.memory_bytes(), options.memory_available)?;
    let mut catalog = Catalog {
        name: options.name.clone(),
        uuid: new_uuid(),
        life: u64::from_le_bytes(random::bytes()),
        key: options.key.as_ref().map(|new| new.wrapped.clone()),
        geometry,
        store: Some(StoreRecord::new(geometry.rows, geometry.first_root())),
        hdd: vec![hdd],
        cache,
        spares: Vec::new(),
        scrubs: Scrubs::default(),
        tiering: Tiering::default(),
        space_warning_percent: SPACE_WARNING_PERCENT,
        cache_change: None,
        cache_settings: options.cache_settings,
        seal: None,
        failover: None,
        epoch: Epoch { number: 0, nonce: u64::from_le_bytes(random::bytes()), lanes: 1 },
        next_volume: VolumeId(1),
        volumes: Vec::new(),
        snapshots: Vec::new(),
        snapshot_limits: Vec::new(),
        compressions: Vec::new(),
        dedup: None,
        annotations: Vec::new(),
        protection: Default::default(),
        next_layer: LayerId(1),
        layers: Vec::new(),
        exports: Vec::new(),
    };
    let Some(cache) = catalog.cache.take() else { return Ok(catalog) };
    let parts = plan_parts(&catalog, cache, &options.cache, options.tuning);
    let catalog = catalog.with_cache_parts(parts);
    catalog.geometry.check(&catalog.hdd, catalog.cache.as_ref()).map_err(Error::invalid)?;
    check_memory(catalog.geometry.memory_bytes(), options.memory_available)?;
    Ok(catalog)
}

/// Each set of a cache's members as a group, which uses what its own `devices` have.
pub(crate) fn sets_of(cache: &GroupRecord, devices: &[Arc<dyn Device>]) -> Vec<GroupRecord> {
    let group = |(members, devices): (&[Member], &[Arc<dyn Device>])| {
        let member_bytes = member_bytes(devices.iter().map(|device| device.size()).min().unwrap_or(0));
        GroupRecord { members: members.to_vec(), member_bytes, ..cache.clone() }
    };
    cache.sets().zip(devices.chunks(cache.raid.stripe_width(devices.len()).max(1))).map(group).collect()
}

/// For a new cache: a part for each set of its members, or else one for all.
pub(crate) fn plan_parts(
    catalog: &Catalog,
    cache: GroupRecord,
    devices: &[Arc<dyn Device>],
    tuning: Tuning,
) -> Vec<(CachePart, GroupRecord)> {
    catalog.plan_cache_parts(Vec::new(), sets_of(&cache, devices), tuning).unwrap_or_else(|| {
        let part = catalog.geometry.plan_part(0, &cache, tuning);
        vec![(CachePart { write_cache: catalog.trusts(Some(&cache)), ..part }, cache)]
    })
}

/// Old labels go first and new ones last, so that a crash in between leaves no pool at all.
async fn format(catalog: &Catalog, options: &PoolOptions, own: &Identity) -> Result<(), Error> {
    let devices: Vec<_> = options.devices().cloned().collect();
    options.erasure().erase(own).await?;
    let mut superblocks = Superblocks::blank(&catalog.name, catalog.members(), devices);
    superblocks.key = options.key.clone().map(|new| new.key);
    // No device may fail here.
    let whole: Vec<_> =
        catalog.groups().map(|(_, group)| GroupRecord { raid: RaidLevel::None, ..group.clone() }).collect();
    superblocks.arrange(&whole)?;

    let (geometry, groups) = (&catalog.geometry, Groups::open(catalog, &superblocks.pool_members(catalog)));
    format_roots(&groups, catalog).await?;
    for shard in geometry.all_shards() {
        format_slot_table(&groups, catalog, shard, groups.layout.cache.pages()).await?;
    }
    groups.ssd.flush().await?;
    JournalRing::new(&groups, geometry, catalog.epoch, 0).anchor(0).await?;

    superblocks.store(catalog.uuid, &superblocks.body(catalog.clone())?).await?;
    superblocks.write_labels(catalog.uuid).await
}

fn first_stamp(catalog: &Catalog) -> Stamp {
    Stamp { epoch: catalog.epoch.number as u32, checkpoint: 1 }
}

/// Durably writes each shard's root page, which says that it has no other.
async fn format_roots(groups: &Groups, catalog: &Catalog) -> Result<(), Error> {
    let group = groups.get(groups.layout.root_group());
    for shard in catalog.geometry.all_shards() {
        let (table, page) = (
            Table { kind: Kind::Root, shard, life: catalog.life },
            groups.layout.store.root.pages.of(shard).start,
        );
        TableWriter::write_all(
            group,
            |_| page,
            (table, first_stamp(catalog)),
            [(0, [0; PAYLOAD_BYTES])].into_iter(),
        )
        .await?;
    }
    Ok(group.flush().await?)
}

/// Writes pages of an empty cache's table.
pub(crate) async fn format_slot_table(
    groups: &Groups,
    catalog: &Catalog,
    shard: Shard,
    pages: impl Iterator<Item = u32>,
) -> Result<(), Error> {
    let (table, location) = (Table { kind: Kind::Slots, shard, life: catalog.life }, |page| {
        groups.layout.cache.table_page(shard, page)
    });
    let empty = pages.map(|page| (page, [0; PAYLOAD_BYTES]));
    Ok(TableWriter::write_all(&groups.ssd, location, (table, first_stamp(catalog)), empty).await?)
}

pub(crate) fn check_memory(needed: u64, available: Option<u64>) -> Result<(), Error> {
    available
        .filter(|available| *available < needed)
        .map_or(Ok(()), |available| Err(Error::Memory { needed, available }))
}
