//! Where everything is in a pool's two groups.
//!
//! ```text
//! HDD group     anchors | journal | pool address space: metadata rows, then data rows
//! cache group   anchors | journal | a slot table for each shard | the slots of each shard
//! ```
//!
//! A pool with a cache uses the journal there. The one on the HDDs is for when it has none.

use serde::{Deserialize, Serialize};

use super::table::{Area, ENTRIES_PER_PAGE, Kind, PAYLOAD_BYTES};
use crate::Error;
use crate::address::{
    BLOCK_BYTES, CHUNK_BLOCKS, CHUNK_BYTES, CacheSlot, PoolBlock, PoolChunk, Shard, ShardBlock,
};

const BLOCK: u64 = BLOCK_BYTES as u64;
const CHUNK: u64 = CHUNK_BYTES as u64;

const SHARDS_MAX: u32 = 64;
/// A slot names its block in 32 bits, and all ones means none.
const ROWS_MAX: u32 = (1 << 24) - 1;
/// The index keeps at least four bits of each word for a tag.
pub(super) const SLOTS_MAX: u32 = (1 << 28) - 1;
/// Enough for the largest reservation twice over.
const JOURNAL_PAGES_MIN: u32 = 64;
/// For each lane there can be: two copies, for each of two alternating epochs.
const ANCHOR_PAGES_PER_SHARD: u64 = 4;

/// Overrides of what a new pool would choose. Small values make rare events common in tests.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tuning {
    pub shards: Option<u32>,
    pub journal_pages: Option<u32>,
    pub slots_max: Option<u32>,
}

/// Every count but `shards` is for one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Geometry {
    pub shards: u32,
    pub rows: u32,
    pub hdd_journal_pages: u32,
    /// 0 without a cache.
    pub slots: u32,
    pub cache_journal_pages: u32,
}

impl Geometry {
    /// `cache_bytes` is 0 without a cache.
    pub fn plan(hdd_bytes: u64, cache_bytes: u64, tuning: Tuning) -> Result<Self, Error> {
        // More shards use more cores, but each must have enough of the cache and of the free space for
        // chance to treat them alike.
        let by_size =
            if cache_bytes > 0 { (cache_bytes >> 28).min(hdd_bytes >> 30) } else { hdd_bytes >> 34 };
        let wanted = by_size.max(hdd_bytes >> 43).max(cache_bytes >> 38).clamp(2, SHARDS_MAX.into());
        let shards = tuning.shards.unwrap_or(1 << wanted.ilog2());
        let mut geometry = Self { shards, rows: 0, hdd_journal_pages: 0, slots: 0, cache_journal_pages: 0 };
        geometry.hdd_journal_pages = geometry.journal_pages_for(hdd_bytes / 1024, 4096, tuning);
        let rows = hdd_bytes.saturating_sub(geometry.pool_start()) / u64::from(shards) / CHUNK;
        geometry.rows = rows.try_into().unwrap_or(u32::MAX);
        let geometry = geometry.with_cache(cache_bytes, tuning);
        geometry.check(hdd_bytes, cache_bytes).map_err(|reason| Error::Invalid(reason.into()))?;
        Ok(geometry)
    }

    /// The same HDDs under another cache. The result has yet to be checked.
    pub(crate) fn with_cache(self, cache_bytes: u64, tuning: Tuning) -> Self {
        let mut geometry = Self { slots: 0, cache_journal_pages: 0, ..self };
        if cache_bytes > 0 {
            geometry.cache_journal_pages = self.journal_pages_for(cache_bytes / 128, 65_536, tuning);
            let blocks =
                cache_bytes.saturating_sub(geometry.slot_tables_start()) / u64::from(self.shards) / BLOCK;
            let slots = blocks - blocks.div_ceil(ENTRIES_PER_PAGE as u64 + 1);
            geometry.slots = slots.min(tuning.slots_max.unwrap_or(u32::MAX).into()) as u32 / 64 * 64;
        }
        geometry
    }

