//! Watching a pool without borrowing it. A job that waits for stalled devices can hold the [`Pool`] for minutes, which
//! is just when its health matters.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tierline_reactor::device::Device;
use uuid::Uuid;

use super::Pool;
use crate::fills::Fills;
use crate::raid::{Drive, Roster};
use crate::stats::HostFailures;
use crate::{DeviceHealth, Error, Node};

/// It waits for no device, and keeps none open. Once the pool is closed, it reports nothing wrong.
#[derive(Clone)]
pub struct Monitor {
    node: Node,
    tag: u32,
    roster: Weak<Roster>,
    fills: Fills,
}

impl Pool {
    pub fn monitor(&self) -> Monitor {
        let roster = Arc::downgrade(&self.heads.roster);
        Monitor { node: self.node.clone(), tag: self.tag, roster, fills: self.fills.clone() }
    }
}

impl Monitor {
    /// Grows each time that the node opens a pool, which is when the pool's counts start from zero.
    pub fn opening(&self) -> u32 {
        self.tag
    }

    /// As [`Pool::is_fenced`].
    pub fn is_fenced(&self) -> bool {
        self.roster.upgrade().is_some_and(|roster| !roster.lease.is_valid())
    }

    /// As [`Pool::outage`].
    pub fn outage(&self) -> Option<Duration> {
        self.roster.upgrade()?.outage()
    }

    fn drives(&self) -> Vec<Arc<Drive>> {
        self.roster.upgrade().map(|roster| roster.drives()).unwrap_or_default()
    }

    /// As [`Pool::device_health`], by each device's UUID.
    pub fn devices(&self) -> BTreeMap<Uuid, DeviceHealth> {
        self.drives().iter().map(|drive| (drive.uuid, drive.health())).collect()
    }

    /// `None` for one that the pool has let go of.
    pub fn device_size(&self, device: Uuid) -> Option<u64> {
        self.drives()
            .iter()
            .find(|drive| drive.uuid == device && drive.has_device())
            .map(|drive| drive.size())
    }

    /// How much of the fullest shard is in use or reserved. Writes to new space fail there first.
    pub fn fill_percent(&self) -> u8 {
        self.fills.fullest()
    }

    pub async fn host_failures(&self) -> Result<HostFailures, Error> {
        let (tag, mut sum) = (self.tag, HostFailures::default());
        let parts = self.node.on_all(async move |engine| engine.host_failures(tag)).await?;
        parts.iter().for_each(|part| sum += part);
        Ok(sum)
    }
}
