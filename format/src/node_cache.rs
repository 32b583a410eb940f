//! What a node's read cache stores. Its devices have label areas as a pool's do, and form one group.
//!
//! ```text
//! a local cache for each reactor:   table | slots
//! ```

use serde::{Deserialize, Serialize};
use tierline_policies::node_cache::Modes;
use uuid::Uuid;
use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::GroupRecord;
use crate::address::{BLOCK_BYTES, CacheSlot, PoolBlock, Shard};
use crate::geometry::SLOTS_MAX;
use crate::table::{Kind, PAYLOAD_BYTES, Table};

/// Stands where a pool's UUID would, in the labels and superblocks of every node cache.
pub const NODE_CACHE_UUID: Uuid = Uuid::from_bytes(*b"tierline-node-rc");
pub const ENTRIES_PER_PAGE: usize = PAYLOAD_BYTES / size_of::<Entry>();

/// It takes the place of a pool's catalog.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeCacheRecord {
    pub group: GroupRecord,
    pub modes: Modes,
    /// One for each local cache after a clean shutdown, and none while the cache is in use.
    pub saved: Vec<SavedLocalCache>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SavedLocalCache {
    /// Drawn for each saving, and part of every sector of the table.
    pub life: u64,
    /// The slot to be written next.
    pub head: u32,
    /// Each client's number, and what it was when it left.
    #[serde(rename = "guests")]
    pub clients: Vec<(u8, Seal)>,
}

/// One lane of one pool, in the state in which the pool was closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    /// As in the pool's catalog.
    pub pool: u64,
    pub lane: u32,
    pub lanes: u32,
}

/// What a slot holds, in memory and in the table.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Entry {
    pub crc: U32,
    block_low: U32,
    /// From the bottom: 7 more bits of the block, the client in 8 (0 for a free slot), and whether it was hit.
    rest: U16,
}

impl Entry {
    const HIT: u16 = 1 << 15;

    /// Names a block among those of all clients.
    pub fn key_of(client: u8, block: PoolBlock) -> u64 {
        u64::from(client) << 39 | block.0
    }

    pub fn new(key: u64, crc: u32) -> Self {
        Self { crc: crc.into(), block_low: (key as u32).into(), rest: ((key >> 32) as u16).into() }
    }

    pub fn key(self) -> u64 {
        u64::from(self.rest.get() & !Self::HIT) << 32 | u64::from(self.block_low.get())
    }

    pub fn client(self) -> u8 {
        (self.key() >> 39) as u8
    }

    pub fn was_hit(self) -> bool {
        self.rest.get() & Self::HIT != 0
    }

    pub fn note_hit(&mut self) {
        self.rest |= Self::HIT;
    }
}

/// Where a local cache is in the group.
#[derive(Clone, Copy)]
pub struct Layout {
    start: u64,
    pub slots: u32,
}

impl Layout {
    pub fn new(group_bytes: u64, local_cache: usize, local_caches: usize) -> Self {
        let blocks = group_bytes / BLOCK_BYTES as u64 / local_caches as u64;
        let slots = blocks - blocks.div_ceil(ENTRIES_PER_PAGE as u64 + 1);
        Self { start: local_cache as u64 * blocks, slots: slots.min(SLOTS_MAX.into()) as u32 }
    }

    pub fn table_pages(self) -> u32 {
        self.slots.div_ceil(ENTRIES_PER_PAGE as u32)
    }

    pub fn table(life: u64) -> Table {
        Table { kind: Kind::NodeCache, shard: Shard(0), life }
    }

    /// Where a page of the table is in the group.
    pub fn table_page(self, page: u32) -> u64 {
        self.start + u64::from(page)
    }

    pub fn slot_page(self, slot: CacheSlot) -> u64 {
        self.table_page(self.table_pages()) + u64::from(slot.0)
    }
}
