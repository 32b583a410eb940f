//! Exports: stored in their pools, and published to the protocols.

use tierline_engine::format::Export;
use tierline_engine::{Error, Pool};
use tierline_nvme::{DISCOVERY_NQN, check_nqn};

use super::{Manager, status};
use crate::api::types::{CreateExport, ExportStatus, split_volume_name};
use crate::runtime::Publication;

const NQN_PREFIX: &str = "nqn.2026-12.io.tierline";
const HOSTS_MAX: usize = 1024;

fn publication(pool: &Pool, export: &Export) -> Publication {
    let volumes = export.volumes.iter().filter_map(|volume| pool.catalog().volume(*volume));
    Publication {
        pool: pool.catalog().name.clone(),
        export: export.clone(),
        volumes: volumes.map(|volume| (volume.clone(), pool.handle(volume.id))).collect(),
    }
}

impl Manager {
    fn published(&self) -> std::sync::MutexGuard<'_, std::collections::HashMap<String, uuid::Uuid>> {
        self.published.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    async fn publish(&self, pool: &Pool, export: &Export) -> Result<(), Error> {
        if self.published().contains_key(&export.nqn) {
            return Err(Error::Conflict("another pool has an export of that name".into()));
        }
        self.runtime.publish(publication(pool, export)).await?;
        self.published().insert(export.nqn.clone(), pool.catalog().uuid);
        Ok(())
    }

    pub(super) fn is_published(&self, pool: &Pool, nqn: &str) -> bool {
        self.published().get(nqn) == Some(&pool.catalog().uuid)
    }

    async fn withdraw(&self, pool: &Pool, nqn: &str) {
        if self.is_published(pool, nqn) {
            self.published().remove(nqn);
            if let Err(error) = self.runtime.withdraw(nqn).await {
                tracing::error!("withdrawing the export {nqn:?}: {error}");
            }
        }
    }

    pub(super) async fn publish_all(&self, pool: &Pool) {
        for export in &pool.catalog().exports {
            if let Err(error) = self.publish(pool, export).await {
                tracing::error!("the pool {} cannot export {:?}: {error}", pool.catalog().name, export.nqn);
            }
        }
    }

    pub(super) async fn withdraw_all(&self, pool: &Pool) {
        for export in &pool.catalog().exports {
            self.withdraw(pool, &export.nqn).await;
        }
    }

    pub async fn resize_volume(&self, pool_name: &str, name: &str, size_bytes: u64) -> Result<(), Error> {
        let mut pools = self.pools.lock().await;
        let pool = pools.get(pool_name)?;
        let volume = pool.grow_volume(name, size_bytes).await?;
        tracing::info!("grew the volume {pool_name}/{name} to {} bytes", volume.size_bytes);
        for export in pool.catalog().exports.iter().filter(|export| self.is_published(pool, &export.nqn)) {
            if let Some(namespace) = export.volumes.iter().position(|id| *id == volume.id) {
                self.runtime.grow(&export.nqn, namespace, volume.size_bytes).await?;
            }
        }
        Ok(())
    }

    pub async fn create_export(&self, request: CreateExport) -> Result<ExportStatus, Error> {
        let CreateExport { volume, nqn, mut hosts, any_host } = request;
        let (pool_name, volume_name) = split_volume_name(&volume).map_err(Error::Invalid)?;
        let mut pools = self.pools.lock().await;
        let pool = pools.get(pool_name)?;
        let volume = pool.volume(volume_name)?;
        let nqn = nqn.unwrap_or_else(|| format!("{NQN_PREFIX}:{pool_name}:{volume_name}"));
        if any_host != hosts.is_empty() || hosts.len() > HOSTS_MAX {
            return Err(Error::Invalid(format!(
                "an export admits either up to {HOSTS_MAX} named hosts (--host) or all (--any-host)"
            )));
        }
        hosts
            .iter()
            .chain([&nqn])
            .filter(|name| *name != DISCOVERY_NQN)
            .try_for_each(|name| check_nqn(name))
            .map_err(Error::Invalid)?;
        hosts.sort();
        hosts.dedup();
        // A host that met one namespace in two subsystems would refuse the second as a duplicate.
        if let Some(other) = pool.catalog().exports.iter().find(|export| export.volumes.contains(&volume.id))
        {
            return Err(Error::Conflict(format!(
                "{pool_name}/{volume_name} is exported already, as {}",
                other.nqn
            )));
        }
        if nqn == DISCOVERY_NQN || self.published().contains_key(&nqn) {
            return Err(Error::Conflict(format!("{nqn} is in use; choose another with --nqn")));
        }

        let export = Export {
            nqn,
            serial: volume.uuid.simple().to_string()[..20].into(),
            volumes: vec![volume.id],
            hosts,
            any_host,
        };
        pool.add_export(export.clone()).await?;
        if let Err(error) = self.publish(pool, &export).await {
            return pool.remove_export(&export.nqn).await.and(Err(error));
        }
        tracing::info!("exported {pool_name}/{volume_name} as {:?}", export.nqn);
        Ok(status::of_export(pool.catalog(), &export, Vec::new()))
    }

    /// Takes the export's NQN, or the name of its volume.
    pub async fn delete_export(&self, name: &str) -> Result<(), Error> {
        for pool in &mut self.pools.lock().await.open {
            let mut exports = pool
                .catalog()
                .exports
                .iter()
                .map(|export| status::of_export(pool.catalog(), export, Vec::new()));
            if let Some(export) = exports
                .find(|export| export.nqn == name || export.volumes.iter().any(|volume| volume == name))
            {
                pool.remove_export(&export.nqn).await?;
                self.withdraw(pool, &export.nqn).await;
                tracing::info!("deleted the export {:?}", export.nqn);
                return Ok(());
            }
        }
        Err(Error::NotFound(format!("there is no export {name:?}; see `tierline export list`")))
    }
}
