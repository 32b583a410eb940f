//! The body of every response that is an error.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::{Error, Failure};

/// What an answer that is an error has always had. [`Refusal`] is all of it.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Problem {
    pub error: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Problem")]
#[non_exhaustive]
pub struct Refusal {
    /// Why, and what to do. It may be reworded.
    pub error: String,
    #[serde(default)]
    #[schemars(!default)]
    pub code: ErrorCode,
}

/// The kind of an error. A code keeps its meaning, and later releases may have more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorCode {
    Invalid,
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    Timeout,
    TooLarge,
    Conflict,
    PoolHeld,
    PoolLost,
    DevicesMissing,
    NoMemory,
    NoSpace,
    Damaged,
    IoError,
    Unavailable,
    #[default]
    #[serde(other)]
    Other,
}

impl Refusal {
    pub fn new(code: ErrorCode, error: impl Into<String>) -> Self {
        Self { error: error.into(), code }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Invalid(_) => ErrorCode::Invalid,
            Error::NotFound(_) => ErrorCode::NotFound,
            Error::Conflict(_) => ErrorCode::Conflict,
            Error::Held(_) => ErrorCode::PoolHeld,
            Error::Lost => ErrorCode::PoolLost,
            Error::Incomplete(_) => ErrorCode::DevicesMissing,
            Error::Memory { .. } => ErrorCode::NoMemory,
            Error::Unreachable => ErrorCode::Unavailable,
            Error::Io(Failure::NoSpace) => ErrorCode::NoSpace,
            Error::Damaged(_) | Error::Io(Failure::Checksum) => ErrorCode::Damaged,
            Error::Device { .. } | Error::Io(_) => ErrorCode::IoError,
        };
        Self::new(code, error.to_string())
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(&self.error)
    }
}

impl std::error::Error for Refusal {}
