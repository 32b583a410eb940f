//! Which member of a group holds each page, and where.
//!
//! ```text
//! each member, after its label area:   metadata zone | stash zone | stripes
//! ```

use std::ops::Range;

use crate::address::{BLOCK_BYTES, CHUNK_BLOCKS};
use crate::store::GroupLayout;
use crate::{GroupRecord, RaidLevel};

const ZONE_UNIT_PAGES: u64 = 64;
/// A zone's pages from this number on are in books.
pub const FIRST_BOOK_PAGE: u64 = 1 << 56;
/// Below those, a page may name some members above this many bits: how many in nine bits, and then the first. It is dealt to those alone.
const OWN_PAGE_BITS: u32 = 36;

/// A page of one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub member: usize,
    /// Counted from the end of the device's label area.
    pub page: u64,
}

/// Pages that are kept in several copies, dealt to the members in turn. Any stripe can hold more of them in place of
/// blocks and parity, and is then a **book**.
#[derive(Clone, Copy, Debug, Default)]
pub struct Zone {
    pub(crate) start: u64,
    width: u64,
    pub copies: usize,
    stripes: Stripes,
}

impl Zone {
    pub fn place(&self, page: u64, copy: usize) -> Place {
        if let Some(stripe) = self.book_of(page) {
            let cell = (page - self.book(stripe).start) as usize + copy * self.book_pages() as usize;
            let (stripe_row, column) = self.stripes.cell(stripe, cell);
            return self.stripes.place(stripe_row, column);
        }
        let (first, width, page) = match page >> OWN_PAGE_BITS {
            0 => (0, self.width, page),
            members => (members >> 9, members % (1 << 9), page % (1 << OWN_PAGE_BITS)),
        };
        let unit = page / ZONE_UNIT_PAGES * self.copies as u64 + copy as u64;
        let page = self.start + unit / width * ZONE_UNIT_PAGES + page % ZONE_UNIT_PAGES;
        Place { member: (first + unit % width) as usize, page }
    }

    /// The first of the pages that lie as if the zone had only these members.
    pub fn start_on(members: Range<usize>) -> u64 {
        ((members.start << 9 | members.len()) as u64) << OWN_PAGE_BITS
    }

    pub fn book_pages(&self) -> u32 {
        (self.stripes.columns * self.stripes.depth / self.copies) as u32
    }

    /// The pages that a stripe has as a book.
    pub fn book(&self, stripe: u64) -> Range<u64> {
        let first = FIRST_BOOK_PAGE + stripe * u64::from(self.book_pages());
        first..first + u64::from(self.book_pages())
    }

    /// The stripe that has a page, if any does.
    pub fn book_of(&self, page: u64) -> Option<u64> {
        Some(page.checked_sub(FIRST_BOOK_PAGE)? / u64::from(self.book_pages()))
    }

    /// Where on each member a zone of this many pages ends.
    pub(crate) fn end(&self, pages: u64) -> u64 {
        self.start
            + (pages.div_ceil(ZONE_UNIT_PAGES) * self.copies as u64).div_ceil(self.width) * ZONE_UNIT_PAGES
    }
}

/// The blocks at one depth of a stripe: a cell in each data column, and in each column of their parity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StripeRow {
    pub stripe: u64,
    pub depth: usize,
}

/// A mirror is a stripe of one data column, whose parity is the same.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stripes {
    pub(crate) start: u64,
    raid: RaidLevel,
    /// How many stripes lie side by side.
    pub(crate) sets: u64,
    /// How far the columns of the first level are rotated.
    first_turn: u64,
    pub columns: usize,
    pub data_columns: usize,
    /// Stripe rows in a stripe.
    pub depth: usize,
    pub count: u64,
}

impl Stripes {
    /// The stripe row and the column of a stripe's `block`th block.
    pub fn cell(&self, stripe: u64, block: usize) -> (StripeRow, usize) {
        (StripeRow { stripe, depth: block % self.depth }, block / self.depth)
    }

    /// The inverse of [`Self::cell`]. The last column of a chunk's stripe may reach beyond the chunk.
    pub fn block(&self, stripe_row: StripeRow, column: usize) -> usize {
        column * self.depth + stripe_row.depth
    }

    pub fn contains(&self, stripe_row: StripeRow, column: usize) -> bool {
        stripe_row.stripe < self.count
            && stripe_row.depth < self.depth
            && column < if self.data_columns == 1 { 1 } else { self.columns }
    }

    pub fn blocks_per_stripe(&self) -> usize {
        self.data_columns * self.depth
    }

    /// How many of a chunk's blocks its stripe has at a depth.
    pub fn blocks_at(&self, depth: usize) -> usize {
        (CHUNK_BLOCKS - depth).div_ceil(self.depth)
    }

