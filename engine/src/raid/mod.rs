//! RAID groups: their devices' health, the I/O on them, and their redundancy.
//!
//! Nothing here decides what a block should hold. Callers bring its checksum, or a way to tell copies apart.

mod attachment;
mod condition;
mod copies;
mod drive;
mod group;
mod groups;
pub mod head;
mod lines;
mod parity;
mod patrol;
mod port;
mod probe;
mod retry;
mod roster;
mod sectors;

use std::time::Duration;

pub use condition::DeviceHealth;
pub use copies::{COPIED_PAGES_MAX, Compared};
pub use drive::Drive;
pub use group::{Group, Members, Reach, Seat};
pub use groups::{Groups, Seating};
pub use lines::{CELLS_MAX, Content, Lines};
pub use patrol::Patrol;
pub use retry::Fence;
pub use roster::{Roster, Set};
pub use sectors::{BAD_SECTOR, read as read_sectors};
use tierline_reactor::device::IoError;
use tierline_reactor::time;

const PAUSES_MS: [u64; 4] = [1, 10, 100, 1000];

/// Repeats a read or write for a second, in case its fault is a passing one. It is for devices that no patrol waits for.
pub async fn persist<T>(mut attempt: impl AsyncFnMut() -> Result<T, IoError>) -> Result<T, IoError> {
    for pause in PAUSES_MS {
        match attempt().await {
            Ok(done) => return Ok(done),
            Err(_) => time::sleep(Duration::from_millis(pause)).await,
        }
    }
    attempt().await
}
