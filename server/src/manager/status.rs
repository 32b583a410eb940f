//! What the node reports of itself.

use tierline_engine::Error;
use tierline_engine::format::{Catalog, Export, Volume};
use tierline_engine::stats::VolumeStats;

use tierline_policies::access::Host;

use super::Manager;
use super::pool_status::of_pool;
use crate::api::types::{
    Authentication, ConnectedHost, ExportStatus, ExportedVolume, HostStatus, PoolState, PoolStatus, Status,
    VolumeStatus,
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
            let mut summary = of_pool(pool, stats, pools.job_errors.get(&catalog.name)).await?;
            let unpublished = catalog.exports.iter().filter(|export| !self.is_published(export));
            summary.notes.extend(
                unpublished.map(|export| {
                    format!("{} is not being served; `tierline events` says why", export.name())
                }),
            );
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
