//! An NVMe/TCP target as a state machine that owns no socket and no clock.
//!
//! Layouts cite NVM Express 1.4 ("NVMe"), NVMe over Fabrics 1.1 ("NVMe-oF") and the NVMe/TCP Transport
//! Specification 1.0 ("NVMe/TCP").
#![forbid(unsafe_code)]

mod admin;
mod admin_request;
pub mod authentication;
pub mod command;
mod connection;
mod controller;
mod copy;
pub mod decoder;
mod features;
pub mod identify;
mod io;
mod logs;
mod name;
pub mod output;
pub mod pdu;
mod reservation;
mod status;
pub mod tls;

pub use connection::{Connection, Work};
pub use name::check_nqn;
pub use status::Status;

pub const DISCOVERY_NQN: &str = "nqn.2014-08.org.nvmexpress.discovery";

/// The most data that one command may move.
pub const TRANSFER_BYTES_MAX: usize = 1 << 20;
pub const IN_CAPSULE_BYTES_MAX: usize = 16 << 10;
pub const QUEUE_ENTRIES_MAX: u16 = 256;
pub const IO_QUEUES_MAX: u16 = 64;
