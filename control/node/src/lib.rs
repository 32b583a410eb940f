//! The control plane of a node.
//!
//! Each pool belongs to its own actor, a thread that carries out the pool's commands one at a time and moves its jobs
//! along between them. After each, it publishes a view of the pool. Status, health and metrics read only those views,
//! so a pool whose disks stall holds up nothing but its own commands.
//!
//! A rule belongs in this crate if it is about the machine, about more than one pool, or about hosts and peers. One
//! that keeps a single pool's stored state valid belongs in `control/pool`.
#![forbid(unsafe_code)]

mod actor;
mod claims;
pub mod commands;
mod devices;
pub mod events;
mod health;
mod hosts;
mod keys;
pub mod manager;
mod node_cache;
pub mod peers;
mod registry;
pub mod request;
pub mod run;
pub mod runtime;
pub mod status;
pub mod tokens;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

/// In seconds since 1970.
fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}

/// No guard from this is held across an await. A panic ends the daemon, so none is ever poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
