//! Creating, changing and deleting exports.

use std::collections::{BTreeMap, HashSet};

use tierline_engine::format::{Export, VolumeId};
use tierline_engine::{Error, Pool};
use tierline_iscsi::{chap, check_name};
use tierline_nvme::authentication::Key;
use tierline_nvme::{DISCOVERY_NQN, check_nqn};
use tierline_policies::access::Host;
use tierline_reactor::random;
use tierline_target::UNITS_MAX;

use super::{Manager, Pools, status};
use crate::api::run::{Halt, Run};
use crate::api::types::{ChangeExport, CreateExport, ExportStatus, split_volume_name};
use crate::api::warnings::warn;

const NAMING_AUTHORITY: &str = "2026-12.io.tierline";
const HOSTS_MAX: usize = 1024;

impl Manager {
    pub async fn create_export(&self, run: Run, request: CreateExport) -> Result<ExportStatus, Halt> {
        let CreateExport { volumes, mut nqn, mut iqn, hosts, any_host, read_only } = request;
        let first = volumes.first().ok_or_else(|| Error::Invalid("an export needs a volume".into()))?;
        let (pool_name, volume_name) = split_volume_name(first).map_err(Error::Invalid)?;
        let mut pools = self.pools.lock().await;
        let pool = pools.get(pool_name)?;
        pool.id_of(volume_name)?;
        let only_reads = |name: &String| {
            let cache = split_volume_name(name).ok().and_then(|(_, name)| pool.remote_cache(name).ok());
            name.contains('@') || cache.is_some_and(|(_, origin)| origin.read_only)
        };
        let read_only = read_only || volumes.iter().all(only_reads);
        if hosts.is_empty() && !any_host {
            return Err(Error::Invalid(
                "an export admits either named hosts (--host) or all (--any-host)".into(),
            )
            .into());
        }
        if nqn.is_none() && iqn.is_none() {
            let name = format!("{NAMING_AUTHORITY}:{pool_name}:{}", volume_name.replace('@', ":"));
            (nqn, iqn) = (Some(format!("nqn.{name}")), Some(format!("iqn.{}", name.replace('_', "-"))));
        }
        if nqn.as_deref() == Some(DISCOVERY_NQN) {
            return Err(
                Error::Conflict(format!("{DISCOVERY_NQN} is in use; choose another with --nqn")).into()
            );
        }
        nqn.as_deref().map(check_nqn).transpose().map_err(Error::Invalid)?;
        let export = Export {
            serial: random::bytes::<10>().map(|byte| format!("{byte:02x}")).concat(),
            nqn,
            iqn: iqn.as_deref().map(check_name).transpose().map_err(Error::Invalid)?,
            volumes: Vec::new(),
            hosts: Vec::new(),
            any_host,
            read_only,
        };
        let change =
            ChangeExport { add_volumes: volumes.clone(), add_hosts: hosts, ..ChangeExport::default() };
        let export = changed(&mut pools, pool_name, export, change)?;
        self.check_names_are_free(&export)?;

        let pool = pools.get(pool_name)?;
        let would = describe(pool, &export);
        run.apply(pool.plan_export(&export.serial, Some(export.clone()))?, would).await?;
        if let Err(error) = self.publish(pool, &export).await {
            self.withdraw(&export).await;
            pool.store_export(&export.serial, None).await?;
            return Err(error.into());
        }
        tracing::info!(
            event = "export.created",
            pool = pool.catalog().name,
            "exported {} as {:?}",
            volumes.join(", "),
            export.names().collect::<Vec<_>>()
        );
        Ok(status::of_export(pool.catalog(), &export))
    }

