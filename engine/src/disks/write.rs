//! Writing to the HDDs, a bounded piece at a time.

use super::{Disks, Transfer};
use crate::Failure;
use crate::address::PoolChunk;
use crate::format::table::Sum;
use crate::journal::INNER_RECORDS_MAX;
use crate::paged::Pager;
use crate::raid::Lines;

impl Disks {
    /// Durably writes locked blocks, which count once the journal is synced, and notes which it could not. It
    /// reorders them.
    pub async fn write(&self, pager: &impl Pager, blocks: &mut [Transfer], data: &[u8]) {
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
            self.sums.give_up_page(pager, blocks[0].chunk).await;
        }
        self.try_write(pager, &mut blocks[first..], data).await;
    }

    async fn try_write(&self, pager: &impl Pager, blocks: &mut [Transfer], data: &[u8]) {
        // A crash must not bring back a cached copy that the write outdates, or the chunk's last owner.
        if (self.lane.geometry.has_cache()
            || blocks.iter().any(|transfer| self.sums.may_be_restored(transfer.chunk)))
            && let Err(error) = self.lane.journal.sync().await
        {
            return blocks.iter_mut().for_each(|transfer| transfer.failure = Some(error.into()));
        }
        self.with_sums(pager, blocks, async |mut blocks| {
            while let Some(first) = blocks.first().map(|first| first.chunk) {
                let mut lines = Lines::new(self.stripe_of(first).0);
                let (taken, records) = self.plan(&mut lines, blocks);
                let failure = self.write_piece(pager, first, &mut lines, records, data).await.err();
                let done;
                (done, blocks) = blocks.split_at_mut(taken);
                done.iter_mut().for_each(|transfer| transfer.failure = failure);
            }
        })
        .await;
    }

    /// Adds as many lines as memory, the stash and the journal take at once. Returns how many blocks that is, and
    /// the most records that they need.
    fn plan(&self, lines: &mut Lines<'_>, blocks: &[Transfer]) -> (usize, usize) {
        let (mut taken, mut stashed, mut records) = (0, 0, 0);
        while let count @ 1.. = self.count_in_line(lines.group, &blocks[taken..])
            && !lines.is_full()
        {
            let Transfer { chunk, block, .. } = blocks[taken];
            let index = self.push_line(lines, chunk, self.cell_of(chunk, block).0);
            for Transfer { block, position, is_covered, is_lost, .. } in
                blocks[taken..][..count].iter().copied()
            {
                let is_covered = is_covered || !self.sums.get(chunk, block).is_stored();
                let column = self.cell_of(chunk, block).1;
                if is_lost {
                    lines.lose(index, column)
                } else {
                    lines.replace(index, column, Some(position), is_covered)
                }
            }
            let (pages, is_new_chunk) =
                (lines.stash_pages(index), taken == 0 || blocks[taken - 1].chunk != chunk);
            let more =
                pages + count + lines.group.placement.stripes.data_columns + 3 * usize::from(is_new_chunk);
            if stashed + pages > self.lane.stash.pages_max() || records + more > INNER_RECORDS_MAX {
                lines.pop();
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
        lines: &mut Lines<'_>,
        records: usize,
        data: &[u8],
    ) -> Result<(), Failure> {
        lines.group.is_in_demand.set(true);
        lines.prepare(data).await?;
        let _room = self.lane.journal.reserve_inner(records).await;
        let note = |lines: &Lines<'_>, is_final| {
            let changes = &mut *self.changes.borrow_mut();
            changes.clear();
            changes.extend(lines.changes(is_final).map(|(line, column, sum)| {
                let (chunk, block) = self.block_at(first, line, column);
                (chunk, block, sum)
            }));
            changes.sort_unstable_by_key(|(chunk, block, _)| (*chunk, *block));
            self.sums.set(pager, changes);
            changes
                .iter()
                .filter(|change| change.2 == Sum::LOST)
                .for_each(|(chunk, block, _)| self.lane.losses.note(*chunk, *block));
        };
        Ok(self.lane.stash.write(lines, note).await?)
    }
}
