//! The units and address spaces of a pool.
//!
//! A shard has two kinds of 32-bit block numbers, each in rows of 256. A block's **id** is what the maps and the caches
//! know it by, and stays the same when it moves. Its **place** is where the HDDs have it: a row of places is a stripe.

use std::ops::Range;

use tierline_policies::eviction::PAGE_BLOCKS;

pub const SECTOR_BYTES: usize = 512;
pub const BLOCK_BYTES: usize = 4096;
pub const CHUNK_BLOCKS: usize = 256;
pub const CHUNK_BYTES: usize = CHUNK_BLOCKS * BLOCK_BYTES;

/// The ids of later rows are the addresses under which the caches keep the pages of tables.
pub const ID_ROWS_MAX: u32 = (1 << 24) - (1 << 18);

/// A block's id, together with its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolBlock(pub u64);

/// One of the fixed number of parts of a pool. Each has its own maps, free space and cache slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shard(pub u8);

/// A place for one block in a shard's part of the SSD cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CacheSlot(pub u32);

/// The blocks of one of a chunk's 64 KiB pages.
pub fn page_blocks(page: usize) -> Range<usize> {
    page * PAGE_BLOCKS..(page + 1) * PAGE_BLOCKS
}

/// A block's id in its shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardBlock(pub u64);

impl ShardBlock {
    /// No block has it.
    pub const NONE: Self = Self(0);

    pub fn new(row: u32, block: usize) -> Self {
        Self(u64::from(row) * CHUNK_BLOCKS as u64 + block as u64)
    }

    pub fn row(self) -> u32 {
        (self.0 / CHUNK_BLOCKS as u64) as u32
    }

    pub fn within_chunk(self) -> usize {
        (self.0 % CHUNK_BLOCKS as u64) as usize
    }
}

/// Where a shard's stripes have a block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StoreBlock(pub u32);

impl StoreBlock {
    /// No stripe has it.
    pub const NONE: Self = Self(0);

    pub fn new(row: u32, block: usize) -> Self {
        Self(row * CHUNK_BLOCKS as u32 + block as u32)
    }

    pub fn row(self) -> u32 {
        self.0 / CHUNK_BLOCKS as u32
    }

    pub fn within_stripe(self) -> usize {
        self.0 as usize % CHUNK_BLOCKS
    }
}

/// The numbers of the bits that are set in a word.
pub fn bits(word: u64) -> impl Iterator<Item = usize> + Clone {
    let rest = std::iter::successors(Some(word), |bits| Some(bits & bits.wrapping_sub(1)));
    rest.take_while(|bits| *bits != 0).map(|bits| bits.trailing_zeros() as usize)
}

/// Some of a block's eight sectors, one bit each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sectors(pub u8);

impl Sectors {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(0xff);

    /// Copies into `block` the sectors that it lacks, that is, those not in `self`.
    pub fn fill_rest(self, block: &mut [u8], from: &[u8]) {
        let pairs = block.chunks_mut(SECTOR_BYTES).zip(from.chunks(SECTOR_BYTES)).enumerate();
        for (_, (sector, from)) in pairs.filter(|(index, _)| self.0 & 1 << index == 0) {
            sector.copy_from_slice(from);
        }
    }
}

/// The blocks of one chunk that a request touches, and how much it covers of the first and the last.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub first: usize,
    pub end: usize,
    head: Sectors,
    tail: Sectors,
}

impl Span {
    /// For `len` bytes at a volume's `offset`, which must be whole sectors within one chunk.
    pub fn of_bytes(offset: u64, len: usize) -> Self {
        let start = (offset % CHUNK_BYTES as u64) as usize;
        let end = start + len;
        debug_assert!(len > 0 && end <= CHUNK_BYTES);
        Self {
            first: start / BLOCK_BYTES,
            end: end.div_ceil(BLOCK_BYTES),
            head: Sectors(0xff << (start % BLOCK_BYTES / SECTOR_BYTES)),
            tail: Sectors(0xff >> ((end.next_multiple_of(BLOCK_BYTES) - end) / SECTOR_BYTES)),
        }
    }

    pub fn whole(blocks: Range<usize>) -> Self {
        Self { first: blocks.start, end: blocks.end, head: Sectors::ALL, tail: Sectors::ALL }
    }

    pub fn blocks(self) -> Range<usize> {
        self.first..self.end
    }

