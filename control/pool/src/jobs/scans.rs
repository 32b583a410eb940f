//! Rebuilds and scrubs: starting the lanes' scans, saving how far they are, and finishing them.

use std::time::Duration;

use bytesize::ByteSize;
use tierline_datapath::volume::lane::ScanStatus;
use tierline_format::{Catalog, Error, GroupId, GroupRecord, Member, Scan};
use tierline_reactor::device::IoError;
use tierline_reactor::time::{self, Instant};

use super::report::{JobReport, JobType};
use super::{STEP_INTERVAL, Turn};
use crate::devices::{mending, returns};
use crate::{Phase, Pool, Progress, transaction};

/// Progress is saved this often, and at each sixteenth.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// A scan that the lanes have been told to make.
pub(crate) struct Running {
    pub progress: Option<Progress>,
    pub error: Option<IoError>,
    saved: (Instant, u64),
    /// The blocks repaired and unrepairable that the catalog counts already.
    counted: (u64, u64),
}

pub(crate) async fn start(pool: &mut Pool) -> Result<(), Error> {
    let wanted: Vec<_> = pool.catalog.groups().filter_map(|(id, group)| Some((id, group.sweep?))).collect();
    returns::brief_lanes(pool);
    for (group, scan) in wanted {
        if !pool.jobs.scans.contains_key(&group) {
            tell_lanes(pool, group, Some(scan)).await?;
            pool.jobs.scans.insert(
                group,
                Running { progress: None, error: None, saved: (time::now(), 0), counted: (0, 0) },
            );
        }
    }
    Ok(())
}

/// Ends the scans that do not serve the `new` catalog as they are.
pub(crate) async fn end_outdated(pool: &mut Pool, new: &Catalog) -> Result<(), Error> {
    let purpose = |catalog: &Catalog, id| {
        let (_, group) = catalog.groups().find(|(other, _)| *other == id)?;
        let successors: Vec<_> =
            group.members.iter().filter_map(|member| Some(member.successor.as_ref()?.uuid)).collect();
        Some((group.sweep?.scrubs, successors))
    };
    let outdated: Vec<_> = pool
        .jobs
        .scans
        .keys()
        .copied()
        .filter(|id| purpose(&pool.catalog, *id) != purpose(new, *id))
        .collect();
    for group in outdated {
        pool.jobs.scans.remove(&group);
        tell_lanes(pool, group, None).await?;
    }
    Ok(())
}

async fn tell_lanes(pool: &Pool, group: GroupId, scan: Option<Scan>) -> Result<(), Error> {
    pool.on_lanes(async move |lane| lane.scan(group, scan)).await.map(drop)
}

/// Notes in `catalog` how far the scans are, when that is worth saving, and what those that have finished achieved.
pub(crate) async fn follow(pool: &mut Pool, catalog: &mut Catalog, now: u64) -> Result<(), Error> {
    let (tag, lanes) = (pool.tag, pool.catalog.epoch.lanes as usize);
    for (&group, running) in &mut pool.jobs.scans {
        let parts = pool.node.on_all(async move |engine| engine.lane(tag)?.scan_status(group)).await?;
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        let Some(status) = parts.iter().copied().reduce(ScanStatus::with).filter(|_| parts.len() == lanes)
        else {
            continue;
        };
        let fresh = Progress::new(Phase::Copying, status.done_bytes, status.total_bytes);
        let began = running.progress.filter(|progress| progress.total_bytes > 0).unwrap_or(fresh).began;
        (running.progress, running.error) = (Some(Progress { began, ..fresh }), status.error);

        let is_due = time::now() - running.saved.0 >= SAVE_INTERVAL
            || status.done_bytes > running.saved.1 + status.total_bytes / 16;
        let Some(record) = catalog.group_mut(group).filter(|_| is_due || status.is_finished) else {
            continue;
        };
        let Some(scan) = record.sweep else { continue };
        record.sweep = Some(Scan { next: status.next, ..scan }).filter(|_| !status.is_finished);
        if status.is_finished {
            promote_replacements(record);
        }
        running.saved = (time::now(), status.done_bytes);
        let counted = std::mem::replace(&mut running.counted, (status.repaired, status.unrepairable));
        if scan.scrubs {
            catalog.scrubs.repaired += status.repaired - counted.0;
            catalog.scrubs.unrepairable += status.unrepairable - counted.1;
        }
    }
    if pool.catalog.is_scrubbing() && !catalog.is_scrubbing() {
        catalog.scrubs.last_finished = Some(now);
        catalog.scrubs.repaired += mending::scrub_superblocks(pool).await?;
    }
    Ok(())
}

