//! Getting from an administrator's key, given or configured, to a pool's.

use std::collections::BTreeMap;
use std::sync::Arc;

use tierline_config::KeySource;
use tierline_format::Error;
use tierline_format::keys::PoolKey;
use tierline_policies::access::Secret;
use tierline_pool::encryption::Lock;
use tierline_reactor::device::Device;
use tierline_system::disks::blocking;

use crate::manager::Manager;

/// By the name of the pool.
pub type KeySources = BTreeMap<String, KeySource>;

pub async fn open_lock(lock: Lock, key: Secret) -> Result<PoolKey, Error> {
    blocking(move || lock.open(&key)).await?
}

/// Returns `None` if the settings name no key for the pool.
pub async fn configured_key(manager: &Manager, pool: &str) -> Result<Option<Secret>, Error> {
    let Some(source) = manager.key_sources.get(pool).cloned() else { return Ok(None) };
    let fetched = blocking(move || tierline_system::keys::fetch(&source)).await?;
    fetched.map(Some).map_err(|error| Error::Conflict(format!("{error:#}")))
}

/// The end of the note on a locked pool that has no source. One that is for no pool may have been meant for it.
pub fn hint_at_stray_sources(manager: &Manager) -> String {
    let pools = manager.pools.all();
    let mut strays = manager.key_sources.keys().filter(|name| pools.iter().all(|pool| pool.name != **name));
    strays
        .next()
        .map_or_else(String::new, |name| format!("; the settings have a key for {name:?}, which is no pool"))
}

/// For a command that names a closed pool's devices. It is `None` if the pool needs no key, or if none is at hand.
pub async fn for_devices(
    manager: &Manager,
    devices: &[Arc<dyn Device>],
    given: Option<Secret>,
) -> Result<Option<PoolKey>, Error> {
    if given.is_none() && manager.key_sources.is_empty() {
        return Ok(None);
    }
    let Some(lock) = Lock::on(&manager.node, devices.to_vec()).await? else {
        let reason = "the pool on these devices is not encrypted, so it takes no key";
        return given.map_or(Ok(None), |_| Err(Error::Conflict(reason.into())));
    };
    let key = if given.is_some() { given } else { configured_key(manager, &lock.pool).await? };
    let Some(key) = key else { return Ok(None) };
    open_lock(lock, key).await.map(Some)
}
