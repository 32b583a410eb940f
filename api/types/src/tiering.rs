//! The bodies for tiering.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_datapath::reports::stats::ByDirection;
use tierline_policies::tiering::{self, Day, Rate, Schedule, TimeOfDay};

/// Times are in seconds since 1970.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct TieringStatus {
    pub state: tiering::State,
    /// Of the run if there is one, and else the pool's.
    pub rate: Rate,
    pub schedule: Schedule,
    /// Of the window that is open, or next.
    pub window_start: Option<u64>,
    pub window_end: Option<u64>,
    pub slice_bytes: u64,
    pub analysed: Option<u64>,
    pub to_move: ByDirection,
    pub seconds_left: u64,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ChangeTiering {
    pub days: Option<Vec<Day>>,
    pub start: Option<TimeOfDay>,
    pub end: Option<TimeOfDay>,
    pub rate: Option<Rate>,
}
