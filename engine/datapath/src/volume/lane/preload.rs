//! The tasks that copy promoted pages and pinned volumes to the SSDs.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use tierline_format::address::{BlockSet, CHUNK_BLOCKS, Span, page_blocks};
use tierline_format::{Failure, VolumeId};
use tierline_reactor::sync::Signal;
use tierline_reactor::{time, yield_now};

use super::{Attached, Lane};
use crate::util::range_locks::Access;
use crate::volume::map::{Descent, VolumeChunk};

/// Pages that are copied at once.
pub const PROMOTERS: usize = 16;
/// Beyond this many that wait, a page has to earn its promotion again.
const PROMOTIONS_MAX: usize = 512;
/// A busy cache declines some blocks, so a pinned volume is gone over again.
const PIN_PASSES_MAX: usize = 4;
const PAUSE_BETWEEN_PASSES: Duration = Duration::from_millis(100);

pub struct Preloads {
    pages: RefCell<VecDeque<(VolumeId, VolumeChunk, usize)>>,
    pins: RefCell<BTreeSet<VolumeId>>,
    pub added: Signal,
}

impl Preloads {
    pub fn new() -> Self {
        Self {
            pages: VecDeque::with_capacity(PROMOTIONS_MAX).into(),
            pins: RefCell::default(),
            added: Signal::new(),
        }
    }

    /// `pages` has a bit for each of the chunk's.
    pub fn promote(&self, volume: VolumeId, at: VolumeChunk, mut pages: u16) {
        while pages != 0 && self.pages.borrow().len() < PROMOTIONS_MAX {
            self.pages.borrow_mut().push_back((volume, at, pages.trailing_zeros() as usize));
            self.added.notify();
            pages &= pages - 1;
        }
    }
}

impl Lane {
    /// Takes a volume on, or notes that its settings have changed.
    pub fn configure_volume(&self, volume: &Rc<Attached>) {
        let (id, was_pinned) = (volume.record.id, self.is_pinned(volume.record.id));
        self.volumes.borrow_mut().insert(id, volume.clone());
        self.cache.configure_volume(id, Some((volume.record.family, volume.settings.get())));
        if !was_pinned {
            self.pin_again(id);
        }
    }

    /// For a volume that has other blocks than it had, if it is pinned.
    pub fn pin_again(&self, volume: VolumeId) {
        if self.is_pinned(volume) {
            self.preloads.pins.borrow_mut().insert(volume);
            self.preloads.added.notify();
        }
    }

    pub fn forget_volume(&self, volume: VolumeId) {
        self.volumes.borrow_mut().remove(&volume);
        self.cache.configure_volume(volume, None);
    }

    fn volume(&self, id: VolumeId) -> Option<Rc<Attached>> {
        self.volumes.borrow().get(&id).cloned()
    }

    fn is_pinned(&self, volume: VolumeId) -> bool {
        self.cache.settings_of(volume).is_some_and(|settings| settings.pinned)
    }

    /// Returns `None` when the lane is closing.
    async fn next_preload<T>(&self, take: impl Fn(&Preloads) -> Option<T>) -> Option<T> {
        let mut next = None;
        let is_ready = || {
            next = take(&self.preloads);
            next.is_some() || self.context.closing.get()
        };
        self.preloads.added.until(is_ready).await;
        next.filter(|_| !self.context.closing.get())
    }

    pub(super) async fn promote_continually(&self) {
        while let Some((volume, at, page)) =
            self.next_preload(|preloads| preloads.pages.borrow_mut().pop_front()).await
        {
            // A host meets any failure again when it reads for itself.
            let _ = self.preload(volume, at, page_blocks(page)).await;
        }
    }

    pub(super) async fn pin_continually(&self) {
        while let Some(volume) = self.next_preload(|preloads| preloads.pins.borrow_mut().pop_first()).await {
            for _ in 0..PIN_PASSES_MAX {
                if self.pin(volume).await == 0 {
                    break;
                }
                time::sleep(PAUSE_BETWEEN_PASSES).await;
            }
        }
    }

    /// Goes over a volume once, and returns how many blocks the cache lacked.
    async fn pin(&self, volume: VolumeId) -> u64 {
        let (Some(Ok(lineage)), mut lacking) = (self.volume(volume).map(|it| it.lineage()), 0) else {
            return 0;
        };
        for shard in self.context.shards() {
            let mut from = 0;
            while let Some(at) = self.maps.next_mapped(shard, &lineage.layers, from) {
                if self.cache.has_stopped() || !self.is_pinned(volume) {
                    return 0;
                }
                lacking += self.preload(volume, at, 0..CHUNK_BLOCKS).await.unwrap_or(1);
                from = at.row + 1;
                yield_now().await;
            }
        }
        lacking
    }

    async fn preload(&self, id: VolumeId, at: VolumeChunk, blocks: Range<usize>) -> Result<u64, Failure> {
        self.cache.await_offer_room(blocks.len()).await;
        let Some(volume) = self.volume(id) else { return Ok(0) };
        let _guard = self.lock(&volume, at, blocks.clone(), Access::Shared).await;
        let (lineage, mut lacking) = (volume.lineage()?, 0);
        let mut descent = Descent { at, layers: &lineage.layers, wanted: BlockSet::of(blocks.clone()) };
        while let Some(found) = self.maps.descend(&mut descent, volume.policy()).await? {
            lacking += self.cache.preload(found.chunk, Span::whole(blocks.clone()), found.blocks, id).await?;
        }
        Ok(lacking)
    }
}
