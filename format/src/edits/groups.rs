//! Adding HDD groups to a catalog, making them larger, and removing them.

use std::ops::Range;

use crate::geometry::ROWS_MAX;
use crate::placement::Placement;
use crate::store::{Area, Band, GroupLayout, NextRoot, Removal, Root, reserve_rows};
use crate::{Catalog, Geometry, GroupRecord};

/// A group is not made larger by less than this share of what it has.
const GROWTH_ONE_IN_MIN: u32 = 100;

impl Catalog {
    fn layouts(&self) -> impl Iterator<Item = &GroupLayout> + Clone {
        self.hdd.iter().filter_map(|group| group.layout.as_ref())
    }

    fn rows_end(&self) -> u32 {
        self.layouts().flat_map(|layout| &layout.bands).map(|band| band.row_range().end).max().unwrap_or(0)
    }

    pub fn hdd_group(&self, number: u8) -> Option<&GroupRecord> {
        self.hdd.iter().find(|group| group.number() == Some(number))
    }

    /// Makes the geometry agree with the groups.
    fn count_rows(&mut self) {
        let counts = (self.rows_end(), self.hdd.iter().map(|group| group.data_rows).sum());
        let next = self.cache_change.iter_mut().map(|change| &mut change.geometry);
        next.chain([&mut self.geometry]).for_each(|it| (it.rows, it.data_rows) = counts);
    }

    /// Gives a group its number and its rows. The result has yet to be checked.
    pub fn add_group(&mut self, mut group: GroupRecord) {
        Geometry { rows: self.rows_end(), ..self.geometry }.with_group(&mut group);
        let numbers: Vec<_> = self.layouts().map(|layout| layout.number).collect();
        let next = numbers.iter().max().and_then(|last| last.checked_add(1));
        let unused = || (0..=u8::MAX).find(|number| !numbers.contains(number));
        group.layout.iter_mut().for_each(|layout| layout.number = next.or_else(unused).unwrap_or_default());
        self.hdd.push(group);
        self.count_rows();
    }

    /// The catalog in which the HDD group with this index uses `member_bytes` of each member, if that gains it enough.
    pub fn with_enlarged_group(&self, index: usize, member_bytes: u64) -> Option<Self> {
        let (shards, first_row) = (self.geometry.shards, self.rows_end());
        let mut group = GroupRecord { member_bytes, ..self.hdd[index].clone() };
        let mut layout = group.layout.take()?;
        let placement = Placement::of_hdds(&group, &layout);
        let root = self.store.map(|store| store.root).filter(|root| root.group == layout.number);
        let after_root = root.and_then(|root| placement.metadata.book_of(root.pages.end(shards) - 1));
        let first_stripe = layout.stripes_end(shards).max(after_root.map_or(0, |last| last + 1));
        let rows = (placement.stripes.count.saturating_sub(first_stripe) / u64::from(shards))
            .min((ROWS_MAX - first_row).into()) as u32;
        let all = layout.rows() + rows;
        if rows <= layout.rows() / GROWTH_ONE_IN_MIN {
            return None;
        }
        layout.bands.push(Band { first_row, rows, first_stripe });
        group.data_rows = group.data_rows.max(all.saturating_sub(reserve_rows(all)));
        let mut new = self.clone();
        new.hdd[index] = GroupRecord { layout: Some(layout), ..group };
        new.count_rows();
        Some(new)
    }

    /// Returns `None` if the group has the root, and no other has room for that.
    pub fn plan_removal(&self, number: u8) -> Option<Removal> {
        if self.store?.root.group != number {
            return Some(Removal { group: number, next_root: None });
        }
        let others = self.hdd.iter().filter(|group| group.number() != Some(number));
        let candidates = others.filter_map(|group| Some((group, self.root_in(group)?)));
        let (_, next_root) = candidates.max_by_key(|(group, _)| (group.raid.tolerance(), group.data_rows))?;
        Some(Removal { group: number, next_root: Some(next_root) })
    }

    /// At the end of the group's last band.
    pub(crate) fn root_in(&self, group: &GroupRecord) -> Option<NextRoot> {
        let (layout, Geometry { shards, hdd_journal_pages, .. }) = (group.layout.as_ref()?, self.geometry);
        let (zone, band) = (Placement::of_hdds(group, layout).metadata, layout.bands.last()?);
        let journal_pages = self.geometry.journal_end(hdd_journal_pages);
        let books = (journal_pages + u64::from(shards)).div_ceil(zone.book_pages().into());
        let rows = books.div_ceil(shards.into()) as u32;
        let journal = zone.book(band.stripe_range(shards).end.checked_sub(u64::from(rows * shards))?).start;
        let pages = Area { start: journal + journal_pages, stride: 1, pages: 1 };
        (rows < band.rows && rows < group.data_rows)
            .then_some(NextRoot { root: Root { group: layout.number, journal, pages }, rows })
    }

    /// The rows that have to be emptied for a removal.
    pub fn leaving_rows(&self, Removal { group, next_root }: Removal) -> Vec<Range<u32>> {
        let bands = |number| self.layouts().filter(move |it| it.number == number).flat_map(|it| &it.bands);
        let for_root = next_root.and_then(|NextRoot { root, rows }| {
            bands(root.group).last().map(|band| band.row_range().end - rows..band.row_range().end)
        });
        bands(group).map(Band::row_range).chain(for_root).collect()
    }

    /// What it is once the rows have been emptied.
    pub fn after_removal(&self, Removal { group, next_root }: Removal) -> Self {
        let mut new = self.clone();
        new.hdd.retain(|other| other.number() != Some(group));
        new.store.iter_mut().for_each(|store| store.removal = None);
        if let Some(NextRoot { root, rows }) = next_root {
            new.store.iter_mut().for_each(|store| store.root = root);
            for group in new.hdd.iter_mut().filter(|group| group.number() == Some(root.group)) {
                group.data_rows -= rows;
                let last = group.layout.as_mut().and_then(|layout| layout.bands.last_mut());
                last.into_iter().for_each(|band| band.rows -= rows);
            }
        }
        let Self { hdd, spares, .. } = &mut new;
        spares.retain(|spare| spare.for_cache || hdd.iter().any(|group| group.tier == spare.tier));
        new.count_rows();
        new
    }
}
