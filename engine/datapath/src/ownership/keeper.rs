//! Renewing the lease of an open pool.
//!
//! Another node may open the pool without some of its devices. So heartbeats count only when they are on so many of a
//! set that it cannot do without them all.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use futures::future::join_all;
use tierline_format::address::BLOCK_BYTES;
use tierline_format::lease::{CLAIM_OFFSET, HEARTBEAT_OFFSET, Mark, Page};
use tierline_reactor::device::{Channel, Device, IoError, RESERVATION_CONFLICT};
use tierline_reactor::time::{self, Instant};
use tierline_reactor::{Buffer, random, spawn};

use super::HEARTBEAT_INTERVAL;
use crate::ownership::lease::{Lease, POLL_INTERVAL, TERM};
use crate::raid::superblocks::write;
use crate::raid::{BAD_SECTOR, Drive, Fence, Membership, Set, read_sectors};

/// One set takes the heartbeats, and the others stand by for when it fails or hangs.
const SETS_MAX: usize = 3;
/// How often a drive with a damaged claim waits for the others to renew a lease that has run out.
const DOUBTFUL_HEARTBEATS_MAX: u32 = 3;

/// Writes heartbeats until it is dropped.
pub struct Keeper {
    pub lease: Arc<Lease>,
    pub claim: Mark,
    witnesses: Vec<Rc<Witness>>,
}

/// A set of drives, and when the last heartbeat that each confirmed began.
struct Panel {
    membership: Arc<Membership>,
    set: Set,
    confirmed: Vec<Cell<Option<Instant>>>,
    stands_by: bool,
}

struct Witness {
    panel: Rc<Panel>,
    member_slot: usize,
    channel: Rc<dyn Channel>,
    claim: Mark,
    doubtful_heartbeats: Cell<u32>,
}

impl Keeper {
    /// It writes no heartbeat until [`Self::on`].
    pub(super) fn start(claim: Mark, heartbeat_began: Instant) -> Self {
        Self { lease: Lease::until((heartbeat_began + TERM).0, u64::MAX), claim, witnesses: Vec::new() }
    }

    /// A keeper of the same lease that writes its heartbeats to these.
    pub fn on(&self, membership: &Arc<Membership>, sets: Vec<Set>) -> Self {
        let (mut witnesses, last) = (Vec::new(), sets.len() - 1);
        // With the last among them, a pool with a cache has some that are not SSDs.
        for (index, set) in
            sets.into_iter().enumerate().filter(|(index, _)| *index < SETS_MAX - 1 || *index == last)
        {
            let confirmed = vec![Cell::new(None); set.drives.len()];
            let panel =
                Rc::new(Panel { membership: membership.clone(), set, confirmed, stands_by: index > 0 });
            for (member_slot, drive) in panel.set.drives.iter().enumerate() {
                let witness = Rc::new(Witness {
                    panel: panel.clone(),
                    member_slot,
                    channel: drive.channel(),
                    claim: self.claim,
                    doubtful_heartbeats: Cell::new(0),
                });
                spawn(heartbeat_continually(Rc::downgrade(&witness)));
                witnesses.push(witness);
            }
        }
        Self { lease: self.lease.clone(), claim: self.claim, witnesses }
    }

