//! Remote caches, at both ends. docs/remote-cache.md explains the protocol.
//!
//! All that a volume has to do with other nodes happens on one reactor, its **coordinator**. Only a cache's reads of what it
//! holds stay where they arrive. The engine owns no socket: a [`Link`] takes messages in, and [`Outgoing`] gives them.
#![forbid(unsafe_code)]

pub mod cache;
pub mod link;
pub mod origin;
pub mod replication;
pub mod wire;

use std::ops::Range;
use std::time::Duration;

pub use cache::{CacheStatus, Prepopulation, PrepopulationState};
pub use link::{Link, Outbox, Outgoing};
pub use origin::SubscriberStatus;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, CHUNK_BYTES};
pub use wire::News;

const BLOCK: u64 = BLOCK_BYTES as u64;
const CHUNK: u64 = CHUNK_BYTES as u64;
const TICK: Duration = Duration::from_millis(100);

/// Some blocks of a chunk, as blocks of the volume.
fn blocks_in(chunk: u64, blocks: Range<usize>) -> Range<u64> {
    let first = chunk * CHUNK_BLOCKS as u64;
    first + blocks.start as u64..first + blocks.end as u64
}

fn bytes_of(blocks: &Range<u64>) -> Range<u64> {
    blocks.start * BLOCK..blocks.end * BLOCK
}

fn lock_range(blocks: &Range<u64>) -> Range<usize> {
    blocks.start as usize..blocks.end as usize
}
