//! The records of replicas, and the changes of their roles.

use tierline_format::protection::{Pairing, REPLICA_VOLUMES_MAX, Replica, ReplicaSettings, Role};
use tierline_format::{Catalog, Error, Failure, Snapshot, VolumeId};
use tierline_remote::replication::{KNOWN_SNAPSHOTS_MAX, Known, Loss};
use uuid::Uuid;

use super::{dated_names, full_name, holds, reading, receiving, schedules};
use crate::Pool;
use crate::plan::{Draft, Plan};
use crate::remote::{caches, subscribers};
use crate::transaction::{self, Purpose, Transaction};
use crate::volumes::{self, snapshots};

/// By the name of any of its volumes.
pub fn named<'a>(catalog: &'a Catalog, name: &str) -> Result<&'a Replica, Error> {
    let found =
        catalog.protection.replicas.iter().find(|it| it.volumes.iter().any(|volume| volume.name == name));
    found.ok_or_else(|| {
        Error::NotFound(format!("{}/{name} is not a replica; see `tierline replica list`", catalog.name))
    })
}

pub(super) fn by_uuid(catalog: &Catalog, uuid: Uuid) -> Result<&Replica, Error> {
    catalog.protection.replica(uuid).ok_or_else(|| Error::NotFound("the replica has been deleted".into()))
}

/// A replica has its volumes' names before they exist.
pub(crate) fn check_name_is_not_taken(pool: &Pool, name: &str) -> Result<(), Error> {
    match named(&pool.catalog, name) {
        Ok(_) => Err(Error::Conflict(format!(
            "{}/{name} is a replica; run `tierline replica delete` first",
            pool.catalog.name
        ))),
        Err(_) => Ok(()),
    }
}

/// For what would keep a volume from being either end of its replica.
pub(crate) fn check_unpaired(pool: &Pool, id: VolumeId) -> Result<(), Error> {
    pool.catalog.volume(id).map_or(Ok(()), |volume| check_name_is_not_taken(pool, &volume.name))
}

pub(crate) fn check_not_a_copy(pool: &Pool, id: VolumeId, verb: &str) -> Result<(), Error> {
    if pool.catalog.protection.is_copy(id) {
        let name = full_name(&pool.catalog, id);
        return Err(Error::Conflict(format!(
            "cannot {verb} {name}, as it is a replica; promote it, or use a snapshot or a clone"
        )));
    }
    Ok(())
}

pub(super) fn tag(peer: &str, volumes: &[Pairing]) -> String {
    holds::tag("replica", peer, volumes.first().map_or("", |volume| &volume.remote_name))
}

/// Those that the replica holds come first, and then the newest.
pub fn known(catalog: &Catalog, replica: Uuid, volumes: impl Iterator<Item = Option<VolumeId>>) -> Known {
    let protection = &catalog.protection;
    let is_held = |it: &Snapshot| {
        protection.holds_on(it.id).any(|hold| hold.user.as_ref().is_some_and(|it| it.uuid == replica))
    };
    let of_volume = |volume: Option<VolumeId>| {
        let mut snapshots =
            Vec::from_iter(volume.into_iter().flat_map(|volume| catalog.snapshots_of(volume)));
        snapshots.sort_by_cached_key(|it| (is_held(it), it.id));
        snapshots.iter().rev().take(KNOWN_SNAPSHOTS_MAX).map(|it| protection.original_of(it)).collect()
    };
    volumes.map(of_volume).collect()
}

/// The first snapshot of a volume that the other end has too.
pub(super) fn common<'a>(
    catalog: &'a Catalog,
    volume: VolumeId,
    known: &[Uuid],
) -> Result<&'a Snapshot, Error> {
    known.iter().find_map(|original| catalog.snapshot_like(volume, *original)).ok_or_else(|| {
        let name = full_name(catalog, volume);
        Error::Conflict(format!(
            "{name} has no snapshot in common with the other end; make a new replica under a new name"
        ))
    })
}

/// For a replica whose volumes are new. They come with its first transfer.
pub async fn plan_creation(pool: &mut Pool, replica: Replica) -> Result<Plan<'_>, Error> {
    check_new(&pool.catalog, &replica)?;
    for Pairing { name, .. } in &replica.volumes {
        volumes::check_new_volume(pool, name)?;
    }
    transaction::plan(pool, |catalog| catalog.protection.replicas.push(replica)).await
}

fn check_new(catalog: &Catalog, replica: &Replica) -> Result<(), Error> {
    replica.settings.check().map_err(Error::invalid)?;
    let volumes = &replica.volumes;
    let is_twice = |(place, it): (usize, &Pairing)| {
        volumes[..place].iter().any(|other| other.name == it.name || other.remote_name == it.remote_name)
    };
    if !(1..=REPLICA_VOLUMES_MAX).contains(&volumes.len()) || volumes.iter().enumerate().any(is_twice) {
        return Err(Error::Invalid(format!(
            "a replica has from 1 to {REPLICA_VOLUMES_MAX} volumes, each named once"
        )));
    }
    let mut new = catalog.clone();
    new.protection.replicas.retain(|old| old.uuid != replica.uuid);
    new.protection.replicas.push(replica.clone());
    schedules::check_counts(&new)
}

pub async fn plan_settings(
    pool: &mut Pool,
    uuid: Uuid,
    settings: ReplicaSettings,
) -> Result<Plan<'_>, Error> {
    check_new(&pool.catalog, &Replica { settings, ..by_uuid(&pool.catalog, uuid)?.clone() })?;
    transaction::plan(pool, |catalog| edit(catalog, uuid, |replica| replica.settings = settings)).await
}

