//! The blocks of a request, as the cache knows them.

use tierline_format::address::{Shard, ShardBlock, Span};

/// A span of a volume's chunk, with the id of each of its blocks.
#[derive(Clone, Copy)]
pub struct Blocks<'a> {
    pub shard: Shard,
    pub span: Span,
    /// [`ShardBlock::NONE`] for a block that is left out.
    pub ids: &'a [ShardBlock],
}

impl Blocks<'_> {
    pub fn id(&self, block: usize) -> ShardBlock {
        self.ids[block - self.span.first]
    }

    /// Each with its number in the chunk.
    pub fn iter(&self) -> impl Iterator<Item = (usize, ShardBlock)> + Clone {
        (self.span.first..).zip(self.ids.iter().copied()).filter(|(_, id)| *id != ShardBlock::NONE)
    }
}
