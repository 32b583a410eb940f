//! What the node reports of itself. It comes from the pools' views and the reactors' counters, and waits for no actor.

pub(crate) mod backup;
pub mod failover;
pub(crate) mod links;
mod objects;
pub(crate) mod pool;

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::join_all;
use tierline_api_types::{
    DiskStatus, ExportStatus, GetStatus, Health, NodeCacheDevice, PoolState, PoolStatus, ReplicaStatus,
    Status,
};
use tierline_format::{Error, Member};
use tokio::time::{sleep, timeout};

pub(crate) use self::objects::{of_changed_volume, of_export, of_snapshot, of_volume, of_volume_in};
use self::pool::{Observed, overwritten};
use crate::actor::handle::{OpenView, PoolHandle, Shown, Waiting};
use crate::health::Observation;
use crate::manager::Manager;
use crate::{events, node_cache};

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// A whole status is costly, so unless there is an event, one is kept only this often.
const OBSERVATION_INTERVAL: Duration = Duration::from_secs(30);
/// How long a request waits for the reactors, if an older status will do.
const STATUS_PATIENCE: Duration = Duration::from_secs(3);
/// How long SPDK has to say who is connected to a pool that is held up. It may be waiting for that pool's I/O.
const HOSTS_PATIENCE: Duration = Duration::from_millis(300);

/// It waits for as long as a reactor hangs.
pub async fn status(manager: &Manager) -> Result<Status, Error> {
    Ok(manager.health.judge(observe(manager, true).await?, None).await)
}

pub async fn status_as_asked(
    manager: &Manager,
    GetStatus { allow_stale }: GetStatus,
) -> Result<Status, Error> {
    if allow_stale { prompt_status(manager, true).await } else { status(manager).await }
}

/// Asking SPDK who is connected takes milliseconds for each export, which a scrape need not spend.
pub async fn status_without_hosts(manager: &Manager) -> Result<Status, Error> {
    prompt_status(manager, false).await
}

pub async fn health(manager: &Manager) -> Result<Health, Error> {
    Ok(status_without_hosts(manager).await?.health)
}

/// The current status or, if a reactor hangs, the last one. Either has a current verdict.
async fn prompt_status(manager: &Manager, with_hosts: bool) -> Result<Status, Error> {
    if let Ok(Ok(observation)) = timeout(STATUS_PATIENCE, observe(manager, with_hosts)).await {
        return Ok(manager.health.judge(observation, None).await);
    }
    let (mut observation, age) = manager.health.last_observation().ok_or(Error::Unreachable)?;
    observation.status.ready = manager.is_ready();
    Ok(manager.health.judge(observation, Some(age)).await)
}

pub(crate) async fn keep_observation(manager: &Manager) {
    if let Ok(observation) = observe(manager, false).await {
        manager.health.keep(observation);
    }
}

/// Keeps the last status recent.
pub(crate) async fn keep_observations(manager: Arc<Manager>) {
    let (mut observed, mut last_event) = (Instant::now(), 0);
    loop {
        // Every change has an event. Its view may come a moment later, so each is looked at twice.
        let newest = events::last_number();
        if newest != last_event || observed.elapsed() >= OBSERVATION_INTERVAL {
            keep_observation(&manager).await;
            sleep(WATCH_INTERVAL).await;
            keep_observation(&manager).await;
            (observed, last_event) = (Instant::now(), newest);
        }
        sleep(WATCH_INTERVAL).await;
    }
}

/// Every device of the open pools and of the node cache.
fn members(manager: &Manager) -> Vec<Member> {
    let views = manager.pools.views();
    views
        .iter()
        .flat_map(|pool| pool.catalog.members())
        .cloned()
        .chain(manager.node_cache.members())
        .collect()
}

