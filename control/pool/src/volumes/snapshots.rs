//! Snapshots and rollback. Neither touches a map, so they take as long at any size.

use std::sync::Arc;

use tierline_datapath::io::Quiesce;
use tierline_format::annotations::{Annotation, AnnotationRecord, ChangeAnnotation};
use tierline_format::{Catalog, Error, LayerId, Snapshot, Tree, Volume, VolumeId};
use tierline_policies::reservation::Reservations;

use super::{exports, layers, space};
use crate::backup::{holds, replicas};
use crate::create::new_uuid;
use crate::plan::Plan;
use crate::remote::{caches, subscribers};
use crate::transaction::{self, Purpose, Transaction};
use crate::{Pool, check_name, volumes};

pub(crate) const SNAPSHOTS_MAX: usize = 8192;
pub(crate) const SNAPSHOTS_PER_VOLUME_MAX: usize = 1024;
/// The snapshots that a volume lies on, with those of the volumes that it was cloned from.
const DEPTH_MAX: usize = 2048;

pub async fn plan_creation<'a>(
    pool: &'a mut Pool,
    names: &[String],
    annotation: &ChangeAnnotation,
    now: u64,
) -> Result<Plan<'a, Vec<Snapshot>>, Error> {
    let annotation = annotation.applied_to(&Annotation::default())?;
    let snapshots = new_snapshots(pool, names, now)?;
    space::check_snapshot_limits(pool, snapshots.iter().map(|snapshot| snapshot.volume)).await?;
    let ids = Vec::from_iter(snapshots.iter().map(|snapshot| snapshot.id));
    let annotate = move |catalog: &mut Catalog| {
        for unit in ids.iter().copied() {
            catalog.set_annotation(AnnotationRecord { unit, annotation: annotation.clone(), parent: None });
        }
    };
    plan_taking_with(pool, snapshots, annotate).await
}

/// They have the next ids, and the layers that their volumes write to.
pub(crate) async fn plan_taking(
    pool: &mut Pool,
    snapshots: Vec<Snapshot>,
) -> Result<Plan<'_, Vec<Snapshot>>, Error> {
    plan_taking_with(pool, snapshots, |_| {}).await
}

/// `note` edits the catalog that first names them.
pub(crate) async fn plan_taking_with(
    pool: &mut Pool,
    snapshots: Vec<Snapshot>,
    note: impl Fn(&mut Catalog) + Send + Sync + 'static,
) -> Result<Plan<'_, Vec<Snapshot>>, Error> {
    let mut outcome = pool.catalog.clone();
    outcome.cover_all(&snapshots);
    outcome.add_snapshots(&snapshots);
    note(&mut outcome);
    let draft = Transaction::prepare(pool, Purpose::Command, outcome).await?.draft();
    Ok(draft.then(async move { take_snapshots(pool, &snapshots, note).await.map(|()| snapshots) }))
}

/// It takes two transactions: first the new layers, and then the names.
async fn take_snapshots(
    pool: &mut Pool,
    snapshots: &[Snapshot],
    note: impl Fn(&mut Catalog),
) -> Result<(), Error> {
    let layers = Vec::from_iter(snapshots.iter().map(|snapshot| (snapshot.volume, snapshot.layer)));
    let name = |_: &Pool, catalog: &mut Catalog| {
        catalog.add_snapshots(snapshots);
        note(catalog);
        Ok(())
    };
    freeze(pool, &layers, &Vec::from_iter(snapshots.iter().map(|snapshot| snapshot.id)), name).await
}

/// Has volumes stop writing to their layers, all at one moment. Once those are durable, `name` adds the `new` units that
/// read them.
pub(super) async fn freeze(
    pool: &mut Pool,
    frozen_layers: &[(VolumeId, LayerId)],
    new: &[VolumeId],
    name: impl FnOnce(&Pool, &mut Catalog) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut covered = pool.catalog.clone();
    frozen_layers.iter().for_each(|(volume, layer)| covered.cover(*volume, *layer));
    let volumes = Vec::from_iter(frozen_layers.iter().map(|(volume, _)| *volume));
    // An empty layer changes nothing, so hosts need not wait for the catalog. After a crash it is merged away.
    transaction::commit(pool, covered).await?;

    let frozen = async {
        layers::quiesce(pool, &volumes, Quiesce::Changes).await?;
        layers::apply_lineages(pool).await
    };
    let frozen = frozen.await.and(layers::quiesce(pool, &volumes, Quiesce::Nothing).await);
    let named = async {
        frozen?;
        pool.sync_lanes().await?;
        let mut catalog = pool.catalog.clone();
        name(pool, &mut catalog)?;
        transaction::commit(pool, catalog).await
    };
    named.await.and(layers::apply(pool, new, &[]).await)
}

/// For this many more.
pub(crate) fn check_count(pool: &Pool, count: usize) -> Result<(), Error> {
    if pool.catalog.snapshots.len() + count > SNAPSHOTS_MAX {
        return Err(Error::Conflict(format!("a pool has at most {SNAPSHOTS_MAX} snapshots")));
    }
    volumes::check_ids(pool, count)
}

/// A snapshot whose volume is not being moved.
pub(crate) fn settled_snapshot<'a>(pool: &'a Pool, name: &str) -> Result<&'a Snapshot, Error> {
    pool.snapshot(name)
        .and_then(|it| volumes::settled_volume(pool, name.split('@').next().unwrap_or(name)).map(|_| it))
}

