//! Checkpoints: write the changed pages of every table in place, while I/O goes on, then free the journal
//! up to where it stood when the checkpoint began.

use tierline_reactor::device::IoError;

use super::Lane;
use super::tables::TableWriter;
use crate::format::table::{self, Kind, MapHeader, PAYLOAD_BYTES};
use crate::map::LeafId;

/// Memory that one checkpoint leaves to the next.
pub(super) struct Scratch {
    writer: TableWriter,
    leaves: Vec<u32>,
    directory_pages: Vec<u32>,
}

impl Scratch {
    pub fn new() -> Self {
        Self {
            writer: TableWriter::new(),
            leaves: Vec::with_capacity(256),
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
                    journal.needs_checkpoint() || self.maps.leaves.borrow().needs_checkpoint() || stopped()
                })
                .await;
            if !stopped()
                && let Err(error) = self.checkpoint(&mut scratch).await
            {
                journal.fail("a checkpoint", error);
            }
            self.checkpointed.notify();
        }
    }

    pub(super) async fn checkpoint(&self, scratch: &mut Scratch) -> Result<(), IoError> {
        let (context, Scratch { writer, leaves, directory_pages }) = (&self.context, scratch);
        let (hdd, ssd, tail) = (&context.hdd, &context.ssd, context.journal.head());
        // A table must never hold a change that a crash could take from the journal.
        let logged = async || context.journal.sync().await;

        directory_pages.clear();
        directory_pages.extend(context.shards().map(|shard| self.maps.space(shard).directory_pages()));
        for shard in context.shards() {
            let (area, space) = (|kind| context.area(kind, shard), || self.maps.space(shard));
            writer
                .write(ssd, area(Kind::Slots), |from| self.cache.take_changed_page(shard, from), &logged)
                .await?;
            writer
                .write(hdd, area(Kind::Allocation), |from| space().take_changed_allocation(from), &logged)
                .await?;
            writer
                .write(hdd, area(Kind::Directory), |from| space().take_changed_directory(from), &logged)
                .await?;
            self.maps.leaves.borrow().list_changed(shard, leaves);
            let next_leaf = |_| {
                leaves.pop().and_then(|leaf| {
                    Some((leaf, self.maps.leaves.borrow_mut().take_changed(LeafId(shard, leaf))?))
                })
            };
            writer.write(hdd, area(Kind::Leaf), next_leaf, &logged).await?;
        }
        ssd.flush().await?;
        hdd.flush().await?;
        self.maps.leaves.borrow_mut().saved();

        // Only now may a header count directory pages that were written for the first time.
        for (shard, pages) in context.shards().zip(directory_pages.iter().copied()) {
            if std::mem::replace(&mut self.maps.space(shard).directory_pages_saved, pages) != pages {
                let mut header = [0; PAYLOAD_BYTES];
                table::entries_mut(&mut header)[0] = MapHeader { directory_pages: pages.into() };
                writer
                    .write(
                        hdd,
                        context.area(Kind::MapHeader, shard),
                        |from| (from == 0).then_some((0, header)),
                        &logged,
                    )
                    .await?;
                hdd.flush().await?;
            }
        }
        context.journal.release(tail).await
    }
}
