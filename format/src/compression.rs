//! The codecs that a volume can be compressed with.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use zstd::bulk::{Compressor, Decompressor};

use crate::VolumeId;

const ZSTD_LEVEL: i32 = 3;
const SAMPLED_BYTES: usize = 1024;

/// The number of each is stored with what it has compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Compression {
    #[default]
    Off = 0,
    Lz4 = 1,
    Zstd = 2,
}

impl Compression {
    pub const ALL: [Self; 3] = [Self::Off, Self::Lz4, Self::Zstd];

    pub fn name(self) -> &'static str {
        ["off", "lz4", "zstd"][self as usize]
    }
}

/// How a volume's blocks are compressed from now on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeCompression {
    pub volume: VolumeId,
    pub codec: Compression,
}

/// What the codecs keep from one call to the next.
#[derive(Default)]
pub struct Codecs {
    compressor: Option<Compressor<'static>>,
    decompressor: Option<Decompressor<'static>>,
    output: Vec<u8>,
}

impl Codecs {
    /// Returns `None` unless that takes at most `most` bytes.
    pub fn compress(&mut self, codec: Compression, plain: &[u8], most: usize) -> Option<&[u8]> {
        let Self { compressor, output, .. } = self;
        output.resize(output.len().max(lz4_flex::block::get_maximum_output_size(plain.len())), 0);
        let lz4 =
            |output: &mut [u8]| lz4_flex::block::compress_into(plain, output).ok().filter(|len| *len <= most);
        let len = match codec {
            Compression::Off => None,
            Compression::Lz4 => lz4(output),
            // LZ4 finds out much sooner that nothing repeats.
            Compression::Zstd if looks_random(plain) && lz4(output).is_none() => None,
            Compression::Zstd => {
                *compressor = compressor.take().or_else(|| Compressor::new(ZSTD_LEVEL).ok());
                compressor
                    .as_mut()?
                    .compress_to_buffer(plain, &mut output[..])
                    .ok()
                    .filter(|len| *len <= most)
            }
        };
        Some(&output[..len?])
    }

    /// Returns `None` unless it fills `plain` exactly. It takes no memory that depends on what it is given.
    pub fn decompress(&mut self, codec: Compression, packed: &[u8], plain: &mut [u8]) -> Option<()> {
        let len = match codec {
            Compression::Off => None,
            Compression::Lz4 => lz4_flex::block::decompress_into(packed, plain).ok(),
            Compression::Zstd => {
                self.decompressor = self.decompressor.take().or_else(|| Decompressor::new().ok());
                self.decompressor.as_mut()?.decompress_to_buffer(packed, plain).ok()
            }
        };
        (len? == plain.len()).then_some(())
    }
}

/// Whether two of its bytes are hardly more often alike than random ones.
fn looks_random(bytes: &[u8]) -> bool {
    let (mut counts, mut alike) = ([0; 256], 0);
    for byte in bytes.iter().step_by((bytes.len() / SAMPLED_BYTES) | 1).take(SAMPLED_BYTES) {
        alike += counts[usize::from(*byte)];
        counts[usize::from(*byte)] += 1;
    }
    alike < SAMPLED_BYTES * SAMPLED_BYTES / 2 / 256 * 3 / 2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zstd_takes_what_does_not_repeat_but_has_few_letters() {
        let (mut rng, mut codecs, mut noise) =
            (fastrand::Rng::with_seed(1), Codecs::default(), [0; 32 << 10]);
        rng.fill(&mut noise);
        let digits = noise.map(|byte| byte % 16);
        assert!(looks_random(&noise) && codecs.compress(Compression::Zstd, &noise, 28 << 10).is_none());
        assert!(codecs.compress(Compression::Zstd, &digits, 20 << 10).is_some());
        assert!(codecs.compress(Compression::Zstd, &noise[..8 << 10].repeat(4), 9 << 10).is_some());
    }
}
