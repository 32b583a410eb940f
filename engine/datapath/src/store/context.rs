//! What every part of a lane needs.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use tierline_format::address::Shard;
use tierline_format::layout::Layout;
use tierline_format::node_cache::Seal;
use tierline_format::table::{Kind, Stamp, Table};
use tierline_format::{Catalog, Epoch, Geometry};
use tierline_reactor::sync::{Semaphore, Signal};

use crate::journal::{Journal, JournalRing};
use crate::raid::Groups;
use crate::reports::permanent_errors::PermanentErrors;
use crate::reports::stats::PoolStats;
use crate::reports::utilization::Utilization;
use crate::store::stash::Stash;

/// What has to be emptied for the removal of a group.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Leaving {
    /// Its index.
    pub group: Option<usize>,
    pub rows: Vec<Range<u32>>,
}

impl Leaving {
    pub fn of(catalog: &Catalog) -> Self {
        let Some(removal) = catalog.store.and_then(|store| store.removal) else { return Self::default() };
        let group = catalog.hdd.iter().position(|group| group.number() == Some(removal.group));
        Self { group, rows: catalog.leaving_rows(removal) }
    }

    pub fn has_row(&self, row: u32) -> bool {
        self.rows.iter().any(|rows| rows.contains(&row))
    }
}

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
    pub leaving: RefCell<Leaving>,
    pub journal: Rc<Journal>,
    pub stash: Stash,
    pub permanent_errors: PermanentErrors,
    pub utilization: Utilization,
    /// Held by whoever writes pages of tables to their homes.
    pub tables_turn: Semaphore,
    pub stamps: Cell<u64>,
    /// Notified when a stripe is taken or freed, and when the cleaner gives up.
    pub stripes_changed: Signal,
    /// Notified when a pack row may have cells to free.
    pub packs_pending: Signal,
    pub stats: Rc<RefCell<PoolStats>>,
    pub closing: Cell<bool>,
    pub became_closing: Signal,
}

impl Context {
    pub fn layout(&self) -> &Layout {
        &self.groups.layout
    }

    pub fn shards(&self) -> impl Iterator<Item = Shard> + Clone + use<> {
        (self.index..self.geometry.shards).step_by(self.lanes as usize).map(|shard| Shard(shard as u8))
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

    /// Whether background work has to end.
    pub fn has_stopped(&self) -> bool {
        self.closing.get() || self.journal.check().is_err()
    }

    pub fn table(&self, kind: Kind, shard: Shard) -> Table {
        Table { kind, shard, life: self.life }
    }

    /// It is later than that of any page so far.
    pub fn next_stamp(&self) -> Stamp {
        Stamp { epoch: self.epoch as u32, checkpoint: self.stamps.replace(self.stamps.get() + 1) }
    }

    pub fn seal(&self, pool: u64) -> Seal {
        Seal { pool, lane: self.index, lanes: self.lanes }
    }

    pub fn ring(&self, epoch: Epoch, lane: u32) -> JournalRing {
        JournalRing::new(&self.groups, &self.geometry, epoch, lane)
    }
}