    /// What it has of some of its blocks.
    pub fn part(self, blocks: Range<usize>) -> Self {
        let [head, tail] = [(blocks.start == self.first, self.head), (blocks.end == self.end, self.tail)]
            .map(|(is_end, sectors)| if is_end { sectors } else { Sectors::ALL });
        Self { first: blocks.start, end: blocks.end, head, tail }
    }

    pub fn pages(self) -> Range<usize> {
        self.first / PAGE_BLOCKS..self.end.div_ceil(PAGE_BLOCKS)
    }

    pub fn sectors(self, block: usize) -> Sectors {
        let head = if block == self.first { self.head } else { Sectors::ALL };
        let tail = if block + 1 == self.end { self.tail } else { Sectors::ALL };
        Sectors(head.0 & tail.0)
    }

    /// The blocks that are covered only in part: none, one or both of the ends.
    pub fn partial_blocks(self) -> impl Iterator<Item = usize> {
        let ends = [self.first, self.end - 1].into_iter().take(self.end - self.first);
        ends.filter(move |block| self.sectors(*block) != Sectors::ALL)
    }

    /// Notes that the first or the last block now has these sectors too.
    pub fn widen(&mut self, block: usize, sectors: Sectors) {
        if block == self.first {
            self.head.0 |= sectors.0;
        }
        if block + 1 == self.end {
            self.tail.0 |= sectors.0;
        }
    }

    /// Where a block is in a buffer that holds the span.
    pub fn bytes(self, block: usize) -> Range<usize> {
        block_bytes(block - self.first)
    }
}

/// Where the block at `position` is in a buffer.
pub fn block_bytes(position: usize) -> Range<usize> {
    position * BLOCK_BYTES..(position + 1) * BLOCK_BYTES
}

/// Some of a chunk's blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct BlockSet(pub [u64; CHUNK_BLOCKS / 64]);

impl BlockSet {
    pub const ALL: Self = Self([u64::MAX; _]);

    pub fn of(blocks: Range<usize>) -> Self {
        let below = |end: usize, word: usize| match end.saturating_sub(word * 64) {
            bits @ ..64 => (1 << bits) - 1,
            _ => u64::MAX,
        };
        Self(std::array::from_fn(|word| below(blocks.end, word) & !below(blocks.start, word)))
    }

    pub fn contains(&self, block: usize) -> bool {
        self.0[block / 64] & 1 << (block % 64) != 0
    }

    pub fn insert(&mut self, block: usize) {
        self.0[block / 64] |= 1 << (block % 64);
    }

    pub fn remove(&mut self, block: usize) {
        self.0[block / 64] &= !(1 << (block % 64));
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub fn common(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & other.0[word]))
    }

    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        (0..self.0.len()).flat_map(move |word| bits(self.0[word]).map(move |bit| word * 64 + bit))
    }

    /// Its blocks, in runs.
    pub fn runs(self) -> impl Iterator<Item = Range<usize>> {
        let starts = self.iter().filter(move |block| *block == 0 || !self.contains(block - 1));
        starts.map(move |first| {
            first..(first..CHUNK_BLOCKS).find(|end| !self.contains(*end)).unwrap_or(CHUNK_BLOCKS)
        })
    }

    pub fn without(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn span_knows_the_sectors_of_its_ends() {
        let span = Span::of_bytes(CHUNK_BYTES as u64 + 3584, 5120);
        assert_eq!(span.blocks().map(|block| span.sectors(block).0).collect::<Vec<_>>(), [0x80, 0xff, 0x01]);
        assert_eq!(span.partial_blocks().collect::<Vec<_>>(), [0, 2]);

        let mut inside = Span::of_bytes(4096 + 1024, 1024);
        assert_eq!((inside.sectors(1), inside.partial_blocks().count()), (Sectors(0x0c), 1));
        inside.widen(1, Sectors(0x81));
        assert_eq!(inside.sectors(1), Sectors(0x8d));
    }

    #[test]
    fn block_set_of_a_range_holds_exactly_that_range() {
        for range in [0..0, 0..1, 63..65, 64..128, 5..256, 0..256] {
            let set = BlockSet::of(range.clone());
            assert!(set.iter().eq(range.clone()));
            assert!((0..256).all(|block| set.contains(block) == range.contains(&block)));
        }
    }
}
