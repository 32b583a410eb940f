//! What a superblock says besides the catalog. A release that does not know these keys drops them, and loses no data.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use tierline_datapath::reports::permanent_errors::LostChunk;
use tierline_format::Catalog;
use tierline_format::label::{CATALOG_BYTES_MAX, encoded_bytes};
use tierline_policies::tiering::Tier;
use uuid::Uuid;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Notes {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub absentees: Vec<Absentee>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<LostChunk>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub returners: Vec<Returner>,
    /// What the cache's algorithm has learnt, in Base64.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub lessons: String,
}

impl Notes {
    pub fn lessons(&self) -> Vec<u8> {
        BASE64_STANDARD.decode(&self.lessons).unwrap_or_default()
    }

    pub fn set_lessons(&mut self, lessons: &[u8]) {
        self.lessons = BASE64_STANDARD.encode(lessons);
    }
}

/// A replacement that was the member itself until it failed, and needs only what was written since.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Returner {
    pub uuid: Uuid,
    /// The last generation of the superblocks that it had.
    pub generation: u32,
}

/// A failed device that the pool takes back if it answers again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Absentee {
    pub uuid: Uuid,
    pub name: String,
    /// The member whose place it would take. Without one it would be a spare.
    pub member_slot: Option<Uuid>,
    /// `None` for the cache.
    pub tier: Option<Tier>,
}

/// What an encrypted pool stores in place of its catalog's exports.
#[derive(Default, Serialize, Deserialize)]
pub struct Sealed {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed_exports: Option<String>,
}

/// A superblock's body.
#[derive(Serialize)]
pub struct Annotated {
    #[serde(flatten)]
    pub catalog: Catalog,
    #[serde(flatten)]
    pub notes: Notes,
    #[serde(flatten)]
    pub sealed: Sealed,
}

impl Annotated {
    /// Gives up what a pool can open without, as far as it must to fit a superblock: first the lessons, then the other notes, and then the names
    /// of the devices, which are found by their labels. An earlier release may have left the catalog with no room at all.
    pub fn trimmed_to_fit(mut self) -> Self {
        if encoded_bytes(&self) <= CATALOG_BYTES_MAX {
            return self;
        }
        self.notes.lessons.clear();
        if encoded_bytes(&self) > CATALOG_BYTES_MAX {
            self.notes = Notes::default();
        }
        if encoded_bytes(&self) > CATALOG_BYTES_MAX {
            self.catalog.edit_members(|member, _| member.name = "?".into());
        }
        self
    }
}
