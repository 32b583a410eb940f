//! What a catalog must satisfy beyond its checksum, since places, sizes and new ids are worked out from it.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::address::CHUNK_BYTES;
use crate::dedup::{Dedup, SHARED_VOLUME_BYTES};
use crate::geometry::ROWS_MAX;
use crate::keys::WrappedKey;
use crate::placement::{FIRST_BOOK_PAGE, Placement, Zone};
use crate::store::{Area, GroupLayout, Root, StoreRecord, UNIT_PAGES_MAX};
use crate::{Catalog, GroupRecord, NodeCacheRecord, RaidLevel, SECTOR_SIZES, Volume, volume_size};

type Verdict = Result<(), &'static str>;

fn require(holds: bool, otherwise: &'static str) -> Verdict {
    holds.then_some(()).ok_or(otherwise)
}

fn are_distinct<T: Ord>(mut items: impl Iterator<Item = T>) -> bool {
    let mut seen = BTreeSet::new();
    items.all(|item| seen.insert(item))
}

fn check_size(bytes: u64) -> Verdict {
    require(volume_size(bytes) == Some(bytes), "a volume's size is out of range")
}

fn check_group(group: &GroupRecord) -> Verdict {
    require((CHUNK_BYTES as u64..1 << 56).contains(&group.member_bytes), "a device's size is out of range")?;
    require(are_distinct(group.devices().map(|member| member.uuid)), "a group has a device twice")?;
    group.raid.check_width(group.members.len())
}

fn are_disjoint<T: Ord + Copy>(ranges: impl Iterator<Item = Range<T>>) -> bool {
    let mut ranges: Vec<_> = ranges.filter(|range| !range.is_empty()).collect();
    ranges.sort_by_key(|range| range.start);
    ranges.is_sorted_by(|earlier, later| earlier.end <= later.start)
}

/// Whether the zone before a group's stripes has an area.
fn has_area(group: &GroupRecord, layout: &GroupLayout, area: Area, shards: u32) -> bool {
    let zone = Placement::of_hdds(group, layout).metadata;
    area.start < Zone::start_on(0..1) / 2
        && area.end(shards) < Zone::start_on(0..1)
        && area.pages <= area.stride
        && zone.end(area.end(shards)) <= layout.stripes_start
}

fn check_layout(group: &GroupRecord, shards: u32) -> Verdict {
    let layout = group.layout.as_ref().ok_or("only some groups are of format 2")?;
    let count = Placement::of_hdds(group, layout).stripes.count;
    for band in &layout.bands {
        let has_rows =
            band.first_row > 0 && (1..=ROWS_MAX.saturating_sub(band.first_row)).contains(&band.rows);
        let has_stripes = band.first_stripe < count && band.stripe_range(shards).end <= count;
        require(has_rows && has_stripes, "a group's rows are out of range")?;
    }
    require(layout.bands.is_sorted_by(|a, b| a.row_range().end <= b.first_row), "a group's rows overlap")?;
    require(are_disjoint(layout.bands.iter().map(|it| it.stripe_range(shards))), "two rows have one stripe")?;
    require(group.data_rows <= layout.rows(), "a group is larger than its rows")?;
    let mut areas = layout.checksums.iter().map(|fixed| fixed.area).chain([layout.heap]);
    require(areas.all(|area| has_area(group, layout, area, shards)), "a group's metadata is out of range")
}

pub(crate) fn check_layouts(hdd: &[GroupRecord], shards: u32) -> Verdict {
    hdd.iter().try_for_each(|group| check_layout(group, shards))?;
    let bands = hdd.iter().flat_map(|group| &group.layout).flat_map(|layout| &layout.bands);
    require(are_disjoint(bands.map(|band| band.row_range())), "two groups have one row")?;
    require(are_distinct(hdd.iter().map(GroupRecord::number)), "two groups have one number")
}

fn check_volume(volume: &Volume) -> Verdict {
    require(
        SECTOR_SIZES.contains(&volume.sector_bytes),
        "a volume's sectors have neither 512 nor 4096 bytes",
    )?;
    volume.origin.iter().try_for_each(|origin| origin.settings.check())?;
    check_size(volume.size_bytes).and(volume.settings.check())
}

