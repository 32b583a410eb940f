//! A pool's part in remote caching, at both ends.

pub mod caches;
pub mod subscribers;
