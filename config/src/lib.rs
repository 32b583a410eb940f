//! The daemon's settings, and the sizes, cores and devices that users write.
#![forbid(unsafe_code)]

mod device;
mod file;
mod keys;
mod spdk;
mod text;
mod values;

pub use device::DeviceSpec;
pub use file::{ConfigError, Settings};
pub use keys::{KeySource, read_key};
pub use spdk::{Attachment, NvmeController, PciAddress, SpdkSettings, Transport};
pub use text::as_utf8;
pub use values::{Address, Cores, LogLevel, NvmeTarget, Runtime, Size, Span};
