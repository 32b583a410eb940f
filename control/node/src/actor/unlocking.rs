//! How an actor comes by the key of an encrypted pool.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_format::Error;
use tierline_policies::access::Secret;
use tierline_pool::encryption::{Lock, not_encrypted};
use tierline_reactor::device::Device;

use super::Actor;
use super::handle::{Shown, Waiting};
use crate::claims::Key;
use crate::run::{Halt, Run};
use crate::{keys, lock};

/// A key's source may come up after the daemon, but asking it is costly.
const KEY_RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// A source that takes longer is left to go on by itself, so that it holds up no command.
const KEY_PATIENCE: Duration = Duration::from_secs(1);

impl Actor {
    /// Whether an attempt to open the pool could get any further than the last.
    pub(super) fn may_get_key(&self, waiting: &Waiting) -> bool {
        !waiting.is_locked
            || (self.manager.key_sources.contains_key(&self.handle.name)
                && self.key_tried_at.is_none_or(|time| time.elapsed() >= KEY_RETRY_INTERVAL))
    }

    /// Gets the key of a pool that needs one from the settings. If it cannot, it shows the pool as locked, and returns false.
    pub(super) async fn get_key(
        &mut self,
        waiting: &Waiting,
        devices: &[Arc<dyn Device>],
    ) -> Result<bool, Error> {
        if !waiting.pool.encrypted || self.key.is_some() {
            return Ok(true);
        }
        let (manager, name) = (&self.manager, &self.handle.name);
        let Some(pool_lock) = Lock::on(&manager.node, devices.to_vec()).await? else { return Ok(true) };
        let mut fetch = self.key_fetch.take().unwrap_or_else(|| {
            let (manager, name) = (manager.clone(), name.clone());
            tokio::spawn(async move { keys::configured_key(&manager, &name).await })
        });
        let Ok(fetched) = tokio::time::timeout(KEY_PATIENCE, &mut fetch).await else {
            if !waiting.is_locked {
                let reason = "it waits for the source of its key".into();
                *lock(&self.handle.shown) =
                    Shown::Closed(Waiting { reason, is_locked: true, ..waiting.clone() });
            }
            self.key_fetch = Some(fetch);
            return Ok(false);
        };
        let opened = match fetched.map_err(|_| Error::Unreachable)? {
            Ok(Some(key)) => keys::open_lock(pool_lock, key).await.map_err(|error| format!(": {error}")),
            Ok(None) => Err(keys::hint_at_stray_sources(manager)),
            Err(error) => Err(format!(": {error}")),
        };
        self.key_tried_at = Some(Instant::now());
        match opened {
            Ok(key) => self.key = Some(key),
            Err(cause) => {
                let reason = format!("it is locked{cause}");
                if waiting.reason != reason {
                    tracing::error!(event = "pool.locked", pool = name, "the pool {name} is locked{cause}");
                }
                *lock(&self.handle.shown) =
                    Shown::Closed(Waiting { reason, is_locked: true, ..waiting.clone() });
            }
        }
        Ok(self.key.is_some())
    }

    /// Takes the pool's key, and opens the pool if its devices allow. An open pool only says whether the key is right.
    pub async fn unlock(&mut self, run: Run, key: Secret) -> Result<(), Halt> {
        let name = self.handle.name.clone();
        if let Shown::Standby(standby) = self.handle.shown() {
            let devices = self.manager.devices.find_to_read(&standby.pool).await?;
            let pool_lock =
                Lock::on(&self.manager.node, devices).await?.ok_or_else(|| not_encrypted(&name))?;
            let key = keys::open_lock(pool_lock, key).await?;
            run.commit(format!("unlock the pool {name}"))?;
            tracing::info!(event = "pool.unlocked", pool = name, "unlocked the pool {name}");
            self.key = Some(key);
            return Ok(());
        }
        let Shown::Closed(waiting) = self.handle.shown() else {
            let pool_lock = Lock::of(self.pool().ok_or_else(|| self.not_open())?);
            keys::open_lock(pool_lock.ok_or_else(|| not_encrypted(&name))?, key).await?;
            return run.commit(format!("leave the pool {name} unlocked"));
        };
        let key = keys::open_lock(self.lock_on_devices(&waiting).await?, key).await?;
        run.commit(format!("unlock the pool {name}"))?;
        tracing::info!(event = "pool.unlocked", pool = name, "unlocked the pool {name}");
        (self.key, self.key_fetch) = (Some(key), None);
        if waiting.is_locked {
            *lock(&self.handle.shown) = Shown::Closed(Waiting::new(waiting.pool, "it is being opened"));
        }
        self.try_to_open().await;
        Ok(())
    }

    async fn lock_on_devices(&self, waiting: &Waiting) -> Result<Lock, Error> {
        let (manager, name) = (&self.manager, &self.handle.name);
        let in_use = || Error::Conflict(format!("a command is using the devices of {name}; try again"));
        let mut claim = manager.claims.try_claim(Key::Pool(self.handle.uuid)).ok_or_else(in_use)?;
        let devices = manager.devices.find_devices(&waiting.pool, &mut claim).await?.ok_or_else(in_use)?;
        Lock::on(&manager.node, devices).await?.ok_or_else(|| not_encrypted(name))
    }
}
