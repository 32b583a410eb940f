//! Opening a lane: load the tables, replay the last epoch's journals over them, and checkpoint.
//!
//! Recovery writes no journal page and no slot, so a crash during it leaves the next one the same work.
//! The last epoch may have had any number of lanes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures::StreamExt;
use tierline_format::address::Shard;
use tierline_format::journal::{Change, MapUpdate, Stashed};
use tierline_format::layout::table_pages;
use tierline_format::table::{self, Kind, MapHeader, Page};
use tierline_format::{Catalog, Epoch, Error, Failure};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::sync::{Semaphore, Signal};

use super::checkpoint::Scratch;
use super::preload::Preloads;
use super::{Census, Lane};
use crate::cache::{Cache, MemoryCache, SlotTable};
use crate::journal::Journal;
use crate::raid::{Groups, PoolMembers};
use crate::reports::permanent_errors::{ErrorLog, PermanentErrors};
use crate::reports::stats::PoolStats;
use crate::reports::utilization::Utilization;
use crate::store::context::Context;
use crate::store::paged::{PageId, Paged};
use crate::store::stash::Stash;
use crate::store::tables::read_table;
use crate::store::{Checksums, Store};
use crate::util::range_locks::RangeLocks;
use crate::util::row_set::RowSet;
use crate::volume::map::{Directory, Maps, Rows, Space};

/// Pages read at once during replay.
const PAGE_LOADS_IN_FLIGHT: usize = 64;

/// What a reactor needs to open its lane of a pool.
#[derive(Clone)]
pub struct Opening {
    pub tag: u32,
    /// As the devices have it, with the epoch to recover from.
    pub catalog: std::sync::Arc<Catalog>,
    pub next_epoch: Epoch,
    pub pool_members: PoolMembers,
    pub utilization: Utilization,
    pub permanent_errors: ErrorLog,
}

impl Opening {
    /// For looking into a closed pool. Each shard is a lane of its own, so that one at a time is in memory.
    pub fn for_reading(catalog: Catalog, pool_members: PoolMembers) -> Self {
        let next_epoch = Epoch { lanes: catalog.geometry.shards, ..catalog.epoch };
        Self {
            tag: 0,
            utilization: Utilization::new(catalog.geometry.shards),
            permanent_errors: ErrorLog::default(),
            catalog: catalog.into(),
            next_epoch,
            pool_members,
        }
    }

    pub fn context(&self, index: u32, stats: Rc<RefCell<PoolStats>>) -> Rc<Context> {
        let (groups, lanes) = (Groups::open(&self.catalog, &self.pool_members), self.next_epoch.lanes);
        let journal = Rc::new(Journal::new(self.catalog.name.clone(), groups.ssd.clone()));
        let stash = self.catalog.geometry.stash(index, lanes);
        let permanent_errors = PermanentErrors::new(&self.catalog.name, &self.permanent_errors, |chunk| {
            let shard = u32::from(chunk.shard.0);
            shard < self.catalog.geometry.shards
                && shard % lanes == index
                && groups.layout.is_data_row(chunk.row)
        });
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
            checkpointed: Signal::new(),
            stats,
            closing: Cell::new(false),
            became_closing: Signal::new(),
        })
    }
}

impl Lane {
    /// Leaves the lane checkpointed, with an empty journal anchored for the next epoch.
    pub async fn recover(
        opening: &Opening,
        context: Rc<Context>,
        memory: Rc<MemoryCache>,
        leaves_wanted: usize,
    ) -> Result<Self, Error> {
        let lane = Self::load(opening, context, memory, leaves_wanted).await?;
        lane.checkpoint(&mut Scratch::new()).await?;
        lane.context.ring(opening.next_epoch, lane.context.index).anchor(0).await?;
        Ok(lane)
    }

    /// The part of recovery that writes only what any number of recoveries would, and nothing without a lease.
    pub async fn load(
        opening: &Opening,
        context: Rc<Context>,
        memory: Rc<MemoryCache>,
        pages_wanted: usize,
    ) -> Result<Self, Error> {
        let mut changes = Changes::default();
        let tables =
            recover_slots(&context, opening.catalog.epoch, |shard, change| changes.note(shard, change))
                .await?;
        if !context.groups.ssd.lease().is_lost() {
            Stash::restore(&context.groups, &changes.stashed).await?;
        }

        let shards =
            futures::future::join_all(context.shards().map(|shard| load_shard(&context, shard))).await;
        let (spaces, occupancy) = shards.into_iter().collect::<Result<(Vec<_>, Vec<_>), _>>()?;
        let store = Rc::new(Store::new(context.clone(), occupancy, pages_wanted));
        let cache =
            Cache::new(context.clone(), memory, tables, store.clone(), opening.catalog.settings_in_force());
        let cache = Rc::new(cache.ok_or_else(|| Error::Damaged("two cache slots claim one block".into()))?);
        let (maps, checksums) =
            (Maps::new(context.clone(), cache.clone(), spaces, pages_wanted), &store.checksums);

        load_pages(&context, &cache, &maps.leaves, changes.leaves).await?;
        load_pages(&context, &cache, &checksums.pages, changes.checksums).await?;
        let apply =
            |(shard, change): &_| maps.apply(*shard, change).and(checksums.apply(&*cache, *shard, change));
        changes
            .records
            .iter()
            .try_for_each(apply)
            .ok_or_else(|| Error::Damaged("the journal has an impossible record".into()))?;
        let indexed = context.shards().try_for_each(|shard| maps.directory(shard).build_index());
        indexed.ok_or_else(|| Error::Damaged("two leaves map the same part of a volume".into()))?;

        Ok(Self {
            context,
            cache,
            store,
            maps,
            locks: RangeLocks::default(),
            committing: RangeLocks::default(),
            coalescer: Default::default(),
            preloads: Preloads::new(),
            volumes: RefCell::default(),
            reclaimer: Default::default(),
            relocation: RefCell::default(),
            last_request: Cell::new(None),
            workers: Census::default(),
            checkpointer: Census::default(),
            checkpointer_stopping: Cell::new(false),
            tables_turn: Semaphore::new(1),
            checkpoints: Cell::new(0),
            scans: RefCell::default(),
        })
    }
}

