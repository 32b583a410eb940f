//! What the protocols share.
//!
//! Management keeps the [`Directory`] of [`Export`]s. A host that is admitted gets a [`Session`], and reaches
//! each [`Unit`] through a [`Nexus`], which checks its rights before every request to the [`Backend`]. A
//! protocol is a [`Connection`]: bytes in, bytes and work out, with no socket and no clock.
#![forbid(unsafe_code)]

mod backend;
mod connection;
pub mod copy;
mod directory;
mod entry;
mod nexus;
mod outbox;
mod session;
mod tls;
mod unit;

pub use backend::{Backend, Fault, Usage};
pub use connection::{BUFFERED_BYTES_MAX, Connection, Endpoints, LOGIN_TIME_MAX, fill};
pub use directory::{Admission, Applicant, Description, Directory, Listing, Portal, Refusal};
pub use nexus::{Access, Nexus, Nexuses};
pub use outbox::Outbox;
pub use session::{Alert, Attention, Audience, Export, Protocol, Session};
pub use tls::{TlsOffer, TlsProof, TlsStats};
pub use unit::{Unit, UnitDescription, UnitState};

/// The most volumes of one export.
pub const UNITS_MAX: usize = 256;
