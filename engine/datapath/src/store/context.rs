//! What every part of a lane needs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tierline_format::address::Shard;
use tierline_format::node_cache::Seal;
use tierline_format::table::{Kind, Table};
use tierline_format::{Epoch, Geometry};
use tierline_reactor::sync::Signal;

use crate::journal::{Journal, JournalRing};
use crate::raid::Groups;
use crate::reports::permanent_errors::PermanentErrors;
use crate::reports::stats::PoolStats;
use crate::reports::utilization::Utilization;
use crate::store::paged::Paged;
use crate::store::stash::Stash;

pub struct Context {
    /// Tells the pool from the node's others.
    pub tag: u32,
    pub geometry: Geometry,
    pub life: u64,
    pub index: u32,
    pub lanes: u32,
    /// The number of the epoch that the lane serves in.
    pub epoch: u64,
    pub groups: Groups,
    pub journal: Rc<Journal>,
    pub stash: Stash,
    pub permanent_errors: PermanentErrors,
    pub utilization: Utilization,
    pub checkpointed: Signal,
    pub stats: Rc<RefCell<PoolStats>>,
    pub closing: Cell<bool>,
    pub became_closing: Signal,
}

impl Context {
    pub fn shards(&self) -> impl Iterator<Item = Shard> + use<> {
        self.geometry.all_shards().skip(self.index as usize).step_by(self.lanes as usize)
    }

    /// Where a shard of the lane comes in [`Self::shards`].
    pub fn place_of(&self, shard: Shard) -> usize {
        (u32::from(shard.0) / self.lanes) as usize
    }

    pub fn shard_at(&self, place: usize) -> Shard {
        Shard((place as u32 * self.lanes + self.index) as u8)
    }

    pub fn owns(&self, shard: Shard) -> bool {
        u32::from(shard.0) % self.lanes == self.index
    }

    /// Whether data has more than one place to be.
    pub fn has_tiers(&self) -> bool {
        self.groups.hdd.len() > 1
    }

    pub fn table(&self, kind: Kind, shard: Shard) -> Table {
        Table { kind, shard, life: self.life }
    }

    /// Waits until there is memory for more changes to a table.
    pub async fn uncrowded(&self, pages: &Paged) {
        self.checkpointed.until(|| !pages.is_crowded() || self.journal.check().is_err()).await;
    }

    pub fn seal(&self, pool: u64) -> Seal {
        Seal { pool, lane: self.index, lanes: self.lanes }
    }

    pub fn ring(&self, epoch: Epoch, lane: u32) -> JournalRing {
        JournalRing::new(self.groups.journal().clone(), &self.geometry, epoch, lane)
    }
}
