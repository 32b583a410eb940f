//! The pages that a lane has in memory of the tables that grow with the HDDs. Changed ones stay until the cache or their
//! homes have them; the rest go by the clock, and come back through the cache.

use std::cell::RefCell;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};
use tierline_format::Failure;
use tierline_format::address::{Shard, ShardBlock};
use tierline_format::table::{Page, PageRef};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::sync::Signal;

use crate::journal::Journal;

/// Of the frames that have been given up, this many are kept for the next pages, or as many as are wanted if that is less.
const SPARE_FRAMES_MAX: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PageId(pub Shard, pub PageRef);

impl PageId {
    fn order(&self) -> impl Ord + use<> {
        (self.0, self.1.kind(), self.1.number())
    }
}

/// Where the pages are when they are not in memory.
#[expect(async_fn_in_trait, reason = "a reactor has one thread, so no future is sent")]
pub trait Pager {
    async fn read_page(&self, id: PageId, policy: CachingPolicy) -> Result<Page, Failure>;
    /// Drops the copies that a crash would not bring back.
    fn forget_page(&self, id: PageId);
    /// Drops every copy. It appends up to one record.
    fn drop_page(&self, id: PageId);
    /// Offers the cache a page that is as its home has it.
    fn offer_page(&self, id: PageId, page: &Page);
    /// Whether the cache has all of a block, and is going to write it to the HDDs.
    fn covers(&self, shard: Shard, id: ShardBlock) -> bool;
}

/// What a frame has besides its page.
#[derive(Clone, Copy, Default)]
struct State {
    pins: u32,
    referenced: bool,
    changed: bool,
    /// A checkpoint has taken the page, and its home may not have it yet.
    saving: bool,
    /// Whether the cache lacks it for that reason.
    was_saved: bool,
    /// The count of all changes, as of its last.
    version: u64,
}

impl State {
    fn may_go(&self) -> bool {
        self.pins == 0 && !self.changed && !self.saving
    }
}

struct Frame {
    id: PageId,
    state: State,
    page: Page,
}

#[expect(clippy::vec_box, reason = "growing a list must not copy every page")]
#[derive(Default)]
struct Frames {
    frames: Vec<Box<Frame>>,
    spare: Vec<Box<Frame>>,
    places: FxHashMap<PageId, usize>,
    hand: usize,
    changed: usize,
    may_go: usize,
    changes: u64,
}

impl Frames {
    fn get(&mut self, id: PageId) -> Option<&mut Frame> {
        Some(&mut self.frames[*self.places.get(&id)?])
    }

    fn update<T>(&mut self, id: PageId, update: impl FnOnce(&mut State, &mut Page) -> T) -> Option<T> {
        let frame = &mut self.frames[*self.places.get(&id)?];
        let (old, result) = (frame.state, update(&mut frame.state, &mut frame.page));
        self.changed = self.changed + usize::from(frame.state.changed) - usize::from(old.changed);
        self.may_go = self.may_go + usize::from(frame.state.may_go()) - usize::from(old.may_go());
        Some(result)
    }

    fn shrink_to(&mut self, wanted: usize, pager: &impl Pager) {
        while self.frames.len() > wanted && self.may_go > 0 {
            self.hand = (self.hand + 1) % self.frames.len();
            let state = &mut self.frames[self.hand].state;
            if std::mem::take(&mut state.referenced) || !state.may_go() {
                continue;
            }
            let frame = self.frames.swap_remove(self.hand);
            self.places.remove(&frame.id);
            self.may_go -= 1;
            if let Some(moved) = self.frames.get(self.hand) {
                self.places.insert(moved.id, self.hand);
            }
            if frame.state.was_saved {
                pager.offer_page(frame.id, &frame.page);
            }
            if self.spare.len() < SPARE_FRAMES_MAX.min(wanted) {
                self.spare.push(frame);
            }
        }
    }
}

pub struct Paged {
    /// How many to keep. There are more only while that many are unwritten or pinned.
    wanted: usize,
    /// Saving a changed page takes a record, if the pool has a cache that may hold an older copy.
    journal: Option<Rc<Journal>>,
    frames: RefCell<Frames>,
    loading: RefCell<FxHashSet<PageId>>,
    loaded: Signal,
    /// Notified when [`Self::needs_saving`] or [`Self::is_crowded`] may have changed.
    pub pressure: Signal,
}

impl Paged {
    pub fn new(wanted: usize, journal: Option<Rc<Journal>>) -> Self {
        let (frames, loading, loaded, pressure) = Default::default();
        Self { wanted: wanted.max(1), journal, frames, loading, loaded, pressure }
    }

    pub fn wanted(&self) -> usize {
        self.wanted
    }

    pub fn contains(&self, id: PageId) -> bool {
        self.frames.borrow().places.contains_key(&id)
    }

    pub fn is_loading(&self, id: PageId) -> bool {
        self.loading.borrow().contains(&id)
    }

    /// Whether only memory may have all of the page.
    pub fn is_unsaved(&self, id: PageId) -> bool {
        self.frames.borrow_mut().get(id).is_some_and(|frame| frame.state.changed || frame.state.saving)
    }

    pub fn look<T>(&self, id: PageId, look: impl FnOnce(&Page) -> T) -> Option<T> {
        self.frames.borrow_mut().get(id).map(|frame| {
            frame.state.referenced = true;
            look(&frame.page)
        })
    }

