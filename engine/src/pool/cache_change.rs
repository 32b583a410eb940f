//! Adding SSDs to a pool that serves, and removing them.
//!
//! The catalog names the cache that the pool is to have, and each step can be made again after a crash:
//! drain the old cache, switch to none, format the new one, and switch to that.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tierline_reactor::device::Device;
use tierline_reactor::time::{self, Instant};
use uuid::Uuid;

use super::create::{check_device_count, plan_group};
use super::{Erasure, Heads, Pool, check_memory};
use crate::address::{BLOCK_BYTES, Shard};
use crate::format::table::{Kind, PAYLOAD_BYTES};
use crate::format::{CacheChange, Catalog, GroupRecord, Tuning};
use crate::group::Group;
use crate::lane::tables::TableWriter;
use crate::{Error, Failure};

/// Bounds a step, during which the pool takes no other command.
const FORMAT_PAGES_PER_STEP: u32 = 16_384;

#[derive(Clone, Default)]
pub struct CacheOptions {
    pub add: Vec<Arc<dyn Device>>,
    pub remove: Vec<Uuid>,
    pub force: bool,
    pub discard_dirty_data: bool,
    pub memory_available: Option<u64>,
    pub tuning: Tuning,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Draining,
    Formatting,
}

#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub phase: Phase,
    pub done_bytes: u64,
    pub total_bytes: u64,
    began: Instant,
}

impl Progress {
    /// For this phase, at its rate so far.
    pub fn time_left(&self) -> Option<Duration> {
        let left = (self.total_bytes - self.done_bytes) as f64 / self.done_bytes as f64;
        Duration::try_from_secs_f64((time::now() - self.began).as_secs_f64() * left).ok()
    }
}

impl Pool {
    /// Begins the change, which [`Self::advance`] carries out.
    pub async fn change_cache(&mut self, options: CacheOptions) -> Result<(), Error> {
        if self.catalog.cache_change.is_some() {
            return Err(Error::Conflict(format!(
                "the cache of {} is being changed; wait for that, or run `tierline cache cancel`",
                self.catalog.name
            )));
        }
        self.check_sound().await?;
        let CacheOptions { add, remove, force, discard_dirty_data, memory_available, tuning } = options;
        let old = self.catalog.cache.iter().flat_map(|cache| &cache.members);
        let staying: Vec<_> = old.filter(|member| !remove.contains(&member.uuid)).cloned().collect();
        let devices: Vec<_> =
            self.heads.devices_of(&staying).into_iter().chain(add.iter().cloned()).collect();
        check_device_count(self.catalog.hdd.members.len() + devices.len())?;
        let (mut cache, mut joining) = (plan_group(&devices)?, Vec::new());
        if let Some(cache) = &mut cache {
            joining = cache.members.split_off(staying.len());
            cache.members = [&staying[..], &joining].concat();
        }

        let (old, cache_bytes) = (self.catalog.geometry, cache.as_ref().map_or(0, GroupRecord::bytes));
        let geometry = old.with_cache(cache_bytes, tuning);
        geometry
            .check(self.catalog.hdd.bytes(), cache_bytes)
            .map_err(|reason| Error::Invalid(reason.into()))?;
        check_memory(geometry.memory_bytes().saturating_sub(old.memory_bytes()), memory_available)?;
        self.check_reservations(self.catalog.volumes.iter(), &geometry)?;

        // The devices are whole members before any catalog names them.
        let (tag, own, catalog, heads) =
            (self.tag, self.node.identity, self.catalog.clone(), self.heads.clone());
        let enlist = self.node.on(0, async move |engine| {
            Erasure { devices: add.clone(), force, discard_dirty_data }.erase(&own).await?;
            let claim = engine.keepers.borrow().get(&tag).ok_or(Error::Lost)?.claim;
            heads.enlist(Heads::blank(&joining, add), &catalog, claim).await
        });
        self.heads = enlist.await??;
        let result = self
            .store(Catalog { cache_change: Some(CacheChange { cache, geometry }), ..self.catalog.clone() });
        if let Err(error) = result.await {
            return self.cancel_cache_change().await.and(Err(error));
        }
        self.apply_cache_settings().await
    }

    /// The pool keeps the cache that it has now, which is none once the old one has been drained.
    pub async fn cancel_cache_change(&mut self) -> Result<(), Error> {
        // This is not undone on failure, and leaves out the new devices, as one of them may be the reason.
        (self.catalog.cache_change, self.progress) = (None, None);
        let leaving = self.heads.dismiss(&self.catalog);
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
        let fresh = Progress { phase, done_bytes: 0, total_bytes, began: time::now() };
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
        let (cache, geometry) = match progress.phase {
            Phase::Draining => (None, self.catalog.geometry.with_cache(0, Tuning::default())),
            Phase::Formatting => (change.cache.clone(), change.geometry),
        };
        let cache_change = Some(change).filter(|change| change.cache != cache);
        // A switch that fails may have lost what was formatted.
        self.progress = None;
        self.switch(Catalog { cache, geometry, cache_change, ..self.catalog.clone() }).await
    }

    /// Returns the bytes that only the cache holds.
    async fn check_sound(&self) -> Result<u64, Error> {
        let (stats, _) = self.stats().await?;
        if stats.failed_lanes > 0 {
            return Err(Error::Conflict(format!("the pool {} has failed", self.catalog.name)));
        }
        Ok(stats.ssd_write_cached_bytes)
    }

    /// Counts pages through the tables of all shards, and returns where it stopped.
    async fn format_tables(&self, change: &CacheChange, from: u32) -> Result<u32, Error> {
        let (members, life, geometry) =
            (self.heads.members(change.cache.as_ref()), self.catalog.life, change.geometry);
        let pages = geometry.slot_table_pages();
        let (shard, first) = (from / pages, from % pages);
        let end = pages.min(first + FORMAT_PAGES_PER_STEP);
        let format = self.node.on(0, async move |_| {
            let (group, area) = (Group::open(&members), geometry.area(Kind::Slots, Shard(shard as u8), life));
            let empty =
                |page: u32| Some((page.max(first), [0; PAYLOAD_BYTES])).filter(|(page, _)| *page < end);
            TableWriter::new().write(&group, area, empty, async || Ok(())).await?;
            group.flush().await
        });
        format.await?.map_err(Failure::from)?;
        Ok(shard * pages + end)
    }
}

fn table_pages(change: &CacheChange) -> u32 {
    change.geometry.shards * change.geometry.slot_table_pages()
}
