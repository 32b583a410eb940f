//! Changes to volumes that hosts may be using.

use std::collections::BTreeSet;
use std::sync::Arc;

use tierline_format::{Catalog, Error, Export, VolumeId};
use tierline_pool::Pool;
use tierline_pool::backup::transfer::Access;

use crate::actor::handle::PoolHandle;
use crate::manager::Manager;
use crate::run::Run;

/// For a change that gives the volumes other data.
pub async fn check_no_hosts(manager: &Manager, catalog: &Catalog, volumes: &[VolumeId]) -> Result<(), Error> {
    for export in volumes.iter().filter_map(|volume| catalog.export_of(*volume)) {
        if let Some(connected) =
            manager.publisher.connected(&export.serial, export.nqn.as_deref()).await.first()
        {
            return Err(Error::Conflict(format!(
                "{} is connected to the volume, and a filesystem that is mounted would be ruined; disconnect it, or pass --force",
                connected.host
            )));
        }
    }
    Ok(())
}

/// For a dry run: those that are connected to an export now, in words, if there are any.
pub async fn connected_hosts(manager: &Manager, run: Run, export: Option<&Export>) -> Option<String> {
    let export = export.filter(|_| run == Run::Dry)?;
    let connected = manager.publisher.connected(&export.serial, export.nqn.as_deref()).await;
    let hosts = Vec::from_iter(BTreeSet::from_iter(connected.into_iter().map(|it| it.host)));
    let noun = if hosts.len() == 1 { "host" } else { "hosts" };
    (!hosts.is_empty()).then(|| format!("the connected {noun} {}", hosts.join(", ")))
}

/// Does `work`, and then tells hosts of volumes that have grown, or have begun or ceased to be read-only.
pub async fn keeping_hosts_informed<T>(
    manager: &Manager,
    pool: &mut Pool,
    work: impl AsyncFnOnce(&mut Pool) -> T,
) -> T {
    let looks = |catalog: &Catalog| {
        let exported = catalog.exports.iter().flat_map(|export| export.volumes.iter().flatten());
        Vec::from_iter(
            exported.map(|id| (catalog.volume(*id).map(|it| it.size_bytes), catalog.protection.is_copy(*id))),
        )
    };
    let (before, outcome) = (looks(pool.catalog()), work(pool).await);
    if looks(pool.catalog()) != before {
        manager.publisher.publish_all(pool).await;
    }
    outcome
}

/// Gives a transfer its pool in that way.
pub struct ExportingPool(pub Arc<PoolHandle>);

impl Access for ExportingPool {
    async fn with<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Pool) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.0.call(async move |manager, pool| keeping_hosts_informed(manager, pool, work).await).await
    }
}