fn promote_replacements(group: &mut GroupRecord) {
    for member in &mut group.members {
        if let Some(replacement) = member.successor.take() {
            *member = *replacement;
        }
    }
}

/// Tells the event log what has become of the pool's rebuilds and scrubs.
pub(crate) fn announce(old: &Catalog, new: &Catalog) {
    let pool = &new.name;
    let pairs =
        old.groups().filter_map(|(id, old)| Some((old, new.groups().find(|(other, _)| *other == id)?.1)));
    let member_slots = pairs.flat_map(|(old, new)| old.members.iter().zip(&new.members));
    for (before, after) in member_slots {
        let replacement = |member: &Member| member.successor.as_ref().map(|replacement| replacement.uuid);
        if before.uuid != after.uuid && before.name == after.name {
            tracing::info!(
                event = "rebuild.finished",
                pool,
                "{} is up to date in the pool {pool}",
                after.name
            );
        } else if before.uuid != after.uuid {
            tracing::info!(
                event = "rebuild.finished",
                pool,
                "{} has taken the place of {} in the pool {pool}",
                after.name,
                before.name
            );
        } else if let Some(new) =
            after.successor.as_ref().filter(|_| replacement(before) != replacement(after))
        {
            tracing::info!(
                event = "rebuild.started",
                pool,
                "began to rebuild {} of the pool {pool} onto {}",
                after.name,
                new.name
            );
        }
    }
    let has_finished = old.scrubs.last_finished != new.scrubs.last_finished
        || new.scrubs.last_finished >= new.scrubs.counted_from;
    if old.is_scrubbing() && !new.is_scrubbing() && has_finished {
        let [repaired, lost] = [new.scrubs.repaired, new.scrubs.unrepairable]
            .map(|blocks| ByteSize(blocks * tierline_format::BLOCK_BYTES as u64));
        if lost.0 == 0 {
            tracing::info!(
                event = "scrub.finished",
                pool,
                "scrubbed the pool {pool}, and repaired {repaired}"
            );
        } else {
            tracing::error!(
                event = "scrub.finished",
                pool,
                "scrubbed the pool {pool}: repaired {repaired}, and {lost} is beyond repair"
            );
        }
    }
}

/// The reports of the scans of one type.
pub(super) fn reports(pool: &Pool, kind: JobType) -> Vec<JobReport> {
    let is_rebuild = kind == JobType::Rebuild;
    let phase = if is_rebuild { Phase::Copying } else { Phase::Verifying };
    let report = |(group, _)| {
        let running = pool.jobs.scans.get(&group);
        let progress =
            running.and_then(|running| running.progress).unwrap_or_else(|| Progress::new(phase, 0, 0));
        let error = running.and_then(|running| Some(running.error?.to_string()));
        JobReport { group: Some(group), error, ..JobReport::new(kind, Progress { phase, ..progress }) }
    };
    let scanned = pool.catalog.groups().filter(|(_, group)| group.sweep.is_some());
    scanned.filter(|(_, group)| group.is_rebuilding() == is_rebuild).map(report).collect()
}

/// Saves how far the scans are, finishes those that are done, and starts those that the lanes do not know of.
pub(super) async fn step(Turn { pool, now, .. }: Turn<'_>) -> Result<Duration, Error> {
    let mut catalog = pool.catalog.clone();
    // A replacement that has just failed must not take its member's place.
    pool.superblocks.mark_failed(&mut catalog);
    catalog.drop_failed_extras();
    follow(pool, &mut catalog, now).await?;
    if catalog != pool.catalog {
        transaction::commit(pool, catalog).await?;
    }
    start(pool).await.map(|()| STEP_INTERVAL)
}
