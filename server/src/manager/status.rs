//! What the node reports of itself.

use tierline_engine::Error;
use tierline_engine::format::{Catalog, Export, GroupRecord, Volume};
use tierline_engine::stats::{PoolStats, VolumeStats};

use tierline_policies::access::Host;

use super::Manager;
use super::pools::has_volatile_device;
use crate::api::types::{
    Authentication, ConnectedHost, ExportStatus, ExportedVolume, HostStatus, Job, JobKind, PoolState,
    PoolStatus, Status, VolumeStatus,
};

impl Manager {
    pub async fn status(&self) -> Result<Status, Error> {
        let mut status = self.status_without_hosts().await?;
        for export in &mut status.exports {
            let sessions = self.directory().sessions(&export.serial).into_iter();
            export.connected.extend(sessions.map(|session| ConnectedHost {
                host: session.host.clone(),
                protocol: session.protocol,
                address: Some(session.peer),
            }));
            if let Some((target, nqn)) = self.runtime.target().zip(export.nqn.as_ref()) {
                // One that is not published, or was deleted just now, has no hosts.
                export.connected.extend(target.connected(nqn).await.unwrap_or_default());
            }
        }
        Ok(status)
    }

    /// Asking SPDK who is connected takes milliseconds for each export, which a scrape need not spend.
    pub async fn status_without_hosts(&self) -> Result<Status, Error> {
        let pools = self.pools.lock().await;
        let mut status = Status {
            node: self.info.clone(),
            ready: self.is_ready(),
            pools: Vec::new(),
            volumes: Vec::new(),
            exports: Vec::new(),
            node_cache: pools.node_cache_status().await?,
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
            let mut summary = of_pool(catalog, stats, &pool.removed_devices());
            let unpublished = catalog.exports.iter().filter(|export| !self.is_published(export));
            summary.notes.extend(
                unpublished.map(|export| {
                    format!("{} is not being served; `tierline events` says why", export.name())
                }),
            );
            if pool.is_fenced() {
                summary.state = PoolState::Failed;
                summary
                    .notes
                    .push("its lease cannot be renewed, and it does no I/O until its devices answer".into());
            }
            summary.jobs.extend(pool.progress().map(|progress| Job {
                kind: JobKind::CacheChange,
                phase: progress.phase,
                done_bytes: progress.done_bytes,
                total_bytes: progress.total_bytes,
                seconds_left: progress.time_left().map(|left| left.as_secs()),
                error: pools.job_errors.get(&catalog.name).cloned(),
            }));
            status.pools.push(summary);
            status.volumes.extend(catalog.volumes.iter().map(|volume| {
                of_volume(&catalog.name, volume, volumes.remove(&volume.id).unwrap_or_default())
            }));
            status.exports.extend(catalog.exports.iter().map(|export| of_export(catalog, export)));
        }
        status.pools.extend(pools.waiting.iter().map(|waiting| PoolStatus {
            name: waiting.pool.name.clone(),
            uuid: waiting.pool.uuid,
            state: PoolState::Unavailable,
            notes: vec![waiting.reason.clone()],
            ..PoolStatus::default()
        }));
        status.pools.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(status)
    }
}

pub fn of_pool(catalog: &Catalog, stats: PoolStats, removed: &[String]) -> PoolStatus {
    let names = |group: &GroupRecord| group.members.iter().map(|member| member.name.clone()).collect();
    let notes = [
        (!removed.is_empty(), format!("these devices were removed: {}", removed.join(", "))),
        (
            stats.failed_lanes > 0,
            "a device has failed, and the pool takes no writes; mend it, then release the pool and open it"
                .into(),
        ),
        (
            stats.size_bytes > 0 && stats.size_bytes - stats.used_bytes <= stats.size_bytes / 20,
            "the pool is full or nearly so, and writes to new space may fail".into(),
        ),
        (
            stats.device_errors > 0,
            format!("{} device requests have failed since the pool was opened", stats.device_errors),
        ),
        (
            stats.checksum_errors > 0,
            format!("{} blocks have failed their checksum since the pool was opened", stats.checksum_errors),
        ),
        (
            has_volatile_device(catalog),
            "a device is in memory, so the pool is lost when the daemon stops".into(),
        ),
    ];
    PoolStatus {
        name: catalog.name.clone(),
        uuid: catalog.uuid,
        state: if stats.failed_lanes > 0 || !removed.is_empty() {
            PoolState::Failed
        } else {
            PoolState::Online
        },
        notes: notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect(),
        raid: catalog.hdd.raid,
        hdd: names(&catalog.hdd),
        cache: catalog.cache.as_ref().map(names).unwrap_or_default(),
        cache_settings: catalog.cache_settings,
        shards: catalog.geometry.shards,
        jobs: Vec::new(),
        stats,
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
        stats,
    }
}

pub fn of_export(catalog: &Catalog, export: &Export) -> ExportStatus {
    let Export { serial, nqn, iqn, volumes, hosts, any_host, read_only } = export.clone();
    let volume = |(lun, id): (u32, Option<_>)| {
        let volume = format!("{}/{}", catalog.name, catalog.volume(id?)?.name);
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
