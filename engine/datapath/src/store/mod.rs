//! A lane's blocks on the HDDs, by their ids. A block is never written over: each version goes to stripe rows that hold
//! nothing, and the cleaner makes free stripes of those that have few live blocks.
//!
//! Invariants:
//! - A block is returned only if it has the checksum that was recorded for it.
//! - A block is durable before the record that gives it its place is written.
//! - A stripe row's parity is that of its blocks that have a checksum, live or not.
//! - Whoever reads or repairs a stripe has it pinned.

mod cleaner;
pub mod context;
mod evacuation;
mod ids;
mod mend;
pub mod meta;
mod moves;
mod packing;
mod pins;
mod read;
pub mod space;
pub mod stash;
pub mod tables;
mod write;

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;
use std::time::Duration;

pub use cleaner::Cleaner;
pub use evacuation::Evacuation;
pub use ids::{RELEASE_RECORDS_PER_ID, RENAME_RECORDS_PER_ID, Whereabouts};
use tierline_format::Failure;
use tierline_format::address::{Shard, ShardBlock, StoreBlock};
use tierline_format::packs::Packed;
use tierline_format::placement::Place;
use tierline_format::table::Checksum;
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::sync::Signal;
pub use write::Writer;

use self::context::Context;
use self::meta::{Metadata, Needs, Pager};
use self::space::{Claim, Space};
use crate::raid::Group;
use crate::util::grace_periods::GracePeriods;
use crate::util::spare::Spares;

/// A block on its way to or from a buffer.
#[derive(Clone, Copy, Debug)]
pub struct Transfer {
    pub shard: Shard,
    pub id: ShardBlock,
    /// In the buffer.
    pub position: usize,
    /// Unless it is that of data, the block has none, and is to be recorded as vacant or as lost.
    pub checksum: Checksum,
    /// Where a read found it. A write then moves it, unless it has changed since.
    pub from: StoreBlock,
    /// Where a read found it instead, if it is compressed.
    pub packed: Option<Packed>,
    /// The checksum that it had there.
    found: Checksum,
    pub failure: Option<Failure>,
    /// What a write has worked out: its group, whether all of its row comes along, and its new place.
    group: u8,
    is_of_whole_row: bool,
    to: StoreBlock,
}

impl Transfer {
    pub fn new(shard: Shard, id: ShardBlock, position: usize, checksum: Checksum) -> Self {
        let (from, to) = (StoreBlock::NONE, StoreBlock::NONE);
        Self {
            shard,
            id,
            position,
            checksum,
            from,
            packed: None,
            found: checksum,
            failure: None,
            group: 0,
            is_of_whole_row: false,
            to,
        }
    }

    pub fn to_read(shard: Shard, id: ShardBlock, position: usize) -> Self {
        Self::new(shard, id, position, Checksum::VACANT)
    }
}

pub struct Store {
    lane: Rc<Context>,
    pub meta: Metadata,
    pub transfers: Spares<Transfer>,
    appends: Spares<write::Append>,
    places: Spares<(usize, Place)>,
    pin_lists: Spares<(Shard, u32)>,
    /// Writes, from their start until they have their records.
    writes: GracePeriods,
    write_ended: Signal,
    /// Whether the cleaner is counting on the room in its heads.
    is_cleaning: Cell<bool>,
    deaths: RefCell<Vec<ids::Grave>>,
    pub compressor: packing::Compressor,
    /// A moving mean of how long the devices take for a write that a host waits for.
    host_write_time: Cell<Duration>,
}

/// What a stripe is wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Waiter {
    /// An open stripe will do.
    Write,
    /// The same for the blocks of pinned stripes, for which the cleaner may be waiting.
    Emptying,
    /// For a chunk that is put in order.
    Gathering,
    Book,
}

impl Store {
    pub fn new(meta: Metadata) -> Self {
        Self {
            lane: meta.lane.clone(),
            meta,
            transfers: Spares::default(),
            appends: Spares::default(),
            places: Spares::default(),
            pin_lists: Spares::default(),
            writes: GracePeriods::default(),
            write_ended: Signal::new(),
            is_cleaning: Cell::new(false),
            host_write_time: Cell::default(),
            deaths: RefCell::default(),
            compressor: packing::Compressor::default(),
        }
    }