    /// Ends the heartbeats, and waits for any in flight to a drive that has not failed.
    pub async fn stop(&mut self) {
        let witnesses: Vec<_> = self.witnesses.drain(..).map(|witness| Rc::downgrade(&witness)).collect();
        while witnesses.iter().filter_map(Weak::upgrade).any(|witness| !witness.drive().is_failed()) {
            time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Lets any node have the pool without waiting. No write may be in flight.
    pub async fn release(mut self, devices: Vec<Arc<dyn Device>>) {
        self.stop().await;
        if !self.lease.is_lost() {
            self.lease.lose();
            let page = Mark { released: true, ..self.claim }.encode();
            // If a device fails, the next node only has to wait.
            join_all(devices.iter().map(async |device| write(&**device, &[(HEARTBEAT_OFFSET, &page)]).await))
                .await;
        }
    }
}

async fn heartbeat_continually(witness: Weak<Witness>) {
    let mut page = Buffer::zeroed(BLOCK_BYTES);
    let mut count = u64::from_le_bytes(random::bytes());
    let is_of_use =
        |witness: &Rc<Witness>| !witness.panel.membership.lease.is_lost() && !witness.drive().is_failed();
    while let Some(witness) = witness.upgrade().filter(is_of_use) {
        let membership = witness.panel.membership.clone();
        let heartbeat = async || witness.heartbeat(count, &mut page).await;
        let is_missed =
            witness.is_due() && membership.retry(witness.drive(), Fence::None, heartbeat).await.is_err();
        drop(witness);
        if membership.is_recorded() {
            // It would keep the devices of a closed pool open during the sleep.
            drop(membership);
        } else {
            // This must not hold up the heartbeats, which it may need. The next one tries again.
            spawn(async move { _ = membership.record_unless_begun().await });
        }
        count = count.wrapping_add(1);
        // The patrol must go on hearing of a drive that takes no heartbeats.
        time::sleep(if is_missed { HEARTBEAT_INTERVAL / 4 } else { HEARTBEAT_INTERVAL }).await;
    }
}

impl Panel {
    /// How many drives have to confirm. Failures count once another node would learn of them.
    fn quorum(&self) -> usize {
        let failures = self.set.failures();
        (self.set.tolerance + 1)
            .saturating_sub(if self.membership.is_recorded() { failures } else { 0 })
            .max(1)
    }

    fn confirm(&self, member_slot: usize, began: Instant) {
        self.confirmed[member_slot].set(Some(began));
        self.membership.lease.note_heartbeat(began);
        let sound = self.set.drives.iter().zip(&self.confirmed).filter(|(drive, _)| !drive.is_failed());
        let (heartbeats, quorum) = (sound.filter_map(|(_, began)| began.get()), self.quorum());
        let agreed = heartbeats
            .clone()
            .filter(|began| heartbeats.clone().filter(|other| other >= began).count() >= quorum);
        agreed.max().inspect(|began| self.membership.lease.renew(*began));
    }
}

impl Witness {
    fn drive(&self) -> &Drive {
        &self.panel.set.drives[self.member_slot]
    }

    fn is_due(&self) -> bool {
        let Panel { membership, set, stands_by, .. } = &*self.panel;
        let ahead = set.drives[..self.member_slot].iter().filter(|drive| !drive.is_failed()).count();
        (!stands_by && ahead < self.panel.quorum())
            || membership.lease.remaining() < TERM - 2 * HEARTBEAT_INTERVAL
    }

    async fn heartbeat(&self, count: u64, page: &mut [u8]) -> Result<(), IoError> {
        let (began, lease) = (time::now(), &self.panel.membership.lease);
        Mark { count, ..self.claim }.encode_into(page);
        let written = self.write(HEARTBEAT_OFFSET, page).await;
        if written == Err(RESERVATION_CONFLICT)
            && read_sectors(&*self.channel, CLAIM_OFFSET, page).await.is_ok()
            && matches!(Page::decode(page), Page::Marked(claim) if claim != self.claim)
        {
            lease.lose();
        }
        written?;
        let found = match read_sectors(&*self.channel, CLAIM_OFFSET, page).await {
            Err(BAD_SECTOR) => Page::Damaged,
            read => read.map(|()| Page::decode(page))?,
        };
        let doubtful_heartbeats = self.doubtful_heartbeats.take();
        match found {
            Page::Marked(claim) if claim == self.claim => self.panel.confirm(self.member_slot, began),
            Page::Marked(_) => lease.lose(),
            // It cannot hide another node's claim, as we have not been silent for long enough.
            _ if lease.is_valid() => {
                self.panel.confirm(self.member_slot, began);
                self.panel.membership.note_damage(self.drive());
                self.claim.encode_into(page);
                self.write(CLAIM_OFFSET, page).await?;
            }
            _ if doubtful_heartbeats < DOUBTFUL_HEARTBEATS_MAX => {
                self.doubtful_heartbeats.set(doubtful_heartbeats + 1)
            }
            _ if self.panel.membership.fail(self.drive(), "its claim is unreadable") => {}
            _ => lease.lose(),
        }
        Ok(())
    }

    async fn write(&self, offset: u64, page: &[u8]) -> Result<(), IoError> {
        // Unlike a read, a write that meets a bad sector has to be repeated.
        self.channel
            .write(offset, page)
            .await
            .map_err(|error| if error == BAD_SECTOR { IoError::IO } else { error })
    }
}
