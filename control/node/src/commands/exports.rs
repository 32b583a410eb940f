//! Creating, changing and deleting exports.

use crate::status;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use tierline_api_types::{ChangeExport, CreateExport, DeleteExport, ExportStatus, Scope, split_volume_name};
use tierline_format::{Catalog, Error, Export, VolumeId};
use tierline_iscsi::{chap, check_name};
use tierline_nvme::authentication::Key;
use tierline_nvme::{DISCOVERY_NQN, check_nqn, tls};
use tierline_policies::access::Host;
use tierline_pool::Pool;
use tierline_pool::volumes::exports;
use tierline_reactor::random;
use tierline_target::UNITS_MAX;

use super::repeats;
use crate::actor::handle::PoolHandle;
use crate::hosts::exporting::connected_hosts;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};

const NAMING_AUTHORITY: &str = "2026-12.io.tierline";
const HOSTS_MAX: usize = 1024;

pub async fn create_export(manager: &Manager, run: Run, request: CreateExport) -> Result<ExportStatus, Halt> {
    let first = request.volumes.first().ok_or_else(|| Error::Invalid("an export needs a volume".into()))?;
    let pool = manager.pools.get(split_volume_name(first).map_err(Error::Invalid)?.0)?;
    pool.command(async move |manager, pool| create(manager, pool, run, request).await).await
}

