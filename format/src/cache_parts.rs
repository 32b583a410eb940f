//! The parts of a cache. Each has its own SSDs, with its own slots, their table, and room for the journal.
//!
//! So one can join or leave, stop taking writes or be lost, while the others keep what they have. A part is a mirrored pair, or one SSD
//! of a cache without redundancy. A cache with parity is a single part, and so is one that format 1 made.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::address::{CHUNK_BLOCKS, CacheSlot, Shard};
use crate::placement::{Placement, StripeRow, Zone};
use crate::table::ENTRIES_PER_PAGE;
use crate::{Geometry, GroupRecord};

pub const PARTS_MAX: usize = 16;
/// A part's number lies above these bits in the stored numbers of its slots, and of its table's pages.
const SLOT_BITS: u32 = 28;
const PAGE_BITS: u32 = 21;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CachePart {
    /// It stays when other parts come and go.
    pub number: u8,
    /// How many of the cache's members it has, after those of the parts before.
    pub width: usize,
    pub member_bytes: u64,
    /// These two are for one shard.
    pub slots: u32,
    pub journal_pages: u32,
    pub stash_pages: u32,
    /// Whether it may have dirty blocks. If not, the pool can do without it. The first that may has the journal.
    pub write_cache: bool,
}

impl CachePart {
    pub fn table_pages(&self) -> u32 {
        self.slots.div_ceil(ENTRIES_PER_PAGE as u32)
    }

    /// The stored numbers of its table's pages.
    pub fn pages(&self) -> Range<u32> {
        let first = u32::from(self.number) << PAGE_BITS;
        first..first + self.table_pages()
    }

    /// Its place in a set of parts.
    pub fn bit(&self) -> u16 {
        1 << self.number
    }

    /// Within its own `group`.
    pub fn placement(&self, geometry: &Geometry, group: &GroupRecord) -> Placement {
        let tables = u64::from(geometry.shards) * u64::from(self.table_pages());
        Placement::new(
            group,
            geometry.journal_end(self.journal_pages) + tables,
            self.stash_pages.into(),
            true,
        )
    }
}

impl GroupRecord {
    /// Those of a cache, each with its members as a group.
    pub fn split(&self, geometry: &Geometry) -> Vec<(CachePart, GroupRecord)> {
        let whole = [CachePart {
            number: 0,
            width: self.members.len(),
            member_bytes: self.member_bytes,
            slots: geometry.slots,
            journal_pages: geometry.cache_journal_pages,
            stash_pages: geometry.stash_pages(geometry.cache_journal_pages),
            write_cache: geometry.write_cache,
        }];
        let mut members = self.members.iter().cloned();
        let with_group = |part: &CachePart| {
            let (members, member_bytes) = (members.by_ref().take(part.width).collect(), part.member_bytes);
            (*part, GroupRecord { raid: self.raid, member_bytes, members, ..GroupRecord::default() })
        };
        if self.parts.is_empty() { &whole[..] } else { &self.parts }.iter().map(with_group).collect()
    }
}

impl Geometry {
    /// The inverse of [`GroupRecord::split`], with the geometry that goes with it.
    pub fn with_parts(self, mut parts: Vec<(CachePart, GroupRecord)>) -> (Self, Option<GroupRecord>) {
        parts.sort_by_key(|(part, _)| part.number);
        let (parts, groups): (Vec<_>, Vec<_>) = parts.into_iter().unzip();
        let geometry = self.summing(&parts);
        let cache = groups.into_iter().reduce(|mut all, group| {
            all.member_bytes = all.member_bytes.min(group.member_bytes);
            all.members.extend(group.members);
            all
        });
        (
            geometry,
            cache.map(|cache| GroupRecord {
                parts: if cache.raid.has_parity() { Vec::new() } else { parts },
                ..cache
            }),
        )
    }

    pub(crate) fn summing(self, parts: &[CachePart]) -> Self {
        let with_journal = parts.iter().find(|part| part.write_cache);
        Self {
            slots: parts.iter().fold(0, |sum, part| part.slots.saturating_add(sum)),
            cache_journal_pages: with_journal.or(parts.first()).map_or(0, |part| part.journal_pages),
            write_cache: with_journal.is_some(),
            ..self
        }
    }
}

