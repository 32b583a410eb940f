//! Making room for more dirty blocks: a sweep goes round the ids in order, and has all but the hot ones destaged as it passes.
//!
//! The coldest blocks alone would come from all over the volumes, and so lie on the HDDs in no order. A sweep takes neighbours
//! together, which keeps a stream over them quick and changes few pages of places (Gill and Modha, FAST 2005).

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use tierline_format::address::{CHUNK_BLOCKS, Shard, ShardBlock};
use tierline_policies::eviction::{State, Table};
use tierline_reactor::{time, yield_now};

use super::slots::Counts;
use crate::cache::Cache;
use crate::util::bitmap::Bitmap;

/// Dirty pages of tables stay until they are one in this many of the dirty blocks that may, as each costs a seek of its own.
const PAGES_SHARE: u32 = 4;
/// How many rows are looked through without a pause.
const ROWS_PER_TURN: usize = 16;
/// A batch has at most one in this many slots.
const BATCH_SHARE: usize = 16;
const PAUSE_AFTER_NOTHING: Duration = Duration::from_millis(1);

pub struct Sweep {
    /// The rows of the lane's shards that may have a dirty block which is not due.
    rows: Bitmap,
    cursor: usize,
    passes: u32,
    /// The same for the addresses of pages.
    page_rows: BTreeSet<(Shard, u32)>,
    last_page_row: (Shard, u32),
}

impl Sweep {
    pub fn new() -> Self {
        Self {
            rows: Bitmap::empty(0),
            cursor: 0,
            passes: 0,
            page_rows: BTreeSet::new(),
            last_page_row: (Shard(0), 0),
        }
    }

    /// Starts over if it is at the end. Returns no rows, from where it is.
    fn begin(&mut self) -> Range<usize> {
        if self.rows.next(self.cursor).is_none() {
            (self.cursor, self.passes) = (0, self.passes.wrapping_add(1));
        }
        self.cursor..self.cursor
    }

    fn take_next(&mut self) -> Option<usize> {
        self.rows.take_next(self.cursor).inspect(|row| self.cursor = row + 1)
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
            let row = self.lane_row(shard, id.row());
            sweep.rows.grow(row + 1);
            sweep.rows.insert(row);
        }
    }

    /// Whether a shard has more dirty blocks than may stay.
    pub(super) fn needs_sweeping(&self) -> bool {
        let is_over = |Counts { dirty, due, .. }| dirty - due > self.limits.get().destage_above;
        self.slots.iter().any(|slots| is_over(slots.borrow().counts()))
    }

    /// Makes about `most` blocks due that are not hot, and some pages if there are too many. Returns the rows that it has passed.
    pub(super) async fn sweep(&self, most: usize) -> Range<usize> {
        let most = most.min(self.lane.geometry.slots as usize * self.slots.len() / BATCH_SHARE);
        let mut count = self.sweep_pages();
        let mut rows = self.sweep.borrow_mut().begin();
        for turn in 1.. {
            let Some(row) = self.sweep.borrow_mut().take_next() else { break };
            let (shard, first) = self.first_of_lane_row(row);
            (count, rows.end) = (count + self.sweep_from(shard, first), row + 1);
            if count >= most || self.lane.has_stopped() {
                break;
            } else if turn % ROWS_PER_TURN == 0 {
                yield_now().await;
            }
        }
        if count == 0 {
            time::sleep(PAUSE_AFTER_NOTHING).await;
        }
        rows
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
        next.map_or(0, |(shard, row)| self.sweep_from(shard, ShardBlock::new(row, 0)))
    }

    /// Returns how many blocks of a row it has made due.
    fn sweep_from(&self, shard: Shard, first: ShardBlock) -> usize {
        let ids: [_; CHUNK_BLOCKS] = std::array::from_fn(|block| ShardBlock(first.0 + block as u64));
        let pass = self.sweep.borrow().passes;
        self.slots(shard).prefetch(&ids);
        self.scan(shard, |evictor, _, table| {
            let (retention, staying) = (table.standing(first.0).retention, table.staying());
            for id in ids {
                let Some((slot, block)) = table.find(id.0).filter(|(_, it)| it.state == State::Dirty) else {
                    continue;
                };
                match evictor.spares(block.heat, retention, pass).filter(|_| self.page_at(id).is_none()) {
                    Some(heat) => {
                        table.set_heat(slot, heat);
                        self.note_staying(shard, first);
                    }
                    None => table.clean(slot),
                }
            }
            (staying - table.staying()) as usize
        })
    }
}
