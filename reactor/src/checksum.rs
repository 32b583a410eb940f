//! The checksum of a data block.
//!
//! `crc-fast` multiplies 128 bits at a time unless there is AVX-512. Processors that have VPCLMULQDQ without that, such
//! as AMD's Zen 3, take 256, which halves the time. So here a block is folded into 16 bytes with the same remainder
//! (Gopal et al., "Fast CRC Computation for Generic Polynomials Using PCLMULQDQ Instruction", Intel, 2009).

use crc_fast::CrcAlgorithm::Crc32Autosar;

/// CRC-32/AUTOSAR.
pub fn block_checksum(block: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if let Ok(block) = block.try_into()
        && is_x86_feature_detected!("vpclmulqdq")
        && is_x86_feature_detected!("avx2")
        && !is_x86_feature_detected!("avx512vl")
    {
        // SAFETY: the processor has both features.
        return unsafe { wide::checksum(block) };
    }
    crc_fast::checksum(Crc32Autosar, block) as u32
}

#[cfg(target_arch = "x86_64")]
mod wide {
    use std::arch::x86_64::*;

    /// With its bits reversed, as are all polynomials here.
    const POLYNOMIAL: u32 = 0xf4ac_fb13_u32.reverse_bits();
    const LANES: usize = 8;

    const fn times_x_to_the(mut value: u32, mut power: usize) -> u32 {
        while power > 0 {
            (value, power) = ((value >> 1) ^ ((value & 1) * POLYNOMIAL), power - 1);
        }
        value
    }

    /// The factors that move the two halves of 16 bytes on by `bytes`.
    const fn factors(bytes: usize) -> [i64; 2] {
        [
            (times_x_to_the(1 << 31, 8 * bytes + 32) as i64) << 1,
            (times_x_to_the(1 << 31, 8 * bytes - 32) as i64) << 1,
        ]
    }

    /// What a byte leaves in the register after itself and `n` zeros, for each `n`.
    static REMAINDERS: [[u32; 256]; 16] = {
        let (mut table, mut index) = ([[0; 256]; 16], 0);
        while index < 16 * 256 {
            let (zeros, byte) = (index / 256, index % 256);
            table[zeros][byte] =
                times_x_to_the(if zeros == 0 { byte as u32 } else { table[zeros - 1][byte] }, 8);
            index += 1;
        }
        table
    };

    #[target_feature(enable = "avx2,vpclmulqdq")]
    fn fold(earlier: __m256i, [low, high]: [i64; 2], later: __m256i) -> __m256i {
        let by = _mm256_set_epi64x(high, low, high, low);
        let (low, high) =
            (_mm256_clmulepi64_epi128::<0x00>(earlier, by), _mm256_clmulepi64_epi128::<0x11>(earlier, by));
        _mm256_xor_si256(_mm256_xor_si256(low, later), high)
    }

    #[target_feature(enable = "avx2,vpclmulqdq")]
    pub fn checksum(block: &[u8; 4096]) -> u32 {
        let pieces = block.as_chunks::<32>().0;
        // SAFETY: a piece has the 32 bytes that are read.
        let load = |piece: usize| unsafe { _mm256_loadu_si256(pieces[piece].as_ptr().cast()) };
        let mut lanes = [_mm256_setzero_si256(); LANES];
        for (lane, sum) in lanes.iter_mut().enumerate() {
            *sum = load(lane);
        }
        lanes[0] = _mm256_xor_si256(lanes[0], _mm256_set_epi64x(0, 0, 0, u32::MAX.into()));
        for round in 1..pieces.len() / LANES {
            for (lane, sum) in lanes.iter_mut().enumerate() {
                *sum = fold(*sum, const { factors(32 * LANES) }, load(round * LANES + lane));
            }
        }
        for (width, by) in const { [(4, factors(128)), (2, factors(64)), (1, factors(32))] } {
            for lane in 0..width {
                lanes[lane] = fold(lanes[lane], by, lanes[lane + width]);
            }
        }
        let last = fold(lanes[0], const { factors(16) }, _mm256_permute2x128_si256::<1>(lanes[0], lanes[0]));
        let rest = u128::from(_mm256_extract_epi64::<1>(last) as u64) << 64
            | u128::from(_mm256_extract_epi64::<0>(last) as u64);
        !rest
            .to_be_bytes()
            .iter()
            .zip(&REMAINDERS)
            .fold(0, |sum, (byte, table)| sum ^ table[usize::from(*byte)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn checksum_is_the_standard_one_at_any_alignment() {
        assert_eq!(block_checksum(b"123456789"), 0x1697_d06a);
        let (mut rng, mut bytes) = (fastrand::Rng::with_seed(1), [0; 4096 + 64]);
        for start in 0..64 {
            let block = &bytes[start..][..4096];
            assert_eq!(u64::from(block_checksum(block)), crc_fast::checksum(Crc32Autosar, block));
            rng.fill(&mut bytes);
        }
    }
}
