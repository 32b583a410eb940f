//! Adding SSDs to a pool that serves, and removing them.
//!
//! The catalog names the cache that the pool is to have, and each step can be made again after a crash. If some parts stay as they are, the
//! steps are to drain those that leave, to format those that join, and to switch. Otherwise the pool switches to no cache after the
//! drain, and at the end reads what the old cache had back from the HDDs.

use std::sync::Arc;
use std::time::Duration;

use tierline_datapath::cache::BlockList;
use tierline_datapath::raid::Groups;
use tierline_format::address::{BLOCK_BYTES, Shard};
use tierline_format::{CacheChange, Catalog, Error, GroupId, GroupRecord, Member, RaidLevel, Tuning};
use tierline_reactor::device::Device;
use uuid::Uuid;

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, STEP_INTERVAL, Turn};
use crate::create::{check_memory, format_slot_table, plan_group, plan_parts, sets_of};
use crate::devices::{self, add_spares_to, switch};
use crate::plan::{Draft, Plan};
use crate::transaction::{self, Purpose, Transaction};
use crate::volumes::settings;
use crate::{NewDevices, Phase, Pool, Progress};

/// Bounds a step, during which the pool takes no other command.
const FORMAT_PAGES_PER_STEP: usize = 16_384;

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
    let (mut whole, mut joining) = (plan_group(&devices, raid)?, Vec::new());
    if let Some(whole) = &mut whole {
        joining = whole.members.split_off(staying.len());
        whole.members = [&staying[..], &joining].concat();
    }
    let in_place = |whole: &GroupRecord| {
        let stays =
            |group: &GroupRecord| group.raid == raid && group.members.iter().all(|it| staying.contains(it));
        let kept = Vec::from_iter(pool.catalog.cache_parts().into_iter().filter(|(_, group)| stays(group)));
        let is_whole = kept.iter().map(|(part, _)| part.width).sum::<usize>() == staying.len();
        let new = sets_of(&GroupRecord { members: joining.clone(), ..whole.clone() }, &add);
        (is_whole && !kept.is_empty() && !raid.has_parity())
            .then(|| pool.catalog.plan_cache_parts(kept, new, tuning))?
    };
    let anew = |whole: &GroupRecord| plan_parts(&pool.catalog, whole.clone(), &devices, tuning);
    let parts = whole.map(|whole| in_place(&whole).unwrap_or_else(|| anew(&whole))).unwrap_or_default();

    let old = pool.catalog.geometry;
    let (geometry, cache) = old.with_parts(parts);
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
        pool.jobs.forgotten.clear();
        transaction.commit(pool).await.inspect(|()| pool.jobs.is_cache_change_unmade = true)
    }))
}

/// The pool keeps the cache that it has now, which is none once the old one has been drained.
pub async fn cancel(pool: &mut Pool) -> Result<(), Error> {
    pool.jobs.is_cache_change_unmade |= pool.catalog.cache_change.is_some();
    // This is not undone on failure, and leaves out the new devices, as one of them may be the reason.
    (pool.catalog.cache_change, pool.jobs.cache_change) = (None, None);
    pool.jobs.forgotten.clear();
    pool.on_lanes(async |lane| lane.rewarm(BlockList::default())).await?;
    let leaving = pool.superblocks.dismiss(&pool.catalog);
    pool.superblocks.arrange_for([&pool.catalog])?;
    settings::apply_cache_settings(pool).await?;
    transaction::write_superblocks(pool, pool.catalog.clone()).await?;
    switch::erase_leavers(pool, leaving).await;
    Ok(())
}

/// The pages of one shard's tables that the change has to format.
fn new_pages(catalog: &Catalog, change: &CacheChange) -> impl Iterator<Item = u32> + Clone + use<> {
    let (parts, staying) = (catalog.with_next_cache(change.clone()).cache_parts(), catalog.staying_parts());
    parts.into_iter().filter(move |(part, _)| part.bit() & staying == 0).flat_map(|(part, _)| part.pages())
}

fn formatting(pool: &Pool, change: &CacheChange) -> Progress {
    let pages = new_pages(&pool.catalog, change).count() as u64 * u64::from(change.geometry.shards);
    Progress::new(Phase::Formatting, 0, pages * BLOCK_BYTES as u64)
}

pub fn progress_of(pool: &Pool) -> Option<Progress> {
    let Some(change) = &pool.catalog.cache_change else {
        return pool.jobs.cache_change.filter(|progress| progress.phase == Phase::Copying);
    };
    let first = if pool.catalog.cache.is_some() {
        Progress::new(Phase::Draining, 0, 0)
    } else {
        formatting(pool, change)
    };
    let goes_on = |it: &Progress| {
        it.phase == first.phase || (it.phase == Phase::Formatting && pool.catalog.staying_parts() != 0)
    };
    Some(pool.jobs.cache_change.filter(goes_on).unwrap_or(first))
}

