//! Keeps the targets in step with the exports that the pools store, and the pools with what hosts reserve.

use std::sync::{Arc, MutexGuard, PoisonError};

use tierline_engine::format::{Export, SyncMode, Volume};
use tierline_engine::{Error, Pool};
use tierline_target::{Alert, Description, Directory, Fault, Unit, UnitDescription, UnitState, Usage};

use super::Manager;

fn describe(pool: &Pool, export: &Export) -> Description {
    let Export { serial, nqn, iqn, volumes, hosts, any_host, read_only } = export.clone();
    let unit = |volume: Volume| UnitDescription {
        key: pool.handle(volume.id).into(),
        uuid: volume.uuid.into_bytes(),
        size_bytes: volume.size_bytes,
        sector_bytes: volume.sector_bytes,
        volatile: volume.sync == SyncMode::OnFlush,
        reservations: volume.reservations,
    };
    let units = volumes.into_iter().map(|id| pool.catalog().unit(id?).map(unit)).collect();
    Description { serial, nqn, iqn, read_only, hosts, any_host, units }
}

/// A unit keeps its key when its volume moves, so this goes by its export.
fn volume_of(pool: &Pool, unit: &Unit) -> Option<Volume> {
    let export = pool.catalog().exports.iter().find(|export| export.serial == unit.export)?;
    let volume = pool.catalog().unit((*export.volumes.get(unit.number)?)?)?;
    (volume.is_here() && volume.uuid.into_bytes() == unit.uuid).then_some(volume)
}

fn is_here(pool: &Pool, export: &Export) -> bool {
    export.volumes.iter().flatten().filter_map(|id| pool.catalog().unit(*id)).all(|unit| unit.is_here())
}

impl Manager {
    pub fn directory(&self) -> MutexGuard<'_, Directory> {
        self.directory.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_published(&self, export: &Export) -> bool {
        self.directory().export(&export.serial).is_some()
    }

    pub(super) fn check_names_are_free(&self, export: &Export) -> Result<(), Error> {
        let taken = export.names().find(|name| !self.is_published(export) && self.directory().has_name(name));
        taken.map_or(Ok(()), |name| {
            Err(Error::Conflict(format!("{name} is in use; choose another with --nqn or --iqn")))
        })
    }

    /// Adds an export, or brings it up to date.
    pub(super) async fn publish(&self, pool: &Pool, export: &Export) -> Result<(), Error> {
        if !is_here(pool, export) {
            return Ok(());
        }
        self.check_names_are_free(export)?;
        let units = self.directory().publish(describe(pool, export)).units();
        let Some((target, nqn)) = self.runtime.target().zip(export.nqn.as_ref()) else { return Ok(()) };
        let named = |unit: Arc<Unit>| {
            Some((format!("{}/{}", pool.catalog().name, volume_of(pool, &unit)?.name), unit))
        };
        target.publish(nqn, export, units.into_iter().filter_map(named).collect()).await
    }

    pub(super) async fn withdraw(&self, export: &Export) {
        if !self.is_published(export) {
            return;
        }
        self.directory().withdraw(&export.serial);
        if let Some((target, nqn)) = self.runtime.target().zip(export.nqn.as_ref())
            && let Err(error) = target.withdraw(nqn).await
        {
            tracing::error!("withdrawing the export {nqn:?}: {error}");
        }
    }

    pub(super) async fn publish_all(&self, pool: &Pool) {
        for export in &pool.catalog().exports {
            if let Err(error) = self.publish(pool, export).await {
                tracing::error!(
                    event = "export.failed",
                    pool = pool.catalog().name,
                    "the pool {} cannot export {:?}: {error}",
                    pool.catalog().name,
                    export.name()
                );
                self.withdraw(export).await;
            }
        }
    }

    pub(super) async fn withdraw_all(&self, pool: &Pool) {
        for export in pool.catalog().exports.iter().filter(|export| is_here(pool, export)) {
            self.withdraw(export).await;
        }
    }

    /// See [`tierline_target::Backend::change`].
    pub async fn change_unit<T>(
        &self,
        unit: &Arc<Unit>,
        change: impl FnOnce(&mut UnitState, &mut Vec<Alert>) -> T,
    ) -> Result<T, Fault> {
        let mut pools = self.pools.lock().await;
        if unit.is_removed() {
            return Err(Fault::Removed);
        }
        let found = pools.open.iter_mut().find_map(|pool| Some((volume_of(pool, unit)?.id, pool)));
        let (id, pool) = found.ok_or(Fault::Gone)?;
        let (mut state, mut alerts) = (UnitState::clone(&unit.state()), Vec::new());
        let result = change(&mut state, &mut alerts);
        if state.reservations != unit.state().reservations {
            pool.store_reservations(id, &state.reservations).await.map_err(|error| {
                tracing::error!("the pool {} cannot store a reservation: {error}", pool.catalog().name);
                Fault::Unwritable
            })?;
        }
        self.directory().publish_state(unit, state, &alerts);
        drop(pools);
        self.settle(std::slice::from_ref(unit)).await.map_err(|_| Fault::Gone).map(|()| result)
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

    pub async fn settle(&self, units: &[Arc<Unit>]) -> Result<(), Error> {
        self.node.settle(units.iter().map(|unit| unit.key.into()).collect()).await
    }

    pub async fn usage(&self, units: &[Arc<Unit>]) -> Result<Usage, Error> {
        let (pools, mut usage) = (self.pools.lock().await, Usage::default());
        for pool in pools.open.iter().filter(|pool| units.iter().any(|unit| volume_of(pool, unit).is_some()))
        {
            let (_, volumes) = pool.stats().await?;
            for stats in units.iter().filter_map(|unit| volumes.get(&volume_of(pool, unit)?.id)) {
                usage.reads += stats.reads_unwritten
                    + stats.reads_from_memory
                    + stats.reads_from_ssd
                    + stats.reads_from_disk;
                usage.read_bytes += stats.read_bytes;
                usage.writes += stats.write_ops;
                usage.write_bytes += stats.write_bytes;
            }
        }
        Ok(usage)
    }
}
