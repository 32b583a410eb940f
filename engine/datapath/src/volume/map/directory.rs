//! A shard's directory: which leaf maps what, and what can be known of its chunks without reading it.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use tierline_format::layout::{Layout, table_pages};
use tierline_format::table::{
    self, DirectoryEntry, Kind, LEAF_ENTRIES, LEAVES_PER_PAGE, PAYLOAD_BYTES, Page,
};
use tierline_format::{FamilyId, LayerId};
use tierline_policies::tiering::{Temperature, Tier};
use zerocopy::FromZeros;

use super::{LayerChunk, VolumeChunk};
use crate::util::bitmap::Bitmap;

/// Chunks, by tier.
pub type Spread = [u32; Tier::ALL.len()];

pub struct Directory {
    leaves_max: u32,
    /// Of each HDD group.
    tiers: Vec<Tier>,
    /// Whole pages of it.
    entries: Vec<DirectoryEntry>,
    changed_pages: Bitmap,
    /// What the map header on the HDDs says.
    pub pages_saved: u32,
    /// Whether that has no intact copy, and has to be written again.
    pub is_header_lost: bool,

    // Derived from the entries by `build_index`. The numbers are those of leaves in their layers.
    by_layer: BTreeMap<(LayerId, u32), u32>,
    /// The same for each request, which would miss the processor's cache at every level of a tree.
    by_hash: FxHashMap<(LayerId, u32), u32>,
    by_place: BTreeMap<(FamilyId, u32, LayerId), u32>,
    free_leaves: Vec<u32>,
    spreads: FxHashMap<LayerId, Spread>,
}

impl Directory {
    /// Its `pages` are still to be loaded.
    pub fn unloaded(layout: &Layout, pages: u32) -> Self {
        let leaves_max = layout.bands.last().map_or(0, |band| band.rows.end);
        Self {
            leaves_max,
            tiers: layout.bands.iter().map(|band| band.tier).collect(),
            entries: vec![DirectoryEntry::new_zeroed(); pages as usize * LEAVES_PER_PAGE],
            changed_pages: Bitmap::empty(table_pages(Kind::Directory, leaves_max) as usize),
            pages_saved: pages,
            is_header_lost: false,
            by_layer: BTreeMap::new(),
            by_hash: FxHashMap::default(),
            by_place: BTreeMap::new(),
            free_leaves: Vec::new(),
            spreads: FxHashMap::default(),
        }
    }

    /// Returns `None` if an entry is impossible.
    pub fn load_page(&mut self, page: u32, payload: &Page) -> Option<()> {
        let entries = table::entries::<DirectoryEntry>(payload);
        self.entries[page as usize * LEAVES_PER_PAGE..][..LEAVES_PER_PAGE].copy_from_slice(entries);
        let is_sound = |(entry, leaf): (&DirectoryEntry, u32)| {
            let (mapped, may_be_used) = (entry.mapped.get(), leaf < self.leaves_max);
            (mapped == 0 || may_be_used && mapped >> LEAF_ENTRIES == 0)
                && entry.groups.iter().all(|group| usize::from(*group) <= self.tiers.len())
        };
        entries.iter().zip(page * LEAVES_PER_PAGE as u32..).all(is_sound).then_some(())
    }

    pub fn take_changed_page(&mut self, from: u32) -> Option<(u32, Page)> {
        let (page, mut payload) = (self.changed_pages.take_next(from as usize)?, [0; PAYLOAD_BYTES]);
        table::entries_mut(&mut payload)
            .copy_from_slice(&self.entries[page * LEAVES_PER_PAGE..][..LEAVES_PER_PAGE]);
        Some((page as u32, payload))
    }

    /// Has the next checkpoint write a page.
    pub fn touch(&mut self, page: u32) {
        self.changed_pages.insert(page as usize);
    }

    pub fn pages(&self) -> u32 {
        (self.entries.len() / LEAVES_PER_PAGE) as u32
    }

    /// Ends recovery. Returns `None` if two leaves map the same chunks.
    pub fn build_index(&mut self) -> Option<()> {
        for leaf in (0..self.leaves_max.min(self.entries.len() as u32)).rev() {
            let entry = self.entries[leaf as usize];
            if entry.mapped == 0 {
                self.free_leaves.push(leaf);
            } else if self.index(leaf) {
                entry.groups.into_iter().for_each(|group| self.count(LayerId(entry.layer.get()), group, 1));
            } else {
                return None;
            }
        }
        Some(())
    }

