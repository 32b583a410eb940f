//! What the node reports of a pool.

use std::time::Instant;

use tierline_engine::format::{Catalog, GroupId, GroupRecord, Member, RaidLevel};
use tierline_engine::stats::PoolStats;
use tierline_engine::{Error, Pool};

use super::jobs::now;
use super::members::has_volatile_device;
use crate::api::types::{DeviceState, DeviceStatus, DiskStatus, GroupStatus, Job, PoolState, PoolStatus};
use crate::health::{PoolFacts, PoolHistory, Sample, assess_pool};

/// For the answer to a change. It has no SMART data, and its error counts are since the pool was opened.
pub async fn of_pool(pool: &Pool, stats: PoolStats, job_error: Option<&String>) -> Result<PoolStatus, Error> {
    let (mut status, facts) = observe_pool(pool, stats, job_error).await?;
    let (sample, mut history) = (Sample::new(&pool.monitor(), None), PoolHistory::default());
    history.record(&sample, Instant::now());
    assess_pool(&mut status, &facts, &sample, &history, (Instant::now(), now()));
    Ok(status)
}

/// [`assess_pool`] completes the status. `job_error` is why the last step of its jobs failed.
pub async fn observe_pool(
    pool: &Pool,
    stats: PoolStats,
    job_error: Option<&String>,
) -> Result<(PoolStatus, PoolFacts), Error> {
    let (catalog, monitor, losses) = (pool.catalog(), pool.monitor(), pool.losses().await?);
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
    let seat = |member: &Member| {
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
        tolerance: group.tolerance_left(),
        devices: group.members.iter().flat_map(seat).collect(),
    });
    let spares = |for_cache| {
        let spares = catalog.spares.iter().filter(|spare| spare.for_cache == for_cache);
        spares.map(|spare| device(&spare.member, DeviceState::Spare, None)).collect()
    };
    let jobs = pool.jobs().into_iter().map(|job| Job {
        kind: job.kind,
        group: job.group.map(|group| group.to_string()).unwrap_or_default(),
        phase: job.progress.phase,
        done_bytes: job.progress.done_bytes,
        total_bytes: job.progress.total_bytes,
        seconds_left: job.progress.time_left().map(|left| left.as_secs()),
        error: job.error.or_else(|| job_error.cloned()),
    });
    let status = PoolStatus {
        name: catalog.name.clone(),
        uuid: catalog.uuid,
        state: PoolState::Online,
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
        jobs: jobs.collect(),
        scrubs: catalog.scrubs,
        losses,
        tiering: super::tiering::status(pool),
        space_warning_percent: catalog.space_warning_percent,
        analyzing: false,
        freeing: pool.is_merging() || stats.freeing_bytes > 0,
        freeing_error: pool.freeing_failure().map(|failure| failure.to_string()),
        stats,
    };
    let facts = PoolFacts {
        has_failed: pool.has_failed().await,
        removed_devices: pool.removed_devices(),
        unserved_exports: Vec::new(),
        upkeep_error: job_error.cloned(),
    };
    Ok((status, facts))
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
    members.into_iter().filter_map(|member| crate::disks::overwritten(&member.name))
}
