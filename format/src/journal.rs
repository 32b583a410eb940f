//! Journal pages, their records, and the anchors that say where replay starts.
//!
//! Every record sets bits without looking at them, so replaying one over a table that already has it, or has
//! something later, does no harm as long as the later records follow.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, TryFromBytes, Unaligned};

use crate::address::BLOCK_BYTES;
use crate::label::{get_with_crc, put_with_crc};
use crate::table::{Checksum, PageRef, SlotEntry};
use crate::{has_valid_crc, put_crc};

const PAGE_MAGIC: [u8; 4] = *b"tljp";
const ANCHOR_MAGIC: [u8; 4] = *b"tlja";
pub const RECORDS_PER_PAGE: usize = (BLOCK_BYTES - size_of::<PageHeader>()) / size_of::<Record>();
/// The most pages that are written before a flush.
pub const COMMIT_PAGES_MAX: usize = 32;
/// The same on the HDDs, where a commit takes a revolution and carries the log, if the ring is four times as large.
pub const HDD_COMMIT_PAGES_MAX: usize = 512;
/// In [`Change::Insert`], that no slot is replaced.
pub const NO_SLOT: u32 = u32::MAX;
pub const SET_BYTES_MAX: usize = 24;
pub const STORED_BLOCKS_MAX: usize = 5;

#[derive(Clone, Copy, Debug, TryFromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Record {
    pub shard: u8,
    pub change: Change,
}

#[derive(Clone, Copy, Debug, TryFromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(u8)]
pub enum Change {
    /// `slot` now holds `entry`, and `replaced` is free. The slot's data was flushed before this was written.
    Insert {
        slot: U32,
        replaced: U32,
        entry: SlotEntry,
        reserved: [u8; 6],
    } = 1,
    /// Frees a slot, and the first `count` of the `others`.
    Remove {
        slot: U32,
        count: u8,
        others: [U32; 6],
        reserved: u8,
    } = 2,
    /// The HDDs have the slot's block.
    Clean {
        slot: U32,
        reserved: [u8; 26],
    } = 3,
    /// Format 1: `leaf` is empty, and maps this part of this layer.
    NewLeaf {
        leaf: U32,
        family: U32,
        layer: U32,
        number: U32,
        reserved: [u8; 14],
    } = 4,
    /// Format 1: sets an entry of a leaf.
    Map {
        update: MapUpdate,
        reserved: [u8; 16],
    } = 5,
    /// The records from here to `Close` count only together.
    Open {
        reserved: [u8; 30],
    } = 6,
    Close {
        reserved: [u8; 30],
    } = 7,
    /// Format 1: the chunk is occupied, and all its blocks are vacant. If `is_alone`, so are the others of its page.
    Occupy {
        row: U32,
        is_alone: u8,
        reserved: [u8; 25],
    } = 8,
    /// Format 1: the chunk is not occupied.
    Vacate {
        row: U32,
        reserved: [u8; 26],
    } = 9,
    /// Format 1: the HDDs hold `count` blocks from `first` on, with these checksums.
    Checksums {
        row: U32,
        first: u8,
        count: u8,
        checksums: [Checksum; 6],
    } = 10,
    Stashed {
        page: Stashed,
        reserved: [u8; 5],
    } = 11,
    /// The write that stashed `batch` is durable.
    Settled {
        batch: U32,
        reserved: [u8; 26],
    } = 12,
    /// Format 1: one word of each of an entry's bitmaps.
    Bits {
        leaf: U32,
        entry: u8,
        word: u8,
        written: U64,
        marked: U64,
        reserved: [u8; 8],
    } = 13,
    /// The page is all zeros, whatever its home has.
    Blank {
        page: PageRef,
        reserved: [u8; 26],
    } = 14,
    Set {
        page: PageRef,
        /// Half of the offset, above the length in five bits.
        span: U16,
        bytes: [u8; SET_BYTES_MAX],
    } = 15,
    Zeroed {
        page: PageRef,
        offset: U16,
        len: U16,
        reserved: [u8; 22],
    } = 16,
    /// `count` blocks with the ids from `id` on have the places from `place` on. If `id` is 0, nothing owns those places.
    Stored {
        id: U32,
        place: U32,
        count: u8,
        /// The blocks were there before, under other ids, so the checksums of the places stay.
        is_renamed: u8,
        checksums: [Checksum; STORED_BLOCKS_MAX],
    } = 17,
    /// `count` ids from `id` on have no place, and this in place of a checksum.
    Dropped {
        id: U32,
        count: U16,
        checksum: Checksum,
        reserved: [u8; 20],
    } = 18,
    /// The cache or the page's home has all that earlier records did to the page.
    Saved {
        page: PageRef,
        reserved: [u8; 26],
    } = 19,
}

/// A page of the stash, which recovery writes to its cell unless its batch has settled.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Stashed {
    /// The first page of the batch.
    pub batch: U32,
    pub page: U32,
    pub checksum: Checksum,
    pub stripe: U64,
    /// The number of an HDD group, or all ones for the cache.
    pub group: U16,
    pub depth: U16,
    pub column: u8,
}

