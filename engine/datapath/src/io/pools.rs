//! What management asks of each reactor's engine.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use tierline_format::{BLOCK_BYTES, Catalog, Error, Failure, Lineage, Volume, VolumeId};
use tierline_policies::settings::{CacheSettings, VolumeSettings};
use tierline_policies::sizing::Sampler;
use tierline_reactor::device::IoError;

use super::loans::Loans;
use super::open_pool::State;
use super::{Common, Engine, OpenPool, OpenVolume, Quiesce, VolumeHandle};
use crate::cache::node::LocalCache;
use crate::raid::PoolMembers;
use crate::reports::stats::{PoolStats, VolumeStats};
use crate::volume::lane::{Lane, Opening};
use crate::volume::upgrade;

/// Beside its leaves, a lane keeps twice as many pages of the store.
pub(super) const PAGES_PER_LEAF_WANTED: usize = 3;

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
    #[doc(hidden)]
    pub async fn recover(&self, opening: &Opening, owners: Vec<usize>) -> Result<(), Error> {
        let streams = opening.pool_members.ssd.membership.streams.clone();
        let loans = Loans::new(opening.wish_to_share.clone());
        let new = || Rc::new(OpenPool::new(opening.catalog.geometry.shards, owners, streams, loans));
        let pool = self.pools.borrow_mut().entry(opening.tag).or_insert_with(new).clone();
        if let Some(index) = pool.owners.iter().position(|owner| *owner == self.reactor) {
            let context = opening.context(index as u32, pool.stats.clone());
            let lane = Lane::recover(
                opening,
                context,
                pool.slot_tables.take(),
                self.memory.clone(),
                PAGES_PER_LEAF_WANTED * self.leaves_wanted,
            )
            .await?;
            pool.lane.replace(Some(Rc::new(lane)));
        }
        Ok(())
    }

    /// Takes a step toward format 2 for this reactor's lane of a pool, if `owners` gives it one. `old` is the catalog that the
    /// devices have. If `opening` has the same, the step is to recover format 1, and else to convert its tables.
    #[doc(hidden)]
    pub async fn upgrade(&self, opening: &Opening, old: &Catalog, owners: Vec<usize>) -> Result<(), Error> {
        let Some(index) = owners.iter().position(|owner| *owner == self.reactor) else { return Ok(()) };
        let context = opening.context(index as u32, Rc::default());
        match opening.catalog.store {
            None => upgrade::recover(context, old, opening.next_epoch).await,
            Some(_) => upgrade::convert(context, old, opening.next_epoch).await,
        }
    }

    /// Returns `None` unless it is serving.
    #[doc(hidden)]
    pub fn lane(&self, pool: u32) -> Option<Rc<Lane>> {
        self.pools.borrow().get(&pool)?.serving_lane()
    }

    /// Holds back new I/O and closes the lane. Says whether a set of its cache's `parts` is clean.
    #[doc(hidden)]
    pub async fn pause(&self, pool: u32, parts: u16) -> Result<bool, Failure> {
        let pool = self.pools.borrow().get(&pool).cloned().ok_or(Failure::Gone)?;
        // Its lane is gone, and only its journal knows what that had.
        if pool.is_down() {
            return Err(IoError::IO.into());
        }
        pool.set_state(State::Paused);
        let Some(lane) = pool.lane.take() else { return Ok(true) };
        lane.close(None).await?;
        let is_clean = lane.cache.dirty_blocks_in(parts) == 0;
        pool.slot_tables.replace(lane.cache.take_tables());
        Ok(is_clean)
    }

    /// Starts the lane that was recovered during the pause or, without a catalog, fails the I/O.
    #[doc(hidden)]
    pub fn resume(&self, tag: u32, catalog: Option<&Catalog>) {
        let Some(pool) = self.pools.borrow().get(&tag).cloned() else { return };
        let Some(catalog) = catalog else {
            pool.lane.take();
            pool.slot_tables.take();
            return pool.set_state(State::Down);
        };
        pool.set_state(State::Serving);
        self.start(tag, catalog, None);
        if let Some(lane) = self.lane(tag) {
            self.volumes_of(tag).iter().for_each(|volume| lane.configure_volume(&volume.attached));
            lane.apply_snapshot_limits();
        }
    }

    /// `seal` is what the pool had before it was recovered.
    #[doc(hidden)]
    pub fn start(&self, pool: u32, catalog: &Catalog, seal: Option<u64>) {
        if let Some(lane) = self.lane(pool) {
            lane.use_node_cache(self.node_cache().as_ref(), seal);
            lane.set_shared_caller(self.shared_caller(pool));
            lane.start(catalog);
        }
    }

    #[doc(hidden)]
    pub fn reactor(&self) -> usize {
        self.reactor
    }

    #[doc(hidden)]
    pub fn node_cache(&self) -> Option<Rc<LocalCache>> {
        self.node_cache.borrow().clone()
    }

    /// Returns the one that it replaces.
    #[doc(hidden)]
    pub fn set_node_cache(&self, local_cache: Option<Rc<LocalCache>>) -> Option<Rc<LocalCache>> {
        for lane in self.pools.borrow().values().filter_map(|pool| pool.serving_lane()) {
            lane.use_node_cache(local_cache.as_ref(), None);
        }
        self.node_cache.replace(local_cache)
    }

    #[doc(hidden)]
    pub fn configure_cache(&self, pool: u32, settings: CacheSettings, closed_parts: u16) {
        self.lane(pool).inspect(|lane| lane.cache.configure(settings, closed_parts));
    }

    /// Returns once no write is in flight that the new drives have missed.
    #[doc(hidden)]
    pub async fn set_members(&self, pool: u32, pool_members: &PoolMembers) {
        if let Some(lane) = self.lane(pool) {
            lane.context().groups.set_members(pool_members);
            for group in lane.context().groups.all() {
                group.let_writes_end().await;
            }
            // A scan passes stripe rows by until they have their checksums.
            lane.let_writes_settle().await;
        }
    }

    #[doc(hidden)]
    pub fn exchange_sampler(&self, pool: u32, sampler: Option<Sampler>) -> Option<Sampler> {
        self.pools.borrow().get(&pool)?.sampler.replace(sampler)
    }

    pub(super) fn volumes_of(&self, pool: u32) -> Vec<Rc<OpenVolume>> {
        self.volumes.borrow().values().filter(|volume| volume.handle.pool == pool).cloned().collect()
    }

    #[doc(hidden)]
    pub fn attach(&self, tag: u32, attachment: Attachment) {
        let Some(pool) = self.pools.borrow().get(&tag).cloned() else { return };
        let handle = VolumeHandle { pool: tag, volume: attachment.record.id };
        let volume = Rc::new(OpenVolume::new(handle, attachment, pool));
        self.lane(tag).inspect(|lane| lane.configure_volume(&volume.attached));
        self.volumes.borrow_mut().insert(handle, volume);
    }

    #[doc(hidden)]
    pub fn change_volume(&self, handle: VolumeHandle, size_bytes: u64, settings: VolumeSettings) {
        if let Ok(volume) = self.open_volume(handle) {
            volume.size_bytes.set(size_bytes);
            volume.configure(settings);
            self.lane(handle.pool).inspect(|lane| lane.configure_volume(&volume.attached));
        }
    }

    #[doc(hidden)]
    pub fn set_lineage(&self, handle: VolumeHandle, lineage: Lineage) {
        self.open_volume(handle).inspect(|volume| volume.attached.set_lineage(Some(lineage))).ok();
    }

    /// Of a pool's volumes, hosts can write all but these.
    #[doc(hidden)]
    pub fn set_read_only(&self, pool: u32, volumes: &[VolumeId]) {
        for volume in self.volumes_of(pool) {
            volume.is_read_only.set(volume.is_snapshot || volumes.contains(&volume.handle.volume));
        }
    }

    /// Returns once no request that is held back from now on is in flight from this reactor.
    #[doc(hidden)]
    pub async fn quiesce(&self, volumes: &[VolumeHandle], quiesce: Quiesce) {
        let volumes: Vec<_> = volumes.iter().filter_map(|handle| self.open_volume(*handle).ok()).collect();
        for volume in &volumes {
            volume.attached.is_awaited.set(matches!(quiesce, Quiesce::Changes | Quiesce::Everything));
            volume.quiescer.set(quiesce);
        }
        for volume in volumes {
            volume.quiescer.drain().await;
        }
    }

    /// Forgets a volume or a snapshot. Its requests go to its `replacement` from now on, or fail.
    #[doc(hidden)]
    pub fn detach(&self, handle: VolumeHandle, replacement: Option<VolumeHandle>) {
        let forwards = &mut *self.forwards.borrow_mut();
        let callers: Vec<_> = forwards.extract_if(|_, to| *to == handle).map(|(from, _)| from).collect();
        forwards.extend(callers.into_iter().chain([handle]).filter_map(|from| Some((from, replacement?))));
        if let Some(volume) = self.volumes.borrow_mut().remove(&handle) {
            volume.attached.set_lineage(None);
            volume.detach();
        }
        self.lane(handle.pool).inspect(|lane| lane.forget_volume(handle.volume));
    }

    /// Forgets a pool, and returns its lane here.
    #[doc(hidden)]
    pub fn remove(&self, pool: u32) -> Option<Rc<Lane>> {
        self.volumes
            .borrow_mut()
            .extract_if(|handle, _| handle.pool == pool)
            .for_each(|(_, volume)| volume.detach());
        self.forwards.borrow_mut().retain(|_, to| to.pool != pool);
        self.pools.borrow_mut().remove(&pool)?.serving_lane()
    }

    #[doc(hidden)]
    pub fn has_failed(&self, pool: u32) -> bool {
        self.pools.borrow().get(&pool).is_some_and(|pool| pool.is_down())
            || self.lane(pool).is_some_and(|lane| lane.context().journal.check().is_err())
    }

    #[doc(hidden)]
    pub fn stats(&self, pool: u32) -> (PoolStats, BTreeMap<VolumeId, VolumeStats>) {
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
            lane.add_usage(&mut stats, &mut volumes);
        }
        (stats, volumes)
    }
}
