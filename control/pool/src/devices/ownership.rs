//! Taking a pool's devices for this node, and giving them up.

use std::sync::Arc;

use tierline_datapath::Node;
use tierline_datapath::ownership::lease::Lease;
use tierline_datapath::ownership::{Keeper, Sightings, Survey, reservation};
use tierline_datapath::raid::{Patrol, Set};
use tierline_format::failover::Shortage;
use tierline_format::keys::PoolKey;
use tierline_format::{Catalog, Error, Identity, Member};
use tierline_reactor::device::Device;

use super::superblocks::Superblocks;
use crate::Pool;
use crate::create::check_memory;

const CLAIMS_MAX: u32 = 3;

/// On what terms a pool is opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Admission {
    /// Also if another node had it last.
    pub takes_over: bool,
    /// Also without devices that it can do without. They have then failed for good.
    pub allows_absence: bool,
    pub memory_available: Option<u64>,
}

/// Who answers for the devices that are missing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Absence {
    /// An administrator has given them up, or no other node has them.
    Accepted,
    /// The other node of a pair may have gone on with them.
    Suspect,
}

impl Absence {
    pub fn check(self, catalog: &Catalog, superblocks: &Superblocks) -> Result<(), Error> {
        let absent = &superblocks.absent;
        let shortage = Shortage::of(catalog, |member| absent.iter().any(|it| it.uuid == member.uuid));
        let Some(shortage) = shortage.filter(|_| self == Self::Suspect) else { return Ok(()) };
        let reason = shortage.explain(&Vec::from_iter(absent.iter().map(|it| it.name.clone())));
        Err(Error::Conflict(format!("this node cannot take the pool {} over: {reason}", catalog.name)))
    }
}

/// Returns the catalog as it is once no other node can change it.
pub(crate) async fn claim(
    node: &Node,
    tag: u32,
    mut devices: Vec<Arc<dyn Device>>,
    (admission, absence): (Admission, Absence),
    key: Option<PoolKey>,
) -> Result<(Catalog, Superblocks), Error> {
    let (own, timeouts, is_stopping) = (node.identity, node.device_timeouts, node.is_stopping.clone());
    let (number, sightings) = (node.failover_number, node.sightings().clone());
    let claim = node.on(0, async move |engine| {
        let (mut fault, mut tries, mut suspects) = (None, 1..CLAIMS_MAX, Vec::new());
        loop {
            match claim_with(&devices, (own, number), &sightings, (admission, absence), key.as_ref()).await {
                Ok(None) if tries.next().is_some() => {}
                Ok(None) => {
                    return Err(Error::Conflict(
                        "the pool's devices changed while it was being opened; try again".into(),
                    ));
                }
                Ok(Some((catalog, superblocks, keeper))) => {
                    superblocks.absent.iter().for_each(|member| {
                        superblocks
                            .membership
                            .note_absence(&member.name, "it is missing, unreadable or stale")
                    });
                    // No host waits yet, and other pools wait for this one.
                    superblocks.membership.set_patience(timeouts.outage.min(timeouts.silence));
                    Patrol::start(&superblocks.membership, timeouts, is_stopping);
                    engine.keepers.borrow_mut().insert(
                        tag,
                        keeper.on(&superblocks.membership, superblocks.sets(catalog.vital_groups())),
                    );
                    return Ok((catalog, superblocks));
                }
                // The pool may be able to do without a device that twice takes no claim.
                Err(Error::Device { device, error })
                    if admission.allows_absence && devices.iter().any(|given| given.name() == device) =>
                {
                    if suspects.contains(&device) {
                        devices.retain(|given| given.name() != device);
                    }
                    suspects.push(device.clone());
                    fault = Some(Error::Device { device, error });
                }
                Err(error @ (Error::Incomplete(_) | Error::Invalid(_))) => return Err(fault.unwrap_or(error)),
                Err(error) => return Err(error),
            }
        }
    });
    claim.await?
}

