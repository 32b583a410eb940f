//! Moving volumes to another pool of the node while hosts use them.
//!
//! The target gets empty copies of them, and then the source's catalog says that they are moving. Once the copies are
//! whole, the source says that the volumes have gone, which decides the move. Then the target takes them, with their
//! exports, and the source lets go.

pub(crate) mod copying;

use std::time::Duration;

use bytesize::ByteSize;
use tierline_format::annotations::AnnotationRecord;
use tierline_format::{Catalog, Error, Export, Failure, Moving, Volume, VolumeId};

use super::report::{JobReport, JobType};
use super::{Driver, Outcome, Turn};
use crate::backup::{holds, replicas, schedules};
use crate::plan::Plan;
use crate::remote::{caches, subscribers};
use crate::transaction::{self, Purpose, Transaction};
use crate::volumes::{self, layers, settings, snapshots};
use crate::{Phase, Pool, Progress, VolumeOptions};

/// Its outcome is the target's catalog, with the copies still empty.
pub async fn plan<'a>(pool: &'a mut Pool, names: &[String], target: &'a mut Pool) -> Result<Plan<'a>, Error> {
    let mut volumes = names
        .iter()
        .map(|name| Ok(volumes::settled_volume(pool, name)?.id))
        .collect::<Result<Vec<_>, Error>>()?;
    volumes.sort();
    volumes.dedup();
    check_move(pool, &volumes, target).await?;
    let planned = with_copies(target, &volumes, &pool.catalog)?;
    let (copies, to) = (planned.moving(Moving::From(pool.catalog.uuid)), Moving::To(planned.uuid));
    let mut ours = pool.catalog.clone();
    ours.edit_volumes(&volumes, |volume| volume.moving = Some(to));
    let ours = Transaction::prepare(pool, Purpose::Command, ours).await?;
    let theirs = Transaction::prepare(target, Purpose::Command, planned).await?;
    Ok(theirs.draft().then(async move {
        // A copy of nothing is deleted again, so a crash or a failure from here on leaves nothing behind.
        theirs.commit(target).await?;
        layers::apply(target, &copies, &[]).await?;
        ours.commit(pool).await
    }))
}

async fn check_move(pool: &Pool, volumes: &[VolumeId], target: &Pool) -> Result<(), Error> {
    let (catalog, pool_name, units) =
        (&pool.catalog, &pool.catalog.name, pool.catalog.with_snapshots(volumes));
    if let Some(volume) = catalog.volumes.iter().find(|it| !matches!(it.moving, None | Some(Moving::From(_))))
    {
        return Err(Error::Conflict(format!("{pool_name}/{} is being moved; wait for that", volume.name)));
    } else if catalog.sends_to(&target.catalog) {
        return Err(Error::Conflict(format!(
            "the last move from {pool_name} is being cleared away; try again"
        )));
    }
    for volume in volumes {
        caches::check_not_a_cache(pool, *volume, "move")?;
        subscribers::check_no_subscribers(pool, *volume, "moved")?;
        replicas::check_unpaired(pool, *volume)?;
    }
    schedules::check_together(catalog, volumes)?;
    holds::check_together(catalog, volumes)?;
    for export in &catalog.exports {
        let first = |moves: bool| {
            catalog.unit(*export.volumes.iter().flatten().find(|id| units.contains(id) == moves)?)
        };
        if let Some((moving, staying)) = first(true).zip(first(false)) {
            return Err(Error::Conflict(format!(
                "{} shares its export with {}; move them together, or remove one from the export",
                moving.name, staying.name
            )));
        }
    }
    snapshots::check_count(target, units.len() - volumes.len())?;
    // A clone takes more than this once it shares nothing, and deduplicated blocks arrive as copies.
    let ((_, used), (room, _)) = (pool.stats().await?, target.stats().await?);
    let needed: u64 = units
        .iter()
        .filter_map(|id| Some((used.get(id)?, pool.catalog.volume(*id))))
        .map(|(stats, volume)| stats.used_bytes + volume.map_or(0, |_| stats.deduplicated_bytes))
        .sum();
    if needed > room.size_bytes.saturating_sub(room.used_bytes + room.reserved_bytes) {
        return Err(Error::Conflict(format!(
            "the pool {} does not have {} free",
            target.catalog.name,
            ByteSize(needed)
        )));
    }
    Ok(())
}

fn with_copies(pool: &Pool, volumes: &[VolumeId], source: &Catalog) -> Result<Catalog, Error> {
    let mut catalog = pool.catalog.clone();
    let originals = volumes.iter().filter_map(|id| source.volume(*id));
    for Volume { id, name, uuid, size_bytes, sector_bytes, settings, sync, .. } in originals.cloned() {
        let copy = volumes::new_volume(
            pool,
            &mut catalog,
            VolumeOptions { name, size_bytes, sector_bytes, settings, sync },
        )?;
        catalog.set_snapshot_limit(copy.id, source.snapshot_limit(id));
        volumes::space::SpaceRules::inherited(source, id, &copy).apply(pool, &mut catalog, &copy)?;
        catalog.volumes.push(Volume { uuid, moving: Some(Moving::From(source.uuid)), ..copy });
    }
    settings::check_reservations(pool, catalog.volumes.iter(), &catalog.geometry).map(|()| catalog)
}

