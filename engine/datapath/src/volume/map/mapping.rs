//! What one layer has of one piece, and how that lies in a leaf.

use std::cmp::Reverse;

use tierline_format::LayerId;
use tierline_format::address::{ShardBlock, bits};
use tierline_format::entries::{LEAF_SLOTS, Leaf, MapEntry, PIECE_BLOCKS, RangeEntry};
use tierline_format::table::Page;
use zerocopy::FromBytes;

/// A change adds no more entries to a piece in one layer: one for each block, and one that hides. A shared block that is being
/// overwritten has two, which still fit one leaf.
pub const ENTRIES_PER_KEY_MAX: usize = PIECE_BLOCKS + 1;

pub fn leaf_in(page: &Page) -> &Leaf {
    Leaf::ref_from_prefix(page).expect("a leaf fits a page").0
}

/// The slots of a leaf that are about a piece, a bit for each.
#[inline]
fn slots_of(leaf: &Leaf, piece: u32) -> [u64; LEAF_SLOTS / 64] {
    let stored = piece.wrapping_add(1);
    // Most eighths have no match, which the processor finds out for all of one at once.
    let eighths = leaf.pieces.as_chunks::<16>().0.iter().enumerate();
    let mut slots = [0; _];
    for (eighth, pieces) in
        eighths.filter(|(_, pieces)| pieces.iter().fold(false, |any, it| any | (it.get() == stored)))
    {
        let found = pieces
            .iter()
            .enumerate()
            .fold(0, |found, (slot, it)| found | u64::from(it.get() == stored) << slot);
        slots[eighth / 4] |= found << (eighth % 4 * 16);
    }
    if stored == 0 { [0; _] } else { slots }
}

/// The entries that a leaf has for a piece, each with its slot, in no order.
#[inline]
pub fn entries_of(leaf: &Leaf, piece: u32) -> impl Iterator<Item = (usize, &MapEntry)> + Clone {
    let [low, high] = slots_of(leaf, piece);
    bits(low).chain(bits(high).map(|slot| slot + 64)).map(|slot| (slot, &leaf.entries[slot]))
}

/// All entries, each with its slot and its piece.
pub fn entries_in(leaf: &Leaf) -> impl Iterator<Item = (usize, u32, &MapEntry)> + Clone {
    let slots = leaf.pieces.iter().zip(&leaf.entries).enumerate();
    slots.filter_map(|(slot, (piece, entry))| Some((slot, piece.get().checked_sub(1)?, entry)))
}

pub fn free_slots(leaf: &Leaf) -> usize {
    leaf.pieces.iter().filter(|piece| **piece == 0).count()
}

/// Panics if the leaf is full.
pub fn insert(leaf: &mut Leaf, piece: u32, entry: MapEntry) {
    let slot = leaf.pieces.iter().position(|piece| *piece == 0).expect("the leaf was given room");
    (leaf.pieces[slot], leaf.entries[slot]) = ((piece + 1).into(), entry);
}

/// The order of a leaf's keys.
pub fn order_of(piece: u32, entry: &MapEntry) -> (u32, Reverse<u32>) {
    (piece, Reverse(entry.layer.get()))
}

/// A leaf's entry in the directory, with what it says of the entries worked out again.
pub fn summary(range: RangeEntry, leaf: &Leaf) -> RangeEntry {
    let (mut oldest, mut newest, mut layers, mut last) = (u32::MAX, 0, 0, (0, 0));
    let mut flags = range.flags.get() & !RangeEntry::HAS_SHARED;
    for (_, piece, entry) in entries_in(leaf) {
        let layer = entry.layer.get();
        flags |= if entry.kind == MapEntry::SHARED { RangeEntry::HAS_SHARED } else { 0 };
        (oldest, newest, layers) = (oldest.min(layer), newest.max(layer), layers | 1 << (layer % 64));
        if piece >= last.0 {
            last = (piece, entry.covered() | if piece == last.0 { last.1 } else { 0 });
        }
    }
    RangeEntry {
        oldest: oldest.into(),
        newest: newest.into(),
        layers: layers.into(),
        last_blocks: last.1.into(),
        flags: flags.into(),
        ..range
    }
}

/// Whether a leaf may have an entry of one of some layers, which are in falling order.
pub fn may_have(range: &RangeEntry, layers: &[LayerId]) -> bool {
    let older = layers[layers.partition_point(|layer| layer.0 > range.newest.get())..].iter();
    older
        .take_while(|layer| layer.0 >= range.oldest.get())
        .any(|layer| range.layers.get() >> (layer.0 % 64) & 1 != 0)
}

