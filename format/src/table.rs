//! Tables: arrays that a checkpoint updates in place.
//!
//! Every sector of a table carries its own checksum, so a torn page is still a valid one, with some sectors
//! older than others. Replaying the journal then overwrites every bit that could differ between them.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::address::{BLOCK_BYTES, CHUNK_BLOCKS, ID_ROWS_MAX, SECTOR_BYTES, Shard, ShardBlock};
use crate::crc32c;

const SECTOR_PAYLOAD_BYTES: usize = SECTOR_BYTES - size_of::<SectorHeader>();
pub const PAYLOAD_BYTES: usize = SECTOR_PAYLOAD_BYTES * (BLOCK_BYTES / SECTOR_BYTES);
/// Of a slot table.
pub const ENTRIES_PER_PAGE: usize = PAYLOAD_BYTES / size_of::<SlotEntry>();
pub const CHUNKS_PER_CHECKSUMS_PAGE: usize = 3;

/// A page without its sector headers.
pub type Page = [u8; PAYLOAD_BYTES];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    Slots = 1,
    // Only format 1 has these four, and `Occupancy`.
    MapHeader = 2,
    Allocation = 3,
    Directory = 4,
    ChunkLeaves = 5,
    NodeCache = 6,
    Occupancy = 7,
    Checksums = 8,
    Root = 9,
    Homes = 10,
    Rows = 11,
    Stripes = 12,
    Ranges = 13,
    Leaves = 14,
    Places = 15,
    Owners = 16,
    Log = 17,
}

impl Kind {
    /// The tables of which memory has only some pages, in the order of their addresses in the caches.
    pub const PAGED: [Self; 4] = [Self::Places, Self::Checksums, Self::Owners, Self::Leaves];
    /// The other tables of the store and the maps.
    pub const RESIDENT: [Self; 6] =
        [Self::Root, Self::Homes, Self::Rows, Self::Stripes, Self::Ranges, Self::Log];

    /// Of the store and the maps.
    pub fn from_number(number: u8) -> Option<Self> {
        Self::PAGED.into_iter().chain(Self::RESIDENT).find(|kind| *kind as u8 == number)
    }

    pub fn is_paged(self) -> bool {
        Self::PAGED.contains(&self)
    }
}

/// A page of one of a shard's tables: its table in the highest byte, and its number in the others.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct PageRef(U32);

impl PageRef {
    /// A table has fewer pages than this.
    pub const PAGES_MAX: u32 = (1 << 24) - 1;

    pub fn new(kind: Kind, number: u32) -> Self {
        Self(((kind as u32) << 24 | number & Self::PAGES_MAX).into())
    }

    /// Returns `None` unless it is of the store or the maps.
    pub fn kind(self) -> Option<Kind> {
        Kind::from_number((self.0.get() >> 24) as u8)
    }

    pub fn number(self) -> u32 {
        self.0.get() & Self::PAGES_MAX
    }

    /// Under which the caches keep it, if its table is paged.
    pub fn address(self) -> Option<ShardBlock> {
        let table = Kind::PAGED.into_iter().position(|kind| Some(kind) == self.kind())?;
        Some(ShardBlock(
            ShardBlock::new(ID_ROWS_MAX, 0).0 + ((table as u64) << 24 | u64::from(self.number())),
        ))
    }

    /// The inverse of [`Self::address`].
    pub fn at(address: ShardBlock) -> Option<Self> {
        let offset = address.0.checked_sub(ShardBlock::new(ID_ROWS_MAX, 0).0)?;
        Some(Self::new(*Kind::PAGED.get((offset >> 24) as usize)?, offset as u32))
    }
}

/// Orders the versions of a sector, so that a copy that missed a write is known to be old.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub epoch: u32,
    /// Below 2⁴⁰.
    pub checkpoint: u64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct SectorHeader {
    /// Of the rest of the sector, exclusive-or [`Table::salt`].
    crc: U32,
    epoch: U32,
    kind: u8,
    shard: u8,
    sector: u8,
    checkpoint: [u8; 5],
}

/// One table of one shard.
#[derive(Clone, Copy, Debug)]
pub struct Table {
    pub kind: Kind,
    pub shard: Shard,
    pub life: u64,
}

impl Table {
    pub fn encode(&self, page: u32, stamp: Stamp, payload: &Page, block: &mut [u8]) {
        let ([checkpoint @ .., _, _, _], salt) = (stamp.checkpoint.to_le_bytes(), self.salt(page));
        for (index, (sector, payload)) in
            block.chunks_mut(SECTOR_BYTES).zip(payload.chunks(SECTOR_PAYLOAD_BYTES)).enumerate()
        {
            let (kind, shard, epoch) = (self.kind as u8, self.shard.0, stamp.epoch.into());
            let header = SectorHeader { crc: 0.into(), epoch, kind, shard, sector: index as u8, checkpoint };
            let (head, rest) = sector.split_at_mut(size_of::<SectorHeader>());
            head.copy_from_slice(header.as_bytes());
            rest.copy_from_slice(payload);
            let (crc, rest) = sector.split_at_mut(4);
            crc.copy_from_slice(&(crc32c(rest) ^ salt).to_le_bytes());
        }
    }

