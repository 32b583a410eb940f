//! The bodies for snapshots, clones and moves.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Annotation, ChangeAnnotation, ChangeSettings};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SnapshotStatus {
    pub pool: String,
    pub volume: String,
    pub name: String,
    pub uuid: Uuid,
    pub size_bytes: u64,
    /// In seconds since 1970.
    pub created: u64,
    /// What was written between the snapshot before and this one, and has been changed since. Later ones may share it.
    pub used_bytes: u64,
    /// All that it reads. It is null while `counting`.
    pub referenced_bytes: Option<u64>,
    /// What deleting it frees. It is null while `counting`.
    pub own_bytes: Option<u64>,
    /// What of the data written between the snapshot before and this one is in shared blocks. No other figure has these.
    #[serde(default)]
    pub deduplicated_bytes: u64,
    /// The pool has just been opened, and has yet to work out what its snapshots hold. `used_bytes` is too low until then.
    #[serde(default)]
    pub counting: bool,
    /// The tags of the holds that keep it from being deleted.
    #[serde(default)]
    pub holds: Vec<String>,
    #[serde(flatten)]
    pub annotation: Annotation,
}

impl SnapshotStatus {
    /// As `VOLUME@SNAPSHOT`.
    pub fn full_name(&self) -> String {
        format!("{}@{}", self.volume, self.name)
    }
}

/// Snapshots are named `VOLUME@SNAPSHOT`, here and below.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateSnapshots {
    pub names: Vec<String>,
    #[serde(flatten)]
    pub annotation: ChangeAnnotation,
    /// Succeed too if all of them exist already.
    #[serde(default, skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CloneVolume {
    /// Or a volume, which is cloned as it is now.
    pub snapshot: String,
    pub name: String,
    #[serde(flatten)]
    pub settings: ChangeSettings,
    #[serde(flatten)]
    pub annotation: ChangeAnnotation,
    /// Succeed too if it exists already, and is as this request describes it.
    #[serde(default, skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RollBack {
    pub snapshot: String,
    /// Even if hosts are connected.
    #[serde(default)]
    pub force: bool,
    /// Only say whether it would be refused.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct DeleteSnapshot {
    /// Only say whether it would be refused.
    pub dry_run: bool,
    /// Succeed too if it is gone already.
    #[serde(skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MoveVolumes {
    pub volumes: Vec<String>,
    /// A pool.
    pub to: String,
}
