//! The bodies for volumes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_datapath::reports::stats::VolumeStats;
use tierline_format::SyncMode;
use tierline_format::compression::Compression;
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::VolumeSettings;
use uuid::Uuid;

use crate::{Annotation, ChangeAnnotation, ChangeRemote, ChangeSettings};

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct DeleteVolume {
    /// Its snapshots too.
    pub snapshots: bool,
    /// Only say whether it would be refused.
    pub dry_run: bool,
    /// Succeed too if it is gone already.
    #[serde(skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct VolumeStatus {
    pub pool: String,
    pub name: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    pub sector_bytes: u32,
    #[serde(flatten)]
    pub settings: VolumeSettings,
    pub sync: SyncMode,
    pub reservations: Reservations,
    /// What its snapshots hold, beyond the `used_bytes` of its `stats`.
    pub snapshot_bytes: u64,
    /// For the `snapshot_space_bytes` of its `stats`. 0 is no limit.
    #[serde(default)]
    pub snapshot_limit_bytes: u64,
    /// For the blocks that it stores from now on.
    #[serde(default)]
    pub compression: Compression,
    /// Whether duplicates are looked for in it.
    #[serde(default)]
    pub dedup: bool,
    /// The pool has just been opened, and has yet to work out how the space divides between it and its snapshots and
    /// clones. The figures of space are wrong until then.
    #[serde(default)]
    pub counting: bool,
    /// The pool that it is being moved to, or from.
    pub moving_to: Option<String>,
    pub moving_from: Option<String>,
    /// Of a remote cache, as `peer:pool/volume`.
    pub origin: Option<String>,
    /// Of a clone: the snapshot or the volume that it was made of, as `pool/name`, while that exists.
    #[serde(default)]
    pub parent: Option<String>,
    #[serde(flatten)]
    pub annotation: Annotation,
    pub stats: VolumeStats,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct CreateVolume {
    pub name: String,
    pub size_bytes: u64,
    pub sector_bytes: Option<u32>,
    #[serde(flatten)]
    pub settings: ChangeSettings,
    pub sync: SyncMode,
    /// The most that may be kept for its snapshots alone. 0 is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshot_limit_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dedup: Option<bool>,
    /// As `peer:pool/volume`, for a remote cache, which gets its size and sectors from there.
    pub origin: Option<String>,
    pub remote_cache: ChangeRemote,
    #[serde(flatten)]
    pub annotation: ChangeAnnotation,
    /// Succeed too if it exists already, and is as this request describes it.
    #[serde(skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ChangeVolume {
    pub size_bytes: Option<u64>,
    /// The most that may be kept for its snapshots alone. 0 is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshot_limit_bytes: Option<u64>,
    /// For the blocks that it stores from now on. Tidying compresses the others.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compression: Option<Compression>,
    /// Turning it off leaves the blocks that are shared as they are.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dedup: Option<bool>,
    #[serde(default)]
    pub remote_cache: ChangeRemote,
    #[serde(flatten)]
    pub settings: ChangeSettings,
    #[serde(flatten)]
    pub annotation: ChangeAnnotation,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rename {
    /// For a snapshot, only what follows the `@`.
    pub name: String,
}

pub fn split_volume_name(name: &str) -> Result<(&str, &str), String> {
    let parts = name.split_once('/').filter(|(pool, volume)| !pool.is_empty() && !volume.is_empty());
    parts.ok_or_else(|| format!("{name:?} does not name a volume; write it as POOL/VOLUME"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn misspelt_setting_is_refused_rather_than_left_out() {
        let parse =
            |key: &str| serde_json::from_str::<ChangeVolume>(&format!(r#"{{"size_bytes": 1, "{key}": 5}}"#));
        assert_eq!(parse("iops_limit").unwrap().settings.iops_limit, Some(5));
        assert!(parse("iops_limt").unwrap_err().to_string().contains("unknown field `iops_limt`"));
    }
}
