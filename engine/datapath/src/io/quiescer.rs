//! How a host's request gets to its volume: past its limits, and past management, which may hold requests back for a
//! moment to give the volume another layer or another pool.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use tierline_format::Failure;
use tierline_format::address::SECTOR_BYTES;
use tierline_reactor::device::IoError;
use tierline_reactor::sync::Signal;
use tierline_reactor::time::{self, Instant};

use super::{Engine, OpenVolume, VolumeHandle};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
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
pub enum Quiesce {
    #[default]
    Nothing,
    Changes,
    Everything,
    /// The devices may say that its data is elsewhere, so it fails all I/O until the pool is opened again.
    ForGood,
}

#[derive(Default)]
pub(super) struct Quiescer {
    quiesce: Cell<Quiesce>,
    /// The requests that have passed: others, and changes.
    inside: [Cell<u32>; 2],
    changed: Signal,
}

impl Quiescer {
    fn holds_back(&self, is_change: bool) -> bool {
        self.quiesce.get() == Quiesce::Everything || (is_change && self.quiesce.get() == Quiesce::Changes)
    }

    pub fn set(&self, quiesce: Quiesce) {
        self.quiesce.update(|old| if old == Quiesce::ForGood { old } else { quiesce });
        self.changed.notify();
    }

    /// Waits until no request of the kinds that it holds back is inside.
    pub async fn drain(&self) {
        let is_clear =
            |is_change| !self.holds_back(is_change) || self.inside[usize::from(is_change)].get() == 0;
        self.changed.until(|| is_clear(false) && is_clear(true)).await;
    }
}

/// A request in flight.
pub struct InFlight {
    pub volume: Rc<OpenVolume>,
    /// When it came, and when its limits let it start.
    pub times: (Instant, Instant),
    effect: Effect,
    bytes: Range<u64>,
    period: Option<u64>,
    is_inside: bool,
    /// The same request's, before it had to start again. A fence that waits for that must wait for this.
    _earlier: Option<Box<InFlight>>,
}

impl InFlight {
    /// For a change that has been admitted before, and has left to wait for other nodes.
    pub async fn reenter(volume: &Rc<OpenVolume>, bytes: Range<u64>) -> Result<Self, Failure> {
        let (volume, (times, period, is_inside, _earlier)) = (volume.clone(), Default::default());
        let mut in_flight = Self { volume, times, effect: Effect::Write, bytes, period, is_inside, _earlier };
        if in_flight.enter().await? { Ok(in_flight) } else { Err(Failure::Gone) }
    }

    /// Management no longer waits for it, but a fence does.
    pub fn leave(&mut self) {
        let (volume, is_change) = (&self.volume, self.effect.is_change());
        if std::mem::take(&mut self.is_inside) {
            if is_change && let Some(backlog) = &mut *volume.backlog.borrow_mut() {
                backlog.note(self.bytes.clone());
            }
            volume.quiescer.inside[usize::from(is_change)].update(|count| count - 1);
            volume.quiescer.changed.notify();
        }
    }

    /// Says whether the volume is still there.
    async fn enter(&mut self) -> Result<bool, Failure> {
        let (quiescer, is_change) = (&self.volume.quiescer, self.effect.is_change());
        if quiescer.holds_back(is_change) {
            quiescer.changed.until(|| !quiescer.holds_back(is_change)).await;
        }
        if quiescer.quiesce.get() == Quiesce::ForGood {
            let failure = IoError::IO.into();
            self.volume.count_failure(&failure);
            return Err(failure);
        } else if is_change && self.volume.is_read_only.get() {
            return Err(Failure::ReadOnly);
        }
        self.is_inside = !self.volume.is_detached.get();
        quiescer.inside[usize::from(is_change)].update(|count| count + u32::from(self.is_inside));
        Ok(self.is_inside)
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.period.inspect(|period| self.volume.changes.end(*period));
        self.leave();
    }
}

impl Engine {
    /// The volume that hosts know by a handle, wherever it has moved since.
    #[doc(hidden)]
    pub fn follow(&self, handle: VolumeHandle) -> Result<Rc<OpenVolume>, Failure> {
        self.open_volume(handle)
            .or_else(|gone| self.open_volume(*self.forwards.borrow().get(&handle).ok_or(gone)?))
    }

    #[doc(hidden)]
    pub fn open_volume(&self, handle: VolumeHandle) -> Result<Rc<OpenVolume>, Failure> {
        self.volumes.borrow().get(&handle).cloned().ok_or(Failure::Gone)
    }

    #[doc(hidden)]
    pub fn admit(
        &self,
        handle: VolumeHandle,
        effect: Effect,
        offset: u64,
        len: u64,
    ) -> impl Future<Output = Result<InFlight, Failure>> {
        self.admit_after(None, handle, effect, offset, len)
    }

    /// Has a request that was interrupted wait until its volume is no longer quiesced.
    pub(super) async fn readmit(
        &self,
        handle: VolumeHandle,
        mut in_flight: InFlight,
    ) -> Result<InFlight, Failure> {
        in_flight.leave();
        tierline_reactor::yield_now().await;
        if in_flight.enter().await? {
            return Ok(in_flight);
        }
        let (effect, Range { start, end }) = (in_flight.effect, in_flight.bytes.clone());
        self.admit_after(Some(in_flight.into()), handle, effect, start, end - start).await
    }

    async fn admit_after(
        &self,
        mut earlier: Option<Box<InFlight>>,
        handle: VolumeHandle,
        effect: Effect,
        offset: u64,
        len: u64,
    ) -> Result<InFlight, Failure> {
        loop {
            let (volume, now) = (self.follow(handle)?, time::recent());
            let end = offset.checked_add(len).filter(|end| *end <= volume.size_bytes.get());
            let end =
                end.filter(|_| (offset | len).is_multiple_of(SECTOR_BYTES as u64)).ok_or(Failure::Range)?;
            let (period, bytes) = (effect.is_change().then(|| volume.changes.begin()), offset..end);
            let mut in_flight = InFlight {
                volume,
                times: (now, now),
                effect,
                bytes,
                period,
                is_inside: false,
                _earlier: earlier,
            };
            if effect != Effect::Query && in_flight.volume.has_limits() {
                in_flight.times =
                    in_flight.volume.throttle(if effect == Effect::Discard { 0 } else { len }).await;
            }
            if in_flight.enter().await? {
                return Ok(in_flight);
            }
            earlier = Some(in_flight.into());
        }
    }
}
