//! A lane's tables: which of their pages exist, where those are, and changing them under the journal.

mod needs;
pub mod paged;
pub mod replay;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

pub use needs::Needs;
pub use paged::{PageId, Paged, Pager};
use tierline_format::address::{CHUNK_BLOCKS, Shard, ShardBlock};
use tierline_format::entries::{PLACES_PER_PAGE, STRIPES_PER_PAGE};
use tierline_format::journal::Change;
use tierline_format::table::{Checksum, ChunkChecksums, Kind, PageRef};
use tierline_format::{Failure, GroupId};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::device::IoError;
use zerocopy::IntoBytes;

use crate::store::context::Context;
use crate::store::space::{Home, Rows, Space};
use crate::store::tables::{PageAt, TableWriter};
use crate::util::spare::Spares;

/// The records that the first change to a page can cost: to define it, and to save it.
pub const RECORDS_PER_PAGE_CHANGED: usize = 5;

pub struct Metadata {
    pub lane: Rc<Context>,
    /// For each of the lane's shards.
    spaces: Vec<RefCell<Space>>,
    pub pages: Paged,
    lists: Spares<PageId>,
}

/// The stripes that a page of checksums or of owners is about.
fn stripes_on(page: PageRef) -> std::ops::Range<u32> {
    page.number() * STRIPES_PER_PAGE..(page.number() + 1) * STRIPES_PER_PAGE
}

impl Metadata {
    pub fn new(lane: Rc<Context>, spaces: Vec<Space>, pages_wanted: usize) -> Self {
        let pages = Paged::new(pages_wanted, lane.geometry.has_cache().then(|| lane.journal.clone()));
        Self { spaces: spaces.into_iter().map(RefCell::new).collect(), pages, lists: Spares::default(), lane }
    }

