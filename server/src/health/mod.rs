//! The one verdict on the node's health. The command line, the dashboard and the alerts show it, and judge nothing
//! themselves.
//!
//! The manager takes an [`Observation`] under its lock. Judging one needs no lock and no device: what changes while
//! management is held up is read from each pool's [`Monitor`], so an old observation still gives a true verdict.

mod device_rules;
mod history;
mod history_file;
mod node_rules;
mod pool_rules;
pub mod smart;

use std::collections::BTreeMap;
use std::time::Duration;

use tierline_engine::stats::HostFailures;
use tierline_engine::{DeviceHealth, Monitor};
use uuid::Uuid;

pub use self::device_rules::should_be_replaced;
pub use self::history::PoolHistory;
pub use self::history_file::HistoryFile;
pub use self::node_rules::{NodeFacts, node_problems};
pub use self::pool_rules::assess_pool;
use crate::api::types::{HealthProblem, Status};

/// A status that has yet to be judged.
pub struct Observation {
    pub status: Status,
    /// For each open pool, by its UUID.
    pub pools: BTreeMap<Uuid, (PoolFacts, Monitor)>,
}

impl Observation {
    pub fn monitors(&self) -> Vec<(Uuid, Monitor)> {
        self.pools.iter().map(|(uuid, (_, monitor))| (*uuid, monitor.clone())).collect()
    }

    /// By way of JSON, as the parts of a status are not `Clone`.
    pub fn copy(&self) -> Option<Self> {
        let status = serde_json::from_value(serde_json::to_value(&self.status).ok()?).ok()?;
        Some(Self { status, pools: self.pools.clone() })
    }
}

/// What the rules need to know of an open pool, besides its status.
#[derive(Clone, Default)]
pub struct PoolFacts {
    pub has_failed: bool,
    pub removed_devices: Vec<String>,
    pub unserved_exports: Vec<String>,
    /// Why the last step of its upkeep failed.
    pub upkeep_error: Option<String>,
}

/// What a pool's monitor says now. The counts are since the pool was opened.
#[derive(Default)]
pub struct Sample {
    /// See [`Monitor::opening`].
    pub opening: u32,
    pub outage: Option<Duration>,
    pub is_fenced: bool,
    pub fill_percent: u8,
    pub devices: BTreeMap<Uuid, DeviceHealth>,
    /// `None` if the reactors did not answer.
    pub host_failures: Option<HostFailures>,
}

impl Sample {
    pub fn new(monitor: &Monitor, host_failures: Option<HostFailures>) -> Self {
        Self {
            opening: monitor.opening(),
            outage: monitor.outage(),
            is_fenced: monitor.is_fenced(),
            fill_percent: monitor.fill_percent(),
            devices: monitor.devices(),
            host_failures,
        }
    }
}

impl HealthProblem {
    fn of_pool(self, pool: &str) -> Self {
        Self { subject: format!("pool {pool}"), pool: Some(pool.into()), ..self }
    }

    fn of_device(self, device: &str) -> Self {
        Self { subject: format!("device {device}"), device: Some(device.into()), ..self }
    }

    fn in_group(self, group: &str) -> Self {
        Self { group: Some(group.into()).filter(|group: &String| !group.is_empty()), ..self }
    }
}

/// Such as `1 read` and `2 reads`.
fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use crate::api::types::ProblemCode;

    #[test]
    fn every_code_is_documented_and_every_one_of_the_daemon_has_an_alert() {
        let alerts = include_str!("../../../config/prometheus/alerts.yml");
        for code in ProblemCode::ALL.iter().map(|code| code.name()) {
            assert!(include_str!("../../../docs/health.md").contains(&format!("| `{code}` |")), "{code}");
            let has_alert = alerts.split(['"', '|']).any(|word| word == code);
            assert_eq!(has_alert, !code.starts_with("daemon_"), "{code}");
        }
    }
}
