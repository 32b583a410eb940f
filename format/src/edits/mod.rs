//! Questions about a catalog, and changes to one, that need no I/O.

mod cache;
mod devices;
mod groups;
mod names;
mod scrubs;
mod volumes;
