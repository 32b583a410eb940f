//! Real runs and dry runs.
//!
//! Both take the same way through a request's handler, which makes all its checks and then asks its [`Run`] before the
//! first change. A dry run ends there, with a [`Halt`] that `?` carries to the client.

use bytesize::ByteSize;
use tierline_engine::Error;
use tierline_engine::format::{Catalog, GroupId, GroupRecord, RaidLevel};
use tierline_engine::plan::{Erased, Plan};

use super::types::SurveyedDevice;
use super::types::plans::{DryRunReport, PlannedGroup, PlannedPool};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Run {
    Real,
    Dry,
}

/// Why a change was not made.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error(transparent)]
    Refused(#[from] Error),
    #[error("it was a dry run")]
    Rehearsed(DryRunReport),
}

impl Run {
    /// Lets a real run go on. Nothing may have changed before this, and no check may be left for after it.
    pub fn commit(self, report: impl Into<DryRunReport>) -> Result<(), Halt> {
        match self {
            Self::Real => Ok(()),
            Self::Dry => Err(Halt::Rehearsed(report.into())),
        }
    }

    /// Applies a plan, or reports it with the devices that it would erase.
    pub async fn apply<T, O>(
        self,
        mut plan: Plan<'_, T, O>,
        report: impl Into<DryRunReport>,
    ) -> Result<T, Halt> {
        let erased = if self == Self::Dry { plan.inspect().await? } else { Vec::new() };
        self.commit(report.into().erasing(erased.into_iter().map(Into::into)))?;
        Ok(plan.apply().await?)
    }

    /// The same for a change of a pool's devices, whose report says what the pool is like afterwards.
    pub async fn rearrange<T>(self, plan: Plan<'_, T>, would: String) -> Result<T, Halt> {
        let report = DryRunReport::from(would).leaving(plan.outcome());
        self.apply(plan, report).await
    }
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
    pub(crate) fn erasing(mut self, devices: impl IntoIterator<Item = SurveyedDevice>) -> Self {
        for device in devices {
            let (size, holds) =
                (ByteSize(device.size_bytes), device.holds.as_deref().unwrap_or("nothing known"));
            self.would
                .insert(self.erases.len(), format!("erase {}, of {size}, which holds {holds}", device.name));
            self.erases.push(device);
        }
        self
    }

    pub(crate) fn leaving(mut self, catalog: &Catalog) -> Self {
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
            tolerance: group.tolerance_left(),
            devices: group.members.iter().map(|member| member.name.clone()).collect(),
        };
        Self {
            name: catalog.name.clone(),
            size_bytes: catalog.geometry.capacity_bytes(),
            cache_bytes: catalog.geometry.cache_blocks() * tierline_engine::BLOCK_BYTES as u64,
            write_cache: catalog.geometry.write_cache && !catalog.cache.iter().any(GroupRecord::is_degraded),
            groups: catalog.groups().map(group).collect(),
            spares: catalog.spares.iter().map(|spare| spare.member.name.clone()).collect(),
        }
    }
}
