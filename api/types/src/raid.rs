//! The bodies that are about a pool's devices.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::RaidLevel;
use tierline_policies::access::Secret;
use tierline_policies::tiering::Tier;

/// What may be in the way on a new device.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Erase {
    pub force: bool,
    pub discard_dirty_data: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NameDevices {
    pub devices: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AddGroup {
    pub hdd: Vec<String>,
    pub raid: Option<RaidLevel>,
    /// Without one, the pool's lowest.
    pub tier: Option<Tier>,
    #[serde(flatten)]
    pub erase: Erase,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RemoveGroup {
    /// Its name, such as `hdd0`.
    pub group: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AddSpares {
    pub devices: Vec<String>,
    #[serde(default)]
    pub for_cache: bool,
    /// Without one, the pool's lowest.
    pub tier: Option<Tier>,
    #[serde(flatten)]
    pub erase: Erase,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplaceDevice {
    pub old: String,
    pub new: String,
    #[serde(flatten)]
    pub erase: Erase,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ScheduleScrubs {
    /// 0 is never.
    pub interval_days: u32,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SharedSet {
    pub name: String,
    pub devices: Vec<String>,
    pub spares: Vec<String>,
    pub units: Vec<UnitStatus>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct UnitStatus {
    pub number: u8,
    /// Over all SSDs, before redundancy.
    pub raw_bytes: u64,
    /// A unit of a pool that is not open here is not free, and has no `pool`.
    pub is_free: bool,
    pub pool: Option<String>,
    pub raid: Option<RaidLevel>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AddSharedSsds {
    pub devices: Vec<String>,
    #[serde(default)]
    pub spare: bool,
    #[serde(flatten)]
    pub erase: Erase,
}

// The route's whole body. `AddSharedSsds` cannot gain a field, as other crates build it.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "AddSharedSsds")]
pub struct AddSharedSsdsAtLevel {
    pub devices: Vec<String>,
    #[serde(default)]
    pub spare: bool,
    /// For each cache that grows. It is needed if one cannot keep its level.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raid: Option<RaidLevel>,
    #[serde(flatten)]
    pub erase: Erase,
}

// The same for `ReleaseUnits`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "ReleaseUnits")]
pub struct ReleaseUnitsAtLevel {
    pub pool: String,
    /// Without one, all that the pool has.
    pub unit: Option<u8>,
    /// For what is left of the cache. It is needed if that cannot keep its level.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub raid: Option<RaidLevel>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AssignUnits {
    pub pool: String,
    pub count: u8,
    pub raid: Option<RaidLevel>,
    /// With `force`, any unit that no open pool has will do.
    #[serde(flatten)]
    pub erase: Erase,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReleaseUnits {
    pub pool: String,
    /// Without one, all that the pool has.
    pub unit: Option<u8>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SurveyDevices {
    pub devices: Vec<String>,
    #[serde(flatten)]
    pub erase: Erase,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SurveyedDevice {
    pub name: String,
    pub size_bytes: u64,
    /// What formatting it would erase, if anything is recognised.
    pub holds: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CheckPool {
    /// All of a closed pool's, in any order.
    pub devices: Vec<String>,
    /// Of an encrypted pool, unless the daemon's settings name it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Secret>,
}
