//! What the node reports of itself.

use std::collections::BTreeMap;

use tierline_engine::format::{Catalog, Export, Snapshot, Volume};
use tierline_engine::stats::VolumeStats;
use tierline_engine::{Error, JobKind, Pool};
use tierline_policies::access::Host;

use super::Manager;
use super::pool_status::{observe_pool, overwritten};
use crate::api::types::{
    Authentication, ConnectedHost, DiskStatus, ExportStatus, ExportedVolume, GetStatus, Health, HostStatus,
    NodeCacheDevice, PoolState, PoolStatus, SnapshotStatus, Status, VolumeStatus,
};
use crate::health::Observation;

impl Manager {
    /// It waits for as long as management is held up.
    pub async fn status(&self) -> Result<Status, Error> {
        Ok(self.judge(self.observe_with_hosts().await?, None).await)
    }

    pub async fn status_as_asked(&self, GetStatus { allow_stale }: GetStatus) -> Result<Status, Error> {
        if allow_stale { self.prompt_status(self.observe_with_hosts()).await } else { self.status().await }
    }

    /// Asking SPDK who is connected takes milliseconds for each export, which a scrape need not spend. If management
    /// is held up, it is an older status with a current verdict.
    pub async fn status_without_hosts(&self) -> Result<Status, Error> {
        self.prompt_status(self.observe()).await
    }

    async fn observe_with_hosts(&self) -> Result<Observation, Error> {
        let mut observation = self.observe().await?;
        for export in &mut observation.status.exports {
            export.connected = self.connected(&export.serial, export.nqn.as_deref()).await;
        }
        Ok(observation)
    }

    pub(super) async fn connected(&self, serial: &str, nqn: Option<&str>) -> Vec<ConnectedHost> {
        let sessions = self.directory().sessions(serial).into_iter();
        let mut hosts: Vec<_> = sessions
            .map(|session| ConnectedHost {
                host: session.host.clone(),
                protocol: session.protocol,
                address: Some(session.peer),
            })
            .collect();
        if let Some((target, nqn)) = self.runtime.target().zip(nqn) {
            // One that is not published, or was deleted just now, has no hosts.
            hosts.extend(target.connected(nqn).await.unwrap_or_default());
        }
        hosts
    }

    pub(super) async fn observe(&self) -> Result<Observation, Error> {
        let (pools, mut open) = (self.pools.lock().await, BTreeMap::new());
        let mut node_cache = pools.node_cache_status().await?;
        if let Some((cache, waiting)) = node_cache.as_mut().zip(pools.waiting_node_cache.as_ref()) {
            cache.notes.extend(overwritten(&waiting.pool.devices));
        }
        let node_cache_devices = (node_cache.iter().flat_map(|cache| &cache.devices))
            .map(|name| NodeCacheDevice { name: name.clone(), disk: DiskStatus::default() })
            .collect();
        let mut status = Status {
            node: self.info.clone(),
            ready: self.is_ready(),
            health: Health::from_iter([]),
            pools: Vec::new(),
            volumes: Vec::new(),
            snapshots: Vec::new(),
            exports: Vec::new(),
            links: self.links(&pools).await,
            node_cache,
            node_cache_devices,
            reactor_busy_seconds: self
                .node
                .busy_times()
                .await?
                .iter()
                .map(|busy| busy.as_secs_f64())
                .collect(),
        };
        for pool in &pools.open {
            let (catalog, (stats, mut volumes)) = (pool.catalog(), pool.stats().await?);
            let (mut summary, mut facts) =
                observe_pool(pool, stats, pools.job_errors.get(&catalog.name)).await?;
            summary.analyzing = pools.analyses.contains_key(&catalog.name);
            let moves = summary.jobs.iter_mut().filter(|job| job.kind == JobKind::VolumeMove);
            moves.for_each(|job| job.error = pools.move_error(pool));
            let unserved = catalog.exports.iter().filter(|export| self.is_unserved(pool, export));
            facts.unserved_exports = unserved.map(|export| export.name().to_string()).collect();
            open.insert(catalog.uuid, (facts, pool.monitor()));
            status.pools.push(summary);
            let mut snapshot_bytes = BTreeMap::<_, u64>::new();
            for snapshot in &catalog.snapshots {
                let used_bytes = volumes.get(&snapshot.id).map_or(0, |stats| stats.used_bytes);
                *snapshot_bytes.entry(snapshot.volume).or_default() += used_bytes;
                status.snapshots.push(of_snapshot(catalog, snapshot, used_bytes));
            }
            status.volumes.extend(catalog.volumes.iter().filter(|volume| volume.subscriber.is_none()).map(
                |volume| {
                    let ((moving_to, moving_from), stats) =
                        (pools.ends_of_move(volume), volumes.remove(&volume.id));
                    let snapshot_bytes = snapshot_bytes.remove(&volume.id).unwrap_or(0);
                    VolumeStatus {
                        snapshot_bytes,
                        moving_to,
                        moving_from,
                        ..of_volume(&catalog.name, volume, stats.unwrap_or_default())
                    }
                },
            ));
            status.exports.extend(catalog.exports.iter().map(|export| of_export(catalog, export)));
        }
        status.pools.extend(pools.waiting.iter().map(|waiting| PoolStatus {
            name: waiting.pool.name.clone(),
            uuid: waiting.pool.uuid,
            state: PoolState::Unavailable,
            notes: [waiting.reason.clone()].into_iter().chain(overwritten(&waiting.pool.devices)).collect(),
            ..PoolStatus::default()
        }));
        status.pools.sort_by(|a, b| a.name.cmp(&b.name));
        self.follow_pools(&pools, &status);
        Ok(Observation { status, pools: open })
    }

    /// An export whose volumes are moving is served by only one of the two pools.
    fn is_unserved(&self, pool: &Pool, export: &Export) -> bool {
        let mut volumes = export.volumes.iter().flatten().filter_map(|id| pool.catalog().unit(*id));
        !self.is_published(export) && volumes.all(|volume| volume.is_here())
    }
}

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