    /// Says whether the leaf's place was vacant.
    fn index(&mut self, leaf: u32) -> bool {
        let (family, number, layer) = place_of(&self.entries[leaf as usize]);
        self.by_place.insert((family, number, layer), leaf);
        self.by_hash.insert((layer, number), leaf);
        self.by_layer.insert((layer, number), leaf).is_none()
    }

    /// `group` is as an entry has it.
    fn count(&mut self, layer: LayerId, group: u8, change: i32) {
        let Some(group) = usize::from(group).checked_sub(1) else { return };
        let spread = self.spreads.entry(layer).or_default();
        let chunks = &mut spread[self.tiers[group] as usize];
        *chunks = chunks.wrapping_add_signed(change);
        if *spread == Spread::default() {
            self.spreads.remove(&layer);
        }
    }

    /// Brings the index up to date after an entry, which had its chunk in the group `before`, has changed.
    pub fn reindex(&mut self, leaf: u32, entry: usize, before: u8) {
        let DirectoryEntry { mapped, groups, .. } = self.entries[leaf as usize];
        let (family, number, layer) = place_of(&self.entries[leaf as usize]);
        self.count(layer, groups[entry], 1);
        self.count(layer, before, -1);
        if mapped != 0 {
            self.index(leaf);
        } else {
            self.by_layer.remove(&(layer, number));
            self.by_hash.remove(&(layer, number));
            self.by_place.remove(&(family, number, layer));
            self.free_leaves.push(leaf);
        }
    }

    /// Of a leaf that is in use.
    pub fn entry(&self, leaf: u32) -> &DirectoryEntry {
        &self.entries[leaf as usize]
    }

    /// An entry that is about to change.
    pub fn entry_mut(&mut self, leaf: u32) -> Option<&mut DirectoryEntry> {
        if leaf >= self.leaves_max {
            return None;
        }
        while self.entries.len() <= leaf as usize {
            self.changed_pages.insert(self.pages() as usize);
            self.entries.extend([DirectoryEntry::new_zeroed(); LEAVES_PER_PAGE]);
        }
        self.changed_pages.insert(leaf as usize / LEAVES_PER_PAGE);
        Some(&mut self.entries[leaf as usize])
    }

    pub fn has_leaf(&self, leaf: u32) -> bool {
        self.entries.get(leaf as usize).is_some_and(|entry| entry.mapped != 0)
    }

    /// The first from the place `from` on.
    pub fn next_leaf(&self, from: u32) -> Option<(u32, DirectoryEntry)> {
        let leaf = (from..self.entries.len() as u32).find(|leaf| self.has_leaf(*leaf))?;
        Some((leaf, *self.entry(leaf)))
    }

    pub fn free_leaves(&self) -> usize {
        self.free_leaves.len() + (self.leaves_max as usize).saturating_sub(self.entries.len())
    }

    /// The caller knows that there is one.
    pub fn take_free_leaf(&mut self) -> u32 {
        self.free_leaves.pop().unwrap_or_else(|| {
            let first = self.entries.len() as u32;
            self.free_leaves.extend((first + 1..self.leaves_max.min(first + LEAVES_PER_PAGE as u32)).rev());
            first
        })
    }

    pub fn spreads(&self) -> &FxHashMap<LayerId, Spread> {
        &self.spreads
    }

    pub fn chunks_of(&self, layer: LayerId) -> u32 {
        self.spreads.get(&layer).map_or(0, |spread| spread.iter().sum())
    }

    /// The leaf that covers a chunk.
    pub fn leaf_of(&self, chunk: LayerChunk) -> Option<u32> {
        self.by_hash.get(&(chunk.layer, chunk.at.leaf_number())).copied()
    }

