//! How the volumes of a pool divide a shard's slots.

use rustc_hash::FxHashMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How long a volume's blocks outlast those of others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Retention {
    Low,
    #[default]
    Normal,
    High,
}

/// What a volume may expect of a shard, in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub retention: Retention,
    pub floor: u32,
    pub ceiling: u32,
}

impl Default for Claim {
    fn default() -> Self {
        Self { retention: Retention::Normal, floor: 0, ceiling: u32::MAX }
    }
}

/// What the scanner needs to know of a volume.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    pub retention: Retention,
    /// It has no more than its minimum share, and loses nothing to others.
    pub is_protected: bool,
    /// It is near its maximum share, and has to make way for its own new blocks.
    pub is_crowded: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Tenant {
    claim: Claim,
    blocks: u32,
    due: u32,
}

impl Tenant {
    /// The last sixteenth is for blocks that arrive while others are on their way out.
    fn is_crowded(&self) -> bool {
        self.blocks - self.due > self.claim.ceiling - self.claim.ceiling.div_ceil(16)
    }
}

/// By volume number.
#[derive(Default)]
pub struct Tenants {
    tenants: FxHashMap<u32, Tenant>,
    /// How many have a claim other than the default, and how many are crowded.
    claims: u32,
    crowded: u32,
}

impl Tenants {
    fn change(&mut self, volume: u32, change: impl FnOnce(&mut Tenant)) {
        let tenant = self.tenants.entry(volume).or_default();
        let old = *tenant;
        change(tenant);
        let has_claim = |tenant: &Tenant| u32::from(tenant.claim != Claim::default());
        self.claims = self.claims + has_claim(tenant) - has_claim(&old);
        self.crowded = self.crowded + u32::from(tenant.is_crowded()) - u32::from(old.is_crowded());
        if *tenant == Tenant::default() {
            self.tenants.remove(&volume);
        }
    }

    pub fn set_claim(&mut self, volume: u32, claim: Claim) {
        self.change(volume, |tenant| tenant.claim = claim);
    }

    /// Notes a change in how many blocks a volume has, and in how many of those are due for destage.
    pub fn count(&mut self, volume: u32, blocks: i32, due: i32) {
        self.change(volume, |tenant| {
            tenant.blocks = tenant.blocks.wrapping_add_signed(blocks);
            tenant.due = tenant.due.wrapping_add_signed(due);
        });
    }

    /// Whether all volumes are treated alike.
    pub fn are_equal(&self) -> bool {
        self.claims == 0
    }

    pub fn has_crowded(&self) -> bool {
        self.crowded > 0
    }

    pub fn standing(&self, volume: u32) -> Standing {
        self.tenants.get(&volume).map_or_else(Standing::default, |tenant| Standing {
            retention: tenant.claim.retention,
            is_protected: tenant.blocks - tenant.due <= tenant.claim.floor && tenant.claim.floor > 0,
            is_crowded: tenant.is_crowded(),
        })
    }

    /// Whether a volume may have `count` more blocks.
    pub fn has_room(&self, volume: u32, count: usize) -> bool {
        let fits = |tenant: &Tenant| tenant.blocks as usize + count <= tenant.claim.ceiling as usize;
        self.are_equal() || count == 0 || self.tenants.get(&volume).is_none_or(fits)
    }

    /// Each volume's number, and its blocks.
    pub fn blocks(&self) -> impl Iterator<Item = (u32, u32)> {
        self.tenants.iter().map(|(volume, tenant)| (*volume, tenant.blocks))
    }
}
