//! Opening a lane: load the tables, replay the last epoch's journals over them, and checkpoint.
//!
//! Recovery writes no journal page and no slot, so a crash during it leaves the next one the same work.
//! The last epoch may have had any number of lanes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tierline_format::address::Shard;
use tierline_format::journal::Change;
use tierline_format::table::Kind;
use tierline_format::{Catalog, Epoch, Error};
use tierline_reactor::sync::{Semaphore, Signal};

use super::checkpoint::Scratch;
use super::preload::Preloads;
use super::{Census, Lane};
use crate::cache::{Cache, Log, MemoryCache, SlotTable};
use crate::journal::Journal;
use crate::raid::{Groups, PoolMembers};
use crate::reports::permanent_errors::{ErrorLog, PermanentErrors};
use crate::reports::stats::PoolStats;
use crate::reports::utilization::Utilization;
use crate::store::Store;
use crate::store::context::{Context, Leaving};
use crate::store::meta::Metadata;
use crate::store::meta::replay::Redo;
use crate::store::stash::Stash;
use crate::store::tables::read_table;
use crate::util::range_locks::RangeLocks;
use crate::volume::map::{Directory, Maps};

/// What a reactor needs to open its lane of a pool.
#[derive(Clone)]
pub struct Opening {
    pub tag: u32,
    /// As the devices have it, with the epoch to recover from.
    pub catalog: Arc<Catalog>,
    pub next_epoch: Epoch,
    pub pool_members: PoolMembers,
    pub utilization: Utilization,
    pub permanent_errors: ErrorLog,
    /// What the cache's algorithm had learnt.
    pub lessons: Vec<u8>,
    /// Set by a host's copy, if the pool has no shared volume.
    pub wish_to_share: Arc<AtomicBool>,
}

impl Opening {
    /// For looking into a closed pool. Each shard is a lane of its own, so that one at a time is in memory.
    pub fn for_reading(catalog: Catalog, pool_members: PoolMembers) -> Self {
        let next_epoch = Epoch { lanes: catalog.geometry.shards, ..catalog.epoch };
        Self {
            tag: 0,
            utilization: Utilization::new(catalog.geometry.shards),
            permanent_errors: ErrorLog::default(),
            lessons: Vec::new(),
            wish_to_share: Arc::default(),
            catalog: catalog.into(),
            next_epoch,
            pool_members,
        }
    }

    pub fn context(&self, index: u32, stats: Rc<RefCell<PoolStats>>) -> Rc<Context> {
        let (groups, lanes) = (Groups::open(&self.catalog, &self.pool_members), self.next_epoch.lanes);
        let journal = Rc::new(Journal::new(self.catalog.name.clone(), groups.ssd.clone()));
        let stash = self.catalog.geometry.stash(index, lanes);
        let is_own = |Shard(shard)| {
            u32::from(shard) < self.catalog.geometry.shards && u32::from(shard) % lanes == index
        };
        let permanent_errors = PermanentErrors::new(&self.catalog.name, &self.permanent_errors, is_own);
        Rc::new(Context {
            tag: self.tag,
            geometry: self.catalog.geometry,
            life: self.catalog.life,
            index,
            lanes,
            epoch: self.next_epoch.number,
            stash: Stash::new(groups.journal().clone(), journal.clone(), Shard(index as u8), stash),
            groups,
            journal,
            permanent_errors,
            utilization: self.utilization.clone(),
            leaving: Leaving::of(&self.catalog).into(),
            tables_turn: Semaphore::new(1),
            stamps: Cell::new(0),
            stripes_changed: Signal::new(),
            packs_pending: Signal::new(),
            stats,
            closing: Cell::new(false),
            became_closing: Signal::new(),
        })
    }
}

impl Lane {
    /// Leaves the lane checkpointed, with an empty journal anchored for the next epoch. `inherited` has the slot tables
    /// of the lane before it, if that has just closed.
    pub async fn recover(
        opening: &Opening,
        context: Rc<Context>,
        inherited: Vec<SlotTable>,
        memory: Rc<MemoryCache>,
        pages_wanted: usize,
    ) -> Result<Self, Error> {
        let lane = Self::load(opening, context, inherited, memory, pages_wanted).await?;
        lane.checkpoint(&mut Scratch::default()).await?;
        lane.context.ring(opening.next_epoch, lane.context.index).anchor(0).await?;
        Ok(lane)
    }

