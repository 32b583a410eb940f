//! What Linux knows of this machine's disks. All of this may block, so none of it is for a reactor.

mod disk;
mod sysfs;

pub use disk::Disk;
