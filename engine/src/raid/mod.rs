//! RAID groups: their devices' health, the I/O on them, and their redundancy.
//!
//! Nothing here decides what a block should hold. Callers bring its checksum, or a way to tell copies apart.

mod copies;
mod drive;
mod group;
mod groups;
pub mod head;
mod lines;
mod parity;
mod roster;

use std::time::Duration;

pub use copies::COPIED_PAGES_MAX;
pub use drive::Drive;
pub use group::{Group, Members, Reach, Seat};
pub use groups::{Groups, Seating};
pub use lines::{CELLS_MAX, Content, Lines};
pub use roster::{Roster, Set};
use tierline_reactor::device::IoError;
use tierline_reactor::time;

/// Whether a device has said that a sector is gone for good, as Linux reports that.
fn is_medium_error(error: IoError) -> bool {
    matches!(error, IoError::NODATA | IoError::ILSEQ)
}

/// Repeats a read or write whose failure would stop the pool, in case the fault is a passing one.
pub async fn persist<T>(attempt: impl AsyncFnMut() -> Result<T, IoError>) -> Result<T, IoError> {
    repeat(&[1, 10, 100, 1000], attempt).await
}

async fn repeat<T>(
    pauses_ms: &[u64],
    mut attempt: impl AsyncFnMut() -> Result<T, IoError>,
) -> Result<T, IoError> {
    for pause in pauses_ms {
        match attempt().await {
            Ok(done) => return Ok(done),
            Err(_) => time::sleep(Duration::from_millis(*pause)).await,
        }
    }
    attempt().await
}
