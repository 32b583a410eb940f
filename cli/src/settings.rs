//! The flags for what can be changed online.

use serde::de::{DeserializeOwned, IntoDeserializer};
use tierline_config::Size;
use tierline_policies::Algorithm;
use tierline_policies::caching::CachingPolicy;
use tierline_policies::node_cache::Priority;
use tierline_policies::shares::Retention;
use tierline_policies::tiering::TieringPolicy;

use tierline_api_types::{ChangeCache, ChangeNodeCache, ChangeSettings};

#[derive(clap::Args)]
#[group(id = "settings")]
pub struct VolumeFlags {
    /// What the pool's SSD cache admits [new volumes: auto]
    #[arg(long, value_name = "POLICY")]
    caching_policy: Option<CachingPolicy>,
    /// How long its blocks outlast other volumes': low, normal or high
    #[arg(long, value_name = "LEVEL", value_parser = by_name::<Retention>)]
    retention: Option<Retention>,
    /// Copy all of it to the SSD cache, and keep it there
    #[arg(long, overrides_with = "unpin")]
    pin: bool,
    /// Let its blocks be evicted again
    #[arg(long)]
    unpin: bool,
    /// Other volumes never push it below this much of the SSD cache
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    min_share: Option<u8>,
    /// It never takes more than this much of the SSD cache
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    max_share: Option<u8>,
    /// What the node's read cache admits: normal, keep (low-priority blocks too) or reuse (metadata only)
    #[arg(long, value_name = "MODE", value_parser = by_name::<Priority>)]
    node_cache: Option<Priority>,
    /// Requests a second, or none
    #[arg(long, value_name = "COUNT", value_parser = iops)]
    iops_limit: Option<u64>,
    /// Data a second, such as 200MiB, or none
    #[arg(long, value_name = "SIZE", value_parser = bandwidth)]
    bandwidth_limit: Option<u64>,
    /// start-high-then-auto, auto, highest or lowest [new volumes: start-high-then-auto]
    #[arg(long, value_name = "POLICY", value_parser = by_name::<TieringPolicy>)]
    tiering_policy: Option<TieringPolicy>,
    /// Keep room in the pool for writing all of it [new volumes: off]
    #[arg(long, value_name = "on|off", value_parser = switch, num_args = 0..=1, default_missing_value = "on")]
    reserve_space: Option<bool>,
}

impl From<VolumeFlags> for ChangeSettings {
    fn from(flags: VolumeFlags) -> Self {
        Self {
            caching_policy: flags.caching_policy,
            retention: flags.retention,
            pinned: (flags.pin || flags.unpin).then_some(flags.pin),
            min_share_percent: flags.min_share,
            max_share_percent: flags.max_share,
            node_cache: flags.node_cache,
            iops_limit: flags.iops_limit,
            bandwidth_limit: flags.bandwidth_limit,
            tiering_policy: flags.tiering_policy,
            reserve_space: flags.reserve_space,
        }
    }
}

#[derive(clap::Args)]
#[group(id = "settings")]
pub struct CacheFlags {
    /// What the SSD cache keeps: adaptive, promotion or temperature [new pools: adaptive]
    #[arg(long, value_name = "NAME")]
    cache_algorithm: Option<Algorithm>,
    /// How much of the cache may hold data that the HDDs lack, from 5 to 90 [new pools: 75]
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    dirty_share: Option<u8>,
}

impl From<CacheFlags> for ChangeCache {
    fn from(flags: CacheFlags) -> Self {
        Self { cache_algorithm: flags.cache_algorithm, dirty_share_percent: flags.dirty_share }
    }
}

#[derive(clap::Args)]
#[group(id = "settings")]
pub struct ModeFlags {
    /// Use the cache at all, and admit metadata [new caches: on]
    #[arg(long, value_name = "on|off", value_parser = switch)]
    enable: Option<bool>,
    /// Admit randomly read data [new caches: on]
    #[arg(long, alias = "normal_data_blocks", value_name = "on|off", value_parser = switch)]
    normal_data_blocks: Option<bool>,
    /// Admit read-ahead data [new caches: off]
    #[arg(long, alias = "readahead_blocks", value_name = "on|off", value_parser = switch)]
    readahead_blocks: Option<bool>,
    /// Admit written data and long sequential reads [new caches: off]
    #[arg(long, alias = "lopri_blocks", value_name = "on|off", value_parser = switch)]
    lopri_blocks: Option<bool>,
}

impl From<ModeFlags> for ChangeNodeCache {
    fn from(ModeFlags { enable, normal_data_blocks, readahead_blocks, lopri_blocks }: ModeFlags) -> Self {
        Self { enable, normal_data_blocks, readahead_blocks, lopri_blocks }
    }
}

/// Parses a choice by the name that it has in the API, in any letter case.
pub fn by_name<T: DeserializeOwned>(name: &str) -> Result<T, serde::de::value::Error> {
    T::deserialize(name.trim().to_ascii_lowercase().into_deserializer())
}

pub fn percent(text: &str) -> Result<u8, &'static str> {
    let percent = text.trim().trim_end_matches('%').trim_end().parse().ok().filter(|percent| *percent <= 100);
    percent.ok_or("write a whole percentage from 0 to 100")
}

pub fn switch(text: &str) -> Result<bool, &'static str> {
    match &*text.trim().to_ascii_lowercase() {
        "on" | "true" | "yes" => Ok(true),
        "off" | "false" | "no" => Ok(false),
        _ => Err("write on or off"),
    }
}

fn is_unlimited(text: &str) -> bool {
    ["none", "off", "unlimited"].iter().any(|word| text.trim().eq_ignore_ascii_case(word))
}

fn iops(text: &str) -> Result<u64, &'static str> {
    if is_unlimited(text) { Ok(0) } else { text.trim().parse().map_err(|_| "write a whole number, or none") }
}

pub fn snapshot_limit(text: &str) -> Result<u64, String> {
    if is_unlimited(text) {
        return Ok(0);
    }
    match text.trim().parse()? {
        Size(0) => Err("write a size of at least 1MiB, or none".into()),
        Size(bytes) => Ok(bytes),
    }
}

fn bandwidth(text: &str) -> Result<u64, String> {
    if is_unlimited(text) {
        Ok(0)
    } else {
        text.trim().trim_end_matches("/s").parse().map(|Size(bytes)| bytes)
    }
}