pub(super) fn edit(catalog: &mut Catalog, uuid: Uuid, edit: impl FnOnce(&mut Replica)) {
    catalog.protection.replica_mut(uuid).map(edit).unwrap_or_default();
}

/// Takes what has arrived of a transfer out of a catalog, and returns the staging volumes.
pub(super) fn drop_receptions(catalog: &mut Catalog, uuid: Uuid) -> Vec<VolumeId> {
    let own = catalog.protection.receptions.iter().filter(|reception| reception.replica == Some(uuid));
    let gone = Vec::from_iter(own.map(|reception| reception.staging));
    catalog.remove_units(&gone);
    gone
}

/// Lets hosts write the volumes, as they were after the last whole transfer.
pub async fn plan_promotion(pool: &mut Pool, uuid: Uuid) -> Result<Plan<'_>, Error> {
    let (replica, mut catalog) = (by_uuid(&pool.catalog, uuid)?, pool.catalog.clone());
    if replica.ids().is_empty() {
        return Err(Error::Conflict(
            "the replica's first copy has not finished, so there is nothing to promote".into(),
        ));
    } else if replica.role != Role::Copy {
        return Err(Error::Conflict("hosts can write the volume already".into()));
    }
    edit(&mut catalog, uuid, |replica| (replica.role, replica.as_of) = (Role::Promoted, None));
    let gone = drop_receptions(&mut catalog, uuid);
    volumes::plan_removal(pool, catalog, gone).await
}

/// Its volumes and its history stay, and hosts can write them.
pub async fn plan_deletion(pool: &mut Pool, uuid: Uuid) -> Result<Plan<'_>, Error> {
    let (user, mut catalog) = (by_uuid(&pool.catalog, uuid)?.user(), pool.catalog.clone());
    catalog.protection.replicas.retain(|replica| replica.uuid != uuid);
    catalog.protection.holds.retain(|hold| hold.user.as_ref() != Some(&user));
    let gone = drop_receptions(&mut catalog, uuid);
    volumes::plan_removal(pool, catalog, gone).await
}

/// For a promoted replica whose other end has become the copy.
pub(super) async fn become_source(pool: &mut Pool, uuid: Uuid) -> Result<(), Error> {
    if by_uuid(&pool.catalog, uuid)?.role == Role::Copy {
        return Err(Failure::ReadOnly.into());
    }
    let turn = |replica: &mut Replica| (replica.role, replica.as_of) = (Role::Source, None);
    transaction::plan(pool, |catalog| edit(catalog, uuid, turn)).await?.apply().await
}

/// Makes volumes that exist the copy in `replica`. Each goes back to the first snapshot that the other end has `known`, and
/// keeps what it had since in a snapshot of its own. It returns that too.
pub async fn plan_demotion<'a>(
    pool: &'a mut Pool,
    replica: Replica,
    known: &Known,
    now: u64,
) -> Result<(Plan<'a>, Vec<Loss>), Error> {
    check_new(&pool.catalog, &replica)?;
    let (ids, mut bases, mut losses) = (replica.ids(), Vec::new(), Vec::new());
    if ids.len() != replica.volumes.len() || ids.len() != known.len() {
        return Err(Error::invalid("either all volumes of a replica exist already, or none does"));
    }
    for (id, known) in ids.iter().copied().zip(known) {
        let volume = volumes::settled_volume(pool, &pool.catalog.volume(id).ok_or(Failure::Gone)?.name)?;
        caches::check_not_a_cache(pool, id, "make a replica of")?;
        subscribers::check_no_subscribers(pool, id, "made a replica")?;
        if pool.catalog.protection.replica_with(id).is_some_and(|old| old.user() != replica.user()) {
            check_name_is_not_taken(pool, &volume.name)?;
        }
        let base = common(&pool.catalog, id, known)?;
        let bytes = reading::changed_bytes(pool, id, base, u64::MAX).await?;
        losses.push(Loss { since: full_name(&pool.catalog, base.id), bytes });
        bases.push(base.clone());
    }
    // Hosts may write until the last moment, so all volumes of the group get one if any does.
    let names = dated_names(&pool.catalog, &ids, "before-reversal", now);
    let kept = if losses.iter().any(|loss| loss.bytes > 0) {
        snapshots::new_snapshots(pool, &names, now)?
    } else {
        Vec::new()
    };
    volumes::check_ids(pool, 2 * ids.len())?;
    let demote = move |mut catalog: Catalog| {
        let old = catalog.protection.replicas.extract_if(.., |old| old.uuid == replica.uuid).next();
        let snapshots = old.map(|old| old.snapshots).unwrap_or_default();
        drop_receptions(&mut catalog, replica.uuid);
        bases.iter().for_each(|base| catalog.cover(base.volume, base.layer));
        let held = Vec::from_iter(bases.iter().map(|base| base.id));
        holds::move_to(&mut catalog, (&replica.user(), &tag(&replica.peer, &replica.volumes)), &held)?;
        catalog.protection.replicas.push(Replica {
            role: Role::Copy,
            as_of: None,
            snapshots,
            ..replica.clone()
        });
        Ok::<_, Error>(catalog)
    };
    let outcome = demote(pool.catalog.clone())?;
    drop(Transaction::displacing(pool, Purpose::Command, outcome.clone(), &ids)?);
    let work = async move {
        if !kept.is_empty() {
            snapshots::plan_taking(pool, kept).await?.apply().await?;
        }
        receiving::switch(pool, demote(pool.catalog.clone())?, &ids, async |_| Ok(())).await
    };
    Ok((Draft::new(outcome).then(work), losses))
}
