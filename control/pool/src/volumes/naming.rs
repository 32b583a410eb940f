//! Renaming and labelling. Hosts and peers know a volume by its UUID, so neither touches them.

use tierline_format::Error;
use tierline_format::annotations::ChangeAnnotation;

use super::{settled_volume, snapshots};
use crate::backup::replicas;
use crate::plan::Plan;
use crate::remote::caches;
use crate::transaction::{self, Purpose, Transaction};
use crate::{Pool, check_name};

pub(super) fn check_no_volume_has(pool: &Pool, name: &str) -> Result<(), Error> {
    check_name("volume", name)?;
    if pool.volume(name).is_ok() {
        return Err(Error::Conflict(format!("the volume {}/{name} exists already", pool.catalog.name)));
    }
    Ok(())
}

/// The other end of a replica, and the origin of a remote cache, go by the name that the volume has here.
pub async fn plan_volume_name<'a>(pool: &'a mut Pool, old: &str, new: &str) -> Result<Plan<'a>, Error> {
    let id = settled_volume(pool, old)?.id;
    check_no_volume_has(pool, new)?;
    caches::check_not_a_cache(pool, id, "rename")?;
    for name in [old, new] {
        replicas::check_name_is_not_taken(pool, name)?;
        if pool.catalog.protection.receptions.iter().any(|reception| reception.name == name) {
            return Err(Error::Conflict(format!("a stream is arriving for {name}; wait for it to end")));
        }
    }
    transaction::plan(pool, |catalog| catalog.edit_volumes(&[id], |volume| volume.name = new.into())).await
}

/// `old` is `VOLUME@SNAPSHOT`, and `new` is what is to follow the `@`. The snapshot leaves its schedule.
pub async fn plan_snapshot_name<'a>(pool: &'a mut Pool, old: &str, new: &str) -> Result<Plan<'a>, Error> {
    let snapshot = snapshots::settled_snapshot(pool, old)?.clone();
    check_name("snapshot", new)?;
    if pool.catalog.snapshots_of(snapshot.volume).any(|other| other.name == new) {
        let volume = old.split('@').next().unwrap_or(old);
        return Err(Error::Conflict(format!("{}/{volume}@{new} exists already", pool.catalog.name)));
    }
    transaction::plan(pool, |catalog| {
        catalog.snapshots.iter_mut().filter(|it| it.id == snapshot.id).for_each(|it| it.name = new.into());
        catalog.protection.schedules.iter_mut().for_each(|it| it.snapshots.retain(|id| *id != snapshot.id));
    })
    .await
}

pub async fn plan_snapshot_annotation<'a>(
    pool: &'a mut Pool,
    name: &str,
    change: &ChangeAnnotation,
) -> Result<Plan<'a>, Error> {
    let mut catalog = pool.catalog.clone();
    catalog.annotate(snapshots::settled_snapshot(pool, name)?.id, change)?;
    Ok(Transaction::prepare(pool, Purpose::Command, catalog).await?.into_plan(pool))
}
