//! What the two ends of a replica say to each other, after [`Greeting::Replicate`](crate::wire::Greeting::Replicate).
//!
//! The end that has connected says [`Note::Call`]. For a transfer, the copy then says what it wants, and the source sends an offer,
//! the extents and an end without waiting, so distance costs only two round trips.

use serde::{Deserialize, Serialize};
use tierline_format::protection::{REPLICA_VOLUMES_MAX, ReplicaSettings};
use tierline_format::stream::{Extent, Header};
use uuid::Uuid;

use crate::wire::Framed;

/// Of each volume.
pub const KNOWN_SNAPSHOTS_MAX: usize = 64;
pub const TEXT_BYTES_MAX: usize = 1024;

/// For each volume, the originals of its snapshots, from the likeliest base on.
pub type Known = Vec<Vec<Uuid>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Note {
    Call(Call),
    /// `partial` is empty, or has what has arrived of each volume in a transfer that broke off.
    Want {
        known: Known,
        partial: Vec<Partial>,
    },
    Offer(Vec<Header>),
    /// With the place of its volume in the call.
    Extent(u32, Extent),
    End,
    /// The copy durably has the snapshots.
    Committed,
    Inspected {
        known: Known,
        is_copy: bool,
    },
    Demoted(Vec<Loss>),
    Failed(String),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    pub replica: Uuid,
    /// Each with its UUID at the end that is called, and its name at the caller.
    pub volumes: Vec<(Uuid, String)>,
    pub purpose: Purpose,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    /// The caller is the copy.
    Pull,
    /// The caller is the source.
    Push(ReplicaSettings),
    Inspect,
    /// The end that is called is to become the copy. With `force`, that is even if hosts are connected to it.
    Demote {
        known: Known,
        settings: ReplicaSettings,
        force: bool,
        is_dry_run: bool,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial {
    pub snapshot: Uuid,
    pub base: Option<Uuid>,
    pub next_chunk: u64,
}

/// What a volume gives up to become the copy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    /// The last snapshot that both ends have, as `pool/volume@snapshot`.
    pub since: String,
    pub bytes: u64,
}

fn is_text(text: &str) -> bool {
    text.len() <= TEXT_BYTES_MAX && !text.contains(char::is_control)
}

fn is_known(known: &Known) -> bool {
    known.len() <= REPLICA_VOLUMES_MAX && known.iter().all(|it| it.len() <= KNOWN_SNAPSHOTS_MAX)
}

impl Framed for Note {
    fn is_sound(&self) -> bool {
        match self {
            Self::Call(Call { volumes, purpose, .. }) => {
                let has_its_parts = match purpose {
                    Purpose::Pull | Purpose::Inspect => true,
                    Purpose::Push(settings) => settings.check().is_ok(),
                    Purpose::Demote { known, settings, .. } => {
                        is_known(known) && known.len() == volumes.len() && settings.check().is_ok()
                    }
                };
                has_its_parts
                    && (1..=REPLICA_VOLUMES_MAX).contains(&volumes.len())
                    && volumes.iter().all(|(_, name)| name.len() <= 128 && is_text(name))
            }
            Self::Want { known, partial } => is_known(known) && [0, known.len()].contains(&partial.len()),
            Self::Offer(headers) => {
                headers.len() <= REPLICA_VOLUMES_MAX && headers.iter().all(Header::is_sound)
            }
            Self::Inspected { known, .. } => is_known(known),
            Self::Demoted(losses) => {
                losses.len() <= REPLICA_VOLUMES_MAX && losses.iter().all(|it| is_text(&it.since))
            }
            Self::Failed(reason) => is_text(reason),
            // Whoever takes an extent checks it against its snapshot.
            Self::Extent(..) | Self::End | Self::Committed => true,
        }
    }
}
