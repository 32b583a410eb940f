//! RAID groups, as the catalog describes them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_policies::tiering::Tier;
use uuid::Uuid;

use crate::cache_parts::CachePart;
use crate::store::GroupLayout;

/// A row of a parity group has to fit the smallest stash.
pub(super) const PARITY_WIDTH_MAX: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum RaidLevel {
    /// Striped, without redundancy.
    #[default]
    None,
    /// Striped pairs.
    Mirror,
    Raid4,
    Raid5,
    Raid6,
}

impl RaidLevel {
    pub const ALL: [Self; 5] = [Self::None, Self::Mirror, Self::Raid4, Self::Raid5, Self::Raid6];

    pub fn name(self) -> &'static str {
        ["none", "mirror", "raid4", "raid5", "raid6"][self as usize]
    }

    /// What this many devices get if no level is named. Parity makes each write to a cache wait for reads.
    pub fn safe_for(devices: usize, is_cache: bool) -> Self {
        match devices {
            ..=1 => Self::None,
            _ if devices.is_multiple_of(2) && (devices == 2 || is_cache) => Self::Mirror,
            _ if devices == 3 || is_cache => Self::Raid5,
            _ => Self::Raid6,
        }
    }

    /// How many of a stripe's devices may be lost.
    pub fn tolerance(self) -> usize {
        match self {
            Self::None => 0,
            Self::Mirror | Self::Raid4 | Self::Raid5 => 1,
            Self::Raid6 => 2,
        }
    }

    /// How many of a group's `width` devices a stripe spans.
    pub fn stripe_width(self, width: usize) -> usize {
        if self.has_parity() { width } else { self.tolerance() + 1 }
    }

    pub fn has_parity(self) -> bool {
        !matches!(self, Self::None | Self::Mirror)
    }

    pub fn check_width(self, width: usize) -> Result<(), &'static str> {
        match self {
            _ if width == 0 => Err("a group needs at least one device"),
            Self::Mirror if !width.is_multiple_of(2) => Err("a mirror needs an even number of devices"),
            Self::Raid4 | Self::Raid5 if width < 3 => Err("raid4 and raid5 need at least 3 devices"),
            Self::Raid6 if width < 4 => Err("raid6 needs at least 4 devices"),
            _ if self.has_parity() && width > PARITY_WIDTH_MAX => {
                Err("a parity group has at most 32 devices; put the others in a second group")
            }
            _ => Ok(()),
        }
    }
}

impl std::fmt::Display for RaidLevel {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GroupId {
    /// By its number, which is its place in the catalog until an earlier group is removed.
    Hdd(usize),
    Cache,
}

impl std::fmt::Display for GroupId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Hdd(index) => write!(formatter, "hdd{index}"),
            Self::Cache => formatter.write_str("cache"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupRecord {
    pub raid: RaidLevel,
    /// Of an HDD group.
    pub tier: Tier,
    /// How much of each member the group uses, after the device's label area.
    pub member_bytes: u64,
    pub members: Vec<Member>,
    /// The rows without stripes that lie before an HDD group's first.
    pub metadata_rows: u32,
    /// What an HDD group adds to the size of each shard.
    pub data_rows: u32,
    /// Of an HDD group, from format 2 on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<GroupLayout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sweep: Option<Scan>,
    /// Of a cache, in the order of their numbers. Without any it is one part, which the geometry describes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<CachePart>,
}

impl GroupRecord {
    pub fn number(&self) -> Option<u8> {
        self.layout.as_ref().map(|layout| layout.number)
    }

    /// What it holds besides its redundancy.
    pub fn bytes(&self) -> u64 {
        let data_members =
            self.sets().map(|set| set.len().saturating_sub(self.raid.tolerance())).sum::<usize>();
        self.member_bytes.saturating_mul(data_members as u64)
    }

    /// The members that stripes span, and that share a tolerance.
    pub fn sets(&self) -> impl Iterator<Item = &[Member]> {
        self.members.chunks(self.raid.stripe_width(self.members.len()).max(1))
    }

    /// The members, each followed by its replacement.
    pub fn devices(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().flat_map(|member| std::iter::once(member).chain(member.successor.as_deref()))
    }

    pub fn edit_members(&mut self, mut each: impl FnMut(&mut Member, u64)) {
        for index in 0..self.members.len() {
            let (bytes, member) = (self.bytes_of_member(index), &mut self.members[index]);
            each(member, bytes);
            member.successor.iter_mut().for_each(|replacement| each(replacement, bytes));
        }
    }

    /// How much it uses of one member. The parts of a cache may differ.
    pub fn bytes_of_member(&self, index: usize) -> u64 {
        let mut sizes = self.parts.iter().flat_map(|part| std::iter::repeat_n(part.member_bytes, part.width));
        sizes.nth(index).unwrap_or(self.member_bytes)
    }

    pub fn is_degraded(&self) -> bool {
        self.members.iter().any(|member| member.failed)
    }

    /// How many more of its members may fail, whichever they are.
    pub fn tolerance_left(&self) -> usize {
        self.raid.tolerance().saturating_sub(self.worst_failures())
    }

    fn worst_failures(&self) -> usize {
        self.sets().map(|set| set.iter().filter(|member| member.failed).count()).max().unwrap_or(0)
    }

    /// Whether more members have failed than it can do without.
    pub fn is_lost(&self) -> bool {
        self.worst_failures() > self.raid.tolerance()
    }

    /// A scan that is under way starts again.
    pub fn begin_rebuild(&mut self, member_slot: usize, replacement: Member) {
        self.members[member_slot].successor = Some(replacement.into());
        self.sweep = Some(Scan { next: 0, ..self.sweep.unwrap_or_default() });
    }

    pub fn is_rebuilding(&self) -> bool {
        self.members.iter().any(|member| member.successor.is_some())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub uuid: Uuid,
    /// What the device was called when last seen, to name it when it is missing.
    pub name: String,
    /// It has missed writes, and is never read again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub failed: bool,
    /// Takes every write of this member, and its place once a scan has filled in the rest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub successor: Option<Box<Member>>,
}

/// A pass over what a group holds, which fills in its replacements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scan {
    /// Whether it reads and verifies everything, and not only what the replacements need.
    pub scrubs: bool,
    /// In every shard, the rows or the cache slots below this one are done.
    pub next: u32,
}
