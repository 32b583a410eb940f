//! What the catalog says of the store: where each HDD group has its stripes and its metadata.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::address::Shard;

/// A pool with fewer rows than this in a shard gives out its metadata a page at a time.
const SMALL_POOL_ROWS: u32 = 2048;
/// A unit's entry has a bit for each page.
pub const UNIT_PAGES_MAX: u32 = 16;

/// A pool of format 1 has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreRecord {
    /// How many pages of a table lie together in the heap.
    pub unit_pages: u32,
    /// Whether pages of tables have addresses in the caches. They have none if format 1 gave those to blocks.
    pub caches_pages: bool,
    pub root: Root,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub removal: Option<Removal>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_tidying: bool,
}

impl StoreRecord {
    pub fn new(rows: u32, root: Root) -> Self {
        let unit_pages = if rows < SMALL_POOL_ROWS { 1 } else { UNIT_PAGES_MAX };
        Self { unit_pages, caches_pages: true, root, removal: None, is_tidying: false }
    }
}

/// The metadata that has a fixed place, from which all else is found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Root {
    /// The number of the HDD group that has it.
    pub group: u8,
    /// The page at which the anchors begin. The journal follows them.
    pub journal: u64,
    /// Each shard's root page.
    pub pages: Area,
}

/// A group that is being emptied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    pub group: u8,
    /// Where the root goes, if that group has it.
    pub next_root: Option<NextRoot>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NextRoot {
    pub root: Root,
    /// It takes this many rows from the end of its group's last band, so those are being emptied too.
    pub rows: u32,
}

/// The same number of metadata pages for each shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Area {
    pub start: u64,
    /// From one shard's first page to the next shard's.
    pub stride: u32,
    pub pages: u32,
}

impl Area {
    pub fn of(&self, shard: Shard) -> Range<u64> {
        let start = self.start + u64::from(shard.0) * u64::from(self.stride);
        start..start + u64::from(self.pages)
    }

    /// The page after the last shard's last.
    pub fn end(&self, shards: u32) -> u64 {
        self.of(Shard((shards - 1) as u8)).end
    }
}

/// Rows whose stripes follow each other in a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Band {
    pub first_row: u32,
    pub rows: u32,
    pub first_stripe: u64,
}

impl Band {
    pub fn row_range(&self) -> Range<u32> {
        self.first_row..self.first_row + self.rows
    }

    pub fn stripe_range(&self, shards: u32) -> Range<u64> {
        self.first_stripe..self.first_stripe + u64::from(self.rows) * u64::from(shards)
    }
}

/// Where format 1 left a group's pages of checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FixedChecksums {
    pub first_page: u32,
    pub area: Area,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupLayout {
    /// The `N` of its name, `hddN`. It stays the same when other groups are removed.
    pub number: u8,
    /// The page of each member at which the stripes begin. The metadata zone lies before it.
    pub stripes_start: u64,
    /// How many levels of stripes lie before the one at which the rotation of the columns begins.
    pub lead_levels: u32,
    /// In the order of their rows.
    pub bands: Vec<Band>,
    /// The group's part of the heap.
    pub heap: Area,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checksums: Option<FixedChecksums>,
}

impl GroupLayout {
    pub fn rows(&self) -> u32 {
        self.bands.iter().map(|band| band.rows).sum()
    }

    /// The first stripe after those of all its bands.
    pub fn stripes_end(&self, shards: u32) -> u64 {
        self.bands.iter().map(|band| band.stripe_range(shards).end).max().unwrap_or(0)
    }
}

/// How many of a group's rows in each shard are kept from the volumes, so that the cleaner can always work.
pub fn reserve_rows(rows: u32) -> u32 {
    (rows / 32).max(3)
}