    fn journal_pages_for(&self, bytes: u64, most: u64, tuning: Tuning) -> u32 {
        tuning.journal_pages.unwrap_or((bytes / u64::from(self.shards) / BLOCK).clamp(512, most) as u32)
    }

    /// Makes sure that every offset computed here lies inside its group.
    pub fn check(&self, hdd_bytes: u64, cache_bytes: u64) -> Result<(), &'static str> {
        let journal_fits = |pages| (JOURNAL_PAGES_MIN..=1 << 20).contains(&pages);
        let has_cache = cache_bytes > 0;
        if !self.shards.is_power_of_two() || self.shards > SHARDS_MAX {
            Err("the number of shards is not a power of two up to 64")
        } else if !journal_fits(self.hdd_journal_pages)
            || (has_cache && !journal_fits(self.cache_journal_pages))
        {
            Err("the journal's size is out of range")
        } else if self.rows > ROWS_MAX || self.slots > SLOTS_MAX {
            Err("a pool takes less than 1 PiB of HDD and 64 TiB of cache")
        } else if self.rows <= self.metadata_rows() || self.hdd_offset(PoolBlock(self.blocks())) > hdd_bytes {
            Err("the HDDs are too small for a pool")
        } else if has_cache != (self.slots > 0)
            || !self.slots.is_multiple_of(64)
            || (has_cache && self.cache_end() > cache_bytes)
        {
            Err("the SSDs are too small for a cache")
        } else {
            Ok(())
        }
    }

    pub fn has_cache(&self) -> bool {
        self.slots > 0
    }

    /// What volumes can fill.
    pub fn capacity_bytes(&self) -> u64 {
        u64::from(self.data_rows()) * u64::from(self.shards) * CHUNK
    }

    pub fn cache_blocks(&self) -> u64 {
        u64::from(self.slots) * u64::from(self.shards)
    }

    /// The RAM that the pool needs once its cache and its volumes are full.
    pub fn memory_bytes(&self) -> u64 {
        let for_owners = if self.has_cache() { 4 } else { 0 };
        self.cache_blocks() * 16 + self.capacity_bytes() / CHUNK * (5 + 4 * for_owners) / 4
    }

    pub(crate) fn all_shards(&self) -> impl Iterator<Item = Shard> + use<> {
        (0..self.shards as u8).map(Shard)
    }

    fn blocks(&self) -> u64 {
        u64::from(self.rows) * u64::from(self.shards) * CHUNK_BLOCKS as u64
    }

    pub(crate) fn data_rows(&self) -> u32 {
        self.rows - self.metadata_rows()
    }

    // The journal, at the start of its group.

    pub(crate) fn journal_pages(&self) -> u32 {
        if self.has_cache() { self.cache_journal_pages } else { self.hdd_journal_pages }
    }

    /// Where a lane's two anchors are.
    pub(crate) fn anchors_offset(&self, epoch: u64, lane: u32) -> u64 {
        (u64::from(lane) * ANCHOR_PAGES_PER_SHARD + epoch % 2 * 2) * BLOCK
    }

    /// The offset and the number of pages of a lane's ring.
    pub(crate) fn ring(&self, lane: u32, lanes: u32) -> (u64, u64) {
        let pages = u64::from(self.journal_pages()) * u64::from(self.shards) / u64::from(lanes);
        (self.journal_end(0) + u64::from(lane) * pages * BLOCK, pages)
    }

    fn journal_end(&self, pages: u32) -> u64 {
        u64::from(self.shards) * (ANCHOR_PAGES_PER_SHARD + u64::from(pages)) * BLOCK
    }

    // The HDD group.

    fn pool_start(&self) -> u64 {
        self.journal_end(self.hdd_journal_pages).next_multiple_of(CHUNK)
    }

    pub(crate) fn pool_block(&self, chunk: PoolChunk, block: usize) -> PoolBlock {
        let chunk = u64::from(chunk.row) * u64::from(self.shards) + u64::from(chunk.shard.0);
        PoolBlock(chunk * CHUNK_BLOCKS as u64 + block as u64)
    }

    pub(crate) fn chunk_of(&self, block: PoolBlock) -> (PoolChunk, usize) {
        let (chunk, shards) = (block.0 / CHUNK_BLOCKS as u64, u64::from(self.shards));
        let chunk = PoolChunk { shard: Shard((chunk % shards) as u8), row: (chunk / shards) as u32 };
        (chunk, (block.0 % CHUNK_BLOCKS as u64) as usize)
    }

    pub(crate) fn hdd_offset(&self, block: PoolBlock) -> u64 {
        self.pool_start() + block.0 * BLOCK
    }

    // A shard's metadata rows: a header, the allocation table, the directory, and the leaves. There is room
    // for a leaf for each row, so maps never run out before data space does.

    pub(crate) fn allocation_pages(&self) -> u32 {
        self.rows.div_ceil(PAYLOAD_BYTES as u32 * 8)
    }

    pub(crate) fn directory_pages_max(&self) -> u32 {
        self.rows.div_ceil(ENTRIES_PER_PAGE as u32)
    }

    fn first_page(&self, kind: Kind) -> u32 {
        match kind {
            Kind::MapHeader | Kind::Slots | Kind::NodeCache => 0,
            Kind::Allocation => 1,
            Kind::Directory => 1 + self.allocation_pages(),
            Kind::Leaf => 1 + self.allocation_pages() + self.directory_pages_max(),
        }
    }

    pub(crate) fn metadata_rows(&self) -> u32 {
        (self.first_page(Kind::Leaf) + self.rows).div_ceil(CHUNK_BLOCKS as u32)
    }

    pub(crate) fn leaf_block(&self, leaf: u32) -> ShardBlock {
        ShardBlock((self.first_page(Kind::Leaf) + leaf).into())
    }

    /// Where a table is in its group: slot tables in the cache's, the others in the HDDs'.
    pub(crate) fn area(&self, kind: Kind, shard: Shard, life: u64) -> Area {
        let (start, stride) = match kind {
            Kind::Slots => (self.slot_table_start(shard.0.into()), CHUNK),
            _ => (self.pool_start() + u64::from(shard.0) * CHUNK, u64::from(self.shards) * CHUNK),
        };
        Area { kind, shard, life, start, stride, first_page: self.first_page(kind) }
    }

    // The cache group.

    pub(crate) fn slot_table_pages(&self) -> u32 {
        self.slots.div_ceil(ENTRIES_PER_PAGE as u32)
    }

    fn slot_tables_start(&self) -> u64 {
        self.journal_end(self.cache_journal_pages)
    }

    fn slot_table_start(&self, shard: u32) -> u64 {
        self.slot_tables_start() + u64::from(shard) * u64::from(self.slot_table_pages()) * BLOCK
    }

    pub(crate) fn slot_offset(&self, shard: Shard, slot: CacheSlot) -> u64 {
        self.slot_table_start(self.shards)
            + (u64::from(shard.0) * u64::from(self.slots) + u64::from(slot.0)) * BLOCK
    }

    fn cache_end(&self) -> u64 {
        self.slot_table_start(self.shards) + self.cache_blocks() * BLOCK
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn largest_design_point_fits_in_128_gib_of_ram_and_wastes_little() {
        let geometry = Geometry::plan(500 << 40, 16 << 40, Tuning::default()).unwrap();
        assert!(geometry.memory_bytes() < 67 << 30);
        assert!(geometry.capacity_bytes() > (500 << 40) / 1000 * 995);
        assert!(geometry.cache_blocks() * BLOCK > (16 << 40) / 1000 * 994);
    }

    #[test]
    fn every_size_from_16_mib_up_has_a_plan() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut size = |bits: u32| (16 << 20) + (rng.u64(..1 << bits) >> rng.u32(..bits));
            // Every shard needs a journal in the cache, and large pools have many.
            let hdd = size(49);
            let cache = size(37) + (hdd >> 20);
            assert!(Geometry::plan(hdd, cache, Tuning::default()).is_ok(), "{hdd} and {cache}");
            assert!(Geometry::plan(hdd, 0, Tuning::default()).is_ok(), "{hdd}");
        }
    }
}
