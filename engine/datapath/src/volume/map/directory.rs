//! A shard's directory of leaves: which keys each has, and what can be known of its entries without reading it.
//!
//! The leaves of a family divide its keys among them, so the first has the lowest key there is.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use tierline_format::address::Shard;
use tierline_format::chunk::Piece;
use tierline_format::entries::RangeEntry;
use tierline_format::table::PageRef;
use tierline_format::{FamilyId, LayerId};

use crate::store::space::{Heap, Resident};

/// What some entries of a leaf are about. All versions of a piece lie together, the newest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub piece: Piece,
    pub layer: Reverse<LayerId>,
}

impl Key {
    pub fn new(piece: Piece, layer: LayerId) -> Self {
        Self { piece, layer: Reverse(layer) }
    }

    /// The lowest of a piece.
    pub fn start_of(piece: Piece) -> Self {
        Self::new(piece, LayerId(u32::MAX))
    }

    pub fn is_start(self) -> bool {
        self.layer.0.0 == u32::MAX
    }

    fn of(shard: Shard, range: &RangeEntry) -> Self {
        Self::new(
            Piece { shard, family: FamilyId(range.family.get()), number: range.piece.get() },
            LayerId(range.layer.get()),
        )
    }

    /// In the same order, and quicker to compare.
    fn packed(self) -> u128 {
        u128::from(self.piece.family.0) << 64
            | u128::from(self.piece.number) << 32
            | u128::from(!self.layer.0.0)
    }

    fn unpacked(shard: Shard, packed: u128) -> Self {
        Self::new(
            Piece { shard, family: FamilyId((packed >> 64) as u32), number: (packed >> 32) as u32 },
            LayerId(!(packed as u32)),
        )
    }
}

pub struct Directory {
    shard: Shard,
    pub table: Resident,
    /// By their first keys.
    leaves: BTreeMap<u128, u32>,
    free: Vec<u32>,
    /// No leaf has this number or a higher one.
    end: u32,
}

impl Directory {
    /// Returns `None` if two leaves begin at one key.
    pub fn new(shard: Shard, table: Resident) -> Option<Self> {
        let used = table.entries::<RangeEntry>().filter(|(_, range)| range.family != 0);
        let used: Vec<_> = used.map(|(leaf, range)| (Key::of(shard, &range).packed(), leaf)).collect();
        let end = used.last().map_or(0, |(_, leaf)| leaf + 1);
        let free = (0..end).rev().filter(|leaf| table.get::<RangeEntry>(*leaf).family == 0).collect();
        let (count, leaves) = (used.len(), BTreeMap::from_iter(used));
        (leaves.len() == count && end < PageRef::PAGES_MAX).then_some(Self {
            shard,
            table,
            leaves,
            free,
            end,
        })
    }

    pub fn get(&self, leaf: u32) -> RangeEntry {
        self.table.get(leaf)
    }

    pub fn first_key(&self, leaf: u32) -> Key {
        Key::of(self.shard, &self.get(leaf))
    }

    /// The leaf that has a key, if its family has any.
    pub fn find(&self, key: Key) -> Option<u32> {
        let (first, leaf) = self.leaves.range(..=key.packed()).next_back()?;
        ((first >> 64) as u32 == key.piece.family.0).then_some(*leaf)
    }

    /// The first leaf of any family that begins after a key, and where.
    pub fn after(&self, key: Key) -> Option<(Key, u32)> {
        let (first, leaf) = self.leaves.range((Excluded(key.packed()), Unbounded)).next()?;
        Some((Key::unpacked(self.shard, *first), *leaf))
    }

    /// The leaf before another in its family.
    pub fn before(&self, leaf: u32) -> Option<u32> {
        let key = self.first_key(leaf);
        let (first, leaf) = self.leaves.range(..key.packed()).next_back()?;
        ((first >> 64) as u32 == key.piece.family.0).then_some(*leaf)
    }

    /// The leaves that have the keys of some pieces of a family.
    pub fn leaves_of(&self, first: Piece, last: Piece) -> impl Iterator<Item = u32> {
        let (from, to) = (Key::start_of(first), Key::new(last, LayerId(0)));
        let later = self.leaves.range((Excluded(from.packed()), std::ops::Bound::Included(to.packed())));
        self.find(from).into_iter().chain(later.map(|(_, leaf)| *leaf))
    }

    /// The number that the next new leaf gets.
    pub fn next_number(&self) -> Option<u32> {
        self.free.last().copied().or(Some(self.end).filter(|end| *end < PageRef::PAGES_MAX - 1))
    }

    /// Begins a leaf at a key, with [the next number](Self::next_number). It takes up to a unit of the heap.
    pub fn add(&mut self, heap: &mut Heap, first: Key, flags: u32) -> u32 {
        let leaf = self.free.pop().unwrap_or(self.end);
        self.end = self.end.max(leaf + 1);
        let [family, piece, layer, flags] =
            [first.piece.family.0, first.piece.number, first.layer.0.0, flags].map(Into::into);
        heap.set(&mut self.table, leaf, RangeEntry { family, piece, layer, flags, ..RangeEntry::default() });
        self.leaves.insert(first.packed(), leaf);
        leaf
    }

    /// Changes all but its first key.
    pub fn update(&mut self, leaf: u32, range: RangeEntry) {
        self.table.set(leaf, range);
    }

    /// Its keys go to the leaf before it or, if there is none, to the one after it.
    pub fn remove(&mut self, leaf: u32) {
        let (first, is_first) = (self.first_key(leaf), self.before(leaf).is_none());
        self.leaves.remove(&first.packed());
        self.table.set(leaf, RangeEntry::default());
        self.free.push(leaf);
        if let Some((old, next)) =
            self.after(first).filter(|(next, _)| is_first && next.piece.family == first.piece.family)
        {
            self.leaves.remove(&old.packed());
            self.leaves.insert(first.packed(), next);
            self.table.set(
                next,
                RangeEntry {
                    piece: first.piece.number.into(),
                    layer: first.layer.0.0.into(),
                    ..self.get(next)
                },
            );
        }
    }
}
