//! Holds, which keep snapshots from being deleted.

use tierline_format::protection::{Hold, Replica, Role, User};
use tierline_format::{Catalog, Error, VolumeId};

use super::full_name;
use crate::plan::Plan;
use crate::volumes::{self, snapshots};
use crate::{Pool, check_name, transaction};

const HOLDS_PER_SNAPSHOT_MAX: usize = 160;

pub(crate) fn check_unheld(pool: &Pool, id: VolumeId) -> Result<(), Error> {
    let Some(Hold { tag, user, .. }) = pool.catalog.protection.holds_on(id).next() else { return Ok(()) };
    let name = full_name(&pool.catalog, id);
    Err(Error::Conflict(match user {
        Some(_) => format!(
            "{name} is needed by {tag}; if that is gone, run `tierline snapshot unhold {name} --tag {tag}`"
        ),
        None => format!("{name} is held; run `tierline snapshot unhold {name} --tag {tag}` first"),
    }))
}

fn add(catalog: &mut Catalog, hold: Hold) -> Result<(), Error> {
    let is_same = |old: &Hold| old.user == hold.user && (hold.user.is_some() || old.tag == hold.tag);
    if catalog.protection.holds_on(hold.snapshot).any(is_same) {
        return Ok(());
    } else if catalog.protection.holds_on(hold.snapshot).count() >= HOLDS_PER_SNAPSHOT_MAX {
        return Err(Error::Conflict(format!("a snapshot has at most {HOLDS_PER_SNAPSHOT_MAX} holds")));
    }
    catalog.protection.holds.push(hold);
    Ok(())
}

/// Holding a snapshot again under the same tag changes nothing.
pub async fn plan_holding<'a>(pool: &'a mut Pool, names: &[String], tag: &str) -> Result<Plan<'a>, Error> {
    check_name("hold", tag)?;
    let mut new = pool.catalog.clone();
    for name in names {
        let snapshot = snapshots::settled_snapshot(pool, name)?.id;
        add(&mut new, Hold { snapshot, tag: tag.into(), user: None, is_disposable: false })?;
    }
    transaction::plan(pool, |catalog| *catalog = new).await
}

pub async fn plan_release<'a>(pool: &'a mut Pool, names: &[String], tag: &str) -> Result<Plan<'a>, Error> {
    let mut ids = Vec::new();
    for name in names {
        let id = snapshots::settled_snapshot(pool, name)?.id;
        let tags = Vec::from_iter(pool.catalog.protection.holds_on(id).map(|hold| &*hold.tag));
        if !tags.contains(&tag) {
            let others = if tags.is_empty() { "none".into() } else { tags.join(", ") };
            return Err(Error::NotFound(format!("{name} has no hold with the tag {tag:?}; it has {others}")));
        }
        ids.push(id);
    }
    let is_meant = |hold: &Hold| hold.tag == tag && ids.contains(&hold.snapshot);
    transaction::plan(pool, |catalog| catalog.protection.holds.retain(|hold| !is_meant(hold))).await
}

/// Holds a snapshot for a remote cache, whose name at its node is `name`.
pub(crate) async fn hold_for_cache(
    pool: &mut Pool,
    snapshot: VolumeId,
    user: User,
    name: &str,
) -> Result<(), Error> {
    let (tag, mut new) = (cache_tag(&user.peer, name), pool.catalog.clone());
    add(&mut new, Hold { snapshot, tag, user: Some(user), is_disposable: false })?;
    if new == pool.catalog {
        return Ok(());
    } else if let Some(volume) = pool.catalog.snapshot(snapshot).and_then(|it| pool.catalog.volume(it.volume))
    {
        volumes::settled_volume(pool, &volume.name)?;
    }
    transaction::plan(pool, |catalog| *catalog = new).await?.apply().await
}

pub fn cache_tag(peer: &str, name: &str) -> String {
    tag("cache", peer, name)
}

/// A peer has chosen the name, and an administrator may have to type it.
pub(super) fn tag(kind: &str, peer: &str, name: &str) -> String {
    let plain = name.chars().filter(|letter| letter.is_ascii_alphanumeric() || "-_./".contains(*letter));
    format!("{kind}:{peer}:{}", String::from_iter(plain.take(128)))
}

/// Has a replica hold these snapshots and no others. It takes out those that were there only for it, and returns them.
pub(super) fn move_to(
    catalog: &mut Catalog,
    (user, tag): (&User, &str),
    ids: &[VolumeId],
) -> Result<Vec<VolumeId>, Error> {
    for snapshot in ids.iter().copied() {
        add(catalog, Hold { snapshot, tag: tag.into(), user: Some(user.clone()), is_disposable: false })?;
    }
    Ok(end(catalog, |hold| hold.user.as_ref() == Some(user) && !ids.contains(&hold.snapshot)))
}

/// Ends the holds that are `meant`, and takes out the snapshots that were there only for those. It returns these.
pub(super) fn end(catalog: &mut Catalog, is_meant: impl Fn(&Hold) -> bool) -> Vec<VolumeId> {
    let ended = Vec::from_iter(catalog.protection.holds.extract_if(.., |hold| is_meant(hold)));
    let is_unneeded = |id: &VolumeId| {
        let is_settled = catalog.unit(*id).is_some_and(|unit| unit.moving.is_none());
        is_settled && catalog.protection.holds_on(*id).next().is_none() && catalog.export_of(*id).is_none()
    };
    let gone =
        Vec::from_iter(ended.iter().filter(|it| it.is_disposable).map(|it| it.snapshot).filter(is_unneeded));
    catalog.remove_units(&gone);
    gone
}

/// For volumes that are to move. A replica takes all its origins at one moment, which needs them in one pool.
pub(crate) fn check_together(catalog: &Catalog, volumes: &[VolumeId]) -> Result<(), Error> {
    let held = catalog.protection.holds.iter().filter(|hold| hold.user.is_some());
    let held = held.filter_map(|hold| Some((hold, catalog.snapshot(hold.snapshot)?.volume)));
    let (moving, staying): (Vec<_>, Vec<_>) = held.partition(|(_, volume)| volumes.contains(volume));
    for (hold, volume) in moving {
        if let Some((_, other)) = staying.iter().find(|(other, _)| other.user == hold.user) {
            let ([name, other], tag) = ([volume, *other].map(|id| full_name(catalog, id)), &hold.tag);
            return Err(Error::Conflict(format!(
                "{name} and {other} are both copied by {tag}; move them together"
            )));
        }
    }
    Ok(())
}

/// For remote caches and replicas that are gone. The snapshots stay, since a new replica that has none in common with its origin must copy everything.
pub async fn forget_users(pool: &mut Pool, is_meant: impl Fn(&Catalog, &Hold) -> bool) -> Result<(), Error> {
    let (old, mut new) = (&pool.catalog, pool.catalog.clone());
    // An origin that has been the copy becomes like any other. Other ends of a replica are only for their own node to delete.
    let is_left = |replica: &Replica| {
        let mut own = old.protection.holds.iter().filter(|hold| hold.user == Some(replica.user()));
        !replica.calls && replica.role == Role::Source && own.any(|hold| is_meant(old, hold))
    };
    new.protection.replicas.retain(|replica| !is_left(replica));
    let is_needed = |user: &User| old.protection.replica(user.uuid).is_some_and(|it| !is_left(it));
    new.protection.holds.retain(|hold| hold.user.as_ref().is_none_or(is_needed) || !is_meant(old, hold));
    if new == *old { Ok(()) } else { transaction::plan(pool, |catalog| *catalog = new).await?.apply().await }
}
