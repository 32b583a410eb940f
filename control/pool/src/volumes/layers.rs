//! Changing which layers a pool has, and keeping the reactors in step with that.

use std::sync::Arc;

use tierline_datapath::io::{Attachment, Common, Quiesce};
use tierline_datapath::volume::ledger::Ledger;
use tierline_format::protection::{Replica, Role};
use tierline_format::{Error, Moving, Tree, VolumeId};

use crate::Pool;
use crate::jobs::freeing;

/// Returns once no request of the kinds that are held is in flight.
pub(crate) async fn quiesce(pool: &Pool, volumes: &[VolumeId], quiesce: Quiesce) -> Result<(), Error> {
    let handles = pool.handles(volumes);
    pool.node.on_all(async move |engine| engine.quiesce(&handles, quiesce).await).await.map(drop)
}

/// Has every volume read and write as the catalog says.
pub(crate) async fn apply_lineages(pool: &Pool) -> Result<(), Error> {
    let tree = Tree::of(&pool.catalog);
    let lineages: Arc<[_]> = pool
        .catalog
        .volumes
        .iter()
        .map(|volume| (pool.handle(volume.id), tree.lineage(volume.layer)))
        .collect();
    let apply = async move |engine: std::rc::Rc<tierline_datapath::Engine>| {
        lineages.iter().for_each(|(handle, lineage)| engine.set_lineage(*handle, lineage.clone()));
    };
    pool.node.on_all(apply).await.map(drop)
}

/// Tells the reactors of the catalog, in which these volumes and snapshots are `new`, and those `gone`.
pub(crate) async fn apply(pool: &mut Pool, new: &[VolumeId], gone: &[VolumeId]) -> Result<(), Error> {
    let (tag, tree, gone) = (pool.tag, Tree::of(&pool.catalog), pool.handles(gone));
    // The shared volume comes with the first that is deduplicated, or the first copy.
    let shared = pool.catalog.shared_volume();
    let joining = shared.filter(|id| pool.jobs.dedup.attached.is_none() && !new.contains(id));
    let attachments: Arc<[_]> = (new.iter().chain(&joining).filter_map(|id| pool.catalog.unit(*id)))
        .filter(|record| !matches!(record.moving, Some(Moving::GoneTo(_))))
        .map(|record| Attachment {
            lineage: tree.lineage(record.layer),
            is_snapshot: pool.catalog.volume(record.id).is_none(),
            common: Arc::new(Common::of(&record)),
            record,
        })
        .collect();
    let ledger = Arc::new(Ledger::of(&pool.catalog));
    let copies = pool.catalog.protection.replicas.iter().filter(|it| it.role == Role::Copy);
    let copies: Arc<[_]> = copies.flat_map(Replica::ids).collect();
    let is_merging = !ledger.heirs.is_empty();
    apply_lineages(pool).await?;
    // Nobody may read a layer once the ledger lets it go.
    let apply = async move |engine: std::rc::Rc<tierline_datapath::Engine>| {
        gone.into_iter().for_each(|handle| engine.detach(handle, None));
        attachments.iter().for_each(|attachment| engine.attach(tag, attachment.clone()));
        engine.set_read_only(tag, &copies);
        if let Some(lane) = engine.lane(tag) {
            lane.follow(ledger);
        }
    };
    pool.node.on_all(apply).await?;
    if shared != pool.jobs.dedup.attached {
        pool.node
            .on_all(async move |engine| engine.with_loans(tag, async |loans| loans.open()).await)
            .await?;
    }
    pool.jobs.dedup.attached = shared;
    freeing::begin(pool, is_merging).await
}