pub async fn plan_cancellation(pool: &mut Pool) -> Result<Plan<'_>, Error> {
    let moving = pool.catalog.volumes.iter().filter(|volume| matches!(volume.moving, Some(Moving::To(_))));
    let moving: Vec<_> = moving.map(|volume| volume.id).collect();
    if moving.is_empty() {
        return Err(Error::NotFound(format!(
            "no volume is being copied from the pool {}",
            pool.catalog.name
        )));
    }
    let mut new = pool.catalog.clone();
    new.edit_volumes(&moving, |volume| volume.moving = None);
    let transaction = Transaction::prepare(pool, Purpose::Command, new).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        pool.jobs.mover = None;
        pool.jobs.failures.remove(&Some(JobType::VolumeMove));
        let name = &pool.catalog.name;
        tracing::info!(event = "move.cancelled", pool = name, "stopped moving volumes from the pool {name}");
        copying::take_backlogs(pool, &moving, false).await.map(drop)
    }))
}

/// Does a short step of a move to `target`, and returns how long hosts should have before the next. After an error
/// it may be called again.
pub async fn advance(pool: &mut Pool, target: &mut Pool) -> Result<Duration, Error> {
    let (there, mut pause) = (target.catalog.uuid, Duration::ZERO);
    let leaving = pool.catalog.moving(Moving::To(there));
    if leaving.iter().any(|volume| target.catalog.copy_of(&pool.catalog, *volume).is_none()) {
        pool.cancel_move().await?;
    } else if !leaving.is_empty() {
        pause = copying::copy_step(pool, &leaving, target).await?;
    }
    let gone = pool.catalog.moving(Moving::GoneTo(there));
    if !gone.is_empty() {
        pool.jobs.mover = None;
        hand_over(pool, &gone, target).await?;
    } else if !pool.catalog.moving(Moving::To(there)).is_empty() {
        return Ok(pause);
    }
    for stray in target.catalog.moving(Moving::From(pool.catalog.uuid)) {
        target.delete_volume(stray).await?;
    }
    Ok(Duration::ZERO)
}

/// Carries out a move that has been decided.
async fn hand_over(pool: &mut Pool, gone: &[VolumeId], target: &mut Pool) -> Result<(), Error> {
    let (mut ours, mut theirs, units) =
        (pool.catalog.clone(), target.catalog.clone(), pool.catalog.with_snapshots(gone));
    let copy_of = |id| target.catalog.copy_of(&pool.catalog, id);
    for (original, copy) in units.iter().filter_map(|id| pool.catalog.unit(*id).zip(copy_of(*id))) {
        theirs.edit_volumes(&[copy], |copy| copy.moving = None);
        theirs.set_reservations(copy, &original.reservations);
        // A clone that moves shares nothing with its parent any more.
        let annotation = ours.annotation(original.id);
        theirs.set_annotation(AnnotationRecord { unit: copy, annotation, parent: None });
    }
    theirs.protection.adopt(&ours.protection, |id| copy_of(id).filter(|_| units.contains(&id)));
    for export in
        ours.exports.extract_if(.., |export| export.volumes.iter().flatten().any(|id| units.contains(id)))
    {
        let volumes: Vec<_> = export.volumes.iter().map(|id| copy_of((*id)?)).collect();
        theirs.exports.extend(volumes.iter().any(Option::is_some).then_some(Export { volumes, ..export }));
    }
    if theirs != target.catalog {
        transaction::commit(target, theirs).await?;
    }
    ours.remove_units(&units);
    transaction::commit(pool, ours).await?;
    layers::apply(pool, &[], &[]).await
}

pub(super) struct MoveDriver;

impl Driver for MoveDriver {
    fn reports(&self, pool: &Pool) -> Vec<JobReport> {
        let is_leaving = |volume: &Volume| matches!(volume.moving, Some(Moving::To(_) | Moving::GoneTo(_)));
        let progress =
            pool.jobs.mover.as_ref().map_or(Progress::new(Phase::Copying, 0, 0), |mover| mover.progress);
        Vec::from_iter(
            pool.catalog
                .volumes
                .iter()
                .any(is_leaving)
                .then(|| JobReport::new(JobType::VolumeMove, progress)),
        )
    }

    fn is_due(&self, _: &Pool, _: u64) -> bool {
        false
    }

    fn step<'a>(&self, turn: Turn<'a>) -> Outcome<'a, Duration> {
        Box::pin(async move { advance(turn.pool, turn.target.ok_or(Failure::Gone)?).await })
    }

    fn plan_cancellation<'a>(&self, pool: &'a mut Pool, _: &'a str, _: u64) -> Outcome<'a, Plan<'a>> {
        Box::pin(plan_cancellation(pool))
    }
}
