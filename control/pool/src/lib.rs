//! The management of one pool. It runs off the reactors, and does its device I/O through them.
//!
//! A rule belongs here if it keeps one pool's stored state valid. This crate uses no socket, file or thread, so all of
//! it runs in the simulator. Rules about the machine, other pools or hosts belong in `control/node`.
//!
//! - A command is a function that returns a [`plan::Plan`].
//! - Every change of the catalog is a `transaction::Transaction`.
//! - Work that takes long is one of the [`jobs`].
#![forbid(unsafe_code)]

pub mod backup;
pub mod check;
pub mod create;
pub mod devices;
pub mod encryption;
pub mod failover;
pub mod fullness;
pub mod jobs;
pub mod monitor;
mod names;
pub mod node_cache;
pub mod opening;
pub mod plan;
mod pool;
pub mod remote;
pub mod shared_ssd;
mod shorthand;
mod tap;
mod transaction;
pub mod upkeep;
pub mod view;
pub mod volumes;

pub use create::{DEVICE_BYTES_MIN, PoolOptions};
pub use devices::NewDevices;
pub use devices::erasure::{read_label, survey};
pub use devices::ownership::Admission;
pub use jobs::cache_change::CacheOptions;
pub use jobs::relocation::{Control, TieringStatus};
pub use jobs::report::{Job, JobKind, Phase, Progress};
pub use names::check_name;
pub use node_cache::NodeCache;
pub use pool::Pool;
pub use tap::Tap;
pub use volumes::VolumeOptions;
pub use volumes::settings::VolumeChange;
