//! Releasing a pool for another node to open, and checking one that is closed.

use super::pools::explain_absence;
use tierline_api_types::CheckPool;
use tierline_datapath::reports::check_report::CheckReport;
use tierline_format::Error;
use tierline_pool::check;

use super::pools::claim_to_remove;
use crate::devices::members::has_volatile_device;
use crate::devices::taking;
use crate::keys;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};

/// Closes a pool and forgets it, leaving its devices for any node to open.
pub async fn release_pool(manager: &Manager, run: Run, name: String) -> Result<(), Halt> {
    let (handle, _claim) = claim_to_remove(manager, &name).await?;
    let publisher = manager.publisher.clone();
    handle.send(async move |actor| {
        if actor.pool().is_some_and(|pool| has_volatile_device(pool.catalog())) {
            return Err(Error::Conflict(format!("the pool {name} has a device in memory, so releasing it would lose it")).into());
        }
        run.commit(format!("close the pool {name}, cut its hosts off, and forget it"))?;
        if let Some(pool) = actor.retire()
            && let Err(error) = publisher.hand_over(pool).await
        {
            warn(format!("the pool {name} did not close cleanly ({error}); the next `tierline pool open` recovers it from its journal"));
        }
        tracing::info!(event = "pool.released", pool = name, "released the pool {name}");
        Ok(())
    }).await?
}

pub async fn check_pool(manager: &Manager, request: CheckPool) -> Result<CheckReport, Error> {
    let (devices, _claim) = taking::members(manager, &request.devices, true).await?;
    let key = keys::for_devices(manager, &devices, request.key).await?;
    let mut check_report = check::check_pool(&manager.node, devices, key).await.map_err(explain_absence)?;
    tierline_system::disks::explain_missing(&mut check_report.missing);
    Ok(check_report)
}
