//! The entries of the tables that the store and the volume maps keep in the heap. All zeros is the empty entry of each.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::address::{BLOCK_BYTES, CHUNK_BLOCKS, ShardBlock};
use crate::table::{CHUNKS_PER_CHECKSUMS_PAGE, Checksum, Kind, PAYLOAD_BYTES, PageRef};

pub const PLACES_PER_PAGE: u32 = (PAYLOAD_BYTES / size_of::<PlaceEntry>()) as u32;
/// Of the tables of checksums and of owners.
pub const STRIPES_PER_PAGE: u32 = CHUNKS_PER_CHECKSUMS_PAGE as u32;
pub const LEAF_SLOTS: usize = 128;
/// An entry of a leaf is about this many blocks of a volume, which are a **piece**.
pub const PIECE_BLOCKS: usize = 64;
pub const PIECES_PER_CHUNK: usize = CHUNK_BLOCKS / PIECE_BLOCKS;
/// This many entries at the start of the root, and of each page of homes, are kept for the units of that table itself.
pub const OWN_HOMES_PER_PAGE: u32 = 8;

/// Where a unit of a table is, or that a stripe is a book.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct HomeEntry {
    /// The table's [`Kind`], or [`Self::BOOK`].
    pub kind: u8,
    pub group: u8,
    /// A bit for each of the unit's pages that has a content. The others are zeros.
    pub defined: U16,
    /// Its number in the table, or the book's row.
    pub unit: U32,
    /// Its first page in the group's metadata zone.
    pub page: U64,
}

impl HomeEntry {
    pub const BOOK: u8 = 255;
}

/// Of a frame of the log, which has room for one block. Each page of these is followed by a page for each of its frames.
#[derive(Clone, Copy, Debug, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct LogEntry {
    /// 0 if the frame is free.
    pub id: U32,
    /// The end of the block, for which its page has no room.
    pub tail: [u8; BLOCK_BYTES - PAYLOAD_BYTES],
}

impl LogEntry {
    const PER_PAGE: u32 = (PAYLOAD_BYTES / size_of::<Self>()) as u32;

    /// The number of a frame's entry, if all pages of the log were full of entries, and its own page.
    pub fn place_of(frame: u32) -> (u32, u32) {
        let (page, index) = (frame / Self::PER_PAGE * (Self::PER_PAGE + 1), frame % Self::PER_PAGE);
        (page * Self::PER_PAGE + index, page + 1 + index)
    }

    /// How many pages this many frames take.
    pub fn pages_for(frames: u32) -> u32 {
        frames + frames.div_ceil(Self::PER_PAGE)
    }
}

impl Default for LogEntry {
    fn default() -> Self {
        Self { id: U32::ZERO, tail: [0; _] }
    }
}

/// 256 block ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct RowEntry {
    /// The layer that is charged for them, or 0 if the row is free.
    pub layer: U32,
    /// How many of them the maps hold.
    pub blocks: U16,
    /// The number of the HDD group that their blocks go to.
    pub group: u8,
    pub flags: u8,
    /// A hint, which the journal does not know.
    pub temperature: U32,
}

impl RowEntry {
    /// The ids are those of one chunk's blocks, in order.
    pub const DENSE: u8 = 1;
    /// Format 1 stored the blocks, so each that has no entry among the places lies at the place with its own number.
    pub const IN_PLACE: u8 = 2;
    /// It is a [`PackRow`](crate::packs::PackRow), which gives the other fields other meanings.
    pub(crate) const PACK: u8 = 4;
    pub(crate) const PENDING: u8 = 8;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct StripeEntry {
    /// How many ids have their place in it, and [`Self::ORDERED`]. It is free if there is none.
    pub live: U16,
    /// The low bits of the superblocks' generation when it was last written.
    pub generation: U32,
}

impl StripeEntry {
    /// It was written as one chunk of a volume.
    pub const ORDERED: u16 = 1 << 15;

    pub fn live_blocks(&self) -> u16 {
        self.live.get() & !Self::ORDERED
    }

    pub fn is_ordered(&self) -> bool {
        self.live.get() & Self::ORDERED != 0
    }
}

/// Where the HDDs have the block with an id.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct PlaceEntry {
    /// 0 for none.
    pub place: U32,
    /// Without a place: vacant if the entry is empty, lost if the block is, and [`Self::NOWHERE`] otherwise.
    pub checksum: Checksum,
    /// 0 for a whole block as the host wrote it. Otherwise the block is [packed](crate::packs::Packed), and its place is an id.
    pub form: u8,
}

