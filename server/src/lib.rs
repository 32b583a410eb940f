//! The `tierline` daemon and its command line.
#![forbid(unsafe_code)]

pub mod api;
pub mod cli;
pub mod daemon;
mod disks;
mod events;
mod health;
mod hosts;
mod machine;
mod manager;
mod metrics;
mod peers;
pub mod runtime;
mod state_dir;
mod tokens;
