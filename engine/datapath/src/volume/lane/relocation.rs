//! A lane's part of tiering: the temperatures of its slices, and moving their rows between groups.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tierline_format::address::Shard;
use tierline_format::entries::RowEntry;
use tierline_format::{Failure, LayerId};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::tiering::{Direction, Rate, Temperature};
use tierline_reactor::{time, yield_now};

use super::Lane;
use crate::cache::Cache;
use crate::store::meta::Needs;

/// Rows that are copied at once. They are neighbours, so the HDDs seek once for them.
const BATCH_ROWS: usize = 4;
/// Background work runs at full speed once hosts have been quiet for this long.
const QUIET_TIME: Duration = Duration::from_secs(1);

/// What one layer has of a slice in one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SliceShare {
    pub layer: LayerId,
    pub slice: u32,
    pub group: u8,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub part: SliceShare,
    pub to: usize,
    pub direction: Direction,
    pub mebibytes: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RelocationStatus {
    pub steps_done: usize,
    /// Why a row has stayed where it was.
    pub failure: Option<Failure>,
}

impl Lane {
    /// A shard's parts, each with its blocks and its I/O. The rows of one may come apart.
    pub async fn parts(&self, shard: Shard) -> Vec<(SliceShare, u32, f32)> {
        let (slice_rows, mut parts) =
            (self.context.geometry.slice_rows(), Vec::<(SliceShare, u32, f32)>::new());
        let pages = if self.context.owns(shard) { self.store.space(shard).rows.table.pages_end() } else { 0 };
        for page in 0..pages {
            {
                let rows = &self.store.space(shard).rows;
                for (row, entry) in rows.used_on(page) {
                    let (layer, group) = (LayerId(entry.layer.get()), rows.group_of(entry) as u8);
                    let (part, ios) = (
                        SliceShare { layer, slice: row / slice_rows, group },
                        Temperature(entry.temperature.get()).ios(),
                    );
                    match parts.last_mut().filter(|last| last.0 == part) {
                        Some(last) => *last = (part, last.1 + u32::from(entry.blocks.get()), last.2 + ios),
                        None => parts.push((part, entry.blocks.get().into(), ios)),
                    }
                }
            }
            yield_now().await;
        }
        parts
    }

    /// Changes every temperature, and has the next checkpoint save it.
    pub(super) async fn save_temperatures(&self, change: fn(Temperature) -> Temperature) {
        for shard in self.context.shards().filter(|_| self.context.has_tiers()) {
            let pages = self.store.space(shard).rows.table.pages_end();
            for page in 0..pages {
                self.store.space(shard).rows.save_temperatures(page, change);
                yield_now().await;
            }
        }
    }

    /// Lets an hour pass for the temperatures, and saves them in the background.
    pub async fn cool(self: &Rc<Self>) {
        self.save_temperatures(Temperature::after_an_hour).await;
        if !self.context.has_stopped() {
            self.spawn(|lane| &lane.workers, async |lane| _ = lane.checkpoint_now().await);
        }
    }

    /// Ends any relocation, and begins the one that is given.
    pub fn relocate(self: &Rc<Self>, work: Option<(Arc<[Step]>, Rate)>) {
        self.relocation.take();
        let Some((steps, rate)) = work else { return };
        let status = Rc::new(Cell::default());
        self.relocation.replace(Some(status.clone()));
        self.spawn(|lane| &lane.workers, async move |lane| lane.take_steps(&steps, rate, status).await);
    }

    pub fn relocation_status(&self) -> Option<RelocationStatus> {
        self.relocation.borrow().as_ref().map(|status| status.get())
    }

    /// The lane has the other reference to `status`, for as long as the relocation is wanted.
    async fn take_steps(&self, steps: &[Step], rate: Rate, status: Rc<Cell<RelocationStatus>>) {
        let rows = self.context.geometry.slice_rows();
        for step in steps {
            let part = step.part;
            let rows: Vec<_> = (part.slice * rows..(part.slice + 1) * rows)
                .flat_map(|row| self.context.shards().map(move |shard| (shard, row)))
                .filter(|(shard, row)| self.is_of(part, *shard, *row))
                .collect();
            for batch in rows.chunks(BATCH_ROWS) {
                if self.context.closing.get() || Rc::strong_count(&status) == 1 {
                    return;
                }
                let began = time::now();
                let moved = futures::future::join_all(
                    batch.iter().map(|(shard, row)| self.move_row(*shard, *row, step)),
                )
                .await;
                let failure = moved.into_iter().find_map(Result::err).or(status.get().failure);
                status.set(RelocationStatus { failure, ..status.get() });
                self.rest(rate, time::now() - began).await;
            }
            status.set(RelocationStatus { steps_done: status.get().steps_done + 1, ..status.get() });
            yield_now().await;
        }
    }

    /// Gives hosts their turn after background work that `took` this long.
    pub(super) async fn rest(&self, rate: Rate, took: Duration) {
        let context = &self.context;
        if self.last_request.get().is_some_and(|last| time::now() - last < QUIET_TIME + took) {
            let closing = context.became_closing.until(|| context.closing.get());
            time::timeout(rate.rest(took, context.lanes), closing).await;
        }
        yield_now().await;
    }

    fn is_of(&self, part: SliceShare, shard: Shard, row: u32) -> bool {
        let rows = &self.store.space(shard).rows;
        rows.get(row).layer == part.layer.0 && rows.group_of(rows.get(row)) == usize::from(part.group)
    }

    /// A row for which its shard has no room stays, until the next analysis.
    async fn move_row(&self, shard: Shard, row: u32, step: &Step) -> Result<(), Failure> {
        let (store, cache) = (&self.store, &*self.cache);
        // From here on its blocks go to the new group, and count there.
        let assign = |_: &mut Needs<'_, Cache>| {
            let (is_there, mut space) = (self.is_of(step.part, shard, row), store.space(shard));
            let (entry, group) = (space.rows.get(row), self.context.layout().groups[step.to].layout.number);
            let moves = is_there && space.room_in(step.to) >= entry.blocks.get().into();
            if moves {
                space.set_row(row, RowEntry { group, ..entry });
            }
            Some(Ok(moves))
        };
        let blocks = store.space(shard).rows.get(row).blocks.get();
        if self.is_of(step.part, shard, row) && store.space(shard).room_in(step.to) >= blocks.into() {
            let mut moved = store.move_row(cache, shard, row, step.to).await?;
            if store.edit(cache, 1, CachingPolicy::NONE, assign).await? {
                // What was written meanwhile went to the old group.
                store.let_writes_settle().await;
                moved += store.move_row(cache, shard, row, step.to).await?;
            }
            *self.context.stats.borrow_mut().relocated.toward(step.direction) += moved;
        }
        Ok(())
    }
}
