//! The label area at the start of every device: two halves, each with a label and a superblock.

use std::os::unix::fs::FileExt;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tierline_reactor::Buffer;
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::address::BLOCK_BYTES;
use crate::{Catalog, Error, NODE_CACHE_UUID, NodeCacheRecord, crc32c, has_valid_crc, put_crc};

/// A device's share of its group starts here.
pub const DEVICE_HEAD_BYTES: u64 = 8 << 20;
pub const LABEL_OFFSETS: [u64; 2] = [0, DEVICE_HEAD_BYTES / 2];
/// The space between a label and its superblock is reserved, but for the lease and the list of failed devices.
pub const SUPERBLOCK_OFFSETS: [u64; 2] = [64 << 10, DEVICE_HEAD_BYTES / 2 + (64 << 10)];
/// A page that holds nothing, and is written to see whether the device takes writes.
pub const PROBE_OFFSET: u64 = 20 << 10;
pub const CATALOG_BYTES_MAX: usize = (DEVICE_HEAD_BYTES / 2 - SUPERBLOCK_OFFSETS[0]) as usize - BLOCK_BYTES;

const LABEL_MAGIC: [u8; 12] = *b"tierline-dev";
const SUPERBLOCK_MAGIC: [u8; 12] = *b"tierline-sup";
const VERSION: u32 = 2;
pub const FEATURE_ENCRYPTION: u64 = 1;
/// The features that this release understands.
const FEATURES: u64 = FEATURE_ENCRYPTION;

/// Says which pool a device belongs to. It never changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub pool: Uuid,
    pub device: Uuid,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RawLabel {
    crc: U32,
    magic: [u8; 12],
    pool: [u8; 16],
    device: [u8; 16],
}

impl Label {
    pub fn encode(&self) -> Buffer {
        let raw = RawLabel {
            crc: 0.into(),
            magic: LABEL_MAGIC,
            pool: self.pool.into_bytes(),
            device: self.device.into_bytes(),
        };
        let mut page = Buffer::zeroed(BLOCK_BYTES);
        put_with_crc(&raw, &mut page);
        page
    }

    /// Reads the label of the device that begins at `start`, without claiming it. This blocks, so it is not for a reactor.
    pub fn peek(file: &std::fs::File, start: u64) -> Option<Self> {
        let mut page = [0; BLOCK_BYTES];
        LABEL_OFFSETS.into_iter().find_map(|offset| {
            file.read_exact_at(&mut page, start + offset).ok().and_then(|()| Self::decode(&page))
        })
    }

    pub fn decode(page: &[u8]) -> Option<Self> {
        let raw = get_with_crc::<RawLabel>(page).filter(|raw| raw.magic == LABEL_MAGIC)?;
        Some(Self { pool: Uuid::from_bytes(raw.pool), device: Uuid::from_bytes(raw.device) })
    }
}

pub(super) fn put_with_crc<T: IntoBytes + Immutable>(raw: &T, page: &mut [u8]) {
    page[..size_of::<T>()].copy_from_slice(raw.as_bytes());
    put_crc(&mut page[..size_of::<T>()]);
}

pub(super) fn get_with_crc<T: FromBytes>(page: &[u8]) -> Option<T> {
    T::read_from_bytes(page.get(..size_of::<T>()).filter(|bytes| has_valid_crc(bytes))?).ok()
}

/// A superblock's first page. The catalog follows it, as JSON.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct SuperblockHeader {
    crc: U32,
    magic: [u8; 12],
    pool: [u8; 16],
    version: U32,
    catalog_bytes: U32,
    /// A release that does not know one of these must not open the pool.
    required_features: U64,
    /// A release that does not know one of these may open the pool, and clears it.
    optional_features: U64,
    pub generation: U64,
    /// Every sound device has held this generation, so one that has only an older one is a stale copy.
    pub generation_floor: U64,
    catalog_crc: U32,
}

