//! A pool that two nodes take turns in serving. The one that stands by learns all that it needs from the devices.

use std::sync::Arc;

use tierline_datapath::Node;
use tierline_datapath::ownership::{Survey, reservation};
use tierline_datapath::raid::superblocks::{Superblock, label_of, superblock_copy};
use tierline_format::failover::{Failover, Pairings};
use tierline_format::keys::PoolKey;
use tierline_format::label::SUPERBLOCK_OFFSETS;
use tierline_format::lease::Page;
use tierline_format::{Catalog, Error, Label};
use tierline_reactor::device::Device;
use uuid::Uuid;

use crate::Pool;
use crate::devices::{assembly, ownership};
use crate::plan::Plan;
use crate::transaction::{Purpose, Transaction};

/// Plans that the pool fails over, names this node as its holder, and has these pairings.
pub async fn plan(pool: &mut Pool, Pairings { changed, text }: Pairings) -> Result<Plan<'_>, Error> {
    let text = pool.superblocks.key.as_ref().map(|key| key.seal_pairings(&text)).unwrap_or(text);
    let (node, number) = (pool.node.identity.node, pool.node.failover_number);
    let failover = Some(Failover { node, number, pairings: Pairings { changed, text } });
    let transaction =
        Transaction::prepare(pool, Purpose::Command, Catalog { failover, ..pool.catalog.clone() }).await?;
    Ok(transaction.draft().then(async move {
        let (is_new, mut superblocks) = (pool.catalog.failover.is_none(), pool.superblocks.clone());
        // No other node can stand by yet, so none is preempted by one that has been suspended meanwhile.
        if is_new {
            let reserve = async move |_| {
                superblocks.reserve(number).await;
                superblocks.reserved
            };
            pool.superblocks.reserved = pool.node.on(0, reserve).await?;
        }
        let committed = transaction.commit(pool).await;
        if pool.catalog.failover.is_none() {
            release_reservations(pool).await?;
        }
        committed
    }))
}

pub async fn plan_end(pool: &mut Pool) -> Result<Plan<'_>, Error> {
    let catalog = Catalog { failover: None, ..pool.catalog.clone() };
    let transaction = Transaction::prepare(pool, Purpose::Command, catalog).await?;
    Ok(transaction.draft().then(async move {
        transaction.commit(pool).await?;
        release_reservations(pool).await
    }))
}

async fn release_reservations(pool: &mut Pool) -> Result<(), Error> {
    let (devices, number) = (pool.superblocks.reserved_devices(), pool.node.failover_number);
    pool.superblocks.reserved.clear();
    pool.node.on(0, async move |_| reservation::release(&devices, number).await).await
}

/// For a member that has come back by a path that may not be registered, and that still has this node's claim.
pub(crate) async fn reserve_again(pool: &mut Pool, uuid: Uuid, device: Arc<dyn Device>) -> Result<(), Error> {
    let number = pool.node.failover_number;
    if pool.superblocks.reserved.remove(&uuid)
        && pool.node.on(0, async move |_| reservation::reserve(&*device, number).await).await?
    {
        pool.superblocks.reserved.insert(uuid);
    }
    Ok(())
}

/// The names of the devices that only the lease protects.
pub(crate) fn unreserved(pool: &Pool) -> Vec<String> {
    let members = pool.catalog.members().filter(|_| pool.catalog.failover.is_some());
    let unreserved = members.filter(|it| !it.failed && !pool.superblocks.reserved.contains(&it.uuid));
    unreserved.map(|member| member.name.clone()).collect()
}

pub fn pairings_in(catalog: &Catalog, key: Option<&PoolKey>) -> Option<Pairings> {
    let stored = catalog.failover.as_ref()?.pairings.clone();
    match catalog.key {
        Some(_) => Some(Pairings { text: key?.unseal_pairings(&stored.text)?, ..stored }),
        None => Some(stored),
    }
}

/// The catalog of a pool that another node may have open. The devices need only be readable.
pub async fn glance(
    node: &Node,
    devices: Vec<Arc<dyn Device>>,
    key: Option<PoolKey>,
) -> Result<Catalog, Error> {
    let own = node.identity;
    Ok(node.on(0, async move |_| ownership::glance(&devices, &own, false, key.as_ref()).await).await??.0)
}

/// What one device says of a pool that another node may be changing.
pub struct Sighting {
    pub heartbeat: Page,
    /// With its generation, if that is later than the one that was known.
    pub catalog: Option<(u64, Result<Catalog, Error>)>,
}

/// With no generation that is `known`, it reads only the marks. Otherwise it fails unless the device has the label.
pub async fn look_at(
    node: &Node,
    (device, label): (Arc<dyn Device>, Label),
    known: Option<u64>,
    key: Option<PoolKey>,
) -> Result<Sighting, Error> {
    let look = async move |_| {
        let survey = Survey::take(std::slice::from_ref(&device)).await?;
        let (heartbeat, marks) = (survey.heartbeats().next().unwrap_or(Page::Damaged), survey.sightings());
        let Some(mut known) = known else { return Ok((Sighting { heartbeat, catalog: None }, marks)) };
        if label_of(&*device).await? != Some(label) {
            return Err(Error::Conflict(format!("{} is another device", device.name())));
        }
        let mut newest = None;
        for copy in 0..SUPERBLOCK_OFFSETS.len() {
            newest = superblock_copy(&*device, label, copy, known.saturating_add(1)).await?.or(newest);
            known = newest.as_ref().map_or(known, |it| it.header.generation.get());
        }
        let decode = |Superblock { header, body, .. }: Superblock| {
            let mut catalog = header.catalog(&body)?;
            assembly::unseal(&mut catalog, header.parse(&body)?, key.as_ref()).map(|_| catalog)
        };
        Ok((Sighting { heartbeat, catalog: newest.map(|superblock| (known, decode(superblock))) }, marks))
    };
    let (sighting, marks) = node.on(0, look).await??;
    node.sightings().add(marks);
    Ok(sighting)
}
