//! A group's devices as one reactor reaches them. A request that fails is repeated, and then fails its drive.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tierline_reactor::Buffer;
use tierline_reactor::device::{Batch, Channel, Device, DeviceStats, IoError, Metered};
use tierline_reactor::sync::Signal;

use super::lines::Scratch;
use super::{Drive, Roster, repeat};
use crate::address::{BLOCK_BYTES, block_bytes};
use crate::eras::Eras;
use crate::format::placement::{Line, Place, Placement, Run, runs};
use crate::format::{DEVICE_HEAD_BYTES, GroupId};
use crate::lease::Lease;

const RETRY_PAUSES_MS: [u64; 2] = [1, 10];
/// A drive that has this many is dying, however well it takes their repair.
const UNREADABLE_PAGES_MAX: u64 = 1024;

/// A place in a group.
#[derive(Clone)]
pub struct Seat<T = Arc<Drive>> {
    pub member: T,
    pub successor: Option<T>,
}

/// What the reactors share of a group.
#[derive(Clone)]
pub struct Members {
    pub seats: Vec<Seat>,
    pub roster: Arc<Roster>,
}

/// Which drives of a seat a write goes to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Both,
    Successor,
}

struct Port {
    drive: Arc<Drive>,
    channel: Metered,
}

impl Port {
    fn channel(&self) -> &(dyn Channel + 'static) {
        &self.channel
    }
}

pub struct Group {
    pub id: GroupId,
    pub placement: Placement,
    pub roster: Arc<Roster>,
    seats: RefCell<Vec<Seat<Rc<Port>>>>,
    writers: Eras,
    written: Signal,
    flushes_started: Cell<u64>,
    flushes_finished: Cell<u64>,
    flushed: Signal,
    errors: Cell<u64>,
    /// Whether there has been work for hosts since a sweep last looked.
    pub is_in_demand: Cell<bool>,
    /// Until then, copies that differ are what a crash leaves, and no sign of damage.
    pub is_recovered: Cell<bool>,
    pub(super) spare_scratch: RefCell<Vec<Scratch>>,
}

impl Group {
    pub fn open(id: GroupId, members: &Members, placement: Placement) -> Rc<Self> {
        let group = Self {
            id,
            placement,
            roster: members.roster.clone(),
            seats: RefCell::default(),
            writers: Eras::default(),
            written: Signal::new(),
            flushes_started: Cell::new(0),
            flushes_finished: Cell::new(0),
            flushed: Signal::new(),
            errors: Cell::new(0),
            is_in_demand: Cell::new(false),
            is_recovered: Cell::new(false),
            spare_scratch: RefCell::default(),
        };
        group.reseat(members);
        Rc::new(group)
    }

    /// Writes in flight go on to the drives that they began with.
    pub fn reseat(&self, members: &Members) {
        let old = self.seats.take();
        let port = |drive: &Arc<Drive>| {
            let mut ports = old.iter().flat_map(|seat| seat.successor.iter().chain([&seat.member]));
            let new = || Rc::new(Port { drive: drive.clone(), channel: Metered::new(drive.channel()) });
            ports.find(|port| Arc::ptr_eq(&port.drive, drive)).cloned().unwrap_or_else(new)
        };
        let seat =
            |seat: &Seat| Seat { member: port(&seat.member), successor: seat.successor.as_ref().map(port) };
        self.seats.replace(members.seats.iter().map(seat).collect());
    }

    /// Waits for the writes that are in flight now.
    pub async fn let_writes_end(&self) {
        let era = self.writers.era();
        self.written.until(|| self.writers.have_left(era)).await;
    }

    pub fn lease(&self) -> &Lease {
        &self.roster.lease
    }

    pub fn width(&self) -> usize {
        self.seats.borrow().len()
    }

    pub fn stats(&self) -> Vec<DeviceStats> {
        self.seats.borrow().iter().map(|seat| seat.member.channel.stats()).collect()
    }

    pub fn errors(&self) -> u64 {
        self.errors.get()
    }

    pub fn is_readable(&self, member: usize) -> bool {
        !self.seats.borrow()[member].member.drive.is_failed()
    }

