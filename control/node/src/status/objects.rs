//! What the node reports of volumes, snapshots and exports.

use tierline_api_types::{
    Authentication, ExportStatus, ExportedVolume, HostStatus, SnapshotStatus, VolumeStatus,
};
use tierline_datapath::reports::stats::VolumeStats;
use tierline_format::{Catalog, Export, Snapshot, Volume};
use tierline_policies::access::Host;
use tierline_pool::Pool;
use tierline_pool::monitor::Stats;

pub fn of_volume(pool: &str, volume: &Volume, stats: VolumeStats) -> VolumeStatus {
    let Volume { name, uuid, size_bytes, sector_bytes, settings, sync, reservations, .. } = volume.clone();
    VolumeStatus {
        pool: pool.into(),
        name,
        uuid,
        size_bytes,
        sector_bytes,
        settings,
        sync,
        reservations,
        snapshot_bytes: 0,
        snapshot_limit_bytes: 0,
        compression: Default::default(),
        dedup: false,
        counting: false,
        moving_to: None,
        moving_from: None,
        origin: volume.origin.as_ref().map(|origin| format!("{}:{}", origin.peer, origin.name)),
        parent: None,
        annotation: Default::default(),
        stats,
    }
}

/// The same with its space, of which its snapshots have `snapshot_bytes`.
pub fn of_volume_in(
    catalog: &Catalog,
    volume: &Volume,
    (pool, units): &Stats,
    snapshot_bytes: u64,
) -> VolumeStatus {
    let shares_blocks =
        || catalog.layers.iter().any(|layer| layer.id == volume.layer && layer.parent.is_some());
    VolumeStatus {
        snapshot_bytes,
        snapshot_limit_bytes: catalog.snapshot_limit(volume.id),
        compression: catalog.compression(volume.id),
        dedup: catalog.deduplicates(volume.id),
        counting: pool.counting_lanes > 0 && shares_blocks(),
        parent: catalog
            .parent_of(volume.id)
            .and_then(|parent| Some(format!("{}/{}", catalog.name, catalog.unit(parent)?.name))),
        annotation: catalog.annotation(volume.id),
        ..of_volume(&catalog.name, volume, units.get(&volume.id).cloned().unwrap_or_default())
    }
}

/// For the answer to a change, which stands whether or not the figures can be had.
pub async fn of_changed_volume(pool: &Pool, volume: &Volume) -> VolumeStatus {
    let stats = pool.stats().await.unwrap_or_default();
    let snapshots = pool.catalog().snapshots_of(volume.id).filter_map(|snapshot| stats.1.get(&snapshot.id));
    let snapshot_bytes = snapshots.map(|stats| stats.used_bytes).sum();
    of_volume_in(pool.catalog(), volume, &stats, snapshot_bytes)
}

pub fn of_snapshot(catalog: &Catalog, snapshot: &Snapshot, (pool, units): &Stats) -> SnapshotStatus {
    let (stats, counting) = (units.get(&snapshot.id), pool.counting_lanes > 0);
    let counted = stats.filter(|_| !counting);
    let Snapshot { volume, name, uuid, size_bytes, created, .. } = snapshot.clone();
    let volume = catalog.volume(volume).map(|volume| volume.name.clone()).unwrap_or_default();
    SnapshotStatus {
        pool: catalog.name.clone(),
        volume,
        name,
        uuid,
        size_bytes,
        created,
        used_bytes: stats.map_or(0, |stats| stats.used_bytes),
        referenced_bytes: counted.map(|stats| stats.referenced_bytes),
        own_bytes: counted.map(|stats| stats.own_bytes),
        deduplicated_bytes: stats.map_or(0, |stats| stats.deduplicated_bytes),
        counting,
        holds: catalog.protection.holds_on(snapshot.id).map(|hold| hold.tag.clone()).collect(),
        annotation: catalog.annotation(snapshot.id),
    }
}

pub fn of_export(catalog: &Catalog, export: &Export) -> ExportStatus {
    let Export { serial, nqn, iqn, volumes, hosts, any_host, read_only, require_tls } = export.clone();
    let volume = |(lun, id): (u32, Option<_>)| {
        let volume = format!("{}/{}", catalog.name, catalog.unit(id?)?.name);
        Some(ExportedVolume { volume, lun, namespace: lun + 1 })
    };
    let host = |Host { name, secret, target_secret, tls_key }| {
        let authentication = match (secret, target_secret) {
            (None, _) => Authentication::None,
            (Some(_), None) => Authentication::OneWay,
            (Some(_), Some(_)) => Authentication::Mutual,
        };
        HostStatus { name, authentication, has_tls_key: tls_key.is_some() }
    };
    let (volumes, hosts) =
        ((0..).zip(volumes).filter_map(volume).collect(), hosts.into_iter().map(host).collect());
    ExportStatus { nqn, iqn, serial, volumes, hosts, any_host, read_only, require_tls, connected: Vec::new() }
}
