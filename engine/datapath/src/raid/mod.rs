//! RAID groups: their devices' health, the I/O on them, and their redundancy.
//!
//! Nothing here decides what a block should hold. Callers bring its checksum, or a way to tell copies apart.

mod attachment;
mod commit_rounds;
mod condition;
mod copies;
mod drive;
mod group;
mod groups;
mod membership;
mod parity;
mod patrol;
mod port;
mod probe;
mod retry;
mod scattered;
mod sectors;
mod streams;
mod stripe_rows;
pub mod superblocks;
mod timeouts;
mod whole_rows;

use std::time::Duration;

pub use commit_rounds::CommitRounds;
pub use condition::DeviceHealth;
pub use copies::{COPIED_PAGES_MAX, Compared};
pub use drive::Drive;
pub use group::{Group, MemberSlot, Members, Reach};
pub use groups::{Groups, PoolMembers};
pub use membership::{Membership, Set};
pub use patrol::Patrol;
pub use retry::Fence;
pub use sectors::{BAD_SECTOR, read as read_sectors};
pub use streams::Streams;
pub use stripe_rows::{CELLS_MAX, Content, StripeRows};
use tierline_reactor::device::IoError;
use tierline_reactor::time;
pub use timeouts::DeviceTimeouts;
pub use whole_rows::{WholeRows, blocks_at};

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
