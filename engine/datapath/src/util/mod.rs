//! Data structures that know nothing of the layers above.

pub mod bitmap;
pub mod grace_periods;
pub mod range_locks;
pub mod spare;
