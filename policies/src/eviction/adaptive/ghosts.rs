//! Which blocks were evicted lately: two Bloom filters of half a byte a slot, the older emptied in turn.

/// A filter is full when this share of its bits is set. It then holds about 0.85 blocks for each slot, and takes
/// one stranger in eight for one of them.
const FULL: f64 = 0.35;

pub struct Ghosts {
    /// The two filters, interleaved so that a lookup reads one cache line.
    words: Vec<[u64; 2]>,
    newer: usize,
    bits_set: u64,
}

impl Ghosts {
    pub fn new(slots: u32) -> Self {
        Self { words: vec![[0; 2]; (slots as usize / 16).max(1)], newer: 0, bits_set: 0 }
    }

    fn bits(&self, hash: u64) -> (usize, u64) {
        (crate::place(hash, self.words.len()), 1 << (hash % 64) | 1 << (hash / 64 % 64))
    }

    pub fn contains(&self, hash: u64) -> bool {
        let (place, bits) = self.bits(hash);
        self.words[place].iter().any(|word| word & bits == bits)
    }

    pub fn insert(&mut self, hash: u64) {
        let (place, bits) = self.bits(hash);
        let word = &mut self.words[place][self.newer];
        self.bits_set += u64::from((bits & !*word).count_ones());
        *word |= bits;
        if self.bits_set as f64 > FULL * 64.0 * self.words.len() as f64 {
            (self.newer, self.bits_set) = (1 - self.newer, 0);
            self.words.iter_mut().for_each(|words| words[self.newer] = 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash;

    #[test]
    fn recent_evictions_are_known_and_old_ones_fade() {
        let mut ghosts = Ghosts::new(10_000);
        (0..100_000).for_each(|block| ghosts.insert(hash(block)));
        let known =
            |blocks: std::ops::Range<u64>| blocks.filter(|block| ghosts.contains(hash(*block))).count();
        assert_eq!(known(92_000..100_000), 8000);
        assert!(known(0..8000) < 2000);
    }
}
