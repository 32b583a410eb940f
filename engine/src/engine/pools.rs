//! What management asks of each reactor's engine.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use tierline_policies::settings::{CacheSettings, VolumeSettings};
use tierline_policies::sizing::Sampler;

use super::open_pool::State;
use super::{Common, Engine, Hold, OpenPool, OpenVolume, VolumeHandle};
use crate::format::{Catalog, Lineage, Volume, VolumeId};
use crate::lane::{Lane, Opening};
use crate::raid::Seating;
use crate::region::Region;
use crate::stats::{PoolStats, VolumeStats};
use crate::{BLOCK_BYTES, Error, Failure};

/// What each reactor is told of a volume or a snapshot.
#[derive(Clone)]
pub struct Attachment {
    pub record: Volume,
    pub lineage: Lineage,
    pub is_snapshot: bool,
    pub common: Arc<Common>,
}

impl Engine {
    /// Recovers this reactor's lane of a pool, if `owners` gives it one.
    pub(crate) async fn recover(&self, opening: &Opening, owners: Vec<usize>) -> Result<(), Error> {
        let new = || Rc::new(OpenPool::new(opening.catalog.geometry.shards, owners));
        let pool = self.pools.borrow_mut().entry(opening.tag).or_insert_with(new).clone();
        if let Some(index) = pool.owners.iter().position(|owner| *owner == self.reactor) {
            let context = opening.context(index as u32, pool.stats.clone());
            let lane = Lane::recover(opening, context, self.memory.clone(), self.leaves_wanted).await?;
            pool.lane.replace(Some(Rc::new(lane)));
        }
        Ok(())
    }

    /// Returns `None` unless it is serving.
    pub(crate) fn lane(&self, pool: u32) -> Option<Rc<Lane>> {
        self.pools.borrow().get(&pool)?.serving_lane()
    }

    /// Holds back new I/O and closes the lane. Says whether its cache is clean.
    pub(crate) async fn pause(&self, pool: u32) -> Result<bool, Failure> {
        let pool = self.pools.borrow().get(&pool).cloned().ok_or(Failure::Gone)?;
        pool.set_state(State::Paused);
        let Some(lane) = pool.lane.take() else { return Ok(true) };
        lane.close(None).await?;
        let mut stats = PoolStats::default();
        lane.cache.add_gauges(&mut stats);
        Ok(stats.ssd_write_cached_bytes == 0)
    }

    /// Starts the lane that was recovered during the pause or, without a catalog, fails the I/O.
    pub(crate) fn resume(&self, tag: u32, catalog: Option<&Catalog>) {
        let Some(pool) = self.pools.borrow().get(&tag).cloned() else { return };
        let Some(catalog) = catalog else {
            pool.lane.take();
            return pool.set_state(State::Down);
        };
        pool.set_state(State::Serving);
        self.start(tag, catalog, None);
        if let Some(lane) = self.lane(tag) {
            self.volumes_of(tag).iter().for_each(|volume| lane.configure_volume(&volume.attached));
        }
    }

    /// `seal` is what the pool had before it was recovered.
    pub(crate) fn start(&self, pool: u32, catalog: &Catalog, seal: Option<u64>) {
        if let Some(lane) = self.lane(pool) {
            lane.use_node_cache(self.node_cache().as_ref(), seal);
            lane.start(catalog);
        }
    }

    pub(crate) fn reactor(&self) -> usize {
        self.reactor
    }

    pub(crate) fn node_cache(&self) -> Option<Rc<Region>> {
        self.node_cache.borrow().clone()
    }

    /// Returns the one that it replaces.
    pub(crate) fn set_node_cache(&self, region: Option<Rc<Region>>) -> Option<Rc<Region>> {
        for lane in self.pools.borrow().values().filter_map(|pool| pool.serving_lane()) {
            lane.use_node_cache(region.as_ref(), None);
        }
        self.node_cache.replace(region)
    }

    pub(crate) fn configure_cache(&self, pool: u32, settings: CacheSettings) {
        self.lane(pool).inspect(|lane| lane.cache.configure(settings));
    }

    /// Returns once no write is in flight that the new drives have missed.
    pub(crate) async fn reseat(&self, pool: u32, seating: &Seating) {
        if let Some(lane) = self.lane(pool) {
            lane.context().groups.reseat(seating);
            for group in lane.context().groups.all() {
                group.let_writes_end().await;
            }
            // A chunk is occupied only once its first write is flushed, and a sweep would pass it by until then.
            lane.context().stash.let_settle().await;
        }
    }

