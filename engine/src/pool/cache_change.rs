//! Adding SSDs to a pool that serves, and removing them.
//!
//! The catalog names the cache that the pool is to have, and each step can be made again after a crash:
//! drain the old cache, switch to none, format the new one, and switch to that.

use std::sync::Arc;

use tierline_reactor::device::Device;
use uuid::Uuid;

use super::create::{format_table, plan_group};
use super::devices::add_spares_to;
use super::plan::Plan;
use super::{NewDevices, Phase, Pool, Progress, check_memory};
use crate::Error;
use crate::address::{BLOCK_BYTES, Shard};
use crate::format::table::Kind;
use crate::format::{CacheChange, Catalog, Member, RaidLevel, Tuning};
use crate::raid::Groups;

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

impl Catalog {
    fn with_next_cache(&self, CacheChange { cache, geometry }: CacheChange) -> Self {
        Self { cache, geometry, cache_change: None, ..self.clone() }
    }
}

impl Pool {
    /// Begins the change, which [`Self::advance`] carries out.
    pub async fn change_cache(&mut self, options: CacheOptions) -> Result<(), Error> {
        self.plan_cache_change(options, CacheSpares::default()).await?.apply().await
    }

    pub async fn plan_cache_change(
        &mut self,
        options: CacheOptions,
        spares: CacheSpares,
    ) -> Result<Plan<'_>, Error> {
        if self.catalog.cache_change.is_some() {
            return Err(Error::Conflict(format!(
                "the cache of {} is being changed; wait for that, or run `tierline cache cancel`",
                self.catalog.name
            )));
        }
        self.check_sound().await?;
        let CacheOptions { add, remove, raid, force, discard_dirty_data, memory_available, tuning } = options;
        let old = self.catalog.cache.iter().flat_map(|cache| &cache.members);
        let staying =
            old.filter(|member| !remove.contains(&member.uuid) && !self.heads.drive(member).is_failed());
        let staying: Vec<_> = staying.map(|member| Member { successor: None, ..member.clone() }).collect();
        let devices: Vec<_> =
            staying.iter().map(|member| self.heads.drive(member) as _).chain(add.iter().cloned()).collect();
        let kept = self.catalog.cache.as_ref().filter(|old| {
            (old.raid != RaidLevel::None || !self.catalog.is_redundant())
                && old.raid.check_width(devices.len()).is_ok()
        });
        let raid = raid.or(kept.map(|old| old.raid)).unwrap_or(RaidLevel::safe_for(devices.len(), true));
        let (mut cache, mut joining) = (plan_group(&devices, raid)?, Vec::new());
        if let Some(cache) = &mut cache {
            joining = cache.members.split_off(staying.len());
            cache.members = [&staying[..], &joining].concat();
        }

        let old = self.catalog.geometry;
        let mut geometry = old.with_cache(cache.as_ref(), tuning);
        geometry.write_cache = self.catalog.trusts(cache.as_ref());
        geometry.check(&self.catalog.hdd, cache.as_ref()).map_err(Error::invalid)?;
        check_memory(geometry.memory_bytes().saturating_sub(old.memory_bytes()), memory_available)?;
        self.check_reservations(self.catalog.volumes.iter(), &geometry)?;

