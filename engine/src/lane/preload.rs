//! The tasks that copy promoted pages and pinned volumes to the SSDs.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use tierline_policies::settings::VolumeSettings;
use tierline_reactor::sync::Signal;
use tierline_reactor::{time, yield_now};

use super::Lane;
use crate::Failure;
use crate::address::{CHUNK_BLOCKS, Span, page_blocks};
use crate::format::VolumeId;
use crate::locks::Access;
use crate::map::VolumeChunk;

/// Pages that are copied at once.
pub const PROMOTERS: usize = 16;
/// Beyond this many that wait, a page has to earn its promotion again.
const PROMOTIONS_MAX: usize = 512;
/// A busy cache declines some blocks, so a pinned volume is gone over again.
const PIN_PASSES_MAX: usize = 4;
const PAUSE_BETWEEN_PASSES: Duration = Duration::from_millis(100);

pub struct Preloads {
    pages: RefCell<VecDeque<(VolumeChunk, usize)>>,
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
    pub fn promote(&self, at: VolumeChunk, mut pages: u16) {
        while pages != 0 && self.pages.borrow().len() < PROMOTIONS_MAX {
            self.pages.borrow_mut().push_back((at, pages.trailing_zeros() as usize));
            self.added.notify();
            pages &= pages - 1;
        }
    }
}

impl Lane {
    /// `None` is for a deleted volume.
    pub fn configure_volume(&self, volume: VolumeId, settings: Option<VolumeSettings>) {
        let was_pinned = self.is_pinned(volume);
        self.cache.configure_volume(volume, settings);
        if self.is_pinned(volume) && !was_pinned {
            self.preloads.pins.borrow_mut().insert(volume);
            self.preloads.added.notify();
        }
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
        while let Some((at, page)) =
            self.next_preload(|preloads| preloads.pages.borrow_mut().pop_front()).await
        {
            // A host meets any failure again when it reads for itself.
            let _ = self.preload(at, page_blocks(page)).await;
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
        let mut lacking = 0;
        for shard in self.context.shards() {
            let mut from = 0;
            while let Some(row) = { self.maps.space(shard).next_mapped(volume, from) } {
                if self.cache.has_stopped() || !self.is_pinned(volume) {
                    return 0;
                }
                lacking +=
                    self.preload(VolumeChunk { volume, shard, row }, 0..CHUNK_BLOCKS).await.unwrap_or(1);
                from = row + 1;
                yield_now().await;
            }
        }
        lacking
    }

    async fn preload(&self, at: VolumeChunk, blocks: Range<usize>) -> Result<u64, Failure> {
        self.cache.await_offer_room(blocks.len()).await;
        let _guard = self.locks.lock(at.lock_key(), blocks.clone(), Access::Shared).await;
        let Some(settings) = self.cache.settings_of(at.volume) else { return Ok(0) };
        let Some(mapping) = self.maps.get(at, settings.policy()).await? else { return Ok(0) };
        self.cache.preload(mapping.chunk, Span::whole(blocks), mapping.written, at.volume).await
    }
}