    /// Returns `None` if the `index`th sector of a page is damaged, or belongs somewhere else.
    pub fn stamp_of(&self, page: u32, index: usize, sector: &[u8]) -> Option<Stamp> {
        let (header, _) = SectorHeader::read_from_prefix(sector).ok()?;
        let is_placed =
            (header.kind, header.shard, header.sector) == (self.kind as u8, self.shard.0, index as u8);
        let [a, b, c, d, e] = header.checkpoint;
        (is_placed && header.crc == crc32c(&sector[4..]) ^ self.salt(page)).then_some(Stamp {
            epoch: header.epoch.get(),
            checkpoint: u64::from_le_bytes([a, b, c, d, e, 0, 0, 0]),
        })
    }

    pub fn decode(&self, page: u32, block: &[u8]) -> Option<Page> {
        let mut payload = [0; PAYLOAD_BYTES];
        for (index, (sector, payload)) in
            block.chunks(SECTOR_BYTES).zip(payload.chunks_mut(SECTOR_PAYLOAD_BYTES)).enumerate()
        {
            self.stamp_of(page, index, sector)?;
            payload.copy_from_slice(&sector[size_of::<SectorHeader>()..]);
        }
        Some(payload)
    }

    /// Keeps a sector of another page, or from an earlier life of the device, from being believed.
    fn salt(&self, page: u32) -> u32 {
        self.life as u32 ^ (self.life >> 32) as u32 ^ page
    }
}

/// A page as an array of its entries.
pub fn entries<T: FromBytes + Immutable + Unaligned>(page: &Page) -> &[T] {
    <[T]>::ref_from_prefix(page).map_or(&[], |(entries, _)| entries)
}

pub fn entries_mut<T: FromBytes + IntoBytes + Unaligned>(page: &mut Page) -> &mut [T] {
    <[T]>::mut_from_prefix(page).map_or(&mut [], |(entries, _)| entries)
}

/// What a cache slot holds.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct SlotEntry {
    /// One more than the block's number in its shard, or 0 for a free slot.
    pub block: U32,
    /// Whose share of the cache it counts toward, or 0 for metadata.
    pub volume: U32,
    pub crc: U32,
    /// The sectors that the HDDs lack, and the only valid ones. 0 for a clean block, which is all valid.
    pub dirty_sectors: u8,
    /// Hints for the cache. They, `heat` and `volume` may be out of date.
    pub flags: u8,
    pub heat: U16,
}

/// What the HDDs hold of one block.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
pub struct Checksum(U32);

impl Checksum {
    /// The block counts as zeros in its parity, whatever its device has there.
    pub const VACANT: Self = Self(U32::ZERO);
    /// The same, because it was damaged beyond repair.
    pub const LOST: Self = Self(U32::new(1));

    pub(crate) const fn raw(value: u32) -> Self {
        Self(U32::new(value))
    }

    pub fn of(block: &[u8]) -> Self {
        Self::of_crc(crate::block_crc(block))
    }

    pub fn of_crc(crc: u32) -> Self {
        Self(if crc < 2 { crc + 2 } else { crc }.into())
    }

    pub fn bits(self) -> u32 {
        self.0.get()
    }

    pub fn is_stored(self) -> bool {
        self.0 >= 2
    }
}

pub type ChunkChecksums = [Checksum; CHUNK_BLOCKS];

const _: () = assert!(size_of::<ChunkChecksums>() * CHUNKS_PER_CHECKSUMS_PAGE <= PAYLOAD_BYTES);
const _: () = assert!(size_of::<SlotEntry>() == 16);

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE: Table = Table { kind: Kind::Slots, shard: Shard(3), life: 77 };

    fn encoded(fill: u8) -> [u8; BLOCK_BYTES] {
        let mut block = [0; BLOCK_BYTES];
        TABLE.encode(9, Stamp::default(), &[fill; PAYLOAD_BYTES], &mut block);
        block
    }

    #[test]
    fn torn_page_decodes_to_a_mix_of_old_and_new() {
        let mut block = encoded(1);
        block[512..1024].copy_from_slice(&encoded(2)[512..1024]);
        let payload = TABLE.decode(9, &block).unwrap();
        assert_eq!((payload[495], payload[496], payload[991], payload[992]), (1, 2, 2, 1));
    }

    #[test]
    fn page_from_another_place_or_life_is_not_believed() {
        let block = encoded(1);
        assert!(TABLE.decode(8, &block).is_none());
        assert!(Table { shard: Shard(2), ..TABLE }.decode(9, &block).is_none());
        assert!(Table { kind: Kind::Leaves, ..TABLE }.decode(9, &block).is_none());
        assert!(Table { life: 78, ..TABLE }.decode(9, &block).is_none());
    }
}
