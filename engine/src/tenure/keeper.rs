//! Renewing the lease of an open pool.
//!
//! Another node may open the pool without some of its devices. So beats count only when they are on so many of a
//! set that it cannot do without them all.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use futures::future::join_all;
use tierline_reactor::device::{Channel, Device, IoError};
use tierline_reactor::time::{self, Instant};
use tierline_reactor::{Buffer, random, spawn};

use super::BEAT_INTERVAL;
use crate::address::BLOCK_BYTES;
use crate::format::lease::{BEAT_OFFSET, CLAIM_OFFSET, Mark, Page};
use crate::lease::{Lease, POLL_INTERVAL, TERM};
use crate::raid::head::write;
use crate::raid::{BAD_SECTOR, Drive, Fence, Roster, Set, read_sectors};

/// One set takes the beats, and the others stand by for when it fails or hangs.
const SETS_MAX: usize = 3;
/// How often a drive with a damaged claim waits for the others to renew a lease that has run out.
const DOUBTFUL_BEATS_MAX: u32 = 3;

/// Beats until it is dropped.
pub struct Keeper {
    pub lease: Arc<Lease>,
    pub claim: Mark,
    witnesses: Vec<Rc<Witness>>,
}

/// A set of drives, and when the last beat that each confirmed began.
struct Panel {
    roster: Arc<Roster>,
    set: Set,
    confirmed: Vec<Cell<Option<Instant>>>,
    stands_by: bool,
}

struct Witness {
    panel: Rc<Panel>,
    seat: usize,
    channel: Rc<dyn Channel>,
    claim: Mark,
    doubtful_beats: Cell<u32>,
}

impl Keeper {
    /// It does not beat until [`Self::on`].
    pub(super) fn start(claim: Mark, beat_began: Instant) -> Self {
        Self { lease: Lease::until((beat_began + TERM).0, u64::MAX), claim, witnesses: Vec::new() }
    }

    /// A keeper of the same lease that beats on these.
    pub fn on(&self, roster: &Arc<Roster>, sets: Vec<Set>) -> Self {
        let (mut witnesses, last) = (Vec::new(), sets.len() - 1);
        // With the last among them, a pool with a cache has some that are not SSDs.
        for (index, set) in
            sets.into_iter().enumerate().filter(|(index, _)| *index < SETS_MAX - 1 || *index == last)
        {
            let confirmed = vec![Cell::new(None); set.drives.len()];
            let panel = Rc::new(Panel { roster: roster.clone(), set, confirmed, stands_by: index > 0 });
            for (seat, drive) in panel.set.drives.iter().enumerate() {
                let witness = Rc::new(Witness {
                    panel: panel.clone(),
                    seat,
                    channel: drive.channel(),
                    claim: self.claim,
                    doubtful_beats: Cell::new(0),
                });
                spawn(beat_continually(Rc::downgrade(&witness)));
                witnesses.push(witness);
            }
        }
        Self { lease: self.lease.clone(), claim: self.claim, witnesses }
    }

    /// Ends the beats, and waits for any in flight to a drive that has not failed.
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
            join_all(devices.iter().map(async |device| write(&**device, &[(BEAT_OFFSET, &page)]).await))
                .await;
        }
    }
}

async fn beat_continually(witness: Weak<Witness>) {
    let mut page = Buffer::zeroed(BLOCK_BYTES);
    let mut count = u64::from_le_bytes(random::bytes());
    let is_of_use =
        |witness: &Rc<Witness>| !witness.panel.roster.lease.is_lost() && !witness.drive().is_failed();
    while let Some(witness) = witness.upgrade().filter(is_of_use) {
        let roster = witness.panel.roster.clone();
        let beat = async || witness.beat(count, &mut page).await;
        let is_missed = witness.is_due() && roster.retry(witness.drive(), Fence::None, beat).await.is_err();
        drop(witness);
        if roster.is_recorded() {
            // It would keep the devices of a closed pool open during the sleep.
            drop(roster);
        } else {
            // This must not hold up the beats, which it may need. The next one tries again.
            spawn(async move { _ = roster.record_unless_begun().await });
        }
        count = count.wrapping_add(1);
        // The patrol must go on hearing of a drive that takes no beats.
        time::sleep(if is_missed { BEAT_INTERVAL / 4 } else { BEAT_INTERVAL }).await;
    }
}

impl Panel {
    /// How many drives have to confirm. Failures count once another node would learn of them.
    fn quorum(&self) -> usize {
        let failures = self.set.failures();
        (self.set.tolerance + 1).saturating_sub(if self.roster.is_recorded() { failures } else { 0 }).max(1)
    }

    fn confirm(&self, seat: usize, began: Instant) {
        self.confirmed[seat].set(Some(began));
        self.roster.lease.note_beat(began);
        let sound = self.set.drives.iter().zip(&self.confirmed).filter(|(drive, _)| !drive.is_failed());
        let (beats, quorum) = (sound.filter_map(|(_, began)| began.get()), self.quorum());
        let agreed =
            beats.clone().filter(|began| beats.clone().filter(|other| other >= began).count() >= quorum);
        agreed.max().inspect(|began| self.roster.lease.renew(*began));
    }
}

impl Witness {
    fn drive(&self) -> &Drive {
        &self.panel.set.drives[self.seat]
    }

    fn is_due(&self) -> bool {
        let Panel { roster, set, stands_by, .. } = &*self.panel;
        let ahead = set.drives[..self.seat].iter().filter(|drive| !drive.is_failed()).count();
        (!stands_by && ahead < self.panel.quorum()) || roster.lease.remaining() < TERM - 2 * BEAT_INTERVAL
    }

    async fn beat(&self, count: u64, page: &mut [u8]) -> Result<(), IoError> {
        let (began, lease) = (time::now(), &self.panel.roster.lease);
        Mark { count, ..self.claim }.encode_into(page);
        self.write(BEAT_OFFSET, page).await?;
        let found = match read_sectors(&*self.channel, CLAIM_OFFSET, page).await {
            Err(BAD_SECTOR) => Page::Damaged,
            read => read.map(|()| Page::decode(page))?,
        };
        let doubtful_beats = self.doubtful_beats.take();
        match found {
            Page::Marked(claim) if claim == self.claim => self.panel.confirm(self.seat, began),
            Page::Marked(_) => lease.lose(),
            // It cannot hide another node's claim, as we have not been silent for long enough.
            _ if lease.is_valid() => {
                self.panel.confirm(self.seat, began);
                self.panel.roster.note_damage(self.drive());
                self.claim.encode_into(page);
                self.write(CLAIM_OFFSET, page).await?;
            }
            _ if doubtful_beats < DOUBTFUL_BEATS_MAX => self.doubtful_beats.set(doubtful_beats + 1),
            _ if self.panel.roster.fail(self.drive(), "its claim is unreadable") => {}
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
