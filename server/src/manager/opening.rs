//! Opening the pools that the node should have, once their devices allow it.

mod returns;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_engine::{Admission, Error, Pool};
use tierline_reactor::device::Device;

use super::Manager;
use crate::machine::memory_available;
use crate::state_dir::Remembered;

/// How long a pool waits for devices that it could do without. One that comes later has to be rebuilt.
const ABSENCE_PATIENCE: Duration = Duration::from_secs(10);

impl Manager {
    /// Tries each pool that is waiting for its devices.
    pub async fn open_remembered(&self) {
        let Ok(_membership) = self.change_membership().await else { return };
        self.open_node_cache().await;
        let due: Vec<_> = self
            .pools
            .lock()
            .await
            .waiting
            .iter()
            .filter(|waiting| waiting.retry)
            .map(|waiting| (waiting.pool.clone(), waiting.since.elapsed() >= ABSENCE_PATIENCE))
            .collect();
        for (pool, allows_absence) in due {
            let (uuid, name) = (pool.uuid, pool.name.clone());
            let (is_found, opened) = match self.find_devices(&pool).await {
                Ok(devices) => (true, self.reopen(&pool, devices, allows_absence).await),
                Err(error) => (false, Err(error)),
            };
            let retry = match &opened {
                Err(Error::Incomplete(_) | Error::Device { .. } | Error::Io(_) | Error::Lost) => true,
                // The right device may yet take the place of a wrong one.
                Err(Error::Conflict(_) | Error::Damaged(_)) if !allows_absence => true,
                _ => !is_found,
            };
            let reason = match opened {
                Ok(pool) => self.adopt(pool).await.err(),
                Err(error) => Some(error),
            };
            let Some(reason) = reason.map(|error| error.to_string()) else { continue };
            let mut pools = self.pools.lock().await;
            let waiting = pools.waiting.iter_mut().find(|waiting| waiting.pool.uuid == uuid);
            if waiting.as_ref().is_none_or(|waiting| waiting.reason != reason) {
                tracing::error!(event = "pool.unavailable", pool = name, "opening the pool {name}: {reason}");
            }
            if let Some(waiting) = waiting {
                waiting.since = if waiting.reason == reason { waiting.since } else { Instant::now() };
                (waiting.reason, waiting.retry) = (reason, retry);
            }
        }
    }

    async fn reopen(
        &self,
        pool: &Remembered,
        devices: Vec<Arc<dyn Device>>,
        allows_absence: bool,
    ) -> Result<Pool, Error> {
        let admission = Admission { takes_over: false, allows_absence, memory_available: memory_available() };
        let is_new = |name: &String| pool.devices.iter().all(|member| member.name != *name);
        match Pool::open_with(&self.node, devices.clone(), admission).await {
            // The daemon crashed between adding these to the pool and adding them to its list.
            Err(Error::Incomplete(missing)) if missing.iter().any(is_new) => {
                let added: Vec<_> = missing.iter().filter(|name| is_new(name)).cloned().collect();
                let added = self.open_devices(&added).await.map_err(|_| Error::Incomplete(missing))?;
                Pool::open_with(&self.node, [devices, added].concat(), admission).await
            }
            opened => opened,
        }
    }
}
