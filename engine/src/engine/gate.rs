//! How a host's request gets to its volume: past its limits, and past management, which may hold requests back for a
//! moment to give the volume another layer or another pool.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use tierline_reactor::device::IoError;
use tierline_reactor::sync::Signal;
use tierline_reactor::time::{self, Instant};

use super::{Engine, OpenVolume, VolumeHandle};
use crate::Failure;
use crate::address::SECTOR_BYTES;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// It moves no data, and no limit applies.
    Query,
    Read,
    Write,
    Discard,
}

impl Effect {
    fn is_change(self) -> bool {
        matches!(self, Self::Write | Self::Discard)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Hold {
    #[default]
    Nothing,
    Changes,
    Everything,
    /// The devices may say that its data is elsewhere, so it fails all I/O until the pool is opened again.
    ForGood,
}

#[derive(Default)]
pub(super) struct Gate {
    hold: Cell<Hold>,
    /// The requests that have passed: others, and changes.
    inside: [Cell<u32>; 2],
    changed: Signal,
}

impl Gate {
    fn holds(&self, is_change: bool) -> bool {
        self.hold.get() == Hold::Everything || (is_change && self.hold.get() == Hold::Changes)
    }

    pub fn set(&self, hold: Hold) {
        self.hold.update(|old| if old == Hold::ForGood { old } else { hold });
        self.changed.notify();
    }

    /// Waits until no request of the kinds that it holds back is inside.
    pub async fn drain(&self) {
        let is_clear = |is_change| !self.holds(is_change) || self.inside[usize::from(is_change)].get() == 0;
        self.changed.until(|| is_clear(false) && is_clear(true)).await;
    }
}

/// A request in flight.
pub(super) struct Ticket {
    pub volume: Rc<OpenVolume>,
    /// When it came, and when its limits let it start.
    pub times: (Instant, Instant),
    effect: Effect,
    bytes: Range<u64>,
    era: Option<u64>,
    is_inside: bool,
    /// The same request's, before it had to start again. A fence that waits for that must wait for this.
    _earlier: Option<Box<Ticket>>,
}

impl Ticket {
    /// For a change that has been admitted before, and has left to wait for other nodes.
    pub async fn reenter(volume: &Rc<OpenVolume>, bytes: Range<u64>) -> Result<Self, Failure> {
        let (volume, (times, era, is_inside, _earlier)) = (volume.clone(), Default::default());
        let mut ticket = Self { volume, times, effect: Effect::Write, bytes, era, is_inside, _earlier };
        if ticket.enter().await? { Ok(ticket) } else { Err(Failure::Gone) }
    }

    /// Management no longer waits for it, but a fence does.
    pub fn leave(&mut self) {
        let (volume, is_change) = (&self.volume, self.effect.is_change());
        if std::mem::take(&mut self.is_inside) {
            if is_change && let Some(backlog) = &mut *volume.backlog.borrow_mut() {
                backlog.note(self.bytes.clone());
            }
            volume.gate.inside[usize::from(is_change)].update(|count| count - 1);
            volume.gate.changed.notify();
        }
    }

    /// Says whether the volume is still there.
    async fn enter(&mut self) -> Result<bool, Failure> {
        let (gate, is_change) = (&self.volume.gate, self.effect.is_change());
        if gate.holds(is_change) {
            gate.changed.until(|| !gate.holds(is_change)).await;
        }
        if gate.hold.get() == Hold::ForGood {
            let failure = IoError::IO.into();
            self.volume.count_failure(&failure);
            return Err(failure);
        }
        self.is_inside = !self.volume.is_detached.get();
        gate.inside[usize::from(is_change)].update(|count| count + u32::from(self.is_inside));
        Ok(self.is_inside)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.era.inspect(|era| self.volume.changes.end(*era));
        self.leave();
    }
}

impl Engine {
    /// The volume that hosts know by a handle, wherever it has moved since.
    pub(super) fn follow(&self, handle: VolumeHandle) -> Result<Rc<OpenVolume>, Failure> {
        self.open_volume(handle)
            .or_else(|gone| self.open_volume(*self.forwards.borrow().get(&handle).ok_or(gone)?))
    }

    pub(super) fn open_volume(&self, handle: VolumeHandle) -> Result<Rc<OpenVolume>, Failure> {
        self.volumes.borrow().get(&handle).cloned().ok_or(Failure::Gone)
    }

    pub(super) fn admit(
        &self,
        handle: VolumeHandle,
        effect: Effect,
        offset: u64,
        len: u64,
    ) -> impl Future<Output = Result<Ticket, Failure>> {
        self.admit_after(None, handle, effect, offset, len)
    }

    /// Has a request that was interrupted wait at the gate.
    pub(super) async fn readmit(&self, handle: VolumeHandle, mut ticket: Ticket) -> Result<Ticket, Failure> {
        ticket.leave();
        tierline_reactor::yield_now().await;
        if ticket.enter().await? {
            return Ok(ticket);
        }
        let (effect, Range { start, end }) = (ticket.effect, ticket.bytes.clone());
        self.admit_after(Some(ticket.into()), handle, effect, start, end - start).await
    }

    async fn admit_after(
        &self,
        mut earlier: Option<Box<Ticket>>,
        handle: VolumeHandle,
        effect: Effect,
        offset: u64,
        len: u64,
    ) -> Result<Ticket, Failure> {
        loop {
            let (volume, now) = (self.follow(handle)?, time::recent());
            let end = offset.checked_add(len).filter(|end| *end <= volume.size_bytes.get());
            let end =
                end.filter(|_| (offset | len).is_multiple_of(SECTOR_BYTES as u64)).ok_or(Failure::Range)?;
            if effect.is_change() && volume.is_snapshot {
                return Err(Failure::ReadOnly);
            }
            let (era, bytes) = (effect.is_change().then(|| volume.changes.begin()), offset..end);
            let mut ticket =
                Ticket { volume, times: (now, now), effect, bytes, era, is_inside: false, _earlier: earlier };
            if effect != Effect::Query && ticket.volume.has_limits() {
                ticket.times = ticket.volume.throttle(if effect == Effect::Discard { 0 } else { len }).await;
            }
            if ticket.enter().await? {
                return Ok(ticket);
            }
            earlier = Some(ticket.into());
        }
    }
}
