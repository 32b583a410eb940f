//! Keeps the targets in step with the exports that the pools store.

use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::Duration;

use tierline_engine::format::{Export, SyncMode, Volume};
use tierline_engine::{Error, Pool};
use tierline_target::{Description, Directory, Unit, UnitDescription, Usage};

use super::Manager;

/// For I/O that waits for another node, when its pool closes.
const GRACE: Duration = Duration::from_secs(2);

fn describe(pool: &Pool, export: &Export) -> Description {
    let Export { serial, nqn, iqn, volumes, hosts, any_host, read_only } = export.clone();
    let unit = |volume: Volume| UnitDescription {
        key: pool.handle(volume.id).into(),
        uuid: volume.uuid.into_bytes(),
        size_bytes: volume.size_bytes,
        sector_bytes: volume.sector_bytes,
        volatile: volume.sync == SyncMode::OnFlush,
        follows_origin: volume.follows_origin(),
        reservations: volume.reservations,
    };
    let units = volumes.into_iter().map(|id| pool.catalog().unit(id?).map(unit)).collect();
    Description { serial, nqn, iqn, read_only, hosts, any_host, units }
}

/// A unit keeps its key when its volume moves, so this goes by its export.
pub(super) fn volume_of(pool: &Pool, unit: &Unit) -> Option<Volume> {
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

    /// For a pool that is about to close.
    pub(super) async fn withdraw_all(&self, pool: &Pool) {
        let mut withdrawn = std::pin::pin!(async {
            for export in pool.catalog().exports.iter().filter(|export| is_here(pool, export)) {
                self.withdraw(export).await;
            }
        });
        // SPDK lets go of an export only once its I/O has ended.
        if tokio::time::timeout(GRACE, &mut withdrawn).await.is_err() {
            let _ = pool.hang_up().await;
            withdrawn.await;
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
                usage.reads += stats.reads_by_source().into_iter().map(|(_, reads)| reads).sum::<u64>();
                usage.read_bytes += stats.read_bytes;
                usage.writes += stats.write_ops;
                usage.write_bytes += stats.write_bytes;
            }
        }
        Ok(usage)
    }
}
