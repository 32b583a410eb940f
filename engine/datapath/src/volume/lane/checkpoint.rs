//! Checkpoints: write the changed pages of every table in place, while I/O goes on, then free the journal
//! up to where it stood when the checkpoint began.

use tierline_format::address::Shard;
use tierline_format::table::{self, Kind, MapHeader, PAYLOAD_BYTES, Page, Stamp, Table};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::device::IoError;

use super::Lane;
use crate::store::paged::{PageId, Paged};
use crate::store::tables::TableWriter;

/// A checkpoint encodes a page in each turn, so that it fills the gaps between requests and holds none up. It takes
/// this many when writes would otherwise come to wait for it.
const PAGES_PER_TURN_IN_HASTE: usize = 4;

/// Memory that one checkpoint leaves to the next.
pub(super) struct Scratch {
    writer: TableWriter,
    pages: Vec<PageId>,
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
                .until(|| journal.needs_checkpoint() || self.has_many_changed_pages() || stopped())
                .await;
            if !stopped()
                && let Err(error) = self.checkpoint(&mut scratch).await
            {
                journal.fail("a checkpoint", error);
            }
            self.context.checkpointed.notify();
        }
    }

    /// One that is wanted for more than room in the journal.
    pub(super) async fn checkpoint_now(&self) -> Result<(), IoError> {
        let journal = &self.context.journal;
        journal.sync().await?;
        let checkpoint = self.checkpoint(&mut Scratch::new()).await;
        self.context.checkpointed.notify();
        checkpoint.inspect_err(|error| journal.fail("a checkpoint", *error))
    }

    pub(super) fn paged(&self) -> [&Paged; 2] {
        [&self.maps.leaves, &self.store.checksums.pages]
    }

    fn has_many_changed_pages(&self) -> bool {
        self.paged().iter().any(|pages| pages.needs_checkpoint())
    }

    pub(super) async fn checkpoint(&self, scratch: &mut Scratch) -> Result<(), IoError> {
        let _turn = self.tables_turn.acquire(1).await;
        let (context, Scratch { writer, pages, directory_pages }) = (&self.context, scratch);
        let (groups, tail) = (&context.groups, context.journal.head());
        writer.stamp = Stamp {
            epoch: context.epoch as u32,
            checkpoint: self.checkpoints.replace(self.checkpoints.get() + 1),
        };
        directory_pages.clear();
        directory_pages.extend(context.shards().map(|shard| self.maps.directory(shard).pages()));
        for shard in context.shards() {
            for kind in [Kind::Slots, Kind::Allocation, Kind::Occupancy, Kind::Directory] {
                let mut from = 0;
                while let Some((page, payload)) = self.take_changed_page(kind, shard, from) {
                    self.save(writer, context.table(kind, shard), page, &payload).await?;
                    from = page + 1;
                }
            }
        }
        for paged in self.paged() {
            paged.list_changed(pages);
            for id @ PageId(shard, page) in pages.iter().copied() {
                if let Some(payload) = paged.take_changed(id) {
                    self.save(writer, context.table(paged.kind, shard), page, &payload).await?;
                }
            }
        }
        self.write_batch(writer).await?;
        for group in groups.all() {
            group.flush().await?;
        }
        self.paged().into_iter().for_each(Paged::saved);

        // Only now may a header count directory pages that were written for the first time.
        let mut has_grown = false;
        for (shard, pages) in context.shards().zip(directory_pages.iter().copied()) {
            let is_lost = std::mem::take(&mut self.maps.directory(shard).is_header_lost);
            if std::mem::replace(&mut self.maps.directory(shard).pages_saved, pages) != pages || is_lost {
                let mut header = [0; PAYLOAD_BYTES];
                table::entries_mut(&mut header)[0] = MapHeader { directory_pages: pages.into() };
                self.save(writer, context.table(Kind::MapHeader, shard), 0, &header).await?;
                has_grown = true;
            }
        }
        if has_grown {
            self.write_batch(writer).await?;
            groups.hdd[0].flush().await?;
        }
        context.stash.let_settle().await;
        context.journal.release(tail).await
    }

    /// Has the next checkpoint write a page that the devices have lost, and says whether memory or a cache still has it.
    pub(super) async fn restore_page(&self, kind: Kind, id: PageId) -> bool {
        let PageId(shard, page) = id;
        match kind {
            Kind::Slots => self.cache.touch_page(shard, page),
            Kind::Allocation => self.maps.space(shard).rows.touch(page),
            Kind::Occupancy => self.store.checksums.occupancy(shard).touch(page),
            Kind::Directory => self.maps.directory(shard).touch(page),
            Kind::MapHeader => self.maps.directory(shard).is_header_lost = true,
            _ => {
                let Some(paged) = self.paged().into_iter().find(|paged| paged.kind == kind) else {
                    return false;
                };
                let Ok(_room) = self.reserve((1, 1)).await else { return false };
                if !paged.contains(id) && self.has_page(kind, id) {
                    let _ = paged.load(&*self.cache, id, CachingPolicy::NONE).await;
                }
                let is_kept = paged.change(&*self.cache, id, |_| ()).is_some();
                self.context.journal.filling.notify();
                return is_kept || !self.has_page(kind, id);
            }
        }
        true
    }

    /// Whether a page of a paged table is in use.
    pub(super) fn has_page(&self, kind: Kind, id: PageId) -> bool {
        if kind == Kind::Leaf {
            self.maps.directory(id.0).has_leaf(id.1)
        } else {
            self.store.checksums.is_defined(id)
        }
    }

    /// The first changed page of a table that is wholly in memory, at or after `from`.
    fn take_changed_page(&self, kind: Kind, shard: Shard, from: u32) -> Option<(u32, Page)> {
        match kind {
            Kind::Slots => self.cache.take_changed_page(shard, from),
            Kind::Allocation => self.maps.space(shard).rows.take_changed_page(from),
            Kind::Occupancy => self.store.checksums.occupancy(shard).take_changed_page(from, |_, rows| rows),
            Kind::Directory => self.maps.directory(shard).take_changed_page(from),
            _ => None,
        }
    }

    async fn save(
        &self,
        writer: &mut TableWriter,
        table: Table,
        page: u32,
        payload: &Page,
    ) -> Result<(), IoError> {
        let is_full = writer.add(table, page, payload, self.context.groups.locations(table)(page));
        let is_in_haste = self.context.journal.is_running_out() || self.has_many_changed_pages();
        if !is_in_haste || writer.len().is_multiple_of(PAGES_PER_TURN_IN_HASTE) {
            tierline_reactor::yield_now().await;
        }
        if is_full { self.write_batch(writer).await } else { Ok(()) }
    }

    async fn write_batch(&self, writer: &mut TableWriter) -> Result<(), IoError> {
        // A table must never hold a change that a crash could take from the journal.
        self.context.journal.sync().await?;
        writer.write(self.context.groups.all()).await
    }
}
