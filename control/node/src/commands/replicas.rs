//! Creating, updating, promoting, reversing and deleting replicas. Each goes by the name of any of its volumes.

use std::sync::Arc;

use bytesize::ByteSize;
use tierline_api_types::{ChangeReplica, CreateReplica, ReplicaStatus, ReplicaVolume, ReverseReplica};
use tierline_format::Error;
use tierline_format::protection::{Pairing, REPLICA_VOLUMES_MAX, Replica, Role};
use tierline_pool::Pool;
use tierline_pool::backup::replicas;
use tierline_remote::replication::{Known, Loss};
use tierline_remote::wire::{Answer, Greeting};
use uuid::Uuid;

use super::remote_caches::leave_origin;
use super::snapshots::listed;
use crate::actor::handle::PoolHandle;
use crate::hosts::exporting::{check_no_hosts, keeping_hosts_informed};
use crate::manager::Manager;
use crate::now;
use crate::peers::replication::{call, without_limits};
use crate::request::warn;
use crate::run::{Halt, Run};
use crate::status::backup;

fn find(manager: &Manager, pool: &str, name: &str) -> Result<(Arc<PoolHandle>, Replica), Error> {
    let owner = manager.pools.get(pool)?;
    let replica = replicas::named(&owner.view()?.catalog, name)?.clone();
    Ok((owner, replica))
}

fn names_of(pool: &str, replica: &Replica) -> String {
    listed(pool, &Vec::from_iter(replica.volumes.iter().map(|volume| volume.name.clone())))
}

fn status_of(manager: &Manager, pool: &PoolHandle, uuid: Uuid) -> Result<ReplicaStatus, Halt> {
    let view = pool.view()?;
    let replica =
        view.catalog.protection.replica(uuid).ok_or_else(|| Error::NotFound("it has been deleted".into()))?;
    Ok(backup::of_replica(manager, &view.catalog, replica))
}

fn check_calls(replica: &Replica) -> Result<(), Error> {
    let Replica { peer, volumes, .. } = replica;
    let elsewhere = || {
        Error::Conflict(format!("that is done on {peer}, where the replica is {}", volumes[0].remote_name))
    };
    replica.calls.then_some(()).ok_or_else(elsewhere)
}

/// `place` is empty, or names the node.
fn describe(losses: &[Loss], place: &str) -> Vec<String> {
    let describe = |Loss { since, bytes }: &Loss| match bytes {
        0 => format!("discard nothing, as the volume{place} has not been written since {since}"),
        _ => format!(
            "discard {} that was written{place} since {since}, and keep it there in a snapshot named before-reversal",
            ByteSize(*bytes)
        ),
    };
    losses.iter().map(describe).collect()
}

async fn inspect(
    manager: &Arc<Manager>,
    pool: &Arc<PoolHandle>,
    replica: &Replica,
) -> Result<(Known, bool), Error> {
    let own = replica.clone();
    call((manager, pool), replica.peer.clone(), without_limits(), async move |end| end.inspect(own).await)
        .await
}

/// Makes this end the copy.
async fn demote(
    pool: &PoolHandle,
    run: Run,
    (replica, known): (Replica, Known),
    force: bool,
) -> Result<(), Halt> {
    let would = format!(
        "make {} read-only, as a replica that follows {}",
        names_of(&pool.name, &replica),
        replica.peer
    );
    let demote = async move |manager: &Manager, pool: &mut Pool| {
        if !force {
            check_no_hosts(manager, pool.catalog(), &replica.ids()).await?;
        }
        let demote = async |pool: &mut Pool| {
            let (plan, losses) = replicas::plan_demotion(pool, replica, &known, now()).await?;
            run.apply(plan, [vec![would], describe(&losses, "")].concat()).await
        };
        keeping_hosts_informed(manager, pool, demote).await
    };
    pool.command(demote).await
}

