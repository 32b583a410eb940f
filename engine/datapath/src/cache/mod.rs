//! A lane's part of the cache: blocks by their ids, over DRAM, the SSDs and the HDDs.
//!
//! Invariants:
//! - Callers never write or discard a block while anything else of theirs uses it.
//! - A slot is written only while free, and is free only once the record that freed it is durable and no
//!   read of it is in flight.
//! - A block in the log has no dirty slot, and the log has its latest version.
//! - A clean copy equals what the HDDs hold. So a slot changes in the same atomic group of records as its block's place.

mod admission;
mod blocks;
mod coming;
mod direct;
mod dram;
mod fill;
mod index;
mod log;
mod lost;
mod neighbours;
pub mod node;
mod paging;
mod preload;
mod read;
mod ssd;
mod write;

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;

pub use admission::Hint;
pub use blocks::Blocks;
pub use direct::DIRECT_WRITERS;
pub use dram::MemoryCache;
pub use log::Log;
pub use neighbours::{Neighbour, Visit};
pub use preload::{BlockList, Pages};
use rustc_hash::FxHashMap;
pub use ssd::slot_table::SlotTable;
use tierline_format::address::{BLOCK_BYTES, Shard};
use tierline_format::table::Page;
use tierline_format::{FamilyId, VolumeId};
use tierline_policies::dirty::DirtyLimits;
use tierline_policies::eviction::Evictor;
use tierline_policies::settings::{CacheSettings, VolumeSettings};
use tierline_reactor::sync::Signal;
pub use write::Write;

use self::direct::DirectWrites;
use self::fill::Offers;
use self::read::Copy;
use self::ssd::due::Due;
use self::ssd::slots::Slots;
use self::ssd::staged::Staged;
use self::ssd::sweep::Sweep;
use crate::cache::node::Client;
use crate::reports::stats::PoolStats;
use crate::store::Store;
use crate::store::context::Context;
use crate::util::grace_periods::GracePeriods;
use crate::util::range_locks::RangeLocks;
use crate::util::spare::Spares;

pub struct Cache {
    lane: Rc<Context>,
    memory: Rc<MemoryCache>,
    offers: Rc<Offers>,
    /// For each of the lane's shards.
    slots: Vec<RefCell<Slots>>,
    /// SSD reads. While one lasts, no slot that was in use when it began is written again.
    readers: Rc<GracePeriods>,
    evictor: RefCell<Evictor>,
    /// Of one shard, in the parts that take new blocks.
    open_slots: Cell<u32>,
    limits: Cell<DirtyLimits>,
    volumes: RefCell<FxHashMap<VolumeId, (FamilyId, VolumeSettings)>>,
    needs_tending: Cell<bool>,
    reconfigured: Signal,
    /// Whether no host has used a device lately.
    is_idle: Cell<bool>,
    /// Without SSDs, the lane's place in the node cache.
    client: RefCell<Option<Rc<Client>>>,
    store: Rc<Store>,
    /// Of the stripe rows of a cache with parity, by shard.
    stripe_row_locks: RangeLocks,
    direct: DirectWrites,
    pub log: Log,
    due: RefCell<Due>,
    staged: RefCell<Staged>,
    sweep: RefCell<Sweep>,
    /// Whether to destage without waiting for a batch to gather.
    destage_urgent: Cell<bool>,
    became_due: Signal,
    copies: Spares<Copy>,
    neighbours: Spares<Neighbour>,
}