    pub fn has_successor(&self, member: usize) -> bool {
        self.seats.borrow()[member].successor.is_some()
    }

    /// Whether a successor needs anything of a line.
    pub fn is_inherited(&self, line: Line) -> bool {
        let stripes = &self.placement.stripes;
        (0..stripes.columns).any(|column| self.has_successor(stripes.place(line, column).member))
    }

    /// Where to read a data cell: in a mirror, on a drive that has not failed.
    pub fn source(&self, (line, column): (Line, usize)) -> Place {
        let stripes = &self.placement.stripes;
        let place = stripes.place(line, column);
        if stripes.columns == 2 && !self.is_readable(place.member) { stripes.place(line, 1) } else { place }
    }

    pub fn fail_all(&self, reason: impl std::fmt::Display) {
        self.seats.borrow().iter().for_each(|seat| _ = self.roster.fail(&seat.member.drive, &reason));
    }

    pub(super) fn note_damage(&self, member: usize) {
        self.roster.note_damage(&self.seats.borrow()[member].member.drive);
    }

    /// Returns `None` if the member has failed.
    fn reader(&self, member: usize) -> Option<Rc<Port>> {
        Some(self.seats.borrow()[member].member.clone()).filter(|port| !port.drive.is_failed())
    }

    fn writers(&self, member: usize, reach: Reach) -> impl Iterator<Item = Rc<Port>> + use<> {
        let Seat { member, successor } = self.seats.borrow()[member].clone();
        (reach == Reach::Both)
            .then_some(member)
            .into_iter()
            .chain(successor)
            .filter(|port| !port.drive.is_failed())
    }

    /// Reads pages concurrently, merging neighbours, and says whether all came. Each is its position in `into`,
    /// ascending, and its place.
    pub async fn read_once(&self, pages: impl Iterator<Item = (usize, Place)>, into: &mut [u8]) -> bool {
        let (mut batch, mut rest, mut passed, mut is_whole) = (Batch::new(), into, 0, true);
        for Run { bytes, place } in runs(pages) {
            let (run, after) = std::mem::take(&mut rest)[bytes.start - passed..].split_at_mut(bytes.len());
            (rest, passed) = (after, bytes.end);
            match self.reader(place.member) {
                Some(port) => batch.read(port.channel(), offset_of(place), run),
                None => is_whole = false,
            }
        }
        batch.finish().await.inspect_err(|error| self.note(*error)).is_ok() && is_whole
    }

    /// The same, but it tries again, and tells `failed` the position of each page that does not come.
    pub async fn read(
        &self,
        pages: impl Iterator<Item = (usize, Place)> + Clone,
        into: &mut [u8],
        mut failed: impl FnMut(usize, IoError),
    ) {
        let readable = |(_, place): &(usize, Place)| self.is_readable(place.member);
        if self.read_once(pages.clone().filter(readable), into).await {
            return pages
                .filter(|page| !readable(page))
                .for_each(|(position, _)| failed(position, IoError::NODEV));
        }
        for Run { bytes, place } in runs(pages) {
            let first = bytes.start / BLOCK_BYTES;
            self.read_run(place, &mut into[bytes], |page, error| failed(first + page, error)).await;
        }
    }

    async fn read_run(&self, place: Place, into: &mut [u8], mut failed: impl FnMut(usize, IoError)) {
        let (pages, offset) = (0..into.len() / BLOCK_BYTES, offset_of(place));
        let Some(port) = self.reader(place.member) else {
            return pages.for_each(|page| failed(page, IoError::NODEV));
        };
        let read = async |offset, into: &mut [u8]| {
            repeat(&RETRY_PAUSES_MS, async || port.channel().read(offset, into).await).await
        };
        let Err(error) = read(offset, into).await else { return };
        // A drive that cannot read its label either has more than bad sectors.
        if read(0, &mut Buffer::recycled(BLOCK_BYTES)).await.is_err() {
            let error = if self.roster.fail(&port.drive, format_args!("reads fail: {error}")) {
                IoError::NODEV
            } else {
                error
            };
            return pages.for_each(|page| failed(page, error));
        }
        for page in pages {
            if let Err(error) = read(offset + (page * BLOCK_BYTES) as u64, &mut into[block_bytes(page)]).await
            {
                if port.drive.unreadable_pages.fetch_add(1, SeqCst) >= UNREADABLE_PAGES_MAX {
                    self.roster.fail(&port.drive, "too many of its blocks are unreadable");
                }
                failed(page, error);
            }
        }
    }

