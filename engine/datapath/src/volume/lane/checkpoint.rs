//! Checkpoints: write the changed pages of every table to their homes, while I/O goes on, then free the journal
//! up to where it stood when the checkpoint began.

use tierline_format::address::Shard;
use tierline_format::table::{Kind, Page};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::device::IoError;

use super::Lane;
use crate::store::meta::{PageId, RECORDS_PER_PAGE_CHANGED};
use crate::store::space::Resident;
use crate::store::tables::TableWriter;

/// A checkpoint encodes a page in each turn, so that it fills the gaps between requests and holds none up. It takes
/// this many when writes would otherwise come to wait for it.
const PAGES_PER_TURN_IN_HASTE: usize = 4;

/// If more pages than this have changed, or a quarter of those that memory keeps, they are saved on the SSDs before a checkpoint,
/// as each would cost the HDDs a seek.
const FEW_PAGES: usize = 64;

/// Memory that one checkpoint leaves to the next.
#[derive(Default)]
pub(super) struct Scratch {
    writer: TableWriter,
    pages: Vec<PageId>,
}

impl Lane {
    fn is_checkpointer_stopped(&self) -> bool {
        self.checkpointer_stopping.get() || self.context.journal.check().is_err()
    }

    /// The task that keeps room in the journal.
    pub(super) async fn checkpoint_continually(&self) {
        let (journal, mut scratch) = (&self.context.journal, Scratch::default());
        while !self.is_checkpointer_stopped() {
            journal.filling.until(|| journal.needs_checkpoint() || self.is_checkpointer_stopped()).await;
            if !self.is_checkpointer_stopped() {
                self.have_pages_saved().await;
                // A failure stops the lane.
                let _ = self.checkpoint_or_fail(&mut scratch).await;
            }
        }
        // Nobody may go on waiting for a lane that has failed.
        self.store.meta.pages.pressure.notify();
        self.context.stripes_changed.notify();
    }

    /// Saving may have to wait for room in the journal, so another task does it, and this goes on once that runs out.
    async fn have_pages_saved(&self) {
        let (journal, pages) = (&self.context.journal, &self.store.meta.pages);
        if self.context.geometry.write_cache && pages.changed() > FEW_PAGES.min(pages.wanted() / 4) {
            self.wants_pages_saved.set(true);
            pages.pressure.notify();
            let is_over = || {
                !self.wants_pages_saved.get() || journal.is_running_out() || self.is_checkpointer_stopped()
            };
            journal.filling.until(is_over).await;
        }
    }

    /// The task that keeps the changed pages in memory few: on the SSDs if it can, and else by a checkpoint.
    pub(super) async fn save_pages_continually(&self) {
        let (pages, mut scratch) = (&self.store.meta.pages, Scratch::default());
        loop {
            let has_work = || pages.needs_saving() || self.wants_pages_saved.get();
            pages.pressure.until(|| has_work() || self.is_checkpointer_stopped()).await;
            if self.is_checkpointer_stopped() {
                return;
            }
            pages.list_changed(&mut scratch.pages);
            let saved = self.cache.save_pages(&scratch.pages).await;
            if self.wants_pages_saved.take() {
                self.context.journal.filling.notify();
            } else if saved == 0 {
                let _ = self.checkpoint_or_fail(&mut scratch).await;
            }
            tierline_reactor::yield_now().await;
        }
    }

    async fn checkpoint_or_fail(&self, scratch: &mut Scratch) -> Result<(), IoError> {
        self.checkpoint(scratch).await.inspect_err(|error| self.context.journal.fail("a checkpoint", *error))
    }

    /// One that is wanted for more than room in the journal.
    pub(super) async fn checkpoint_now(&self) -> Result<(), IoError> {
        self.context.journal.sync().await?;
        self.checkpoint_or_fail(&mut Scratch::default()).await
    }

    pub(super) async fn checkpoint(&self, Scratch { writer, pages }: &mut Scratch) -> Result<(), IoError> {
        let _turn = self.context.tables_turn.acquire(1).await;
        let (context, paged, tail) = (&self.context, &self.store.meta.pages, self.context.journal.head());
        paged.list_changed(pages);
        let mut taken = 0;
        for index in 0..pages.len() {
            let id @ PageId(shard, page) = pages[index];
            if let Some((kind, payload)) = page.kind().zip(paged.take_changed(id)) {
                (pages[taken], taken) = (id, taken + 1);
                self.save(writer, (kind, shard), page.number(), &payload).await?;
            }
        }
        self.save_resident(writer, &Kind::RESIDENT).await?;
        self.write_durably(writer).await?;
        // Only now may the table of slots lose the pages' older copies.
        paged.saved_at_home(&*self.cache, &pages[..taken]);
        if context.geometry.has_cache() {
            self.save_resident(writer, &[Kind::Slots]).await?;
            self.write_durably(writer).await?;
        }
        context.stash.let_settle().await;
        context.journal.release(tail).await
    }

    async fn save_resident(&self, writer: &mut TableWriter, kinds: &[Kind]) -> Result<(), IoError> {
        for (shard, kind) in
            self.context.shards().flat_map(|shard| kinds.iter().map(move |kind| (shard, *kind)))
        {
            let mut from = 0;
            while let Some((page, payload)) = match kind {
                Kind::Slots => self.cache.take_changed_page(shard, from),
                _ => self.with_resident(kind, shard, |table| table.take_changed_page(from)).flatten(),
            } {
                self.save(writer, (kind, shard), page, &payload).await?;
                from = page + 1;
            }
        }
        Ok(())
    }

    pub(super) fn with_resident<T>(
        &self,
        kind: Kind,
        shard: Shard,
        work: impl FnOnce(&mut Resident) -> T,
    ) -> Option<T> {
        match kind {
            Kind::Ranges => Some(work(&mut self.maps.directory(shard).table)),
            Kind::Log => Some(work(&mut self.cache.log.table(shard))),
            _ => self.store.space(shard).resident(kind).map(work),
        }
    }

    /// Has the next checkpoint write a page that its home has lost, and says whether memory or a cache still has it.
    pub(super) async fn restore_page(&self, id @ PageId(shard, page): PageId) -> bool {
        let (Some(kind), meta) = (page.kind(), &self.store.meta) else { return false };
        if self.with_resident(kind, shard, |table| table.touch(page.number())).is_some() {
            return true;
        }
        let _room = self.context.journal.reserve(RECORDS_PER_PAGE_CHANGED, 1).await;
        if meta.load(&*self.cache, id, CachingPolicy::NONE).await.is_err() {
            meta.give_up(&*self.cache, id).await;
            return false;
        }
        !meta.is_defined(id) || meta.pages.change(&*self.cache, id, |_| ()).is_some()
    }

    async fn save(
        &self,
        writer: &mut TableWriter,
        (kind, shard): (Kind, Shard),
        page: u32,
        payload: &Page,
    ) -> Result<(), IoError> {
        let is_full = writer.add(self.context.table(kind, shard), page, self.context.next_stamp(), payload);
        let is_in_haste = self.context.journal.is_running_out() || self.store.meta.pages.needs_saving();
        if !is_in_haste || writer.len().is_multiple_of(PAGES_PER_TURN_IN_HASTE) {
            tierline_reactor::yield_now().await;
        }
        if is_full { self.store.meta.write_home(writer).await } else { Ok(()) }
    }

    async fn write_durably(&self, writer: &mut TableWriter) -> Result<(), IoError> {
        self.store.meta.write_home(writer).await?;
        for group in self.context.groups.all() {
            group.flush().await?;
        }
        Ok(())
    }
}
