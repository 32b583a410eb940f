//! An SSD that several pools share: a tag, and four units that are each a device of their own.

use std::ops::Range;

use tierline_reactor::Buffer;
use zerocopy::little_endian::U32;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::DEVICE_HEAD_BYTES;
use super::label::{get_sealed, put_sealed};
use crate::address::{BLOCK_BYTES, CHUNK_BYTES};

pub const UNITS: Range<u8> = 1..5;

const MAGIC: [u8; 12] = *b"tierline-shr";
const SPARE: u32 = 1;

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
    pub(crate) fn encode(&self) -> Buffer {
        let set = std::array::from_fn(|index| self.set.as_bytes().get(index).copied().unwrap_or(0));
        let flags = if self.is_spare { SPARE } else { 0 }.into();
        let mut page = Buffer::zeroed(BLOCK_BYTES);
        put_sealed(&RawTag { crc: 0.into(), magic: MAGIC, flags, set }, &mut page);
        page
    }

    pub(crate) fn decode(page: &[u8]) -> Option<Self> {
        let raw = get_sealed::<RawTag>(page).filter(|raw| raw.magic == MAGIC)?;
        let set = String::from_utf8_lossy(&raw.set).trim_end_matches('\0').into();
        Some(Self { set, is_spare: raw.flags.get() & SPARE != 0 })
    }
}

/// Where one of the [`UNITS`] is on an SSD of this size.
pub fn unit_range(ssd_bytes: u64, unit: u8) -> Range<u64> {
    let bytes = ssd_bytes.saturating_sub(DEVICE_HEAD_BYTES) / UNITS.len() as u64 / CHUNK_BYTES as u64
        * CHUNK_BYTES as u64;
    let start = DEVICE_HEAD_BYTES + u64::from(unit - UNITS.start) * bytes;
    start..start + bytes
}