    /// When it returns, nothing that a removed host sent can still change a volume.
    pub async fn change_export(
        &self,
        run: Run,
        name: &str,
        change: ChangeExport,
    ) -> Result<ExportStatus, Halt> {
        let mut pools = self.pools.lock().await;
        let (pool_name, old) = find(&pools, name)?;
        let export = changed(&mut pools, &pool_name, old.clone(), change)?;
        let pool = pools.get(&pool_name)?;
        let (would, is_served) = (describe(pool, &export), self.is_published(&old));
        run.apply(pool.plan_export(&export.serial, Some(export.clone()))?, would).await?;
        match self.publish(pool, &export).await {
            Ok(()) => {}
            Err(error) if is_served => return Err(self.restore_export(pool, &old, error).await.into()),
            Err(error) => warn(format!("the export {} is still not served: {error}", export.name())),
        }
        tracing::info!(
            event = "export.changed",
            pool = pool.catalog().name,
            "changed the export {:?}",
            export.name()
        );
        let (status, settled) =
            (status::of_export(pool.catalog(), &export), self.node.settle(handles(pool, &old)));
        drop(pools);
        settled.await?;
        Ok(status)
    }

    /// Takes back a change that the target has refused, and returns what to tell the client.
    async fn restore_export(&self, pool: &mut Pool, old: &Export, error: Error) -> Error {
        if pool.store_export(&old.serial, Some(old.clone())).await.is_err() {
            return Error::Conflict(format!("the change is stored, but is not in force: {error}"));
        }
        match self.publish(pool, old).await {
            Ok(()) => error,
            Err(_) => Error::Conflict(format!(
                "{error}; the change is not stored, but part of it may be in force until the pool is opened again"
            )),
        }
    }

    pub async fn delete_export(&self, run: Run, name: &str) -> Result<(), Halt> {
        let mut pools = self.pools.lock().await;
        let (pool_name, export) = find(&pools, name)?;
        let pool = pools.get(&pool_name)?;
        let would = format!("delete the export {}, and cut its hosts off", export.name());
        run.apply(pool.plan_export(&export.serial, None)?, would).await?;
        self.withdraw(&export).await;
        tracing::info!(
            event = "export.deleted",
            pool = pool.catalog().name,
            "deleted the export {:?}",
            export.name()
        );
        let settled = self.node.settle(handles(pool, &export));
        drop(pools);
        Ok(settled.await?)
    }
}

/// For a dry run.
fn describe(pool: &Pool, export: &Export) -> String {
    let list = |names: Vec<&str>, none: &str| if names.is_empty() { none.into() } else { names.join(", ") };
    let status = status::of_export(pool.catalog(), export);
    format!(
        "export {}{} as {}, to {}",
        list(status.volumes.iter().map(|it| &*it.volume).collect(), "no volume"),
        if export.read_only { " read-only" } else { "" },
        Vec::from_iter(export.names().map(String::as_str)).join(" and "),
        list(
            export.hosts.iter().map(|host| &*host.name).collect(),
            if export.any_host { "any host" } else { "no host" }
        ),
    )
}

fn handles(pool: &Pool, export: &Export) -> Vec<tierline_engine::VolumeHandle> {
    export.volumes.iter().flatten().map(|id| pool.handle(*id)).collect()
}

/// An export and the name of its pool, by its NQN, its IQN or the name of one of its volumes.
fn find(pools: &Pools, name: &str) -> Result<(String, Export), Error> {
    let found = pools.open.iter().find_map(|pool| {
        let catalog = pool.catalog();
        let is_named =
            |export: &&Export| export.nqn.as_deref() == Some(name) || export.iqn == Some(name.to_lowercase());
        let by_volume = || catalog.export_of(volume_id(pool, name).ok()?);
        Some((catalog.name.clone(), catalog.exports.iter().find(is_named).or_else(by_volume)?.clone()))
    });
    found.ok_or_else(|| Error::NotFound(format!("there is no export {name:?}; see `tierline export list`")))
}

fn volume_id(pool: &Pool, name: &str) -> Result<VolumeId, Error> {
    let (pool_name, volume) = split_volume_name(name).map_err(Error::Invalid)?;
    if pool_name != pool.catalog().name {
        return Err(Error::Invalid(format!(
            "an export's volumes are in one pool, and {name:?} is not in {}",
            pool.catalog().name
        )));
    }
    pool.id_of(volume)
}

