//! Pools, volumes, the caches and the journal.
//!
//! An [`Engine`] runs on each reactor and serves host I/O. A [`Node`] reaches them all from outside, and a
//! [`Pool`] is the management of one pool. docs/architecture.md explains the parts, and docs/format.md what
//! they store.
#![forbid(unsafe_code)]

// From the bottom up. Each layer uses only those before it, which a test checks.

// What is stored, and plain data.
mod address;
mod bitmap;
mod chunk;
mod eras;
mod error;
mod fills;
mod findings;
pub mod format;
mod index;
mod lease;
mod locks;
mod losses;
mod paged;
mod row_set;
mod spare;
pub mod stats;
mod timeouts;

// Devices.
mod raid;

// What is kept on groups of them.
mod context;
mod journal;
mod region;
mod stash;
mod tables;
mod tenure;

// Checksummed blocks.
mod disks;

// Cached blocks.
mod cache;

// The chunks of volumes.
mod map;

// One reactor's part of a pool.
mod lane;

// Host I/O, on any reactor.
mod engine;

// Management.
mod node_cache;
mod pool;
pub mod shared_ssd;

pub use address::{BLOCK_BYTES, CHUNK_BYTES, SECTOR_BYTES};
pub use engine::{Engine, EngineSeed, Extent, Node, VolumeHandle, remote};
pub use error::{Error, Failure};
pub use findings::Findings;
pub use format::lease::Identity;
pub use losses::Loss;
pub use node_cache::NodeCache;
pub use pool::plan;
pub use pool::{
    Admission, CacheOptions, Control, DEVICE_BYTES_MIN, Job, JobKind, Monitor, NewDevices, Phase, Pool,
    PoolOptions, Progress, Tap, TieringStatus, VolumeChange, VolumeOptions, check_name, read_label, survey,
};
pub use raid::DeviceHealth;
pub use timeouts::DeviceTimeouts;