/// Where a part is. In memory, a shard's slots are numbered through all parts.
#[derive(Clone, Copy, Debug)]
pub struct PartLayout {
    pub part: CachePart,
    pub first_slot: u32,
    pub first_member: usize,
    placement: Placement,
    /// No stripe row has slots of two shards.
    stride: u64,
}

impl PartLayout {
    pub fn slots(&self) -> Range<u32> {
        self.first_slot..self.first_slot + self.part.slots
    }

    pub fn members(&self) -> Range<usize> {
        self.first_member..self.first_member + self.part.width
    }

    /// Whether its members have room for all its slots.
    pub(crate) fn fits(&self, shards: u32) -> bool {
        let stripes = &self.placement.stripes;
        u64::from(shards) * self.stride <= stripes.count * stripes.blocks_per_stripe() as u64
    }

    /// The page of the cache's metadata zone that is its own zone's first.
    pub fn zone_start(&self) -> u64 {
        Zone::start_on(self.members())
    }
}

#[derive(Clone, Debug, Default)]
pub struct CacheLayout {
    /// Over all the members. With several parts, its stripes begin at their first page, and a slot has the cell that lies at its place.
    pub placement: Placement,
    pub parts: Vec<PartLayout>,
    geometry: Geometry,
}

impl CacheLayout {
    pub fn new(geometry: &Geometry, cache: &GroupRecord) -> Self {
        let (mut parts, mut first_slot, mut first_member) = (Vec::new(), 0, 0);
        for (part, group) in cache.split(geometry) {
            let placement = part.placement(geometry, &group);
            let stride = u64::from(part.slots).next_multiple_of(placement.stripes.data_columns.max(1) as u64);
            parts.push(PartLayout { part, first_slot, first_member, placement, stride });
            (first_slot, first_member) = (first_slot + part.slots, first_member + part.width);
        }
        let placement =
            if let [only] = parts[..] { only.placement } else { Placement::new(cache, 0, 0, true) };
        Self { placement, parts, geometry: *geometry }
    }

    #[inline]
    pub fn part_of(&self, slot: CacheSlot) -> &PartLayout {
        self.parts.iter().rfind(|part| part.first_slot <= slot.0).expect("there is a cache")
    }

    pub fn part_numbered(&self, number: u32) -> Option<&PartLayout> {
        self.parts.iter().find(|it| u32::from(it.part.number) == number)
    }

    pub fn with_journal(&self) -> Option<&PartLayout> {
        self.parts.iter().find(|it| it.part.write_cache)
    }

    #[inline]
    pub fn cell(&self, shard: Shard, slot: CacheSlot) -> (StripeRow, usize) {
        let part = self.part_of(slot);
        let (own, block) =
            (&part.placement.stripes, u64::from(shard.0) * part.stride + u64::from(slot.0 - part.first_slot));
        let per_stripe = own.blocks_per_stripe() as u64;
        let cell = own.cell(block / per_stripe, (block % per_stripe) as usize);
        if self.parts.len() == 1 {
            return cell;
        }
        let (place, all) = (own.place(cell.0, 0), &self.placement.stripes);
        let (level, set) =
            (place.page / CHUNK_BLOCKS as u64, (part.first_member + place.member) / all.columns);
        (StripeRow { stripe: level * all.sets + set as u64, depth: place.page as usize % CHUNK_BLOCKS }, 0)
    }

    /// The slots that share a stripe row with this one, itself included. The last stripe row may reach beyond the slots.
    pub fn stripe_row(&self, slot: CacheSlot) -> Range<u32> {
        let columns = self.placement.stripes.data_columns as u32;
        slot.0 - slot.0 % columns..slot.0 - slot.0 % columns + columns
    }

    /// The number under which the journal has a slot.
    #[inline]
    pub fn stored(&self, slot: CacheSlot) -> u32 {
        let part = self.part_of(slot);
        u32::from(part.part.number) << SLOT_BITS | (slot.0 - part.first_slot)
    }

