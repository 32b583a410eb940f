//! Where a pool's stripes, slots and fixed metadata are in its groups.
//!
//! ```text
//!                   metadata zone                                        stripes
//! first HDD group   anchors | journal | roots | each shard's heap        rows, with a stripe for each shard
//! later ones        each shard's heap                                    the same
//! a cache's part    anchors | journal | each shard's slot table | stash  the slots of each shard
//! ```

use tierline_policies::tiering::Tier;

use crate::address::Shard;
use crate::cache_parts::CacheLayout;
use crate::placement::Placement;
use crate::store::{Band, GroupLayout, StoreRecord, reserve_rows};
use crate::{Catalog, Geometry, GroupId, GroupRecord, legacy};

#[derive(Clone, Debug)]
pub struct HddGroup {
    pub tier: Tier,
    pub placement: Placement,
    pub layout: GroupLayout,
    /// How many rows it adds to the pool's size.
    pub data_rows: u32,
}

impl HddGroup {
    pub fn id(&self) -> GroupId {
        GroupId::Hdd(self.layout.number.into())
    }

    /// How many rows volumes may fill. That is fewer than its `data_rows` if format 1 has left it too small a reserve.
    pub fn usable_rows(&self) -> u32 {
        let rows = self.layout.rows();
        self.data_rows.min(rows.saturating_sub(reserve_rows(rows)))
    }

    /// The `index`th of its rows, going round.
    pub fn nth_row(&self, index: u32) -> u32 {
        let mut index = index % self.layout.rows();
        for band in &self.layout.bands {
            match index.checked_sub(band.rows) {
                Some(rest) => index = rest,
                None => return band.first_row + index,
            }
        }
        unreachable!("the bands have that many rows")
    }
}

/// HDD groups go by their index here, which is their place in the catalog.
#[derive(Clone, Debug)]
pub struct Layout {
    geometry: Geometry,
    pub store: StoreRecord,
    pub groups: Vec<HddGroup>,
    /// Each with its group, in the order of their rows.
    bands: Vec<(Band, usize)>,
    pub cache: CacheLayout,
}

impl Layout {
    /// For a pool of format 1 it is that of format 2, but with the stripes and the stash where format 1 has them.
    pub fn of(catalog: &Catalog) -> Self {
        let (geometry, Some(store)) = (catalog.geometry, catalog.store) else {
            let mut layout = Self::of(&catalog.upgraded());
            let old = legacy::Layout::new(&catalog.geometry, &catalog.hdd).bands;
            layout.groups.iter_mut().zip(old).for_each(|(group, band)| group.placement = band.placement);
            return layout;
        };
        let group = |record: &GroupRecord| {
            let (layout, tier, data_rows) = (record.layout.clone()?, record.tier, record.data_rows);
            Some(HddGroup { tier, placement: Placement::of_hdds(record, &layout), layout, data_rows })
        };
        let groups: Vec<_> = catalog.hdd.iter().filter_map(group).collect();
        let mut bands: Vec<_> = (groups.iter().enumerate())
            .flat_map(|(index, group)| group.layout.bands.iter().map(move |band| (*band, index)))
            .collect();
        bands.sort_by_key(|(band, _)| band.first_row);
        let cache =
            catalog.cache.as_ref().map(|cache| CacheLayout::new(&geometry, cache)).unwrap_or_default();
        Self { geometry, store, groups, bands, cache }
    }

    /// Of the group with this number.
    pub fn index_of(&self, number: u8) -> Option<usize> {
        self.groups.iter().position(|group| group.layout.number == number)
    }

    pub fn root_group(&self) -> GroupId {
        GroupId::Hdd(self.store.root.group.into())
    }

    /// The group with the journal, and the page at which its anchors begin.
    pub fn journal(&self) -> (GroupId, u64) {
        let on_ssds = self.cache.with_journal().map(|part| (GroupId::Cache, part.zone_start()));
        on_ssds.unwrap_or((self.root_group(), self.store.root.journal))
    }

    /// What tells whether two catalogs have the journal in the same place: its group, and its part or its page there.
    pub fn journal_home(&self) -> (GroupId, u64) {
        self.cache.with_journal().map_or(self.journal(), |it| (GroupId::Cache, it.part.number.into()))
    }

    /// Where format 1 left a page of checksums: a group, and a page of its metadata zone.
    pub fn fixed_checksums(&self, shard: Shard, page: u32) -> Option<(usize, u64)> {
        self.groups.iter().enumerate().find_map(|(index, group)| {
            let fixed = group.layout.checksums?;
            let offset = page.checked_sub(fixed.first_page).filter(|offset| *offset < fixed.area.pages)?;
            Some((index, fixed.area.of(shard).start + u64::from(offset)))
        })
    }

    /// The row after the last that has stripes.
    pub fn rows_end(&self) -> u32 {
        self.bands.last().map_or(0, |(band, _)| band.row_range().end)
    }

    /// The group that has a shard's stripe in a row, and the stripe's number there.
    pub fn stripe_of(&self, shard: Shard, row: u32) -> Option<(usize, u64)> {
        let (band, group) = self.bands.get(self.bands.partition_point(|it| it.0.row_range().end <= row))?;
        let within = u64::from(row.checked_sub(band.first_row)?) * u64::from(self.geometry.shards);
        Some((*group, band.first_stripe + within + u64::from(shard.0)))
    }

    pub fn group_of(&self, row: u32) -> Option<usize> {
        self.stripe_of(Shard(0), row).map(|(group, _)| group)
    }
}
