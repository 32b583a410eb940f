//! Opening a pool, which recovers it, and closing it.

use std::rc::Rc;
use std::sync::Arc;

use tierline_datapath::Node;
use tierline_datapath::ownership::Survey;
use tierline_datapath::volume::lane::Opening;
use tierline_format::keys::PoolKey;
use tierline_format::{Catalog, Epoch, Error};
use tierline_reactor::device::Device;
use tierline_reactor::random;

use crate::create::check_memory;
use crate::devices::ownership::{self, Absence, glance};
use crate::devices::{mending, returns, switch};
use crate::plan::{Draft, Plan};
use crate::remote::{caches, subscribers};
use crate::volumes::layers;
use crate::{Admission, Pool, transaction, upkeep};

/// Plans [`Pool::open_with`]. Its inspection makes sure that no other node is using the pool.
pub async fn plan(
    node: &Node,
    devices: Vec<Arc<dyn Device>>,
    admission: Admission,
    key: Option<PoolKey>,
) -> Result<Plan<'_, Pool>, Error> {
    plan_on_terms(node, devices, (admission, Absence::Accepted), key).await
}

/// The same for a node that has stood by. It goes on without devices only if the other node cannot have gone on with them alone.
pub async fn plan_promotion(
    node: &Node,
    devices: Vec<Arc<dyn Device>>,
    memory_available: Option<u64>,
    key: Option<PoolKey>,
) -> Result<Plan<'_, Pool>, Error> {
    let admission = Admission { takes_over: true, allows_absence: true, memory_available };
    plan_on_terms(node, devices, (admission, Absence::Suspect), key).await
}

async fn plan_on_terms(
    node: &Node,
    devices: Vec<Arc<dyn Device>>,
    terms @ (admission, absence): (Admission, Absence),
    key: Option<PoolKey>,
) -> Result<Plan<'_, Pool>, Error> {
    let (own, given, given_key) = (node.identity, devices.clone(), key.clone());
    let (catalog, superblocks) = node
        .on(0, async move |_| glance(&given, &own, admission.allows_absence, given_key.as_ref()).await)
        .await??;
    absence.check(&catalog, &superblocks)?;
    check_memory(catalog.geometry.memory_bytes(), admission.memory_available)?;
    let (reactors, members) = (node.clone(), superblocks.devices());
    let await_vacancy = async move |_| Survey::take(&members).await?.await_vacancy(&own).await;
    let inspection = async move { reactors.on(0, await_vacancy).await?.map(|()| Vec::new()) };
    let draft = Draft::new(catalog.without_lost_cache()).inspecting(inspection);
    Ok(draft.then(open_on_terms(node, devices, terms, key)))
}

pub async fn open(
    node: &Node,
    devices: Vec<Arc<dyn Device>>,
    admission: Admission,
    key: Option<PoolKey>,
) -> Result<Pool, Error> {
    open_on_terms(node, devices, (admission, Absence::Accepted), key).await
}

async fn open_on_terms(
    node: &Node,
    devices: Vec<Arc<dyn Device>>,
    terms: (Admission, Absence),
    key: Option<PoolKey>,
) -> Result<Pool, Error> {
    let tag = node.next_tag();
    let (catalog, superblocks) = ownership::claim(node, tag, devices, terms, key).await?;
    let seal = catalog.seal;
    let mut pool = Pool::new(node, tag, catalog, superblocks);
    if let Err(error) = recover_what_is_left(&mut pool).await {
        node.on_all(async move |engine| _ = engine.remove(tag)).await?;
        return ownership::release(pool).await.and(Err(error));
    }
    let catalog = Arc::new(pool.catalog.clone());
    node.on_all(async move |engine| engine.start(tag, &catalog, seal)).await?;
    let volumes = pool.catalog.volumes.iter().map(|volume| volume.id);
    let units: Vec<_> = volumes.chain(pool.catalog.snapshots.iter().map(|snapshot| snapshot.id)).collect();
    layers::apply(&mut pool, &units, &[]).await?;
    for volume in &pool.catalog.volumes {
        caches::start(&pool, volume).await?;
        subscribers::start(&pool, volume).await?;
    }
    pool.superblocks.membership.set_patience(node.device_timeouts.outage);
    Ok(pool)
}

/// Recovery itself may find that a read cache is beyond use, and is then made again without it.
async fn recover_what_is_left(pool: &mut Pool) -> Result<(), Error> {
    loop {
        returns::note_absentees(pool, &pool.catalog.clone());
        let was_changing = pool.catalog.cache_change.is_some();
        pool.catalog.drop_failed_extras();
        if was_changing && pool.catalog.cache_change.is_none() {
            let name = &pool.catalog.name;
            tracing::warn!(
                event = "cache.cancelled",
                pool = name,
                "stopped changing the cache of the pool {name}, as an SSD has failed"
            );
        }
        if pool.catalog.has_lost_its_cache() {
            pool.catalog = pool.catalog.without_lost_cache();
            upkeep::announce_lost_cache(pool);
        }
        let recovered = recover(pool, u64::from_le_bytes(random::bytes())).await;
        pool.superblocks.mark_failed(&mut pool.catalog);
        if recovered.is_ok() {
            let leaving = pool.superblocks.dismiss(&pool.catalog);
            switch::erase_leavers(pool, leaving).await;
            pool.superblocks.arrange_for([&pool.catalog])?;
            return mending::mend_superblocks(pool).await.map(drop);
        } else if !pool.catalog.has_lost_its_cache() {
            return recovered;
        }
    }
}

