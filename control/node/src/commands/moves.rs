//! Moving volumes between the node's pools. Each step borrows both pools from their actors.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tierline_api_types::MoveVolumes;
use tierline_format::{Error, Volume};
use tierline_pool::Pool;
use tierline_pool::jobs::{self, moves};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use uuid::Uuid;

use crate::actor::handle::{OpenView, PoolHandle};
use crate::actor::loan::{Loan, borrow_all};
use crate::manager::Manager;
use crate::now;
use crate::request::warn;
use crate::run::{Halt, Run};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);

async fn borrow_both(pools: &[Arc<PoolHandle>; 2]) -> Result<[Loan; 2], Error> {
    borrow_all(pools).await?.try_into().map_err(|_| Error::Unreachable)
}

/// Writing to a pool that waits for its devices would hold up the other one too.
fn refuse_stalled(pools: &[Arc<PoolHandle>; 2]) -> Result<(), Error> {
    for pool in pools {
        if pool.view()?.monitor.outage().is_some() {
            let name = &pool.name;
            return Err(Error::Conflict(format!(
                "the pool {name} waits for its devices; see `tierline health`"
            )));
        }
    }
    Ok(())
}

pub async fn move_volumes(
    manager: &Manager,
    run: Run,
    name: String,
    MoveVolumes { volumes, to }: MoveVolumes,
) -> Result<(), Halt> {
    if volumes.is_empty() {
        return Err(Error::Invalid("name a volume to move".into()).into());
    }
    let pools = [manager.pools.get(&name)?, manager.pools.get(&to)?];
    if name == to {
        return Err(Error::Invalid(format!("it is in the pool {name} already")).into());
    }
    refuse_stalled(&pools)?;
    let [mut source, mut target] = borrow_both(&pools).await?;
    refuse_stalled(&pools)?;
    let decrypts = source.catalog().key.is_some() && target.catalog().key.is_none();
    let caveat = if decrypts { ", which is not encrypted" } else { "" };
    let would = format!("move {} from the pool {name} to {to}{caveat}", volumes.join(", "));
    run.apply(moves::plan(&mut source, &volumes, &mut target).await?, would).await?;
    if decrypts {
        warn(format!(
            "the pool {to} is not encrypted, so the data and the hosts' secrets will be readable there"
        ));
    }
    tracing::info!(
        event = "move.started",
        pool = name,
        "began to move {} from the pool {name} to {to}",
        volumes.join(", ")
    );
    Ok(())
}

/// Keeps a task running for each source and target, for as long as there is a move between them.
pub(crate) async fn run_moves(manager: Arc<Manager>) {
    let mut running = BTreeMap::<[Uuid; 2], JoinHandle<()>>::new();
    loop {
        sleep(LOOK_INTERVAL).await;
        running.retain(|_, task| !task.is_finished());
        let is_involved = |view: &OpenView| view.catalog.volumes.iter().any(|volume| volume.moving.is_some());
        if !manager.pools.has_open(is_involved) {
            continue;
        }
        let pools = manager.pools.open();
        for (one, _) in pools.iter().filter(|(_, view)| is_involved(view)) {
            for (other, _) in pools.iter().filter(|(other, _)| other.uuid != one.uuid) {
                for pair in
                    [[one, other], [other, one]].map(|pair| pair.map(Arc::clone)).into_iter().filter(has_work)
                {
                    let key = [pair[0].uuid, pair[1].uuid];
                    running.entry(key).or_insert_with(|| tokio::spawn(run_move(manager.clone(), pair)));
                }
            }
        }
    }
}

/// A pool that waits for its devices is not borrowed, so that it does not hold up the other.
fn has_work([source, target]: &[Arc<PoolHandle>; 2]) -> bool {
    let (Ok(source), Ok(target)) = (source.view(), target.view()) else { return false };
    source.catalog.sends_to(&target.catalog) && source.monitor.outage().or(target.monitor.outage()).is_none()
}

async fn run_move(manager: Arc<Manager>, pools: [Arc<PoolHandle>; 2]) {
    while has_work(&pools) {
        let Ok([mut source, mut target]) = borrow_both(&pools).await else { return };
        let before = target.catalog().volumes.clone();
        let pause = jobs::step_move(&mut source, &mut target, now()).await;
        announce_arrivals(&manager, &pools[0].name, &before, &target).await;
        // The target first, so that no view lacks a volume that has moved.
        drop(target);
        drop(source);
        sleep(pause.unwrap_or(LOOK_INTERVAL)).await;
    }
}

async fn announce_arrivals(manager: &Manager, source: &str, before: &[Volume], target: &Pool) {
    let (catalog, mut has_any) = (target.catalog(), false);
    for volume in
        before.iter().filter(|it| !it.is_here() && catalog.volume(it.id).is_some_and(Volume::is_here))
    {
        let (pool, name) = (&catalog.name, &volume.name);
        tracing::info!(event = "move.finished", pool, "moved the volume {source}/{name} to {pool}/{name}");
        has_any = true;
    }
    if has_any {
        manager.publisher.publish_all(target).await;
    }
}