        let change = CacheChange { cache, geometry };
        let mut catalog = Catalog { cache_change: Some(change.clone()), ..self.catalog.clone() };
        let mut new = NewDevices { devices: add, force, discard_dirty_data };
        catalog.spares.retain(|spare| !spares.remove.contains(&spare.member.uuid));
        if !spares.add.is_empty() && raid != RaidLevel::None {
            joining.extend(add_spares_to(&mut catalog, &spares.add, None)?);
            new.devices.extend(spares.add);
        }
        let draft = self.draft_with(&catalog, &new)?.ending_as(catalog.with_next_cache(change));
        Ok(draft.then(async move {
            self.enlist(joining, new).await?;
            self.begin_cache_change(catalog).await
        }))
    }

    /// The new devices of `catalog` have been enlisted.
    async fn begin_cache_change(&mut self, catalog: Catalog) -> Result<(), Error> {
        self.progress = None;
        if let Err(error) = self.store(catalog).await {
            return self.cancel_cache_change().await.and(Err(error));
        }
        let leaving = self.heads.dismiss(&self.catalog);
        self.heads.arrange_for([&self.catalog])?;
        self.erase_leavers(leaving).await;
        self.apply_cache_settings().await
    }

    /// The pool keeps the cache that it has now, which is none once the old one has been drained.
    pub async fn cancel_cache_change(&mut self) -> Result<(), Error> {
        // This is not undone on failure, and leaves out the new devices, as one of them may be the reason.
        (self.catalog.cache_change, self.progress) = (None, None);
        let leaving = self.heads.dismiss(&self.catalog);
        self.heads.arrange_for([&self.catalog])?;
        self.apply_cache_settings().await?;
        self.store(self.catalog.clone()).await?;
        self.erase_leavers(leaving).await;
        Ok(())
    }

    pub fn progress(&self) -> Option<Progress> {
        let change = self.catalog.cache_change.as_ref()?;
        let (phase, total_bytes) = if self.catalog.cache.is_some() {
            (Phase::Draining, 0)
        } else {
            (Phase::Formatting, u64::from(table_pages(change)) * BLOCK_BYTES as u64)
        };
        let fresh = Progress::new(phase, 0, total_bytes);
        Some(self.progress.filter(|progress| progress.phase == phase).unwrap_or(fresh))
    }

    /// Does a short step of the change, if there is one. After an error it may be called again.
    pub async fn advance(&mut self) -> Result<(), Error> {
        let (Some(change), Some(mut progress)) = (self.catalog.cache_change.clone(), self.progress()) else {
            return Ok(());
        };
        let dirty_bytes = self.check_sound().await?;
        if progress.phase == Phase::Draining {
            progress.total_bytes = progress.total_bytes.max(dirty_bytes);
            progress.done_bytes = progress.total_bytes - dirty_bytes;
        } else if progress.done_bytes < progress.total_bytes {
            let done = (progress.done_bytes / BLOCK_BYTES as u64) as u32;
            progress.done_bytes = u64::from(self.format_tables(&change, done).await?) * BLOCK_BYTES as u64;
        }
        self.progress = Some(progress);
        if progress.done_bytes < progress.total_bytes {
            return Ok(());
        }
        // A switch that fails may have lost what was formatted.
        self.progress = None;
        self.switch(if progress.phase == Phase::Draining {
            self.catalog.without_cache()
        } else {
            self.catalog.with_next_cache(change)
        })
        .await
    }

    /// Returns the bytes that only the cache holds.
    pub(super) async fn check_sound(&self) -> Result<u64, Error> {
        let (stats, _) = self.stats().await?;
        if stats.failed_lanes > 0 {
            return Err(Error::Conflict(format!("the pool {} has failed", self.catalog.name)));
        }
        Ok(stats.ssd_write_cached_bytes)
    }

    /// Counts pages through the tables of all shards, and returns where it stopped.
    async fn format_tables(&self, change: &CacheChange, from: u32) -> Result<u32, Error> {
        let (catalog, pages) =
            (self.catalog.with_next_cache(change.clone()), change.geometry.slot_table_pages());
        let (seating, shard, first) = (self.heads.seating(&catalog), from / pages, from % pages);
        let end = pages.min(first + FORMAT_PAGES_PER_STEP);
        let format = self.node.on(0, async move |_| {
            let groups = Groups::open(&catalog, &seating);
            format_table(&groups, &catalog, Kind::Slots, Shard(shard as u8), first..end).await?;
            Ok::<_, Error>(groups.ssd.flush().await?)
        });
        format.await??;
        Ok(shard * pages + end)
    }
}

fn table_pages(change: &CacheChange) -> u32 {
    change.geometry.shards * change.geometry.slot_table_pages()
}
