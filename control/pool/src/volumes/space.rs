//! What deleting volumes and snapshots frees, and the rules for a volume's space: its compression and deduplication, and what its snapshots may hold.

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_datapath::volume::ledger::Ledger;
use tierline_format::compression::Compression;
use tierline_format::dedup::{Dedup, SHARED_VOLUME_BYTES, SHARED_VOLUME_NAME};
use tierline_format::{CHUNK_BYTES, Catalog, Error, Volume, VolumeId};

use super::{VolumeOptions, check_ids, new_volume};
use crate::Pool;
use crate::create::new_uuid;

/// Writes can pass a limit by nearly this much.
const SNAPSHOT_LIMIT_MIN: u64 = CHUNK_BYTES as u64;

/// How much the pool's used space falls if these volumes and snapshots are deleted together. It is `None` while the
/// lanes are still working out what snapshots hold.
pub async fn freed_by(pool: &Pool, units: &[VolumeId]) -> Result<Option<u64>, Error> {
    let mut catalog = pool.catalog.clone();
    catalog.remove_units(units);
    catalog.drop_unread_layers();
    let ledger = Arc::new(Ledger::of(&catalog));
    let parts = pool
        .on_every_lane(async move |lane| lane.await_counts().await.then(|| lane.bytes_freed_under(&ledger)))
        .await?;
    Ok(parts.and_then(|parts| parts.into_iter().sum()))
}

/// What is `None` stays as it is.
#[derive(Clone, Copy, Default)]
pub struct SpaceRules {
    /// In bytes. 0 is no limit.
    pub snapshot_limit: Option<u64>,
    pub compression: Option<Compression>,
    pub dedup: Option<bool>,
}

impl SpaceRules {
    /// For a clone or a copy of a volume of `catalog`.
    pub(crate) fn inherited(catalog: &Catalog, from: VolumeId, heir: &Volume) -> Self {
        let is_thin = !heir.settings.reserve_space;
        let (compression, dedup) =
            (is_thin.then(|| catalog.compression(from)), is_thin.then(|| catalog.deduplicates(from)));
        Self { snapshot_limit: None, compression, dedup }
    }

    /// Whether they turn on compression or deduplication.
    pub fn reduce(self) -> bool {
        self.compression.is_some_and(|codec| codec != Compression::Off) || self.dedup == Some(true)
    }

    /// A volume that comes to reserve its space stops being compressed and deduplicated.
    pub(crate) fn apply(self, pool: &Pool, catalog: &mut Catalog, volume: &Volume) -> Result<(), Error> {
        let is_reserved = volume.settings.reserve_space;
        if self.reduce() && is_reserved {
            return Err(Error::invalid(
                "a volume that reserves its space takes all of it, so it is neither compressed nor deduplicated",
            ));
        } else if self.reduce() && volume.origin.is_some() {
            return Err(unreduced_cache());
        }
        self.snapshot_limit.map(|bytes| set_snapshot_limit(catalog, volume, bytes)).transpose()?;
        if let Some(codec) = self.compression.or(is_reserved.then_some(Compression::Off)) {
            catalog.set_compression(volume.id, codec);
        }
        self.dedup
            .or(is_reserved.then_some(false))
            .map_or(Ok(()), |is_on| set_dedup(pool, catalog, volume.id, is_on))
    }
}

pub fn unreduced_cache() -> Error {
    Error::invalid("a remote cache is neither compressed nor deduplicated")
}

/// Unless the catalog has it.
pub(crate) fn add_shared_volume(pool: &Pool, catalog: &mut Catalog) -> Result<(), Error> {
    if catalog.dedup.is_none() {
        check_ids(pool, 2)?;
        let shared =
            new_volume(pool, catalog, VolumeOptions::new(&new_uuid().to_string(), SHARED_VOLUME_BYTES))?;
        catalog.dedup = Some(Dedup { shared: shared.id, volumes: Vec::new() });
        catalog.volumes.push(Volume { name: SHARED_VOLUME_NAME.into(), ..shared });
    }
    Ok(())
}

fn set_dedup(pool: &Pool, catalog: &mut Catalog, volume: VolumeId, is_on: bool) -> Result<(), Error> {
    if is_on {
        add_shared_volume(pool, catalog)?;
    }
    if let Some(dedup) = catalog.dedup.as_mut().filter(|dedup| dedup.volumes.contains(&volume) != is_on) {
        dedup.volumes.retain(|other| *other != volume);
        dedup.volumes.extend(is_on.then_some(volume));
    }
    Ok(())
}

fn set_snapshot_limit(catalog: &mut Catalog, volume: &Volume, bytes: u64) -> Result<(), Error> {
    if bytes > 0 && volume.origin.is_some() {
        return Err(Error::invalid("a remote cache has no snapshots to limit"));
    } else if (1..SNAPSHOT_LIMIT_MIN).contains(&bytes) {
        return Err(Error::invalid(
            "a snapshot limit is at least 1 MiB; write it with a unit, such as 20GiB",
        ));
    }
    catalog.set_snapshot_limit(volume.id, bytes);
    Ok(())
}

/// For volumes that are about to get a snapshot.
pub(crate) async fn check_snapshot_limits(
    pool: &Pool,
    volumes: impl IntoIterator<Item = VolumeId>,
) -> Result<(), Error> {
    let catalog = &pool.catalog;
    let limited = volumes.into_iter().filter(|id| catalog.snapshot_limit(*id) > 0);
    let limited = Vec::from_iter(limited.filter_map(|id| catalog.volume(id)));
    if limited.is_empty() {
        return Ok(());
    }
    pool.on_lanes(async |lane| lane.await_counts().await).await?;
    let (_, stats) = pool.stats().await?;
    for Volume { id, name, .. } in limited {
        let (used, limit) =
            (stats.get(id).map_or(0, |it| it.snapshot_space_bytes), catalog.snapshot_limit(*id));
        if used >= limit {
            let name = format!("{}/{name}", catalog.name);
            return Err(Error::Conflict(format!(
                "the snapshots of {name} hold {}, and have reached their limit of {}; delete some, or raise it with \
                 `tierline volume set {name} --snapshot-limit SIZE`",
                ByteSize(used),
                ByteSize(limit)
            )));
        }
    }
    Ok(())
}
