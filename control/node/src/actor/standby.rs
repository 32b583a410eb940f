//! Following a pool that the other node of a pair has open, by reading its devices. That may be slow, so it runs beside the actor.
//!
//! Every sound device gets every catalog. So it asks one at a time, which costs the other node little, and finds any that it cannot reach.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tierline_config::DeviceSpec;
use tierline_format::failover::Shortage;
use tierline_format::keys::PoolKey;
use tierline_format::lease::Page;
use tierline_format::{Catalog, Error, Label, Member};
use tierline_pool::encryption::Lock;
use tierline_pool::failover::{self, Sighting};
use tierline_system::state_dir::Remembered;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::Actor;
use super::handle::{PoolHandle, Shown, Standby};
use crate::claims::Key;
use crate::manager::Manager;
use crate::{keys, lock};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A takeover waits for a look.
const DEVICE_PATIENCE: Duration = Duration::from_secs(2);
/// Between searches for a device that is missing.
const SEARCH_INTERVAL: Duration = Duration::from_secs(3);
/// Between requests to a key's source.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// One more than RAID 6 can lose.
const WITNESSES_MAX: usize = 3;

struct Watch {
    shown: Standby,
    /// Of the devices that could be read.
    places: BTreeMap<Uuid, DeviceSpec>,
    heartbeats: BTreeMap<Uuid, Page>,
    /// The last that it has read.
    catalog: Option<Catalog>,
    generation: u64,
    turn: usize,
    searched_at: Option<Instant>,
    key_tried_at: Option<Instant>,
}

pub async fn watch(manager: Arc<Manager>, pool: Arc<PoolHandle>) {
    let mut watch = None::<Watch>;
    loop {
        if pool.stands_by()
            && let Shown::Standby(standby) = pool.shown()
        {
            let known = watch.take().filter(|watch| watch.shown.since == standby.since);
            watch.insert(known.unwrap_or_else(|| Watch::new(standby))).step(&manager, &pool).await;
        }
        sleep(LOOK_INTERVAL).await;
    }
}

impl Watch {
    fn new(shown: Standby) -> Self {
        let (places, heartbeats, catalog, generation, turn, searched_at, key_tried_at) = Default::default();
        Self { shown, places, heartbeats, catalog, generation, turn, searched_at, key_tried_at }
    }

    async fn step(&mut self, manager: &Manager, pool: &PoolHandle) {
        let Ok(mut key) = pool.send(async |actor| actor.key()).await else { return };
        // It rests while a command has the pool. It keeps commands waiting only if it must open devices that they could not open too.
        let needs_claim =
            self.shown.pool.devices.iter().any(|it| !matches!(it.name.parse(), Ok(DeviceSpec::Path(_))));
        let claim = manager.claims.try_claim(Key::Pool(pool.uuid));
        let Some(_claim) = claim.map(|claim| needs_claim.then_some(claim)) else { return };
        self.search(manager).await;
        let fetched =
            if self.shown.pool.encrypted && key.is_none() { self.fetch_key(manager).await } else { None };
        key = key.or(fetched.clone());
        let catalog = self.look(manager, key).await;

        let is_unreadable = |member: &&Member| !self.places.contains_key(&member.uuid);
        self.shown.unreadable =
            self.shown.pool.devices.iter().filter(is_unreadable).map(|it| it.name.clone()).collect();
        let is_absent = |member: &Member| !member.failed && !self.places.contains_key(&member.uuid);
        self.shown.shortage = self.catalog.as_ref().and_then(|catalog| Shortage::of(catalog, is_absent));
        if self.places.is_empty() {
            (self.shown.obstacle, self.generation) = (
                Some(
                    "it cannot read any of the devices; if the pool is gone, see `tierline pool release`"
                        .into(),
                ),
                0,
            );
        }
        let shown = self.shown.clone();
        let _ = pool.send(async move |actor| actor.note_sighting(shown, catalog, fetched)).await;
    }

    async fn search(&mut self, manager: &Manager) {
        let Remembered { uuid, devices, .. } = &mut self.shown.pool;
        let mut missing = Vec::from_iter(devices.iter_mut().filter(|it| !self.places.contains_key(&it.uuid)));
        if missing.is_empty() || self.searched_at.is_some_and(|time| time.elapsed() < SEARCH_INTERVAL) {
            return;
        }
        let places = manager.devices.locate(*uuid, missing.iter().map(|member| &**member)).await;
        for (member, place) in
            missing.iter_mut().zip(places).filter_map(|(member, place)| Some((member, place?)))
        {
            member.name = place.to_string();
            self.places.insert(member.uuid, place);
        }
        self.searched_at = Some(Instant::now());
    }

    async fn fetch_key(&mut self, manager: &Manager) -> Option<PoolKey> {
        if self.key_tried_at.is_some_and(|time| time.elapsed() < RETRY_INTERVAL) {
            return None;
        }
        let (name, place) = (&self.shown.pool.name, self.places.values().next()?);
        let fetched = async {
            let advice = || {
                Error::Conflict(format!("run `tierline pool unlock {name}`, or name its key in the settings"))
            };
            let key = keys::configured_key(manager, name).await?.ok_or_else(advice)?;
            let lock = Lock::on(&manager.node, vec![manager.devices.open_to_read(place).await?]).await?;
            keys::open_lock(lock.ok_or(Error::Unreachable)?, key).await
        };
        let fetched = fetched.await;
        self.key_tried_at = Some(Instant::now());
        fetched.map_err(|error| self.shown.obstacle = Some(format!("the pool is locked: {error}"))).ok()
    }

