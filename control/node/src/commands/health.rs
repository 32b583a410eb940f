//! Clearing the counts of past errors.

use tierline_api_types::ClearHealth;
use tierline_format::Error;

use crate::devices::members::pick;
use crate::health::watch::record_errors;
use crate::manager::Manager;
use crate::node_cache::{error_count, status_of};
use crate::run::{Halt, Run};

/// Forgets the errors that have been counted so far, and has the disks' SMART data read again.
pub async fn clear_health(manager: &Manager, run: Run, request: ClearHealth) -> Result<(), Halt> {
    let ClearHealth { pool, device } = request;
    let target = match (&pool, &device) {
        (None, None) => None,
        (None, Some(_)) => return Err(Error::invalid("name the device's pool too").into()),
        (Some(pool), device) => {
            let catalog = &manager.pools.get(pool)?.view()?.catalog;
            let picked = pick(catalog.members(), device.as_slice(), "is not a device of the pool")?;
            Some((catalog.uuid, picked.first().copied()))
        }
    };
    let node_cache = status_of(manager).await?;
    let what = device.as_ref().or(pool.as_ref()).map_or("the node", String::as_str);
    run.commit(format!("clear the error counts of {what}"))?;
    record_errors(manager).await;
    manager.health.clear(target, node_cache.map_or(0, |cache| error_count(&cache.stats)))?;
    tracing::info!(event = "health.cleared", pool, "cleared the error counts of {what}");
    Ok(())
}
