//! Checkpoints: write the changed pages of every table in place, while I/O goes on, then free the journal
//! up to where it stood when the checkpoint began.

use tierline_reactor::device::IoError;

use super::Lane;
use super::tables::TableWriter;
use crate::format::table::{self, Kind, MapHeader, PAYLOAD_BYTES, Stamp};
use crate::paged::{PageId, Paged};

/// Memory that one checkpoint leaves to the next.
pub(super) struct Scratch {
    writer: TableWriter,
    pages: Vec<u32>,
    directory_pages: Vec<u32>,
}

impl Scratch {
    pub fn new() -> Self {
        Self {
            writer: TableWriter::new(Stamp::default()),
            pages: Vec::with_capacity(256),
            directory_pages: Vec::with_capacity(64),
        }
    }
}

impl Lane {
    pub(super) async fn checkpoint_continually(&self) {
        let (journal, mut scratch) = (&self.context.journal, Scratch::new());
        let stopped = || self.checkpointer_stopping.get() || journal.check().is_err();
        while !stopped() {
            journal
                .filling
                .until(|| {
                    journal.needs_checkpoint()
                        || self.paged().iter().any(|pages| pages.needs_checkpoint())
                        || stopped()
                })
                .await;
            if !stopped()
                && let Err(error) = self.checkpoint(&mut scratch).await
            {
                journal.fail("a checkpoint", error);
            }
            self.context.checkpointed.notify();
        }
    }

    pub(super) fn paged(&self) -> [&Paged; 2] {
        [&self.maps.leaves, &self.cache.disks.sums.pages]
    }

    pub(super) async fn checkpoint(&self, scratch: &mut Scratch) -> Result<(), IoError> {
        let _turn = self.tables_turn.acquire(1).await;
        let (context, Scratch { writer, pages, directory_pages }) = (&self.context, scratch);
        let (groups, tail) = (&context.groups, context.journal.head());
        writer.stamp = Stamp {
            epoch: context.epoch as u32,
            checkpoint: self.checkpoints.replace(self.checkpoints.get() + 1),
        };
        let mut write = async |kind, shard, next: &mut dyn FnMut(u32) -> _| {
            let table = context.table(kind, shard);
            // A table must never hold a change that a crash could take from the journal.
            writer.write(groups.homes(table), table, next, async || context.journal.sync().await).await
        };

        directory_pages.clear();
        directory_pages.extend(context.shards().map(|shard| self.maps.space(shard).directory_pages()));
        for shard in context.shards() {
            let (space, occupancy) = (|| self.maps.space(shard), || self.cache.disks.sums.occupancy(shard));
            write(Kind::Slots, shard, &mut |from| self.cache.take_changed_page(shard, from)).await?;
            write(Kind::Allocation, shard, &mut |from| space().take_changed_allocation(from)).await?;
            write(Kind::Occupancy, shard, &mut |from| occupancy().take_changed_page(from)).await?;
            write(Kind::Directory, shard, &mut |from| space().take_changed_directory(from)).await?;
            for paged in self.paged() {
                paged.list_changed(shard, pages);
                let mut next =
                    |_| pages.pop().and_then(|page| Some((page, paged.take_changed(PageId(shard, page))?)));
                write(paged.kind, shard, &mut next).await?;
            }
        }
        for group in groups.all() {
            group.flush().await?;
        }
        self.paged().into_iter().for_each(Paged::saved);

        // Only now may a header count directory pages that were written for the first time.
        for (shard, pages) in context.shards().zip(directory_pages.iter().copied()) {
            if std::mem::replace(&mut self.maps.space(shard).directory_pages_saved, pages) != pages {
                let mut header = [0; PAYLOAD_BYTES];
                table::entries_mut(&mut header)[0] = MapHeader { directory_pages: pages.into() };
                write(Kind::MapHeader, shard, &mut |from| (from == 0).then_some((0, header))).await?;
                groups.hdd[0].flush().await?;
            }
        }
        context.stash.let_settle().await;
        context.journal.release(tail).await
    }
}
