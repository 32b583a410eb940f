//! The real binary, driven through its command line and by NVMe/TCP and iSCSI hosts.
//!
//! `RUNTIME` picks the daemon's runtime, and `CORES` how many cores it uses.

mod api;
mod authentication;
mod backup;
mod cache_change;
mod caching;
mod cli;
mod client;
mod commands;
mod dashboard;
mod disks;
mod encryption;
mod exports;
mod failover;
mod harness;
mod health;
mod hosts;
mod interface;
mod iscsi;
mod isolation;
mod limited_tokens;
mod listeners;
mod naming;
mod outages;
mod programs;
mod raid;
mod remote;
mod restarts;
mod savings;
mod setup;
mod shared_ssds;
mod sharing;
mod sizing;
mod snapshots;
mod soak;
#[cfg(feature = "spdk")]
mod spdk;
mod takeover;
mod tiering;
mod tls;