    /// Returns the catalog if there is a new one that is to be presented.
    async fn look(&mut self, manager: &Manager, key: Option<PoolKey>) -> Option<Catalog> {
        // The time for which all of them have been silent counts when this node takes over.
        let is_beating =
            self.shown.last_beat.as_ref().is_some_and(|(_, time)| time.elapsed() < 3 * LOOK_INTERVAL);
        // They get the holder's heartbeats, and it turns to them in this order.
        let members = self.catalog.iter().flat_map(Catalog::vital_groups).flat_map(|it| it.members.clone());
        let witnesses = members.map(|it| it.uuid).filter(|it| self.places.contains_key(it));
        for witness in Vec::from_iter(witnesses.take(if is_beating { 1 } else { WITNESSES_MAX })) {
            self.look_at(manager, witness, None, None).await;
        }
        self.turn += 1;
        let device = *self.places.keys().nth(self.turn.checked_rem(self.places.len())?)?;
        let is_locked = self.shown.pool.encrypted && key.is_none();
        let known = if is_locked { u64::MAX } else { self.generation };
        let (generation, catalog) = self.look_at(manager, device, Some(known), key).await?.catalog?;
        self.generation = generation;
        let catalog = catalog.and_then(|catalog| check_pair(manager, &catalog).map(|()| catalog));
        self.shown.obstacle = catalog.as_ref().err().map(ToString::to_string);
        catalog.ok().inspect(|catalog| self.follow_devices(catalog))
    }

    async fn look_at(
        &mut self,
        manager: &Manager,
        device: Uuid,
        known: Option<u64>,
        key: Option<PoolKey>,
    ) -> Option<Sighting> {
        let (place, label) = (self.places.get(&device)?, Label { pool: self.shown.pool.uuid, device });
        let look = async {
            failover::look_at(&manager.node, (manager.devices.open_to_read(place).await?, label), known, key)
                .await
        };
        let Ok(Ok(sighting)) = timeout(DEVICE_PATIENCE, look).await else {
            self.places.remove(&device);
            return None;
        };
        if let Page::Marked(mark) = sighting.heartbeat
            && self.heartbeats.insert(device, sighting.heartbeat).is_some_and(|old| old != sighting.heartbeat)
            && !mark.released
        {
            self.shown.last_beat = Some((mark.author.name(), Instant::now()));
        }
        Some(sighting)
    }

    fn follow_devices(&mut self, catalog: &Catalog) {
        let old = std::mem::replace(&mut self.shown.pool, Remembered::from(catalog));
        // The catalog has the other node's names for them.
        for member in &mut self.shown.pool.devices {
            match old.devices.iter().find(|known| known.uuid == member.uuid) {
                Some(known) => member.name.clone_from(&known.name),
                None => self.searched_at = None,
            }
        }
        let devices = &self.shown.pool.devices;
        self.places.retain(|uuid, _| devices.iter().any(|member| member.uuid == *uuid));
        self.heartbeats.retain(|uuid, _| self.places.contains_key(uuid));
        self.catalog = Some(catalog.clone());
    }
}

pub fn check_is_of_a_pair(manager: &Manager) -> Result<(), Error> {
    let refusal = || {
        Error::Conflict("this node is not of a pair; set `failover_node` to 1 or 2, and restart it".into())
    };
    manager.info.failover_node.map(drop).ok_or_else(refusal)
}

/// Refuses a pool that this node cannot stand by for.
pub fn check_pair(manager: &Manager, catalog: &Catalog) -> Result<(), Error> {
    let name = &catalog.name;
    match &catalog.failover {
        None => Err(Error::Conflict(format!(
            "the pool {name} does not fail over; run `tierline failover enable {name}` where it is open, or have this node \
             forget it with `tierline pool release {name}`"
        ))),
        Some(holder)
            if holder.node != manager.node.identity.node && holder.number == manager.node.failover_number =>
        {
            Err(Error::Conflict(format!(
                "both nodes have the number {}; give one the other `failover_node`",
                holder.number
            )))
        }
        Some(_) => check_is_of_a_pair(manager),
    }
}

impl Actor {
    /// It counts only if the pool has not been opened meanwhile.
    fn note_sighting(&mut self, standby: Standby, catalog: Option<Catalog>, key: Option<PoolKey>) {
        let Shown::Standby(old) = self.handle.shown() else { return };
        if old.since != standby.since {
            return;
        }
        self.key = self.key.take().or(key);
        let name = &self.handle.name;
        if let Some(obstacle) = standby.obstacle.as_ref().filter(|_| standby.obstacle != old.obstacle) {
            tracing::warn!(
                event = "failover.unready",
                pool = name,
                "this node cannot take the pool {name} over: {obstacle}"
            );
            // It would not learn of a host that has been taken off an export.
            self.manager.publisher.withdraw_standby(self.handle.uuid, &[]);
        }
        catalog.inspect(|catalog| self.follow(catalog));
        let has_other_devices = old.pool != standby.pool;
        *lock(&self.handle.shown) = Shown::Standby(standby);
        if has_other_devices {
            self.manager.pools.save_or_warn();
        }
    }
}
