//! The daemon's settings, and the sizes, cores and devices that users write.
#![forbid(unsafe_code)]

mod device;
mod file;
mod spdk;
mod values;

pub use device::DeviceSpec;
pub use file::{ConfigError, Settings};
pub use spdk::{Attachment, NvmeController, PciAddress, SpdkSettings, Transport};
pub use values::{Address, Cores, LogLevel, Runtime, Size, Span};