pub async fn create(
    manager: &Arc<Manager>,
    run: Run,
    pool: String,
    request: CreateReplica,
) -> Result<ReplicaStatus, Halt> {
    let (CreateReplica { peer, volumes, settings, existing }, owner) = (request, manager.pools.get(&pool)?);
    let (view, settings, mut pairings) = (owner.view()?, settings.applied_to(Default::default()), Vec::new());
    settings.check().map_err(Error::invalid)?;
    if !(1..=REPLICA_VOLUMES_MAX).contains(&volumes.len()) {
        return Err(Error::Invalid(format!("a replica has from 1 to {REPLICA_VOLUMES_MAX} volumes")).into());
    }
    for ReplicaVolume { name, remote } in volumes {
        tierline_pool::check_name("volume", &name)?;
        if !remote.contains('/') || remote.contains('@') || remote.len() > 128 {
            return Err(Error::Invalid(format!("{remote:?} names no volume; write it as POOL/VOLUME")).into());
        }
        let volume = match view.catalog.volume_named(&name) {
            Ok(_) if !existing => {
                return Err(Error::Conflict(format!(
                    "{pool}/{name} exists; pass --existing to make that the replica"
                ))
                .into());
            }
            found => existing.then_some(found).transpose()?.map(|volume| volume.id),
        };
        let (Answer::Described { uuid, .. }, _) =
            manager.peers.ask(&peer, &Greeting::Describe { name: remote.clone() }).await?
        else {
            return Err(Error::Conflict(format!("{peer} gives an answer that is not understood")).into());
        };
        pairings.push(Pairing { name, volume, remote_name: remote, remote_uuid: uuid });
    }
    let (uuid, role, snapshots) = (tierline_pool::create::new_uuid(), Role::Copy, Vec::new());
    let replica =
        Replica { uuid, peer, role, calls: true, volumes: pairings, settings, snapshots, as_of: None };
    let what = format!(
        "the replica {} of {}:{}",
        names_of(&pool, &replica),
        replica.peer,
        replica.volumes[0].remote_name
    );
    let (known, _) = inspect(manager, &owner, &replica).await?;
    if existing {
        demote(&owner, run, (replica, known), false).await?;
    } else {
        let would = format!("create {what}");
        owner
            .command(async move |_, pool| {
                run.apply(replicas::plan_creation(pool, replica).await?, would).await
            })
            .await?;
    }
    tracing::info!(event = "replica.created", pool, "created {what}");
    manager.replication.wish((owner.uuid, uuid));
    status_of(manager, &owner, uuid)
}

pub async fn change(
    manager: &Manager,
    run: Run,
    pool: String,
    name: String,
    change: ChangeReplica,
) -> Result<ReplicaStatus, Halt> {
    let (owner, replica) = find(manager, &pool, &name)?;
    if change.every_seconds.or(change.rate_limit).is_some() {
        check_calls(&replica)?;
    }
    let (uuid, settings) = (replica.uuid, change.applied_to(replica.settings));
    let what =
        format!("the replica {}, with {}", names_of(&pool, &replica), crate::events::settings_in(&change));
    let would = format!("leave {what}");
    owner
        .command(async move |_, pool| {
            run.apply(replicas::plan_settings(pool, uuid, settings).await?, would).await
        })
        .await?;
    tracing::info!(event = "replica.changed", pool, "changed {what}");
    status_of(manager, &owner, uuid)
}

/// It only asks for the transfer.
pub async fn update(manager: &Manager, run: Run, pool: String, name: String) -> Result<ReplicaStatus, Halt> {
    let (owner, replica) = find(manager, &pool, &name)?;
    check_calls(&replica)?;
    if replica.role == Role::Promoted {
        return Err(Error::Conflict(format!(
            "{pool}/{name} has been promoted; `tierline replica reverse` has {} follow it",
            replica.peer
        ))
        .into());
    }
    run.commit(format!("update the replica {} now", names_of(&pool, &replica)))?;
    manager.replication.wish((owner.uuid, replica.uuid));
    status_of(manager, &owner, replica.uuid)
}

