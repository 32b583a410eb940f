//! Questions about a catalog, and changes to one, that need no I/O.

mod devices;
mod names;
mod scrubs;
mod volumes;