/// Whether some layers, which are in falling order, include that of an entry.
#[inline]
pub fn is_of(entry: &MapEntry, layers: &[LayerId]) -> bool {
    layers.binary_search_by(|layer| entry.layer.get().cmp(&layer.0)).is_ok()
}

/// A layer's other blocks are as the layers below have them, or else zeros. Each set has a bit for each block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping {
    ids: [u32; PIECE_BLOCKS],
    /// The blocks that have an id. One gets it before its data is written, so that no crash leaves data without an owner.
    pub held: u64,
    /// Those of them whose ids are in a dense row.
    pub dense: u64,
    /// Those of them that have data.
    pub written: u64,
    /// Those of them whose last write was random.
    pub random: u64,
    /// Discarded, where a layer below has data. In a remote cache, unallocated at the origin.
    pub hidden: u64,
    /// The blocks that are neither written nor hidden, and that the shared volume has. They may have an id for their next write.
    pub shared: u64,
    targets: [u32; PIECE_BLOCKS],
}

impl Mapping {
    pub const EMPTY: Self =
        Self { ids: [0; _], held: 0, dense: 0, written: 0, random: 0, hidden: 0, shared: 0, targets: [0; _] };

    pub fn of(leaf: &Leaf, piece: u32, layer: LayerId) -> Self {
        let mut mapping = Self::EMPTY;
        for (_, entry) in entries_of(leaf, piece).filter(|(_, entry)| entry.layer == layer.0) {
            bits(entry.held())
                .for_each(|block| mapping.hold(block, entry.id(block), entry.kind == MapEntry::DENSE));
            mapping.written |= entry.stored();
            mapping.random |= entry.stored() & entry.marked.get();
            mapping.hidden |= entry.covered() & !entry.stored();
            bits(entry.shared()).for_each(|block| mapping.share(block, entry.target(block)));
        }
        // Only damage gives a block two meanings.
        mapping.unshare(mapping.written | mapping.hidden);
        mapping
    }

    /// The blocks for which no layer below counts.
    pub fn covered(&self) -> u64 {
        self.written | self.hidden | self.shared
    }

    /// The blocks of the shared volume that it needs.
    pub fn targets(&self) -> impl Iterator<Item = u32> {
        bits(self.shared).map(|block| self.targets[block])
    }

    /// For a block that is not written.
    pub fn share(&mut self, block: usize, target: u32) {
        (self.targets[block], self.shared, self.hidden) =
            (target, self.shared | 1 << block, self.hidden & !(1 << block));
    }

    pub fn unshare(&mut self, blocks: u64) {
        bits(blocks & self.shared).for_each(|block| self.targets[block] = 0);
        self.shared &= !blocks;
    }

    pub fn id(&self, block: usize) -> ShardBlock {
        ShardBlock(self.ids[block].into())
    }

    /// Of those among some blocks that have one.
    pub fn ids(&self, blocks: u64) -> impl Iterator<Item = ShardBlock> + Clone {
        bits(blocks & self.held).map(|block| self.id(block))
    }

    /// Gives a block an id, or another.
    pub fn hold(&mut self, block: usize, id: ShardBlock, is_dense: bool) {
        self.ids[block] = id.0 as u32;
        self.held |= 1 << block;
        self.dense = self.dense & !(1 << block) | u64::from(is_dense) << block;
    }

    /// Takes their ids and their data from some blocks.
    pub fn remove(&mut self, blocks: u64) {
        bits(blocks & self.held).for_each(|block| self.ids[block] = 0);
        [&mut self.held, &mut self.dense, &mut self.written, &mut self.random]
            .into_iter()
            .for_each(|set| *set &= !blocks);
    }

    /// Takes over some blocks that another mapping has written or shared, in place of any ids that it has for them.
    pub fn adopt(&mut self, other: &Self, blocks: u64) {
        self.remove(blocks & other.shared);
        bits(blocks & other.shared).for_each(|block| self.share(block, other.targets[block]));
        let blocks = blocks & other.written;
        bits(blocks).for_each(|block| self.hold(block, other.id(block), other.dense >> block & 1 != 0));
        (self.written, self.random) = (self.written | blocks, self.random & !blocks | other.random & blocks);
    }

