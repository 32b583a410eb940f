//! What the table of places says of an id, and giving ids up or exchanging them. All here is for pinned pages.

use tierline_format::Failure;
use tierline_format::address::{CHUNK_BLOCKS, Shard, ShardBlock, StoreBlock};
use tierline_format::entries::{PLACES_PER_PAGE, PlaceEntry, RowEntry, cell_entry_of, place_entry_of};
use tierline_format::journal::Change;
use tierline_format::packs::{PackRow, Packed};
use tierline_format::table::{self, Checksum, Kind, PageRef};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::tiering::Temperature;
use zerocopy::{FromBytes, Immutable, Unaligned};

use super::Store;
use super::meta::{Needs, PageId, Pager, RECORDS_PER_PAGE_CHANGED};
use super::space::{Claim, Rows};

/// For its place, its stripe and its row, and for the two pages that the row may be the last on.
pub const RELEASE_RECORDS_PER_ID: usize = 3 + RECORDS_PER_PAGE_CHANGED + 4;
pub const RENAME_RECORDS_PER_ID: usize = RELEASE_RECORDS_PER_ID + 2 + RECORDS_PER_PAGE_CHANGED;

pub(super) fn page_of_id(shard: Shard, id: ShardBlock) -> PageId {
    PageId(shard, place_entry_of(id.0 as u32).0)
}

pub(super) fn page_of_place(kind: Kind, shard: Shard, place: StoreBlock) -> PageId {
    PageId(shard, cell_entry_of(kind, place.0).0)
}

/// Where the HDDs have a block.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Whereabouts {
    Nowhere,
    Lost,
    At(StoreBlock, Checksum),
    /// Where format 1 put it, with the checksum of that place.
    InPlace(StoreBlock),
    Packed(Packed, Checksum),
}

/// What has counted a block that dies, by its row.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Grave {
    Stripe(u32),
    Pack(u32),
}

impl Whereabouts {
    pub fn place(self) -> StoreBlock {
        match self {
            Self::At(place, _) | Self::InPlace(place) => place,
            Self::Nowhere | Self::Lost | Self::Packed(..) => StoreBlock::NONE,
        }
    }
}

impl Store {
    fn entry<T: Copy + FromBytes + Immutable + Unaligned>(
        &self,
        shard: Shard,
        (page, index): (PageRef, usize),
    ) -> T {
        self.meta
            .pages
            .look(PageId(shard, page), |page| table::entries(page)[index])
            .expect("the page is pinned")
    }

    pub(super) fn checksum_at(&self, shard: Shard, place: StoreBlock) -> Checksum {
        self.entry(shard, cell_entry_of(Kind::Checksums, place.0))
    }

    /// The id that last had a place. It may have moved on since.
    pub fn owner_of(&self, shard: Shard, place: StoreBlock) -> ShardBlock {
        let owner: zerocopy::little_endian::U32 = self.entry(shard, cell_entry_of(Kind::Owners, place.0));
        ShardBlock(if owner == 0 { place.0 } else { owner.get() }.into())
    }

    pub fn whereabouts(&self, shard: Shard, id: ShardBlock) -> Whereabouts {
        let entry @ PlaceEntry { place, checksum, .. } = self.entry(shard, place_entry_of(id.0 as u32));
        if let Some(at) = Packed::of(entry) {
            return Whereabouts::Packed(at, checksum);
        }
        match StoreBlock(place.get()) {
            StoreBlock::NONE if checksum == Checksum::LOST => Whereabouts::Lost,
            StoreBlock::NONE
                if checksum == Checksum::VACANT && self.space(shard).rows.is_in_place(id.row()) =>
            {
                Whereabouts::InPlace(StoreBlock(id.0 as u32))
            }
            StoreBlock::NONE => Whereabouts::Nowhere,
            place => Whereabouts::At(place, checksum),
        }
    }

    /// The same, with the checksum of a block that is in place. Returns `None` if a page is missing.
    pub(super) fn place_and_checksum<P: Pager>(
        &self,
        needs: &mut Needs<'_, P>,
        shard: Shard,
        id: ShardBlock,
    ) -> Option<(StoreBlock, Checksum)> {
        needs.page(page_of_id(shard, id)).then_some(())?;
        Some(match self.whereabouts(shard, id) {
            Whereabouts::Nowhere => (StoreBlock::NONE, Checksum::VACANT),
            Whereabouts::Lost => (StoreBlock::NONE, Checksum::LOST),
            Whereabouts::At(place, checksum) => (place, checksum),
            Whereabouts::Packed(_, checksum) => (StoreBlock::NONE, checksum),
            Whereabouts::InPlace(place) => needs
                .page(page_of_place(Kind::Checksums, shard, place))
                .then(|| (place, self.checksum_at(shard, place)))?,
        })
    }

