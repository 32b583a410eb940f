//! Writing to the HDDs, a bounded piece at a time.

use tierline_format::Failure;
use tierline_format::address::PoolChunk;
use tierline_format::table::Checksum;

use super::locks::assert_locked;
use super::{DiskLock, Store, Transfer};
use crate::journal::INNER_RECORDS_MAX;
use crate::raid::StripeRows;
use crate::store::paged::Pager;

impl Store {
    /// Durably writes blocks, which count once the journal is synced. It sets the `failure` of each that it could not
    /// write, and reorders them.
    pub async fn write(
        &self,
        pager: &impl Pager,
        locks: &[DiskLock<'_>],
        blocks: &mut [Transfer],
        data: &[u8],
    ) {
        assert_locked(locks, blocks);
        self.try_write(pager, blocks, data).await;
        // Only a page of checksums that is beyond repair fails a write in this way.
        if blocks.iter().any(|transfer| transfer.failure == Some(Failure::Checksum)) {
            Box::pin(self.write_on_new_pages(pager, blocks, data)).await;
        }
    }

    async fn write_on_new_pages(&self, pager: &impl Pager, blocks: &mut [Transfer], data: &[u8]) {
        let is_held_up = |transfer: &Transfer| transfer.failure == Some(Failure::Checksum);
        blocks.sort_by_key(is_held_up);
        let first = blocks.partition_point(|transfer| !is_held_up(transfer));
        for blocks in blocks[first..].chunk_by(|a, b| a.chunk == b.chunk) {
            self.checksums.give_up_page(pager, blocks[0].chunk).await;
        }
        self.try_write(pager, &mut blocks[first..], data).await;
    }

    async fn try_write(&self, pager: &impl Pager, blocks: &mut [Transfer], data: &[u8]) {
        // A crash must not bring back a cached copy that the write outdates, or the chunk's last owner.
        if (self.lane.geometry.has_cache()
            || blocks.iter().any(|transfer| self.checksums.may_be_restored(transfer.chunk)))
            && let Err(error) = self.lane.journal.sync().await
        {
            return blocks.iter_mut().for_each(|transfer| transfer.failure = Some(error.into()));
        }
        self.with_checksums(pager, blocks, async |mut blocks| {
            while let Some(first) = blocks.first().map(|first| first.chunk) {
                let mut stripe_rows = StripeRows::new(self.stripe_of(first).0);
                let (taken, records) = self.plan(&mut stripe_rows, blocks);
                let failure = self.write_piece(pager, first, &mut stripe_rows, records, data).await.err();
                let done;
                (done, blocks) = blocks.split_at_mut(taken);
                done.iter_mut().for_each(|transfer| transfer.failure = failure);
            }
        })
        .await;
    }

    /// Adds as many stripe rows as memory, the stash and the journal take at once. Returns how many blocks that is, and
    /// the most records that they need.
    fn plan(&self, stripe_rows: &mut StripeRows<'_>, blocks: &[Transfer]) -> (usize, usize) {
        let (mut taken, mut stashed, mut records) = (0, 0, 0);
        while let count @ 1.. = self.count_in_stripe_row(stripe_rows.group, &blocks[taken..])
            && !stripe_rows.is_full()
        {
            let Transfer { chunk, block, .. } = blocks[taken];
            let index = self.push_stripe_row(stripe_rows, chunk, self.cell_of(chunk, block).0);
            for Transfer { block, position, is_covered, is_lost, .. } in
                blocks[taken..][..count].iter().copied()
            {
                let is_covered = is_covered || !self.checksums.get(chunk, block).is_stored();
                let column = self.cell_of(chunk, block).1;
                if is_lost {
                    stripe_rows.lose(index, column)
                } else {
                    stripe_rows.replace(index, column, Some(position), is_covered)
                }
            }
            let (pages, is_new_chunk) =
                (stripe_rows.stash_pages(index), taken == 0 || blocks[taken - 1].chunk != chunk);
            let more = pages
                + count
                + stripe_rows.group.placement.stripes.data_columns
                + 3 * usize::from(is_new_chunk);
            if stashed + pages > self.lane.stash.pages_max() || records + more > INNER_RECORDS_MAX {
                stripe_rows.pop();
                break;
            }
            (taken, stashed, records) = (taken + count, stashed + pages, records + more);
        }
        (taken, records)
    }

    async fn write_piece(
        &self,
        pager: &impl Pager,
        first: PoolChunk,
        stripe_rows: &mut StripeRows<'_>,
        records: usize,
        data: &[u8],
    ) -> Result<(), Failure> {
        stripe_rows.group.is_in_demand.set(true);
        stripe_rows.prepare(data).await?;
        let room = self.lane.journal.reserve_inner(records).await;
        // The rows may be torn by the write that failed the lane, and are then not lost.
        self.lane.journal.check()?;
        let note = |stripe_rows: &StripeRows<'_>, is_final| {
            let changes = &mut *self.changes.borrow_mut();
            changes.clear();
            changes.extend(stripe_rows.changes(is_final).map(|(stripe_row, column, checksum)| {
                let (chunk, block) = self.block_at(first, stripe_row, column);
                (chunk, block, checksum)
            }));
            changes.sort_unstable_by_key(|(chunk, block, _)| (*chunk, *block));
            self.checksums.set(pager, &room, changes);
            changes
                .iter()
                .filter(|change| change.2 == Checksum::LOST)
                .for_each(|(chunk, block, _)| self.lane.permanent_errors.note(*chunk, *block));
        };
        Ok(self.lane.stash.write(&room, stripe_rows, note).await?)
    }
}
