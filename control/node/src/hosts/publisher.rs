//! Keeps the targets in step with the exports that the pools store.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tierline_api_types::{ConnectedHost, NodeInfo};
use tierline_format::{Catalog, Error, Export, SyncMode, Volume};
use tierline_pool::Pool;
use tierline_target::{Description, Directory, Protocol, TlsStats, Unit, UnitDescription};
use uuid::Uuid;

use crate::lock;
use crate::registry::Registry;
use crate::runtime::Runtime;

/// For I/O that waits for another node, when its pool closes.
const GRACE: Duration = Duration::from_secs(2);

/// Without the open `pool`, the units have no keys.
fn describe(catalog: &Catalog, pool: Option<&Pool>, export: &Export) -> Description {
    let Export { serial, nqn, iqn, volumes, hosts, any_host, read_only, require_tls } = export.clone();
    let unit = |volume: Volume| UnitDescription {
        key: pool.map_or(u64::MAX, |pool| pool.handle(volume.id).into()),
        uuid: volume.uuid.into_bytes(),
        size_bytes: volume.size_bytes,
        sector_bytes: volume.sector_bytes,
        volatile: volume.sync == SyncMode::OnFlush,
        follows_origin: volume.follows_origin(),
        reservations: volume.reservations,
    };
    let units = volumes.into_iter().map(|id| catalog.unit(id?).map(unit)).collect();
    Description { serial, nqn, iqn, read_only, hosts, any_host, require_tls, units }
}

/// A unit keeps its key when its volume moves, so this goes by its export.
pub fn volume_of(catalog: &Catalog, unit: &Unit) -> Option<Volume> {
    let export = catalog.exports.iter().find(|export| export.serial == unit.export)?;
    let volume = catalog.unit((*export.volumes.get(unit.number)?)?)?;
    (volume.is_here() && volume.uuid.into_bytes() == unit.uuid).then_some(volume)
}

/// An export whose volumes are moving is served by only one of the two pools.
fn is_here(catalog: &Catalog, export: &Export) -> bool {
    export.volumes.iter().flatten().filter_map(|id| catalog.unit(*id)).all(|unit| unit.is_here())
}

fn check_names(directory: &Directory, export: &Export) -> Result<(), Error> {
    let is_new = directory.export(&export.serial).is_none();
    match export.names().find(|name| is_new && directory.has_name(name)) {
        Some(name) => Err(Error::Conflict(format!("{name} is in use; choose another with --nqn or --iqn"))),
        None => Ok(()),
    }
}

fn mark_copies(directory: &Directory, catalog: &Catalog, export: &Export, units: &[Arc<Unit>]) {
    for unit in units {
        let volume = export.volumes.get(unit.number).copied().flatten();
        directory.mark_as_copy(unit, volume.is_some_and(|id| catalog.protection.is_copy(id)));
    }
}

pub struct Publisher {
    runtime: Arc<dyn Runtime>,
    directory: Mutex<Directory>,
    /// The pool of each export that is published, by the export's serial number.
    owners: Mutex<BTreeMap<String, Uuid>>,
    is_stopping: AtomicBool,
}

impl Publisher {
    pub fn new(runtime: Arc<dyn Runtime>, info: &NodeInfo) -> Self {
        let nvme = info.nvme.iter().map(|address| (Protocol::Nvme, *address));
        let iscsi = info.iscsi.iter().map(|address| (Protocol::Iscsi, *address));
        let directory =
            Directory::of_node(nvme.chain(iscsi).collect(), info.advertised.clone(), info.failover_node)
                .into();
        Self { runtime, directory, owners: Mutex::default(), is_stopping: false.into() }
    }

