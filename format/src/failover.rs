//! What a pool stores for the two nodes that take turns in serving it.

use serde::{Deserialize, Serialize};
use tierline_policies::access::Secret;
use uuid::Uuid;

use crate::{Catalog, Member};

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

/// Why a node that lacks some of a pool's devices must not take it over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    /// A group lacks more than it can do without.
    TooFew,
    /// The pool can do without all that the node has, as with one half of each mirror. So the other node may have gone on
    /// with the rest, and none of these would say so.
    NoQuorum,
}

impl Shortage {
    /// `is_absent` is asked of every member, and is true only of those that are not known to have failed.
    pub fn of(catalog: &Catalog, is_absent: impl Fn(&Member) -> bool) -> Option<Self> {
        let mut has_quorum = false;
        for group in catalog.vital_groups() {
            for set in group.sets() {
                if set.iter().filter(|it| it.failed || is_absent(it)).count() > group.raid.tolerance() {
                    return Some(Self::TooFew);
                }
                has_quorum |= set.iter().filter(|it| !is_absent(it)).count() > group.raid.tolerance();
            }
        }
        (!has_quorum).then_some(Self::NoQuorum)
    }

    pub fn explain(self, absent: &[String]) -> String {
        let absent = absent.join(", ");
        match self {
            Self::TooFew => format!("it cannot read {absent}, and the pool cannot do without that many"),
            Self::NoQuorum => format!(
                "it cannot read {absent}, where the other node may have later writes; bring a device back or, if they are lost \
                 for good, run `tierline pool open --degraded` with the others"
            ),
        }
    }
}