    /// The counterpart of [`Self::read`], whose positions may come in any order. It succeeds without drives that
    /// have failed.
    pub async fn write(
        &self,
        pages: impl Iterator<Item = (usize, Place)> + Clone,
        data: &[u8],
        reach: Reach,
    ) -> Result<(), IoError> {
        self.lease().hold().await?;
        let (writing, mut batch) = (self.writers.enter(), Batch::new());
        for Run { bytes, place } in runs(pages.clone()) {
            self.writers(place.member, reach)
                .for_each(|port| batch.write(port.channel(), offset_of(place), &data[bytes.clone()]));
        }
        let mut result = batch.finish().await;
        if let Err(error) = result {
            self.note(error);
            result = self.write_one_by_one(pages, data, reach).await;
        }
        drop(writing);
        self.written.notify();
        result
    }

    async fn write_one_by_one(
        &self,
        pages: impl Iterator<Item = (usize, Place)>,
        data: &[u8],
        reach: Reach,
    ) -> Result<(), IoError> {
        for Run { bytes, place } in runs(pages) {
            for port in self.writers(place.member, reach) {
                self.lease().hold().await?;
                let write = async || port.channel().write(offset_of(place), &data[bytes.clone()]).await;
                if let Err(error) = repeat(&RETRY_PAUSES_MS, write).await
                    && !self.roster.fail(&port.drive, format_args!("writes fail: {error}"))
                {
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    /// Failures are not counted as errors, since many devices cannot discard.
    pub async fn discard(&self, places: impl Iterator<Item = Place>) -> Result<(), IoError> {
        self.lease().hold().await?;
        let mut batch = Batch::new();
        for Run { bytes, place } in runs(places.enumerate()) {
            self.writers(place.member, Reach::Both)
                .for_each(|port| batch.discard(port.channel(), offset_of(place), bytes.len()));
        }
        batch.finish().await
    }

    /// Makes every completed write durable. Callers that arrive during a flush share the next one.
    pub async fn flush(&self) -> Result<(), IoError> {
        let ports = || (0..self.width()).flat_map(|member| self.writers(member, Reach::Both));
        let round = self.flushes_started.get() + 1;
        self.flushed.until(|| self.flushes_finished.get() + 1 >= round).await;
        if self.flushes_started.get() < round {
            self.flushes_started.set(round);
            let mut batch = Batch::new();
            ports().for_each(|port| batch.flush(port.channel()));
            if let Err(error) = batch.finish().await {
                self.note(error);
                for (error, port) in ports().filter_map(|port| Some((port.channel.flush_error()?, port))) {
                    port.drive.flush_failed.store(true, SeqCst);
                    self.roster.fail(&port.drive, format_args!("a flush failed: {error}"));
                }
            }
            self.flushes_finished.set(round);
            self.flushed.notify();
        }
        self.flushed.until(|| self.flushes_finished.get() >= round).await;
        if ports().any(|port| {
            port.drive.flush_failed.load(SeqCst) && !self.roster.fail(&port.drive, "a flush failed")
        }) {
            return Err(IoError::IO);
        }
        if self.roster.is_recorded() { Ok(()) } else { Box::pin(self.roster.record()).await }
    }

    fn note(&self, error: IoError) {
        let errors = self.errors.get() + 1;
        self.errors.set(errors);
        // A dead device must not flood the log.
        if errors.is_power_of_two() {
            let seats = self.seats.borrow();
            let erring = seats.iter().filter(|seat| seat.member.channel.stats().errors > 0);
            let names: Vec<_> = erring.map(|seat| seat.member.drive.name()).collect();
            tracing::error!(
                event = "device.error",
                "I/O on {names:?} failed: {error}; that makes {errors} on this reactor"
            );
        }
    }
}

fn offset_of(place: Place) -> u64 {
    DEVICE_HEAD_BYTES + place.page * BLOCK_BYTES as u64
}
