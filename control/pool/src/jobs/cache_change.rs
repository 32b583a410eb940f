//! Adding SSDs to a pool that serves, and removing them.
//!
//! The catalog names the cache that the pool is to have, and each step can be made again after a crash:
//! drain the old cache, switch to none, format the new one, and switch to that.

use std::sync::Arc;
use std::time::Duration;

use tierline_datapath::raid::Groups;
use tierline_format::address::{BLOCK_BYTES, Shard};
use tierline_format::{CacheChange, Catalog, Error, GroupId, Member, RaidLevel, Tuning};
use tierline_reactor::device::Device;
use uuid::Uuid;

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, STEP_INTERVAL, Turn};
use crate::create::{check_memory, format_slot_table, plan_group};
use crate::devices::{self, add_spares_to, switch};
use crate::plan::{Draft, Plan};
use crate::transaction::{self, Purpose, Transaction};
use crate::volumes::settings;
use crate::{NewDevices, Phase, Pool, Progress};

/// Bounds a step, during which the pool takes no other command.
const FORMAT_PAGES_PER_STEP: u32 = 16_384;

#[derive(Clone, Default)]
pub struct CacheOptions {
    pub add: Vec<Arc<dyn Device>>,
    pub remove: Vec<Uuid>,
    /// Without one, a cache keeps its level if that suits its new size and the pool, and else gets a safe one.
    pub raid: Option<RaidLevel>,
    pub force: bool,
    pub discard_dirty_data: bool,
    pub memory_available: Option<u64>,
    pub tuning: Tuning,
}

/// What becomes of the cache's spares in the same change.
#[derive(Clone, Default)]
pub struct CacheSpares {
    /// Left out if the new cache has no redundancy to rebuild from.
    pub add: Vec<Arc<dyn Device>>,
    pub remove: Vec<Uuid>,
}

pub async fn plan(pool: &mut Pool, options: CacheOptions, spares: CacheSpares) -> Result<Plan<'_>, Error> {
    if pool.catalog.cache_change.is_some() {
        return Err(Error::Conflict(format!(
            "the cache of {} is being changed; wait for that, or run `tierline cache cancel`",
            pool.catalog.name
        )));
    }
    pool.check_sound().await?;
    let CacheOptions { add, remove, raid, force, discard_dirty_data, memory_available, tuning } = options;
    let old = pool.catalog.cache.iter().flat_map(|cache| &cache.members);
    let staying =
        old.filter(|member| !remove.contains(&member.uuid) && !pool.superblocks.drive(member).is_failed());
    let staying: Vec<_> = staying.map(|member| Member { successor: None, ..member.clone() }).collect();
    let devices: Vec<_> =
        staying.iter().map(|member| pool.superblocks.drive(member) as _).chain(add.iter().cloned()).collect();
    let kept = pool.catalog.cache.as_ref().filter(|old| {
        (old.raid != RaidLevel::None || !pool.catalog.is_redundant())
            && old.raid.check_width(devices.len()).is_ok()
    });
    let raid = raid.or(kept.map(|old| old.raid)).unwrap_or(RaidLevel::safe_for(devices.len(), true));
    let (mut cache, mut joining) = (plan_group(&devices, raid)?, Vec::new());
    if let Some(cache) = &mut cache {
        joining = cache.members.split_off(staying.len());
        cache.members = [&staying[..], &joining].concat();
    }

    let old = pool.catalog.geometry;
    let mut geometry = old.with_cache(cache.as_ref(), tuning);
    geometry.write_cache = pool.catalog.trusts(cache.as_ref());
    geometry.check(&pool.catalog.hdd, cache.as_ref()).map_err(Error::invalid)?;
    check_memory(geometry.memory_bytes().saturating_sub(old.memory_bytes()), memory_available)?;
    settings::check_reservations(pool, pool.catalog.volumes.iter(), &geometry)?;

    let change = CacheChange { cache, geometry };
    let mut catalog = Catalog { cache_change: Some(change.clone()), ..pool.catalog.clone() };
    let mut new = NewDevices { devices: add, force, discard_dirty_data };
    catalog.spares.retain(|spare| !spares.remove.contains(&spare.member.uuid));
    if !spares.add.is_empty() && raid != RaidLevel::None {
        joining.extend(add_spares_to(&mut catalog, &spares.add, None)?);
        new.devices.extend(spares.add);
    }
    let outcome = catalog.with_next_cache(change);
    let transaction = Transaction::prepare(pool, Purpose::Devices, catalog).await?;
    let draft = devices::draft_with(pool, &transaction, &new)?.ending_as(outcome);
    Ok(draft.then(async move {
        devices::enlist(pool, joining, new).await?;
        pool.jobs.cache_change = None;
        transaction.commit(pool).await
    }))
}

