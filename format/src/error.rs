//! The two kinds of error: of a host's I/O, and of a management request.

use bytesize::ByteSize;
use tierline_reactor::device::IoError;

/// Why a host's I/O failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("the pool is full")]
    NoSpace,
    #[error("a device failed: {0}")]
    Device(#[from] IoError),
    #[error("stored data does not match its checksum")]
    Checksum,
    #[error("the range is not whole sectors inside the volume")]
    Range,
    #[error("it is read-only")]
    ReadOnly,
    #[error("the origin cannot be reached")]
    Disconnected,
    /// Hosts never see this.
    #[error("it has given way to management, and has to be done again")]
    Interrupted,
    #[error("the volume is gone")]
    Gone,
    #[error("the data differs from what was expected, at byte {0}")]
    Miscompare(u32),
}

/// Why a management request failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    /// The request is sound, but what exists is in its way.
    #[error("{0}")]
    Conflict(String),
    #[error("the pool is in use on the node {0:?}; run `tierline pool release` there first")]
    Held(String),
    #[error("this node no longer holds the pool, or its devices do not answer")]
    Lost,
    #[error("the pool's metadata is damaged: {0}")]
    Damaged(String),
    #[error("{device}: {error}")]
    Device { device: String, error: IoError },
    #[error(transparent)]
    Io(#[from] Failure),
    #[error("these devices of the pool are missing: {}", .0.join(", "))]
    Incomplete(Vec<String>),
    #[error(
        "it needs {} of RAM and {} is available; use a smaller cache or add RAM",
        ByteSize(*needed),
        ByteSize(*available)
    )]
    Memory { needed: u64, available: u64 },
    #[error("a reactor is overloaded or has stopped; try again")]
    Unreachable,
}

impl Error {
    pub fn invalid(reason: &str) -> Self {
        Self::Invalid(reason.into())
    }
}

impl From<IoError> for Error {
    fn from(error: IoError) -> Self {
        Self::Io(error.into())
    }
}
