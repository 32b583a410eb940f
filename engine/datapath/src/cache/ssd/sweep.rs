//! Making room for more dirty blocks: a sweep goes round a shard's ids in order, and has all but the hot ones destaged as it passes.
//!
//! The coldest blocks alone would come from all over the volumes, and so lie on the HDDs in no order. A sweep takes neighbours
//! together, which keeps a stream over them quick and changes few pages of places (Gill and Modha, FAST 2005).

use std::collections::BTreeSet;
use std::time::Duration;

use tierline_format::address::{CHUNK_BLOCKS, Shard, ShardBlock};
use tierline_policies::eviction::{State, Table};
use tierline_reactor::{time, yield_now};

use super::slots::Slots;
use crate::cache::Cache;
use crate::util::bitmap::Bitmap;

/// Dirty pages of tables stay until they are one in this many of the dirty blocks that may, as each costs a seek of its own.
pub(super) const PAGES_SHARE: u32 = 4;
/// How many rows are looked through without a pause.
const ROWS_PER_YIELD: usize = 16;
/// A shard's turn takes one in this many of its slots, or up to twice as many to fill this many stripes.
const TURN_SHARE: usize = 16;
const TURN_STRIPES: usize = 2;
/// Beyond the excess, it takes no more than one in this many of the dirty blocks that may stay.
const OVERSHOOT_SHARE: u32 = 4;
const PAUSE_AFTER_NOTHING: Duration = Duration::from_millis(1);

struct Round {
    /// The rows that may have a dirty block which is not due.
    rows: Bitmap,
    cursor: usize,
    passes: u32,
}

impl Round {
    /// Starts over if it is at the end.
    fn begin(&mut self) {
        if self.rows.next(self.cursor).is_none() {
            (self.cursor, self.passes) = (0, self.passes.wrapping_add(1));
        }
    }

    fn take_next(&mut self) -> Option<u32> {
        self.rows.take_next(self.cursor).inspect(|row| self.cursor = row + 1).map(|row| row as u32)
    }

    fn put_back(&mut self, row: u32) {
        self.rows.insert(row as usize);
        self.cursor = row as usize;
    }
}

pub struct Sweep {
    /// For each of the lane's shards.
    rounds: Vec<Round>,
    /// The rows of the addresses of dirty pages.
    page_rows: BTreeSet<(Shard, u32)>,
    last_page_row: (Shard, u32),
}

impl Sweep {
    pub fn new(shards: usize) -> Self {
        Self {
            rounds: (0..shards).map(|_| Round { rows: Bitmap::empty(0), cursor: 0, passes: 0 }).collect(),
            page_rows: BTreeSet::new(),
            last_page_row: (Shard(0), 0),
        }
    }
}

impl Cache {
    /// For a dirty block that is not due.
    #[inline]
    pub(in crate::cache) fn note_staying(&self, shard: Shard, id: ShardBlock) {
        let mut sweep = self.sweep.borrow_mut();
        if self.page_at(id).is_some() {
            sweep.page_rows.insert((shard, id.row()));
        } else {
            let rows = &mut sweep.rounds[self.lane.place_of(shard)].rows;
            rows.grow(id.row() as usize + 1);
            rows.insert(id.row() as usize);
        }
    }

    /// How many more dirty blocks a shard has than may stay. Streams that are staged need room too.
    pub(super) fn excess_of(&self, slots: &Slots) -> u32 {
        let staged = (self.staged.borrow().len() * CHUNK_BLOCKS / self.slots.len()) as u32;
        let most = self.limits.get().destage_above.saturating_sub(staged);
        (slots.counts().dirty - slots.counts().due).saturating_sub(most)
    }

    pub(super) fn needs_sweeping(&self) -> bool {
        self.slots.iter().any(|slots| self.excess_of(&slots.borrow()) > 0)
    }

