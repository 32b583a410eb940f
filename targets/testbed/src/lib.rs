//! For testing the protocols. A host talks over a [`Wire`], to a [`Node`] in memory or to a daemon.
#![forbid(unsafe_code)]

pub mod fuzz;
pub mod iscsi;
mod node;
pub mod nvme;
mod wire;

pub use node::{HOST_IQN, HOST_NQN, IQN, NQN, Node, Operation, VOLUME_BYTES};
pub use wire::{Direct, Wire, tcp};