    pub fn place(&self, stripe_row: StripeRow, column: usize) -> Place {
        let (set, level) = ((stripe_row.stripe % self.sets) as usize, stripe_row.stripe / self.sets);
        let turn =
            if matches!(self.raid, RaidLevel::None | RaidLevel::Raid4) { 0 } else { self.first_turn + level };
        let within = (column + self.columns - (turn % self.columns as u64) as usize) % self.columns;
        Place {
            member: set * self.columns + within,
            page: self.start + level * self.depth as u64 + stripe_row.depth as u64,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    pub metadata: Zone,
    pub stash: Zone,
    pub stripes: Stripes,
}

impl Placement {
    /// The stripes follow the zones. A stripe holds a chunk, but in a cache with parity it is a single stripe row.
    pub fn new(group: &GroupRecord, metadata_pages: u64, stash_pages: u64, is_cache: bool) -> Self {
        let metadata = Self::with_stripes(group, 0, 0, is_cache).metadata;
        let stash =
            Zone { start: metadata.end(metadata_pages), copies: group.raid.tolerance() + 1, ..metadata };
        Self { stash, ..Self::with_stripes(group, stash.end(stash_pages), 0, is_cache) }
    }

    pub fn of_hdds(group: &GroupRecord, layout: &GroupLayout) -> Self {
        Self::with_stripes(group, layout.stripes_start, layout.lead_levels, false)
    }

    fn with_stripes(group: &GroupRecord, start: u64, lead_levels: u32, is_cache: bool) -> Self {
        let (raid, width) = (group.raid, group.members.len());
        let columns = raid.stripe_width(width);
        let (data_columns, sets) = (columns - raid.tolerance(), (width / columns) as u64);
        let depth = if is_cache && raid.has_parity() { 1 } else { CHUNK_BLOCKS.div_ceil(data_columns) };
        let count = (group.member_bytes / BLOCK_BYTES as u64).saturating_sub(start) / depth as u64 * sets;
        let first_turn = (columns - lead_levels as usize % columns) as u64;
        let stripes = Stripes { start, raid, sets, first_turn, columns, data_columns, depth, count };
        // With a second copy even one device shows when it has lost a write.
        let metadata = Zone { start: 0, width: width as u64, copies: (raid.tolerance() + 1).max(2), stripes };
        Self { metadata, stash: Zone::default(), stripes }
    }

    /// Whether the metadata zone or a stripe has such a page.
    pub fn has_metadata_page(&self, page: u64) -> bool {
        let is_in_zone = || page >> OWN_PAGE_BITS == 0 && self.metadata.end(page + 1) <= self.stripes.start;
        self.metadata.book_of(page).map_or_else(is_in_zone, |stripe| stripe < self.stripes.count)
    }

    /// One zone, with one copy.
    pub fn plain(group: &GroupRecord) -> Self {
        let metadata = Zone { width: group.members.len() as u64, copies: 1, ..Zone::default() };
        Self { metadata, ..Self::default() }
    }
}

/// Pages that follow each other both in a buffer and on a member.
pub struct Run {
    pub bytes: Range<usize>,
    pub place: Place,
}

/// Merges pages into the runs that one request can carry.
pub fn runs(pages: impl Iterator<Item = (usize, Place)>) -> impl Iterator<Item = Run> {
    let mut pages = pages.peekable();
    std::iter::from_fn(move || {
        let ((first, place), mut count) = (pages.next()?, 1);
        while count < CHUNK_BLOCKS
            && pages
                .next_if_eq(&(first + count, Place { page: place.page + count as u64, ..place }))
                .is_some()
        {
            count += 1;
        }
        Some(Run { bytes: first * BLOCK_BYTES..(first + count) * BLOCK_BYTES, place })
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::Member;

    #[test]
    fn no_page_is_used_twice_and_no_member_has_two_cells_of_a_stripe_row() {
        for (raid, width, is_cache) in
            RaidLevel::ALL.into_iter().flat_map(|raid| (2..24).map(move |n| (raid, n / 2, n % 2 == 0)))
        {
            let member =
                Member { uuid: uuid::Uuid::nil(), name: String::new(), failed: false, successor: None };
            let group = GroupRecord {
                raid,
                member_bytes: 8 << 20,
                members: vec![member; width],
                ..GroupRecord::default()
            };
            if raid.check_width(width).is_err() {
                continue;
            }
            let (Placement { metadata, stash, stripes }, mut used) =
                (Placement::new(&group, 200, 70, is_cache), BTreeSet::new());
            let mut take = |places: Vec<Place>| {
                assert!(
                    places.iter().all(|place| place.page < 2048 && used.insert((place.member, place.page)))
                );
                let members: BTreeSet<_> = places.iter().map(|place| place.member).collect();
                assert!(members.len() == places.len().min(width) && members.last() < Some(&width));
                assert!(raid != RaidLevel::Mirror || places[0].member / 2 == places[1].member / 2);
            };
            for (zone, pages) in [(metadata, 200), (stash, 70)] {
                (0..pages)
                    .for_each(|page| take((0..zone.copies).map(|copy| zone.place(page, copy)).collect()));
            }
            assert!(stripes.count > 0);
            let books = if is_cache { 0 } else { 2 };
            for page in (0..books).flat_map(|stripe| metadata.book(stripe)) {
                let copies: Vec<_> = (0..metadata.copies).map(|copy| metadata.place(page, copy)).collect();
                // Without redundancy a stripe is on one member.
                if raid == RaidLevel::None {
                    assert!(copies[0] != copies[1]);
                } else {
                    take(copies);
                }
            }
            for stripe_row in (books..stripes.count)
                .flat_map(|stripe| (0..stripes.depth).map(move |depth| StripeRow { stripe, depth }))
            {
                take((0..stripes.columns).map(|column| stripes.place(stripe_row, column)).collect());
            }
        }
    }
}
