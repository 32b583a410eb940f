//! What each route of the API does.
//!
//! A command that is about one pool runs on that pool's actor. Whatever is slow and does not need the pool, such as
//! opening new disks or asking a peer, it does before or after that.

pub mod analysis;
pub mod cache;
mod deletions;
pub mod encryption;
pub mod exports;
pub mod failover;
pub mod health;
pub mod jobs;
pub mod moves;
pub mod naming;
pub mod node_cache;
pub mod peers;
pub mod pools;
pub mod raid;
pub mod remote_caches;
mod repeats;
pub mod replicas;
pub mod schedules;
pub mod shared_ssds;
pub mod snapshots;
pub mod streams;
pub mod takeover;
pub mod tiering;
pub mod volumes;
