//! What an administrator may change of a volume, and of a pool's cache, while they serve.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Algorithm;
use crate::caching::CachingPolicy;
use crate::dirty::{DIRTY_PERCENT_DEFAULT, DIRTY_PERCENTS};
use crate::node_cache::Priority;
use crate::shares::{Claim, Retention};
use crate::tiering::TieringPolicy;

/// Pinned volumes and minimum shares together take at most this much of a cache.
pub const RESERVED_PERCENT_MAX: u8 = 75;
const BANDWIDTH_LIMIT_MIN: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct VolumeSettings {
    pub caching_policy: CachingPolicy,
    pub retention: Retention,
    /// All of it is copied to the pool's SSD cache, and stays there.
    pub pinned: bool,
    pub min_share_percent: u8,
    pub max_share_percent: u8,
    pub node_cache: Priority,
    /// 0 is no limit.
    pub iops_limit: u64,
    /// In bytes a second. 0 is no limit.
    pub bandwidth_limit: u64,
    pub tiering_policy: TieringPolicy,
    /// The pool keeps room for writing all of it.
    pub reserve_space: bool,
}

impl Default for VolumeSettings {
    fn default() -> Self {
        Self {
            caching_policy: CachingPolicy::AUTO,
            retention: Retention::Normal,
            pinned: false,
            min_share_percent: 0,
            max_share_percent: 100,
            node_cache: Priority::Normal,
            iops_limit: 0,
            bandwidth_limit: 0,
            tiering_policy: TieringPolicy::default(),
            reserve_space: false,
        }
    }
}

impl VolumeSettings {
    pub fn check(&self) -> Result<(), &'static str> {
        if !(1..=100).contains(&self.max_share_percent) {
            Err("a maximum share is from 1% to 100%; to cache nothing, use the caching policy `none`")
        } else if self.min_share_percent > self.max_share_percent {
            Err("the minimum share is above the maximum share")
        } else if self.pinned && self.max_share_percent < 100 {
            Err("a pinned volume cannot have a maximum share; unpin it, or make that 100%")
        } else if (1..BANDWIDTH_LIMIT_MIN).contains(&self.bandwidth_limit) {
            Err("a bandwidth limit is at least 64 KiB a second; write it with a unit, such as 200MiB")
        } else {
            Ok(())
        }
    }

    /// The policy in force, since a pinned volume admits everything.
    pub fn policy(&self) -> CachingPolicy {
        if self.pinned { self.caching_policy.admitting_all() } else { self.caching_policy }
    }

    /// Whether it asks nothing special of where its blocks are kept.
    pub fn is_placed_by_default(&self) -> bool {
        Self { iops_limit: 0, bandwidth_limit: 0, ..*self } == Self::default()
    }

    /// How much of a cache of `cache_bytes` is set aside for a volume of `size_bytes`.
    pub fn reserved_bytes(&self, size_bytes: u64, cache_bytes: u64) -> u64 {
        if self.pinned { size_bytes } else { cache_bytes * u64::from(self.min_share_percent) / 100 }
    }

    /// On a shard of this many slots.
    pub fn claim(&self, slots: u32) -> Claim {
        let blocks = |percent: u8| (u64::from(slots) * u64::from(percent)).div_ceil(100) as u32;
        Claim {
            retention: self.retention,
            floor: if self.pinned { u32::MAX } else { blocks(self.min_share_percent) },
            ceiling: if self.max_share_percent < 100 { blocks(self.max_share_percent) } else { u32::MAX },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct CacheSettings {
    pub cache_algorithm: Algorithm,
    pub dirty_share_percent: u8,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self { cache_algorithm: Algorithm::default(), dirty_share_percent: DIRTY_PERCENT_DEFAULT }
    }
}

impl CacheSettings {
    pub fn check(&self) -> Result<(), &'static str> {
        DIRTY_PERCENTS
            .contains(&self.dirty_share_percent)
            .then_some(())
            .ok_or("the dirty share is from 5% to 90%")
    }
}
