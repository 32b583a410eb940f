//! What a block target knows of an access that a plain cache does not: the request that it was part of.

use std::cell::Cell;

use crate::BLOCK_BYTES;

/// A read or a write, in one of six ranges of size or, if it starts where a recent request ended, in one of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind(pub(super) u8);

impl Kind {
    /// Blocks that are read without being asked for count as part of a stream of large reads.
    pub const UNASKED: Self = Self(14);
    /// A large write that goes on with a stream.
    pub const STREAMED: Self = Self(15);
    pub const METADATA: Self = Self(16);
    /// It leaves the cache with only some of the block's sectors.
    pub const PARTIAL: Self = Self(17);

    /// Of a block that is fetched along with a miss, by its chance of use.
    pub fn neighbour(level: usize) -> Self {
        Self(Self::PARTIAL.0 + 1 + level as u8)
    }

    pub fn is_neighbour(self) -> bool {
        self.neighbour_level().is_some()
    }

    pub(super) fn neighbour_level(self) -> Option<usize> {
        self.0.checked_sub(Self::PARTIAL.0 + 1).map(usize::from)
    }
}

/// Where a volume's last few requests ended.
#[derive(Default)]
pub struct Recents {
    ends: [Cell<u64>; 8],
    next: Cell<usize>,
}

impl Recents {
    pub fn classify(&self, write: bool, offset: u64, len: u64) -> Kind {
        let follows = self.ends.iter().any(|end| end.get() == offset) && offset > 0;
        self.ends[self.next.replace((self.next.get() + 1) % self.ends.len())].set(offset + len);
        let size = match (offset % BLOCK_BYTES + len).div_ceil(BLOCK_BYTES) {
            ..=1 => 0,
            2 => 1,
            3..=4 => 2,
            5..=8 => 3,
            9..=15 => 4,
            _ => 5,
        };
        let size = if follows { 6 + u8::from(size >= 4) } else { size };
        Kind(size * 2 + u8::from(write))
    }
}
