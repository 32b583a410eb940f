//! The pages of a device that name its pool's failed devices, before the catalog does.

use tierline_reactor::Buffer;
use uuid::Uuid;

use crate::address::BLOCK_BYTES;
use crate::{has_valid_crc, put_crc};

/// They are written one after the other, so that a torn one leaves the other.
pub const FAILED_DEVICES_OFFSETS: [u64; 2] = [12 << 10, 16 << 10];

const MAGIC: [u8; 12] = *b"tierline-out";

/// There is room for 255, and a pool that has lost more is gone.
pub fn encode(failed: impl Iterator<Item = Uuid>) -> Buffer {
    let mut page = Buffer::zeroed(BLOCK_BYTES);
    page[4..16].copy_from_slice(&MAGIC);
    page[16..].as_chunks_mut().0.iter_mut().zip(failed).for_each(|(entry, uuid)| *entry = uuid.into_bytes());
    put_crc(&mut page);
    page
}

/// It is blank until a device first fails.
pub fn is_intact(page: &[u8]) -> bool {
    has_valid_crc(page) || page.iter().all(|byte| *byte == 0)
}

pub fn decode(page: &[u8]) -> impl Iterator<Item = Uuid> {
    let entries = if page[4..16] == MAGIC && has_valid_crc(page) { &page[16..] } else { &[] };
    entries.as_chunks().0.iter().copied().map(Uuid::from_bytes).take_while(|uuid| !uuid.is_nil())
}
