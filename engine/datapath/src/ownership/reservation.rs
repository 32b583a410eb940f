//! Fencing by the disks themselves. Unlike the lease, it holds for a node whose clock has stood still, and for a write that lingers.
//!
//! A node registers only as it opens a pool, or takes a disk into it. So one that has been preempted cannot come back unnoticed.

use std::sync::Arc;

use futures::future::join_all;
use tierline_reactor::device::{Device, RESERVATION_CONFLICT, Reservable, ReservationCommand};

/// A disk answers its first command after each reset or preemption with a unit attention.
const TRIES_MAX: usize = 4;
/// The two of a pair, and 0 for any other node.
const NODES: [u8; 3] = [0, 1, 2];

/// The first four bytes are `tier`.
pub fn key_of(node: u8) -> u64 {
    0x7469_6572 << 32 | u64::from(node)
}

async fn execute(disk: &dyn Reservable, node: u8, command: ReservationCommand) -> bool {
    for _ in 0..TRIES_MAX {
        match disk.execute(key_of(node), command).await {
            Ok(()) => return true,
            // Nobody has the key that was to be preempted.
            Err(RESERVATION_CONFLICT) => return matches!(command, ReservationCommand::Preempt(_)),
            Err(_) => {}
        }
    }
    false
}

/// Says whether only this node can write to the device from now on.
pub async fn reserve(device: &dyn Device, node: u8) -> bool {
    let Some(disk) = device.reservable() else { return false };
    let others =
        NODES.into_iter().filter(|other| *other != node).map(|it| ReservationCommand::Preempt(key_of(it)));
    for command in [ReservationCommand::Register, ReservationCommand::Reserve].into_iter().chain(others) {
        if !execute(&*disk, node, command).await {
            return false;
        }
    }
    true
}

/// It leaves another node's reservation alone.
pub async fn release(devices: &[Arc<dyn Device>], node: u8) {
    let disks = devices.iter().filter_map(|device| device.reservable());
    join_all(disks.map(async |disk| execute(&*disk, node, ReservationCommand::Unregister).await)).await;
}
