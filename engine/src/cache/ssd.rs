//! Slots on the SSDs, with their group's redundancy.
//!
//! A slot is written only while it is free, so a mirror has no write hole. With parity, a line's parity is that of
//! all its slots, used or not, and a write beside a used one goes by way of the stash.

use std::ops::Range;

use tierline_reactor::device::IoError;

use super::Cache;
use super::read::Copy;
use crate::Failure;
use crate::address::{CacheSlot, Shard, block_bytes};
use crate::format::block_crc;
use crate::format::placement::Line;
use crate::format::table::Sum;
use crate::journal::INNER_RECORDS_MAX;
use crate::locks::{Access, RangeGuard};
use crate::raid::{Content, Group, Lines, Reach};

impl Cache {
    fn ssd(&self) -> &Group {
        &self.lane.groups.ssd
    }

    fn has_parity(&self) -> bool {
        self.ssd().placement.stripes.data_columns > 1
    }

    fn cell(&self, shard: Shard, slot: CacheSlot) -> (Line, usize) {
        self.lane.groups.layout.slot_cell(shard, slot)
    }

    fn line_of(&self, slot: CacheSlot) -> Range<u32> {
        self.lane.groups.layout.slot_line(slot)
    }

    /// Without parity nothing is shared, and there is no lock.
    async fn lock_lines(&self, shard: Shard, first: CacheSlot, last: CacheSlot) -> Option<RangeGuard<'_>> {
        let slots = self.line_of(first).start as usize..self.line_of(last).end as usize;
        if self.has_parity() {
            Some(self.line_locks.lock(shard.0.into(), slots, Access::Exclusive).await)
        } else {
            None
        }
    }

    /// Adds a slot's line. `held` is a slot that a reader keeps as it was, with its checksum.
    fn push_line(&self, lines: &mut Lines<'_>, shard: Shard, slot: CacheSlot, held: Option<u32>) -> usize {
        let (slots, first) = (self.slots(shard), self.line_of(slot).start);
        lines.push(self.cell(shard, slot).0, |column| {
            let other = CacheSlot(first + column as u32);
            let stored = || {
                (other.0 < self.lane.geometry.slots)
                    .then(|| slots.get(other))
                    .flatten()
                    .map(|entry| entry.crc)
            };
            held.filter(|_| other == slot)
                .or_else(stored)
                .map_or(Content::Unchecked, |crc| Content::Checked(Sum::of_crc(crc)))
        })
    }

    /// Reads slots that were looked up since the last await, and notes which did not come back intact.
    pub(super) async fn read_slots(&self, copies: &mut [Copy], into: &mut [u8]) {
        let (_reading, ssd) = (self.readers.enter(), self.ssd());
        ssd.is_in_demand.set(true);
        ssd.read_once(
            copies.iter().map(|copy| (copy.position, ssd.source(self.cell(copy.shard, copy.slot)))),
            into,
        )
        .await;
        for copy in copies {
            let data = &mut into[block_bytes(copy.position)];
            if block_crc(data) != copy.entry.crc {
                copy.failure = self.recover_slot(copy, data).await.err();
            }
        }
    }

    async fn recover_slot(&self, copy: &Copy, into: &mut [u8]) -> Result<(), Failure> {
        let _guard = self.lock_lines(copy.shard, copy.slot, copy.slot).await;
        let (mut lines, column) = (Lines::new(self.ssd()), self.cell(copy.shard, copy.slot).1);
        let index = self.push_line(&mut lines, copy.shard, copy.slot, Some(copy.entry.crc));
        lines.want(index, column);
        lines.load().await;
        into.copy_from_slice(lines.block(index, column)?);
        // The next read meets a failure again, and has the data all the same.
        let _ = lines.repair().await;
        Ok(())
    }

    /// Writes newly allocated slots of one shard.
    pub(super) async fn store_slots(&self, copies: &[Copy], data: &[u8]) -> Result<(), Failure> {
        let (ssd, stripes) = (self.ssd(), &self.ssd().placement.stripes);
        ssd.is_in_demand.set(true);
        if !self.has_parity() {
            let column = move |column| {
                copies.iter().map(move |copy| {
                    (copy.position, stripes.place(self.cell(copy.shard, copy.slot).0, column))
                })
            };
            return Ok(ssd.write((0..stripes.columns).flat_map(column), data, Reach::Both).await?);
        }
        let slots = copies.iter().map(|copy| copy.slot.0);
        let (Some(first), Some(last)) = (slots.clone().min(), slots.max()) else { return Ok(()) };
        let _guard = self.lock_lines(copies[0].shard, CacheSlot(first), CacheSlot(last)).await;
        let lines_max = self.lane.stash.pages_max().min(INNER_RECORDS_MAX) / stripes.columns;
        for mut rest in copies.chunk_by(|a, b| a.slot.0 < b.slot.0) {
            while !rest.is_empty() {
                let mut lines = Lines::new(ssd);
                for line in rest.chunk_by(|a, b| self.line_of(a.slot) == self.line_of(b.slot)).take(lines_max)
                {
                    self.plan_line(&mut lines, line);
                    rest = &rest[line.len()..];
                }
                lines.prepare(data).await?;
                if !self.lane.geometry.write_cache {
                    // Without dirty blocks, the cache can afford to lose a line.
                    lines.write().await?;
                    continue;
                }
                let _room = self.lane.journal.reserve_inner(lines.stashed().count()).await;
                self.lane.stash.write(&mut lines, |_, _| {}).await?;
            }
        }
        Ok(())
    }

    /// Free slots of the line are zeroed, which saves reading them, and gives trimmed ones a content.
    fn plan_line(&self, lines: &mut Lines<'_>, copies: &[Copy]) {
        let (shard, line) = (copies[0].shard, self.line_of(copies[0].slot));
        let (index, slots) = (self.push_line(lines, shard, copies[0].slot, None), self.slots(shard));
        let next = line.map(CacheSlot).map(|slot| match copies.iter().find(|copy| copy.slot == slot) {
            Some(copy) => Some(Some(copy.position)),
            None => (slot.0 >= self.lane.geometry.slots || slots.is_free(slot)).then_some(None),
        });
        let is_covered = next.clone().all(|next| next.is_some());
        next.enumerate().for_each(|(column, next)| {
            next.into_iter().for_each(|position| lines.replace(index, column, position, is_covered))
        });
    }

    /// Trims the lines that lie wholly inside `runs`.
    pub(super) async fn trim_slots(
        &self,
        shard: Shard,
        runs: impl Iterator<Item = Range<u32>> + Clone,
    ) -> Result<(), IoError> {
        let stripes = &self.ssd().placement.stripes;
        let lines = runs.flat_map(|run| {
            run.clone()
                .map(CacheSlot)
                .filter(move |slot| self.line_of(*slot).start == slot.0 && self.line_of(*slot).end <= run.end)
        });
        let places = (0..stripes.columns).flat_map(|column| {
            lines.clone().map(move |slot| stripes.place(self.cell(shard, slot).0, column))
        });
        self.ssd().discard(places).await
    }

    /// A step of a sweep, over the lines that begin in `slots`. Returns the blocks that it repaired, and calls `lost`
    /// for each dirty one that it could not.
    pub async fn mend_slots(
        &self,
        shard: Shard,
        slots: Range<u32>,
        scrubs: bool,
        lost: impl Fn(),
    ) -> Result<u64, IoError> {
        let _guard = self.lock_lines(shard, CacheSlot(slots.start), CacheSlot(slots.end - 1)).await;
        let (_reading, mut lines, mut copies) =
            (self.readers.enter(), Lines::new(self.ssd()), self.copies.take());
        for first in slots.map(CacheSlot).filter(|slot| self.line_of(*slot).start == slot.0) {
            if !scrubs && !self.ssd().is_inherited(self.cell(shard, first).0) {
                continue;
            }
            let used = self.line_of(first).filter(|slot| *slot < self.lane.geometry.slots).map(CacheSlot);
            let used = used.filter_map(|slot| {
                Some(Copy {
                    shard,
                    slot,
                    entry: self.slots(shard).get(slot)?,
                    position: lines.len(),
                    failure: None,
                })
            });
            let before = copies.len();
            copies.extend(used);
            if copies.len() > before {
                let index = self.push_line(&mut lines, shard, first, None);
                // A free slot is worked out unchecked, so all parity has to be made to agree with it.
                lines.want_all(index, scrubs || self.has_parity());
            }
        }
        lines.load().await;
        for copy in copies.iter_mut() {
            copy.failure = lines.block(copy.position, self.cell(shard, copy.slot).1).err();
            match self.usable(copy) {
                Ok(_) => {}
                Err(Failure::Device(error)) => return Err(error),
                Err(_) => lost(),
            }
        }
        lines.mend().await
    }
}
