//! What the node reports of a pool.

use bytesize::ByteSize;
use tierline_engine::format::{Catalog, GroupId, GroupRecord, Member, RaidLevel};
use tierline_engine::stats::PoolStats;
use tierline_engine::{Error, Loss, Pool};

use super::members::has_volatile_device;
use crate::api::types::{DeviceState, DeviceStatus, GroupStatus, Job, PoolState, PoolStatus};

/// The notes name this many, and `losses` has them all.
const LOSSES_NOTED_MAX: usize = 10;

/// `job_error` is why the last step of its jobs failed.
pub async fn of_pool(pool: &Pool, stats: PoolStats, job_error: Option<&String>) -> Result<PoolStatus, Error> {
    let (catalog, removed, losses) = (pool.catalog(), pool.removed_devices(), pool.losses().await?);
    let names =
        |group: &GroupRecord| group.members.iter().map(|member| member.name.clone()).collect::<Vec<_>>();
    let device = |member: &Member, state, replaces| DeviceStatus {
        name: member.name.clone(),
        uuid: member.uuid,
        state: if member.failed { DeviceState::Failed } else { state },
        replaces,
        checksum_errors: pool.checksum_errors(member),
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
    let state = if stats.failed_lanes > 0 || pool.is_fenced() || !removed.is_empty() {
        PoolState::Failed
    } else if catalog.groups().any(|(_, group)| group.is_degraded()) {
        PoolState::Degraded
    } else {
        PoolState::Online
    };
    let notes = health_notes(pool, &stats, &removed)
        .into_iter()
        .chain(redundancy_notes(catalog))
        .chain(loss_notes(catalog, &losses));
    Ok(PoolStatus {
        name: catalog.name.clone(),
        uuid: catalog.uuid,
        state,
        notes: notes.collect(),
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
    })
}

fn health_notes(pool: &Pool, stats: &PoolStats, removed: &[String]) -> Vec<String> {
    let is_nearly_full = stats.size_bytes > 0 && stats.size_bytes - stats.used_bytes <= stats.size_bytes / 20;
    let stuck = pool
        .freeing_failure()
        .map(|failure| format!("some space of deleted snapshots cannot be freed yet: {failure}"));
    let notes = [
        (!removed.is_empty(), format!("these devices were removed: {}", removed.join(", "))),
        (
            stats.failed_lanes > 0,
            "a device has failed, and the pool takes no writes; mend it, then release the pool and open it"
                .into(),
        ),
        (pool.is_fenced(), "its lease cannot be renewed, and it does no I/O until its devices answer".into()),
        (is_nearly_full, "the pool is full or nearly so, and writes to new space may fail".into()),
        (
            pool.is_filling() && !is_nearly_full,
            format!(
                "the pool is over {}% full, with its reserved space",
                pool.catalog().space_warning_percent
            ),
        ),
        (
            stats.device_errors > 0,
            format!("{} device requests have failed since the pool was opened", stats.device_errors),
        ),
        (
            stats.checksum_errors > 0,
            format!(
                "{} blocks have failed their checksum since the pool was opened, and {} were repaired",
                stats.checksum_errors, stats.blocks_repaired
            ),
        ),
        (
            has_volatile_device(pool.catalog()),
            "a device is in memory, so the pool is lost when the daemon stops".into(),
        ),
    ];
    notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)).chain(stuck).collect()
}

fn redundancy_notes(catalog: &Catalog) -> impl Iterator<Item = String> {
    let failed = catalog.groups().flat_map(|(id, group)| {
        group.members.iter().filter(|member| member.failed).map(move |member| (id, member))
    });
    let failed = failed.map(|(id, Member { name, successor, .. })| match successor {
        Some(successor) => format!("{name} of {id} has failed, and {} is taking its place", successor.name),
        None => format!(
            "{name} of {id} has failed; run `tierline device replace {} {name} NEW`, or add a spare",
            catalog.name
        ),
    });
    let cache = catalog.cache.iter().filter_map(|cache| match cache.raid {
        _ if cache.is_degraded() => Some("its cache is degraded, and takes no writes until it is repaired"),
        RaidLevel::None if !catalog.geometry.write_cache => {
            Some("its cache has no redundancy, and so only serves reads")
        }
        _ => None,
    });
    failed.chain(cache.map(String::from))
}

fn loss_notes<'a>(catalog: &'a Catalog, losses: &'a [Loss]) -> impl Iterator<Item = String> + 'a {
    let named = losses.iter().take(LOSSES_NOTED_MAX).map(|Loss { volume, offset, bytes }| {
        format!(
            "{} of {}/{volume} at byte {offset} is damaged beyond repair; write it again from a backup",
            ByteSize(*bytes),
            catalog.name
        )
    });
    let more = losses.len().saturating_sub(LOSSES_NOTED_MAX);
    named
        .chain((more > 0).then(|| format!("so are {more} more ranges, which `tierline status --json` lists")))
}
