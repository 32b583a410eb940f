//! XTS-AES-256 (IEEE 1619) over whole pages.
//!
//! The `aes` crate does the rounds, for a whole page at once. The `xts-mode` crate calls it for every 16 bytes, which takes
//! more than ten times as long, so the masks are made here and a test compares the two.

use std::sync::Arc;

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes256, Block};

use crate::ALIGNMENT;

const PAGE_BYTES: usize = ALIGNMENT;
/// The low terms of the field's polynomial.
const POLYNOMIAL: u128 = 0x87;

type Page = [u8; PAGE_BYTES];

struct Keys {
    data: Aes256,
    tweak: Aes256,
}

/// Encrypts the pages of one device. Each 16 bytes change on their own, so a torn page is still a mix of old and new sectors.
#[derive(Clone)]
pub struct PageCipher {
    keys: Arc<Keys>,
    /// The high half of each tweak. The page's number is the low half.
    device: u64,
}

impl PageCipher {
    /// The first key is for the data, and the second for the tweak.
    pub fn new(keys: &[[u8; 32]; 2]) -> Self {
        let [data, tweak] = keys.each_ref().map(|key| Aes256::new(key.into()));
        Self { keys: Arc::new(Keys { data, tweak }), device: 0 }
    }

    #[must_use]
    pub fn for_device(&self, device: u64) -> Self {
        Self { keys: self.keys.clone(), device }
    }

    /// Whether the two make the same of every page.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.keys, &other.keys) && self.device == other.device
    }

    /// For whole pages, of which the first has the number `first`.
    pub fn encrypt(&self, first: u64, pages: &mut [u8]) {
        self.each_page(first, pages, |blocks| self.keys.data.encrypt_blocks(blocks));
    }

    pub fn decrypt(&self, first: u64, pages: &mut [u8]) {
        self.each_page(first, pages, |blocks| self.keys.data.decrypt_blocks(blocks));
    }

    fn each_page(&self, first: u64, pages: &mut [u8], rounds: impl Fn(&mut [Block])) {
        let (pages, rest) = pages.as_chunks_mut::<PAGE_BYTES>();
        assert!(rest.is_empty(), "only whole pages can be encrypted");
        for (number, page) in (first..).zip(pages) {
            let mut tweak = Block::from((u128::from(self.device) << 64 | u128::from(number)).to_le_bytes());
            self.keys.tweak.encrypt_block(&mut tweak);
            let rounds = |page: &mut Page| rounds(Block::slice_as_chunks_mut(page).0);
            between_masks(u128::from_le_bytes(tweak.into()), page, rounds);
        }
    }
}

fn masks_from(first: u128) -> impl Iterator<Item = u128> {
    std::iter::successors(Some(first), |mask| Some(mask << 1 ^ ((mask >> 127) * POLYNOMIAL)))
}

fn between_masks(first: u128, page: &mut Page, rounds: impl Fn(&mut Page)) {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has the feature.
        return unsafe { wide::between_masks(first, page, rounds) };
    }
    between_masks_portably(first, page, rounds);
}

fn between_masks_portably(first: u128, page: &mut Page, rounds: impl Fn(&mut Page)) {
    let mask = |page: &mut Page| {
        for (block, mask) in page.as_chunks_mut().0.iter_mut().zip(masks_from(first)) {
            *block = (u128::from_le_bytes(*block) ^ mask).to_le_bytes();
        }
    };
    mask(page);
    rounds(page);
    mask(page);
}

#[cfg(target_arch = "x86_64")]
mod wide {
    use std::arch::x86_64::*;

    use super::{PAGE_BYTES, Page, masks_from};

    /// This many registers have sixteen masks, so the next sixteen are a shift by two whole bytes away.
    const LANES: usize = 8;

    #[target_feature(enable = "avx2")]
    fn times_x_to_the_16(masks: __m256i) -> __m256i {
        let carry = _mm256_bsrli_epi128::<14>(masks);
        let low = _mm256_xor_si256(carry, _mm256_slli_epi64::<1>(carry));
        let high = _mm256_xor_si256(_mm256_slli_epi64::<2>(carry), _mm256_slli_epi64::<7>(carry));
        _mm256_xor_si256(_mm256_bslli_epi128::<2>(masks), _mm256_xor_si256(low, high))
    }

    #[target_feature(enable = "avx2")]
    fn apply(masks: __m256i, piece: &mut [u8; 32]) {
        let piece = piece.as_mut_ptr().cast();
        // SAFETY: a piece has the 32 bytes that are read and written.
        unsafe { _mm256_storeu_si256(piece, _mm256_xor_si256(_mm256_loadu_si256(piece), masks)) };
    }

    #[target_feature(enable = "avx2")]
    pub fn between_masks(first: u128, page: &mut Page, rounds: impl Fn(&mut Page)) {
        let (mut masks, mut start) = ([_mm256_setzero_si256(); PAGE_BYTES / 32], masks_from(first));
        for (index, piece) in page.as_chunks_mut().0.iter_mut().enumerate() {
            masks[index] = if index < LANES {
                let [low, high] = [(); 2].map(|()| start.next().unwrap_or(0));
                _mm256_set_epi64x((high >> 64) as i64, high as i64, (low >> 64) as i64, low as i64)
            } else {
                times_x_to_the_16(masks[index - LANES])
            };
            apply(masks[index], piece);
        }
        rounds(page);
        for (piece, masks) in page.as_chunks_mut().0.iter_mut().zip(masks) {
            apply(masks, piece);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_come_out_as_another_implementation_makes_them_and_decrypt_again() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20 {
            let (mut keys, mut plain) = ([[0; 32]; 2], [0; 3 * PAGE_BYTES]);
            rng.fill(keys.as_flattened_mut());
            rng.fill(&mut plain);
            let (device, first) = (rng.u64(..), rng.u64(..1 << 52));
            let (ours, mut pages, mut expected) = (PageCipher::new(&keys).for_device(device), plain, plain);
            let theirs = xts_mode::Xts128::new(ours.keys.data.clone(), ours.keys.tweak.clone());
            let first_tweak = u128::from(device) << 64 | u128::from(first);
            theirs.encrypt_area(&mut expected, PAGE_BYTES, first_tweak, xts_mode::get_tweak_default);
            ours.encrypt(first, &mut pages);
            assert!(pages == expected);
            ours.decrypt(first, &mut pages);
            assert!(pages == plain);
        }
    }

    #[test]
    fn masks_are_the_same_on_every_processor() {
        let (first, mut pages) = (fastrand::Rng::with_seed(1).u128(..), [[7; PAGE_BYTES]; 2]);
        between_masks(first, &mut pages[0], |page| page.fill(1));
        between_masks_portably(first, &mut pages[1], |page| page.fill(1));
        assert!(pages[0] == pages[1]);
    }
}
