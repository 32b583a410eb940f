//! Creating and deleting volumes.

pub mod clones;
pub mod exports;
pub(crate) mod layers;
pub mod naming;
pub mod settings;
pub mod snapshots;
pub mod space;

use bytesize::ByteSize;
use tierline_format::address::SECTOR_BYTES;
use tierline_format::annotations::ChangeAnnotation;
use tierline_format::{
    Catalog, Error, FamilyId, Moving, SECTOR_SIZES, SyncMode, VOLUME_BYTES_MAX, Volume, VolumeId, volume_size,
};
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::VolumeSettings;
use tierline_reactor::random;

use crate::Pool;
use crate::backup::{holds, replicas};
use crate::create::new_uuid;
use crate::plan::Plan;
use crate::remote::{caches, subscribers};
use crate::transaction::{Purpose, Transaction};

const VOLUMES_MAX: usize = 4096;

#[derive(Clone, Debug)]
pub struct VolumeOptions {
    pub name: String,
    /// Rounded up to whole 4 KiB blocks.
    pub size_bytes: u64,
    pub sector_bytes: u32,
    pub settings: VolumeSettings,
    pub sync: SyncMode,
}

impl VolumeOptions {
    pub fn new(name: &str, size_bytes: u64) -> Self {
        let sector_bytes = SECTOR_BYTES as u32;
        Self {
            name: name.into(),
            size_bytes,
            sector_bytes,
            settings: VolumeSettings::default(),
            sync: SyncMode::Always,
        }
    }
}

pub(crate) fn checked_size(bytes: u64) -> Result<u64, Error> {
    volume_size(bytes).ok_or_else(|| {
        Error::Invalid(format!("a volume's size is from 4 KiB to {}", ByteSize(VOLUME_BYTES_MAX)))
    })
}

/// The same, unless it is being moved.
pub(crate) fn settled_volume<'a>(pool: &'a Pool, name: &str) -> Result<&'a Volume, Error> {
    Some(pool.volume(name)?).filter(|volume| volume.moving.is_none()).ok_or_else(|| being_moved(name))
}

pub async fn plan_creation<'a>(
    pool: &'a mut Pool,
    options: VolumeOptions,
    rules: space::SpaceRules,
    annotation: &ChangeAnnotation,
) -> Result<Plan<'a, Volume>, Error> {
    let mut catalog = pool.catalog.clone();
    let volume = new_volume(pool, &mut catalog, options)?;
    rules.apply(pool, &mut catalog, &volume)?;
    catalog.annotate(volume.id, annotation)?;
    plan_addition(pool, catalog, volume).await
}

/// Gives a volume its id and its layer in `catalog`, which does not list it yet.
pub(crate) fn new_volume(
    pool: &Pool,
    catalog: &mut Catalog,
    options: VolumeOptions,
) -> Result<Volume, Error> {
    let (VolumeOptions { name, size_bytes, sector_bytes, settings, sync }, geometry) =
        (options, catalog.geometry);
    check_new_volume(pool, &name)?;
    let size_bytes = checked_size(size_bytes)?;
    if !SECTOR_SIZES.contains(&sector_bytes) {
        return Err(Error::Invalid("a volume's sectors have 512 or 4096 bytes".into()));
    }
    let last = catalog
        .volumes
        .iter()
        .filter(|volume| Some(volume.id) != catalog.shared_volume())
        .max_by_key(|volume| volume.family);
    let home_row = last.map_or(0, |last| last.home_row.wrapping_add(geometry.rows_of(last.size_bytes)));
    // So that a slice of the volume gets the rows of one slice of ids.
    let home_row = home_row.checked_next_multiple_of(geometry.slice_rows()).unwrap_or(0) % geometry.data_rows;
    let layer = catalog.add_layer(None);
    Ok(Volume {
        id: catalog.new_volume_id(),
        name,
        uuid: new_uuid(),
        size_bytes,
        sector_bytes,
        settings,
        sync,
        layer,
        family: FamilyId(layer.0),
        salt: u32::from_le_bytes(random::bytes()),
        home_row: home_row - home_row % geometry.slice_rows(),
        reservations: Reservations::default(),
        moving: None,
        origin: None,
        subscriber: None,
    })
}

pub(crate) fn check_new_volume(pool: &Pool, name: &str) -> Result<(), Error> {
    check_free_name(pool, name).and_then(|()| replicas::check_name_is_not_taken(pool, name))
}

/// The same, but a replica may be waiting for it.
pub(crate) fn check_free_name(pool: &Pool, name: &str) -> Result<(), Error> {
    naming::check_no_volume_has(pool, name)?;
    if pool.catalog.volumes.len() >= VOLUMES_MAX {
        return Err(Error::Conflict(format!("a pool has at most {VOLUMES_MAX} volumes")));
    }
    check_ids(pool, 1)
}

/// For this many more volumes or snapshots, and layers.
pub(crate) fn check_ids(pool: &Pool, count: usize) -> Result<(), Error> {
    if pool.catalog.next_volume.0.max(pool.catalog.next_layer.0).checked_add(count as u32).is_none() {
        return Err(Error::Conflict(
            "the pool has had all the volumes and snapshots that it can number".into(),
        ));
    }
    Ok(())
}

/// `catalog` has given the volume its id and its layer.
pub(crate) async fn plan_addition(
    pool: &mut Pool,
    mut catalog: Catalog,
    volume: Volume,
) -> Result<Plan<'_, Volume>, Error> {
    settings::check_settings(pool, &volume)?;
    catalog.volumes.push(volume.clone());
    let transaction = Transaction::prepare(pool, Purpose::Command, catalog).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        layers::apply(pool, &[volume.id], &[]).await?;
        caches::start(pool, &volume).await.map(|()| volume)
    }))
}

pub fn check_deletion(pool: &Pool, id: VolumeId) -> Result<(), Error> {
    if let Some(volume) = pool.catalog.volume(id).filter(|it| matches!(it.moving, Some(Moving::To(_)))) {
        return Err(being_moved(&volume.name));
    }
    if pool.catalog.shared_volume() == Some(id) {
        return Err(Error::invalid("the pool keeps its shared blocks in that volume"));
    }
    subscribers::check_no_subscribers(pool, id, "deleted")?;
    replicas::check_unpaired(pool, id)?;
    let is_free = |id| exports::check_unexported(pool, id).and_then(|()| holds::check_unheld(pool, id));
    pool.catalog.with_snapshots(&[id]).into_iter().try_for_each(is_free)
}

pub async fn plan_deletion(pool: &mut Pool, id: VolumeId) -> Result<Plan<'_>, Error> {
    check_deletion(pool, id)?;
    let (mut catalog, gone) = (pool.catalog.clone(), pool.catalog.with_snapshots(&[id]));
    catalog.remove_units(&gone);
    plan_removal(pool, catalog, gone).await
}

/// `catalog` lacks the volumes and snapshots that are `gone`.
pub(crate) async fn plan_removal(
    pool: &mut Pool,
    catalog: Catalog,
    gone: Vec<VolumeId>,
) -> Result<Plan<'_>, Error> {
    let transaction = Transaction::prepare(pool, Purpose::Command, catalog).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        layers::apply(pool, &[], &gone).await
    }))
}

pub(crate) fn being_moved(volume: &str) -> Error {
    Error::Conflict(format!("the volume {volume} is being moved; wait for that, or cancel the move"))
}
