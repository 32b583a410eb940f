//! What a dry run answers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_engine::format::RaidLevel;
use tierline_policies::tiering::Tier;

use super::SurveyedDevice;

/// The answer to a dry run that would not be refused.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DryRunReport {
    /// All of it in words, each entry to follow "this would".
    pub would: Vec<String>,
    /// The devices that would be formatted.
    pub erases: Vec<SurveyedDevice>,
    /// The pools whose devices would change, as they would be once the change of cache or the replacement is done.
    pub pools: Vec<PlannedPool>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PlannedPool {
    pub name: String,
    /// What volumes can fill.
    pub size_bytes: u64,
    pub cache_bytes: u64,
    /// Whether the cache may hold what the HDDs lack.
    pub write_cache: bool,
    pub groups: Vec<PlannedGroup>,
    /// For the HDDs and for the cache.
    pub spares: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PlannedGroup {
    /// `hdd0`, `hdd1` and so on, or `cache`.
    pub name: String,
    pub raid: RaidLevel,
    /// The cache is in none.
    pub tier: Option<Tier>,
    /// How many more of its devices may fail, whichever they are. A rebuild onto a spare is not counted on.
    pub tolerance: usize,
    pub devices: Vec<String>,
}