    /// The part of recovery that writes only what any number of recoveries would, and nothing without a lease.
    pub async fn load(
        opening: &Opening,
        context: Rc<Context>,
        inherited: Vec<SlotTable>,
        memory: Rc<MemoryCache>,
        pages_wanted: usize,
    ) -> Result<Self, Error> {
        let (mut redo, epoch) = (Redo::default(), opening.catalog.epoch);
        let mut tables = load_slots(&context, inherited).await?;
        replay_slots(&context, epoch, &mut tables, true, |shard, change| redo.note(shard, change)).await?;
        let shards =
            futures::future::join_all(context.shards().map(|shard| redo.load_shard(&context, shard))).await;
        let (spaces, (ranges, logs)) =
            shards.into_iter().collect::<Result<(Vec<_>, (Vec<_>, Vec<_>)), _>>()?;
        let log = Log::new(context.clone(), logs);
        let log = log.ok_or_else(|| Error::Damaged("the log has an impossible entry".into()))?;
        let directories = context.shards().zip(ranges).map(|(shard, ranges)| Directory::new(shard, ranges));
        let directories = directories.collect::<Option<_>>();
        let directories =
            directories.ok_or_else(|| Error::Damaged("two leaves map the same part of a volume".into()))?;

        let store = Rc::new(Store::new(Metadata::new(context.clone(), spaces, pages_wanted)));
        let cache = Cache::new(
            context.clone(),
            memory,
            tables,
            log,
            store.clone(),
            (opening.catalog.settings_in_force(), opening.catalog.closed_parts()),
        );
        let cache = Rc::new(cache.ok_or_else(|| Error::Damaged("two cache slots claim one block".into()))?);
        cache.recall(&opening.lessons);
        // The cache may have the latest copy of a page.
        redo.apply_to_pages(&store.meta, &*cache).await?;
        let maps = Maps::new(context.clone(), store.clone(), cache.clone(), directories);

        Ok(Self {
            context,
            cache,
            store,
            maps,
            ids: Default::default(),
            renumberings: Default::default(),
            remover: Default::default(),
            tidying: RefCell::default(),
            untidy: Default::default(),
            helpers: Census::default(),
            cleaner_stopping: Cell::new(false),
            locks: RangeLocks::default(),
            committing: RangeLocks::default(),
            coalescer: Default::default(),
            preloads: Preloads::new(),
            forgotten: RefCell::default(),
            volumes: RefCell::default(),
            reclaimer: Default::default(),
            relocation: RefCell::default(),
            last_request: Cell::new(None),
            sharing: Default::default(),
            blocks_in_flight: Cell::new(0),
            workers: Census::default(),
            checkpointer: Census::default(),
            checkpointer_stopping: Cell::new(false),
            wants_pages_saved: Cell::new(false),
            scans: RefCell::default(),
        })
    }
}

/// The lane's slot tables as of the end of the journal. It shows `notice` every record, which returns `None` for one that
/// is impossible. Unless it `restores` the stripe rows that were being rewritten, it reads only the journal's group.
pub async fn recover_slots(
    context: &Context,
    epoch: Epoch,
    restores: bool,
    notice: impl FnMut(Shard, &Change) -> Option<()>,
) -> Result<Vec<SlotTable>, Error> {
    let mut tables = load_slots(context, Vec::new()).await?;
    replay_slots(context, epoch, &mut tables, restores, notice).await.map(|()| tables)
}

/// The tables as of the last checkpoint. It reads only the parts that are not `inherited`.
async fn load_slots(context: &Context, inherited: Vec<SlotTable>) -> Result<Vec<SlotTable>, Error> {
    let (mut tables, mut inherited, ssd) = (Vec::new(), inherited.into_iter(), &context.groups.ssd);
    for shard in context.shards() {
        let (layout, old) = (&context.layout().cache, inherited.next().unwrap_or_default());
        let mut table = SlotTable::empty(&context.geometry, layout, context.layout().store.caches_pages);
        for it in &layout.parts {
            if table.inherit(&old, it) {
                continue;
            }
            let load = |page, payload: &_| {
                table.load_page(page, payload);
                Some(())
            };
            let location = |page| layout.table_page(shard, page);
            let loaded =
                read_table(ssd, location, context.table(Kind::Slots, shard), it.part.pages(), load).await;
            // The pool can do without a part that only serves reads, and is then recovered again.
            loaded.inspect_err(|error| {
                if !it.part.write_cache {
                    ssd.fail_members(it.members(), error);
                }
            })?;
        }
        tables.push(table);
    }
    Ok(tables)
}

async fn replay_slots(
    context: &Context,
    epoch: Epoch,
    tables: &mut [SlotTable],
    restores: bool,
    mut notice: impl FnMut(Shard, &Change) -> Option<()>,
) -> Result<(), Error> {
    let mut stashed = Vec::new();
    replay(context, epoch, |shard, change| {
        match change {
            Change::Stashed { page, .. } => stashed.push(*page),
            Change::Settled { batch, .. } => stashed.retain(|page| page.batch != *batch),
            _ => notice(shard, change)?,
        }
        if context.geometry.has_cache() { tables[context.place_of(shard)].replay(change) } else { Some(()) }
    })
    .await?;
    if restores && !context.groups.ssd.lease().is_lost() {
        Stash::restore(&context.groups, &stashed).await?;
    }
    Ok(())
}

/// Gives `apply` the records of the lane's shards.
async fn replay(
    context: &Context,
    epoch: Epoch,
    mut apply: impl FnMut(Shard, &Change) -> Option<()>,
) -> Result<(), Error> {
    for old_lane in context.shards().map(|shard| u32::from(shard.0) % epoch.lanes).collect::<BTreeSet<_>>() {
        let ring = context.ring(epoch, old_lane);
        ring.replay(|record| match Shard(record.shard) {
            shard if u32::from(shard.0) >= context.geometry.shards => None,
            shard if context.owns(shard) => apply(shard, &record.change),
            _ => Some(()),
        })
        .await?;
    }
    Ok(())
}