async fn observe(manager: &Manager, with_hosts: bool) -> Result<Observation, Error> {
    let members_before = members(manager);
    // Readiness first, so that a node that is ready never shows a pool as it was before.
    let ready = manager.is_ready();
    let pools: Vec<_> = manager.pools.all().into_iter().map(|pool| (pool.shown(), pool)).collect();
    let (mut open, mut statuses) = (Vec::new(), Vec::new());
    for (shown, handle) in pools {
        match shown {
            Shown::Open(view) => open.push((handle, view)),
            Shown::Closed(waiting) => statuses.push(of_closed_pool(waiting)),
            Shown::Absent | Shown::Standby(_) => {}
        }
    }
    let node_cache = node_cache::status_of(manager).await?;
    let node_cache_devices = (node_cache.iter().flat_map(|cache| &cache.devices))
        .map(|name| NodeCacheDevice { name: name.clone(), disk: DiskStatus::default() })
        .collect();
    let mut status = Status {
        node: manager.info.clone(),
        ready,
        health: Health::from_iter([]),
        pools: statuses,
        volumes: Vec::new(),
        snapshots: Vec::new(),
        schedules: open.iter().flat_map(|(_, view)| backup::of_schedules(view)).collect(),
        replicas: replicas(manager),
        failover: failover::of_pools(manager).await,
        exports: Vec::new(),
        tls: manager.publisher.tls_stats(),
        links: links::observe(manager, &open).await,
        node_cache,
        node_cache_devices,
        reactor_busy_seconds: manager.node.busy_times().await?.iter().map(Duration::as_secs_f64).collect(),
    };
    let of_each = open.iter().map(async |(handle, view)| {
        let observed = pool::observe(handle, view, &open).await?;
        Ok::<_, Error>((observed, exports(manager, handle, view, with_hosts).await))
    });
    let mut facts_by_pool = BTreeMap::new();
    for (result, (_, view)) in join_all(of_each).await.into_iter().zip(&open) {
        let (Observed { pool, facts, volumes, snapshots }, exports) = result?;
        facts_by_pool.insert(pool.uuid, (facts, view.monitor.clone()));
        status.pools.push(pool);
        status.volumes.extend(volumes);
        status.snapshots.extend(snapshots);
        status.exports.extend(exports);
    }
    status.pools.sort_by(|a, b| a.name.cmp(&b.name));
    if members(manager) == members_before {
        manager.health.follow(&members_before, &status);
    }
    let namesakes = manager.publisher.directory().namesakes().into_iter();
    let namesakes = namesakes.map(|sessions| sessions.map(|session| session.host.clone())).collect();
    Ok(Observation { status, pools: facts_by_pool, namesakes })
}

/// Those of the open pools.
pub fn replicas(manager: &Manager) -> Vec<ReplicaStatus> {
    let views = manager.pools.views();
    let all = views
        .iter()
        .flat_map(|it| it.catalog.protection.replicas.iter().map(|replica| (&it.catalog, replica)));
    all.map(|(catalog, replica)| backup::of_replica(manager, catalog, replica)).collect()
}

fn of_closed_pool(Waiting { pool, reason, is_locked, .. }: Waiting) -> PoolStatus {
    PoolStatus {
        notes: [reason].into_iter().chain(overwritten(&pool.devices)).collect(),
        name: pool.name,
        uuid: pool.uuid,
        state: PoolState::Unavailable,
        encrypted: pool.encrypted,
        locked: is_locked,
        ..PoolStatus::default()
    }
}

async fn exports(
    manager: &Manager,
    handle: &PoolHandle,
    view: &OpenView,
    with_hosts: bool,
) -> Vec<ExportStatus> {
    let mut exports: Vec<_> =
        view.catalog.exports.iter().map(|export| of_export(&view.catalog, export)).collect();
    let mut is_held_up = false;
    for export in exports.iter_mut().filter(|_| with_hosts) {
        let mut connected =
            pin!(manager.publisher.connected(&export.serial, export.nqn.as_deref().filter(|_| !is_held_up)));
        export.connected = loop {
            if let Ok(hosts) = timeout(HOSTS_PATIENCE, &mut connected).await {
                break hosts;
            }
            is_held_up = handle.busy_for() >= HOSTS_PATIENCE || view.monitor.outage().is_some();
            if is_held_up {
                break manager.publisher.sessions(&export.serial);
            }
        };
    }
    exports
}