impl Cache {
    /// Takes the recovered table of each of the lane's shards, and what [`Self::configure`] does. Returns `None` if two slots claim one block.
    pub fn new(
        lane: Rc<Context>,
        memory: Rc<MemoryCache>,
        tables: Vec<SlotTable>,
        log: Log,
        store: Rc<Store>,
        (settings, closed): (CacheSettings, u16),
    ) -> Option<Self> {
        let (geometry, readers) = (lane.geometry, Rc::new(GracePeriods::default()));
        let slots = (lane.shards().zip(tables))
            .map(|(shard, table)| {
                Slots::new(shard, table, lane.journal.clone(), readers.clone()).map(RefCell::new)
            })
            .collect::<Option<Vec<_>>>()?;
        let cache = Self {
            memory,
            offers: Rc::new(Offers::new()),
            readers,
            evictor: Evictor::new(settings.cache_algorithm, slots.len(), geometry.slots).into(),
            open_slots: geometry.slots.into(),
            limits: DirtyLimits::new(geometry.slots, settings.dirty_share_percent).into(),
            volumes: RefCell::default(),
            needs_tending: Cell::new(false),
            reconfigured: Signal::new(),
            is_idle: Cell::new(false),
            client: RefCell::default(),
            store,
            stripe_row_locks: RangeLocks::default(),
            direct: DirectWrites::default(),
            log,
            due: Due::new(if geometry.has_cache() { geometry.rows as usize * slots.len() } else { 0 }).into(),
            staged: Staged::new().into(),
            sweep: Sweep::new(lane.shards().count()).into(),
            destage_urgent: Cell::new(false),
            became_due: Signal::new(),
            copies: Spares::default(),
            neighbours: Spares::default(),
            slots,
            lane,
        };
        for shard in cache.lane.shards() {
            for (block, is_due) in cache.slots(shard).dirty_blocks() {
                if is_due { cache.note_due(shard, block) } else { cache.note_staying(shard, block) }
            }
        }
        cache.configure(settings, closed);
        Some(cache)
    }

    fn slots(&self, shard: Shard) -> RefMut<'_, Slots> {
        self.slots[self.lane.place_of(shard)].borrow_mut()
    }

    /// Hands a checkpoint the first changed page of a slot table at or after `from`.
    pub fn take_changed_page(&self, shard: Shard, from: u32) -> Option<(u32, Page)> {
        self.slots(shard).take_changed_page(from)
    }

    /// Has the next checkpoint write a page of a slot table.
    pub fn touch_page(&self, shard: Shard, page: u32) {
        self.slots(shard).touch_page(page);
    }

    /// Has the next checkpoint save every block's heat too.
    pub fn touch_all_pages(&self) {
        self.slots.iter().for_each(|slots| slots.borrow_mut().touch_all_pages());
    }

    pub fn add_gauges(&self, stats: &mut PoolStats) {
        let bytes = |blocks: u32| u64::from(blocks) * BLOCK_BYTES as u64;
        for counts in self.slots.iter().map(|slots| slots.borrow().counts()) {
            stats.ssd_size_bytes += bytes(self.lane.geometry.slots);
            stats.ssd_read_cached_bytes += bytes(counts.clean);
            stats.ssd_write_cached_bytes += bytes(counts.dirty);
        }
    }

    /// In a set of parts.
    pub fn dirty_blocks_in(&self, parts: u16) -> u64 {
        self.slots.iter().map(|slots| u64::from(slots.borrow().dirty_in(parts))).sum()
    }

    /// Calls `each` with a volume and its blocks, for each shard.
    pub fn count_blocks(&self, mut each: impl FnMut(VolumeId, u32)) {
        for slots in &self.slots {
            slots.borrow().tenants.blocks().for_each(|(volume, blocks)| each(VolumeId(volume), blocks));
        }
    }

    /// Has the background tasks notice that the lane is closing.
    pub fn wake_tasks(&self) {
        self.offers.arrived.notify();
        self.offers.taken.notify();
        self.offers.coming.ended.notify();
        self.became_due.notify();
        self.log.changed.notify();
        self.reconfigured.notify();
    }

    /// For when no host is writing any more.
    pub fn stop_direct_writers(&self) {
        self.direct.is_stopping.set(true);
        self.direct.changed.notify();
    }

    /// Gives up the slot tables of a lane that has closed.
    pub fn take_tables(&self) -> Vec<SlotTable> {
        self.slots.iter().map(|slots| slots.borrow_mut().take_table()).collect()
    }

    pub fn release_memory(&self) {
        self.memory.forget_pool(self.lane.tag);
    }
}