    pub fn space(&self, shard: Shard) -> RefMut<'_, Space> {
        self.spaces[self.lane.place_of(shard)].borrow_mut()
    }

    pub fn home(&self, PageId(shard, page): PageId) -> Option<Home> {
        let layout = self.lane.layout();
        match page.kind()? {
            Kind::Root => {
                Some((layout.index_of(layout.store.root.group)?, layout.store.root.pages.of(shard).start))
            }
            Kind::Checksums => {
                self.space(shard).heap.home(page).or_else(|| layout.fixed_checksums(shard, page.number()))
            }
            _ => self.space(shard).heap.home(page),
        }
    }

    pub fn locate(&self, id: PageId) -> Option<PageAt<'_>> {
        let ((group, location), table) = (self.home(id)?, self.lane.table(id.1.kind()?, id.0));
        Some(PageAt { table, number: id.1.number(), group: &self.lane.groups.hdd[group], location })
    }

    /// Writes a batch of pages to the homes that they have now. The caller has the turn to write tables.
    pub async fn write_home(&self, writer: &mut TableWriter) -> Result<(), IoError> {
        let groups = &self.lane.groups;
        writer.locate(|table, number| match table.kind {
            Kind::Slots => Some((GroupId::Cache, groups.layout.cache.table_page(table.shard, number))),
            kind => self
                .home(PageId(table.shard, PageRef::new(kind, number)))
                .map(|(group, page)| (groups.hdd[group].id, page)),
        });
        // A table must never hold a change that a crash could take from the journal, nor lie at a home that it could take back.
        self.lane.journal.sync().await?;
        writer.write(groups.all()).await
    }

    /// Whether a page has a content. One that is about stripes has none while those are all empty, so it need not be read
    /// before they are written again.
    pub fn is_defined(&self, id @ PageId(shard, page): PageId) -> bool {
        let is_about_stripes = matches!(page.kind(), Some(Kind::Checksums | Kind::Owners));
        (!is_about_stripes || stripes_on(page).any(|row| self.space(shard).stripes.live(row) > 0))
            && self.home(id).is_some()
    }

    /// For a page of checksums or of owners.
    pub fn is_about_staying_rows(&self, page: PageRef) -> bool {
        stripes_on(page)
            .any(|row| self.lane.layout().group_of(row).is_some() && !self.lane.leaving.borrow().has_row(row))
    }

    /// Whether defining a page would take a unit of the heap.
    pub fn lacks_home(&self, id: PageId) -> bool {
        self.home(id).is_none() && self.space(id.0).heap.lacks(id.1)
    }

    /// Says whether a page is in memory now. One that is not defined comes as zeros.
    pub fn have(&self, pager: &impl Pager, id: PageId) -> bool {
        if self.pages.contains(id) {
            return true;
        }
        let is_blank = !self.pages.is_loading(id) && !self.is_defined(id);
        if is_blank {
            self.pages.insert(pager, id, &[0; _]);
        }
        is_blank
    }

    /// Brings a page into memory, where it is until the next await or the next page.
    pub async fn load(&self, pager: &impl Pager, id: PageId, policy: CachingPolicy) -> Result<(), Failure> {
        while !self.have(pager, id) {
            self.pages.load(pager, id, policy).await?;
        }
        Ok(())
    }

    /// Waits until there is memory for more changes.
    pub async fn uncrowded(&self) {
        self.pages.pressure.until(|| !self.pages.is_crowded() || self.lane.journal.check().is_err()).await;
    }

    /// Makes a pinned page ready for changes.
    pub fn define(&self, pager: &impl Pager, id: PageId) {
        if !self.is_defined(id) {
            self.blank(pager, id);
        }
    }

    fn blank(&self, pager: &impl Pager, id @ PageId(shard, page): PageId) {
        self.commit(pager, shard, Change::Blank { page, reserved: Default::default() });
        if self.home(id).is_none() {
            self.space(shard).heap.adopt(page);
        }
    }

    /// Gives up a page that nobody is reading. It appends up to two records.
    pub fn undefine(&self, pager: &impl Pager, id: PageId) {
        assert!(!self.pages.is_loading(id), "a page's home was given up while it was read");
        self.space(id.0).heap.undefine(id.1);
        self.pages.abandon(id);
        pager.drop_page(id);
    }

    /// Applies a record to its pages, which are pinned and defined, and appends it.
    pub fn commit(&self, pager: &impl Pager, shard: Shard, change: Change) {
        for page in change.pages().into_iter().flatten() {
            let done =
                self.pages.change(pager, PageId(shard, page), |bytes| change.redo(page.kind()?, bytes));
            done.flatten().expect("the lane's own changes are in range, and on pinned pages");
        }
        self.lane.journal.append(shard, change);
    }

    /// Sets bytes of a pinned and defined page. It appends a record for each 24 that differ.
    pub fn set(&self, pager: &impl Pager, id @ PageId(shard, page): PageId, offset: usize, new: &[u8]) {
        let part = offset..offset + new.len();
        if self.pages.look(id, |old| old[part.clone()] != *new).expect("the page is pinned") {
            self.pages.change(pager, id, |bytes| {
                for change in Change::differences(page, offset, &bytes[part.clone()], new) {
                    self.lane.journal.append(shard, change);
                }
                bytes[part].copy_from_slice(new);
            });
        }
    }

    /// Replaces a page of the store of which no copy is intact, so that its blocks can be written again. Says whether
    /// it is of the store.
    pub async fn give_up(&self, pager: &impl Pager, id @ PageId(shard, page): PageId) -> bool {
        if !matches!(page.kind(), Some(Kind::Places | Kind::Checksums | Kind::Owners)) {
            return false;
        }
        let _room = self.lane.journal.reserve_inner(200).await;
        if self.pages.contains(id) || self.pages.is_loading(id) || !self.is_defined(id) {
            return true;
        }
        self.pages.insert(pager, id, &[0; _]);
        self.lane.journal.together(|| {
            self.blank(pager, id);
            match page.kind() {
                Some(Kind::Places) => self.lose_places(pager, id),
                Some(Kind::Checksums) => {
                    let lost: ChunkChecksums = [Checksum::LOST; _];
                    (0..STRIPES_PER_PAGE as usize)
                        .for_each(|row| self.set(pager, id, row * size_of_val(&lost), lost.as_bytes()));
                }
                _ => {}
            }
        });
        let pool = &self.lane.groups.ssd.membership.pool;
        tracing::error!(
            event = "metadata.lost",
            pool,
            "a page of metadata of shard {} of the pool {pool} is beyond repair",
            shard.0
        );
        true
    }

    fn lose_places(&self, pager: &impl Pager, PageId(shard, page): PageId) {
        let on_page = |id: &u64| id / u64::from(PLACES_PER_PAGE) == u64::from(page.number());
        for row in
            Rows::rows_on(page.number()..page.number() + 1).filter(|row| self.space(shard).rows.is_used(*row))
        {
            let ids = (ShardBlock::new(row, 0).0..).take(CHUNK_BLOCKS).filter(on_page);
            let (id, count) = (ids.clone().next().unwrap_or(0) as u32, ids.clone().count() as u16);
            let lost = Change::Dropped {
                id: id.into(),
                count: count.into(),
                checksum: Checksum::LOST,
                reserved: Default::default(),
            };
            self.commit(pager, shard, lost);
            ids.for_each(|id| self.lane.permanent_errors.note(shard, ShardBlock(id)));
        }
    }
}
