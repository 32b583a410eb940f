//! What the copy of a volume may lack.

use std::collections::BTreeMap;
use std::ops::Range;

use tierline_format::LayerId;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BYTES};

use super::VolumeHandle;

const BLOCK: u64 = BLOCK_BYTES as u64;
const CHUNK: u64 = CHUNK_BYTES as u64;
/// A longer change is noted as a range.
const CHANGE_CHUNKS_MAX: u64 = 64;
/// More become one, which covers them all.
const RANGES_MAX: usize = 4096;

/// A snapshot that the copy is like.
#[derive(Clone, Copy, Debug)]
pub struct Base {
    pub snapshot: VolumeHandle,
    /// The highest layer that it shares with the original.
    pub common: Option<LayerId>,
}

#[derive(Clone, Debug, Default)]
pub struct Backlog {
    /// Of chunks, most of which may be empty.
    pub ranges: Vec<Range<u64>>,
    /// Whether the copy has nothing in the last of those.
    pub(super) is_cleared: bool,
    /// By chunk.
    pub blocks: BTreeMap<u64, BlockSet>,
    /// Chunks in which it lacks only what differs from its base.
    pub differences: Option<(Range<u64>, Base)>,
}

impl Backlog {
    pub fn everything(size_bytes: u64) -> Self {
        Self { ranges: std::iter::once(0..size_bytes.div_ceil(CHUNK)).collect(), ..Self::default() }
    }

    pub fn differences(size_bytes: u64, base: Base) -> Self {
        Self { differences: Some((0..size_bytes.div_ceil(CHUNK), base)), ..Self::default() }
    }

    pub fn note(&mut self, bytes: Range<u64>) {
        let chunks = bytes.start / CHUNK..bytes.end.div_ceil(CHUNK);
        if chunks.end - chunks.start > CHANGE_CHUNKS_MAX {
            return self.add_range(chunks);
        }
        for chunk in chunks {
            let within = |offset: u64| offset.saturating_sub(chunk * CHUNK).min(CHUNK) as usize;
            self.add_blocks(
                chunk,
                BlockSet::of(within(bytes.start) / BLOCK_BYTES..within(bytes.end).div_ceil(BLOCK_BYTES)),
            );
        }
    }

    fn add_range(&mut self, mut chunks: Range<u64>) {
        if self.ranges.len() == RANGES_MAX {
            chunks = self.ranges.drain(..).fold(chunks, |a, b| a.start.min(b.start)..a.end.max(b.end));
        }
        self.ranges.push(chunks);
        self.is_cleared = false;
    }

    fn add_blocks(&mut self, chunk: u64, blocks: BlockSet) {
        let noted = self.blocks.entry(chunk).or_default();
        *noted = noted.union(blocks);
    }

    pub fn add(&mut self, other: Self) {
        other.ranges.into_iter().for_each(|chunks| self.add_range(chunks));
        other.blocks.into_iter().for_each(|(chunk, blocks)| self.add_blocks(chunk, blocks));
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.blocks.is_empty() && self.differences.is_none()
    }

    /// With all of its ranges, empty or not.
    pub fn bytes(&self) -> u64 {
        let ranges: u64 = self
            .ranges
            .iter()
            .chain(self.differences.iter().map(|(chunks, _)| chunks))
            .map(|chunks| (chunks.end - chunks.start) * CHUNK)
            .sum();
        ranges + self.blocks.values().map(|blocks| blocks.count() * BLOCK).sum::<u64>()
    }
}