async fn create(
    manager: &Manager,
    pool: &mut Pool,
    run: Run,
    request: CreateExport,
) -> Result<ExportStatus, Halt> {
    let CreateExport {
        volumes,
        mut nqn,
        mut iqn,
        hosts,
        any_host,
        read_only,
        require_tls,
        no_hosts,
        idempotent,
    } = request;
    let (pool_name, volume_name) = split_volume_name(&volumes[0]).map_err(Error::Invalid)?;
    let old = pool.catalog().export_of(pool.id_of(volume_name)?).filter(|_| idempotent).cloned();
    let names_are_given = nqn.is_some() || iqn.is_some();
    let only_reads = |name: &String| {
        let cache = split_volume_name(name).ok().and_then(|(_, name)| pool.remote_cache(name).ok());
        name.contains('@') || cache.is_some_and(|(_, origin)| origin.read_only)
    };
    let read_only = read_only || volumes.iter().all(only_reads);
    if no_hosts != (hosts.is_empty() && !any_host) {
        let choices =
            "an export admits either named hosts (--host) or all (--any-host), or none yet (--no-hosts)";
        return Err(Error::invalid(choices).into());
    }
    if require_tls && iqn.is_some() {
        return Err(
            Error::Invalid("iSCSI has no TLS, so an export that requires it takes no --iqn".into()).into()
        );
    }
    if !names_are_given {
        let name = format!("{NAMING_AUTHORITY}:{pool_name}:{}", volume_name.replace('@', ":"));
        nqn = Some(format!("nqn.{name}"));
        iqn = (!require_tls).then(|| format!("iqn.{}", name.replace('_', "-")));
    }
    if nqn.as_deref() == Some(DISCOVERY_NQN) {
        return Err(Error::Conflict(format!("{DISCOVERY_NQN} is in use; choose another with --nqn")).into());
    }
    nqn.as_deref().map(check_nqn).transpose().map_err(Error::Invalid)?;
    let export = Export {
        serial: match &old {
            Some(old) => old.serial.clone(),
            None => random::bytes::<10>().map(|byte| format!("{byte:02x}")).concat(),
        },
        nqn,
        iqn: iqn.as_deref().map(check_name).transpose().map_err(Error::Invalid)?,
        volumes: Vec::new(),
        hosts: Vec::new(),
        any_host,
        read_only,
        require_tls: false,
    };
    let change = ChangeExport {
        add_volumes: volumes.clone(),
        add_hosts: hosts,
        require_tls: Some(require_tls),
        ..ChangeExport::default()
    };
    let export = changed(manager, pool, export, change)?;
    if let Some(old) = old {
        repeats::check_export(&export, &old, names_are_given)?;
        run.find_done(format!("the export {} exists", old.name()))?;
        return Ok(status::of_export(pool.catalog(), &old));
    }
    manager.publisher.check_names_are_free(&export)?;
    let would = describe(pool, &export);
    run.apply(exports::plan(pool, &export.serial, Some(export.clone())).await?, would).await?;
    if let Err(error) = manager.publisher.publish(pool, &export).await {
        manager.publisher.withdraw(&export).await;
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

/// When it returns, nothing that a removed host sent can still change a volume. An export outside `scope` is not found.
pub async fn change_export(
    manager: &Manager,
    run: Run,
    scope: Option<Scope>,
    name: String,
    change: ChangeExport,
) -> Result<ExportStatus, Halt> {
    let (status, volumes) = owner_of(manager, scope.as_ref(), &name)?
        .command(async move |manager, pool| {
            let old = find(pool.catalog(), scope.as_ref(), &name)?;
            let export = changed(manager, pool, old.clone(), change)?;
            if scope.is_some() && export.volumes.iter().all(Option::is_none) {
                return Err(Error::invalid("a limited token cannot leave an export empty; delete it").into());
            }
            let (would, is_served) = (describe(pool, &export), manager.publisher.is_published(&old));
            run.apply(exports::plan(pool, &export.serial, Some(export.clone())).await?, would).await?;
            match manager.publisher.publish(pool, &export).await {
                Ok(()) => {}
                Err(error) if is_served => {
                    return Err(restore_export(manager, pool, &old, error).await.into());
                }
                Err(error) => warn(format!("the export {} is still not served: {error}", export.name())),
            }
            tracing::info!(
                event = "export.changed",
                pool = pool.catalog().name,
                "changed the export {:?}",
                export.name()
            );
            Ok((status::of_export(pool.catalog(), &export), handles(pool, &old)))
        })
        .await?;
    manager.node.settle(volumes).await?;
    Ok(status)
}

/// Takes back a change that the target has refused, and returns what to tell the client.
async fn restore_export(manager: &Manager, pool: &mut Pool, old: &Export, error: Error) -> Error {
    if pool.store_export(&old.serial, Some(old.clone())).await.is_err() {
        return Error::Conflict(format!("the change is stored, but is not in force: {error}"));
    }
    match manager.publisher.publish(pool, old).await {
        Ok(()) => error,
        Err(_) => Error::Conflict(format!(
            "{error}; the change is not stored, but part of it may be in force until the pool is opened again"
        )),
    }
}

pub async fn delete_export(
    manager: &Manager,
    run: Run,
    scope: Option<Scope>,
    name: String,
    DeleteExport { idempotent }: DeleteExport,
) -> Result<(), Halt> {
    // A pool that is not open may have it.
    let may_be_gone = idempotent && manager.is_ready() && !manager.pools.has_closed_pool();
    let (gone, owner) = (format!("there is no export {name:?}"), owner_of(manager, scope.as_ref(), &name));
    let delete = async move |manager: &Manager, pool: &mut Pool| {
        let export = find(pool.catalog(), scope.as_ref(), &name)?;
        let hosts = connected_hosts(manager, run, Some(&export)).await;
        let would = [format!("delete the export {}, and cut its hosts off", export.name())];
        let would = Vec::from_iter(would.into_iter().chain(hosts.map(|hosts| format!("cut off {hosts}"))));
        run.apply(exports::plan(pool, &export.serial, None).await?, would).await?;
        manager.publisher.withdraw(&export).await;
        tracing::info!(
            event = "export.deleted",
            pool = pool.catalog().name,
            "deleted the export {:?}",
            export.name()
        );
        Ok(handles(pool, &export))
    };
    match async { owner?.command(delete).await }.await {
        Err(Halt::Refused(Error::NotFound(_))) if may_be_gone => run.find_done(gone),
        deleted => Ok(manager.node.settle(deleted?).await?),
    }
}

/// For a dry run.
fn describe(pool: &Pool, export: &Export) -> String {
    let list = |names: Vec<&str>, none: &str| if names.is_empty() { none.into() } else { names.join(", ") };
    let status = status::of_export(pool.catalog(), export);
    format!(
        "export {}{} as {}, to {}{}",
        list(status.volumes.iter().map(|it| &*it.volume).collect(), "no volume"),
        if export.read_only { " read-only" } else { "" },
        Vec::from_iter(export.names().map(String::as_str)).join(" and "),
        list(
            export.hosts.iter().map(|host| &*host.name).collect(),
            if export.any_host { "any host" } else { "no host" }
        ),
        if export.require_tls { ", only over NVMe/TCP with TLS" } else { "" },
    )
}

fn handles(pool: &Pool, export: &Export) -> Vec<tierline_datapath::VolumeHandle> {
    export.volumes.iter().flatten().map(|id| pool.handle(*id)).collect()
}

fn no_such_export(name: &str) -> Error {
    Error::NotFound(format!("there is no export {name:?}; see `tierline export list`"))
}

/// By its NQN, its IQN or the name of one of its volumes.
fn find(catalog: &Catalog, scope: Option<&Scope>, name: &str) -> Result<Export, Error> {
    let is_named =
        |export: &&Export| export.nqn.as_deref() == Some(name) || export.iqn == Some(name.to_lowercase());
    let by_volume = || {
        let (_, volume) = split_volume_name(name).ok().filter(|(pool, _)| *pool == catalog.name)?;
        catalog.export_of(catalog.id_of(volume).ok()?)
    };
    let is_in_scope =
        |it: &&Export| scope.is_none_or(|scope| scope.has_export(&status::of_export(catalog, it)));
    catalog
        .exports
        .iter()
        .find(is_named)
        .or_else(by_volume)
        .filter(is_in_scope)
        .cloned()
        .ok_or_else(|| no_such_export(name))
}

fn owner_of(manager: &Manager, scope: Option<&Scope>, name: &str) -> Result<Arc<PoolHandle>, Error> {
    let owner = manager.pools.open().into_iter().find(|(_, view)| find(&view.catalog, scope, name).is_ok());
    owner.map(|(pool, _)| pool).ok_or_else(|| no_such_export(name))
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

fn undone_part(pool: &Pool, export: &Export, mut change: ChangeExport) -> ChangeExport {
    let has_volume = |name: &String| volume_id(pool, name).is_ok_and(|id| export.volumes.contains(&Some(id)));
    change.add_volumes.retain(|name| !has_volume(name) || change.remove_volumes.contains(name));
    change.remove_volumes.retain(has_volume);
    let has_host =
        |name: &String| export.hosts.iter().any(|it| it.name == *name || it.name == name.to_lowercase());
    change.remove_hosts.retain(has_host);
    change
}

fn changed(
    manager: &Manager,
    pool: &Pool,
    mut export: Export,
    change: ChangeExport,
) -> Result<Export, Error> {
    let change = if change.idempotent { undone_part(pool, &export, change) } else { change };
    let ChangeExport { add_hosts, remove_hosts, any_host, require_tls, add_volumes, remove_volumes, .. } =
        change;
    if require_tls == Some(true) || add_hosts.iter().any(|host| host.tls_key.is_some()) {
        manager.publisher.check_tls_is_served()?;
    }
    change_volumes(pool, &mut export, &remove_volumes, &add_volumes)?;
    export.any_host = any_host.unwrap_or(export.any_host);
    change_hosts(&mut export, &remove_hosts, add_hosts).map_err(Error::Invalid)?;
    export.require_tls = require_tls.unwrap_or(export.require_tls);
    if export.require_tls {
        check_hosts_can_use_tls(&export).map_err(Error::Invalid)?;
    }

    // With one secret in both roles, a stranger could have us answer our own challenge (RFC 7143 9.2.1).
    let views = manager.pools.views();
    let all = views.iter().flat_map(|pool| &pool.catalog.exports);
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
        let other = pool.catalog().export_of(id).filter(|other| other.serial != export.serial);
        if let Some(other) = other.or(export.volumes.contains(&Some(id)).then_some(&*export)) {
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
        let mut host = checked_host(export, host)?;
        if let Some(old) = hosts.get(&host.name) {
            if host.tls_key.is_none() {
                host.tls_key = old.tls_key.clone();
            } else if host.secret.is_none() {
                host.secret = old.secret.clone();
            }
            host.target_secret = host.target_secret.or_else(|| old.target_secret.clone());
        }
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

/// Nobody is named who could not connect.
fn check_hosts_can_use_tls(export: &Export) -> Result<(), String> {
    if export.nqn.is_none() {
        return Err("iSCSI has no TLS, and the export has no NVMe name".into());
    }
    if export.any_host {
        return Err("an export that requires TLS names its hosts, each with a key from --tls-key-file; \
                    `export add-host --restrict` does that for one that admits any host"
            .into());
    }
    match export.hosts.iter().find(|host| host.tls_key.is_none()) {
        None => Ok(()),
        Some(Host { name, .. }) if name.starts_with("nqn.") => Err(format!(
            "{name} needs a key, for an export that requires TLS; give it one with --tls-key-file"
        )),
        Some(Host { name, .. }) => {
            Err(format!("iSCSI has no TLS, so an export that requires it cannot have the host {name}"))
        }
    }
}

fn checked_host(export: &Export, mut host: Host) -> Result<Host, String> {
    let mut secrets = host.secret.iter().chain(&host.target_secret);
    let is_iscsi = ["iqn.", "eui.", "naa."].iter().any(|start| host.name.to_lowercase().starts_with(start));
    let (own_name, protocol) = if is_iscsi || export.nqn.is_none() && !host.name.starts_with("nqn.") {
        secrets.try_for_each(chap::check_secret)?;
        host.name = check_name(&host.name)?;
        if host.tls_key.is_some() {
            return Err(format!("iSCSI has no TLS, so {} takes no TLS key", host.name));
        }
        (&export.iqn, "iSCSI")
    } else {
        check_nqn(&host.name)?;
        secrets.try_for_each(|secret| Key::parse(secret).map(drop))?;
        host.tls_key.as_ref().map(tls::Key::parse).transpose()?;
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