/// Does a short step of the change, if there is one. After an error it may be called again.
pub async fn advance(pool: &mut Pool) -> Result<(), Error> {
    let Some(mut progress) = progress_of(pool) else { return Ok(()) };
    let Some(change) = pool.catalog.cache_change.clone() else {
        return follow_rewarming(pool, progress).await;
    };
    pool.jobs.is_cache_change_unmade = true;
    pool.check_sound().await?;
    if progress.phase == Phase::Draining {
        let dirty_bytes = pool.dirty_bytes_in(!pool.catalog.staying_parts()).await?;
        progress.total_bytes = progress.total_bytes.max(dirty_bytes);
        progress.done_bytes = progress.total_bytes - dirty_bytes;
    } else if progress.done_bytes < progress.total_bytes {
        let done = (progress.done_bytes / BLOCK_BYTES as u64) as usize;
        progress.done_bytes = (format_tables(pool, &change, done).await? * BLOCK_BYTES) as u64;
    }
    pool.jobs.cache_change = Some(progress);
    if progress.done_bytes < progress.total_bytes {
        return Ok(());
    }
    // A switch that fails may have lost what was formatted.
    pool.jobs.cache_change = None;
    match progress.phase {
        Phase::Draining if pool.catalog.staying_parts() != 0 => {
            pool.jobs.cache_change = Some(formatting(pool, &change))
        }
        Phase::Draining => {
            if change.cache.is_some() {
                pool.jobs.forgotten = pool.on_lanes(async |lane| lane.cache.list_blocks().await).await?;
            }
            switch::switch_to(pool, pool.catalog.without_cache()).await?;
        }
        _ => switch::switch_to(pool, pool.catalog.with_next_cache(change)).await?,
    }
    if pool.catalog.cache_change.is_none() {
        pool.jobs.is_cache_change_unmade = false;
        let (pool_name, members) = (&pool.catalog.name, pool.catalog.cache.iter().flat_map(|it| &it.members));
        let names = Vec::from_iter(members.map(|member| member.name.as_str())).join(", ");
        let ssds = if names.is_empty() { "no SSDs" } else { &names };
        tracing::info!(
            event = "cache.changed",
            pool = pool_name,
            "changed the cache of the pool {pool_name}, which now has {ssds}"
        );
        begin_rewarming(pool).await?;
    }
    Ok(())
}

async fn begin_rewarming(pool: &mut Pool) -> Result<(), Error> {
    let lists = Arc::new(std::mem::take(&mut pool.jobs.forgotten));
    let bytes = lists.iter().map(BlockList::count).sum::<u64>() * BLOCK_BYTES as u64;
    if bytes > 0 {
        pool.on_lanes(async move |lane| {
            lane.rewarm(
                lists.iter().find(|list| list.lane == lane.context().index).cloned().unwrap_or_default(),
            );
        })
        .await?;
        pool.jobs.cache_change = Some(Progress::new(Phase::Copying, 0, bytes));
    }
    Ok(())
}

async fn follow_rewarming(pool: &mut Pool, mut progress: Progress) -> Result<(), Error> {
    let left: u64 = pool.on_lanes(async |lane| lane.blocks_to_rewarm()).await?.into_iter().sum();
    progress.done_bytes = progress.total_bytes.saturating_sub(left * BLOCK_BYTES as u64);
    pool.jobs.cache_change = (left > 0).then_some(progress);
    Ok(())
}

/// Counts pages through the new tables of all shards, and returns where it stopped.
async fn format_tables(pool: &Pool, change: &CacheChange, from: usize) -> Result<usize, Error> {
    let (catalog, pages) = (pool.catalog.with_next_cache(change.clone()), new_pages(&pool.catalog, change));
    let (pool_members, count) = (pool.superblocks.pool_members(&catalog), pages.clone().count());
    let pages = Vec::from_iter(pages.skip(from % count).take(FORMAT_PAGES_PER_STEP));
    let end = from + pages.len();
    let format = pool.node.on(0, async move |_| {
        let groups = Groups::open(&catalog, &pool_members);
        format_slot_table(&groups, &catalog, Shard((from / count) as u8), pages.into_iter()).await?;
        Ok::<_, Error>(groups.ssd.flush().await?)
    });
    format.await??;
    Ok(end)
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
        progress_of(pool).is_some()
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
            if progress_of(pool).is_none() {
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
