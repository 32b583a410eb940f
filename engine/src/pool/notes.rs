//! What a superblock says besides the catalog. A release that does not know these keys drops them, and loses no data.

use serde::{Deserialize, Serialize};
use tierline_policies::tiering::Tier;
use uuid::Uuid;

use crate::format::Catalog;
use crate::losses::LostChunk;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Notes {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub absentees: Vec<Absentee>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<LostChunk>,
}

/// A failed device that the pool takes back if it answers again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Absentee {
    pub uuid: Uuid,
    pub name: String,
    /// The member whose place it would take. Without one it would be a spare.
    pub seat: Option<Uuid>,
    /// `None` for the cache.
    pub tier: Option<Tier>,
}

/// A superblock's body.
#[derive(Serialize)]
pub struct Annotated {
    #[serde(flatten)]
    pub catalog: Catalog,
    #[serde(flatten)]
    pub notes: Notes,
}
