//! The data path: everything that runs on a reactor between a host's request and a device.
//!
//! An [`Engine`] runs on each reactor and serves host I/O, and a [`Node`] reaches them all from outside.
//! docs/architecture.md explains the layers. Programs outside this workspace use the crate `tierline-engine`.
#![forbid(unsafe_code)]

// From the top down. Each layer uses only those after it, which tests/layers.rs checks.

pub mod io;

pub mod volume;

pub mod cache;

pub mod store;

pub mod journal;

pub mod ownership;
pub mod raid;

pub mod reports;

pub mod util;

pub use io::{Engine, EngineSeed, Extent, Node, VolumeHandle};
