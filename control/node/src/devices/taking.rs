//! Taking the devices that a command names, so that no pool of this node and no other command has them too.

use super::{key_of, parse};
use std::sync::Arc;

use futures::future::join_all;
use tierline_api_types::Erase;
use tierline_config::DeviceSpec;
use tierline_format::{Error, Label, Member, NODE_CACHE_UUID};
use tierline_pool::NewDevices;
use tierline_reactor::device::Device;
use tierline_system::disks::{Footprint, blocking};

use super::Devices;
use super::members::check_durable;
use crate::actor::handle::PoolHandle;
use crate::claims::{Claim, Key};
use crate::manager::Manager;

/// Claims devices, together with the command's other `keys`.
async fn claim(manager: &Manager, specs: &[DeviceSpec], mut keys: Vec<Key>) -> Result<Claim, Error> {
    let specs = specs.to_vec();
    let of_devices = blocking(move || {
        let mut keys = Vec::new();
        for spec in &specs {
            keys.extend(key_of(spec)?);
            keys.extend(matches!(spec, DeviceSpec::Unit(..)).then_some(Key::SharedSsds));
            let is_unidentified = match spec.base() {
                DeviceSpec::Path(path) => {
                    Footprint::at(path).is_some_and(|footprint| !footprint.is_identified())
                }
                base => matches!(base, DeviceSpec::Spdk(_)),
            };
            keys.extend(is_unidentified.then_some(Key::UnidentifiedDisks));
        }
        Ok::<_, Error>(keys)
    });
    keys.extend(of_devices.await??);
    manager.claims.claim(keys).await
}

/// Claims the right to change a set of shared SSDs, and the SSDs that the command names.
pub async fn shared_ssds(manager: &Manager, names: &[String]) -> Result<Claim, Error> {
    // Opening them refuses what is wrong with a name.
    let specs = names.iter().filter_map(|name| name.parse().ok()).filter(|spec| key_of(spec).is_ok());
    claim(manager, &Vec::from_iter(specs), vec![Key::SharedSsds]).await
}

/// Opens devices that are to be formatted, unless something uses them by any path. `check` runs once the command has
/// its `keys`, and before any device is opened.
pub async fn for_formatting(
    manager: &Manager,
    names: &[String],
    keys: Vec<Key>,
    check: impl FnOnce() -> Result<(), Error>,
) -> Result<(Devices, Claim), Error> {
    let (specs, opener) = (parse(names).await?, &manager.devices);
    let mut claim = claim(manager, &specs, keys).await?;
    check()?;
    let turn = opener.take_bdev_turn(&specs).await;
    let devices = opener.open_specs(&specs).await?;
    drop(turn);
    check_foreign(manager, &mut claim, &devices).await?;
    let probes = specs.iter().zip(devices).map(|(spec, device)| opener.prepare_to_format(spec, device));
    Ok((join_all(probes).await.into_iter().collect::<Result<_, _>>()?, claim))
}

/// The same for devices that are to join a pool.
pub async fn for_pool(
    manager: &Manager,
    pool: &PoolHandle,
    names: &[String],
    erase: Erase,
) -> Result<(NewDevices, Claim), Error> {
    let (devices, claim) =
        for_formatting(manager, names, Vec::new(), || check_durable(&pool.view()?.catalog, names)).await?;
    Ok((NewDevices { devices, force: erase.force, discard_dirty_data: erase.discard_dirty_data }, claim))
}

/// Opens the devices of a pool that is to be opened or checked. The claim keeps that pool's actor from opening it.
pub async fn members(
    manager: &Manager,
    names: &[String],
    allows_absence: bool,
) -> Result<(Devices, Claim), Error> {
    let specs = parse(names).await?;
    let mut claim = claim(manager, &specs, Vec::new()).await?;
    let devices = manager.devices.open_members(specs, allows_absence).await?;
    check_foreign(manager, &mut claim, &devices).await?;
    Ok((devices, claim))
}

/// Refuses what an open pool or the node cache has, by its label. The lease cannot tell a node from itself, and a
/// second path to a disk is not locked. The claim then keeps the pools that have labels here from being opened.
pub async fn check_foreign(
    manager: &Manager,
    claim: &mut Claim,
    devices: &[Arc<dyn Device>],
) -> Result<(), Error> {
    let mut labels = Vec::new();
    for device in devices {
        labels
            .extend(manager.devices.labels_on(device).await?.into_iter().map(|label| (device.name(), label)));
    }
    // A refusal need not wait for the claim.
    labels.iter().try_for_each(|(name, label)| check_label(manager, name, label))?;
    claim.extend(labels.iter().map(|(_, label)| Key::Pool(label.pool)).collect()).await?;
    labels.iter().try_for_each(|(name, label)| check_label(manager, name, label))
}

fn check_label(manager: &Manager, name: &str, label: &Label) -> Result<(), Error> {
    let is_it = |member: &Member| member.uuid == label.device && !member.failed;
    if let Some(pool) = manager.pools.views().iter().find(|pool| pool.catalog.members().any(is_it)) {
        return Err(Error::Conflict(format!(
            "{name} is a device of the open pool {}, or a copy of one; release or destroy that pool first",
            pool.catalog.name
        )));
    } else if label.pool == NODE_CACHE_UUID
        && manager.node_cache.members().iter().any(|member| member.uuid == label.device)
    {
        return Err(Error::Conflict(format!(
            "{name} is a device of the node cache, or a copy of one; run `tierline node-cache remove` first"
        )));
    }
    Ok(())
}
