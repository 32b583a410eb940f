//! What a pool stores, as plain codecs without I/O. docs/format.md describes it field by field.

mod catalog;
mod geometry;
mod group;
pub(crate) mod journal;
pub(crate) mod label;
mod layers;
pub(crate) mod layout;
pub(crate) mod lease;
pub(crate) mod node_cache;
pub(crate) mod placement;
pub(crate) mod roster;
mod sanity;
pub(crate) mod shared_ssd;
pub mod signature;
pub(crate) mod table;
mod volume;

pub use catalog::{CacheChange, Catalog, Epoch, Export, Scrubs, Spare, Tiering};
pub use geometry::{Geometry, Tuning};
pub use group::{GroupId, GroupRecord, Member, RaidLevel, Sweep};
pub use label::{DEVICE_HEAD_BYTES, Label};
pub use layers::{FamilyId, Layer, LayerId};
pub(crate) use layers::{Lineage, Merge, Tree};
pub use node_cache::{NODE_CACHE_UUID, NodeCacheRecord};
pub use shared_ssd::{SharedTag, UNITS, UnitLayout, unit_range};
pub use volume::{Moving, Origin, Snapshot, Subscriber, SyncMode, Volume, VolumeId};
pub(crate) use volume::{SECTOR_SIZES, VOLUME_BYTES_MAX, volume_size};

/// Where a device has its label, or a shared SSD its tag.
pub const LABEL_OFFSETS: [u64; 2] = label::LABEL_OFFSETS;

/// The label in a page that was read from one of the [`LABEL_OFFSETS`].
pub fn label_in(page: &[u8]) -> Option<Label> {
    Label::decode(page)
}

/// The checksum of a data block. It is not CRC32C, under which all blocks that end in their own CRC32C, as a
/// filesystem's often do, look alike, so that a lost write of one would pass.
pub(crate) fn block_crc(block: &[u8]) -> u32 {
    tierline_reactor::block_checksum(block)
}

fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Every structure but a data block starts with the CRC32C of the rest of it.
fn seal(bytes: &mut [u8]) {
    let (crc, rest) = bytes.split_at_mut(4);
    crc.copy_from_slice(&crc32c(rest).to_le_bytes());
}

fn is_sealed(bytes: &[u8]) -> bool {
    bytes.split_first_chunk().is_some_and(|(crc, rest)| u32::from_le_bytes(*crc) == crc32c(rest))
}