pub async fn promote(manager: &Manager, run: Run, pool: String, name: String) -> Result<ReplicaStatus, Halt> {
    let (owner, replica) = find(manager, &pool, &name)?;
    let (uuid, names) = (replica.uuid, names_of(&pool, &replica));
    let would = format!("let hosts write {names}, and stop following {}", replica.peer);
    let promote =
        async move |pool: &mut Pool| run.apply(replicas::plan_promotion(pool, uuid).await?, would).await;
    owner.command(async move |manager, pool| keeping_hosts_informed(manager, pool, promote).await).await?;
    manager.replication.forget_error((owner.uuid, uuid));
    tracing::warn!(event = "replica.promoted", pool, "promoted the replica {names}");
    status_of(manager, &owner, uuid)
}

pub async fn reverse(
    manager: &Arc<Manager>,
    run: Run,
    pool: String,
    name: String,
    ReverseReplica { force }: ReverseReplica,
) -> Result<ReplicaStatus, Halt> {
    let (owner, replica) = find(manager, &pool, &name)?;
    check_calls(&replica)?;
    let (uuid, peer, names) = (replica.uuid, replica.peer.clone(), names_of(&pool, &replica));
    let remote = replica.volumes[0].remote_name.clone();
    match replica.role {
        Role::Copy => {
            return Err(Error::Conflict(format!("{pool}/{name} follows {peer}; promote it first")).into());
        }
        Role::Promoted => {
            let demote = async move |end: &mut crate::peers::replication::PeerEnd<'_>| {
                end.demote_other_end(uuid, force, run == Run::Dry).await
            };
            let losses = call((manager, &owner), peer.clone(), without_limits(), demote).await?;
            let would = format!("make {remote} on {peer} read-only, as a replica that follows {names}");
            run.commit([vec![would], describe(&losses, &format!(" on {peer}"))].concat())?;
            tracing::warn!(event = "replica.reversed", pool, "{peer} now follows {names}");
        }
        Role::Source => {
            let (known, is_copy) = inspect(manager, &owner, &replica).await?;
            if is_copy {
                return Err(Error::Conflict(format!(
                    "{peer} follows {pool}/{name}. To go back, stop the hosts, run `tierline replica update {pool}/{name} --wait` \
                     here and `tierline replica promote {remote}` there, and then reverse it"
                ))
                .into());
            }
            demote(&owner, run, (replica, known), force).await?;
            tracing::warn!(event = "replica.reversed", pool, "{names} follows {peer} again");
        }
    }
    manager.replication.forget_error((owner.uuid, uuid));
    manager.replication.wish((owner.uuid, uuid));
    status_of(manager, &owner, uuid)
}

pub async fn delete(manager: &Manager, run: Run, pool: String, name: String) -> Result<(), Halt> {
    let (owner, replica) = find(manager, &pool, &name)?;
    let (uuid, names, Replica { peer, volumes, .. }) = (replica.uuid, names_of(&pool, &replica), &replica);
    let would =
        format!("end the replica {names} with {peer}, and leave its volumes writable, with their snapshots");
    let delete =
        async move |pool: &mut Pool| run.apply(replicas::plan_deletion(pool, uuid).await?, would).await;
    owner.command(async move |manager, pool| keeping_hosts_informed(manager, pool, delete).await).await?;
    tracing::info!(event = "replica.deleted", pool, "ended the replica {names} with {peer}");
    let remote = &volumes[0].remote_name;
    if replica.calls {
        leave_origin(manager, &pool, (peer, volumes[0].remote_uuid), uuid, "`tierline snapshot unhold`")
            .await;
    }
    if replica.role == Role::Source && replica.calls {
        warn(format!("{remote} stays read-only until you run `tierline replica delete {remote}` on {peer}"));
    }
    Ok(())
}
