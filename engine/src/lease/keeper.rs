//! Renewing the lease of an open pool.

use std::rc::{Rc, Weak};
use std::sync::Arc;

use futures::future::join_all;
use tierline_reactor::device::{Channel, Device, IoError};
use tierline_reactor::time::{self, Instant};
use tierline_reactor::{Buffer, random, spawn};

use super::{BEAT_INTERVAL, Lease, POLL_INTERVAL, TERM};
use crate::address::BLOCK_BYTES;
use crate::format::lease::{BEAT_OFFSET, CLAIM_OFFSET, Mark, Page};
use crate::pool::head::write;

/// One device takes the beats, and the others stand by for when it fails or hangs.
const WITNESSES_MAX: usize = 3;

/// Beats until it is dropped.
pub struct Keeper {
    pub lease: Arc<Lease>,
    pub claim: Mark,
    witnesses: Vec<Rc<Witness>>,
}

struct Witness {
    channel: Rc<dyn Channel>,
    lease: Arc<Lease>,
    claim: Mark,
    stands_by: bool,
}

impl Keeper {
    pub(super) fn start(devices: &[Arc<dyn Device>], claim: Mark, beat_began: Instant) -> Self {
        Self::with_lease(Lease::until((beat_began + TERM).0, u64::MAX), claim, devices)
    }

    /// A keeper of the same lease that beats on other devices.
    pub fn on(&self, devices: &[Arc<dyn Device>]) -> Self {
        Self::with_lease(self.lease.clone(), self.claim, devices)
    }

    fn with_lease(lease: Arc<Lease>, claim: Mark, devices: &[Arc<dyn Device>]) -> Self {
        let witness = |(index, device): (usize, &Arc<dyn Device>)| {
            let witness = Rc::new(Witness {
                channel: device.channel(),
                lease: lease.clone(),
                claim,
                stands_by: index > 0,
            });
            spawn(beat_continually(Rc::downgrade(&witness)));
            witness
        };
        // With the last among them, a pool with a cache has one that is not an SSD.
        let last = devices.len() - 1;
        let witnesses =
            devices.iter().enumerate().filter(|(index, _)| *index < WITNESSES_MAX - 1 || *index == last);
        Self { witnesses: witnesses.map(witness).collect(), lease, claim }
    }

    /// Ends the beats, and waits for any in flight.
    pub async fn stop(&mut self) {
        let witnesses: Vec<_> = self.witnesses.drain(..).map(|witness| Rc::downgrade(&witness)).collect();
        while witnesses.iter().any(|witness| witness.strong_count() > 0) {
            time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Lets any node have the pool without waiting. No write may be in flight.
    pub async fn release<'a>(mut self, devices: impl Iterator<Item = &'a Arc<dyn Device>>) {
        self.stop().await;
        if !self.lease.is_lost() {
            self.lease.lose();
            let page = Mark { released: true, ..self.claim }.encode();
            // If a device fails, the next node only has to wait.
            join_all(devices.map(async |device| write(&**device, &[(BEAT_OFFSET, &page)]).await)).await;
        }
    }
}

async fn beat_continually(witness: Weak<Witness>) {
    let mut page = Buffer::zeroed(BLOCK_BYTES);
    let mut count = u64::from_le_bytes(random::bytes());
    loop {
        let Some(witness) = witness.upgrade().filter(|witness| !witness.lease.is_lost()) else { return };
        if !witness.stands_by || witness.lease.remaining() < TERM - 2 * BEAT_INTERVAL {
            // A beat that fails renews nothing, which is all that it needs to do.
            let _ = witness.beat(count, &mut page).await;
        }
        drop(witness);
        count = count.wrapping_add(1);
        time::sleep(BEAT_INTERVAL).await;
    }
}

impl Witness {
    async fn beat(&self, count: u64, page: &mut [u8]) -> Result<(), IoError> {
        let began = time::now();
        Mark { count, ..self.claim }.encode_into(page);
        self.channel.write(BEAT_OFFSET, page).await?;
        self.channel.read(CLAIM_OFFSET, page).await?;
        match Page::decode(page) {
            Page::Marked(claim) if claim == self.claim => self.lease.renew(began),
            // It cannot hide another node's claim, as we have not been silent for long enough.
            Page::Damaged if self.lease.is_valid() => self.lease.renew(began),
            _ => self.lease.lose(),
        }
        Ok(())
    }
}
