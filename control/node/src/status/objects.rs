//! What the node reports of volumes, snapshots and exports.

use tierline_api_types::{
    Authentication, ExportStatus, ExportedVolume, HostStatus, SnapshotStatus, VolumeStatus,
};
use tierline_datapath::reports::stats::VolumeStats;
use tierline_format::{Catalog, Export, Snapshot, Volume};
use tierline_policies::access::Host;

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
        moving_to: None,
        moving_from: None,
        origin: volume.origin.as_ref().map(|origin| format!("{}:{}", origin.peer, origin.name)),
        stats,
    }
}

pub fn of_snapshot(catalog: &Catalog, snapshot: &Snapshot, used_bytes: u64) -> SnapshotStatus {
    let Snapshot { volume, name, uuid, size_bytes, created, .. } = snapshot.clone();
    let volume = catalog.volume(volume).map(|volume| volume.name.clone()).unwrap_or_default();
    SnapshotStatus { pool: catalog.name.clone(), volume, name, uuid, size_bytes, created, used_bytes }
}

pub fn of_export(catalog: &Catalog, export: &Export) -> ExportStatus {
    let Export { serial, nqn, iqn, volumes, hosts, any_host, read_only } = export.clone();
    let volume = |(lun, id): (u32, Option<_>)| {
        let volume = format!("{}/{}", catalog.name, catalog.unit(id?)?.name);
        Some(ExportedVolume { volume, lun, namespace: lun + 1 })
    };
    let host = |Host { name, secret, target_secret }| {
        let authentication = match (secret, target_secret) {
            (None, _) => Authentication::None,
            (Some(_), None) => Authentication::OneWay,
            (Some(_), Some(_)) => Authentication::Mutual,
        };
        HostStatus { name, authentication }
    };
    let (volumes, hosts) =
        ((0..).zip(volumes).filter_map(volume).collect(), hosts.into_iter().map(host).collect());
    ExportStatus { nqn, iqn, serial, volumes, hosts, any_host, read_only, connected: Vec::new() }
}