    pub fn space(&self, shard: Shard) -> RefMut<'_, Space> {
        self.meta.space(shard)
    }

    /// The group that has a shard's stripe in a row, and the stripe's number there.
    fn stripe_of(&self, shard: Shard, row: u32) -> Option<(&Group, u64)> {
        self.lane
            .layout()
            .stripe_of(shard, row)
            .map(|(group, stripe)| (&*self.lane.groups.hdd[group], stripe))
    }

    /// Waits until the stripe rows that are being written now have their records.
    pub async fn let_writes_settle(&self) {
        let period = self.writes.period();
        self.write_ended.until(|| self.writes.has_ended(period)).await;
    }

    /// Makes a change to the tables as one atomic group of up to `records`. `attempt` returns `None` if it has found one
    /// of its [`Needs`] unmet, and is then called again.
    pub async fn edit<P: Pager, T>(
        &self,
        pager: &P,
        records: usize,
        policy: CachingPolicy,
        mut attempt: impl FnMut(&mut Needs<'_, P>) -> Option<Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let (journal, mut needs) = (&self.lane.journal, self.meta.needs(pager));
        loop {
            let room = journal.reserve_inner(records).await;
            journal.check()?;
            let (before, mut result) = (journal.appended(), None);
            journal.together(|| result = attempt(&mut needs));
            room.assert_fits(journal.appended().since(before).saturating_sub(2));
            drop(room);
            if let Some(result) = result {
                return result;
            }
            needs.fetch(policy, true).await?;
            if let Some((shard, units, claim)) = needs.lacking.take() {
                match Box::pin(self.provide_units(shard, units, claim)).await {
                    Err(Failure::NoSpace) if claim == Claim::Promised => needs.is_desperate = true,
                    provided => provided?,
                }
            }
        }
    }

    /// Makes books of stripes until `claim` can take this many units of the heap.
    async fn provide_units(&self, shard: Shard, units: u32, claim: Claim) -> Result<(), Failure> {
        loop {
            let room = self.lane.journal.reserve_inner(8).await;
            self.lane.journal.check()?;
            let group = {
                let mut space = self.space(shard);
                if space.heap.free.count() >= space.units_wanted(units, claim) {
                    return Ok(());
                }
                let (group, mut is_added) = (space.group_for_book(claim).ok_or(Failure::NoSpace)?, false);
                self.lane.journal.together(|| is_added = space.add_book(group));
                Some(group).filter(|_| !is_added)
            };
            drop(room);
            match group {
                // The cleaner itself may be the one who asks.
                Some(_) if claim == Claim::Store => return Err(Failure::NoSpace),
                Some(group) => self.await_stripe(shard, group, Waiter::Book).await?,
                None => {}
            }
        }
    }

    /// Waits until the cleaner has freed a stripe to spare, or has given up.
    async fn await_stripe(&self, shard: Shard, group: usize, waiter: Waiter) -> Result<(), Failure> {
        let (takes_head, has_pins) =
            (matches!(waiter, Waiter::Write | Waiter::Emptying), waiter == Waiter::Emptying);
        // In a full pool the cleaner may need minutes, and the next opening takes such work up again.
        let is_called_off =
            || matches!(waiter, Waiter::Emptying | Waiter::Gathering) && self.lane.closing.get();
        let share = || RefMut::map(self.space(shard), |space| &mut space.stripes.shares[group]);
        let is_served = || {
            self.space(shard).stripes.cool();
            let share = share();
            share.has_spare() || (takes_head && share.has_head(space::Age::Fresh))
        };
        let count_refusals = || {
            let share = share();
            share.refusals.0 + if has_pins { share.pinners_refusals } else { 0 }
        };
        let (refusals, of_all) = (count_refusals(), share().refusals.0);
        share().waiters += 1;
        self.lane.stripes_changed.notify();
        let is_over = || {
            is_served()
                || count_refusals() != refusals
                || is_called_off()
                || self.lane.journal.check().is_err()
        };
        self.lane.stripes_changed.until(is_over).await;
        share().waiters -= 1;
        self.lane.journal.check()?;
        if is_called_off() {
            return Err(Failure::Gone);
        } else if is_served() {
            share().served += 1;
            return Ok(());
        }
        let (count, failure) = share().refusals;
        Err(failure.filter(|_| count != of_all).unwrap_or(Failure::NoSpace))
    }

    /// Gives back the books that the heap can do without. It never waits: writers that have all the room in the journal may be
    /// waiting for its caller to empty the log.
    pub async fn free_spare_books(&self) {
        for shard in self.lane.shards() {
            while self.space(shard).spare_book().is_some() && self.lane.journal.check().is_ok() {
                let Some(_room) = self.lane.journal.try_reserve(4, 1) else { return };
                let Some(_turn) = self.lane.tables_turn.try_acquire(1) else { return };
                let mut space = self.space(shard);
                space.spare_book().into_iter().for_each(|row| space.remove_book(row));
            }
            tierline_reactor::yield_now().await;
        }
    }
}
