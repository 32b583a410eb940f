//! A pool's exports, and the reservations that hosts make through them.

use tierline_format::{Error, Export, Volume, VolumeId};
use tierline_policies::reservation::Reservations;

use super::being_moved;
use crate::Pool;
use crate::plan::Plan;
use crate::transaction::{self, Purpose, Transaction};

pub async fn store_reservations(pool: &mut Pool, id: VolumeId, new: &Reservations) -> Result<(), Error> {
    let registrants = pool.catalog.unit(id).map_or(0, |unit| unit.reservations.registrants.len());
    let purpose = if new.registrants.len() > registrants { Purpose::Registration } else { Purpose::Fencing };
    let mut catalog = pool.catalog.clone();
    catalog.set_reservations(id, new);
    Transaction::prepare(pool, purpose, catalog).await?.commit(pool).await
}

pub async fn plan<'a>(pool: &'a mut Pool, serial: &str, new: Option<Export>) -> Result<Plan<'a>, Error> {
    new.iter().try_for_each(|export| check_export(pool, export))?;
    transaction::plan(pool, |catalog| {
        let place = catalog.exports.iter().position(|export| export.serial == serial);
        let place = place.map_or(catalog.exports.len()..catalog.exports.len(), |place| place..place + 1);
        let kept = new.as_ref().map(|export| export.volumes.clone()).unwrap_or_default();
        let old: Vec<_> = catalog.exports.splice(place, new).flat_map(|export| export.volumes).collect();
        for id in old.into_iter().filter(|id| !kept.contains(id)).flatten() {
            if !catalog.shares_reservations(id) {
                catalog.set_reservations(id, &Reservations::default());
            }
        }
    })
    .await
}

fn check_export(pool: &Pool, export: &Export) -> Result<(), Error> {
    let ids = || export.volumes.iter().flatten().copied();
    if let Some(snapshot) = ids().find_map(|id| pool.catalog.snapshot(id)).filter(|_| !export.read_only) {
        return Err(Error::Conflict(format!(
            "the snapshot {} can only be in an export that is read-only; clone it to write to it",
            snapshot.name
        )));
    }
    let is_read_only = |volume: &&Volume| volume.origin.as_ref().is_some_and(|origin| origin.read_only);
    if let Some(cache) =
        ids().filter_map(|id| pool.catalog.volume(id)).find(is_read_only).filter(|_| !export.read_only)
    {
        return Err(Error::Conflict(format!(
            "{} can only be in an export that is read-only, as its origin lets it only read",
            cache.name
        )));
    }
    let is_moving = |id| pool.catalog.unit(id).is_some_and(|volume| volume.moving.is_some());
    let mut volumes = ids().filter_map(|id| pool.catalog.unit(id));
    // An export moves with its volumes.
    let astray = volumes.find(|it| !it.is_here() || (it.moving.is_some() && !ids().all(is_moving)));
    astray.map_or(Ok(()), |volume| Err(being_moved(&volume.name)))
}

pub(crate) fn check_unexported(pool: &Pool, id: VolumeId) -> Result<(), Error> {
    let Some((export, unit)) = pool.catalog.export_of(id).zip(pool.catalog.unit(id)) else {
        return Ok(());
    };
    Err(Error::Conflict(format!(
        "{} is exported as {}; delete that export first, or remove the volume from it",
        unit.name,
        export.name()
    )))
}
