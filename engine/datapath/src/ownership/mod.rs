//! Keeps two nodes that see the same devices from both using a pool.
//!
//! The holder writes a heartbeat and then reads the claim. A node that wants the pool writes a claim and then reads
//! the heartbeats. So at least one of them notices the other. docs/format.md has the whole argument.

mod claim;
mod keeper;
pub mod lease;
pub mod reservation;

use std::time::Duration;

pub use claim::{Sightings, Survey};
pub use keeper::Keeper;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a holder must be silent to lose the pool. The time beyond the term is for its writes in flight.
const SILENCE: Duration = Duration::from_secs(10);