    /// For a check: where some ids are, and the owners of those places.
    pub async fn places_and_owners<P: Pager>(
        &self,
        pager: &P,
        shard: Shard,
        ids: impl Iterator<Item = ShardBlock> + Clone,
    ) -> Result<Vec<(Whereabouts, ShardBlock)>, Failure> {
        let (mut needs, mut found) = (self.meta.needs(pager), Vec::new());
        let list = |needs: &mut Needs<'_, P>| {
            found.clear();
            for id in ids.clone() {
                let Some(whereabouts) =
                    needs.page(page_of_id(shard, id)).then(|| self.whereabouts(shard, id))
                else {
                    continue;
                };
                let place = Some(whereabouts.place()).filter(|place| *place != StoreBlock::NONE);
                let owner = place.filter(|place| needs.page(page_of_place(Kind::Owners, shard, *place)));
                found
                    .push((whereabouts, owner.map_or(ShardBlock::NONE, |place| self.owner_of(shard, place))));
            }
        };
        needs.gather(CachingPolicy::NONE, false, list).await.map(|()| found)
    }

    /// Records that some ids on one page and in one row have no place. `checksum` says whether they are vacant or lost.
    pub(super) fn set_unplaced(
        &self,
        pager: &impl Pager,
        shard: Shard,
        id: ShardBlock,
        count: usize,
        checksum: Checksum,
    ) {
        let is_in_place = self.space(shard).rows.is_in_place(id.row());
        let checksum =
            if is_in_place && checksum == Checksum::VACANT { PlaceEntry::NOWHERE } else { checksum };
        let is_so =
            |id| self.entry::<PlaceEntry>(shard, place_entry_of(id as u32)) == PlaceEntry::at(0, checksum);
        if !(id.0..).take(count).all(is_so) {
            self.meta.define(pager, page_of_id(shard, id));
            let (id, count) = ((id.0 as u32).into(), (count as u16).into());
            self.meta.commit(
                pager,
                shard,
                Change::Dropped { id, count, checksum, reserved: Default::default() },
            );
        }
    }

    /// Takes ids off the counts of the stripes or the pack rows that have them now.
    pub(super) fn count_deaths(&self, shard: Shard, ids: impl Iterator<Item = ShardBlock>) {
        let graves = &mut *self.deaths.borrow_mut();
        graves.clear();
        graves.extend(ids.filter_map(|id| match self.whereabouts(shard, id) {
            Whereabouts::Packed(at, _) => Some(Grave::Pack(at.row())),
            other => (other.place() != StoreBlock::NONE).then(|| Grave::Stripe(other.place().row())),
        }));
        graves.sort_unstable();
        for run in graves.chunk_by(Grave::eq) {
            match run[0] {
                Grave::Stripe(row) => self.space(shard).stripes.remove_live(row, run.len()),
                Grave::Pack(row) => self.space(shard).change_pack(row, |pack| PackRow {
                    members: pack.members.saturating_sub(run.len() as u16),
                    is_pending: true,
                    ..pack
                }),
            }
        }
    }

    /// Asks for what [`Self::release`] needs, and returns how many units of the heap that may take.
    fn ask_for_ids<P: Pager>(
        &self,
        needs: &mut Needs<'_, P>,
        shard: Shard,
        ids: impl Iterator<Item = ShardBlock>,
    ) -> u32 {
        let (mut units, mut last) = (0, None);
        for id in ids.filter(|id| last.replace((id.row(), page_of_id(shard, *id))) != last) {
            if !self.space(shard).rows.is_in_place(id.row()) {
                needs.page(page_of_id(shard, id));
                continue;
            }
            for page in
                Rows::place_pages(id.row()).map(|page| PageId(shard, PageRef::new(Kind::Places, page)))
            {
                needs.page(page);
                units += u32::from(page == page_of_id(shard, id) && self.meta.lacks_home(page));
            }
        }
        units
    }

    /// Says whether ids can be [released](Self::release) now. `more` is how many units of the heap the caller takes besides.
    pub fn can_release<P: Pager>(
        &self,
        needs: &mut Needs<'_, P>,
        shard: Shard,
        ids: impl Iterator<Item = ShardBlock>,
        more: u32,
    ) -> bool {
        let units = more + self.ask_for_ids(needs, shard, ids);
        needs.units(shard, units, Claim::Store) && needs.are_met()
    }

    /// Frees ids that the maps no longer hold, and their places.
    pub fn release(&self, pager: &impl Pager, shard: Shard, ids: impl Iterator<Item = ShardBlock> + Clone) {
        self.count_deaths(shard, ids.clone());
        let mut ids = ids.peekable();
        while let Some(first) = ids.next() {
            let mut end = first.0 + 1;
            while !end.is_multiple_of(CHUNK_BLOCKS as u64)
                && !end.is_multiple_of(PLACES_PER_PAGE.into())
                && ids.next_if_eq(&ShardBlock(end)).is_some()
            {
                end += 1;
            }
            (first.0..end).for_each(|id| self.lane.permanent_errors.clear(shard, ShardBlock(id)));
            self.release_run(pager, shard, first, (end - first.0) as usize);
        }
    }

    pub(super) fn release_run(&self, pager: &impl Pager, shard: Shard, first: ShardBlock, count: usize) {
        let (row, entry) = (first.row(), self.space(shard).rows.get(first.row()));
        let left = entry.blocks.get().saturating_sub(count as u16);
        if left > 0 {
            self.set_unplaced(pager, shard, first, count, Checksum::VACANT);
            return self.space(shard).set_row(row, RowEntry { blocks: left.into(), ..entry });
        } else if entry.layer == 0 {
            return;
        }
        self.space(shard).set_row(row, RowEntry::default());
        for number in Rows::place_pages(row) {
            let page = PageId(shard, PageRef::new(Kind::Places, number));
            let is_unused = Rows::rows_on(number..number + 1).all(|row| !self.space(shard).rows.is_used(row));
            if !self.meta.is_defined(page) || self.meta.pages.is_loading(page) {
                continue;
            } else if is_unused {
                self.meta.undefine(pager, page);
            } else if self.meta.pages.contains(page) {
                let ids = (0..CHUNK_BLOCKS)
                    .map(|block| ShardBlock::new(row, block))
                    .filter(|id| page_of_id(shard, *id) == page);
                let first = ids.clone().next().expect("the page has some of the row");
                self.set_unplaced(pager, shard, first, ids.count(), Checksum::VACANT);
            }
        }
    }

    /// Says whether blocks can be [renamed](Self::rename) now. Each pair is an id in use, and a free one. `more` is how many
    /// units of the heap the caller takes besides.
    pub fn can_rename<P: Pager>(
        &self,
        needs: &mut Needs<'_, P>,
        shard: Shard,
        pairs: impl Iterator<Item = (ShardBlock, ShardBlock)> + Clone,
        more: u32,
    ) -> bool {
        let mut units = more + self.ask_for_ids(needs, shard, pairs.clone().map(|(from, _)| from));
        let mut last = [None; 2];
        for (from, to) in pairs {
            let place =
                self.place_and_checksum(needs, shard, from).map_or(StoreBlock::NONE, |(place, _)| place);
            let owners = (place != StoreBlock::NONE).then(|| page_of_place(Kind::Owners, shard, place));
            for (page, last) in [Some(page_of_id(shard, to)), owners].into_iter().zip(&mut last) {
                if let Some(page) = page.filter(|page| last.replace(*page) != Some(*page)) {
                    needs.page(page);
                    units += u32::from(self.meta.lacks_home(page));
                }
            }
        }
        needs.units(shard, units, Claim::Promised) && needs.are_met()
    }

    /// Gives a block another id, which its row counts as held already. The block stays where it is, and its
    /// old row has no pack rows.
    pub fn rename(&self, pager: &impl Pager, shard: Shard, from: ShardBlock, to: ShardBlock) {
        let (place, checksum) = match self.whereabouts(shard, from) {
            Whereabouts::Nowhere => (StoreBlock::NONE, Checksum::VACANT),
            // The row has no pack rows, so the cells are gone.
            Whereabouts::Lost | Whereabouts::Packed(..) => (StoreBlock::NONE, Checksum::LOST),
            Whereabouts::At(place, checksum) => (place, checksum),
            Whereabouts::InPlace(place) => (place, self.checksum_at(shard, place)),
        };
        self.count_deaths(shard, [to].into_iter().chain((!checksum.is_stored()).then_some(from)));
        if checksum.is_stored() {
            self.meta.define(pager, page_of_id(shard, to));
            self.meta.define(pager, page_of_place(Kind::Owners, shard, place));
            let (id, place, checksums) = ((to.0 as u32).into(), place.0.into(), [checksum; _]);
            self.meta.commit(pager, shard, Change::Stored { id, place, count: 1, is_renamed: 1, checksums });
        } else {
            self.set_unplaced(pager, shard, to, 1, checksum);
        }
        self.lane.permanent_errors.rename(shard, from, to);
        let RowEntry { temperature, blocks, .. } = self.space(shard).rows.get(from.row());
        let share = Temperature(temperature.get() / u32::from(blocks.get()).max(1));
        self.space(shard).rows.heat(from.row(), |all| Temperature(all.0 - share.0));
        self.space(shard).rows.heat(to.row(), |own| own.plus(share));
        self.release_run(pager, shard, from, 1);
    }
}
