//! The requests that are about whole pools.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::RaidLevel;
use tierline_policies::access::Secret;
use tierline_policies::tiering::Tier;

use crate::{ChangeCache, Erase};

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct DestroyPool {
    /// Even if it has volumes. A pool that is not open is only forgotten.
    pub force: bool,
    /// Only say whether it would be refused.
    pub dry_run: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CreatePool {
    pub name: String,
    pub hdd: Vec<String>,
    pub raid: Option<RaidLevel>,
    pub tier: Tier,
    pub cache: Vec<String>,
    pub cache_raid: Option<RaidLevel>,
    /// How many cores the pool can use: a power of two up to 64. By default it follows from the pool's size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shards: Option<u32>,
    /// With one, the pool is encrypted. It is text, or random bytes in Base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Secret>,
    #[serde(flatten)]
    pub cache_settings: ChangeCache,
    #[serde(flatten)]
    pub erase: Erase,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OpenPool {
    pub devices: Vec<String>,
    /// Also without devices that it can do without.
    #[serde(default)]
    pub degraded: bool,
    /// Of an encrypted pool, unless the daemon's settings name it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Secret>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GiveKey {
    /// Text, or random bytes in Base64.
    pub key: Secret,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChangePool {
    pub space_warning_percent: Option<u8>,
    #[serde(flatten)]
    pub cache_settings: ChangeCache,
}
