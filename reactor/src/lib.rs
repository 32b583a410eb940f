//! Per-core executors, and the seam between the engine and the machine.
//!
//! Code above this crate meets devices through [`device::Device`], time through [`time`] and chance through
//! [`random`]. A runtime supplies all three: [`uring`] for real, [`sim`] from a seed.
#![allow(unsafe_code)]

mod buffer;
pub mod channels;
mod checksum;
mod cipher;
pub mod device;
mod doorbell;
mod executor;
mod heap;
pub mod histogram;
mod loans;
pub mod mailbox;
mod payload;
pub mod random;
mod shared_bytes;
pub mod sim;
pub mod sync;
pub mod time;
pub mod uring;

pub use buffer::{ALIGNMENT, Buffer, DmaAllocator, prefetch, release_spare_buffers};
pub use checksum::block_checksum;
pub use cipher::PageCipher;
pub use doorbell::Doorbell;
pub use executor::{spawn, yield_now};
pub use heap::release_free_heap;
pub use payload::Payload;
pub use shared_bytes::SharedBytes;

/// Other names for the types of [`channels`].
pub mod post {
    pub use crate::channels::{Address, Channels as Post};
}
