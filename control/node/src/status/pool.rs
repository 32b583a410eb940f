//! What the node reports of a pool.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_api_types::{
    DeviceState, DeviceStatus, DiskStatus, GroupStatus, JobStatus, PoolState, PoolStatus, SnapshotStatus,
    TieringStatus, VolumeStatus,
};
use tierline_datapath::reports::permanent_errors::PermanentError;
use tierline_datapath::reports::stats::PoolStats;
use tierline_format::{Catalog, Error, GroupId, GroupRecord, Member, Moving, RaidLevel, Volume};
use tierline_pool::jobs::report::JobType;
use tierline_pool::monitor::Stats;
use tierline_pool::view::View;
use tierline_pool::{JobKind, Pool};
use tokio::time::timeout;
use uuid::Uuid;

use super::{of_snapshot, of_volume_in};
use crate::actor::handle::{OpenView, PoolHandle};
use crate::devices::members::has_volatile_device;
use crate::health::PoolHistory;
use crate::health::assess_pool;
use crate::health::{PoolFacts, Sample};
use crate::{lock, now};

/// Naming lost blocks may need the pool's disks.
const LOSSES_PATIENCE: Duration = Duration::from_millis(300);

/// What was last known of the figures that cannot always be had.
#[derive(Default)]
pub struct LastFigures {
    stats: Option<Stats>,
    losses: Vec<PermanentError>,
}

pub struct Observed {
    pub pool: PoolStatus,
    pub facts: PoolFacts,
    pub volumes: Vec<VolumeStatus>,
    pub snapshots: Vec<SnapshotStatus>,
}

/// For the answer to a change. It has no SMART data, and its error counts are since the pool was opened.
pub async fn of_pool(pool: &Pool) -> Result<PoolStatus, Error> {
    let view = View::of(pool);
    let (mut status, facts) = describe(&view, pool.stats().await?.0, pool.losses().await?).await;
    let (sample, mut history) = (Sample::new(&view.monitor, None), PoolHistory::default());
    history.record(&sample, Instant::now());
    assess_pool(&mut status, &facts, &sample, &history, (Instant::now(), now()));
    Ok(status)
}

/// Has figures to show if the pool's first job replaces its lanes before any status is asked for.
pub async fn keep_figures(handle: &PoolHandle, pool: &Pool) {
    let stats = pool.stats().await.ok();
    lock(&handle.last_figures).stats = stats;
}

async fn figures(handle: &PoolHandle, view: &View) -> Result<(Stats, Vec<PermanentError>), Error> {
    let stats = view.monitor.stats().await?;
    let may_name_losses = stats.0.blocks_lost > 0 && view.monitor.outage().is_none();
    let losses = if may_name_losses {
        timeout(LOSSES_PATIENCE, view.monitor.losses(&view.catalog)).await.ok()
    } else {
        None
    };
    let last = &mut *lock(&handle.last_figures);
    let are_lanes_being_replaced =
        stats.0.size_bytes < view.catalog.geometry.capacity_bytes() && stats.0.failed_lanes == 0;
    if let Some(stats) = last.stats.as_ref().filter(|_| are_lanes_being_replaced) {
        return Ok((stats.clone(), last.losses.clone()));
    }
    if let Some(losses) = losses {
        last.losses = losses?;
    } else if stats.0.blocks_lost == 0 {
        last.losses.clear();
    }
    last.stats = Some(stats.clone());
    Ok((stats, last.losses.clone()))
}

/// `open` has all open pools, for naming the other ends of moves.
pub async fn observe(
    handle: &PoolHandle,
    view: &OpenView,
    open: &[(Arc<PoolHandle>, Arc<OpenView>)],
) -> Result<Observed, Error> {
    let (catalog, (stats, losses)) = (&view.catalog, figures(handle, view).await?);
    let (mut pool, facts) = describe(view, stats.0.clone(), losses).await;
    let facts =
        PoolFacts { unserved_exports: view.unserved_exports.clone(), busy_for: handle.busy_for(), ..facts };
    pool.analyzing = lock(&handle.analysis).is_some();

    let open_name =
        |uuid: Uuid| open.iter().find(|(pool, _)| pool.uuid == uuid).map(|(pool, _)| pool.name.clone());
    let is_stranded = |volume: &Volume| matches!(volume.moving, Some(Moving::To(to) | Moving::GoneTo(to)) if open_name(to).is_none());
    if catalog.volumes.iter().any(is_stranded) {
        let error = Some("the other pool is not open".to_string());
        pool.jobs
            .iter_mut()
            .filter(|job| job.kind == JobKind::VolumeMove)
            .for_each(|job| job.error.clone_from(&error));
        pool.all_jobs
            .iter_mut()
            .filter(|job| job.kind == JobType::VolumeMove)
            .for_each(|job| job.error.clone_from(&error));
    }

    let (mut snapshots, mut snapshot_bytes) = (Vec::new(), BTreeMap::<_, u64>::new());
    for snapshot in &catalog.snapshots {
        let status = of_snapshot(catalog, snapshot, &stats);
        *snapshot_bytes.entry(snapshot.volume).or_default() += status.used_bytes;
        snapshots.push(status);
    }
    let name_of = |uuid: Uuid| Some(open_name(uuid).unwrap_or_else(|| uuid.to_string()));
    let volume = |volume: &Volume| {
        let (moving_to, moving_from) = match volume.moving {
            Some(Moving::To(pool) | Moving::GoneTo(pool)) => (name_of(pool), None),
            Some(Moving::From(pool)) => (None, name_of(pool)),
            None => (None, None),
        };
        let snapshot_bytes = snapshot_bytes.remove(&volume.id).unwrap_or(0);
        VolumeStatus { moving_to, moving_from, ..of_volume_in(catalog, volume, &stats, snapshot_bytes) }
    };
    let volumes = catalog.volumes.iter().filter(|volume| !catalog.hides(volume)).map(volume).collect();
    Ok(Observed { pool, facts, volumes, snapshots })
}

