//! A lane: the shards of one pool that one reactor owns, with their journal.

mod attached;
mod audit;
mod checkpoint;
mod coalesce;
mod discard;
mod idle_tidying;
mod io;
mod lending;
mod locks;
mod naming;
mod neighbours;
mod preload;
mod reclaim;
mod recovery;
mod relocation;
mod removal;
mod renumbering;
mod rewarming;
mod scan;
mod shared_reads;
mod sharing;
mod snapshot_limit;
mod tidying;
mod usage;
mod write;
mod zeros;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

pub use attached::Attached;
pub use audit::describe;
pub use io::{Operation, Update};
pub use lending::{TARGET_BYTES, targets_in};
pub use recovery::{Opening, recover_slots};
pub use relocation::{RelocationStatus, SliceShare, Step};
pub use removal::RemovalStatus;
pub use scan::ScanStatus;
pub use shared_reads::SharedCaller;
pub use sharing::{Changes, Chunk, Twins};
pub use tidying::TidyStatus;
use tierline_format::address::ShardBlock;
use tierline_format::{Catalog, GroupId, VolumeId};
use tierline_reactor::spawn;
use tierline_reactor::sync::Signal;
use tierline_reactor::time::Instant;

use self::preload::{PROMOTERS, Preloads};
use crate::cache::node::LocalCache;
use crate::cache::{BlockList, Cache, DIRECT_WRITERS};
use crate::store::context::Context;
use crate::store::{Cleaner, Store};
use crate::util::range_locks::RangeLocks;
use crate::util::spare::Spares;
use crate::volume::ledger::Ledger;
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
    ids: Spares<ShardBlock>,
    /// Orders host I/O, by volume address.
    locks: RangeLocks,
    /// Shared by the writes that have let go of their lock, and wait for the journal.
    committing: RangeLocks,
    coalescer: coalesce::Coalescer,
    preloads: Preloads,
    /// The blocks that an earlier cache had, and that this one is still to get.
    forgotten: RefCell<BlockList>,
    volumes: RefCell<BTreeMap<VolumeId, Rc<Attached>>>,
    reclaimer: reclaim::Reclaimer,
    renumberings: renumbering::Renumberings,
    remover: removal::Remover,
    sharing: sharing::Sharing,
    tidying: RefCell<Option<Rc<Cell<TidyStatus>>>>,
    untidy: idle_tidying::Untidy,
    relocation: RefCell<Option<Rc<Cell<RelocationStatus>>>>,
    last_request: Cell<Option<Instant>>,
    /// Of the hosts' writes that are under way.
    blocks_in_flight: Cell<u64>,
    /// Host I/O, and the background tasks that end when the lane is closing.
    workers: Census,
    /// The cleaner and the direct writers, which must outlast the workers, who may wait for them.
    helpers: Census,
    cleaner_stopping: Cell<bool>,
    /// The tasks that save pages, for which all others may wait.
    checkpointer: Census,
    checkpointer_stopping: Cell<bool>,
    /// Whether a checkpoint waits for the changed pages to go to the SSDs.
    wants_pages_saved: Cell<bool>,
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
        self.spawn(|lane| &lane.checkpointer, async |lane| lane.save_pages_continually().await);
        self.spawn(
            |lane| &lane.helpers,
            async |lane| Cleaner::new(&lane.store, &*lane.cache).run(&lane.cleaner_stopping).await,
        );
        for _ in 0..DIRECT_WRITERS {
            self.spawn(|lane| &lane.helpers, async |lane| lane.cache.write_direct_continually().await);
        }
        self.spawn(|lane| &lane.workers, async |lane| lane.cache.fill_continually().await);
        self.spawn(|lane| &lane.workers, async |lane| lane.cache.empty_log_continually().await);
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
        self.spawn(|lane| &lane.workers, async |lane| lane.renumber_continually().await);
        self.spawn(|lane| &lane.workers, async |lane| lane.store.collect_continually(&*lane.cache).await);
        self.spawn(|lane| &lane.workers, async |lane| lane.tidy_when_idle().await);
        self.spawn(|lane| &lane.workers, async |lane| lane.remove_continually().await);
        self.spawn(
            |lane| &lane.workers,
            async |lane| {
                lane.free_spare_ids().await;
                lane.maps.count_shadows().await;
                lane.apply_snapshot_limits();
            },
        );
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

    /// Does most of what closing would, while hosts are still served, and has the SSDs take what only DRAM has.
    pub async fn prepare_to_close(&self) {
        self.cache.spill().await;
        // The second has only what changed during the first. Closing meets any failure again.
        for _ in 0..2 {
            let _ = self.checkpoint_now().await;
        }
    }

    /// Finishes what is in flight, and leaves the journal empty. Dirty blocks stay in the cache. Says whether
    /// the node cache keeps blocks under `seal`. Without one, the caches are about to be given up.
    pub async fn close(&self, seal: Option<u64>) -> Result<bool, tierline_format::Failure> {
        if seal.is_some() {
            self.cache.spill().await;
        }
        self.context.closing.set(true);
        self.context.became_closing.notify();
        self.context.stripes_changed.notify();
        self.context.packs_pending.notify();
        self.cache.wake_tasks();
        self.preloads.added.notify();
        self.context.permanent_errors.noted.notify();
        self.reclaimer.woken.notify();
        self.renumberings.added.notify();
        self.untidy.added.notify();
        self.remover.woken.notify();
        self.workers.empty().await;
        self.cleaner_stopping.set(true);
        self.context.stripes_changed.notify();
        self.cache.stop_direct_writers();
        self.helpers.empty().await;
        self.save_temperatures(|temperature| temperature).await;
        self.checkpointer_stopping.set(true);
        self.context.journal.filling.notify();
        self.store.meta.pages.pressure.notify();
        self.checkpointer.empty().await;

        if seal.is_some() {
            self.cache.touch_all_pages();
        }
        let saved = async {
            self.context.journal.sync().await?;
            self.checkpoint(&mut checkpoint::Scratch::default()).await
        };
        let saved = saved.await;
        self.context.journal.stop();
        self.cache.release_memory();
        saved?;
        Ok(seal.is_some_and(|seal| self.cache.leave_node_cache(self.context.seal(seal))))
    }

    /// Waits until the stripe rows that are being written now have their records.
    pub async fn let_writes_settle(&self) {
        self.store.let_writes_settle().await;
        self.context.stash.let_settle().await;
    }

    pub fn context(&self) -> &Context {
        &self.context
    }
}
