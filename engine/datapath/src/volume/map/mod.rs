//! A lane's part of the volume maps: for each layer, which pool chunk holds each chunk of a volume, and which of its
//! blocks.
//!
//! Each volume chunk is mapped by one shard, to pool chunks of that same shard, so a request stays on one
//! reactor from the map to the devices. The directory of leaves is in memory; the leaves are paged in
//! through the cache.

mod directory;
mod rows;
mod space;
mod update;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;

use tierline_format::address::{BlockSet, PoolChunk, Shard};
pub use tierline_format::chunk::{LayerChunk, VolumeChunk};
use tierline_format::table::{self, Kind, LeafEntry, NO_ROW};
use tierline_format::{Failure, LayerId};
use tierline_policies::caching::CachingPolicy;
use zerocopy::little_endian::U64;

pub use self::directory::{Directory, Spread};
pub use self::rows::Rows;
pub use self::space::{Space, Wish};
use crate::cache::Cache;
use crate::store::context::Context;
use crate::store::paged::{PageId, Paged};

/// What a layer has of a chunk. Its other blocks are as the layers below have them, or else zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mapping {
    pub chunk: Option<PoolChunk>,
    pub written: BlockSet,
    /// Those of them whose last write was random.
    pub random: BlockSet,
    /// Discarded, where a layer below has data. In a remote cache, unallocated at the origin.
    pub hidden: BlockSet,
}

impl Mapping {
    pub fn of(shard: Shard, entry: &LeafEntry) -> Self {
        let set = |words: [U64; 4]| BlockSet(words.map(|word| word.get()));
        let (row, written, marked) = (entry.row.get(), set(entry.written), set(entry.marked));
        let chunk = (row != NO_ROW).then_some(PoolChunk { shard, row });
        Self { chunk, written, random: marked.common(written), hidden: marked.without(written) }
    }

    /// The blocks for which no layer below counts.
    pub fn covered(&self) -> BlockSet {
        self.written.union(self.hidden)
    }

    /// Whether a write to `blocks` would leave it as it is.
    pub fn has_noted(&self, blocks: BlockSet, is_random: bool) -> bool {
        let alike = if is_random { self.random } else { self.written.without(self.random) };
        blocks.without(alike).is_empty()
    }
}

/// Some blocks of a chunk, and the layer that has them.
#[derive(Clone, Copy, Debug)]
pub struct FoundBlocks {
    pub layer: LayerId,
    pub chunk: PoolChunk,
    pub blocks: BlockSet,
    /// All that the layer has there.
    pub written: BlockSet,
}

/// A search for blocks of a chunk, from the top of some layers down.
pub struct Descent<'a> {
    pub at: VolumeChunk,
    pub layers: &'a [LayerId],
    pub wanted: BlockSet,
}

pub struct Maps {
    lane: Rc<Context>,
    cache: Rc<Cache>,
    /// For each of the lane's shards.
    spaces: Vec<RefCell<Space>>,
    pub leaves: Paged,
}

impl Maps {
    /// The journal room for mapping a chunk and then updating it, or for replacing two entries, as records and bursts.
    pub const RESERVATION: (usize, usize) = (24, 2);

    pub fn new(lane: Rc<Context>, cache: Rc<Cache>, spaces: Vec<Space>, leaves_wanted: usize) -> Self {
        let spaces = spaces.into_iter().map(RefCell::new).collect();
        Self { lane, cache, spaces, leaves: Paged::new(Kind::Leaf, leaves_wanted) }
    }

