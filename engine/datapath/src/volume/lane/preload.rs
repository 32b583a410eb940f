//! The tasks that copy promoted pages and pinned volumes to the SSDs.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use tierline_format::address::{CHUNK_BLOCKS, Shard, ShardBlock, Span, page_blocks};
use tierline_format::{Failure, VolumeId};
use tierline_reactor::sync::Signal;
use tierline_reactor::{time, yield_now};

use super::{Attached, Lane};
use crate::cache::Blocks;
use crate::util::range_locks::Access;
use crate::volume::map::{VolumeChunk, Walk};
use tierline_policies::caching::CachingPolicy;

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

    pub(super) fn volume(&self, id: VolumeId) -> Option<Rc<Attached>> {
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
            let _ = self.preload(volume, at, page_blocks(page), |_, _| true).await;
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
        self.preload_volume(volume, || self.is_pinned(volume), |_, _| true).await
    }

    /// The same for the blocks that are `wanted`, for as long as it `goes_on`.
    pub(super) async fn preload_volume(
        &self,
        volume: VolumeId,
        goes_on: impl Fn() -> bool,
        is_wanted: impl Fn(Shard, ShardBlock) -> bool,
    ) -> u64 {
        let attached = self.volume(volume).and_then(|it| Some((it.record.family, it.lineage().ok()?)));
        let (Some((family, lineage)), mut lacking) = (attached, 0) else { return 0 };
        for shard in self.context.shards() {
            let walk = Walk::over_family(shard, family);
            while !walk.is_over() {
                let Ok(Some(at)) = self.maps.next_mapped(&walk, &lineage.layers, CachingPolicy::AUTO).await
                else {
                    continue;
                };
                if self.context.has_stopped() || !goes_on() {
                    return 0;
                }
                lacking += self.preload(volume, at, 0..CHUNK_BLOCKS, &is_wanted).await.unwrap_or(1);
                yield_now().await;
            }
        }
        lacking
    }

    async fn preload(
        &self,
        id: VolumeId,
        at: VolumeChunk,
        blocks: Range<usize>,
        is_wanted: impl Fn(Shard, ShardBlock) -> bool,
    ) -> Result<u64, Failure> {
        self.cache.await_offer_room(blocks.len()).await;
        let Some(volume) = self.volume(id) else { return Ok(0) };
        let _guard = self.lock(&volume, at, blocks.clone(), Access::Shared).await;
        let (span, mut ids) = (Span::whole(blocks), self.ids.take());
        self.maps.list_ids(at, &volume.lineage()?.layers, &span, volume.policy(), &mut ids).await?;
        ids.iter_mut().filter(|id| !is_wanted(at.shard, **id)).for_each(|id| *id = ShardBlock::NONE);
        self.cache.preload(&Blocks { shard: at.shard, span, ids: &ids }, id).await
    }
}