/// Returns `None` if the catalog is another once the devices are claimed. A device that fails just then may have
/// been the only one with the newest.
async fn claim_with(
    devices: &[Arc<dyn Device>],
    (own, number): (Identity, u8),
    sightings: &Sightings,
    (admission, absence): (Admission, Absence),
    key: Option<&PoolKey>,
) -> Result<Option<(Catalog, Superblocks, Keeper)>, Error> {
    // Nothing is written to devices that cannot be opened anyway.
    let (catalog, mut superblocks) = glance(devices, &own, admission.allows_absence, key).await?;
    absence.check(&catalog, &superblocks)?;
    check_memory(catalog.geometry.memory_bytes(), admission.memory_available)?;
    let members = superblocks.devices();
    let survey = Survey::take(&members).await?.recalling(sightings);
    if let Some(successor) = survey.successor(&own).filter(|_| !admission.takes_over) {
        return Err(Error::Conflict(format!(
            "the node {:?} has taken the pool over; `tierline pool open` takes it back, and `tierline pool \
             release` forgets it",
            successor.name()
        )));
    }
    let fence = async {
        if catalog.failover.is_some() {
            superblocks.reserve(number).await;
        }
    };
    let keeper = survey.claim_after(own, fence).await?;
    let is_claimed =
        |member: &Member| catalog.members().any(|claimed| claimed.uuid == member.uuid && !claimed.failed);
    let is_same = |(new, _): &(Catalog, _)| {
        new.members().all(|member| member.failed || is_claimed(member)) && new.geometry == catalog.geometry
    };
    let claimed = devices.iter().filter(|device| members.iter().any(|member| member.name() == device.name()));
    let loaded =
        Superblocks::load(claimed.cloned().collect(), keeper.lease.clone(), admission.allows_absence, key)
            .await;
    let loaded = loaded.and_then(|loaded| absence.check(&loaded.0, &loaded.1).map(|()| loaded));
    match loaded.map(|loaded| Some(loaded).filter(is_same)) {
        Ok(Some((catalog, mut loaded))) => {
            loaded.reserved = superblocks.reserved;
            Ok(Some((catalog, loaded, keeper)))
        }
        other => {
            keeper.release(members).await;
            reservation::release(&superblocks.reserved_devices(), number).await;
            other.map(|_| None)
        }
    }
}

/// Loads the labels and superblocks of a pool that another node may be writing to, which can make them look wrong.
pub async fn glance(
    devices: &[Arc<dyn Device>],
    own: &Identity,
    allows_absence: bool,
    key: Option<&PoolKey>,
) -> Result<(Catalog, Superblocks), Error> {
    let loaded = Superblocks::load(devices.to_vec(), Lease::none(), allows_absence, key).await;
    if let Err(Error::Conflict(_) | Error::Damaged(_)) = loaded {
        Survey::take(devices).await?.await_vacancy(own).await?;
    }
    loaded
}

/// The first of the sets takes the heartbeats from now on.
pub(crate) async fn heartbeat_on(pool: &Pool, sets: Vec<Set>) -> Result<(), Error> {
    let (tag, membership) = (pool.tag, pool.superblocks.membership.clone());
    let replace = pool.node.on(0, async move |engine| {
        let mut old = engine.keepers.borrow_mut().remove(&tag).ok_or(Error::Lost)?;
        // Two writes of one page must not be in flight together.
        old.stop().await;
        engine.keepers.borrow_mut().insert(tag, old.on(&membership, sets));
        Ok(())
    });
    replace.await?
}

pub(crate) async fn release(pool: Pool) -> Result<(), Error> {
    let (tag, superblocks, number) = (pool.tag, pool.superblocks, pool.node.failover_number);
    let release = pool.node.on(0, async move |engine| {
        let keeper = engine.keepers.borrow_mut().remove(&tag);
        if let Some(keeper) = keeper {
            keeper.release(superblocks.devices()).await;
        }
        reservation::release(&superblocks.reserved_devices(), number).await;
    });
    release.await
}

pub(crate) async fn erase(pool: Pool) -> Result<(), Error> {
    let (tag, superblocks, number) = (pool.tag, pool.superblocks, pool.node.failover_number);
    let erase = pool.node.on(0, async move |engine| {
        let held = superblocks.lease().await_valid().await;
        let keeper = engine.keepers.borrow_mut().remove(&tag);
        if let Some(mut keeper) = keeper {
            keeper.stop().await;
        }
        superblocks.membership.end_patrol();
        held.map_err(|_| Error::Lost)?;
        let erased = superblocks.erase().await;
        reservation::release(&superblocks.reserved_devices(), number).await;
        erased
    });
    erase.await?
}
