//! What a pool stores, as plain codecs without I/O. docs/format.md describes it field by field.
//!
//! The units of a pool and the errors of all layers are here too, as every other crate of the engine needs them.
#![forbid(unsafe_code)]

pub mod address;
pub mod annotations;
pub mod cache_parts;
mod catalog;
pub mod chunk;
pub mod compression;
pub mod dedup;
mod edits;
pub mod entries;
mod error;
mod export;
pub mod failed_devices;
pub mod failover;
mod geometry;
mod group;
pub mod journal;
pub mod keys;
pub mod label;
mod layers;
pub mod layout;
pub mod lease;
pub mod legacy;
pub mod node_cache;
pub mod packs;
pub mod placement;
pub mod protection;
mod redo;
mod sanity;
pub mod shared_ssd;
pub mod signature;
pub mod store;
pub mod stream;
pub mod table;
mod volume;

pub use address::{BLOCK_BYTES, CHUNK_BYTES, SECTOR_BYTES};
pub use catalog::{CacheChange, Catalog, Epoch, Scrubs, Spare, Tiering};
pub use error::{Error, Failure};
pub use export::Export;
pub use geometry::{Geometry, Tuning};
pub use group::{GroupId, GroupRecord, Member, RaidLevel, Scan};
pub use label::{DEVICE_HEAD_BYTES, Label};
pub use layers::{FamilyId, Layer, LayerId};
pub use layers::{Lineage, Merge, Tree};
pub use lease::Identity;
pub use node_cache::{NODE_CACHE_UUID, NodeCacheRecord};
pub use shared_ssd::{SharedTag, UNITS, UnitLayout, unit_range};
pub use volume::{Moving, Origin, Snapshot, SnapshotLimit, Subscriber, SyncMode, Volume, VolumeId};
pub use volume::{SECTOR_SIZES, VOLUME_BYTES_MAX, volume_size};

/// Where a device has its label, or a shared SSD its tag.
pub const LABEL_OFFSETS: [u64; 2] = label::LABEL_OFFSETS;

/// The label in a page that was read from one of the [`LABEL_OFFSETS`].
pub fn label_in(page: &[u8]) -> Option<Label> {
    Label::decode(page)
}

/// The checksum of a data block. It is not CRC32C, under which all blocks that end in their own CRC32C, as a
/// filesystem's often do, look alike, so that a lost write of one would pass.
pub fn block_crc(block: &[u8]) -> u32 {
    tierline_reactor::block_checksum(block)
}

fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Every structure but a data block starts with the CRC32C of the rest of it.
fn put_crc(bytes: &mut [u8]) {
    let (crc, rest) = bytes.split_at_mut(4);
    crc.copy_from_slice(&crc32c(rest).to_le_bytes());
}

fn has_valid_crc(bytes: &[u8]) -> bool {
    bytes.split_first_chunk().is_some_and(|(crc, rest)| u32::from_le_bytes(*crc) == crc32c(rest))
}