    /// Makes up to about `most` blocks due that are not hot, and some pages if there are too many. It lists the lane's rows that it passes.
    ///
    /// Each shard has its own stripes, so it takes many blocks of a few shards rather than a few of each, and ends each turn with a stripe.
    pub(super) async fn sweep(&self, most: usize, rows: &mut Vec<usize>) {
        let share = self.lane.geometry.slots as usize / TURN_SHARE;
        let turn = (TURN_STRIPES * CHUNK_BLOCKS).clamp(share, 2 * share).clamp(1, most);
        let (mut count, mut swept) = (self.sweep_pages(), 0u64);
        for _ in 0..most / turn {
            let others = self.lane.shards().filter(|shard| swept >> shard.0 & 1 == 0);
            let neediest = others.map(|shard| (self.excess_of(&self.slots(shard)), shard)).max();
            let Some((excess @ 1.., shard)) = neediest else { break };
            let turn = turn.min((excess + self.limits.get().destage_above / OVERSHOOT_SHARE) as usize);
            let blocks = self.store.space(shard).stripes.without_split(turn);
            (count, swept) = (count + self.sweep_shard(shard, blocks, rows).await, swept | 1 << shard.0);
        }
        if count == 0 {
            time::sleep(PAUSE_AFTER_NOTHING).await;
        }
    }

    async fn sweep_shard(&self, shard: Shard, most: usize, rows: &mut Vec<usize>) -> usize {
        let (place, mut count) = (self.lane.place_of(shard), 0);
        self.sweep.borrow_mut().rounds[place].begin();
        while count < most && rows.len() < rows.capacity() && !self.lane.has_stopped() {
            let Some(row) = self.sweep.borrow_mut().rounds[place].take_next() else { break };
            let (due, is_over) = self.sweep_row(shard, row, most - count);
            count += due;
            if !is_over {
                self.sweep.borrow_mut().rounds[place].put_back(row);
            }
            rows.push(self.lane_row(shard, row));
            if rows.len().is_multiple_of(ROWS_PER_YIELD) {
                yield_now().await;
            }
        }
        count
    }

    /// Passes the next row of pages, among the shards that have too many.
    fn sweep_pages(&self) -> usize {
        let most = self.limits.get().destage_above / PAGES_SHARE;
        let next = {
            let Sweep { page_rows, last_page_row, .. } = &mut *self.sweep.borrow_mut();
            let mut rows =
                page_rows.range(*last_page_row..).filter(|row| *row != last_page_row).chain(&*page_rows);
            let next = rows.find(|(shard, _)| self.slots(*shard).counts().dirty_pages > most).copied();
            next.inspect(|next| (_, *last_page_row) = (page_rows.remove(next), *next))
        };
        next.map_or(0, |(shard, row)| self.sweep_row(shard, row, CHUNK_BLOCKS).0)
    }

    /// Makes a row's blocks due until `most` are. Returns how many are, and whether it has passed them all.
    fn sweep_row(&self, shard: Shard, row: u32, most: usize) -> (usize, bool) {
        let ids: [_; CHUNK_BLOCKS] = std::array::from_fn(|block| ShardBlock::new(row, block));
        let pass = self.sweep.borrow().rounds[self.lane.place_of(shard)].passes;
        self.slots(shard).prefetch(&ids);
        self.scan(shard, |evictor, _, table| {
            let retention = table.standing(ids[0].0).retention;
            // Blocks that destage will not take now are no progress.
            let lane_row = self.page_at(ids[0]).is_none().then(|| self.lane_row(shard, row));
            let mut due =
                lane_row.filter(|row| self.is_ripe(*row)).map_or(0, |row| self.due.borrow().count_in(row));
            for id in ids {
                let Some((slot, block)) = table.find(id.0).filter(|(_, it)| it.state == State::Dirty) else {
                    continue;
                };
                if due >= most {
                    return (due, false);
                }
                match evictor.spares(block.heat, retention, pass).filter(|_| self.page_at(id).is_none()) {
                    Some(heat) => {
                        table.set_heat(slot, heat);
                        self.note_staying(shard, id);
                    }
                    None => {
                        table.clean(slot);
                        due += 1;
                    }
                }
            }
            (due, true)
        })
    }
}