    /// The inverse. It is `Some(None)` for a slot of a part that is gone, and `None` for one that is impossible.
    pub fn slot_stored_as(&self, stored: u32) -> Option<Option<CacheSlot>> {
        let Some(part) = self.part_numbered(stored >> SLOT_BITS) else { return Some(None) };
        let within = stored % (1 << SLOT_BITS);
        (within < part.part.slots).then_some(Some(CacheSlot(part.first_slot + within)))
    }

    /// The stored numbers of the pages of a shard's table, in order.
    pub fn pages(&self) -> impl Iterator<Item = u32> + Clone {
        self.parts.iter().flat_map(|it| it.part.pages())
    }

    /// A page's part, and its place in that part's table.
    pub fn part_with_page(&self, page: u32) -> Option<(&PartLayout, u32)> {
        Some((self.part_numbered(page >> PAGE_BITS)?, page % (1 << PAGE_BITS)))
    }

    /// Where the cache's metadata zone has one of those pages.
    pub fn table_page(&self, shard: Shard, page: u32) -> u64 {
        let (layout, within) = self.part_with_page(page).expect("the cache has the page");
        let table = u64::from(shard.0) * u64::from(layout.part.table_pages());
        layout.zone_start() + self.geometry.journal_end(layout.part.journal_pages) + table + u64::from(within)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::{Member, RaidLevel, Tuning};

    /// The devices, by name, and the pages on them of each slot and page of a table, by their stored numbers.
    fn places(geometry: &Geometry, cache: &GroupRecord) -> BTreeSet<(bool, u8, u32, String, u64)> {
        let (layout, mut all) = (CacheLayout::new(geometry, cache), BTreeSet::new());
        let (Placement { metadata, stripes, .. }, name) =
            (layout.placement, |member: usize| cache.members[member].name.clone());
        for shard in geometry.all_shards() {
            for (slot, column) in
                (0..geometry.slots).flat_map(|slot| (0..stripes.columns).map(move |it| (CacheSlot(slot), it)))
            {
                let place = stripes.place(layout.cell(shard, slot).0, column);
                assert_eq!(layout.slot_stored_as(layout.stored(slot)), Some(Some(slot)));
                assert!(place.page < layout.part_of(slot).part.member_bytes / 4096);
                all.insert((true, shard.0, layout.stored(slot), name(place.member), place.page));
            }
            for (page, copy) in layout.pages().flat_map(|page| [(page, 0), (page, 1)]) {
                let place = metadata.place(layout.table_page(shard, page), copy);
                all.insert((false, shard.0, page, name(place.member), place.page));
            }
        }
        assert_eq!(BTreeSet::from_iter(all.iter().map(|it| (&it.3, it.4))).len(), all.len());
        all
    }

    #[test]
    fn nothing_moves_when_other_parts_join_or_leave() {
        for (raid, width) in [(RaidLevel::Mirror, 2), (RaidLevel::None, 1)] {
            let group = |name: &str, count: usize, mebibytes: u64| {
                let member = |n| Member {
                    uuid: uuid::Uuid::nil(),
                    name: format!("{name}{n}"),
                    failed: false,
                    successor: None,
                };
                GroupRecord {
                    raid,
                    member_bytes: mebibytes << 20,
                    members: (0..count).map(member).collect(),
                    ..GroupRecord::default()
                }
            };
            // As format 1 made it, over two sets.
            let old = group("old", 2 * width, 17);
            let geometry =
                Geometry { shards: 2, ..Geometry::default() }.with_cache(Some(&old), Tuning::default());
            let (mut parts, mut before) = (old.split(&geometry), places(&geometry, &old));
            for (number, mebibytes) in [(5, 30), (2, 20)] {
                let new = group(&format!("new{number}-"), width, mebibytes);
                parts.push((geometry.plan_part(number, &new, Tuning::default()), new));
                let (geometry, cache) = geometry.with_parts(parts.clone());
                let after = places(&geometry, &cache.unwrap());
                assert!(after.is_superset(&before) && after.len() > before.len());
                before = after;
            }
            let (geometry, cache) = geometry.with_parts(parts.split_off(1));
            before.retain(|it| it.3.starts_with("new"));
            assert_eq!(places(&geometry, &cache.unwrap()), before);
        }
    }
}
