//! A SCSI disk, apart from any transport. Layouts cite SPC-4, SBC-3 and SAM-5.
//!
//! The transport makes a [`Port`] for each session and a [`Task`] for each command, gives the task its data,
//! and executes it.
#![forbid(unsafe_code)]

mod block;
pub mod cdb;
mod copy;
mod inquiry;
mod mode;
mod report;
mod reservation;
mod sense;
mod task;
mod wire;

pub use sense::{Failure, Sense};
pub use task::{Port, Task, Transfer, unit_number};

/// The most data that one command may move.
pub const TRANSFER_BYTES_MAX: usize = 2 << 20;
