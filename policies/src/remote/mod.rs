//! The decisions of remote caches: the two ends of the delegation protocol, what to evict, and how far to read ahead.
//!
//! Every time here is on the caller's own monotonic clock. docs/remote-cache.md explains the protocol.

mod grant;
mod lease_timer;
mod pace;
mod ranges;
mod residents;

use std::time::Duration;

pub use grant::{Grant, Recall, SessionId, Step};
pub use lease_timer::{Due, LeaseTimer, LeaseTimer as Tenure};
pub use pace::Pace;
pub use ranges::Ranges;
pub use residents::{References, Residents};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const SIZE_BYTES_MIN: u64 = 4 << 20;

/// How long each end bears silence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patience {
    /// Then a cache declares itself disconnected.
    pub disconnect_after: Duration,
    /// Then an origin lets writes go on without a cache.
    pub give_up_after: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self { disconnect_after: Duration::from_secs(60), give_up_after: Duration::from_secs(120) }
    }
}

/// What a disconnected cache does with reads of what it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum OnDisconnect {
    Serve,
    Refuse,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum LinkState {
    Connected,
    /// There is no session yet, or just now. Requests that need one wait.
    #[default]
    Connecting,
    Disconnected,
}

impl LinkState {
    pub const ALL: [Self; 3] = [Self::Connected, Self::Connecting, Self::Disconnected];

    pub fn name(self) -> &'static str {
        ["connected", "connecting", "disconnected"][self as usize]
    }
}

/// What an administrator may change of a remote cache while it serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RemoteSettings {
    pub on_disconnect: OnDisconnect,
    /// The pool space that it may take.
    pub cache_bytes: u64,
    /// It grows on its own up to this, if that is more.
    pub cache_bytes_max: u64,
}

impl RemoteSettings {
    pub fn for_origin(size_bytes: u64, is_snapshot: bool) -> Self {
        let on_disconnect = if is_snapshot { OnDisconnect::Serve } else { OnDisconnect::Refuse };
        Self { on_disconnect, cache_bytes: (size_bytes / 10).max(SIZE_BYTES_MIN), cache_bytes_max: 0 }
    }

    pub fn check(&self) -> Result<(), &'static str> {
        if self.cache_bytes < SIZE_BYTES_MIN {
            Err("a remote cache has at least 4 MiB; write its size with a unit, such as 20GiB")
        } else if self.cache_bytes.max(self.cache_bytes_max) > 1 << 52 {
            Err("a remote cache has at most 4 PiB")
        } else if (1..self.cache_bytes).contains(&self.cache_bytes_max) {
            Err("the size that a remote cache may grow to is below its size; raise it, or make it 0")
        } else {
            Ok(())
        }
    }
}
