//! Where format 1 has its tables and its chunks, and what becomes of that space.
//!
//! ```text
//!                   metadata zone                                 then
//! first HDD group   anchors | journal | the tables of each shard  the stash | a stripe for each chunk
//! later ones        the tables of each shard                      a stripe for each chunk
//! ```

use std::ops::Range;

use super::tables::{LEAVES_PER_PAGE, ROWS_PER_BITMAP_PAGE};
use crate::address::{CHUNK_BLOCKS, ID_ROWS_MAX, Shard};
use crate::geometry::ROWS_MAX;
use crate::placement::Placement;
use crate::store::{self, Area, FixedChecksums, GroupLayout, Root, StoreRecord};
use crate::table::{CHUNKS_PER_CHECKSUMS_PAGE, Kind};
use crate::{Catalog, Geometry, GroupRecord};

/// In their order on the HDDs.
const HDD_TABLES: [Kind; 6] =
    [Kind::MapHeader, Kind::Allocation, Kind::Occupancy, Kind::Directory, Kind::ChunkLeaves, Kind::Checksums];

/// How many pages a table has in a shard of this many rows.
pub fn table_pages(kind: Kind, rows: u32) -> u32 {
    match kind {
        Kind::MapHeader => rows.min(1),
        Kind::Allocation | Kind::Occupancy => rows.div_ceil(ROWS_PER_BITMAP_PAGE),
        Kind::Directory => rows.div_ceil(LEAVES_PER_PAGE),
        Kind::ChunkLeaves => rows,
        Kind::Checksums => rows.div_ceil(CHUNKS_PER_CHECKSUMS_PAGE as u32),
        _ => 0,
    }
}

/// The rows of one HDD group. Its metadata rows have no chunks: they gave the pages of its tables an address in the caches.
#[derive(Clone, Debug)]
pub struct Band {
    pub rows: Range<u32>,
    pub data_rows: Range<u32>,
    tables_start: u64,
    pub placement: Placement,
}

impl Band {
    fn new(geometry: &Geometry, first_row: u32, group: &GroupRecord) -> Self {
        let data_rows = first_row + group.metadata_rows..first_row + group.metadata_rows + group.data_rows;
        let (tables_start, stash_pages) = match (first_row, geometry.hdd_journal_pages) {
            (0, pages) => (geometry.journal_end(pages), geometry.stash_pages(pages)),
            _ => (0, 0),
        };
        let mut band =
            Self { rows: first_row..data_rows.end, data_rows, tables_start, placement: Placement::default() };
        let metadata_pages = tables_start + u64::from(geometry.shards) * u64::from(band.table_pages());
        band.placement = Placement::new(group, metadata_pages, stash_pages.into(), false);
        band
    }

    /// The pages of a table that this group holds.
    pub fn pages(&self, kind: Kind) -> Range<u32> {
        table_pages(kind, self.rows.start)..table_pages(kind, self.rows.end)
    }

    /// Of all the tables of one shard.
    fn table_pages(&self) -> u32 {
        HDD_TABLES.into_iter().map(|kind| self.pages(kind).len() as u32).sum()
    }

    pub fn fits(&self, shards: u32) -> bool {
        let chunks = self.data_rows.len() as u64 * u64::from(shards);
        (1..=self.placement.stripes.count).contains(&chunks)
            && self.table_pages().div_ceil(CHUNK_BLOCKS as u32) <= self.data_rows.start - self.rows.start
    }

    /// The tables from `first` to `last`, of every shard.
    pub fn area(&self, first: Kind, last: Kind) -> Area {
        let before = |kind| {
            let earlier = HDD_TABLES.into_iter().take_while(|earlier| *earlier != kind);
            earlier.map(|kind| self.pages(kind).len() as u32).sum::<u32>()
        };
        Area {
            start: self.tables_start + u64::from(before(first)),
            stride: self.table_pages(),
            pages: before(last) + self.pages(last).len() as u32 - before(first),
        }
    }

    /// The chunks stay where they are, and so do their checksums. The other tables become the heap, and the stash
    /// becomes stripes in the rows from `first_free_row` on.
    fn upgraded(&self, number: u8, shards: u32, first_free_row: u32) -> GroupLayout {
        let (stripes, stash) = (&self.placement.stripes, &self.placement.stash);
        let lead_levels = (stripes.start - stash.start) / stripes.depth as u64;
        let (lead_stripes, rows) = (lead_levels * stripes.sets, self.data_rows.len() as u32);
        let seeded_rows = ((lead_stripes / u64::from(shards)) as u32).min(ROWS_MAX - first_free_row);
        let bands = [
            store::Band { first_row: self.data_rows.start, rows, first_stripe: lead_stripes },
            store::Band { first_row: first_free_row, rows: seeded_rows, first_stripe: 0 },
        ];
        GroupLayout {
            number,
            stripes_start: stripes.start - lead_levels * stripes.depth as u64,
            lead_levels: lead_levels as u32,
            bands: bands.into_iter().filter(|band| band.rows > 0).collect(),
            heap: self.area(Kind::Allocation, Kind::ChunkLeaves),
            checksums: Some(FixedChecksums {
                first_page: self.pages(Kind::Checksums).start,
                area: self.area(Kind::Checksums, Kind::Checksums),
            }),
        }
    }
}

pub struct Layout {
    pub bands: Vec<Band>,
}

impl Layout {
    pub fn new(geometry: &Geometry, groups: &[GroupRecord]) -> Self {
        let mut first_row = 0;
        let next = |group| {
            let band = Band::new(geometry, first_row, group);
            first_row = band.rows.end;
            band
        };
        Self { bands: groups.iter().map(next).collect() }
    }

    /// The index of the group that has a page of a table, and its page in that group's metadata zone.
    pub fn location(&self, kind: Kind, shard: Shard, page: u32) -> Option<(usize, u64)> {
        let index = self.bands.partition_point(|band| band.pages(kind).end <= page);
        let band = self.bands.get(index)?;
        Some((index, band.area(kind, kind).of(shard).start + u64::from(page - band.pages(kind).start)))
    }

    /// The index of the group that has a row, if that is a row of chunks.
    pub fn group_of(&self, row: u32) -> Option<usize> {
        let index = self.bands.partition_point(|band| band.rows.end <= row);
        self.bands.get(index).filter(|band| band.data_rows.contains(&row)).map(|_| index)
    }
}

impl Catalog {
    /// This catalog of format 1 as one of format 2.
    pub fn upgraded(&self) -> Self {
        let (Layout { bands }, Geometry { shards, rows, .. }) =
            (Layout::new(&self.geometry, &self.hdd), self.geometry);
        let mut new = self.clone();
        for ((group, band), number) in new.hdd.iter_mut().zip(&bands).zip(0..) {
            group.layout = Some(band.upgraded(number, shards, rows));
        }
        let root = Root { group: 0, journal: 0, pages: bands[0].area(Kind::MapHeader, Kind::MapHeader) };
        new.store = Some(StoreRecord { caches_pages: rows <= ID_ROWS_MAX, ..StoreRecord::new(rows, root) });
        new
    }
}
