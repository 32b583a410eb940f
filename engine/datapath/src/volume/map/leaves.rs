//! Changing leaves, and splitting and joining them. All here is for one try of [`Store::edit`](crate::store::Store::edit).

use tierline_format::LayerId;
use tierline_format::address::Shard;
use tierline_format::entries::{LEAF_SLOTS, Leaf, PIECES_PER_CHUNK, RangeEntry};
use tierline_format::table::PageRef;
use zerocopy::{FromZeros, IntoBytes};

use super::mapping::{
    self, ENTRIES_PER_KEY_MAX, Mapping, entries_in, entries_of, free_slots, leaf_in, order_of,
};
use super::{Key, Maps, Piece, page_of};
use crate::cache::Cache;
use crate::store::meta::{Needs, RECORDS_PER_PAGE_CHANGED};
use crate::store::space::Claim;

/// The most records that a change to one leaf takes, with its entry in the directory.
pub const RECORDS_PER_LEAF: usize = size_of::<Leaf>() / 24 + 2 * RECORDS_PER_PAGE_CHANGED + 8;
/// A leaf with no more entries joins the one before it, if that is at most half full.
const SPARSE_LEAF_ENTRIES: usize = LEAF_SLOTS / 4;

pub(super) type MapNeeds<'a> = Needs<'a, Cache>;

impl Maps {
    /// Of a pinned leaf.
    pub(super) fn look<T>(&self, shard: Shard, leaf: u32, look: impl FnOnce(&Leaf) -> T) -> T {
        self.store
            .meta
            .pages
            .look(page_of(shard, leaf), |page| look(leaf_in(page)))
            .expect("the leaf is pinned")
    }

    /// Returns `None` if the leaf is missing.
    pub(super) fn mapping(&self, needs: &mut MapNeeds<'_>, key: Key) -> Option<Mapping> {
        let Some(leaf) = self.directory(key.piece.shard).find(key) else { return Some(Mapping::EMPTY) };
        let is_here = needs.page(page_of(key.piece.shard, leaf));
        is_here.then(|| {
            self.look(key.piece.shard, leaf, |leaf| Mapping::of(leaf, key.piece.number, key.layer.0))
        })
    }

    /// How many units of the heap a new leaf takes.
    fn units_for_leaf(&self, shard: Shard) -> u32 {
        let directory = self.directory(shard);
        // With no number left, it asks for more than there can be.
        let Some(leaf) = directory.next_number() else { return PageRef::PAGES_MAX };
        let pages = [page_of(shard, leaf).1, directory.table.page_of::<RangeEntry>(leaf)];
        pages.into_iter().filter(|page| self.store.space(shard).heap.lacks(*page)).count() as u32
    }

    /// Makes sure that the pinned leaf of a key can have `more` entries, and returns how many units of the heap putting
    /// them there takes. It returns `None` if it could not, or has split the leaf, which ends the try.
    pub(super) fn make_room(
        &self,
        needs: &mut MapNeeds<'_>,
        key: Key,
        more: usize,
        claim: Claim,
    ) -> Option<u32> {
        let shard = key.piece.shard;
        let Some(leaf) = self.directory(shard).find(key) else { return Some(self.units_for_leaf(shard)) };
        let has_room = self.look(shard, leaf, |leaf| {
            let own =
                entries_of(leaf, key.piece.number).filter(|(_, entry)| entry.layer == key.layer.0.0).count();
            free_slots(leaf) >= more.min(ENTRIES_PER_KEY_MAX + PIECES_PER_CHUNK).min(LEAF_SLOTS - own)
        });
        if !has_room && needs.units(shard, self.units_for_leaf(shard), claim) {
            self.split(needs, shard, leaf, key);
        }
        has_room.then_some(0)
    }

    /// Stores a mapping in a leaf that [has room](Self::make_room).
    pub(super) fn put(&self, needs: &mut MapNeeds<'_>, key: Key, mapping: &Mapping) {
        let (piece, found) = (key.piece, self.directory(key.piece.shard).find(key));
        if found.is_some() || *mapping != Mapping::EMPTY {
            let leaf =
                found.unwrap_or_else(|| self.add_leaf(needs, Key::start_of(Piece { number: 0, ..piece }), 0));
            let mut new = self.look(piece.shard, leaf, |leaf| *leaf);
            mapping.put(&mut new, piece.number, key.layer.0);
            self.replace(piece.shard, leaf, &new);
            self.references.keep(mapping);
        }
    }