pub(crate) fn new_snapshots(pool: &Pool, names: &[String], created: u64) -> Result<Vec<Snapshot>, Error> {
    let (catalog, tree, mut snapshots) = (&pool.catalog, Tree::of(&pool.catalog), Vec::<Snapshot>::new());
    check_count(pool, names.len())?;
    for (id, full_name) in (catalog.next_volume.0..).map(VolumeId).zip(names) {
        match pool.snapshot(full_name) {
            Ok(_) => return Err(Error::Conflict(format!("{}/{full_name} exists already", catalog.name))),
            Err(error @ Error::Invalid(_)) => return Err(error),
            Err(_) => {}
        }
        let (volume, name) = full_name.split_once('@').unwrap_or_default();
        let record = volumes::settled_volume(pool, volume)?;
        let Volume { id: volume, name: ref volume_name, layer, size_bytes, .. } = *record;
        check_name("snapshot", name)?;
        caches::check_not_a_cache(pool, volume, "take a snapshot of")?;
        if snapshots.iter().any(|other| other.volume == volume) {
            return Err(Error::Invalid(format!("{volume_name} is named twice")));
        }
        check_room_in(catalog, &tree, record)?;
        let (name, uuid, reservations) = (name.into(), new_uuid(), Reservations::default());
        snapshots.push(Snapshot { id, volume, name, uuid, layer, size_bytes, created, reservations });
    }
    Ok(snapshots)
}

/// For one more snapshot of a volume.
pub(crate) fn check_room(pool: &Pool, volume: &Volume) -> Result<(), Error> {
    check_room_in(&pool.catalog, &Tree::of(&pool.catalog), volume)
}

/// For one more layer under a volume.
pub(super) fn check_depth(catalog: &Catalog, volume: &Volume) -> Result<(), Error> {
    if Tree::of(catalog).chain(volume.layer).count() > DEPTH_MAX {
        return Err(Error::Conflict(format!(
            "{} has branched off {DEPTH_MAX} times, for snapshots and clones; delete some, or clone a snapshot",
            volume.name
        )));
    }
    Ok(())
}

fn check_room_in(catalog: &Catalog, tree: &Tree, volume: &Volume) -> Result<(), Error> {
    if catalog.snapshots_of(volume.id).count() >= SNAPSHOTS_PER_VOLUME_MAX
        || tree.chain(volume.layer).count() > DEPTH_MAX
    {
        return Err(Error::Conflict(format!(
            "a volume has at most {SNAPSHOTS_PER_VOLUME_MAX} snapshots, and lies on at most {DEPTH_MAX} with \
             those that it was cloned from; delete some of {}'s",
            volume.name
        )));
    }
    Ok(())
}

pub fn check_deletion(pool: &Pool, name: &str) -> Result<(), Error> {
    let id = settled_snapshot(pool, name)?.id;
    exports::check_unexported(pool, id).and_then(|()| holds::check_unheld(pool, id))
}

/// Deletes all of them, or none.
pub async fn plan_deletion<'a>(pool: &'a mut Pool, names: &[String]) -> Result<Plan<'a>, Error> {
    let id_of = |name: &String| check_deletion(pool, name).and_then(|()| pool.id_of(name));
    let (ids, mut catalog) = (names.iter().map(id_of).collect::<Result<Vec<_>, _>>()?, pool.catalog.clone());
    catalog.remove_units(&ids);
    volumes::plan_removal(pool, catalog, ids).await
}

pub fn check_rollback(pool: &Pool, snapshot: &str) -> Result<(), Error> {
    let volume = settled_snapshot(pool, snapshot)?.volume;
    replicas::check_not_a_copy(pool, volume, "roll back")?;
    subscribers::check_no_subscribers(pool, volume, "rolled back")
}

pub fn plan_rollback<'a>(pool: &'a mut Pool, snapshot: &str) -> Result<Plan<'a>, Error> {
    check_rollback(pool, snapshot)?;
    let snapshot = pool.snapshot(snapshot)?.clone();
    plan_rollback_to(pool, &snapshot)
}

pub(crate) fn plan_rollback_to<'a>(pool: &'a mut Pool, snapshot: &Snapshot) -> Result<Plan<'a>, Error> {
    volumes::check_ids(pool, 1)?;
    let (volume, mut catalog) = (snapshot.volume, pool.catalog.clone());
    catalog.cover(volume, snapshot.layer);
    let transaction = Transaction::displacing(pool, Purpose::Command, catalog, &[volume])?;
    Ok(transaction.draft().then(async move {
        let rolled_back = async {
            layers::quiesce(pool, &[volume], Quiesce::Everything).await?;
            transaction.commit(pool).await?;
            layers::apply(pool, &[], &[]).await
        };
        rolled_back.await.and(layers::quiesce(pool, &[volume], Quiesce::Nothing).await)?;
        pool.on_lanes(async move |lane| lane.pin_again(volume)).await.map(drop)
    }))
}

/// Gives the reactors the size and settings of a volume, and so of its snapshots.
pub(crate) async fn apply_settings(pool: &Pool, volume: &Volume) -> Result<(), Error> {
    let units = pool.catalog.snapshots_of(volume.id).map(|snapshot| snapshot.as_volume(volume));
    let changes: Arc<[_]> = units
        .chain([volume.clone()])
        .map(|unit| (pool.handle(unit.id), unit.size_bytes, unit.settings))
        .collect();
    let apply = async move |engine: std::rc::Rc<tierline_datapath::Engine>| {
        changes.iter().for_each(|(handle, size, settings)| engine.change_volume(*handle, *size, *settings));
    };
    pool.node.on_all(apply).await.map(drop)
}
