//! Finds a block's slot, in 4.3 bytes a slot.
//!
//! A word holds a slot and a few bits of its block's hash; the block's number is in the slot's entry. Each
//! block has two buckets of a cache line each, and a newcomer to two full ones moves another word aside.

use tierline_format::address::CacheSlot;

const WAYS: usize = 16;
const EMPTY: u32 = 0;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Bucket([u32; WAYS]);

impl Bucket {
    /// A bit for each way whose word, under `mask`, is `value`. Without branches, so it vectorises.
    fn ways(&self, mask: u32, value: u32) -> u32 {
        (0..WAYS).fold(0, |ways, way| ways | u32::from(self.0[way] & mask == value) << way)
    }
}

pub struct Index {
    buckets: Vec<Bucket>,
    slot_mask: u32,
    moves: usize,
}

struct Hash {
    buckets: [usize; 2],
    /// Never 0, so that no word in use is [`EMPTY`].
    tag: u32,
}

impl Index {
    pub fn new(slots: u32) -> Self {
        // At most 15/16 full; a small index gets enough spare buckets that chance cannot fill it.
        let buckets = slots as usize / (WAYS - 1) + 8;
        Self {
            buckets: vec![Bucket([EMPTY; WAYS]); buckets],
            slot_mask: slots.next_power_of_two() - 1,
            moves: 0,
        }
    }

    fn hash(&self, block: u64) -> Hash {
        let fold = |value: u64, by: u64| {
            let product = u128::from(value) * u128::from(by);
            product as u64 ^ (product >> 64) as u64
        };
        let first = fold(block ^ 0x2d35_8dcc_aa6c_78a5, 0x8bb8_4b93_962e_acc9);
        let second = fold(first, 0x9e37_79b9_7f4a_7c15);
        let bucket = |half: u64| ((half * self.buckets.len() as u64) >> 32) as usize;
        let tag = (first as u32 & !self.slot_mask).max(self.slot_mask + 1);
        Hash { buckets: [bucket(second >> 32), bucket(second & 0xffff_ffff)], tag }
    }

    /// `block_of` says which block a slot in the index holds.
    fn position(&self, block: u64, block_of: impl Fn(CacheSlot) -> u64) -> Option<(usize, usize)> {
        let hash = self.hash(block);
        for bucket in hash.buckets {
            let mut ways = self.buckets[bucket].ways(!self.slot_mask, hash.tag);
            while ways != 0 {
                let way = ways.trailing_zeros() as usize;
                if block_of(self.slot_at(bucket, way)) == block {
                    return Some((bucket, way));
                }
                ways &= ways - 1;
            }
        }
        None
    }

    fn slot_at(&self, bucket: usize, way: usize) -> CacheSlot {
        CacheSlot(self.buckets[bucket].0[way] & self.slot_mask)
    }

    pub fn prefetch(&self, block: u64) {
        self.hash(block)
            .buckets
            .into_iter()
            .for_each(|bucket| tierline_reactor::prefetch(&self.buckets[bucket]));
    }

    /// The slot that is all but sure to be the block's, if it has any.
    pub fn guess(&self, block: u64) -> Option<CacheSlot> {
        self.find(block, |_| block)
    }

    pub fn find(&self, block: u64, block_of: impl Fn(CacheSlot) -> u64) -> Option<CacheSlot> {
        self.position(block, block_of).map(|(bucket, way)| self.slot_at(bucket, way))
    }

    pub fn remove(&mut self, block: u64, block_of: impl Fn(CacheSlot) -> u64) {
        if let Some((bucket, way)) = self.position(block, block_of) {
            self.buckets[bucket].0[way] = EMPTY;
        }
    }

    /// Points the block of `slot` there, and returns the slot that it had before.
    pub fn insert(&mut self, mut slot: CacheSlot, block_of: impl Fn(CacheSlot) -> u64) -> Option<CacheSlot> {
        if let Some((bucket, way)) = self.position(block_of(slot), &block_of) {
            let old = self.slot_at(bucket, way);
            self.buckets[bucket].0[way] ^= old.0 ^ slot.0;
            return Some(old);
        }
        loop {
            let hash = self.hash(block_of(slot));
            for bucket in hash.buckets {
                let empty = self.buckets[bucket].ways(u32::MAX, EMPTY);
                if empty != 0 {
                    self.buckets[bucket].0[empty.trailing_zeros() as usize] = hash.tag | slot.0;
                    return None;
                }
            }
            // A random walk, which at this load finds room in a step or two.
            self.moves = self.moves.wrapping_mul(0x2545_f491_4f6c_dd1d).wrapping_add(1);
            let (bucket, way) = (hash.buckets[self.moves >> 63], (self.moves >> 32) % WAYS);
            let moved = self.slot_at(bucket, way);
            self.buckets[bucket].0[way] = hash.tag | slot.0;
            slot = moved;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn full_index_finds_every_block_under_churn() {
        for slots in [64, 4096, 50_000] {
            let mut rng = fastrand::Rng::with_seed(1);
            let (mut index, mut blocks) = (Index::new(slots), (0..u64::from(slots)).collect::<Vec<_>>());
            (0..slots).for_each(|slot| {
                assert_eq!(index.insert(CacheSlot(slot), |slot| blocks[slot.0 as usize]), None)
            });
            for round in 1..200_000 {
                let slot = rng.u32(..slots);
                let old = blocks[slot as usize];
                assert_eq!(index.find(old, |slot| blocks[slot.0 as usize]), Some(CacheSlot(slot)));
                index.remove(old, |slot| blocks[slot.0 as usize]);
                blocks[slot as usize] = round << 16;
                assert_eq!(index.insert(CacheSlot(slot), |slot| blocks[slot.0 as usize]), None);
                assert_eq!(index.find(old, |slot| blocks[slot.0 as usize]), None);
            }
        }
    }
}
