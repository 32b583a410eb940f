//! What caches of other sizes would do for a workload, from models that run the I/O path's own decisions.
//!
//! A large cache is modelled in miniature (Waldspurger et al., "Cache Modeling and Optimization using Miniature
//! Simulations", USENIX ATC 2017): a cache a hundredth of the size sees a hundredth of the areas, chosen by hash.

mod curve;
mod hdd_time;
mod model;
mod report;
mod sample;
mod table;

pub use curve::{Curve, Subject};
pub use report::{Point, Report, Tally, Week};
pub use sample::{Access, Sampler, Traffic};

/// How many sizes one curve may have.
pub const SIZES_MAX: usize = 16;

/// Refuses sizes that cannot be modelled.
pub fn check_sizes(sizes: &[u64]) -> Result<(), &'static str> {
    if sizes.len() > SIZES_MAX {
        Err("at most 16 cache sizes can be modelled at once")
    } else if sizes.iter().any(|bytes| !(crate::BLOCK_BYTES..=1 << 50).contains(bytes)) {
        Err("a cache size is from 4 KiB to 1 PiB; write it with a unit, such as 400GiB")
    } else {
        Ok(())
    }
}

/// From an eighth of a size to eight times it.
pub fn sizes_around(bytes: u64) -> impl Iterator<Item = u64> {
    (0..7)
        .map(move |doublings| bytes.saturating_mul(1 << doublings) / 8)
        .filter(|bytes| check_sizes(&[*bytes]).is_ok())
}
