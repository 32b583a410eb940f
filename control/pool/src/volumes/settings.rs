//! Changing how a pool and its volumes are cached and limited, while they serve.

use bytesize::ByteSize;
use tierline_format::address::BLOCK_BYTES;
use tierline_format::annotations::ChangeAnnotation;
use tierline_format::{Catalog, Error, Geometry, Origin, Volume};
use tierline_policies::remote::RemoteSettings;
use tierline_policies::settings::{CacheSettings, RESERVED_PERCENT_MAX, VolumeSettings};

use super::{checked_size, layers, snapshots, space};
use crate::fullness::check_space_warning;
use crate::plan::Plan;
use crate::remote::{caches, subscribers};
use crate::transaction::{Purpose, Transaction};
use crate::{Pool, volumes};

/// What is `None` stays as it is.
#[derive(Clone, Copy, Default)]
pub struct VolumeChange {
    pub size_bytes: Option<u64>,
    pub settings: Option<VolumeSettings>,
    /// Only a remote cache has these.
    pub remote: Option<RemoteSettings>,
}

impl VolumeChange {
    pub fn size(bytes: u64) -> Self {
        Self { size_bytes: Some(bytes), ..Self::default() }
    }
}

/// Plans to change the cache's settings and, if it is given, how full the pool is when it warns.
pub async fn plan_for_pool(
    pool: &mut Pool,
    cache_settings: CacheSettings,
    space_warning_percent: Option<u8>,
) -> Result<Plan<'_>, Error> {
    cache_settings.check().map_err(Error::invalid)?;
    space_warning_percent.map(check_space_warning).transpose()?;
    let space_warning_percent = space_warning_percent.unwrap_or(pool.catalog.space_warning_percent);
    let new = Catalog { cache_settings, space_warning_percent, ..pool.catalog.clone() };
    Ok(Transaction::prepare(pool, Purpose::Command, new).await?.into_plan(pool))
}

pub(crate) async fn apply_cache_settings(pool: &Pool) -> Result<(), Error> {
    let (tag, settings, closed) = (pool.tag, pool.catalog.settings_in_force(), pool.catalog.closed_parts());
    pool.node.on_all(async move |engine| engine.configure_cache(tag, settings, closed)).await.map(drop)
}

pub async fn plan_for_volume<'a>(
    pool: &'a mut Pool,
    name: &str,
    change: VolumeChange,
    rules: space::SpaceRules,
    annotation: &ChangeAnnotation,
) -> Result<Plan<'a, Volume>, Error> {
    let old = pool.volume(name)?;
    let (id, grows) = (old.id, change.size_bytes.is_some_and(|bytes| bytes != old.size_bytes));
    if grows {
        caches::check_not_a_cache(pool, id, "resize")?;
        crate::backup::replicas::check_not_a_copy(pool, id, "resize")?;
    }
    let (mut catalog, new) = with_changed_volume(pool, name, change)?;
    rules.apply(pool, &mut catalog, &new)?;
    catalog.annotate(id, annotation)?;
    let transaction = Transaction::prepare(pool, Purpose::Command, catalog).await?;
    Ok(transaction.draft().then(async move {
        store_changed_volume(pool, transaction, &new, change.remote).await?;
        if grows {
            drop(subscribers::announce(pool, id, Vec::new()));
        }
        Ok(new)
    }))
}

/// For a change that comes from a remote cache's origin.
pub(crate) async fn store_volume(pool: &mut Pool, name: &str, change: VolumeChange) -> Result<(), Error> {
    let (catalog, new) = with_changed_volume(pool, name, change)?;
    let transaction = Transaction::prepare(pool, Purpose::Command, catalog).await?;
    store_changed_volume(pool, transaction, &new, change.remote).await
}

fn with_changed_volume(pool: &Pool, name: &str, change: VolumeChange) -> Result<(Catalog, Volume), Error> {
    let old = volumes::settled_volume(pool, name)?;
    let size_bytes = checked_size(change.size_bytes.unwrap_or(old.size_bytes))?;
    if size_bytes < old.size_bytes {
        return Err(Error::Invalid(format!(
            "a volume can only grow, and {name} has {}",
            ByteSize(old.size_bytes)
        )));
    }
    let mut new = Volume { size_bytes, settings: change.settings.unwrap_or(old.settings), ..old.clone() };
    if let Some(settings) = change.remote {
        settings.check().map_err(Error::invalid)?;
        new.origin = Some(Origin { settings, ..pool.remote_cache(name)?.1.clone() });
    }
    let mut catalog = pool.catalog.clone();
    check_settings(pool, &new)?;
    catalog.edit_volumes(&[new.id], |volume| *volume = new.clone());
    Ok((catalog, new))
}

async fn store_changed_volume(
    pool: &mut Pool,
    transaction: Transaction,
    new: &Volume,
    remote: Option<RemoteSettings>,
) -> Result<(), Error> {
    let rules_of_space = |catalog: &Catalog| {
        (
            catalog.reservations(),
            catalog.snapshot_limit(new.id),
            catalog.compression(new.id),
            catalog.dedup.clone(),
        )
    };
    let before = rules_of_space(&pool.catalog);
    transaction.commit(pool).await?;
    if rules_of_space(&pool.catalog) != before {
        layers::apply(pool, &[], &[]).await?;
    }
    if let Some(settings) = remote {
        caches::with_cache(pool, new.id, move |cache| cache.configure(settings)).await?;
    }
    snapshots::apply_settings(pool, new).await
}

/// For a volume that is about to be added or replaced.
pub(crate) fn check_settings(pool: &Pool, new: &Volume) -> Result<(), Error> {
    new.settings.check().map_err(Error::invalid)?;
    if new.origin.is_some() && new.settings.reserve_space {
        return Err(Error::Invalid(
            "a remote cache reserves no space; it evicts when its pool is full".into(),
        ));
    }
    let volumes = pool.catalog.volumes.iter().filter(|volume| volume.id != new.id).chain([new]);
    let change = pool.catalog.cache_change.as_ref();
    check_reservations(pool, volumes, change.map_or(&pool.catalog.geometry, |change| &change.geometry))
}

pub(crate) fn check_reservations<'a>(
    pool: &Pool,
    volumes: impl Iterator<Item = &'a Volume> + Clone,
    geometry: &Geometry,
) -> Result<(), Error> {
    let (name, cache_bytes) = (&pool.catalog.name, geometry.cache_blocks() * BLOCK_BYTES as u64);
    if let Some(pinned) = volumes.clone().find(|volume| volume.settings.pinned && cache_bytes == 0) {
        return Err(Error::Conflict(format!(
            "the pool {name} would have no SSD cache to pin {} in",
            pinned.name
        )));
    }
    let reserved: u64 =
        volumes.map(|volume| volume.settings.reserved_bytes(volume.size_bytes, cache_bytes)).sum();
    let most = cache_bytes * u64::from(RESERVED_PERCENT_MAX) / 100;
    if reserved > most {
        return Err(Error::Conflict(format!(
            "pinned volumes and minimum shares would take {} of {name}'s cache, and may take {} \
             ({RESERVED_PERCENT_MAX}%); unpin a volume or lower a share",
            ByteSize(reserved),
            ByteSize(most)
        )));
    }
    Ok(())
}