impl Catalog {
    pub fn check(&self) -> Verdict {
        self.check_devices()?;
        require(self.store.is_some() == self.hdd[0].layout.is_some(), "only a part is of format 2")?;
        self.store.iter().try_for_each(|store| self.check_store(store))?;
        require(self.key.as_ref().is_none_or(WrappedKey::is_possible), "the key's effort is out of range")?;
        self.check_layers()?;
        self.volumes.iter().try_for_each(check_volume)?;
        for snapshot in &self.snapshots {
            check_size(snapshot.size_bytes)?;
            require(self.volume(snapshot.volume).is_some(), "a snapshot has no volume")?;
        }
        let limited = self.snapshot_limits.iter().map(|limit| limit.volume);
        require(are_distinct(limited), "a volume has two snapshot limits")?;
        for limit in &self.snapshot_limits {
            require(
                limit.bytes > 0 && self.volume(limit.volume).is_some(),
                "a snapshot limit is impossible",
            )?;
        }
        if let Some(Dedup { shared, volumes }) = &self.dedup {
            let is_whole = self.volume(*shared).is_some_and(|it| it.size_bytes == SHARED_VOLUME_BYTES);
            require(is_whole && !volumes.contains(shared), "the volume of shared blocks is impossible")?;
        }
        let compressed = self.compressions.iter().map(|it| it.volume);
        require(are_distinct(compressed), "a volume is compressed in two ways")?;
        let mut ids = self.volumes.iter().map(|it| it.id).chain(self.snapshots.iter().map(|it| it.id));
        require(are_distinct(ids.clone()), "two volumes have one id")?;
        require(ids.all(|id| (1..self.next_volume.0).contains(&id.0)), "a volume's id is out of range")?;
        self.check_protection()?;
        self.cache_settings.check()
    }

    fn check_devices(&self) -> Verdict {
        self.groups().map(|(_, group)| group).chain(self.next_cache()).try_for_each(check_group)?;
        require(are_distinct(self.members().map(|member| member.uuid)), "a device has two places")?;
        self.geometry.check(&self.hdd, self.cache.as_ref())?;
        self.cache_change.iter().try_for_each(|next| next.geometry.check(&self.hdd, next.cache.as_ref()))?;
        require(
            (1..=self.geometry.shards).contains(&self.epoch.lanes),
            "the number of journals is out of range",
        )
    }

    fn check_store(&self, store: &StoreRecord) -> Verdict {
        require((1..=UNIT_PAGES_MAX).contains(&store.unit_pages), "the heap's unit is out of range")?;
        require(self.has_room_for(store.root), "the root is out of range")?;
        let Some(removal) = store.removal else { return Ok(()) };
        let next_group = removal.next_root.and_then(|next| self.hdd_group(next.root.group));
        require(
            self.hdd_group(removal.group).is_some()
                && self.hdd.len() > 1
                && removal.next_root.is_some() == (removal.group == store.root.group)
                && removal.next_root.is_none_or(|next| next.root.group != removal.group)
                && removal.next_root == next_group.and_then(|group| self.root_in(group)),
            "a group's removal is impossible",
        )
    }

    /// The root lies in its group's metadata zone, or in stripes that no row has.
    fn has_room_for(&self, Root { group, journal, pages }: Root) -> bool {
        let Some((group, layout)) = self.hdd_group(group).and_then(|it| Some((it, it.layout.as_ref()?)))
        else {
            return false;
        };
        let (shards, Placement { metadata, stripes, .. }) =
            (self.geometry.shards, Placement::of_hdds(group, layout));
        let journal_end = journal.saturating_add(self.geometry.journal_end(self.geometry.hdd_journal_pages));
        if pages.pages != 1 || pages.start != journal_end || journal > 2 * FIRST_BOOK_PAGE {
            return false;
        }
        let Some((first, last)) = metadata.book_of(journal).zip(metadata.book_of(pages.end(shards) - 1))
        else {
            return has_area(group, layout, pages, shards);
        };
        let in_rows = layout.bands.iter().map(|band| band.stripe_range(shards));
        last < stripes.count && are_disjoint(in_rows.chain(std::iter::once(first..last + 1)))
    }

    fn check_layers(&self) -> Verdict {
        let has = |id| self.layers.binary_search_by_key(&id, |layer| layer.id).is_ok();
        let ids = self.layers.iter().map(|layer| layer.id).chain([self.next_layer]);
        require(ids.is_sorted_by(|earlier, later| earlier < later), "the layers are out of order")?;
        for layer in &self.layers {
            require(layer.parent.is_none_or(|it| it < layer.id && has(it)), "a layer's parent is missing")?;
        }
        let mut tops = self.volumes.iter().map(|it| it.layer).chain(self.snapshots.iter().map(|it| it.layer));
        require(tops.all(has), "a volume's layer is missing")?;
        require(
            are_distinct(self.volumes.iter().map(|volume| volume.layer)),
            "two volumes write to one layer",
        )
    }
}

impl NodeCacheRecord {
    pub fn check(&self) -> Verdict {
        require(self.group.raid == RaidLevel::None, "a node cache has no RAID")?;
        check_group(&self.group)
    }
}
