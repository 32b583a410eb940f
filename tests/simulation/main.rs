//! The engine on simulated devices, in virtual time.

mod cache_change;
mod caching;
mod catalog_room;
mod check;
mod faults;
mod frozen;
mod intercepted;
mod jobs;
mod limits;
mod model;
mod moves;
mod node_cache;
mod orderings;
mod policies;
mod pools;
mod power_cuts;
mod raid;
mod released_paths;
mod remote;
mod rig;
mod settings;
mod sharing;
mod snapshots;
mod takeover;
mod tiering;
mod workloads;
