//! Exports: stored in their pools, and published to the protocols.

use std::collections::HashMap;

use tierline_engine::format::{Export, SyncMode};
use tierline_engine::{Error, Pool, VolumeHandle};
use tierline_nvme::{ConnectRequest, Directory, Namespace, Subsystem, check_nqn};

use super::{Manager, status};
use crate::api::types::{CreateExport, ExportStatus, split_volume_name};
use crate::nvme::Admission;

const NQN_PREFIX: &str = "nqn.2026-12.io.tierline";
const HOSTS_MAX: usize = 1024;

#[derive(Default)]
pub struct Exports {
    pub directory: Directory,
    /// By NQN: the pool that has the export, and the volume behind each namespace.
    published: HashMap<String, (uuid::Uuid, Vec<VolumeHandle>)>,
}

impl Exports {
    pub fn connect(&mut self, request: &ConnectRequest) -> Admission {
        let volumes = self.published.get(&request.subsystem_nqn).map(|(_, volumes)| volumes.clone());
        Ok((self.directory.connect(request)?, volumes.unwrap_or_default()))
    }

    fn publish(&mut self, pool: &Pool, export: &Export) {
        if self.directory.contains(&export.nqn) {
            return tracing::error!(
                "the pool {} cannot export {:?}, since another pool does",
                pool.catalog().name,
                export.nqn
            );
        }
        let volumes = || export.volumes.iter().filter_map(|volume| pool.catalog().volume(*volume));
        let namespaces = volumes().map(|volume| Namespace {
            uuid: volume.uuid.into_bytes(),
            size_bytes: volume.size_bytes,
            sector_bytes: volume.sector_bytes,
            volatile: volume.sync == SyncMode::OnFlush,
        });
        let Export { nqn, serial, hosts, any_host, .. } = export.clone();
        self.published.insert(
            nqn.clone(),
            (pool.catalog().uuid, volumes().map(|volume| pool.handle(volume.id)).collect()),
        );
        self.directory.insert(Subsystem { nqn, serial, namespaces: namespaces.collect(), hosts, any_host });
    }

    fn withdraw(&mut self, pool: &Pool, nqn: &str) {
        if self.published.get(nqn).is_some_and(|(owner, _)| *owner == pool.catalog().uuid) {
            self.published.remove(nqn);
            self.directory.remove(nqn);
        }
    }

    pub fn publish_all(&mut self, pool: &Pool) {
        pool.catalog().exports.iter().for_each(|export| self.publish(pool, export));
    }

    pub fn withdraw_all(&mut self, pool: &Pool) {
        pool.catalog().exports.iter().for_each(|export| self.withdraw(pool, &export.nqn));
    }
}

impl Manager {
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
        hosts.iter().chain([&nqn]).try_for_each(|name| check_nqn(name)).map_err(Error::Invalid)?;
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
        if self.exports().directory.contains(&nqn) {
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
        self.exports().publish(pool, &export);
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
                self.exports().withdraw(pool, &export.nqn);
                tracing::info!("deleted the export {:?}", export.nqn);
                return Ok(());
            }
        }
        Err(Error::NotFound(format!("there is no export {name:?}; see `tierline export list`")))
    }
}
