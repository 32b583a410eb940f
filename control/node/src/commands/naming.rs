//! Renaming volumes and snapshots, and labelling snapshots.

use tierline_api_types::{ChangeAnnotation, Rename, SnapshotStatus, VolumeStatus};
use tierline_format::Error;
use tierline_pool::Pool;
use tierline_pool::volumes::naming;

use crate::events::settings_in;
use crate::manager::Manager;
use crate::request::warn;
use crate::run::{Halt, Run};
use crate::status;

/// Has the book of peers name the volumes that it grants as the open pools do.
pub(super) fn rename_grants(manager: &Manager) -> Result<(), Error> {
    let name_of =
        |uuid| manager.pools.find_volume(uuid).map(|(pool, it)| format!("{}/{}", pool.name, it.name));
    if !manager.peers.book().clone().rename_grants(name_of) {
        return Ok(());
    }
    manager.peers.change(&manager.state_dir, |book| Ok(_ = book.rename_grants(name_of)))
}

fn rename_grants_or_warn(manager: &Manager) {
    if let Err(error) = rename_grants(manager) {
        warn(format!("peers still know it by its old name: {error}"));
    }
}

async fn snapshot_status(pool: &Pool, name: &str) -> Result<SnapshotStatus, Halt> {
    let stats = pool.stats().await.unwrap_or_default();
    Ok(status::of_snapshot(pool.catalog(), pool.snapshot(name)?, &stats))
}

pub async fn rename_volume(
    manager: &Manager,
    run: Run,
    pool: String,
    old: String,
    Rename { name: new }: Rename,
) -> Result<VolumeStatus, Halt> {
    let owner = manager.pools.get(&pool)?;
    let rename = async move |_: &Manager, owner: &mut Pool| {
        let what = format!("the volume {pool}/{old} to {pool}/{new}");
        let export = owner.catalog().export_of(owner.volume(&old)?.id);
        let kept = export.map(|export| format!("keep its export {}, and its hosts connected", export.name()));
        let would = Vec::from_iter([format!("rename {what}")].into_iter().chain(kept));
        run.apply(naming::plan_volume_name(owner, &old, &new).await?, would).await?;
        tracing::info!(event = "volume.renamed", pool, "renamed {what}");
        Ok(status::of_changed_volume(owner, owner.volume(&new)?).await)
    };
    let renamed = owner.command(rename).await?;
    rename_grants_or_warn(manager);
    Ok(renamed)
}

pub async fn rename_snapshot(
    manager: &Manager,
    run: Run,
    pool: String,
    old: String,
    Rename { name }: Rename,
) -> Result<SnapshotStatus, Halt> {
    let owner = manager.pools.get(&pool)?;
    let rename = async move |_: &Manager, owner: &mut Pool| {
        let (id, new) = (owner.snapshot(&old)?.id, format!("{}@{name}", old.split('@').next().unwrap_or("")));
        let what = format!("the snapshot {pool}/{old} to {pool}/{new}");
        let schedule = owner.catalog().protection.schedules.iter().find(|it| it.snapshots.contains(&id));
        let left =
            schedule.map(|it| format!("keep it until it is deleted, as it leaves the schedule {}", it.name));
        let would = Vec::from_iter([format!("rename {what}")].into_iter().chain(left));
        run.apply(naming::plan_snapshot_name(owner, &old, &name).await?, would).await?;
        tracing::info!(event = "snapshot.renamed", pool, "renamed {what}");
        snapshot_status(owner, &new).await
    };
    let renamed = owner.command(rename).await?;
    rename_grants_or_warn(manager);
    Ok(renamed)
}

pub async fn change_snapshot(
    manager: &Manager,
    run: Run,
    pool: String,
    name: String,
    change: ChangeAnnotation,
) -> Result<SnapshotStatus, Halt> {
    let owner = manager.pools.get(&pool)?;
    let annotate = async move |_: &Manager, owner: &mut Pool| {
        let what = format!("the snapshot {pool}/{name}: {}", settings_in(&change));
        run.apply(naming::plan_snapshot_annotation(owner, &name, &change).await?, format!("change {what}"))
            .await?;
        tracing::info!(event = "snapshot.changed", pool, "changed {what}");
        snapshot_status(owner, &name).await
    };
    owner.command(annotate).await
}