#[derive(Clone, Copy, Debug, TryFromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct MapUpdate {
    pub leaf: U32,
    pub row: U32,
    /// The range of the chunk's blocks.
    pub first: U16,
    pub end: U16,
    pub entry: u8,
    pub action: MapAction,
}

/// All but `Release` also say that the entry is in use with this `row`, which is in use too unless it is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, TryFromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(u8)]
pub enum MapAction {
    SequentialWrite = 1,
    RandomWrite = 2,
    /// The blocks are neither written nor marked. An entry starts with this for none of them.
    Discard = 3,
    /// The entry is empty, and the row is free.
    Release = 4,
}

const _: () = assert!(size_of::<Record>() == 32);

/// Which journal a page or anchor belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct JournalId {
    pub nonce: U64,
    pub lane: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct PageHeader {
    crc: U32,
    magic: [u8; 4],
    id: JournalId,
    sequence: U64,
    /// The page's place in its commit. Everything before the commit was durable when it was written.
    within_commit: U16,
    records: U16,
}

pub fn encode_page(id: JournalId, sequence: u64, within_commit: usize, records: &[Record], page: &mut [u8]) {
    let header = PageHeader {
        crc: 0.into(),
        magic: PAGE_MAGIC,
        id,
        sequence: sequence.into(),
        within_commit: (within_commit as u16).into(),
        records: (records.len() as u16).into(),
    };
    let (head, rest) = page.split_at_mut(size_of::<PageHeader>());
    let (used, unused) = rest.split_at_mut(size_of_val(records));
    head.copy_from_slice(header.as_bytes());
    used.copy_from_slice(records.as_bytes());
    unused.fill(0);
    put_crc(page);
}

pub struct DecodedPage<'a> {
    /// The sequence number at which its commit began.
    pub commit: u64,
    /// `None` if the page is whole but holds something that is not a record.
    pub records: Option<&'a [Record]>,
}

/// Returns `None` unless this is the whole of the page with that sequence number.
pub fn decode_page(id: JournalId, sequence: u64, page: &[u8]) -> Option<DecodedPage<'_>> {
    let (header, rest) = PageHeader::read_from_prefix(page).ok()?;
    let expected = header.magic == PAGE_MAGIC && header.id == id && header.sequence == sequence;
    (expected && has_valid_crc(page)).then(|| DecodedPage {
        commit: sequence.saturating_sub(header.within_commit.get().into()),
        records: <[Record]>::try_ref_from_prefix_with_elems(rest, header.records.get().into())
            .ok()
            .map(|(records, _)| records),
    })
}

/// It fits a sector, so it cannot tear.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Anchor {
    crc: U32,
    magic: [u8; 4],
    id: JournalId,
    /// The tables hold everything before this page.
    tail: U64,
}

/// Fills every page of `pages` with a copy.
pub fn encode_anchors(id: JournalId, tail: u64, pages: &mut [u8]) {
    pages.fill(0);
    let anchor = Anchor { crc: 0.into(), magic: ANCHOR_MAGIC, id, tail: tail.into() };
    pages.chunks_mut(BLOCK_BYTES).for_each(|page| put_with_crc(&anchor, page));
}

/// The latest tail among the intact copies.
pub fn decode_anchors(id: JournalId, pages: &[u8]) -> Option<u64> {
    let anchors = pages.chunks(BLOCK_BYTES).filter_map(get_with_crc::<Anchor>);
    anchors
        .filter(|anchor| anchor.magic == ANCHOR_MAGIC && anchor.id == id)
        .map(|anchor| anchor.tail.get())
        .max()
}

impl Change {
    pub fn removal(slot: u32) -> Self {
        Self::Remove { slot: slot.into(), count: 0, others: Default::default(), reserved: 0 }
    }

    /// Takes on what the next change does, if one record can say both.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let (Self::Remove { count, others, .. }, Self::Remove { slot, count: 0, .. }) = (self, next) else {
            return false;
        };
        others.get_mut(usize::from(*count)).map(|other| (*other, *count) = (*slot, *count + 1)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn torn_stale_or_foreign_journal_page_is_not_replayed() {
        let id = JournalId { nonce: 5.into(), lane: 1.into() };
        let record = Record { shard: 1, change: Change::Clean { slot: 7.into(), reserved: [0; 26] } };
        let mut page = [0; BLOCK_BYTES];
        encode_page(id, 40, 2, &[record; RECORDS_PER_PAGE], &mut page);

        let decoded = decode_page(id, 40, &page).unwrap();
        assert_eq!((decoded.commit, decoded.records.unwrap().len()), (38, 127));
        assert!(decode_page(id, 41, &page).is_none());
        assert!(decode_page(JournalId { nonce: 6.into(), ..id }, 40, &page).is_none());
        page[3584..].fill(0);
        assert!(decode_page(id, 40, &page).is_none());
    }
}