impl PlaceEntry {
    /// In a row that is [`RowEntry::IN_PLACE`], that the HDDs do not have the block.
    pub const NOWHERE: Checksum = Checksum::raw(2);

    pub fn at(place: u32, checksum: Checksum) -> Self {
        Self { place: place.into(), checksum, form: 0 }
    }
}

/// The keys that a leaf has, and what can be known of its entries without reading it.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct RangeEntry {
    /// 0 if the leaf is free.
    pub family: U32,
    /// With `layer`, its first key. Keys are in the order of rising pieces, and then of falling layers.
    pub piece: U32,
    pub layer: U32,
    /// The lowest and the highest layer that has an entry here.
    pub oldest: U32,
    pub newest: U32,
    pub flags: U32,
    /// For each layer that has an entry here, the bit of its number modulo 64.
    pub layers: U64,
    /// The blocks that its entries of their highest piece have written or hidden.
    pub last_blocks: U64,
}

impl RangeEntry {
    /// Its entries may hold the ids that format 1 kept for blocks that were never written.
    pub const HAS_SPARE_IDS: u32 = 1;
    /// It may have an entry that is [`MapEntry::SHARED`].
    pub const HAS_SHARED: u32 = 2;
}

/// Some of what a layer has of a piece.
#[derive(Clone, Copy, Debug, Default, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct MapEntry {
    pub layer: U32,
    /// The id of the piece's block `n` is this plus `n`, modulo 2³².
    pub base: U32,
    pub written: U64,
    /// For a written block, that its last write was random. For another, that it has its id and no data yet or, in an
    /// entry that is [`Self::HIDING`], that it is zeros whatever lies below.
    pub marked: U64,
    pub kind: u8,
    pub reserved: u8,
}

impl MapEntry {
    /// It has no ids.
    pub const HIDING: u8 = 0;
    /// Its ids are in rows that several chunks share.
    pub const LOOSE: u8 = 1;
    /// Its ids are in a row that is [`RowEntry::DENSE`].
    pub const DENSE: u8 = 2;
    /// It has no ids. Its marked blocks are those of the [shared volume](crate::dedup) whose numbers follow from its base.
    pub const SHARED: u8 = 4;

    fn has_ids(&self) -> bool {
        !matches!(self.kind, Self::HIDING | Self::SHARED)
    }

    /// The blocks that have an id here.
    pub fn held(&self) -> u64 {
        if self.has_ids() { self.written.get() | self.marked.get() } else { 0 }
    }

    /// The blocks that have data here.
    pub fn stored(&self) -> u64 {
        if self.has_ids() { self.written.get() } else { 0 }
    }

    /// The blocks that have their data in the shared volume.
    pub fn shared(&self) -> u64 {
        if self.kind == Self::SHARED { self.marked.get() } else { 0 }
    }

    /// Of a block that is shared, its number in the shared volume.
    pub fn target(&self, block: usize) -> u32 {
        self.base.get().wrapping_add(block as u32)
    }

    /// The blocks for which no layer below counts.
    pub fn covered(&self) -> u64 {
        if self.has_ids() { self.written.get() } else { self.marked.get() }
    }

    pub fn id(&self, block: usize) -> ShardBlock {
        ShardBlock(self.base.get().wrapping_add(block as u32).into())
    }
}

/// A page of the volume maps. Its slots are in no order.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Leaf {
    /// One more than each entry's piece, or 0 for a free slot.
    pub pieces: [U32; LEAF_SLOTS],
    pub entries: [MapEntry; LEAF_SLOTS],
}

/// The page with an id's place, and the entry's number there.
pub fn place_entry_of(id: u32) -> (PageRef, usize) {
    (PageRef::new(Kind::Places, id / PLACES_PER_PAGE), (id % PLACES_PER_PAGE) as usize)
}

/// The same for a place's checksum or owner.
pub fn cell_entry_of(kind: Kind, place: u32) -> (PageRef, usize) {
    let per_page = STRIPES_PER_PAGE * CHUNK_BLOCKS as u32;
    (PageRef::new(kind, place / per_page), (place % per_page) as usize)
}

const _: () = assert!(size_of::<Leaf>() <= PAYLOAD_BYTES && size_of::<MapEntry>() == 26);
const _: () = assert!(size_of::<HomeEntry>() == 16 && size_of::<RangeEntry>() == 40);
const _: () = assert!(size_of::<RowEntry>() == 12 && size_of::<StripeEntry>() == 6 && PLACES_PER_PAGE == 440);
