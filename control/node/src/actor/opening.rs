//! How an actor opens its pool once the devices allow it, and how it closes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_format::Error;
use tierline_format::keys::PoolKey;
use tierline_pool::{Admission, Pool, encryption, opening};
use tierline_reactor::device::Device;
use tierline_system::machine::memory_available;
use tierline_system::state_dir::Remembered;

use super::Actor;
use super::handle::{Shown, Waiting};
use crate::claims::Key;
use crate::devices::members::{has_volatile_device, unit_of};
use crate::lock;
use crate::manager::Manager;
use crate::status::pool::keep_figures;

/// How long a pool waits for devices that it could do without. One that comes later has to be rebuilt.
const ABSENCE_PATIENCE: Duration = Duration::from_secs(10);
/// Opening a failed pool again costs little, and its hosts are waiting.
const REOPENING_PAUSE: Duration = Duration::from_secs(30);

impl Actor {
    /// Opens the pool if it is closed and worth trying. From the first call on, the actor tries again by itself.
    pub async fn try_to_open(&mut self) {
        if let Shown::Closed(waiting) = self.handle.shown()
            && waiting.retry
            && self.may_get_key(&waiting)
            && let Some(mut claim) = self.manager.claims.try_claim(Key::Pool(self.handle.uuid))
        {
            match self.manager.devices.find_devices(&waiting.pool, &mut claim).await {
                Ok(None) => {}
                Ok(Some(devices)) => self.open_on(waiting, devices).await,
                Err(error) => self.note_refusal(waiting, &error, true),
            }
        }
        self.chores_done_at = Some(Instant::now());
    }

    async fn open_on(&mut self, waiting: Waiting, devices: Vec<Arc<dyn Device>>) {
        let allows_absence = waiting.since.elapsed() >= ABSENCE_PATIENCE && !waiting.is_locked;
        let opened = match self.get_key(&waiting, &devices).await {
            Ok(true) => reopen(&self.manager, &waiting.pool, devices, allows_absence, self.key.clone()).await,
            Ok(false) => return,
            Err(error) => Err(error),
        };
        match opened {
            Ok(pool) => self.adopt(pool).await,
            Err(error) => self.note_refusal(waiting, &error, is_worth_retrying(&error, allows_absence)),
        }
    }

    fn note_refusal(&self, mut waiting: Waiting, error: &Error, retry: bool) {
        let (name, reason) = (&self.handle.name, error.to_string());
        if waiting.reason != reason {
            tracing::error!(event = "pool.unavailable", pool = name, "opening the pool {name}: {reason}");
            waiting.since = Instant::now();
        }
        *lock(&self.handle.shown) = Shown::Closed(Waiting { reason, retry, is_locked: false, ..waiting });
    }

    /// Begins to serve a pool that has just been opened.
    pub async fn adopt(&mut self, pool: Pool) {
        let (manager, name) = (&self.manager, &self.handle.name);
        tracing::info!(event = "pool.opened", pool = name, "opened the pool {name}");
        manager.publisher.withdraw_standby(self.handle.uuid, &pool.catalog().exports);
        manager.publisher.publish_all(&pool).await;
        let shared_ssds = pool.catalog().members().filter_map(|member| Some(unit_of(member)?.1));
        manager.pools.edit_shared_ssds(|known| known.extend(shared_ssds));
        keep_figures(&self.handle, &pool).await;
        super::publish(manager, &self.handle, &pool);
        manager.pools.save_or_warn();
        manager.publisher.note_closed_pools(&manager.pools);
        manager.dialler.look_for_new_caches();
        (self.key, self.pool) = (encryption::key_of(&pool), Some(pool));
        self.chores_done_at = Some(Instant::now());
    }

    /// Shows the pool as `shown` from now on, and returns it if it was open.
    pub(super) fn take_pool(&mut self, shown: Shown) -> Option<Pool> {
        *lock(&self.handle.shown) = shown;
        lock(&self.handle.analysis).take();
        std::mem::take(&mut *lock(&self.handle.last_figures));
        self.manager.publisher.note_closed_pools(&self.manager.pools);
        self.pool.take()
    }

