//! A set of small integers that finds its next member quickly however sparse it is.

pub struct Bitmap {
    words: Vec<u64>,
    /// A bit for each word that is not zero.
    summary: Vec<u64>,
    count: usize,
}

impl Bitmap {
    pub fn empty(size: usize) -> Self {
        let words = size.div_ceil(64);
        Self { words: vec![0; words], summary: vec![0; words.div_ceil(64)], count: 0 }
    }

    /// Makes room for members below `size`.
    pub fn grow(&mut self, size: usize) {
        self.words.resize(self.words.len().max(size.div_ceil(64)), 0);
        self.summary.resize(self.words.len().div_ceil(64), 0);
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn contains(&self, bit: usize) -> bool {
        self.words.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 != 0)
    }

    pub fn count_in(&self, bits: std::ops::Range<usize>) -> usize {
        let below = |end: usize| {
            let part = self.words.get(end / 64).map_or(0, |word| word & !(u64::MAX << (end % 64)));
            self.words[..end / 64].iter().chain([&part]).map(|word| word.count_ones() as usize).sum::<usize>()
        };
        below(bits.end) - below(bits.start)
    }

    pub fn insert(&mut self, bit: usize) {
        self.set_word(bit / 64, self.words[bit / 64] | 1 << (bit % 64));
    }

    pub fn remove(&mut self, bit: usize) {
        self.set_word(bit / 64, self.words[bit / 64] & !(1 << (bit % 64)));
    }

    /// Removes a member, and says whether it was one.
    pub fn take(&mut self, bit: usize) -> bool {
        let was_member = self.contains(bit);
        if was_member {
            self.remove(bit);
        }
        was_member
    }

    pub fn insert_range(&mut self, bits: std::ops::Range<usize>) {
        let below =
            |end: usize, word: usize| !u64::MAX.unbounded_shl(end.saturating_sub(word * 64).min(64) as u32);
        for word in (bits.start / 64..bits.end.div_ceil(64)).filter(|_| !bits.is_empty()) {
            self.set_word(word, self.words[word] | below(bits.end, word) & !below(bits.start, word));
        }
    }

    pub fn words(&self) -> &[u64] {
        &self.words
    }

    pub fn set_word(&mut self, index: usize, word: u64) {
        let old = std::mem::replace(&mut self.words[index], word);
        self.count = self.count + word.count_ones() as usize - old.count_ones() as usize;
        let summary = &mut self.summary[index / 64];
        *summary = *summary & !(1 << (index % 64)) | u64::from(word != 0) << (index % 64);
    }

    /// The first member at or after `from`.
    pub fn next(&self, from: usize) -> Option<usize> {
        first_set(self.words.get(from / 64..=from / 64)?, from % 64).map(|bit| from / 64 * 64 + bit).or_else(
            || {
                let word = first_set(&self.summary, from / 64 + 1)?;
                Some(word * 64 + self.words[word].trailing_zeros() as usize)
            },
        )
    }

    /// The last member before `end`.
    pub fn previous(&self, end: usize) -> Option<usize> {
        let end = end.min(self.words.len() * 64);
        let in_word = last_set(&self.words[end / 64..], end % 64).map(|bit| end / 64 * 64 + bit);
        in_word.or_else(|| {
            last_set(&self.summary, end / 64).map(|word| word * 64 + self.words[word].ilog2() as usize)
        })
    }

    pub fn last(&self) -> Option<usize> {
        self.previous(usize::MAX)
    }

    /// As [`Self::next`], going round to the start.
    pub fn next_wrapping(&self, from: usize) -> Option<usize> {
        if self.count == 0 { None } else { self.next(from).or_else(|| self.next(0)) }
    }

    /// Removes and returns the first member at or after `from`.
    pub fn take_next(&mut self, from: usize) -> Option<usize> {
        self.next(from).inspect(|bit| self.remove(*bit))
    }
}

fn first_set(words: &[u64], from: usize) -> Option<usize> {
    let mut mask = u64::MAX << (from % 64);
    words.iter().enumerate().skip(from / 64).find_map(|(index, word)| {
        let word = word & std::mem::replace(&mut mask, u64::MAX);
        (word != 0).then(|| index * 64 + word.trailing_zeros() as usize)
    })
}

fn last_set(words: &[u64], end: usize) -> Option<usize> {
    words[..end.div_ceil(64)].iter().enumerate().rev().find_map(|(index, word)| {
        let word = word & !u64::MAX.unbounded_shl((end - index * 64).min(64) as u32);
        word.checked_ilog2().map(|bit| index * 64 + bit as usize)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn behaves_as_an_ordered_set() {
        let (mut rng, mut bitmap, mut model) =
            (fastrand::Rng::with_seed(1), Bitmap::empty(20_000), std::collections::BTreeSet::new());
        for _ in 0..50_000 {
            let bit = rng.usize(..20_000);
            if rng.u8(..5) < 2 {
                bitmap.insert(bit);
                model.insert(bit);
            } else {
                let next = model.range(bit..).next().copied().inspect(|next| _ = model.remove(next));
                assert_eq!(bitmap.take_next(bit), next);
            }
            if rng.u16(..500) == 0 {
                let bits = bit..(bit + rng.usize(..200)).min(20_000);
                bitmap.insert_range(bits.clone());
                model.extend(bits);
            }
            assert_eq!(bitmap.previous(bit), model.range(..bit).next_back().copied());
            assert_eq!((bitmap.count(), bitmap.last()), (model.len(), model.last().copied()));
        }
    }
}
