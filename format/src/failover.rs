//! What a pool stores for the two nodes that take turns in serving it.

use serde::{Deserialize, Serialize};
use tierline_policies::access::Secret;
use uuid::Uuid;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failover {
    /// The node that has it open, or last had.
    pub node: Uuid,
    /// That node's number in the pair.
    pub number: u8,
    pub pairings: Pairings,
}

/// The key by which peers know both nodes, and what each peer may do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pairings {
    /// In milliseconds since 1970. Of two copies, the later counts.
    pub changed: u64,
    /// An encrypted pool has it sealed.
    pub text: Secret,
}

impl Default for Pairings {
    fn default() -> Self {
        Self { changed: 0, text: Secret::new("") }
    }
}