/// What the journal has besides the changes to slots. They wait for those, as the cache may have a page.
#[derive(Default)]
struct Changes {
    records: Vec<(Shard, Change)>,
    /// For each page that changes, whether replay needs what the HDDs have of it.
    leaves: BTreeMap<PageId, bool>,
    checksums: BTreeMap<PageId, bool>,
    stashed: Vec<Stashed>,
}

impl Changes {
    fn note(&mut self, shard: Shard, change: &Change) {
        match change {
            Change::Insert { .. } | Change::Remove { .. } | Change::Clean { .. } => return,
            Change::Stashed { page, .. } => return self.stashed.push(*page),
            Change::Settled { batch, .. } => return self.stashed.retain(|page| page.batch != *batch),
            Change::NewLeaf { leaf, .. } => _ = self.leaves.entry(PageId(shard, leaf.get())).or_insert(false),
            Change::Map { update: MapUpdate { leaf, .. }, .. } | Change::Bits { leaf, .. } => {
                _ = self.leaves.entry(PageId(shard, leaf.get())).or_insert(true)
            }
            _ => {
                _ = Checksums::page_changed_by(shard, change)
                    .map(|(page, is_needed)| self.checksums.entry(page).or_insert(is_needed))
            }
        }
        self.records.push((shard, *change));
    }
}

/// The lane's slot tables as of the end of the journal. This reads only the journal's group, and shows
/// `notice` every record.
pub async fn recover_slots(
    context: &Context,
    epoch: Epoch,
    mut notice: impl FnMut(Shard, &Change),
) -> Result<Vec<SlotTable>, Error> {
    let mut tables = Vec::new();
    for shard in context.shards() {
        let (mut table, pages) = (SlotTable::empty(&context.geometry), context.geometry.slot_table_pages());
        let loaded =
            load_table(context, Kind::Slots, shard, pages, |page, payload| table.load_page(page, payload))
                .await;
        // The pool can do without a read cache, and is then recovered again.
        loaded.inspect_err(|error| {
            if !context.geometry.write_cache {
                context.groups.ssd.fail_all(error);
            }
        })?;
        tables.push(table);
    }
    replay(context, epoch, |shard, change| {
        notice(shard, change);
        if context.geometry.has_cache() { tables[context.place_of(shard)].replay(change) } else { Some(()) }
    })
    .await?;
    Ok(tables)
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

async fn load_table(
    context: &Context,
    kind: Kind,
    shard: Shard,
    pages: u32,
    load: impl FnMut(u32, &Page) -> Option<()>,
) -> Result<(), Error> {
    let table = context.table(kind, shard);
    read_table(context.groups.locations(table), table, pages, load).await
}

async fn load_shard(context: &Context, shard: Shard) -> Result<(Space, RowSet), Error> {
    let (rows, mut directory_pages) = (context.geometry.rows, 0);
    load_table(context, Kind::MapHeader, shard, 1, |_, payload| {
        directory_pages = table::entries::<MapHeader>(payload)[0].directory_pages.get();
        (directory_pages <= table_pages(Kind::Directory, rows)).then_some(())
    })
    .await?;
    let (layout, pages) = (&context.groups.layout, table_pages(Kind::Allocation, rows));
    let (mut free, mut occupancy, mut directory) =
        (Rows::unloaded(layout), RowSet::empty(rows), Directory::unloaded(layout, directory_pages));
    load_table(context, Kind::Allocation, shard, pages, |page, payload| free.load_page(page, payload))
        .await?;
    free.count();
    load_table(context, Kind::Occupancy, shard, pages, |page, payload| {
        occupancy.load_page(page, payload, |_, rows| Some(rows))?;
        occupancy.rows.next(rows as usize).is_none().then_some(())
    })
    .await?;
    load_table(context, Kind::Directory, shard, directory_pages, |page, payload| {
        directory.load_page(page, payload)
    })
    .await?;
    Ok((Space::new(free, directory), occupancy))
}

async fn load_pages(
    context: &Context,
    cache: &Cache,
    paged: &Paged,
    pages: BTreeMap<PageId, bool>,
) -> Result<(), Error> {
    let load = async |id: PageId| {
        let damaged = || {
            Error::Damaged(format!(
                "page {} of shard {}'s {:?} table is unreadable",
                id.1, id.0.0, paged.kind
            ))
        };
        if id.1 >= table_pages(paged.kind, context.geometry.rows) {
            return Err(damaged());
        }
        let loaded = paged.load(cache, id, CachingPolicy::NONE).await;
        loaded.map_err(|failure| if failure == Failure::Checksum { damaged() } else { failure.into() })?;
        paged.change(cache, id, |_| ());
        Ok(())
    };
    let needed = futures::stream::iter(pages.into_iter().filter_map(|(page, needed)| needed.then_some(page)));
    // Every load is awaited, also after a failure, since I/O in flight must not be dropped.
    let results: Vec<Result<(), Error>> =
        needed.map(load).buffer_unordered(PAGE_LOADS_IN_FLIGHT).collect().await;
    results.into_iter().collect()
}