    fn owe(&self, records: i64) {
        self.journal.iter().for_each(|journal| journal.owe(records));
    }

    /// Changes a page, which then stays until it has been saved. That counts as two records.
    pub fn change<T>(
        &self,
        pager: &impl Pager,
        id: PageId,
        change: impl FnOnce(&mut Page) -> T,
    ) -> Option<T> {
        let frames = &mut *self.frames.borrow_mut();
        frames.changes += 1;
        let version = frames.changes;
        let (was_changed, result) = frames.update(id, |state, page| {
            state.version = version;
            (std::mem::replace(&mut state.changed, true), change(page))
        })?;
        if !was_changed {
            self.owe(1);
            pager.forget_page(id);
            if frames.changed > self.wanted / 2 {
                self.pressure.notify();
            }
        }
        Some(result)
    }

    /// For a page that is not in memory.
    pub fn insert(&self, pager: &impl Pager, id: PageId, page: &Page) {
        let frames = &mut *self.frames.borrow_mut();
        frames.shrink_to(self.wanted - 1, pager);
        let state = State { referenced: true, ..State::default() };
        let mut frame = frames.spare.pop().unwrap_or_else(|| Box::new(Frame { id, state, page: [0; _] }));
        (frame.id, frame.state, frame.page) = (id, state, *page);
        assert!(frames.places.insert(id, frames.frames.len()).is_none(), "a page was in memory twice");
        frames.frames.push(frame);
        frames.may_go += 1;
    }

    /// Has a page that is no longer defined read as zeros, and not be saved.
    pub fn abandon(&self, id: PageId) {
        let was_changed = self.frames.borrow_mut().update(id, |state, page| {
            (*page, state.was_saved) = ([0; _], false);
            std::mem::take(&mut state.changed)
        });
        self.owe(-i64::from(was_changed == Some(true)));
        self.pressure.notify();
    }

    /// Reads a page that is defined and not in memory, so that nothing can change it meanwhile. If another
    /// task is at it, this only waits for that one, and the caller has to look again.
    pub async fn load(&self, pager: &impl Pager, id: PageId, policy: CachingPolicy) -> Result<(), Failure> {
        if !self.loading.borrow_mut().insert(id) {
            self.loaded.until(|| !self.is_loading(id)).await;
            return Ok(());
        }
        let page = pager.read_page(id, policy).await;
        self.loading.borrow_mut().remove(&id);
        self.loaded.notify();
        page.map(|page| self.insert(pager, id, &page))
    }

    /// Keeps a page in memory until [`Self::unpin`], and says whether it is there.
    pub fn pin(&self, id: PageId) -> bool {
        self.frames.borrow_mut().update(id, |state, _| state.pins += 1).is_some()
    }

    pub fn unpin(&self, pager: &impl Pager, ids: &[PageId]) {
        let frames = &mut *self.frames.borrow_mut();
        ids.iter().for_each(|id| _ = frames.update(*id, |state, _| state.pins -= 1));
        frames.shrink_to(self.wanted, pager);
    }

    pub fn changed(&self) -> usize {
        self.frames.borrow().changed
    }

    pub fn needs_saving(&self) -> bool {
        self.changed() > self.wanted / 2
    }

    /// Whether changes should wait for pages to be saved, to keep memory bounded.
    pub fn is_crowded(&self) -> bool {
        self.changed() > self.wanted
    }

    /// Replaces `pages` with the changed ones, in order.
    pub fn list_changed(&self, pages: &mut Vec<PageId>) {
        pages.clear();
        pages.extend(self.frames.borrow().frames.iter().filter(|it| it.state.changed).map(|frame| frame.id));
        pages.sort_unstable_by_key(PageId::order);
    }

    /// Hands a checkpoint a changed page. It stays in memory until [`Self::saved_at_home`].
    pub fn take_changed(&self, id: PageId) -> Option<Page> {
        self.frames.borrow_mut().update(id, |state, page| {
            state.changed.then(|| {
                (state.changed, state.saving, state.was_saved) = (false, true, true);
                *page
            })
        })?
    }

    /// For pages that were taken, and that their homes durably have. The copies on the SSDs are older, and are dropped.
    pub fn saved_at_home(&self, pager: &impl Pager, ids: &[PageId]) {
        for id in ids {
            pager.drop_page(*id);
            self.frames.borrow_mut().update(*id, |state, _| state.saving = false);
        }
        self.owe(-(ids.len() as i64));
        self.unpin(pager, &[]);
        self.pressure.notify();
    }

    /// Shows `copy` a changed page that no checkpoint is saving, and returns its version.
    pub fn copy_changed(&self, id: PageId, copy: impl FnOnce(&Page)) -> Option<u64> {
        let frames = &mut *self.frames.borrow_mut();
        let frame = frames.get(id).filter(|frame| frame.state.changed && !frame.state.saving)?;
        copy(&frame.page);
        Some(frame.state.version)
    }

    /// Lets a copy on the SSDs stand for a page, if that has not changed since. Says whether it has not.
    pub fn saved_in_cache(&self, id: PageId, version: u64) -> bool {
        let is_current = self.frames.borrow_mut().update(id, |state, _| {
            let is_current = state.changed && !state.saving && state.version == version;
            (state.changed, state.was_saved) = (state.changed && !is_current, state.was_saved && !is_current);
            is_current
        });
        self.owe(-i64::from(is_current == Some(true)));
        self.pressure.notify();
        is_current == Some(true)
    }
}