    /// Blocks whose ids are in order share an entry.
    pub fn entries(&self, layer: LayerId) -> impl Iterator<Item = MapEntry> {
        let shape = |block: usize| (self.ids[block].wrapping_sub(block as u32), self.dense >> block & 1 != 0);
        let entry = move |base: u32, written: u64, marked: u64, kind| MapEntry {
            layer: layer.0.into(),
            base: base.into(),
            written: written.into(),
            marked: marked.into(),
            kind,
            reserved: 0,
        };
        let mut left = self.held;
        let with_ids = std::iter::from_fn(move || {
            let (base, is_dense) = shape(bits(left).next()?);
            let blocks = bits(left)
                .filter(|block| shape(*block) == (base, is_dense))
                .fold(0, |set, block| set | 1 << block);
            left &= !blocks;
            let kind = if is_dense { MapEntry::DENSE } else { MapEntry::LOOSE };
            Some(entry(base, blocks & self.written, blocks & (self.random | !self.written), kind))
        });
        let (mut left, base_of) =
            (self.shared, |block: usize| self.targets[block].wrapping_sub(block as u32));
        let shared = std::iter::from_fn(move || {
            let base = base_of(bits(left).next()?);
            let blocks =
                bits(left).filter(|block| base_of(*block) == base).fold(0, |set, block| set | 1 << block);
            left &= !blocks;
            Some(entry(base, 0, blocks, MapEntry::SHARED))
        });
        with_ids.chain(shared).chain((self.hidden != 0).then(|| entry(0, 0, self.hidden, MapEntry::HIDING)))
    }

    /// Replaces the layer's entries for the piece. Those that only change their blocks stay in their slots, so that few bytes do.
    pub fn put(&self, leaf: &mut Leaf, piece: u32, layer: LayerId) {
        let own = entries_of(leaf, piece).filter(|(_, entry)| entry.layer == layer.0);
        let (mut outdated, mut unplaced) = (own.fold(0u128, |slots, (slot, _)| slots | 1 << slot), 0u128);
        for (index, entry) in self.entries(layer).enumerate() {
            let is_same = |slot: &usize| {
                (leaf.entries[*slot].base, leaf.entries[*slot].kind) == (entry.base, entry.kind)
            };
            match wide_bits(outdated).find(is_same) {
                Some(slot) => (leaf.entries[slot], outdated) = (entry, outdated & !(1 << slot)),
                None => unplaced |= 1 << index,
            }
        }
        wide_bits(outdated).for_each(|slot| leaf.pieces[slot] = 0.into());
        let new = self.entries(layer).enumerate().take_while(|(index, _)| unplaced >> index != 0);
        new.filter(|(index, _)| unplaced >> index & 1 != 0).for_each(|(_, entry)| insert(leaf, piece, entry));
    }
}

fn wide_bits(set: u128) -> impl Iterator<Item = usize> {
    bits(set as u64).chain(bits((set >> 64) as u64).map(|bit| bit + 64))
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    #[test]
    fn leaf_gives_back_every_mapping_that_was_put_in_it() {
        let (mut rng, mut leaf) = (fastrand::Rng::with_seed(1), Leaf::new_zeroed());
        let mut mappings = [Mapping::EMPTY; 2];
        for round in 0..4000 {
            let (mut mapping, base) = (mappings[round % 2], rng.u32(..));
            mapping.remove(rng.u64(..) & rng.u64(..));
            for block in bits(rng.u64(..) & rng.u64(..) & rng.u64(..)) {
                let id = if rng.bool() { base.wrapping_add(block as u32) } else { rng.u32(..) };
                mapping.hold(block, ShardBlock(id.into()), rng.bool());
            }
            mapping.written = mapping.held & rng.u64(..);
            (mapping.random, mapping.hidden) =
                (mapping.written & rng.u64(..), !mapping.written & rng.u64(..));
            mapping.unshare(u64::MAX);
            for block in bits(!mapping.written & rng.u64(..) & rng.u64(..) & rng.u64(..)) {
                mapping.share(block, if rng.bool() { base.wrapping_add(block as u32) } else { rng.u32(..) });
            }
            mapping.put(&mut leaf, 7, LayerId(1 + round as u32 % 2));
            mappings[round % 2] = mapping;
            assert_eq!([1, 2].map(|layer| Mapping::of(&leaf, 7, LayerId(layer))), mappings);
        }
    }
}
