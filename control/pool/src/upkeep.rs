//! What a pool does without being asked, above all about its failed devices.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tierline_datapath::reports::permanent_errors;
use tierline_format::Error;
use tierline_reactor::time;
use uuid::Uuid;

use crate::devices::{enlargement, switch};
use crate::jobs::scans;
use crate::{Pool, backup, transaction};

/// While hosts write, the superblocks are written this often. A copy of a device that is older is known as stale.
const SUPERBLOCK_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) fn is_due(pool: &Pool, now: u64) -> bool {
    let catalog = &pool.catalog;
    pool.superblocks.drives().any(|drive| drive.has_device() && drive.is_failed())
        || catalog.is_journal_misplaced()
        || catalog.has_lost_its_cache()
        || catalog.assignment(|member| member.failed).is_some()
        || catalog.scrubs.as_of(now) != catalog.scrubs
        || pool.error_log.has_news()
        || are_superblocks_due(pool)
        || catalog.is_scrub_due(now)
        || enlargement::find(pool).is_some()
        || backup::is_due(pool, now)
}

/// Does a short step of the pool's upkeep. `now` is in seconds since 1970. After an error it may be called again.
pub(crate) async fn advance(pool: &mut Pool, now: u64) -> Result<(), Error> {
    let has_new_losses = pool.error_log.has_news() && note_losses(pool).await?;
    if are_superblocks_due(pool) {
        note_lessons(pool).await?;
    }
    let mut catalog = pool.catalog.clone();
    pool.superblocks.mark_failed(&mut catalog);
    catalog.drop_failed_extras();

    catalog.plan_jobs(now);
    let (pool_name, begins_scrub) =
        (pool.catalog.name.clone(), catalog.is_scrubbing() && !pool.catalog.is_scrubbing());
    if catalog != pool.catalog
        || pool.superblocks.drives().any(|drive| drive.has_device() && drive.is_failed())
    {
        transaction::commit(pool, catalog).await?;
    } else if has_new_losses || are_superblocks_due(pool) {
        transaction::write_superblocks(pool, catalog).await?;
    }
    if begins_scrub {
        tracing::info!(
            event = "scrub.started",
            pool = pool_name,
            "began the regular scrub of the pool {pool_name}"
        );
    }
    tend_cache(pool).await?;
    enlargement::advance(pool).await?;
    backup::advance(pool, now).await
}

fn are_superblocks_due(pool: &Pool) -> bool {
    pool.superblocks.membership.is_ahead_of_superblocks.load(SeqCst)
        && time::now() - pool.stored_at >= SUPERBLOCK_INTERVAL
}

/// Begins to copy a member that still works to a spare. Returns false if none fits, or it is being replaced already.
pub async fn evacuate(pool: &mut Pool, device: Uuid) -> Result<bool, Error> {
    let mut catalog = pool.catalog.clone();
    if !catalog.assign_spare(|member| member.uuid == device) {
        return Ok(false);
    }
    transaction::commit(pool, catalog).await?;
    scans::start(pool).await.map(|()| true)
}

pub(crate) fn announce_lost_cache(pool: &Pool) {
    let (pool_name, what) =
        (&pool.catalog.name, if pool.catalog.cache.is_some() { "part of its" } else { "its read" });
    tracing::warn!(
        event = "cache.lost",
        pool = pool_name,
        "the pool {pool_name} has lost {what} cache, and no data"
    );
}

async fn tend_cache(pool: &mut Pool) -> Result<(), Error> {
    let (pool_name, before) = (pool.catalog.name.clone(), pool.catalog.writing_parts());
    if pool.catalog.has_lost_its_cache() {
        switch::switch_to(pool, pool.catalog.without_lost_cache()).await?;
        announce_lost_cache(pool);
    } else if pool.catalog.is_journal_misplaced() {
        let next = pool.catalog.with_journal_placed();
        if pool.dirty_bytes_in(!next.writing_parts()).await? > 0 {
            return Ok(());
        }
        switch::switch_to(pool, next).await?;
        let after = pool.catalog.writing_parts();
        if before & !after != 0 {
            let (what, rest) = if after == 0 {
                ("cache", "")
            } else {
                ("pair in the cache", "; the others take the writes")
            };
            tracing::warn!(
                event = "cache.drained",
                pool = pool_name,
                "the degraded {what} of the pool {pool_name} now only serves reads{rest}"
            );
        }
        if after & !before != 0 {
            let what = if before == 0 { "cache" } else { "repaired pair in the cache" };
            tracing::info!(
                event = "cache.restored",
                pool = pool_name,
                "the {what} of the pool {pool_name} takes writes again"
            );
        }
    }
    Ok(())
}

/// Takes what the cache's algorithm has learnt into the notes. The lanes see alike shares of the load, so one speaks for all.
pub(crate) async fn note_lessons(pool: &mut Pool) -> Result<(), Error> {
    if pool.catalog.cache.is_some() {
        let lessons = pool.on_lanes(async |lane| lane.cache.lessons()).await?;
        lessons
            .iter()
            .max_by_key(|it| it.len())
            .into_iter()
            .for_each(|it| pool.superblocks.notes.set_lessons(it));
    }
    Ok(())
}

/// Takes what the lanes know of permanent errors into the notes, and says whether that has changed them.
pub(crate) async fn note_losses(pool: &mut Pool) -> Result<bool, Error> {
    pool.error_log.take_news();
    let lists = pool.on_every_lane(async |lane| lane.context().permanent_errors.records()).await?;
    let Some(lists) = lists else { return Ok(false) };
    let losses = permanent_errors::to_keep(lists);
    Ok(std::mem::replace(&mut pool.superblocks.notes.losses, losses) != pool.superblocks.notes.losses)
}