    pub(crate) fn exchange_sampler(&self, pool: u32, sampler: Option<Sampler>) -> Option<Sampler> {
        self.pools.borrow().get(&pool)?.sampler.replace(sampler)
    }

    pub(super) fn volumes_of(&self, pool: u32) -> Vec<Rc<OpenVolume>> {
        self.volumes.borrow().values().filter(|volume| volume.handle.pool == pool).cloned().collect()
    }

    pub(crate) fn attach(&self, tag: u32, attachment: Attachment) {
        let Some(pool) = self.pools.borrow().get(&tag).cloned() else { return };
        let handle = VolumeHandle { pool: tag, volume: attachment.record.id };
        let volume = Rc::new(OpenVolume::new(handle, attachment, pool));
        self.lane(tag).inspect(|lane| lane.configure_volume(&volume.attached));
        self.volumes.borrow_mut().insert(handle, volume);
    }

    pub(crate) fn change_volume(&self, handle: VolumeHandle, size_bytes: u64, settings: VolumeSettings) {
        if let Ok(volume) = self.open_volume(handle) {
            volume.size_bytes.set(size_bytes);
            volume.configure(settings);
            self.lane(handle.pool).inspect(|lane| lane.configure_volume(&volume.attached));
        }
    }

    pub(crate) fn set_lineage(&self, handle: VolumeHandle, lineage: Lineage) {
        self.open_volume(handle).inspect(|volume| volume.attached.set_lineage(Some(lineage))).ok();
    }

    /// Returns once no request that is held back from now on is in flight from this reactor.
    pub(crate) async fn hold(&self, volumes: &[VolumeHandle], hold: Hold) {
        let volumes: Vec<_> = volumes.iter().filter_map(|handle| self.open_volume(*handle).ok()).collect();
        for volume in &volumes {
            volume.attached.is_awaited.set(matches!(hold, Hold::Changes | Hold::Everything));
            volume.gate.set(hold);
        }
        for volume in volumes {
            volume.gate.drain().await;
        }
    }

    /// Forgets a volume or a snapshot. Its requests go to its `successor` from now on, or fail.
    pub(crate) fn detach(&self, handle: VolumeHandle, successor: Option<VolumeHandle>) {
        let forwards = &mut *self.forwards.borrow_mut();
        let callers: Vec<_> = forwards.extract_if(|_, to| *to == handle).map(|(from, _)| from).collect();
        forwards.extend(callers.into_iter().chain([handle]).filter_map(|from| Some((from, successor?))));
        if let Some(volume) = self.volumes.borrow_mut().remove(&handle) {
            volume.attached.set_lineage(None);
            volume.detach();
        }
        self.lane(handle.pool).inspect(|lane| lane.forget_volume(handle.volume));
    }

    /// Forgets a pool, and returns its lane here.
    pub(crate) fn remove(&self, pool: u32) -> Option<Rc<Lane>> {
        self.volumes
            .borrow_mut()
            .extract_if(|handle, _| handle.pool == pool)
            .for_each(|(_, volume)| volume.detach());
        self.forwards.borrow_mut().retain(|_, to| to.pool != pool);
        self.pools.borrow_mut().remove(&pool)?.serving_lane()
    }

    pub(crate) fn has_failed(&self, pool: u32) -> bool {
        self.pools.borrow().get(&pool).is_some_and(|pool| pool.is_down())
            || self.lane(pool).is_some_and(|lane| lane.context().journal.check().is_err())
    }

    pub(crate) async fn stats(&self, pool: u32) -> (PoolStats, BTreeMap<VolumeId, VolumeStats>) {
        let mut stats =
            self.pools.borrow().get(&pool).map(|pool| pool.stats.borrow().clone()).unwrap_or_default();
        let mut volumes: BTreeMap<_, _> = self
            .volumes_of(pool)
            .iter()
            .map(|volume| (volume.handle.volume, volume.stats.borrow().clone()))
            .collect();
        stats.failed_lanes += u64::from(self.pools.borrow().get(&pool).is_some_and(|pool| pool.is_down()));
        if let Some(lane) = self.lane(pool) {
            lane.cache.count_blocks(|volume, blocks| {
                volumes
                    .entry(volume)
                    .and_modify(|volume| volume.cached_bytes += u64::from(blocks) * BLOCK_BYTES as u64);
            });
            lane.add_usage(&mut stats, &mut volumes).await;
        }
        (stats, volumes)
    }
}