    /// Closes a pool that can save nothing, and waits to open it again. Whoever opens it replays its journal.
    async fn abandon(&mut self, reason: &str) {
        if let Some(remembered) = self.handle.remembered()
            && let Some(pool) = self.take_pool(Shown::Closed(Waiting::new(remembered, reason)))
        {
            let _ = self.manager.publisher.hand_over(pool).await;
        }
    }

    pub(super) async fn give_up_lost_pool(&mut self) {
        let (name, reason) = (&self.handle.name, "another node has claimed its devices");
        tracing::error!(event = "pool.lost", pool = name, "stopped serving the pool {name}: {reason}");
        // `pool open` claims the same, and must not find the devices still in use.
        let _claim = self.manager.claims.try_claim(Key::Pool(self.handle.uuid));
        if self.fails_over() { _ = self.stand_by().await } else { self.abandon(reason).await }
    }

    /// Closes a pool that has stopped taking writes once all its devices answer, so that it is recovered as after a crash.
    pub(super) async fn close_if_failed(&mut self) {
        let Some(pool) = &self.pool else { return };
        if pool.outage().is_none()
            && !has_volatile_device(pool.catalog())
            && self.reopened_at.is_none_or(|time| time.elapsed() >= REOPENING_PAUSE)
            && pool.monitor().has_failed().await
            && let Some(_claim) = self.manager.claims.try_claim(Key::Pool(self.handle.uuid))
        {
            let name = &self.handle.name;
            tracing::warn!(
                event = "pool.reopening",
                pool = name,
                "the devices of the failed pool {name} answer; opening it again"
            );
            self.abandon("it is being opened again after a failure").await;
            self.reopened_at = Some(Instant::now());
        }
    }

    /// Takes the pool off the node's list, and ends the actor. Returns the pool if it is open.
    pub fn retire(&mut self) -> Option<Pool> {
        let pool = self.take_pool(Shown::Absent);
        pool.iter().for_each(Pool::stop_waiting);
        self.manager.publisher.withdraw_standby(self.handle.uuid, &[]);
        self.manager.pools.remove(self.handle.uuid);
        self.manager.pools.save_or_warn();
        self.has_ended = true;
        pool
    }

    /// Cuts the hosts off, closes the pool, and ends the actor. The pool stays on the node's list.
    pub async fn stop(&mut self) -> Result<(), Error> {
        self.has_ended = true;
        self.manager.publisher.withdraw_standby(self.handle.uuid, &[]);
        let Some(remembered) = self.handle.remembered() else { return Ok(()) };
        let Some(pool) = self.take_pool(Shown::Closed(Waiting::new(remembered, "the daemon is stopping")))
        else {
            return Ok(());
        };
        self.manager.publisher.withdraw_all(&pool).await;
        pool.close().await
    }
}

fn is_worth_retrying(error: &Error, allows_absence: bool) -> bool {
    match error {
        Error::Incomplete(_) | Error::Device { .. } | Error::Io(_) | Error::Lost => true,
        // The right device may yet take the place of a wrong one.
        Error::Conflict(_) | Error::Damaged(_) => !allows_absence,
        _ => false,
    }
}

async fn reopen(
    manager: &Manager,
    pool: &Remembered,
    devices: Vec<Arc<dyn Device>>,
    allows_absence: bool,
    key: Option<PoolKey>,
) -> Result<Pool, Error> {
    let admission = Admission { takes_over: false, allows_absence, memory_available: memory_available() };
    let is_new = |name: &String| pool.devices.iter().all(|member| member.name != *name);
    let opened = match opening::open(&manager.node, devices.clone(), admission, key.clone()).await {
        // The daemon crashed between adding these to the pool and adding them to its list.
        Err(Error::Incomplete(missing)) if missing.iter().any(is_new) => {
            let added: Vec<_> = missing.iter().filter(|name| is_new(name)).cloned().collect();
            let added = manager.devices.open_devices(&added).await.map_err(|_| Error::Incomplete(missing))?;
            opening::open(&manager.node, [devices, added].concat(), admission, key).await
        }
        opened => opened,
    };
    // Replaying the journal takes several times the size of its records.
    opened.inspect(|_| tierline_reactor::release_free_heap())
}
