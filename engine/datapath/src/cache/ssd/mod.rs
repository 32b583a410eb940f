//! Slots on the SSDs, with their group's redundancy.
//!
//! A slot is written only while it is free, so a mirror has no write hole. With parity, a stripe row's parity is that of
//! all its slots, used or not, and a write beside a used one goes by way of the stash.

mod destage;
pub(super) mod due;
mod evict;
pub(super) mod slot_table;
pub(super) mod slots;
pub(super) mod staged;
pub(super) mod sweep;
mod trim;

use std::ops::Range;

use tierline_format::address::{CacheSlot, Shard, block_bytes};
use tierline_format::placement::StripeRow;
use tierline_format::table::Checksum;
use tierline_format::{Failure, block_crc};
use tierline_reactor::device::IoError;

use super::Cache;
use super::read::Copy;
use crate::journal::INNER_RECORDS_MAX;
use crate::raid::{Content, Group, Reach, StripeRows};
use crate::util::range_locks::{Access, RangeGuard};

impl Cache {
    fn ssd(&self) -> &Group {
        &self.lane.groups.ssd
    }

    fn has_parity(&self) -> bool {
        self.ssd().placement.stripes.data_columns > 1
    }

    fn cell(&self, shard: Shard, slot: CacheSlot) -> (StripeRow, usize) {
        self.lane.layout().cache.cell(shard, slot)
    }

    fn stripe_row_of(&self, slot: CacheSlot) -> Range<u32> {
        self.lane.layout().cache.stripe_row(slot)
    }

