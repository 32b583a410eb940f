//! An iSCSI target as a state machine that owns no socket and no clock. Section numbers are RFC 7143's.
//!
//! A session has one connection, and recovers from errors by starting afresh (level 0).
#![forbid(unsafe_code)]

pub mod chap;
mod connection;
pub mod decoder;
mod login;
mod name;
mod negotiation;
pub mod output;
pub mod pdu;
pub mod text;

pub use connection::{Connection, Work};
pub use name::check_name;

/// The most data in one PDU from a host.
pub const SEGMENT_BYTES_MAX: usize = 256 << 10;
/// How many commands a session may have in flight.
pub const COMMANDS_MAX: usize = 256;