    fn add_leaf(&self, needs: &mut MapNeeds<'_>, first: Key, flags: u32) -> u32 {
        let shard = first.piece.shard;
        let leaf = self.directory(shard).add(&mut self.store.space(shard).heap, first, flags);
        // Only damage leaves a free leaf defined.
        if self.store.meta.is_defined(page_of(shard, leaf))
            && !self.store.meta.pages.is_loading(page_of(shard, leaf))
        {
            self.store.meta.undefine(&*self.cache, page_of(shard, leaf));
        }
        assert!(needs.page(page_of(shard, leaf)), "a free leaf was being read");
        self.store.meta.define(&*self.cache, page_of(shard, leaf));
        leaf
    }

    fn replace(&self, shard: Shard, leaf: u32, new: &Leaf) {
        self.store.meta.define(&*self.cache, page_of(shard, leaf));
        self.store.meta.set(&*self.cache, page_of(shard, leaf), 0, new.as_bytes());
        let mut directory = self.directory(shard);
        let range = mapping::summary(directory.get(leaf), new);
        directory.update(leaf, range);
    }

    /// Moves a leaf's later keys to a new one. `wanted` is the key that needs room.
    fn split(&self, needs: &mut MapNeeds<'_>, shard: Shard, leaf: u32, wanted: Key) {
        let (mut old, mut new) = (self.look(shard, leaf, |leaf| *leaf), Leaf::new_zeroed());
        let (mut slots, mut count) = ([(0, std::cmp::Reverse(0), 0); LEAF_SLOTS], 0);
        for (slot, piece, entry) in entries_in(&old) {
            (slots[count], count) = ((piece, order_of(piece, entry).1, slot), count + 1);
        }
        let slots = &mut slots[..count];
        slots.sort_unstable();
        // A volume that is filled in order leaves its leaves nearly full.
        let ideal = if slots.last().is_some_and(|last| last.0 <= wanted.piece.number) {
            count - count / 8
        } else {
            count / 2
        };
        // The versions of a piece stay together as long as they can, and so do the pieces of a chunk.
        let cost = |at: &usize| {
            let ((before, ..), (after, ..), distance) = (slots[at - 1], slots[*at], at.abs_diff(ideal));
            let is_in_chunk = before as usize / PIECES_PER_CHUNK == after as usize / PIECES_PER_CHUNK;
            (before == after, distance + if is_in_chunk { LEAF_SLOTS / 4 } else { 0 })
        };
        let boundaries =
            (1..count).filter(|at| (slots[at - 1].0, slots[at - 1].1) != (slots[*at].0, slots[*at].1));
        let at = boundaries.min_by_key(cost).expect("a leaf with one key has room");
        let ((before, ..), (number, layer, _)) = (slots[at - 1], slots[at]);
        let piece = Piece {
            number: (number - number % PIECES_PER_CHUNK as u32).max(before + 1).min(number),
            ..wanted.piece
        };
        let first = if before == number { Key::new(piece, LayerId(layer.0)) } else { Key::start_of(piece) };
        for &(piece, _, slot) in &slots[at..] {
            mapping::insert(&mut new, piece, old.entries[slot]);
            old.pieces[slot] = 0.into();
        }
        let flags = self.directory(shard).get(leaf).flags.get();
        self.replace(shard, self.add_leaf(needs, first, flags), &new);
        self.replace(shard, leaf, &old);
    }

    /// Frees the pinned leaf of a key if it is empty, or if the one before it is in memory and can take its few entries.
    pub(super) fn shrink(&self, key: Key) {
        let (shard, pages) = (key.piece.shard, &self.store.meta.pages);
        let Some(leaf) = self.directory(shard).find(key) else { return };
        let Some(sparse) = pages.look(page_of(shard, leaf), |page| *leaf_in(page)) else { return };
        let count = LEAF_SLOTS - free_slots(&sparse);
        if count > 0 {
            let before = self.directory(shard).before(leaf).filter(|_| count <= SPARSE_LEAF_ENTRIES);
            let found = before.and_then(|before| {
                Some((before, pages.look(page_of(shard, before), |page| *leaf_in(page))?))
            });
            let Some((before, mut joined)) = found.filter(|(_, leaf)| free_slots(leaf) >= LEAF_SLOTS / 2)
            else {
                return;
            };
            entries_in(&sparse).for_each(|(_, piece, entry)| mapping::insert(&mut joined, piece, *entry));
            self.replace(shard, before, &joined);
            let mut directory = self.directory(shard);
            let (range, flags) = (directory.get(before), directory.get(leaf).flags);
            directory.update(before, RangeEntry { flags: range.flags | flags, ..range });
        }
        self.directory(shard).remove(leaf);
        self.store.meta.undefine(&*self.cache, page_of(shard, leaf));
    }
}
