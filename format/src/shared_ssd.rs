//! An SSD that several pools share: a tag, and four units that are each a device of their own.

use std::ops::Range;

use tierline_reactor::Buffer;
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::DEVICE_HEAD_BYTES;
use crate::address::{BLOCK_BYTES, CHUNK_BYTES};
use crate::label::{get_with_crc, put_with_crc};

pub const UNITS: Range<u8> = 1..5;

const MAGIC: [u8; 12] = *b"tierline-shr";
const SPARE: u32 = 1;
const LAYOUT_MAGIC: [u8; 12] = *b"tierline-uni";
/// In the tag's own sector, so that the two are written together or not at all.
const LAYOUT_OFFSET: usize = 128;

/// It stands where a label would.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SharedTag {
    pub set: String,
    pub is_spare: bool,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawTag {
    crc: U32,
    magic: [u8; 12],
    flags: U32,
    set: [u8; 64],
}

impl SharedTag {
    pub fn encode(&self, layout: &UnitLayout) -> Buffer {
        let set = std::array::from_fn(|index| self.set.as_bytes().get(index).copied().unwrap_or(0));
        let flags = if self.is_spare { SPARE } else { 0 }.into();
        let mut page = Buffer::zeroed(BLOCK_BYTES);
        put_with_crc(&RawTag { crc: 0.into(), magic: MAGIC, flags, set }, &mut page);
        let (ssd, unit_bytes) = (layout.ssd.into_bytes(), layout.unit_bytes.into());
        put_with_crc(
            &RawLayout { crc: 0.into(), magic: LAYOUT_MAGIC, ssd, unit_bytes },
            &mut page[LAYOUT_OFFSET..],
        );
        page
    }

    pub fn decode(page: &[u8]) -> Option<Self> {
        let raw = get_with_crc::<RawTag>(page).filter(|raw| raw.magic == MAGIC)?;
        let set = String::from_utf8_lossy(&raw.set).trim_end_matches('\0').into();
        Some(Self { set, is_spare: raw.flags.get() & SPARE != 0 })
    }
}

/// Where the units of an SSD lie, whatever its size has become. It follows the tag, but release 0.1 wrote none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnitLayout {
    /// Tells this SSD from the others of its set, on any path.
    pub ssd: Uuid,
    pub unit_bytes: u64,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawLayout {
    crc: U32,
    magic: [u8; 12],
    ssd: [u8; 16],
    unit_bytes: U64,
}

impl UnitLayout {
    /// `page` is the tag's.
    pub fn decode(page: &[u8]) -> Option<Self> {
        let raw =
            get_with_crc::<RawLayout>(page.get(LAYOUT_OFFSET..)?).filter(|raw| raw.magic == LAYOUT_MAGIC)?;
        let unit_bytes = raw.unit_bytes.get();
        let is_sane = unit_bytes.is_multiple_of(CHUNK_BYTES as u64) && unit_bytes < 1 << 60;
        is_sane.then_some(Self { ssd: Uuid::from_bytes(raw.ssd), unit_bytes })
    }

    /// The size of an SSD for which [`unit_range`] gives these units.
    pub fn ssd_bytes(&self) -> u64 {
        unit_start(self.unit_bytes, UNITS.end)
    }
}

/// How large the units are made on an SSD of this size.
pub fn unit_bytes(ssd_bytes: u64) -> u64 {
    ssd_bytes.saturating_sub(DEVICE_HEAD_BYTES) / UNITS.len() as u64 / CHUNK_BYTES as u64 * CHUNK_BYTES as u64
}

pub fn unit_start(unit_bytes: u64, unit: u8) -> u64 {
    DEVICE_HEAD_BYTES + u64::from(unit - UNITS.start) * unit_bytes
}

/// Where one of the [`UNITS`] is on an SSD that had this size when it was tagged.
pub fn unit_range(ssd_bytes: u64, unit: u8) -> Range<u64> {
    let bytes = unit_bytes(ssd_bytes);
    unit_start(bytes, unit)..unit_start(bytes, unit + 1)
}
