//! What a dry run answers.

use bytesize::ByteSize;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::{Catalog, GroupId, GroupRecord, RaidLevel};
use tierline_policies::tiering::Tier;
use tierline_pool::plan::Erased;

use crate::SurveyedDevice;

/// The answer to a dry run that would not be refused.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DryRunReport {
    /// All of it in words, each entry to follow "this would".
    pub would: Vec<String>,
    /// The devices that would be formatted.
    pub erases: Vec<SurveyedDevice>,
    /// The pools whose devices would change, as they would be once the change of cache or the replacement is done.
    pub pools: Vec<PlannedPool>,
    /// What deleting a volume or a snapshot would free. It is left out while the pool is still working that out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub freed_bytes: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PlannedPool {
    pub name: String,
    /// What volumes can fill.
    pub size_bytes: u64,
    pub cache_bytes: u64,
    /// Whether the cache may hold what the HDDs lack.
    pub write_cache: bool,
    pub groups: Vec<PlannedGroup>,
    /// For the HDDs and for the cache.
    pub spares: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct PlannedGroup {
    /// `hdd0`, `hdd1` and so on, or `cache`.
    pub name: String,
    pub raid: RaidLevel,
    /// The cache is in none.
    pub tier: Option<Tier>,
    /// How many more of its devices may fail, whichever they are. A rebuild onto a spare is not counted on.
    pub tolerance: usize,
    pub devices: Vec<String>,
}

impl From<Erased> for SurveyedDevice {
    fn from(Erased { name, size_bytes, holds, .. }: Erased) -> Self {
        Self { name, size_bytes, holds }
    }
}

impl From<Vec<String>> for DryRunReport {
    fn from(would: Vec<String>) -> Self {
        Self { would, ..Self::default() }
    }
}

impl From<String> for DryRunReport {
    fn from(would: String) -> Self {
        vec![would].into()
    }
}

impl DryRunReport {
    /// What is erased is said first.
    pub fn erasing(mut self, devices: impl IntoIterator<Item = SurveyedDevice>) -> Self {
        for device in devices {
            let (size, holds) =
                (ByteSize(device.size_bytes), device.holds.as_deref().unwrap_or("nothing known"));
            self.would
                .insert(self.erases.len(), format!("erase {}, of {size}, which holds {holds}", device.name));
            self.erases.push(device);
        }
        self
    }

    /// `None` is an amount that is not known yet.
    pub fn freeing(mut self, freed_bytes: Option<u64>) -> Self {
        let amount = freed_bytes
            .map_or("an amount that the pool is still counting".into(), |bytes| ByteSize(bytes).to_string());
        match &mut self.would[..] {
            [only] => *only += &format!(", and free {amount}"),
            _ => self.would.push(format!("free {amount}")),
        }
        Self { freed_bytes, ..self }
    }

    pub fn leaving(mut self, catalog: &Catalog) -> Self {
        let pool = PlannedPool::of(catalog);
        let cache = match (pool.cache_bytes, pool.write_cache) {
            (0, _) => "no cache".into(),
            (bytes, true) => format!("{} of cache", ByteSize(bytes)),
            (bytes, false) => format!("{} of cache, which only serves reads", ByteSize(bytes)),
        };
        self.would.push(format!(
            "leave the pool {} with {} of space and {cache}",
            pool.name,
            ByteSize(pool.size_bytes)
        ));
        for PlannedGroup { name, raid, tier, tolerance, devices } in &pool.groups {
            let fate = match (tolerance, raid) {
                (0, _) if tier.is_none() && !pool.write_cache => "losing it would lose no data",
                (0, RaidLevel::None) => "losing a device would lose the pool",
                (0, _) => "it would have no redundancy left",
                (1, _) => "any one may fail",
                _ => "any two may fail",
            };
            let (count, plural) = (devices.len(), if devices.len() == 1 { "" } else { "s" });
            self.would.push(format!("leave {name} with {count} device{plural} at the level {raid}: {fate}"));
        }
        self.pools.push(pool);
        self
    }
}

impl PlannedPool {
    fn of(catalog: &Catalog) -> Self {
        let group = |(id, group): (GroupId, &GroupRecord)| PlannedGroup {
            name: id.to_string(),
            raid: group.raid,
            tier: (id != GroupId::Cache).then_some(group.tier),
            tolerance: catalog.tolerance_left(id, group),
            devices: group.members.iter().map(|member| member.name.clone()).collect(),
        };
        Self {
            name: catalog.name.clone(),
            size_bytes: catalog.geometry.capacity_bytes(),
            cache_bytes: catalog.geometry.cache_blocks() * tierline_format::BLOCK_BYTES as u64,
            write_cache: catalog
                .cache_parts()
                .iter()
                .any(|(part, group)| part.write_cache && !group.is_degraded()),
            groups: catalog.groups().map(group).collect(),
            spares: catalog.spares.iter().map(|spare| spare.member.name.clone()).collect(),
        }
    }
}
