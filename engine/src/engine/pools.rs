//! What management asks of each reactor's engine.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use super::{Engine, OpenPool, OpenVolume, Streams, VolumeHandle};
use crate::Error;
use crate::format::{Catalog, Volume, VolumeId};
use crate::lane::{Attached, Lane, Opening};
use crate::stats::{PoolStats, VolumeStats};

impl Engine {
    /// Recovers this reactor's lane of a pool, if `owners` gives it one.
    pub(crate) async fn recover(&self, opening: &Opening, owners: Vec<usize>) -> Result<(), Error> {
        let stats = Rc::<RefCell<PoolStats>>::default();
        let mut lane = None;
        if let Some(index) = owners.iter().position(|owner| *owner == self.reactor) {
            let context = opening.context(index as u32, stats.clone());
            lane = Some(Rc::new(
                Lane::recover(opening, context, self.memory.clone(), self.leaves_wanted).await?,
            ));
        }
        let pool = OpenPool { shards: opening.catalog.geometry.shards, owners, lane, stats };
        self.pools.borrow_mut().insert(opening.tag, Rc::new(pool));
        Ok(())
    }

    fn lane(&self, pool: u32) -> Option<Rc<Lane>> {
        self.pools.borrow().get(&pool)?.lane.clone()
    }

    pub(crate) fn start(&self, pool: u32, catalog: &Catalog) {
        self.lane(pool).inspect(|lane| lane.start(catalog));
    }

    pub(crate) fn attach(&self, pool: u32, record: Volume, streams: Arc<Streams>) {
        let handle = VolumeHandle { pool, volume: record.id };
        if let Some(pool) = self.pools.borrow().get(&pool).cloned() {
            let size_bytes = Cell::new(record.size_bytes);
            let attached = Attached { record, deleted: Cell::new(false) };
            let (changes, stats) = Default::default();
            let volume = OpenVolume { handle, attached, size_bytes, pool, streams, changes, stats };
            self.volumes.borrow_mut().insert(handle, Rc::new(volume));
        }
    }

    pub(crate) fn grow(&self, handle: VolumeHandle, size_bytes: u64) {
        self.volumes.borrow().get(&handle).inspect(|volume| volume.size_bytes.set(size_bytes));
    }

    pub(crate) fn delete(&self, handle: VolumeHandle) {
        self.volumes.borrow_mut().remove(&handle).inspect(|volume| volume.attached.deleted.set(true));
        self.lane(handle.pool).inspect(|lane| lane.reclaim_in_background(handle.volume));
    }

    /// Forgets a pool, and returns its lane here.
    pub(crate) fn remove(&self, pool: u32) -> Option<Rc<Lane>> {
        self.volumes.borrow_mut().retain(|handle, _| handle.pool != pool);
        self.pools.borrow_mut().remove(&pool)?.lane.clone()
    }

    pub(crate) fn stats(&self, pool: u32) -> (PoolStats, BTreeMap<VolumeId, VolumeStats>) {
        let mut stats =
            self.pools.borrow().get(&pool).map(|pool| pool.stats.borrow().clone()).unwrap_or_default();
        let mut volumes: BTreeMap<_, _> = (self.volumes.borrow().values())
            .filter(|volume| volume.handle.pool == pool)
            .map(|volume| (volume.handle.volume, volume.stats.borrow().clone()))
            .collect();
        if let Some(lane) = self.lane(pool) {
            lane.add_gauges(&mut stats);
            for (volume, bytes) in lane.volumes() {
                volumes.entry(volume).and_modify(|volume| volume.used_bytes += bytes);
            }
        }
        (stats, volumes)
    }
}
