//! Tables: arrays that a checkpoint updates in place.
//!
//! Every sector of a table carries its own checksum, so a torn page is still a valid one, with some sectors
//! older than others. Replaying the journal then overwrites every bit that could differ between them.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{is_sealed, seal};
use crate::address::{BLOCK_BYTES, CHUNK_BLOCKS, SECTOR_BYTES, Shard};

const SECTOR_PAYLOAD_BYTES: usize = SECTOR_BYTES - size_of::<SectorHeader>();
pub const PAYLOAD_BYTES: usize = SECTOR_PAYLOAD_BYTES * (BLOCK_BYTES / SECTOR_BYTES);
/// Of a slot table or the directory.
pub const ENTRIES_PER_PAGE: usize = PAYLOAD_BYTES / 16;
pub const LEAF_ENTRIES: usize = 48;

/// A page without its sector headers.
pub type Page = [u8; PAYLOAD_BYTES];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Slots = 1,
    MapHeader = 2,
    Allocation = 3,
    Directory = 4,
    Leaf = 5,
    NodeCache = 6,
}

#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct SectorHeader {
    crc: U32,
    page: U32,
    kind: u8,
    shard: u8,
    sector: u8,
    /// The low bytes of the pool's life.
    life: [u8; 5],
}

/// One table of one shard, and where its pages are.
#[derive(Clone, Copy, Debug)]
pub struct Area {
    pub kind: Kind,
    pub shard: Shard,
    pub life: u64,
    /// Pages lie in chunks, the first of them at `start` and each `stride` after the one before.
    pub start: u64,
    pub stride: u64,
    pub first_page: u32,
}

impl Area {
    pub fn offset(&self, page: u32) -> u64 {
        let (page, per_chunk) = (u64::from(self.first_page + page), CHUNK_BLOCKS as u64);
        self.start + page / per_chunk * self.stride + page % per_chunk * BLOCK_BYTES as u64
    }

    pub fn encode(&self, page: u32, payload: &Page, block: &mut [u8]) {
        for (index, (sector, payload)) in
            block.chunks_mut(SECTOR_BYTES).zip(payload.chunks(SECTOR_PAYLOAD_BYTES)).enumerate()
        {
            let (header, rest) = sector.split_at_mut(size_of::<SectorHeader>());
            header.copy_from_slice(self.header(page, index).as_bytes());
            rest.copy_from_slice(payload);
            seal(sector);
        }
    }

    /// Returns `None` if a sector is damaged, or belongs somewhere else.
    pub fn decode(&self, page: u32, block: &[u8]) -> Option<Page> {
        let mut payload = [0; PAYLOAD_BYTES];
        for (index, (sector, payload)) in
            block.chunks(SECTOR_BYTES).zip(payload.chunks_mut(SECTOR_PAYLOAD_BYTES)).enumerate()
        {
            let (header, rest) = sector.split_at(size_of::<SectorHeader>());
            if !is_sealed(sector) || header[4..] != self.header(page, index).as_bytes()[4..] {
                return None;
            }
            payload.copy_from_slice(rest);
        }
        Some(payload)
    }

    fn header(&self, page: u32, sector: usize) -> SectorHeader {
        let [life @ .., _, _, _] = self.life.to_le_bytes();
        SectorHeader {
            crc: 0.into(),
            page: page.into(),
            kind: self.kind as u8,
            shard: self.shard.0,
            sector: sector as u8,
            life,
        }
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

/// The only entry of a shard's map header.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct MapHeader {
    /// Later pages of the directory were never written, and are empty.
    pub directory_pages: U32,
}

/// Which part of which volume a leaf maps.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct DirectoryEntry {
    pub volume: U32,
    pub number: U32,
    /// A bit for each of the leaf's entries that has a chunk. The leaf is free if there is none.
    pub mapped: U64,
}

/// Where one chunk of a volume is.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct LeafEntry {
    /// The other blocks read as zeros, whatever the pool holds there.
    pub written: [U64; 4],
    /// Blocks whose last write was random.
    pub random: [U64; 4],
    pub row: U32,
    pub reserved: [u8; 12],
}

const _: () = assert!(size_of::<SlotEntry>() == 16 && size_of::<DirectoryEntry>() == 16);
const _: () = assert!(size_of::<LeafEntry>() * LEAF_ENTRIES <= PAYLOAD_BYTES);

#[cfg(test)]
mod tests {
    use super::*;

    const AREA: Area =
        Area { kind: Kind::Slots, shard: Shard(3), life: 77, start: 0, stride: 0, first_page: 0 };

    fn encoded(fill: u8) -> [u8; BLOCK_BYTES] {
        let mut block = [0; BLOCK_BYTES];
        AREA.encode(9, &[fill; PAYLOAD_BYTES], &mut block);
        block
    }

    #[test]
    fn torn_page_decodes_to_a_mix_of_old_and_new() {
        let mut block = encoded(1);
        block[512..1024].copy_from_slice(&encoded(2)[512..1024]);
        let payload = AREA.decode(9, &block).unwrap();
        assert_eq!((payload[495], payload[496], payload[991], payload[992]), (1, 2, 2, 1));
    }

    #[test]
    fn page_from_another_place_or_life_is_not_believed() {
        let block = encoded(1);
        assert!(AREA.decode(8, &block).is_none());
        assert!(Area { shard: Shard(2), ..AREA }.decode(9, &block).is_none());
        assert!(Area { kind: Kind::Leaf, ..AREA }.decode(9, &block).is_none());
        assert!(Area { life: 78, ..AREA }.decode(9, &block).is_none());
    }
}
