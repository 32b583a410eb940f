//! The pages that a lane has in memory of a table that grows with the HDDs. Changed ones stay until a checkpoint
//! has written them; the rest go by the clock, and come back through the cache.

use std::cell::RefCell;

use rustc_hash::{FxHashMap, FxHashSet};
use tierline_format::Failure;
use tierline_format::address::Shard;
use tierline_format::table::{Kind, Page};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::sync::Signal;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId(pub Shard, pub u32);

/// Where the pages are when they are not in memory.
#[expect(async_fn_in_trait, reason = "a reactor has one thread, so no future is sent")]
pub trait Pager {
    async fn read_page(&self, kind: Kind, id: PageId, policy: CachingPolicy) -> Result<Page, Failure>;
    /// Drops any cached copy. It appends up to one record.
    fn forget_page(&self, kind: Kind, id: PageId);
    /// Offers the cache a page that is as the HDDs have it.
    fn offer_page(&self, kind: Kind, id: PageId, page: &Page);
}

struct Frame {
    id: PageId,
    page: Page,
    pins: u32,
    referenced: bool,
    changed: bool,
    /// A checkpoint has taken the page, and the HDDs may not have it yet.
    saving: bool,
    /// Whether the cache lacks it for that reason.
    was_saved: bool,
}

#[derive(Default)]
struct Frames {
    #[expect(clippy::vec_box, reason = "growing the list must not copy every page")]
    frames: Vec<Box<Frame>>,
    places: FxHashMap<PageId, usize>,
    hand: usize,
    changed: usize,
}

impl Frames {
    fn get(&mut self, id: PageId) -> Option<&mut Frame> {
        Some(&mut self.frames[*self.places.get(&id)?])
    }

    fn evict(&mut self) -> Option<usize> {
        (0..2 * self.frames.len()).find_map(|_| {
            self.hand = (self.hand + 1) % self.frames.len();
            let frame = &mut self.frames[self.hand];
            let stays =
                std::mem::take(&mut frame.referenced) || frame.changed || frame.saving || frame.pins > 0;
            if stays { None } else { self.places.remove(&frame.id) }
        })
    }
}

pub struct Paged {
    pub kind: Kind,
    /// How many to keep. There are more only while that many are unwritten or pinned.
    wanted: usize,
    frames: RefCell<Frames>,
    loading: RefCell<FxHashSet<PageId>>,
    loaded: Signal,
}

impl Paged {
    pub fn new(kind: Kind, wanted: usize) -> Self {
        Self { kind, wanted, frames: RefCell::default(), loading: RefCell::default(), loaded: Signal::new() }
    }

    pub fn contains(&self, id: PageId) -> bool {
        self.frames.borrow().places.contains_key(&id)
    }

    pub fn is_loading(&self, id: PageId) -> bool {
        self.loading.borrow().contains(&id)
    }

    /// Whether the HDDs may lack the page, or part of it.
    pub fn is_unsaved(&self, id: PageId) -> bool {
        self.frames.borrow_mut().get(id).is_some_and(|frame| frame.changed || frame.saving)
    }

    pub fn look<T>(&self, id: PageId, look: impl FnOnce(&Page) -> T) -> Option<T> {
        self.frames.borrow_mut().get(id).map(|frame| {
            frame.referenced = true;
            look(&frame.page)
        })
    }

    /// Changes a page, which stays until a checkpoint has written it. That write goes straight to the HDDs, so the
    /// cache's copy is dropped now, while there is journal room to say so.
    pub fn change<T>(
        &self,
        pager: &impl Pager,
        id: PageId,
        change: impl FnOnce(&mut Page) -> T,
    ) -> Option<T> {
        let frames = &mut *self.frames.borrow_mut();
        let frame = frames.get(id)?;
        let result = change(&mut frame.page);
        if !std::mem::replace(&mut frame.changed, true) {
            frames.changed += 1;
            pager.forget_page(self.kind, id);
        }
        Some(result)
    }

    pub fn insert(&self, pager: &impl Pager, id: PageId, page: &Page) {
        let frames = &mut *self.frames.borrow_mut();
        if let Some(frame) = frames.get(id) {
            frame.page = *page;
            return;
        }
        let frame = Frame {
            id,
            page: *page,
            pins: 0,
            referenced: true,
            changed: false,
            saving: false,
            was_saved: false,
        };
        let place = (frames.frames.len() >= self.wanted)
            .then(|| frames.evict())
            .flatten()
            .unwrap_or(frames.frames.len());
        match frames.frames.get_mut(place) {
            Some(old) => {
                if old.was_saved {
                    pager.offer_page(self.kind, old.id, &old.page);
                }
                **old = frame;
            }
            None => frames.frames.push(Box::new(frame)),
        }
        frames.places.insert(id, place);
    }

    /// Reads a page that is in use and not in memory, so that nothing can change it meanwhile. If another
    /// task is at it, this only waits for that one, and the caller has to look again.
    pub async fn load(&self, pager: &impl Pager, id: PageId, policy: CachingPolicy) -> Result<(), Failure> {
        if !self.loading.borrow_mut().insert(id) {
            self.loaded.until(|| !self.is_loading(id)).await;
            return Ok(());
        }
        let page = pager.read_page(self.kind, id, policy).await;
        self.loading.borrow_mut().remove(&id);
        self.loaded.notify();
        page.map(|page| self.insert(pager, id, &page))
    }

    /// Keeps a page in memory until [`Self::unpin`], and says whether it is there.
    pub fn pin(&self, id: PageId) -> bool {
        self.frames.borrow_mut().get(id).map(|frame| frame.pins += 1).is_some()
    }

    pub fn unpin(&self, id: PageId) {
        self.frames.borrow_mut().get(id).into_iter().for_each(|frame| frame.pins -= 1);
    }

    pub fn needs_checkpoint(&self) -> bool {
        self.frames.borrow().changed > self.wanted / 2
    }

    /// Whether writes should wait for a checkpoint, to keep memory bounded.
    pub fn is_crowded(&self) -> bool {
        self.frames.borrow().changed > self.wanted
    }

    /// Replaces `pages` with the changed ones, in order.
    pub fn list_changed(&self, pages: &mut Vec<PageId>) {
        pages.clear();
        pages.extend(self.frames.borrow().frames.iter().filter(|frame| frame.changed).map(|frame| frame.id));
        pages.sort_unstable();
    }

    /// Hands a checkpoint a changed page. It stays in memory until [`Self::saved`].
    pub fn take_changed(&self, id: PageId) -> Option<Page> {
        let frames = &mut *self.frames.borrow_mut();
        let frame = frames.get(id).filter(|frame| frame.changed)?;
        (frame.changed, frame.saving, frame.was_saved) = (false, true, true);
        let page = frame.page;
        frames.changed -= 1;
        Some(page)
    }

    pub fn saved(&self) {
        self.frames.borrow_mut().frames.iter_mut().for_each(|frame| frame.saving = false);
    }
}
