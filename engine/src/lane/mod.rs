//! A lane: the shards of one pool that one reactor owns, with their journal.

mod attached;
mod audit;
mod checkpoint;
mod discard;
mod gather;
mod io;
mod ledger;
mod naming;
mod preload;
mod reclaim;
mod recovery;
mod relocation;
mod sweep;
pub mod tables;
mod usage;
mod write;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

pub use attached::Attached;
pub use io::{Operation, Update};
pub use ledger::Ledger;
pub use recovery::{Opening, recover_slots};
pub use relocation::{Part, RelocationStatus, Step};
pub use sweep::SweepStatus;
use tierline_reactor::spawn;
use tierline_reactor::sync::{Semaphore, Signal};
use tierline_reactor::time::Instant;

use self::preload::{PROMOTERS, Preloads};
use crate::address::Shard;
use crate::cache::Cache;
use crate::format::node_cache::Seal;
use crate::format::table::{Kind, Table};
use crate::format::{Catalog, Geometry, GroupId, VolumeId};
use crate::journal::{Journal, Ring};
use crate::locks::RangeLocks;
use crate::losses::Losses;
use crate::map::{Fills, Maps};
use crate::node_cache::Region;
use crate::paged::Paged;
use crate::raid::{Groups, Stash};
use crate::stats::PoolStats;

/// What every part of a lane needs.
pub struct Context {
    /// Tells the pool from the node's others.
    pub tag: u32,
    pub geometry: Geometry,
    life: u64,
    index: u32,
    lanes: u32,
    /// The number of the epoch that the lane serves in.
    epoch: u64,
    pub groups: Groups,
    pub journal: Rc<Journal>,
    pub stash: Stash,
    pub losses: Losses,
    pub fills: Fills,
    checkpointed: Signal,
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

    fn owns(&self, shard: Shard) -> bool {
        u32::from(shard.0) % self.lanes == self.index
    }

    /// Whether data has more than one place to be.
    fn has_tiers(&self) -> bool {
        self.groups.hdd.len() > 1
    }

    pub fn table(&self, kind: Kind, shard: Shard) -> Table {
        Table { kind, shard, life: self.life }
    }

    /// Waits until there is memory for more changes to a table.
    pub async fn uncrowded(&self, pages: &Paged) {
        self.checkpointed.until(|| !pages.is_crowded() || self.journal.check().is_err()).await;
    }

    fn seal(&self, pool: u64) -> Seal {
        Seal { pool, lane: self.index, lanes: self.lanes }
    }

    fn ring(&self, epoch: crate::format::Epoch, lane: u32) -> Ring {
        Ring::new(self.groups.journal().clone(), &self.geometry, epoch, lane)
    }
}

/// Counts activities, so that closing can wait for them.
#[derive(Default)]
struct Census {
    count: Cell<usize>,
    emptied: Signal,
}

impl Census {
    fn enter(&self) {
        self.count.set(self.count.get() + 1);
    }

    fn leave(&self) {
        self.count.set(self.count.get() - 1);
        if self.count.get() == 0 {
            self.emptied.notify();
        }
    }

    async fn empty(&self) {
        self.emptied.until(|| self.count.get() == 0).await;
    }
}

pub struct Lane {
    context: Rc<Context>,
    pub cache: Rc<Cache>,
    maps: Maps,
    /// Orders host I/O, by volume address.
    locks: RangeLocks,
    /// Shared by the writes that have let go of their lock, and wait for the journal.
    committing: RangeLocks,
    gatherings: gather::Gatherings,
    preloads: Preloads,
    volumes: RefCell<BTreeMap<VolumeId, Rc<Attached>>>,
    reclaimer: reclaim::Reclaimer,
    relocation: RefCell<Option<Rc<Cell<RelocationStatus>>>>,
    last_request: Cell<Option<Instant>>,
    /// Host I/O, and the background tasks that end when the lane is closing.
    workers: Census,
    /// The checkpointer, which must outlast the workers, who may wait for it.
    checkpointer: Census,
    checkpointer_stopping: Cell<bool>,
    /// Held by whoever writes the tables.
    tables_turn: Semaphore,
    checkpoints: Cell<u64>,
    sweeps: RefCell<BTreeMap<GroupId, Rc<Cell<SweepStatus>>>>,
}

impl Lane {
    /// Starts journalling and background work, once the superblocks name the lane's new epoch.
    pub fn start(self: &Rc<Self>, catalog: &Catalog) {
        let journal = &self.context.journal;
        journal.begin(self.context.ring(catalog.epoch, self.context.index));
        self.context.groups.all().for_each(|group| group.is_recovered.set(true));
        let (committer, ticker) = (journal.clone(), journal.clone());
        spawn(async move { committer.commit_continually().await });
        spawn(async move { ticker.commit_lazily().await });
        self.spawn(|lane| &lane.checkpointer, async |lane| lane.checkpoint_continually().await);
        self.spawn(|lane| &lane.workers, async |lane| lane.cache.fill_continually().await);
        self.spawn(|lane| &lane.workers, async |lane| lane.name_losses_continually().await);
        if self.context.geometry.has_cache() {
            for _ in 0..PROMOTERS {
                self.spawn(|lane| &lane.workers, async |lane| lane.promote_continually().await);
            }
            self.spawn(|lane| &lane.workers, async |lane| lane.pin_continually().await);
            self.spawn(|lane| &lane.workers, async |lane| lane.cache.tend_continually().await);
            self.spawn(|lane| &lane.workers, async |lane| lane.cache.destage_continually().await);
            self.spawn(|lane| &lane.workers, async |lane| lane.cache.trim_continually().await);
        }
        self.follow(Arc::new(Ledger::of(catalog)));
        self.spawn(|lane| &lane.workers, async |lane| lane.reclaim_continually().await);
    }

    /// `seal` is the pool's as it was opened, if the lane has changed nothing since.
    pub fn use_node_cache(&self, region: Option<&Rc<Region>>, seal: Option<u64>) {
        self.cache.use_node_cache(region, seal.map(|seal| self.context.seal(seal)));
    }

    fn spawn(self: &Rc<Self>, census: fn(&Self) -> &Census, task: impl AsyncFnOnce(&Self) + 'static) {
        let lane = self.clone();
        census(&lane).enter();
        spawn(async move {
            task(&lane).await;
            census(&lane).leave();
        });
    }

    /// Finishes what is in flight, and leaves the journal empty. Dirty blocks stay in the cache. Says whether
    /// the node cache keeps blocks under `seal`. Without one, the caches are about to be given up.
    pub async fn close(&self, seal: Option<u64>) -> Result<bool, crate::Failure> {
        if seal.is_some() {
            self.cache.spill().await;
        }
        self.context.closing.set(true);
        self.context.became_closing.notify();
        self.cache.wake_tasks();
        self.preloads.added.notify();
        self.context.losses.noted.notify();
        self.reclaimer.woken.notify();
        self.workers.empty().await;
        self.save_temperatures(|temperature| temperature).await;
        self.checkpointer_stopping.set(true);
        self.context.journal.filling.notify();
        self.checkpointer.empty().await;

        if seal.is_some() {
            self.cache.touch_all_pages();
        }
        let saved = async {
            self.context.journal.sync().await?;
            self.checkpoint(&mut checkpoint::Scratch::new()).await
        };
        let saved = saved.await;
        self.context.journal.stop();
        self.cache.release_memory();
        saved?;
        Ok(seal.is_some_and(|seal| self.cache.leave_node_cache(self.context.seal(seal))))
    }

    pub fn context(&self) -> &Context {
        &self.context
    }
}