    /// The highest of `layers`, which are in falling order, that has an entry for a chunk: its place among them, and
    /// its leaf. That takes time for the layers that have the leaf, or for the layers given, whichever are fewer.
    pub fn find(&self, at: VolumeChunk, layers: &[LayerId]) -> Option<(usize, u32)> {
        let (key, mut place) = (|layer| (at.family, at.leaf_number(), layer), 0);
        let has_entry = |leaf: &u32| self.entry(*leaf).mapped.get() >> at.entry() & 1 != 0;
        if let [only] = layers {
            return Some((0, self.leaf_of(at.in_layer(*only)).filter(has_entry)?));
        }
        'seeking: loop {
            for ((.., layer), leaf) in self.by_place.range(key(LayerId(0))..=key(*layers.get(place)?)).rev() {
                if layers.get(place)? != layer {
                    place += layers[place..].partition_point(|ours| ours > layer);
                    if layers.get(place)? != layer {
                        continue 'seeking;
                    }
                }
                if has_entry(leaf) {
                    return Some((place, *leaf));
                }
                place += 1;
            }
            return None;
        }
    }

    /// The family of a layer that has any entry, and the first row, from `from` on, for which it has one.
    pub fn next_mapped(&self, layer: LayerId, from: u32) -> Option<(FamilyId, u32)> {
        let per_leaf = LEAF_ENTRIES as u32;
        self.by_layer.range((layer, from / per_leaf)..=(layer, u32::MAX)).find_map(|((_, number), leaf)| {
            let (entry, first) = (self.entry(*leaf), number.checked_mul(per_leaf)?);
            let passed = from.saturating_sub(first);
            let mapped = entry.mapped.get() >> passed << passed;
            (mapped != 0)
                .then(|| (FamilyId(entry.family.get()), first.saturating_add(mapped.trailing_zeros())))
        })
    }

    /// The first layer from `from` on that has any entry.
    pub fn next_layer(&self, from: LayerId) -> Option<LayerId> {
        self.by_layer.range((from, 0)..).next().map(|((layer, _), _)| *layer)
    }

    /// The leaves of a family that have the first number from `from` on, from the highest layer down.
    pub fn next_stack(
        &self,
        family: FamilyId,
        from: u32,
    ) -> Option<(u32, impl Iterator<Item = &DirectoryEntry>)> {
        let between = |first, last| {
            self.by_place.range((family, first, LayerId(0))..=(family, last, LayerId(u32::MAX)))
        };
        let ((_, number, _), _) = between(from, u32::MAX).next()?;
        Some((*number, between(*number, *number).rev().map(|(_, leaf)| self.entry(*leaf))))
    }

    /// The group that has a chunk.
    pub fn group_of(&self, chunk: LayerChunk) -> Option<usize> {
        usize::from(self.entry(self.leaf_of(chunk)?).groups[chunk.at.entry()]).checked_sub(1)
    }

    /// A group that has some of a chunk's slice.
    pub fn group_of_slice(&self, chunk: LayerChunk, slice_rows: u32) -> Option<usize> {
        let mut slices = self.entry(self.leaf_of(chunk)?).groups.chunks(slice_rows as usize);
        slices
            .nth(chunk.at.entry() / slice_rows as usize)?
            .iter()
            .find_map(|it| usize::from(*it).checked_sub(1))
    }

    /// Changes the temperature of a chunk's slice, and returns what it was. It is saved with the next change to the page.
    pub fn heat(
        &mut self,
        chunk: LayerChunk,
        slice_rows: u32,
        change: impl FnOnce(Temperature) -> Temperature,
    ) -> Temperature {
        let Some(leaf) = self.leaf_of(chunk) else { return Temperature::default() };
        let stored = &mut self.entries[leaf as usize].temperatures[chunk.at.entry() / slice_rows as usize];
        let old = Temperature(stored.get());
        stored.set(change(old).0);
        old
    }

    /// Changes the temperatures of a page, and has the next checkpoint save them.
    pub fn save_temperatures(&mut self, page: u32, change: fn(Temperature) -> Temperature) {
        let entries = self.entries[page as usize * LEAVES_PER_PAGE..][..LEAVES_PER_PAGE].iter_mut();
        for stored in entries.flat_map(|entry| &mut entry.temperatures).filter(|stored| **stored != 0) {
            stored.set(change(Temperature(stored.get())).0);
            self.changed_pages.insert(page as usize);
        }
    }
}

fn place_of(entry: &DirectoryEntry) -> (FamilyId, u32, LayerId) {
    (FamilyId(entry.family.get()), entry.number.get(), LayerId(entry.layer.get()))
}