fn changed(pools: &mut Pools, pool: &str, mut export: Export, change: ChangeExport) -> Result<Export, Error> {
    let ChangeExport { add_hosts, remove_hosts, any_host, add_volumes, remove_volumes } = change;
    change_volumes(pools.get(pool)?, &mut export, &remove_volumes, &add_volumes)?;
    export.any_host = any_host.unwrap_or(export.any_host);
    change_hosts(&mut export, &remove_hosts, add_hosts).map_err(Error::Invalid)?;

    // With one secret in both roles, a stranger could have us answer our own challenge (RFC 7143 9.2.1).
    let all = pools.open.iter().flat_map(|pool| &pool.catalog().exports);
    let hosts: Vec<_> = all
        .filter(|other| other.serial != export.serial)
        .chain([&export])
        .flat_map(|export| &export.hosts)
        .collect();
    let ours: HashSet<_> =
        hosts.iter().filter_map(|host| Some(host.target_secret.as_ref()?.reveal())).collect();
    if hosts.iter().filter_map(|host| host.secret.as_ref()).any(|secret| ours.contains(secret.reveal())) {
        return Err(Error::Invalid("a target secret must differ from every host's secret".into()));
    }
    Ok(export)
}

fn change_volumes(
    pool: &Pool,
    export: &mut Export,
    removed: &[String],
    added: &[String],
) -> Result<(), Error> {
    for name in removed {
        let id = volume_id(pool, name)?;
        let place = export.volumes.iter_mut().find(|place| **place == Some(id));
        *place.ok_or_else(|| Error::NotFound(format!("{name} is not in that export")))? = None;
    }
    for name in added {
        let id = volume_id(pool, name)?;
        // A host that met one namespace in two subsystems would refuse the second as a duplicate.
        if let Some(other) =
            pool.catalog().export_of(id).or(export.volumes.contains(&Some(id)).then_some(&*export))
        {
            return Err(Error::Conflict(format!("{name} is exported already, as {}", other.name())));
        }
        // A host may still know a gap as its old volume, so gaps are filled last.
        if export.volumes.len() < UNITS_MAX {
            export.volumes.push(None);
        }
        let place = export.volumes.iter_mut().rfind(|place| place.is_none());
        *place.ok_or_else(|| Error::Conflict(format!("an export has at most {UNITS_MAX} volumes")))? =
            Some(id);
    }
    Ok(())
}

fn change_hosts(export: &mut Export, removed: &[String], added: Vec<Host>) -> Result<(), String> {
    let mut hosts: BTreeMap<_, _> = export.hosts.drain(..).map(|host| (host.name.clone(), host)).collect();
    for name in removed {
        let host = hosts.remove(name).or_else(|| hosts.remove(&name.to_lowercase()));
        host.ok_or_else(|| {
            format!("the export does not name the host {name:?}; see `tierline export list`")
        })?;
    }
    for host in added {
        let host = checked_host(export, host)?;
        if host.secret.is_none() && hosts.get(&host.name).is_some_and(|old| old.secret.is_some()) {
            return Err(format!(
                "{} has a secret; give it a new one, or remove the host and add it again",
                host.name
            ));
        }
        hosts.insert(host.name.clone(), host);
    }
    export.hosts = hosts.into_values().collect();
    if export.hosts.len() > HOSTS_MAX {
        Err(format!("an export names at most {HOSTS_MAX} hosts"))
    } else if export.any_host && !export.hosts.is_empty() {
        Err("an export admits either named hosts or all; `export add-host --restrict` ends the latter".into())
    } else {
        Ok(())
    }
}

fn checked_host(export: &Export, mut host: Host) -> Result<Host, String> {
    let mut secrets = host.secret.iter().chain(&host.target_secret);
    let is_iscsi = ["iqn.", "eui.", "naa."].iter().any(|start| host.name.to_lowercase().starts_with(start));
    let (own_name, protocol) = if is_iscsi || export.nqn.is_none() && !host.name.starts_with("nqn.") {
        secrets.try_for_each(chap::check_secret)?;
        host.name = check_name(&host.name)?;
        (&export.iqn, "iSCSI")
    } else {
        check_nqn(&host.name)?;
        secrets.try_for_each(|secret| Key::parse(secret).map(drop))?;
        (&export.nqn, "NVMe")
    };
    if own_name.is_none() {
        Err(format!("{} is an {protocol} host, and the export has no {protocol} name", host.name))
    } else if host.secret.is_none() && host.target_secret.is_some() {
        Err("a host with a target secret needs a secret of its own too".into())
    } else {
        Ok(host)
    }
}
