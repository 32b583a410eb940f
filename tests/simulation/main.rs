//! The engine on simulated devices, in virtual time.

mod caching;
mod faults;
mod model;
mod pools;
mod power_cuts;
mod rig;
mod sharing;