impl SuperblockHeader {
    pub fn decode(page: &[u8], pool: Uuid) -> Option<Self> {
        get_with_crc::<Self>(page).filter(|header| {
            header.magic == SUPERBLOCK_MAGIC
                && header.pool == pool.into_bytes()
                && header.catalog_bytes.get() as usize <= CATALOG_BYTES_MAX
        })
    }

    /// How much to read after the header's page.
    pub fn body_bytes(&self) -> usize {
        (self.catalog_bytes.get() as usize).next_multiple_of(BLOCK_BYTES)
    }

    /// Whether the body was written whole.
    pub fn matches(&self, body: &[u8]) -> bool {
        crc32c(self.json(body)) == self.catalog_crc.get()
    }

    pub fn parse<T: DeserializeOwned>(&self, body: &[u8]) -> Result<T, Error> {
        if !(1..=VERSION).contains(&self.version.get()) || self.required_features.get() & !FEATURES != 0 {
            return Err(Error::Conflict(format!(
                "the pool has format {} with features {:#x}, and this release reads formats up to {VERSION} with \
                 features {FEATURES:#x}; upgrade tierline",
                self.version,
                self.required_features.get()
            )));
        }
        serde_json::from_slice(self.json(body)).map_err(damaged_catalog)
    }

    pub fn catalog(&self, body: &[u8]) -> Result<Catalog, Error> {
        let catalog: Catalog = self.parse(body)?;
        catalog.check().map_err(damaged_catalog).map(|()| catalog)
    }

    pub fn node_cache(&self, body: &[u8]) -> Result<NodeCacheRecord, Error> {
        let record: NodeCacheRecord = self.parse(body)?;
        record.check().map_err(damaged_catalog).map(|()| record)
    }

    fn json<'a>(&self, body: &'a [u8]) -> &'a [u8] {
        &body[..self.catalog_bytes.get() as usize]
    }
}

fn damaged_catalog(reason: impl std::fmt::Display) -> Error {
    Error::Damaged(format!("catalog: {reason}"))
}

pub fn catalog_full() -> Error {
    Error::Conflict("the pool's catalog is full; delete volumes or exports that are not needed".into())
}

/// How much of [`CATALOG_BYTES_MAX`] a superblock's body takes.
pub fn encoded_bytes(catalog: &impl Serialize) -> usize {
    serde_json::to_vec(catalog).map_or(usize::MAX, |json| json.len())
}

pub fn encode_superblock(
    pool: Uuid,
    catalog: &impl Serialize,
    required_features: u64,
    generation: u64,
    generation_floor: u64,
) -> Result<Buffer, Error> {
    let json = serde_json::to_vec(catalog).map_err(|error| Error::Invalid(error.to_string()))?;
    if json.len() > CATALOG_BYTES_MAX {
        return Err(catalog_full());
    }
    let header = SuperblockHeader {
        crc: 0.into(),
        magic: SUPERBLOCK_MAGIC,
        pool: pool.into_bytes(),
        // A node cache is the same in both formats.
        version: if pool == NODE_CACHE_UUID { 1 } else { VERSION }.into(),
        catalog_bytes: (json.len() as u32).into(),
        required_features: required_features.into(),
        optional_features: 0.into(),
        generation: generation.into(),
        generation_floor: generation_floor.into(),
        catalog_crc: crc32c(&json).into(),
    };
    let mut bytes = Buffer::zeroed(BLOCK_BYTES + header.body_bytes());
    put_with_crc(&header, &mut bytes);
    bytes[BLOCK_BYTES..][..json.len()].copy_from_slice(&json);
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use zerocopy::FromZeros;

    use super::*;

    #[test]
    fn later_format_or_unknown_feature_is_refused_with_advice() {
        for (version, features) in [(VERSION + 1, 0), (VERSION, 1 << 63)] {
            let header = SuperblockHeader {
                version: version.into(),
                required_features: features.into(),
                ..FromZeros::new_zeroed()
            };
            assert!(header.catalog(&[]).unwrap_err().to_string().ends_with("upgrade tierline"));
        }
    }
}
