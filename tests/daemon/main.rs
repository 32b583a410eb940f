//! The real binary, driven through its command line and by an NVMe/TCP host.
//!
//! `RUNTIME` picks the daemon's runtime, and `CORES` how many cores it uses.

mod cli;
mod harness;
mod hosts;
mod restarts;
#[cfg(feature = "spdk")]
mod spdk;
