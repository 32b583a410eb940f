//! Where a pool's tables, chunks and slots are in its groups.
//!
//! ```text
//!                   metadata zone                                 stripes
//! first HDD group   anchors | journal | the tables of each shard  a chunk each
//! later ones        the tables of each shard                      a chunk each
//! cache             anchors | journal | a slot table for each     the slots of each shard
//! ```

use std::ops::Range;

use tierline_policies::tiering::Tier;

use crate::address::{CHUNK_BLOCKS, CacheSlot, PoolChunk, Shard, ShardBlock};
use crate::placement::{Placement, StripeRow, Stripes};
use crate::table::{CHUNKS_PER_CHECKSUMS_PAGE, Kind, LEAVES_PER_PAGE, PAYLOAD_BYTES};
use crate::{Catalog, Geometry, GroupId, GroupRecord};

/// In their order on the HDDs.
pub const HDD_TABLES: [Kind; 6] =
    [Kind::MapHeader, Kind::Allocation, Kind::Occupancy, Kind::Directory, Kind::Leaf, Kind::Checksums];

/// How many pages a table has in a shard of this many rows. There is room for a leaf for each row, so only
/// leaves that hold no data can make maps run out before data space does.
pub fn table_pages(kind: Kind, rows: u32) -> u32 {
    match kind {
        Kind::MapHeader => rows.min(1),
        Kind::Allocation | Kind::Occupancy => rows.div_ceil(PAYLOAD_BYTES as u32 * 8),
        Kind::Directory => rows.div_ceil(LEAVES_PER_PAGE as u32),
        Kind::Leaf => rows,
        Kind::Checksums => rows.div_ceil(CHUNKS_PER_CHECKSUMS_PAGE as u32),
        Kind::Slots | Kind::NodeCache => 0,
    }
}

/// The rows of one HDD group. Its metadata rows have no chunks: they give the pages by which it lengthens the
/// tables an address, under which the caches keep them.
#[derive(Clone, Debug)]
pub struct Band {
    pub rows: Range<u32>,
    pub data_rows: Range<u32>,
    tables_start: u64,
    pub placement: Placement,
    pub tier: Tier,
}

impl Band {
    pub fn new(geometry: &Geometry, first_row: u32, group: &GroupRecord) -> Self {
        let data_rows = first_row + group.metadata_rows..first_row + group.metadata_rows + group.data_rows;
        let (tables_start, stash_pages) = match (first_row, geometry.hdd_journal_pages) {
            (0, pages) => (geometry.journal_end(pages), geometry.stash_pages(pages)),
            _ => (0, 0),
        };
        let mut band = Self {
            rows: first_row..data_rows.end,
            data_rows,
            tables_start,
            placement: Placement::default(),
            tier: group.tier,
        };
        let metadata_pages = tables_start + u64::from(geometry.shards) * u64::from(band.table_pages());
        band.placement = Placement::new(group, metadata_pages, stash_pages.into(), false);
        band
    }

    pub fn all(geometry: &Geometry, groups: &[GroupRecord]) -> Vec<Self> {
        let mut first_row = 0;
        let next = |group| {
            let band = Self::new(geometry, first_row, group);
            first_row = band.rows.end;
            band
        };
        groups.iter().map(next).collect()
    }

    /// The pages of a table that this group holds.
    pub fn pages(&self, kind: Kind) -> Range<u32> {
        table_pages(kind, self.rows.start)..table_pages(kind, self.rows.end)
    }

    /// Of all the tables of one shard.
    pub fn table_pages(&self) -> u32 {
        HDD_TABLES.into_iter().map(|kind| self.pages(kind).len() as u32).sum()
    }

    pub fn fits(&self, shards: u32) -> bool {
        let chunks = self.data_rows.len() as u64 * u64::from(shards);
        (1..=self.placement.stripes.count).contains(&chunks)
            && self.table_pages().div_ceil(CHUNK_BLOCKS as u32) <= self.data_rows.start - self.rows.start
    }

    /// Where a page comes among those of its shard here.
    fn index_of(&self, kind: Kind, page: u32) -> u64 {
        let earlier = HDD_TABLES.into_iter().take_while(|earlier| *earlier != kind);
        earlier.map(|kind| self.pages(kind).len() as u64).sum::<u64>()
            + u64::from(page - self.pages(kind).start)
    }
}

pub fn cache_placement(geometry: &Geometry, cache: &GroupRecord) -> Placement {
    let pages = geometry.cache_journal_pages;
    let tables = u64::from(geometry.shards) * u64::from(geometry.slot_table_pages());
    Placement::new(cache, geometry.journal_end(pages) + tables, geometry.stash_pages(pages).into(), true)
}