    /// Without parity nothing is shared, and there is no lock.
    async fn lock_stripe_rows(
        &self,
        shard: Shard,
        first: CacheSlot,
        last: CacheSlot,
    ) -> Option<RangeGuard<'_>> {
        let slots = self.stripe_row_of(first).start as usize..self.stripe_row_of(last).end as usize;
        if self.has_parity() {
            Some(self.stripe_row_locks.lock(shard.0.into(), slots, Access::Exclusive).await)
        } else {
            None
        }
    }

    /// Adds a slot's stripe row. `held` is a slot that a reader keeps as it was, with its checksum.
    fn push_stripe_row(
        &self,
        stripe_rows: &mut StripeRows<'_>,
        shard: Shard,
        slot: CacheSlot,
        held: Option<u32>,
    ) -> usize {
        let (slots, first) = (self.slots(shard), self.stripe_row_of(slot).start);
        stripe_rows.push(self.cell(shard, slot).0, |column| {
            let other = CacheSlot(first + column as u32);
            let stored = || {
                (other.0 < self.lane.geometry.slots)
                    .then(|| slots.get(other))
                    .flatten()
                    .map(|entry| entry.crc)
            };
            held.filter(|_| other == slot)
                .or_else(stored)
                .map_or(Content::Unchecked, |crc| Content::Checked(Checksum::of_crc(crc)))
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
        let mut given_up = None;
        for copy in copies {
            let data = &mut into[block_bytes(copy.position)];
            if block_crc(data) != copy.entry.crc {
                copy.failure = match given_up {
                    None => self.recover_slot(copy, data).await.err(),
                    failure => failure,
                };
                // Trying each of a batch on SSDs that are gone would keep the pool from closing for minutes.
                given_up =
                    copy.failure.filter(|it| matches!(it, Failure::Device(_)) && self.lane.has_stopped());
            }
        }
    }

    async fn recover_slot(&self, copy: &Copy, into: &mut [u8]) -> Result<(), Failure> {
        let _guard = self.lock_stripe_rows(copy.shard, copy.slot, copy.slot).await;
        let (mut stripe_rows, column) = (StripeRows::new(self.ssd()), self.cell(copy.shard, copy.slot).1);
        let index = self.push_stripe_row(&mut stripe_rows, copy.shard, copy.slot, Some(copy.entry.crc));
        stripe_rows.want(index, column);
        stripe_rows.load().await;
        into.copy_from_slice(stripe_rows.block(index, column)?);
        // The next read meets a failure again, and has the data all the same.
        let _ = stripe_rows.repair().await;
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
        let _guard = self.lock_stripe_rows(copies[0].shard, CacheSlot(first), CacheSlot(last)).await;
        let stripe_rows_max = self.lane.stash.pages_max().min(INNER_RECORDS_MAX) / stripes.columns;
        for mut rest in copies.chunk_by(|a, b| a.slot.0 < b.slot.0) {
            while !rest.is_empty() {
                let mut stripe_rows = StripeRows::new(ssd);
                for stripe_row in rest
                    .chunk_by(|a, b| self.stripe_row_of(a.slot) == self.stripe_row_of(b.slot))
                    .take(stripe_rows_max)
                {
                    self.plan_stripe_row(&mut stripe_rows, stripe_row);
                    rest = &rest[stripe_row.len()..];
                }
                stripe_rows.prepare(data).await?;
                if !self.lane.geometry.write_cache {
                    // Without dirty blocks, the cache can afford to lose a stripe row.
                    stripe_rows.write().await?;
                    continue;
                }
                let room = self.lane.journal.reserve_inner(stripe_rows.stashed().count()).await;
                self.lane.stash.write(&room, &mut stripe_rows).await?;
            }
        }
        Ok(())
    }

    /// Free slots of the stripe row are zeroed, which saves reading them, and gives trimmed ones a content.
    fn plan_stripe_row(&self, stripe_rows: &mut StripeRows<'_>, copies: &[Copy]) {
        let (shard, stripe_row) = (copies[0].shard, self.stripe_row_of(copies[0].slot));
        let (index, slots) =
            (self.push_stripe_row(stripe_rows, shard, copies[0].slot, None), self.slots(shard));
        let next = stripe_row.map(CacheSlot).map(|slot| match copies.iter().find(|copy| copy.slot == slot) {
            Some(copy) => Some(Some(copy.position)),
            None => (slot.0 >= self.lane.geometry.slots || slots.is_free(slot)).then_some(None),
        });
        let is_covered = next.clone().all(|next| next.is_some());
        next.enumerate().for_each(|(column, next)| {
            next.into_iter().for_each(|position| stripe_rows.replace(index, column, position, is_covered))
        });
    }

    /// Trims the stripe rows that lie wholly inside `runs`.
    pub(super) async fn trim_slots(
        &self,
        shard: Shard,
        runs: impl Iterator<Item = Range<u32>> + Clone,
    ) -> Result<(), IoError> {
        let stripes = &self.ssd().placement.stripes;
        let stripe_rows = runs.flat_map(|run| {
            run.clone().map(CacheSlot).filter(move |slot| {
                self.stripe_row_of(*slot).start == slot.0 && self.stripe_row_of(*slot).end <= run.end
            })
        });
        let places = (0..stripes.columns).flat_map(|column| {
            stripe_rows.clone().map(move |slot| stripes.place(self.cell(shard, slot).0, column))
        });
        self.ssd().discard(places).await
    }

    /// A step of a scan, over the stripe rows that begin in `slots`. Returns the blocks that it repaired, and calls `lost`
    /// for each dirty one that it could not.
    pub async fn mend_slots(
        &self,
        shard: Shard,
        slots: Range<u32>,
        scrubs: bool,
        lost: impl Fn(),
    ) -> Result<u64, IoError> {
        let _guard = self.lock_stripe_rows(shard, CacheSlot(slots.start), CacheSlot(slots.end - 1)).await;
        let (_reading, mut stripe_rows, mut copies) =
            (self.readers.enter(), StripeRows::new(self.ssd()), self.copies.take());
        for first in slots.map(CacheSlot).filter(|slot| self.stripe_row_of(*slot).start == slot.0) {
            if !scrubs && !self.ssd().is_inherited(self.cell(shard, first).0) {
                continue;
            }
            let used =
                self.stripe_row_of(first).filter(|slot| *slot < self.lane.geometry.slots).map(CacheSlot);
            let used = used.filter_map(|slot| {
                Some(Copy {
                    shard,
                    slot,
                    entry: self.slots(shard).get(slot)?,
                    position: stripe_rows.len(),
                    failure: None,
                })
            });
            let before = copies.len();
            copies.extend(used);
            if copies.len() > before {
                let index = self.push_stripe_row(&mut stripe_rows, shard, first, None);
                // A free slot is worked out unchecked, so all parity has to be made to agree with it.
                stripe_rows.want_all(index, scrubs || self.has_parity());
            }
        }
        stripe_rows.load().await;
        for copy in copies.iter_mut() {
            copy.failure = stripe_rows.block(copy.position, self.cell(shard, copy.slot).1).err();
            match self.usable(copy) {
                Ok(_) => {}
                Err(Failure::Device(error)) => return Err(error),
                Err(_) => lost(),
            }
        }
        stripe_rows.mend().await
    }
}