    pub fn space(&self, shard: Shard) -> RefMut<'_, Space> {
        self.spaces[self.lane.place_of(shard)].borrow_mut()
    }

    pub fn directory(&self, shard: Shard) -> RefMut<'_, Directory> {
        RefMut::map(self.space(shard), |space| &mut space.directory)
    }

    /// See [`Space::reserve`].
    pub fn reserve(&self, shard: Shard, reservations: &[(LayerId, u32)]) -> u64 {
        let lacking = self.space(shard).reserve(reservations);
        self.note_utilization(shard);
        lacking
    }

    fn note_utilization(&self, shard: Shard) {
        let space = self.space(shard);
        self.lane.utilization.note(shard, space.rows.used() + space.promised(), self.lane.geometry.data_rows);
    }

    /// The highest of `layers` that has an entry for a chunk, as its place among them. With `Err` of a leaf, that has
    /// to be loaded first.
    fn look(&self, at: VolumeChunk, layers: &[LayerId]) -> Option<Result<(usize, Mapping), PageId>> {
        let (place, leaf) = self.directory(at.shard).find(at, layers)?;
        let leaf = PageId(at.shard, leaf);
        let mapping = self.leaves.look(leaf, |page| Mapping::of(at.shard, &table::entries(page)[at.entry()]));
        Some(mapping.map(|mapping| (place, mapping)).ok_or(leaf))
    }

    fn is_sound(&self, mapping: &Mapping) -> bool {
        mapping
            .chunk
            .map_or(mapping.written.is_empty(), |chunk| self.lane.groups.layout.is_data_row(chunk.row))
    }

    async fn find(
        &self,
        at: VolumeChunk,
        layers: &[LayerId],
        policy: CachingPolicy,
    ) -> Result<Option<(usize, Mapping)>, Failure> {
        loop {
            match self.look(at, layers) {
                None => return Ok(None),
                Some(Ok(found)) if self.is_sound(&found.1) => return Ok(Some(found)),
                Some(Ok(_)) => return Err(Failure::Checksum),
                Some(Err(leaf)) => self.leaves.load(&*self.cache, leaf, policy).await?,
            }
        }
    }

    /// It is empty if the layer has no entry.
    pub async fn get(&self, chunk: LayerChunk, policy: CachingPolicy) -> Result<Mapping, Failure> {
        Ok(self.find(chunk.at, &[chunk.layer], policy).await?.unwrap_or_default().1)
    }

    /// The next layer that has some of the blocks that are still wanted.
    pub async fn descend(
        &self,
        descent: &mut Descent<'_>,
        policy: CachingPolicy,
    ) -> Result<Option<FoundBlocks>, Failure> {
        while !descent.wanted.is_empty()
            && let Some(found) = self.find(descent.at, descent.layers, policy).await?
        {
            if let Some(found_blocks) = descent.pass(found) {
                return Ok(Some(found_blocks));
            }
        }
        Ok(None)
    }

    /// The same, as far as the leaves in memory go.
    pub fn descend_in_memory(&self, descent: &mut Descent<'_>) -> Option<FoundBlocks> {
        while !descent.wanted.is_empty() {
            let found =
                self.look(descent.at, descent.layers)?.ok().filter(|found| self.is_sound(&found.1))?;
            if let Some(found_blocks) = descent.pass(found) {
                return Some(found_blocks);
            }
        }
        None
    }

    /// Which of the wanted blocks have data.
    pub async fn written(
        &self,
        mut descent: Descent<'_>,
        policy: CachingPolicy,
    ) -> Result<BlockSet, Failure> {
        let mut written = BlockSet::default();
        while let Some(found_blocks) = self.descend(&mut descent, policy).await? {
            written = written.union(found_blocks.blocks);
        }
        Ok(written)
    }

    /// The first row from `from` on for which any of the layers has an entry.
    pub fn next_mapped(&self, shard: Shard, layers: &[LayerId], from: u32) -> Option<VolumeChunk> {
        let directory = self.directory(shard);
        let (family, row) = layers.iter().filter_map(|layer| directory.next_mapped(*layer, from)).min()?;
        Some(VolumeChunk { family, shard, row })
    }
}

impl Descent<'_> {
    fn pass(&mut self, (place, mapping): (usize, Mapping)) -> Option<FoundBlocks> {
        let (layer, blocks) = (self.layers[place], mapping.written.common(self.wanted));
        (self.layers, self.wanted) = (&self.layers[place + 1..], self.wanted.without(mapping.covered()));
        let chunk = mapping.chunk.filter(|_| !blocks.is_empty())?;
        Some(FoundBlocks { layer, chunk, blocks, written: mapping.written })
    }
}