/// No stripe row has slots of two shards.
pub fn slot_stride(geometry: &Geometry, stripes: &Stripes) -> u64 {
    u64::from(geometry.slots).next_multiple_of(stripes.data_columns.max(1) as u64)
}

#[derive(Clone, Debug)]
pub struct Layout {
    geometry: Geometry,
    pub bands: Vec<Band>,
    pub cache: Placement,
    slot_stride: u64,
}

impl Layout {
    pub fn of(catalog: &Catalog) -> Self {
        let geometry = catalog.geometry;
        let cache = catalog.cache.as_ref().map(|cache| cache_placement(&geometry, cache)).unwrap_or_default();
        Self {
            geometry,
            bands: Band::all(&geometry, &catalog.hdd),
            cache,
            slot_stride: slot_stride(&geometry, &cache.stripes),
        }
    }

    pub fn placement(&self, group: GroupId) -> Placement {
        match group {
            GroupId::Hdd(index) => self.bands[index].placement,
            GroupId::Cache => self.cache,
        }
    }

    pub fn journal_group(&self) -> GroupId {
        if self.geometry.write_cache { GroupId::Cache } else { GroupId::Hdd(0) }
    }

    /// The pages of a table that a group holds.
    pub fn pages(&self, group: GroupId, kind: Kind) -> Range<u32> {
        match group {
            GroupId::Hdd(index) => self.bands[index].pages(kind),
            GroupId::Cache => 0..if kind == Kind::Slots { self.geometry.slot_table_pages() } else { 0 },
        }
    }

    fn band_with_page(&self, kind: Kind, page: u32) -> usize {
        self.bands.partition_point(|band| band.pages(kind).end <= page)
    }

    /// The group that has a page of a table, and its page in that group's metadata zone.
    pub fn location(&self, kind: Kind, shard: Shard, page: u32) -> (GroupId, u64) {
        let geometry = &self.geometry;
        if kind == Kind::Slots {
            let table = u64::from(shard.0) * u64::from(geometry.slot_table_pages());
            return (
                GroupId::Cache,
                geometry.journal_end(geometry.cache_journal_pages) + table + u64::from(page),
            );
        }
        let index = self.band_with_page(kind, page);
        let band = &self.bands[index];
        let tables = band.tables_start + u64::from(shard.0) * u64::from(band.table_pages());
        (GroupId::Hdd(index), tables + band.index_of(kind, page))
    }

    /// The address of a page of a table on the HDDs.
    pub fn block_of(&self, kind: Kind, page: u32) -> ShardBlock {
        let band = &self.bands[self.band_with_page(kind, page)];
        ShardBlock(ShardBlock::new(band.rows.start, 0).0 + band.index_of(kind, page))
    }

    pub fn tier_of(&self, chunk: PoolChunk) -> Tier {
        self.bands[self.stripe_of(chunk).0].tier
    }

    pub fn is_data_row(&self, row: u32) -> bool {
        self.bands
            .get(self.bands.partition_point(|band| band.rows.end <= row))
            .is_some_and(|band| band.data_rows.contains(&row))
    }

    /// The HDD group that has a data chunk, and its stripe there.
    pub fn stripe_of(&self, chunk: PoolChunk) -> (usize, u64) {
        let index = self.bands.partition_point(|band| band.rows.end <= chunk.row);
        let row = chunk.row - self.bands[index].data_rows.start;
        (index, u64::from(row) * u64::from(self.geometry.shards) + u64::from(chunk.shard.0))
    }

    /// The inverse of [`Self::stripe_of`].
    pub fn chunk_at(&self, group: usize, stripe: u64) -> PoolChunk {
        let shards = u64::from(self.geometry.shards);
        PoolChunk {
            shard: Shard((stripe % shards) as u8),
            row: self.bands[group].data_rows.start + (stripe / shards) as u32,
        }
    }

    pub fn slot_cell(&self, shard: Shard, slot: CacheSlot) -> (StripeRow, usize) {
        let (stripes, block) =
            (&self.cache.stripes, u64::from(shard.0) * self.slot_stride + u64::from(slot.0));
        let per_stripe = stripes.blocks_per_stripe() as u64;
        stripes.cell(block / per_stripe, (block % per_stripe) as usize)
    }

    /// The slots that share a stripe row with this one, itself included. The last stripe row may reach beyond the slots.
    pub fn slot_stripe_row(&self, slot: CacheSlot) -> Range<u32> {
        let columns = self.cache.stripes.data_columns as u32;
        slot.0 - slot.0 % columns..slot.0 - slot.0 % columns + columns
    }
}
