//! The engine on simulated devices, in virtual time.

mod caching;
mod faults;
mod limits;
mod model;
mod node_cache;
mod policies;
mod pools;
mod power_cuts;
mod rig;
mod settings;
mod sharing;
mod workloads;
