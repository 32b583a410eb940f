//! Which of a lane's rows of ids may have a block that is due for destage, in order, and which pages of tables are due.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use tierline_format::address::{BlockSet, Shard, ShardBlock};

use crate::util::bitmap::Bitmap;

const DETAILED_MAX: usize = 4096;

pub struct Due {
    chunks: Bitmap,
    /// For some of them, all the blocks that may be. That saves looking up the others.
    blocks: FxHashMap<usize, BlockSet>,
    /// Those with blocks on their way to the HDDs.
    busy: Bitmap,
    pub pages: BTreeSet<(Shard, ShardBlock)>,
}

impl Due {
    pub fn new(chunks: usize) -> Self {
        // With twice the room, churn never makes the table grow.
        let blocks = FxHashMap::with_capacity_and_hasher(2 * chunks.min(DETAILED_MAX), Default::default());
        Self { chunks: Bitmap::empty(chunks), blocks, busy: Bitmap::empty(chunks), pages: BTreeSet::new() }
    }

    pub fn count(&self) -> usize {
        self.chunks.count() + self.pages.len()
    }

    pub fn insert(&mut self, chunk: usize, block: usize) {
        if !self.chunks.contains(chunk) && self.blocks.len() < DETAILED_MAX {
            self.blocks.insert(chunk, BlockSet::default());
        }
        self.chunks.grow(chunk + 1);
        self.busy.grow(chunk + 1);
        self.chunks.insert(chunk);
        self.blocks.get_mut(&chunk).into_iter().for_each(|blocks| blocks.insert(block));
    }

    /// Whether it has blocks that may be taken now.
    pub fn has(&self, chunk: usize) -> bool {
        self.chunks.contains(chunk) && !self.busy.contains(chunk)
    }

    pub fn set_busy(&mut self, chunk: usize, is_busy: bool) {
        if is_busy { self.busy.insert(chunk) } else { self.busy.remove(chunk) }
    }

    pub fn next(&self, from: usize) -> Option<usize> {
        self.chunks.next(from)
    }

    pub fn blocks_of(&self, chunk: usize) -> BlockSet {
        self.blocks.get(&chunk).copied().unwrap_or(BlockSet::ALL)
    }

    /// How many of a chunk's blocks are known to be listed.
    pub fn count_in(&self, chunk: usize) -> usize {
        self.blocks.get(&chunk).map_or(0, |blocks| blocks.count() as usize)
    }

    pub fn take(&mut self, chunk: usize) -> BlockSet {
        self.chunks.remove(chunk);
        self.blocks.remove(&chunk).unwrap_or(BlockSet::ALL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunk_that_found_no_room_for_its_first_block_has_all_of_them_looked_at() {
        let mut due = Due::new(2 * DETAILED_MAX);
        (0..=DETAILED_MAX).for_each(|chunk| due.insert(chunk, 1));
        assert_eq!(due.take(0), BlockSet::of(1..2));
        due.insert(DETAILED_MAX, 2);
        assert_eq!(due.take(DETAILED_MAX), BlockSet::ALL);
    }
}
