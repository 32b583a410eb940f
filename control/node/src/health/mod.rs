//! The one verdict on the node's health. The command line, the dashboard and the alerts show it, and judge nothing
//! themselves.
//!
//! An [`Observation`] comes from the pools' views and the reactors. Judging one needs no actor and no device: what changes
//! by itself is read from each pool's [`Monitor`], so an old observation still gives a true verdict.

mod backup_rules;
mod device_rules;
mod failover_rules;
mod history;
mod history_file;
mod node_rules;
mod pool_rules;
pub mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tierline_api_types::Status;
use tierline_datapath::raid::DeviceHealth;
use tierline_datapath::reports::stats::HostFailures;
use tierline_pool::monitor::Monitor;
use uuid::Uuid;

pub use self::history::PoolHistory;
pub use self::pool_rules::assess_pool;

/// How long a command may take before it counts as held up.
const BUSY_TIME_MAX: Duration = Duration::from_secs(5);

/// A status that has yet to be judged.
pub struct Observation {
    pub status: Status,
    /// For each open pool, by its UUID.
    pub pools: BTreeMap<Uuid, (PoolFacts, Monitor)>,
    /// NVMe hosts that are connected to one export with one host identifier.
    pub namesakes: BTreeSet<[String; 2]>,
}

impl Observation {
    pub fn monitors(&self) -> Vec<(Uuid, Monitor)> {
        self.pools.iter().map(|(uuid, (_, monitor))| (*uuid, monitor.clone())).collect()
    }

    /// By way of JSON, as the parts of a status are not `Clone`.
    pub fn copy(&self) -> Option<Self> {
        let status = serde_json::from_value(serde_json::to_value(&self.status).ok()?).ok()?;
        Some(Self { status, pools: self.pools.clone(), namesakes: self.namesakes.clone() })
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
    /// How long its actor has been at one command or step.
    pub busy_for: Duration,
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

/// Such as `1 read` and `2 reads`.
fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use tierline_api_types::ProblemCode;

    #[test]
    fn every_code_is_documented_and_every_one_of_the_daemon_has_an_alert() {
        let alerts = include_str!("../../../../config/prometheus/alerts.yml");
        for code in ProblemCode::ALL.iter().map(|code| code.name()) {
            assert!(include_str!("../../../../docs/health.md").contains(&format!("| `{code}` |")), "{code}");
            let has_alert = alerts.split(['"', '|']).any(|word| word == code);
            assert_eq!(has_alert, !code.starts_with("daemon_"), "{code}");
        }
    }
}