/// [`assess_pool`] completes the status.
async fn describe(view: &View, stats: PoolStats, losses: Vec<PermanentError>) -> (PoolStatus, PoolFacts) {
    let View { catalog, monitor, .. } = view;
    let names =
        |group: &GroupRecord| group.members.iter().map(|member| member.name.clone()).collect::<Vec<_>>();
    let device = |member: &Member, state, replaces| DeviceStatus {
        name: member.name.clone(),
        uuid: member.uuid,
        state: if member.failed { DeviceState::Failed } else { state },
        replaces,
        checksum_errors: 0,
        read_errors: 0,
        write_errors: 0,
        unresponsive: false,
        disk: DiskStatus { size_bytes: monitor.device_size(member.uuid), ..DiskStatus::default() },
    };
    let member_slot = |member: &Member| {
        let successor = member
            .successor
            .as_ref()
            .map(|successor| device(successor, DeviceState::Rebuilding, Some(member.name.clone())));
        [device(member, DeviceState::Online, None)].into_iter().chain(successor)
    };
    let groups = catalog.groups().map(|(id, group)| GroupStatus {
        name: id.to_string(),
        raid: group.raid,
        tier: (id != GroupId::Cache).then_some(group.tier),
        tolerance: catalog.tolerance_left(id, group),
        devices: group.members.iter().flat_map(member_slot).collect(),
    });
    let spares = |for_cache| {
        let spares = catalog.spares.iter().filter(|spare| spare.for_cache == for_cache);
        spares.map(|spare| device(&spare.member, DeviceState::Spare, None)).collect()
    };
    let all_jobs: Vec<_> = view.jobs.iter().map(JobStatus::from).collect();
    let freeing = view.jobs.iter().find(|job| job.kind == JobType::Freeing);
    let status = PoolStatus {
        name: catalog.name.clone(),
        uuid: catalog.uuid,
        state: PoolState::Online,
        encrypted: catalog.key.is_some(),
        locked: false,
        notes: remarks(catalog),
        raid: catalog.hdd[0].raid,
        hdd: catalog.hdd.iter().flat_map(names).collect(),
        cache: catalog.cache.as_ref().map(names).unwrap_or_default(),
        write_cache: catalog.geometry.write_cache,
        groups: groups.collect(),
        spares: spares(false),
        cache_spares: spares(true),
        cache_settings: catalog.cache_settings,
        shards: catalog.geometry.shards,
        jobs: all_jobs.iter().filter_map(JobStatus::as_job).collect(),
        all_jobs,
        cache_change_cancelled: view.cache_change_cancelled,
        scrubs: catalog.scrubs,
        losses,
        tiering: tiering(view),
        space_warning_percent: catalog.space_warning_percent,
        analyzing: false,
        freeing: freeing.is_some() || stats.freeing_bytes > 0,
        freeing_error: freeing.and_then(|job| job.error.clone()),
        stats,
    };
    let facts = PoolFacts {
        has_failed: monitor.has_failed().await,
        removed_devices: monitor.removed_devices(),
        upkeep_error: view.upkeep_error.clone(),
        ..PoolFacts::default()
    };
    (status, facts)
}

fn tiering(view: &View) -> TieringStatus {
    let (catalog, status) = (&view.catalog, view.tiering(now()));
    TieringStatus {
        state: catalog.tiering.relocation.state,
        rate: status.rate,
        schedule: catalog.tiering.schedule.clone(),
        window_start: status.window.as_ref().map(|window| window.start),
        window_end: status.window.map(|window| window.end),
        slice_bytes: catalog.geometry.slice_bytes(),
        analysed: status.analysed,
        to_move: status.to_move,
        seconds_left: status.time_left.as_secs(),
    }
}

/// What is worth knowing, but is no problem of its own.
fn remarks(catalog: &Catalog) -> Vec<String> {
    let has_read_cache = catalog.cache.as_ref().is_some_and(|cache| cache.raid == RaidLevel::None)
        && !catalog.geometry.write_cache;
    let remarks = [
        (has_volatile_device(catalog), "a device is in memory, so the pool is lost when the daemon stops"),
        (has_read_cache, "its cache has no redundancy, and so only serves reads"),
    ];
    let remarks = remarks.into_iter().filter(|(applies, _)| *applies).map(|(_, remark)| remark.into());
    overwritten(catalog.members().filter(|member| member.failed)).chain(remarks).collect()
}

/// A sentence for each of these members whose device now holds something else.
pub fn overwritten<'a>(members: impl IntoIterator<Item = &'a Member>) -> impl Iterator<Item = String> {
    members.into_iter().filter_map(|member| tierline_system::disks::overwritten(&member.name))
}
