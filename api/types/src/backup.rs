//! The bodies for schedules, holds, changed blocks and replicas. Times are in seconds since 1970.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::protection::{ReplicaSettings, Role};
use tierline_policies::tiering::TimeOfDay;
use tierline_policies::timetable::Timetable;
use uuid::Uuid;

pub const DEFAULT_HOLD_TAG: &str = "keep";
pub const CHANGES_PER_PAGE_MAX: usize = 10_000;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ScheduleStatus {
    pub pool: String,
    pub name: String,
    pub volumes: Vec<String>,
    #[serde(flatten)]
    pub timetable: Timetable,
    pub keep: u32,
    pub expendable: bool,
    /// Of all its volumes together.
    pub snapshots: u64,
    pub last_taken: Option<u64>,
    pub next_due: u64,
    /// Why its last attempt failed.
    pub error: Option<String>,
}

/// It replaces the volumes' schedule of that name.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetSchedule {
    /// Their snapshots are taken at one moment.
    pub volumes: Vec<String>,
    /// Without one, it is named after its interval.
    pub name: Option<String>,
    pub every_seconds: u64,
    /// In local time, for an interval of whole days.
    pub at: Option<TimeOfDay>,
    /// For each volume.
    pub keep: u32,
    /// Give up its oldest snapshots when space runs short.
    #[serde(default)]
    pub expendable: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RemoveSchedule {
    pub volumes: Vec<String>,
    /// Without one, they leave all their schedules.
    pub name: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HoldSnapshots {
    /// Each as `VOLUME@SNAPSHOT`.
    pub names: Vec<String>,
    /// The default is `keep`.
    pub tag: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct DeleteSnapshots {
    /// Each as `VOLUME@SNAPSHOT`.
    pub names: Vec<String>,
    /// Pass over those that are gone already.
    #[serde(default, skip_serializing_if = "crate::is_off")]
    pub idempotent: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ListChanges {
    /// As `VOLUME@SNAPSHOT`. Without it, the changes are all that is written.
    pub from: Option<String>,
    /// The `next_offset` of the page before.
    pub offset: u64,
    /// From 1 to 10,000, which is the default.
    pub limit: Option<usize>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ChangesPage {
    pub size_bytes: u64,
    /// In order. A page that is not the last may have fewer than the limit.
    pub changes: Vec<ChangedRange>,
    /// It is null on the last page.
    pub next_offset: Option<u64>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct ChangedRange {
    pub offset: u64,
    pub length: u64,
    /// If not, it reads as zeros now.
    pub written: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct SendSnapshot {
    /// As `VOLUME@SNAPSHOT`. The stream then has only what differs from that.
    pub from: Option<String>,
    pub compress: bool,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ReceiveSnapshot {
    /// Even if hosts are connected, or the volume has been written since its last snapshot.
    pub force: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ReplicaStatus {
    pub pool: String,
    pub uuid: Uuid,
    pub peer: String,
    pub role: Role,
    /// Whether this node makes the connections. Updating and reversing are done there.
    pub calls: bool,
    pub volumes: Vec<ReplicaVolume>,
    #[serde(flatten)]
    pub settings: ReplicaSettings,
    /// The copy has all that was written before this time. It is null until a transfer has finished in this direction.
    pub as_of: Option<u64>,
    pub lag_seconds: Option<u64>,
    /// Whether a transfer is under way, or has been asked for.
    pub updating: bool,
    /// How far that has come through the volumes, and their size.
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// Of data on the link, since the daemon started.
    pub transferred_bytes: u64,
    /// Why the last transfer failed.
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplicaVolume {
    pub name: String,
    /// As `pool/volume` at the peer.
    pub remote: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CreateReplica {
    pub peer: String,
    /// They are all copied as of one moment.
    pub volumes: Vec<ReplicaVolume>,
    #[serde(flatten)]
    pub settings: ChangeReplica,
    /// Use volumes that exist, and have a snapshot in common with their origins. They go back to that.
    #[serde(default)]
    pub existing: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ChangeReplica {
    pub every_seconds: Option<u64>,
    pub keep: Option<u32>,
    /// In bytes a second. 0 is no limit.
    pub rate_limit: Option<u64>,
}

impl ChangeReplica {
    pub fn applied_to(self, old: ReplicaSettings) -> ReplicaSettings {
        ReplicaSettings {
            every_seconds: self.every_seconds.unwrap_or(old.every_seconds),
            keep: self.keep.unwrap_or(old.keep),
            rate_limit: self.rate_limit.unwrap_or(old.rate_limit),
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ReverseReplica {
    /// Even if hosts are connected to the end that becomes the copy.
    pub force: bool,
}