/// The pool keeps the cache that it has now, which is none once the old one has been drained.
pub async fn cancel(pool: &mut Pool) -> Result<(), Error> {
    // This is not undone on failure, and leaves out the new devices, as one of them may be the reason.
    (pool.catalog.cache_change, pool.jobs.cache_change) = (None, None);
    let leaving = pool.superblocks.dismiss(&pool.catalog);
    pool.superblocks.arrange_for([&pool.catalog])?;
    settings::apply_cache_settings(pool).await?;
    transaction::write_superblocks(pool, pool.catalog.clone()).await?;
    switch::erase_leavers(pool, leaving).await;
    Ok(())
}

pub fn progress_of(pool: &Pool) -> Option<Progress> {
    let change = pool.catalog.cache_change.as_ref()?;
    let (phase, total_bytes) = if pool.catalog.cache.is_some() {
        (Phase::Draining, 0)
    } else {
        (Phase::Formatting, u64::from(table_pages(change)) * BLOCK_BYTES as u64)
    };
    let fresh = Progress::new(phase, 0, total_bytes);
    Some(pool.jobs.cache_change.filter(|progress| progress.phase == phase).unwrap_or(fresh))
}

/// Does a short step of the change, if there is one. After an error it may be called again.
pub async fn advance(pool: &mut Pool) -> Result<(), Error> {
    let (Some(change), Some(mut progress)) = (pool.catalog.cache_change.clone(), progress_of(pool)) else {
        return Ok(());
    };
    let dirty_bytes = pool.check_sound().await?;
    if progress.phase == Phase::Draining {
        progress.total_bytes = progress.total_bytes.max(dirty_bytes);
        progress.done_bytes = progress.total_bytes - dirty_bytes;
    } else if progress.done_bytes < progress.total_bytes {
        let done = (progress.done_bytes / BLOCK_BYTES as u64) as u32;
        progress.done_bytes = u64::from(format_tables(pool, &change, done).await?) * BLOCK_BYTES as u64;
    }
    pool.jobs.cache_change = Some(progress);
    if progress.done_bytes < progress.total_bytes {
        return Ok(());
    }
    // A switch that fails may have lost what was formatted.
    pool.jobs.cache_change = None;
    let next = match progress.phase {
        Phase::Draining => pool.catalog.without_cache(),
        _ => pool.catalog.with_next_cache(change),
    };
    switch::switch_to(pool, next).await?;
    if pool.catalog.cache_change.is_none() {
        let pool_name = &pool.catalog.name;
        tracing::info!(
            event = "cache.changed",
            pool = pool_name,
            "changed the cache of the pool {pool_name}"
        );
    }
    Ok(())
}

/// Counts pages through the tables of all shards, and returns where it stopped.
async fn format_tables(pool: &Pool, change: &CacheChange, from: u32) -> Result<u32, Error> {
    let (catalog, pages) = (pool.catalog.with_next_cache(change.clone()), change.geometry.slot_table_pages());
    let (pool_members, shard, first) = (pool.superblocks.pool_members(&catalog), from / pages, from % pages);
    let end = pages.min(first + FORMAT_PAGES_PER_STEP);
    let format = pool.node.on(0, async move |_| {
        let groups = Groups::open(&catalog, &pool_members);
        format_slot_table(&groups, &catalog, Shard(shard as u8), first..end).await?;
        Ok::<_, Error>(groups.ssd.flush().await?)
    });
    format.await??;
    Ok(shard * pages + end)
}

fn table_pages(change: &CacheChange) -> u32 {
    change.geometry.shards * change.geometry.slot_table_pages()
}

pub(super) struct CacheChangeDriver;

impl Driver for CacheChangeDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        let report = |progress| JobReport {
            group: Some(GroupId::Cache),
            ..JobReport::new(JobType::CacheChange, progress)
        };
        progress_of(pool).map(report).into_iter().collect()
    }

    fn is_due(&self, pool: &Pool, _: u64) -> bool {
        pool.catalog.cache_change.is_some()
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(async move {
            advance(turn.pool).await?;
            let is_formatting =
                progress_of(turn.pool).is_some_and(|progress| progress.phase == Phase::Formatting);
            Ok(if is_formatting { Duration::ZERO } else { STEP_INTERVAL })
        })
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, _: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        Box::pin(async move {
            if pool.catalog.cache_change.is_none() {
                return Err(Error::NotFound(format!(
                    "the cache of {} is not being changed",
                    pool.catalog.name
                )));
            }
            Ok(Draft::new(pool.catalog.clone()).then(async move {
                cancel(pool).await?;
                let name = &pool.catalog.name;
                tracing::info!(
                    event = "cache.cancelled",
                    pool = name,
                    "stopped changing the cache of the pool {name}"
                );
                Ok(())
            }))
        })
    }
}
