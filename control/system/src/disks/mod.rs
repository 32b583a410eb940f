//! What Linux knows of this machine's disks, and what is on them.
//!
//! Whatever is not `async` here may block, so none of it is for a reactor.

mod blkid;
mod disk;
mod edges;
mod footprint;
mod overwritten;
mod peek;
mod probed;
mod search;
mod sysfs;
mod usage;

pub use disk::Disk;
pub use edges::Edges;
pub use footprint::{Footprint, Overlap};
pub use overwritten::{explain_missing, note_overwritten, overwritten};
pub use peek::{Head, peek};
pub use probed::with_signatures;
pub use search::{distinct, is_multipath_member, note_open, places_near};
pub use sysfs::BlockDevice;
use tierline_format::Error;
pub use usage::{user_by_another_path, user_of};

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Unreachable)
}
