//! Keeps the pools in step with what hosts reserve, here and at the other sites of a volume.

use std::sync::Arc;

use tierline_engine::format::{Origin, VolumeId};
use tierline_engine::remote::News;
use tierline_engine::remote::wire::{Answer, Greeting};
use tierline_engine::{Error, Failure, Pool};
use tierline_policies::reservation::{Notices, Reservations};
use tierline_target::{Alert, Fault, Unit, UnitState};
use uuid::Uuid;

use super::Manager;
use super::publishing::volume_of;

/// Each fails only if another host has changed the reservations meanwhile.
const ATTEMPTS_MAX: usize = 16;

impl Manager {
    /// See [`tierline_target::Backend::change`].
    pub async fn change_unit<T>(
        &self,
        unit: &Arc<Unit>,
        change: impl FnOnce(&mut UnitState, &mut Vec<Alert>) -> T + Clone,
    ) -> Result<T, Fault> {
        let mut pools = self.pools.lock().await;
        if unit.is_removed() {
            return Err(Fault::Removed);
        }
        let found = pools.open.iter_mut().find_map(|pool| Some((volume_of(pool, unit)?, pool)));
        let (volume, pool) = found.ok_or(Fault::Gone)?;
        let (mut state, mut alerts, mut told) = (UnitState::clone(&unit.state()), Vec::new(), None);
        let result = change.clone()(&mut state, &mut alerts);
        if state.reservations != unit.state().reservations {
            if let Some(origin) = volume.origin.filter(|_| unit.follows_origin) {
                drop(pools);
                return self.reserve_at_origin(&origin, unit, change).await;
            }
            pool.store_reservations(volume.id, &state.reservations).await.map_err(|error| {
                tracing::error!("the pool {} cannot store a reservation: {error}", pool.catalog().name);
                Fault::Unwritable
            })?;
            state.is_from_afar &= !state.reservations.is_empty();
            told = Some(pool.announce(volume.id, alerts.iter().filter_map(Alert::notice).collect()));
        }
        self.directory().publish_state(unit, state, &alerts);
        drop(pools);
        if let Some(told) = told {
            told.await.map_err(|_| Fault::Gone)?;
        }
        self.settle(std::slice::from_ref(unit)).await.map_err(|_| Fault::Gone).map(|()| result)
    }

    /// The origin answers once the change is in force at every site, this one included.
    async fn reserve_at_origin<T>(
        &self,
        origin: &Origin,
        unit: &Unit,
        change: impl FnOnce(&mut UnitState, &mut Vec<Alert>) -> T + Clone,
    ) -> Result<T, Fault> {
        let mut old = UnitState::clone(&unit.state());
        for _ in 0..ATTEMPTS_MAX {
            let (mut new, mut alerts) = (old.clone(), Vec::new());
            let result = change.clone()(&mut new, &mut alerts);
            if new.reservations == old.reservations {
                return Ok(result);
            } else if origin.read_only {
                return Err(Fault::ReadOnly);
            }
            let (expected, notices) =
                (old.reservations.clone(), alerts.iter().filter_map(Alert::notice).collect());
            let greeting =
                Greeting::Reserve { volume: origin.uuid, expected, new: new.reservations, notices };
            match self.peers.ask(&origin.peer, &greeting).await {
                Ok((Answer::Done, _)) => return Ok(result),
                Ok((Answer::Reservations(current), _)) => old.reservations = current,
                _ => break,
            }
        }
        Err(Fault::Disconnected)
    }

    /// The origin's side of [`Self::reserve_at_origin`].
    pub(super) async fn reserve_for_peer(
        &self,
        volume: Uuid,
        (expected, new): (Reservations, Reservations),
        notices: Notices,
    ) -> Result<Answer, Error> {
        let mut pools = self.pools.lock().await;
        let (pool, volume) = pools.find(volume).ok_or(Failure::Gone)?;
        if volume.reservations != expected {
            return Ok(Answer::Reservations(volume.reservations));
        }
        pool.store_reservations(volume.id, &new).await?;
        self.impose(pool, volume.id, new, notices.clone());
        let (told, handle) = (pool.announce(volume.id, notices), pool.handle(volume.id));
        drop(pools);
        told.await?;
        self.node.settle(vec![handle]).await.map(|()| Answer::Done)
    }

    /// When it returns, no host that the origin has fenced can still change the volume through this cache.
    pub(super) async fn follow_origin(&self, cache: Uuid, news: News) -> Result<(), Error> {
        let mut pools = self.pools.lock().await;
        let (pool, old) = pools.find(cache).ok_or(Failure::Gone)?;
        pool.follow_origin(old.id, &news).await?;
        let export = pool.catalog().export_of(old.id).filter(|export| self.is_published(export));
        if let Some(export) = export.filter(|_| news.size_bytes > old.size_bytes) {
            self.publish(pool, export).await?;
        }
        if news.reservations == old.reservations {
            return Ok(());
        }
        self.impose(pool, old.id, news.reservations, news.notices);
        let handle = pool.handle(old.id);
        drop(pools);
        self.node.settle(vec![handle]).await
    }

    /// Gives this node's hosts the reservations that were made at another.
    fn impose(&self, pool: &Pool, id: VolumeId, reservations: Reservations, notices: Notices) {
        let directory = self.directory();
        let unit = pool.catalog().export_of(id).and_then(|export| {
            directory.export(&export.serial)?.unit(export.volumes.iter().position(|own| *own == Some(id))?)
        });
        if let Some(unit) = unit {
            let old = UnitState::clone(&unit.state());
            let generation = old
                .generation
                .wrapping_add((old.reservations.registrants != reservations.registrants).into());
            let state = UnitState { generation, is_from_afar: !reservations.is_empty(), reservations, ..old };
            directory.publish_state(&unit, state, &Vec::from_iter(notices.into_iter().map(Alert::of_notice)));
        }
    }

    /// Stores what the hosts of the runtime's own target reserve, until it is dropped.
    pub async fn follow_reservations(self: Arc<Self>) {
        while let Some(target) = self.runtime.target() {
            let (unit, reservations) = target.changed_reservations().await;
            // As a task of its own, a change is finished even if this one is stopped. A failure is logged.
            let manager = self.clone();
            let _ = tokio::spawn(async move {
                manager.change_unit(&unit, |state, _| state.reservations = reservations).await
            })
            .await;
        }
    }
}
