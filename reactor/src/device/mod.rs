//! Block devices, as the engine sees them.
//!
//! All that the engine assumes: a write that completed before a flush began is durable once that flush
//! completes, and a 512-byte sector is written whole or not at all.

mod batch;
mod elevator;
mod encrypted;
mod file;
mod hdd_model;
mod malloc;
mod meter;
mod partition;
mod reservation;
mod with_timeout;

use std::rc::Rc;
use std::sync::Arc;

pub use batch::{Batch, Request};
pub use elevator::Elevator;
pub use encrypted::Encrypted;
pub use file::FileDevice;
pub use hdd_model::HddModel;
pub use malloc::MallocDevice;
pub use meter::{DeviceStats, ErrorCounts, Metered};
pub use partition::{Partition, Partition as Part};
pub use reservation::{RESERVATION_CONFLICT, Reservable, ReservationCommand};
pub use with_timeout::{Delay, WithTimeout, WithTimeout as Impatient};

pub type IoError = rustix::io::Errno;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    Flush,
    /// The range's contents become undefined.
    Discard,
}

/// The mark by which other software knows what it keeps on a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    /// What it belongs to, such as "an XFS filesystem".
    pub what: String,
    /// Where its magic number is, if that is known.
    pub offset: Option<u64>,
}

/// A device that reactors share. They must not write a range while another reads or writes it.
pub trait Device: Send + Sync {
    /// What to call it in messages.
    fn name(&self) -> &str;
    fn size(&self) -> u64;
    /// Whether the device is known to have gone for good.
    fn is_removed(&self) -> bool {
        false
    }
    /// The name of the device that this is a range of.
    fn part_of(&self) -> Option<&str> {
        None
    }
    /// What was found on it when it was opened to be formatted, if anyone looked.
    fn signatures(&self) -> &[Signature] {
        &[]
    }
    /// Whether a flush can fail, and take the writes before it along.
    fn can_drop_writes(&self) -> bool {
        true
    }
    /// `None` unless it is a whole disk.
    fn reservable(&self) -> Option<Arc<dyn Reservable>> {
        None
    }
    /// Opens the calling reactor's own way to the device.
    fn channel(&self) -> Rc<dyn Channel>;
}

/// One reactor's way to a device.
pub trait Channel {
    /// Starts a request without blocking. It may complete before this returns.
    fn submit(&self, request: Request);
}

impl dyn Channel {
    pub async fn read(&self, offset: u64, into: &mut [u8]) -> Result<(), IoError> {
        let mut batch = Batch::new();
        batch.read(self, offset, into);
        batch.finish().await
    }

    pub async fn write(&self, offset: u64, data: &[u8]) -> Result<(), IoError> {
        let mut batch = Batch::new();
        batch.write(self, offset, data);
        batch.finish().await
    }

    pub async fn flush(&self) -> Result<(), IoError> {
        let mut batch = Batch::new();
        batch.flush(self);
        batch.finish().await
    }
}
