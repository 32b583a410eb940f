//! A few numbers by key, which every reactor can see, and which are forgotten soon after they were last stored.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const WORDS: usize = 128;
/// A tick is 2^26 ns, and a word counts them in 16 bits.
const TICK_BITS: u32 = 26;
const TICKS_KEPT: u16 = 5;

/// A word is 24 bits of the key's hash, a time, and a value of 24 bits. A newcomer takes the place of whichever key hashes alike.
pub struct Recent([AtomicU64; WORDS]);

impl Default for Recent {
    fn default() -> Self {
        Self(std::array::from_fn(|_| 0.into()))
    }
}

impl Recent {
    fn word(&self, key: u64) -> (&AtomicU64, u64) {
        let hash = crate::hash(key);
        (&self.0[crate::place(hash, WORDS)], (hash | 1) << 40)
    }

    /// `now` is in nanoseconds.
    pub fn get(&self, key: u64, now: u64) -> Option<u32> {
        let (word, tag) = self.word(key);
        let word = word.load(Relaxed);
        let age = ((now >> TICK_BITS) as u16).wrapping_sub((word >> 24) as u16).wrapping_add(1);
        (word >> 40 == tag >> 40 && age <= TICKS_KEPT).then_some(word as u32 % (1 << 24))
    }

    pub fn put(&self, key: u64, value: u32, now: u64) {
        let (word, tag) = self.word(key);
        word.store(tag | u64::from((now >> TICK_BITS) as u16) << 24 | u64::from(value % (1 << 24)), Relaxed);
    }
}
