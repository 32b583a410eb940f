//! The keys of encrypted pools.

use tierline_api_types::{GiveKey, PoolState, PoolStatus};
use tierline_format::keys::Effort;
use tierline_pool::encryption;

use crate::manager::Manager;
use crate::registry::no_such_pool;
use crate::request::warn;
use crate::run::{Halt, Run};
use crate::status::status;

/// The pool may then still be waiting for devices, as its status says.
pub async fn unlock_pool(
    manager: &Manager,
    run: Run,
    name: String,
    GiveKey { key }: GiveKey,
) -> Result<PoolStatus, Halt> {
    let handle = manager.pools.get(&name)?;
    handle.send(async move |actor| actor.unlock(run, key).await).await??;
    if handle.stands_by() {
        let (state, notes) = (PoolState::Unavailable, vec!["this node stands by for it".into()]);
        return Ok(PoolStatus {
            name,
            uuid: handle.uuid,
            state,
            encrypted: true,
            notes,
            ..PoolStatus::default()
        });
    }
    let found = status(manager).await?.pools.into_iter().find(|pool| pool.name == name);
    Ok(found.ok_or_else(|| no_such_pool(&name))?)
}

pub async fn change_key(
    manager: &Manager,
    run: Run,
    name: String,
    GiveKey { key }: GiveKey,
) -> Result<(), Halt> {
    let handle = manager.pools.get(&name)?;
    handle
        .command(async move |manager, pool| {
            let failed = Vec::from_iter(pool.catalog().members().filter(|it| it.failed).map(|it| it.name.clone()));
            let plan = encryption::plan_key_change(pool, &key, Effort::USUAL).await?;
            run.apply(plan, format!("change the key of the pool {name}")).await?;
            tracing::info!(event = "pool.key_changed", pool = name, "changed the key of the pool {name}");
            if manager.key_sources.contains_key(&name) {
                warn(format!("the settings name a key for {name}; make it the new one, or the pool is locked after the next start"));
            }
            if !failed.is_empty() {
                warn(format!("the old key still opens the pool together with these failed devices: {}", failed.join(", ")));
            }
            Ok(())
        })
        .await
}
