//! SPDK as a runtime: its application, reactors on its threads, its bdevs as devices, and volumes as bdevs.
//!
//! Every callback is an `extern "C"` function, so a panic in one aborts rather than unwinding into C.
#![cfg(feature = "spdk")]
#![allow(unsafe_code)]

mod app;
mod bdev;
pub mod ffi;
mod host_io;
mod module;
mod reactor;
mod reservations;

pub use app::{App, AppOptions, Spdk};
pub use host_io::{HostIo, HostOperation, serve_host_io};
pub use module::{Keeper, VolumeBdev, VolumeDescription};
pub use reactor::Attention;

/// The error that a negative return value of SPDK's stands for.
fn check(code: std::ffi::c_int) -> std::io::Result<()> {
    if code < 0 { Err(std::io::Error::from_raw_os_error(-code)) } else { Ok(()) }
}

/// A pointer that is only used on SPDK's threads, on its way between them.
struct Sendable<T>(*mut T);

// SAFETY: whoever dereferences one says why that thread may.
unsafe impl<T> Send for Sendable<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Sendable<T> {}

impl<T> Sendable<T> {
    fn get(&self) -> *mut T {
        self.0
    }
}