/// What the lanes need to go from the pool's epoch to the next under `catalog`, and the reactor of each.
fn prepare(pool: &Pool, catalog: Catalog, nonce: u64) -> (Opening, Vec<usize>) {
    let (reactors, last) = (pool.node.reactors(), pool.catalog.epoch);
    let lanes = reactors.min(catalog.geometry.shards as usize);
    // Pools with fewer shards than there are reactors should not all crowd on the first.
    let owners = (0..lanes).map(|lane| (pool.tag as usize * lanes + lane) % reactors).collect();
    let opening = Opening {
        tag: pool.tag,
        next_epoch: Epoch { number: last.number.wrapping_add(1), nonce, lanes: lanes as u32 },
        pool_members: pool.superblocks.pool_members(&catalog),
        catalog: Arc::new(catalog),
        utilization: pool.utilization.clone(),
        permanent_errors: pool.error_log.with(&pool.superblocks.notes.losses),
        lessons: pool.superblocks.notes.lessons(),
        wish_to_share: pool.jobs.wish_to_share.clone(),
    };
    (opening, owners)
}

/// Makes a pool of format 1 into one of format 2, which has yet to be recovered.
async fn upgrade(pool: &mut Pool) -> Result<(), Error> {
    let pool_name = pool.catalog.name.clone();
    tracing::warn!(
        event = "pool.upgrading",
        pool = pool_name,
        "upgrading the pool {pool_name} to format 2; there is no way back, and earlier releases will not open it"
    );
    for converts in [false, true] {
        let old = Arc::new(pool.catalog.clone());
        let new = if converts { old.upgraded() } else { pool.catalog.clone() };
        new.check().map_err(Error::invalid)?;
        let (opening, owners) = prepare(pool, new.clone(), u64::from_le_bytes(random::bytes()));
        let epoch = opening.next_epoch;
        let steps =
            pool.node.on_all(async move |engine| engine.upgrade(&opening, &old, owners).await).await?;
        steps.into_iter().collect::<Result<(), _>>()?;
        transaction::write_superblocks(pool, Catalog { epoch, seal: None, ..new }).await?;
    }
    Ok(())
}

/// Empties the last epoch's journals into the tables, and then begins the next.
pub(crate) async fn recover(pool: &mut Pool, nonce: u64) -> Result<(), Error> {
    if pool.catalog.store.is_none() {
        upgrade(pool).await?;
    }
    pool.jobs.forget_runs();
    let (opening, owners) = prepare(pool, pool.catalog.clone(), nonce);
    let epoch = opening.next_epoch;
    let recovered = pool.node.on_all(async move |engine| engine.recover(&opening, owners).await).await?;
    recovered.into_iter().collect::<Result<(), _>>()?;
    transaction::write_superblocks(pool, Catalog { epoch, seal: None, ..pool.catalog.clone() }).await
}

/// Finishes the I/O in flight and checkpoints, so that the next open has nothing to replay. Any node may
/// then open the pool at once.
pub async fn close(mut pool: Pool) -> Result<(), Error> {
    let stopped = stop(&mut pool).await;
    stopped.and(ownership::release(pool).await)
}

async fn stop(pool: &mut Pool) -> Result<(), Error> {
    pool.stop_waiting();
    caches::hang_up(pool).await?;
    upkeep::note_losses(pool).await?;
    upkeep::note_lessons(pool).await?;
    let tag = pool.tag;
    let seal = pool.node.on(0, async |_| u64::from_le_bytes(random::bytes())).await?;
    let close = async move |engine: Rc<tierline_datapath::Engine>| match engine.remove(tag) {
        Some(lane) => lane.close(Some(seal)).await,
        None => Ok(false),
    };
    let sealed = pool.node.on_all(close).await?.into_iter().collect::<Result<Vec<_>, _>>()?;
    // With this, a copy that was made of a device while the pool served is known as stale.
    transaction::write_superblocks(
        pool,
        Catalog { seal: sealed.contains(&true).then_some(seal), ..pool.catalog.clone() },
    )
    .await?;
    mending::mend_superblocks(pool).await.map(drop)
}

/// Closes the pool and erases its labels.
pub async fn destroy(mut pool: Pool) -> Result<(), Error> {
    // What a failed pool could not save is about to be given up anyway.
    let _ = stop(&mut pool).await;
    ownership::erase(pool).await
}
