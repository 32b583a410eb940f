//! What the directory knows of TLS. The handshake is over before a host asks for a session.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::access::Secret;

/// What a handshake has shown: that the other end has this key, and uses it under these names.
#[derive(Clone, Debug)]
pub struct TlsProof {
    pub host: String,
    /// `None` for discovery.
    pub export: Option<String>,
    pub key: Secret,
}

/// Whether one host can use TLS with an export.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TlsOffer {
    Unavailable,
    Optional,
    Required,
}

/// The counts are since the daemon started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TlsStats {
    /// The NVMe controllers of exports that use TLS now.
    pub sessions: u64,
    /// Connections whose handshake succeeded. A controller has one for each queue.
    pub connections: u64,
    pub failed_handshakes: u64,
    /// Logins without TLS to an export that requires it.
    pub cleartext_refusals: u64,
}
