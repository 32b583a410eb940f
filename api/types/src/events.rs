//! The bodies for the event log.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    #[default]
    Info,
    Warning,
    Error,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Event {
    /// It counts from 1, and goes on across restarts.
    pub number: u64,
    /// RFC 3339, in UTC.
    pub time: String,
    pub severity: Severity,
    pub name: String,
    pub pool: Option<String>,
    pub message: String,
    /// The name of the token whose request caused it.
    pub by: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ListEvents {
    /// Only those with a higher number.
    pub after: u64,
}
