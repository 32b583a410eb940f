//! Giving a pool another cache, another place for its journal or other RAID groups, while its hosts wait.
//!
//! With the lanes closed the journal is empty, and the HDDs have all that the parts of the cache have which leave.
//! The old catalog and the new one then describe the same data, and a crash may leave either.

use std::sync::Arc;

use tierline_datapath::journal::JournalRing;
use tierline_datapath::raid::{Groups, PoolMembers};
use tierline_datapath::store::tables::{TableWriter, read_table};
use tierline_format::layout::Layout;
use tierline_format::table::{Kind, Stamp, Table};
use tierline_format::{Catalog, Epoch, Error};
use tierline_reactor::random;

use super::ownership;
use super::superblocks::Superblocks;
use crate::{Pool, opening, upkeep};

/// How a switch failed.
enum Stuck {
    AsBefore(Error),
    /// The devices may have either catalog.
    Down(Error),
}

impl From<Error> for Stuck {
    fn from(error: Error) -> Self {
        Self::AsBefore(error)
    }
}

/// Changes nothing if a part of the cache turns out to have a dirty block, and may have none under the new catalog.
pub(crate) async fn switch_to(pool: &mut Pool, new: Catalog) -> Result<(), Error> {
    // A lane that has failed cannot empty its journal, and serves reads for as long as it is left open.
    pool.check_sound().await?;
    let switched = async {
        pool.superblocks.arrange_for([&pool.catalog, &new])?;
        // Another node finds the holder's heartbeats only on devices that both catalogs need.
        ownership::heartbeat_on(pool, pool.superblocks.sets(&pool.catalog.hdd)).await?;
        switch_paused(pool, new).await
    };
    let switched = switched.await;
    let leaving = pool.superblocks.dismiss(&pool.catalog);
    pool.superblocks.arrange_for([&pool.catalog])?;
    ownership::heartbeat_on(pool, pool.superblocks.sets(pool.catalog.vital_groups())).await?;
    if !matches!(switched, Err(Stuck::Down(_))) {
        erase_leavers(pool, leaving).await;
    }
    switched.map_err(|(Stuck::Down(error) | Stuck::AsBefore(error))| error)
}

async fn switch_paused(pool: &mut Pool, new: Catalog) -> Result<(), Stuck> {
    let (tag, old) = (pool.tag, pool.catalog.clone());
    upkeep::note_losses(pool).await?;
    upkeep::note_lessons(pool).await?;
    pool.on_lanes(async |lane| lane.prepare_to_close().await).await?;
    let drained = !new.writing_parts();
    let paused = pool.node.on_all(async move |engine| engine.pause(tag, drained).await).await;
    let is_ready = match paused.and_then(|lanes| Ok(lanes.into_iter().collect::<Result<Vec<_>, _>>()?)) {
        Ok(clean) => !clean.contains(&false),
        Err(error) => return Err(go_down(pool, error).await),
    };
    // Both attempts may anchor the same journal, and a crash must find its nonce in either catalog.
    let nonce = u64::from_le_bytes(random::bytes());
    let switched = if is_ready { recover_as(pool, new, nonce).await } else { Ok(()) };
    if !is_ready || switched.is_err() {
        pool.catalog = old;
        if let Err(error) = opening::recover(pool, nonce).await {
            return Err(go_down(pool, error).await);
        }
    }
    resume(pool, Some(Arc::new(pool.catalog.clone()))).await?;
    Ok(switched?)
}

async fn recover_as(pool: &mut Pool, mut new: Catalog, nonce: u64) -> Result<(), Error> {
    let [old_layout, new_layout] = [&pool.catalog, &new].map(Layout::of);
    if old_layout.store.root != new_layout.store.root {
        let catalogs =
            [&pool.catalog, &new].map(|catalog| (catalog.clone(), pool.superblocks.pool_members(catalog)));
        pool.node.on(0, async move |_| copy_roots(catalogs).await).await??;
    }
    if old_layout.journal_home() != new_layout.journal_home() {
        new.epoch = Epoch { nonce: !nonce, lanes: 1, ..new.epoch };
        let (pool_members, new) = (pool.superblocks.pool_members(&new), new.clone());
        let anchor = async move |_| {
            JournalRing::new(&Groups::open(&new, &pool_members), &new.geometry, new.epoch, 0).anchor(0).await
        };
        pool.node.on(0, anchor).await??;
    }
    pool.catalog = new;
    opening::recover(pool, nonce).await
}

/// Durably copies each shard's root page from where the first catalog has it to where the second does.
async fn copy_roots(catalogs: [(Catalog, PoolMembers); 2]) -> Result<(), Error> {
    let [from, to] = catalogs.each_ref().map(|(catalog, pool_members)| Groups::open(catalog, pool_members));
    let (Catalog { geometry, life, epoch, .. }, group) = (&catalogs[0].0, to.get(to.layout.root_group()));
    for shard in geometry.all_shards() {
        let (table, mut root) = (Table { kind: Kind::Root, shard, life: *life }, None);
        let [old, new] = [&from, &to].map(|groups| groups.layout.store.root.pages.of(shard).start);
        read_table(
            from.get(from.layout.root_group()),
            |_| old,
            table,
            0..1,
            |_, page| root.replace((0, *page)).is_none().then_some(()),
        )
        .await?;
        // It is later than any that an attempt in an earlier epoch wrote there.
        let stamp = Stamp { epoch: epoch.number as u32, checkpoint: u32::MAX.into() };
        TableWriter::write_all(group, |_| new, (table, stamp), root.into_iter()).await?;
    }
    Ok(group.flush().await?)
}

async fn go_down(pool: &Pool, error: Error) -> Stuck {
    Stuck::Down(resume(pool, None).await.err().unwrap_or(error))
}

/// Without a catalog, the pool fails all I/O until it is opened again.
async fn resume(pool: &Pool, catalog: Option<Arc<Catalog>>) -> Result<(), Error> {
    let tag = pool.tag;
    pool.node.on_all(async move |engine| engine.resume(tag, catalog.as_deref())).await.map(drop)
}

/// For devices that no catalog names any more.
pub(crate) async fn erase_leavers(pool: &Pool, leaving: Superblocks) {
    if leaving.drives().next().is_none() {
        return;
    }
    let number = pool.node.failover_number;
    let erase = async move |_| {
        let erased = leaving.erase().await;
        tierline_datapath::ownership::reservation::release(&leaving.reserved_devices(), number).await;
        erased
    };
    if let Err(error) = pool.node.on(0, erase).await.flatten() {
        tracing::warn!("a device that has left the pool {} still has its label: {error}", pool.catalog.name);
    }
}