    pub fn directory(&self) -> MutexGuard<'_, Directory> {
        lock(&self.directory)
    }

    /// While a pool is closed, a host that asks for an unknown export is told to try again.
    pub fn note_closed_pools(&self, pools: &Registry) {
        let mut directory = self.directory();
        directory.incomplete = self.is_stopping.load(Relaxed) || pools.has_closed_pool();
    }

    pub async fn stop_accepting(&self) {
        self.is_stopping.store(true, Relaxed);
        // A host that is logging in just now must try again later.
        self.directory().incomplete = true;
        if let Some(target) = self.runtime.target() {
            target.stop_accepting().await;
        }
    }

    pub fn owner_of(&self, unit: &Unit) -> Option<Uuid> {
        lock(&self.owners).get(&unit.export).copied()
    }

    /// The names of a pool's exports that it should serve, and does not.
    pub fn unserved(&self, catalog: &Catalog) -> Vec<String> {
        let unserved =
            catalog.exports.iter().filter(|export| !self.is_published(export) && is_here(catalog, export));
        unserved.map(|export| export.name().into()).collect()
    }

    pub async fn connected(&self, serial: &str, nqn: Option<&str>) -> Vec<ConnectedHost> {
        let mut hosts = self.sessions(serial);
        if let Some((target, nqn)) = self.runtime.target().zip(nqn) {
            // One that is not published, or was deleted just now, has no hosts.
            hosts.extend(target.connected(nqn).await.unwrap_or_default());
        }
        hosts
    }

    /// Those of the connected hosts that our own targets serve.
    pub fn sessions(&self, serial: &str) -> Vec<ConnectedHost> {
        let sessions = self.directory().sessions(serial).into_iter();
        sessions
            .map(|session| ConnectedHost {
                host: session.host.clone(),
                protocol: session.protocol,
                address: Some(session.peer),
                tls: session.uses_tls(),
            })
            .collect()
    }

    pub fn tls_stats(&self) -> TlsStats {
        self.directory().tls_stats()
    }

    /// Fails if NVMe hosts connect to a runtime's target, to which we give no TLS keys.
    pub fn check_tls_is_served(&self) -> Result<(), Error> {
        if self.runtime.target().is_none() {
            return Ok(());
        }
        Err(Error::Conflict(
            "TLS needs tierline's own NVMe target, and this node uses SPDK's; set nvme_target = \"tierline\", and \
             have no nvme_rdma listener"
                .into(),
        ))
    }

    pub fn check_names_are_free(&self, export: &Export) -> Result<(), Error> {
        check_names(&self.directory(), export)
    }

    /// Closes a pool that another node may open next, and tells its hosts to look for it there.
    pub async fn hand_over(&self, pool: Pool) -> Result<(), Error> {
        let names = pool.catalog().exports.iter().flat_map(|export| export.names().map(ToString::to_string));
        self.directory().moved.extend(names);
        self.withdraw_all(&pool).await;
        pool.close().await
    }

    pub fn is_published(&self, export: &Export) -> bool {
        self.directory().export(&export.serial).is_some()
    }

    /// Adds an export, or brings it up to date.
    pub async fn publish(&self, pool: &Pool, export: &Export) -> Result<(), Error> {
        if !is_here(pool.catalog(), export) {
            return Ok(());
        }
        if export.require_tls {
            self.check_tls_is_served()?;
        }
        let description = describe(pool.catalog(), Some(pool), export);
        let units = {
            // Under one guard, since another pool's actor may want the same name.
            let mut directory = self.directory();
            check_names(&directory, export)?;
            lock(&self.owners).insert(export.serial.clone(), pool.catalog().uuid);
            let units = directory.publish(description).units();
            mark_copies(&directory, pool.catalog(), export, &units);
            units
        };
        let Some((target, nqn)) = self.runtime.target().zip(export.nqn.as_ref()) else { return Ok(()) };
        let named = |unit: Arc<Unit>| {
            Some((format!("{}/{}", pool.catalog().name, volume_of(pool.catalog(), &unit)?.name), unit))
        };
        target.publish(nqn, export, units.into_iter().filter_map(named).collect()).await
    }

    pub async fn withdraw(&self, export: &Export) {
        if !self.is_published(export) {
            return;
        }
        self.directory().withdraw(&export.serial);
        lock(&self.owners).remove(&export.serial);
        if let Some((target, nqn)) = self.runtime.target().zip(export.nqn.as_ref())
            && let Err(error) = target.withdraw(nqn).await
        {
            tracing::error!("withdrawing the export {nqn:?}: {error}");
        }
    }

    pub async fn publish_all(&self, pool: &Pool) {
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
    pub async fn withdraw_all(&self, pool: &Pool) {
        let mut withdrawn = std::pin::pin!(async {
            for export in pool.catalog().exports.iter().filter(|export| is_here(pool.catalog(), export)) {
                self.withdraw(export).await;
            }
        });
        // SPDK lets go of an export only once its I/O has ended.
        if tokio::time::timeout(GRACE, &mut withdrawn).await.is_err() {
            let _ = pool.hang_up().await;
            withdrawn.await;
        }
    }
}

/// For the pools that the other node of a pair serves. Only our own targets present them.
impl Publisher {
    fn serials_of(&self, pool: Uuid) -> Vec<String> {
        lock(&self.owners)
            .iter()
            .filter(|(_, owner)| **owner == pool)
            .map(|(serial, _)| serial.clone())
            .collect()
    }

    pub fn stand_by(&self, pool: Uuid) {
        let directory = self.directory();
        self.serials_of(pool).iter().for_each(|serial| directory.stand_by(serial));
    }

    pub fn present(&self, catalog: &Catalog) {
        self.withdraw_standby(catalog.uuid, &catalog.exports);
        let mut directory = self.directory();
        for export in catalog.exports.iter().filter(|export| is_here(catalog, export)) {
            let is_served = directory.export(&export.serial).is_some_and(|it| !it.is_standby());
            if !is_served && check_names(&directory, export).is_ok() {
                lock(&self.owners).insert(export.serial.clone(), catalog.uuid);
                let units = directory.publish_standby(describe(catalog, None, export)).units();
                mark_copies(&directory, catalog, export, &units);
            }
        }
    }

    /// Withdraws the exports of a pool that are on standby, other than those that are to `stay`.
    pub fn withdraw_standby(&self, pool: Uuid, stay: &[Export]) {
        let (mut directory, stay) = (self.directory(), BTreeSet::from_iter(stay.iter().map(|it| &it.serial)));
        for serial in self.serials_of(pool).into_iter().filter(|serial| !stay.contains(serial)) {
            if directory.export(&serial).is_some_and(|it| it.is_standby()) {
                directory.withdraw(&serial);
                lock(&self.owners).remove(&serial);
            }
        }
    }

    /// Those that are connected to any export of a pool, in either role.
    pub fn hosts_of(&self, pool: Uuid) -> Vec<String> {
        let sessions = self.serials_of(pool).into_iter().flat_map(|serial| self.sessions(&serial));
        BTreeSet::from_iter(sessions.map(|it| it.host)).into_iter().collect()
    }
}
