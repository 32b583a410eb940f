//! A lane: the shards of one pool that one reactor owns, with their journal.

mod attached;
mod audit;
mod checkpoint;
mod coalesce;
mod discard;
mod io;
mod ledger;
mod locks;
mod naming;
mod preload;
mod reclaim;
mod recovery;
mod relocation;
mod scan;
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
pub use relocation::{RelocationStatus, SliceShare, Step};
pub use scan::ScanStatus;
use tierline_format::{Catalog, GroupId, VolumeId};
use tierline_reactor::spawn;
use tierline_reactor::sync::{Semaphore, Signal};
use tierline_reactor::time::Instant;

use self::preload::{PROMOTERS, Preloads};
use crate::cache::Cache;
use crate::cache::node::LocalCache;
use crate::store::Store;
use crate::store::context::Context;
use crate::util::range_locks::RangeLocks;
use crate::volume::map::Maps;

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
    store: Rc<Store>,
    maps: Maps,
    /// Orders host I/O, by volume address.
    locks: RangeLocks,
    /// Shared by the writes that have let go of their lock, and wait for the journal.
    committing: RangeLocks,
    coalescer: coalesce::Coalescer,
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
    scans: RefCell<BTreeMap<GroupId, Rc<Cell<ScanStatus>>>>,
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
        self.spawn(|lane| &lane.workers, async |lane| lane.name_permanent_errors_continually().await);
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
    pub fn use_node_cache(&self, local_cache: Option<&Rc<LocalCache>>, seal: Option<u64>) {
        self.cache.use_node_cache(local_cache, seal.map(|seal| self.context.seal(seal)));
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
    pub async fn close(&self, seal: Option<u64>) -> Result<bool, tierline_format::Failure> {
        if seal.is_some() {
            self.cache.spill().await;
        }
        self.context.closing.set(true);
        self.context.became_closing.notify();
        self.cache.wake_tasks();
        self.preloads.added.notify();
        self.context.permanent_errors.noted.notify();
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
