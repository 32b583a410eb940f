//! Opening a lane: load the tables, replay the last epoch's journals over them, and checkpoint.
//!
//! Recovery writes no journal page and no slot, so a crash during it leaves the next one the same work.
//! The last epoch may have had any number of lanes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures::StreamExt;
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::sync::Signal;

use super::checkpoint::Scratch;
use super::preload::Preloads;
use super::tables::read_table;
use super::{Census, Context, Lane};
use crate::address::Shard;
use crate::cache::{Cache, MemoryCache, SlotTable};
use crate::format::journal::Change;
use crate::format::table::{self, Kind, MapHeader};
use crate::format::{Catalog, Epoch};
use crate::group::{Group, Members};
use crate::journal::Journal;
use crate::locks::RangeLocks;
use crate::map::{LeafId, Maps, Space};
use crate::stats::PoolStats;
use crate::{Error, Failure};

/// Leaves read at once during replay.
const LEAF_LOADS_IN_FLIGHT: usize = 64;

/// What a reactor needs to open its lane of a pool.
#[derive(Clone)]
pub struct Opening {
    pub tag: u32,
    /// As the devices have it, with the epoch to recover from.
    pub catalog: std::sync::Arc<Catalog>,
    pub next_epoch: Epoch,
    pub hdd: Members,
    pub ssd: Members,
}

impl Opening {
    /// For looking into a closed pool. Each shard is a lane of its own, so that one at a time is in memory.
    pub fn for_reading(catalog: Catalog, hdd: Members, ssd: Members) -> Self {
        let next_epoch = Epoch { lanes: catalog.geometry.shards, ..catalog.epoch };
        Self { tag: 0, catalog: catalog.into(), next_epoch, hdd, ssd }
    }

    pub fn context(&self, index: u32, stats: Rc<RefCell<PoolStats>>) -> Rc<Context> {
        let ssd = Group::open(&self.ssd);
        Rc::new(Context {
            tag: self.tag,
            pool: self.catalog.name.clone(),
            geometry: self.catalog.geometry,
            life: self.catalog.life,
            index,
            lanes: self.next_epoch.lanes,
            hdd: Group::open(&self.hdd),
            journal: Rc::new(Journal::new(self.catalog.name.clone(), ssd.clone())),
            ssd,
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

    /// The part of recovery that writes nothing.
    pub async fn load(
        opening: &Opening,
        context: Rc<Context>,
        memory: Rc<MemoryCache>,
        leaves_wanted: usize,
    ) -> Result<Self, Error> {
        let epoch = opening.catalog.epoch;
        // For each leaf that the journal changes, whether replay needs what the HDDs have of it.
        let mut leaves = BTreeMap::new();
        let tables = recover_slots(&context, epoch, |shard, change| match change {
            Change::NewLeaf { leaf, .. } => _ = leaves.entry(LeafId(shard, leaf.get())).or_insert(false),
            Change::Map { update, .. } => _ = leaves.entry(LeafId(shard, update.leaf.get())).or_insert(true),
            _ => {}
        })
        .await?;
        let cache = Cache::new(context.clone(), memory, tables, opening.catalog.settings_in_force());
        let cache = Rc::new(cache.ok_or_else(|| Error::Damaged("two cache slots claim one block".into()))?);

        let spaces =
            futures::future::join_all(context.shards().map(|shard| load_space(&context, shard))).await;
        let spaces = spaces.into_iter().collect::<Result<_, _>>()?;
        let maps = Maps::new(context.clone(), cache.clone(), spaces, leaves_wanted);
        if !leaves.is_empty() {
            load_leaves(&context, &maps, leaves).await?;
            replay(&context, epoch, |shard, change| maps.apply(shard, change)).await?;
        }
        let indexed = context.shards().try_for_each(|shard| maps.space(shard).build_index());
        indexed.ok_or_else(|| Error::Damaged("two leaves map the same part of a volume".into()))?;

        Ok(Self {
            context,
            cache,
            maps,
            locks: RangeLocks::new(),
            preloads: Preloads::new(),
            workers: Census::default(),
            checkpointer: Census::default(),
            checkpointer_stopping: Cell::new(false),
            checkpointed: Signal::new(),
        })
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
        read_table(&context.ssd, context.area(Kind::Slots, shard), pages, |page, payload| {
            table.load_page(page, payload)
        })
        .await?;
        tables.push(table);
    }
    replay(context, epoch, |shard, change| {
        notice(shard, change);
        tables[context.place_of(shard)].replay(change)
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

async fn load_space(context: &Context, shard: Shard) -> Result<Space, Error> {
    let (hdd, geometry, area) = (&context.hdd, &context.geometry, |kind| context.area(kind, shard));
    let mut directory_pages = 0;
    read_table(hdd, area(Kind::MapHeader), 1, |_, payload| {
        directory_pages = table::entries::<MapHeader>(payload)[0].directory_pages.get();
        (directory_pages <= geometry.directory_pages_max()).then_some(())
    })
    .await?;
    let mut space = Space::unloaded(geometry, directory_pages);
    read_table(hdd, area(Kind::Allocation), geometry.allocation_pages(), |page, payload| {
        space.load_allocation(page, payload)
    })
    .await?;
    read_table(hdd, area(Kind::Directory), directory_pages, |page, payload| {
        space.load_directory(page, payload)
    })
    .await?;
    Ok(space)
}

async fn load_leaves(context: &Context, maps: &Maps, leaves: BTreeMap<LeafId, bool>) -> Result<(), Error> {
    let load = async |leaf: LeafId| {
        let damaged = || Error::Damaged(format!("leaf {} of shard {} is unreadable", leaf.1, leaf.0.0));
        if leaf.1 >= context.geometry.rows {
            return Err(damaged());
        }
        maps.load(leaf, CachingPolicy::NONE)
            .await
            .map_err(|failure| if failure == Failure::Checksum { damaged() } else { failure.into() })?;
        maps.mark_changed(leaf);
        Ok(())
    };
    let needed = futures::stream::iter(leaves).filter_map(async |(leaf, needed)| needed.then_some(leaf));
    // Every load is awaited, also after a failure, since I/O in flight must not be dropped.
    let results: Vec<Result<(), Error>> =
        needed.map(load).buffer_unordered(LEAF_LOADS_IN_FLIGHT).collect().await;
    results.into_iter().collect()
}
