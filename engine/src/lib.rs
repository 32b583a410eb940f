//! Pools, volumes, the caches and the journal.
//!
//! An [`Engine`] runs on each reactor and serves host I/O. A [`Node`] reaches them all from outside, and a
//! [`Pool`] is the management of one pool. docs/architecture.md explains the parts, and docs/format.md what
//! they store.
#![forbid(unsafe_code)]

mod address;
mod bitmap;
mod cache;
mod disks;
mod engine;
mod eras;
mod error;
pub mod format;
mod journal;
mod lane;
mod lease;
mod locks;
mod losses;
mod map;
mod node;
mod node_cache;
mod paged;
mod pool;
mod raid;
mod row_set;
pub mod shared_ssd;
mod spare;
pub mod stats;

pub use address::{BLOCK_BYTES, CHUNK_BYTES, SECTOR_BYTES};
pub use engine::{Engine, Extent, VolumeHandle, remote};
pub use error::{Error, Failure};
pub use format::lease::Identity;
pub use losses::Loss;
pub use node::{EngineSeed, Node};
pub use node_cache::NodeCache;
pub use pool::{
    Admission, CacheOptions, Control, Findings, Job, JobKind, NewDevices, Phase, Pool, PoolOptions, Progress,
    Tap, TieringStatus, VolumeOptions, check_name, read_label, survey,
};
