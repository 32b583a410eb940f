//! The leaves that a lane has in memory. Changed ones stay until written; the rest go by the clock.

use rustc_hash::FxHashMap;

use super::LeafId;
use crate::address::{BlockSet, Shard};
use crate::format::journal::{MapAction, MapUpdate};
use crate::format::table::{self, LeafEntry, Page};

struct Frame {
    id: LeafId,
    page: Page,
    referenced: bool,
    changed: bool,
    /// A checkpoint has taken the page, and the HDDs may not have it yet.
    saving: bool,
}

pub struct Leaves {
    /// How many to keep. There are more only while that many are unwritten.
    wanted: usize,
    #[expect(clippy::vec_box, reason = "growing the list must not copy every page")]
    frames: Vec<Box<Frame>>,
    places: FxHashMap<LeafId, usize>,
    hand: usize,
    changed: usize,
}

impl Leaves {
    pub fn new(wanted: usize) -> Self {
        Self { wanted, frames: Vec::new(), places: FxHashMap::default(), hand: 0, changed: 0 }
    }

    pub fn contains(&self, id: LeafId) -> bool {
        self.places.contains_key(&id)
    }

    fn frame(&mut self, id: LeafId) -> Option<&mut Frame> {
        Some(&mut self.frames[*self.places.get(&id)?])
    }

    pub fn entry(&mut self, id: LeafId, entry: usize) -> Option<LeafEntry> {
        let frame = self.frame(id)?;
        frame.referenced = true;
        Some(table::entries(&frame.page)[entry])
    }

    pub fn insert(&mut self, id: LeafId, page: &Page) {
        if let Some(frame) = self.frame(id) {
            frame.page = *page;
            return;
        }
        let frame = Frame { id, page: *page, referenced: true, changed: false, saving: false };
        let place = self.evict().unwrap_or(self.frames.len());
        match self.frames.get_mut(place) {
            Some(old) => **old = frame,
            None => self.frames.push(Box::new(frame)),
        }
        self.places.insert(id, place);
    }

    fn evict(&mut self) -> Option<usize> {
        let steps = if self.frames.len() < self.wanted { 0 } else { 2 * self.frames.len() };
        (0..steps).find_map(|_| {
            self.hand = (self.hand + 1) % self.frames.len();
            let frame = &mut self.frames[self.hand];
            let stays = std::mem::take(&mut frame.referenced) || frame.changed || frame.saving;
            if stays { None } else { self.places.remove(&frame.id) }
        })
    }

    pub fn apply(&mut self, id: LeafId, update: &MapUpdate) -> Option<()> {
        let entry: &mut LeafEntry =
            table::entries_mut(&mut self.frame(id)?.page).get_mut(usize::from(update.entry))?;
        if update.action == MapAction::Release {
            *entry = LeafEntry::default();
            return Some(());
        }
        entry.row = update.row;
        let blocks = BlockSet::of(update.first.get().into()..update.end.get().into());
        let (written, random) =
            (update.action != MapAction::Discard, update.action == MapAction::RandomWrite);
        for (words, on) in [(&mut entry.written, written), (&mut entry.random, random)] {
            for (word, bits) in words.iter_mut().zip(blocks.0) {
                word.set(if on { word.get() | bits } else { word.get() & !bits });
            }
        }
        Some(())
    }

    /// Says whether the leaf was unchanged until now.
    pub fn mark_changed(&mut self, id: LeafId) -> bool {
        let first = self.frame(id).is_some_and(|frame| !std::mem::replace(&mut frame.changed, true));
        self.changed += usize::from(first);
        first
    }

    pub fn needs_checkpoint(&self) -> bool {
        self.changed > self.wanted / 2
    }

    /// Whether writes should wait for a checkpoint, to keep memory bounded.
    pub fn is_crowded(&self) -> bool {
        self.changed > self.wanted
    }

    /// Replaces `leaves` with the shard's changed ones, last first.
    pub fn list_changed(&self, shard: Shard, leaves: &mut Vec<u32>) {
        leaves.clear();
        leaves.extend(
            self.frames.iter().filter(|frame| frame.changed && frame.id.0 == shard).map(|frame| frame.id.1),
        );
        leaves.sort_unstable_by(|a, b| b.cmp(a));
    }

    /// Hands a checkpoint a changed leaf. It stays in memory until [`Self::saved`].
    pub fn take_changed(&mut self, id: LeafId) -> Option<Page> {
        let frame = self.frame(id).filter(|frame| frame.changed)?;
        (frame.changed, frame.saving) = (false, true);
        let page = frame.page;
        self.changed -= 1;
        Some(page)
    }

    pub fn saved(&mut self) {
        self.frames.iter_mut().for_each(|frame| frame.saving = false);
    }
}
