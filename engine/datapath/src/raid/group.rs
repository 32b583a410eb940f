//! A group's devices as one reactor reaches them. Requests go out together, and only those that fail are repeated.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use tierline_format::address::BLOCK_BYTES;
use tierline_format::placement::{Place, Placement, Run, StripeRow, runs};
use tierline_format::{DEVICE_HEAD_BYTES, GroupId};
use tierline_reactor::device::{Batch, Channel, Device, DeviceStats, IoError};
use tierline_reactor::sync::Signal;
use tierline_reactor::{PageCipher, SharedBytes};

use super::port::Port;
use super::retry::{Fence, unless_failed};
use super::sectors::{self, BAD_SECTOR};
use super::stripe_rows::Scratch;
use super::{Drive, Membership};
use crate::ownership::lease::Lease;
use crate::util::grace_periods::GracePeriods;

/// A place in a group.
#[derive(Clone)]
pub struct MemberSlot<T = Arc<Drive>> {
    pub member: T,
    pub replacement: Option<T>,
}

impl MemberSlot<Rc<Port>> {
    fn writers(&self, reach: Reach) -> impl Iterator<Item = &Rc<Port>> {
        let member = (reach == Reach::Both).then_some(&self.member);
        member.into_iter().chain(&self.replacement).filter(|port| !port.drive.is_failed())
    }
}

/// What the reactors share of a group.
#[derive(Clone)]
pub struct Members {
    pub member_slots: Vec<MemberSlot>,
    /// In an encrypted pool, one for each member slot.
    pub ciphers: Option<Vec<PageCipher>>,
    pub membership: Arc<Membership>,
}

/// Which drives of a member slot a write goes to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Both,
    Replacement,
}

/// The data of a write.
struct Source<'a> {
    /// How many bytes of the writer's buffer lie before it.
    start: usize,
    data: &'a [u8],
    shared: Option<&'a SharedBytes>,
}

pub struct Group {
    pub id: GroupId,
    pub placement: Placement,
    pub membership: Arc<Membership>,
    member_slots: RefCell<Vec<MemberSlot<Rc<Port>>>>,
    /// How often they have been set.
    arrangements: Cell<u64>,
    /// These two say whether any port does.
    keeps_writes: Cell<bool>,
    outlasts_writers: Cell<bool>,
    writers: GracePeriods,
    written: Signal,
    flushes_started: Cell<u64>,
    flushes_finished: Cell<u64>,
    /// Of the last flush. Each that succeeds makes up for those before it.
    flush_result: Cell<Result<(), IoError>>,
    needs_flush: Cell<bool>,
    /// Whether writes that a drive may have dropped are being made again. Others must not come in between.
    is_rewriting: Cell<bool>,
    flushed: Signal,
    errors: Cell<u64>,
    /// Whether there has been work for hosts since a scan last looked.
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
            membership: members.membership.clone(),
            member_slots: RefCell::default(),
            arrangements: Cell::new(0),
            keeps_writes: Cell::new(false),
            outlasts_writers: Cell::new(false),
            writers: GracePeriods::default(),
            written: Signal::new(),
            flushes_started: Cell::new(0),
            flushes_finished: Cell::new(0),
            flush_result: Cell::new(Ok(())),
            needs_flush: Cell::new(false),
            is_rewriting: Cell::new(false),
            flushed: Signal::new(),
            errors: Cell::new(0),
            is_in_demand: Cell::new(false),
            is_recovered: Cell::new(false),
            spare_scratch: RefCell::default(),
        };
        group.set_members(members);
        Rc::new(group)
    }

    /// Writes in flight go on to the drives that they began with.
    pub fn set_members(&self, members: &Members) {
        let old = self.member_slots.take();
        let port = |index: usize, drive: &Arc<Drive>| {
            let cipher = members.ciphers.as_ref().map(|ciphers| &ciphers[index]);
            let mut ports = old
                .iter()
                .flat_map(|member_slot| member_slot.replacement.iter().chain([&member_slot.member]));
            ports
                .find(|port| Arc::ptr_eq(&port.drive, drive))
                .cloned()
                .unwrap_or_else(|| Port::open(drive, cipher))
        };
        let with_ports = |(index, member_slot): (usize, &MemberSlot)| MemberSlot {
            member: port(index, &member_slot.member),
            replacement: member_slot.replacement.as_ref().map(|drive| port(index, drive)),
        };
        self.member_slots.replace(members.member_slots.iter().enumerate().map(with_ports).collect());
        self.arrangements.update(|count| count + 1);
        self.keeps_writes.set(self.ports().any(|port| port.keeps_writes));
        self.outlasts_writers.set(self.ports().any(|port| port.outlasts_writers()));
    }

    /// Waits for the writes that are in flight now.
    pub async fn let_writes_end(&self) {
        let period = self.writers.period();
        self.written.until(|| self.writers.has_ended(period)).await;
    }

    pub fn lease(&self) -> &Lease {
        &self.membership.lease
    }

    pub fn width(&self) -> usize {
        self.member_slots.borrow().len()
    }

    pub fn stats(&self) -> Vec<DeviceStats> {
        self.member_slots.borrow().iter().map(|member_slot| member_slot.member.metered.stats()).collect()
    }

    pub fn errors(&self) -> u64 {
        self.errors.get()
    }

    pub fn is_readable(&self, member: usize) -> bool {
        !self.member_slots.borrow()[member].member.drive.is_failed()
    }

    pub fn has_replacement(&self, member: usize) -> bool {
        self.member_slots.borrow()[member].replacement.is_some()
    }

    /// Whether a replacement needs anything of a stripe row.
    pub fn is_inherited(&self, stripe_row: StripeRow) -> bool {
        self.is_missed(stripe_row, u32::MAX)
    }

    /// The same of one that was last written in this generation of the superblocks.
    pub fn is_missed(&self, stripe_row: StripeRow, generation: u32) -> bool {
        let (stripes, member_slots) = (&self.placement.stripes, self.member_slots.borrow());
        let members = (0..stripes.columns).map(|column| stripes.place(stripe_row, column).member);
        let mut replacements = members.filter_map(|member| member_slots[member].replacement.as_ref());
        replacements.any(|port| generation >= port.drive.misses_from.load(SeqCst))
    }

    /// Where to read a data cell: in a mirror, on a drive that has not failed.
    pub fn source(&self, (stripe_row, column): (StripeRow, usize)) -> Place {
        let stripes = &self.placement.stripes;
        let place = stripes.place(stripe_row, column);
        if stripes.columns == 2 && !self.is_readable(place.member) {
            stripes.place(stripe_row, 1)
        } else {
            place
        }
    }

    pub fn fail_members(&self, members: Range<usize>, reason: impl std::fmt::Display) {
        self.member_slots.borrow()[members]
            .iter()
            .for_each(|member_slot| _ = self.membership.fail(&member_slot.member.drive, &reason));
    }

    pub(super) fn note_damage(&self, member: usize) {
        self.membership.note_damage(&self.member_slots.borrow()[member].member.drive);
    }

    /// Returns `None` if the member has failed.
    fn reader(&self, member: usize) -> Option<Rc<Port>> {
        Some(self.member_slots.borrow()[member].member.clone()).filter(|port| !port.drive.is_failed())
    }

    /// Those of a member slot's ports whose drives have not failed.
    fn ports_of(&self, member: usize) -> impl Iterator<Item = Rc<Port>> + use<> {
        let MemberSlot { member, replacement } = self.member_slots.borrow()[member].clone();
        std::iter::once(member).chain(replacement).filter(|port| !port.drive.is_failed())
    }

    /// Reads pages concurrently, merging neighbours, and says whether all came. Each is its position in `into`,
    /// ascending, and its place.
    pub async fn read_once(&self, pages: impl Iterator<Item = (usize, Place)>, into: &mut [u8]) -> bool {
        self.read_by(|port| port, pages, into).await
    }

    /// The same by another of each port's channels.
    pub(super) async fn read_by(
        &self,
        channel_of: impl Fn(Rc<Port>) -> Rc<dyn Channel>,
        pages: impl Iterator<Item = (usize, Place)>,
        into: &mut [u8],
    ) -> bool {
        let (mut batch, mut rest, mut passed, mut is_whole) = (Batch::new(), into, 0, true);
        for Run { bytes, place } in runs(pages) {
            let (run, after) = std::mem::take(&mut rest)[bytes.start - passed..].split_at_mut(bytes.len());
            (rest, passed) = (after, bytes.end);
            match self.reader(place.member) {
                Some(port) => batch.read_shared(channel_of(port), offset_of(place), run),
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
        let cache_losses = || self.ports().map(|port| port.drive.condition.cache_losses()).sum::<u64>();
        let (is_readable, mut failures) =
            (|(_, place): &(usize, Place)| self.is_readable(place.member), Vec::new());
        loop {
            // What a drive has dropped must not pass for damage.
            let (before, arrangement) = (cache_losses(), self.arrangements.get());
            if self.ports().any(|port| port.can_make_up_for_loss())
                && let Err(error) = Box::pin(self.flush()).await
            {
                return pages.for_each(|(position, _)| failed(position, error));
            }
            let readable = pages.clone().filter(is_readable);
            self.read_or_retry(readable, into, |position, error| failures.push((position, error))).await;
            // Nor may a page that was passed over pass for read, once a replacement has taken its member's place.
            let has_same_members = self.arrangements.get() == arrangement;
            if has_same_members && (cache_losses() == before || self.lease().is_overdue()) {
                break;
            }
            failures.clear();
        }
        let gone = pages.filter(|page| !is_readable(page)).map(|(position, _)| (position, IoError::NODEV));
        failures.into_iter().chain(gone).for_each(|(position, error)| failed(position, error));
    }

    async fn read_or_retry(
        &self,
        pages: impl Iterator<Item = (usize, Place)> + Clone,
        into: &mut [u8],
        mut failed: impl FnMut(usize, IoError),
    ) {
        if self.read_once(pages.clone(), into).await {
            return;
        }
        for Run { bytes, place } in runs(pages) {
            let first = bytes.start / BLOCK_BYTES;
            Box::pin(self.read_run(place, &mut into[bytes], |page, error| failed(first + page, error))).await;
        }
    }

    async fn read_run(&self, place: Place, into: &mut [u8], mut failed: impl FnMut(usize, IoError)) {
        let (pages, offset) = (0..into.len() / BLOCK_BYTES, offset_of(place));
        let Some(port) = self.reader(place.member) else {
            return pages.for_each(|page| failed(page, IoError::NODEV));
        };
        let (drive, channel) = (&port.drive, &*port.unmetered);
        let read_whole = async || match channel.read(offset, into).await {
            Ok(()) => Ok(true),
            Err(_) => sectors::check_device(channel).await.map(|()| false),
        };
        match self.membership.retry(drive, Fence::None, read_whole).await {
            Ok(true) => return,
            Ok(false) => {}
            Err(error) => return pages.for_each(|page| failed(page, error)),
        }
        let offsets = (offset..).step_by(BLOCK_BYTES);
        let reads = into.chunks_mut(BLOCK_BYTES).zip(offsets).map(async |(into, offset)| {
            self.membership
                .retry(drive, Fence::None, async || sectors::read(channel, offset, into).await)
                .await
        });
        for (page, error) in
            pages.zip(join_all(reads).await).filter_map(|(page, read)| Some((page, read.err()?)))
        {
            if error == BAD_SECTOR {
                self.membership.note_bad_sector(drive);
            }
            failed(page, error);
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
        // One copy serves every drive, both for giving it up and for writing again after a failed flush.
        let span = self.outlasts_writers.get().then(|| dense_span(pages.clone())).flatten();
        let copy = span.clone().map(|span| SharedBytes::copy_of(&data[span]));
        let (start, data) = span.zip(copy.as_deref()).map_or((0, data), |(span, copy)| (span.start, copy));
        self.write_from(pages, &Source { start, data, shared: copy.as_ref() }, reach).await
    }

    /// The same from bytes that need no copy.
    pub async fn write_shared(
        &self,
        pages: impl Iterator<Item = (usize, Place)> + Clone,
        data: &SharedBytes,
    ) -> Result<(), IoError> {
        self.write_from(pages, &Source { start: 0, data, shared: Some(data) }, Reach::Both).await
    }

    async fn write_from(
        &self,
        pages: impl Iterator<Item = (usize, Place)> + Clone,
        source: &Source<'_>,
        reach: Reach,
    ) -> Result<(), IoError> {
        if self.needs_flush.take() {
            Box::pin(self.flush()).await?;
        }
        self.flushed.until(|| !self.is_rewriting.get()).await;
        let writing = self.writers.enter();
        let result = self.write_runs(pages, source, reach).await;
        drop(writing);
        self.written.notify();
        result
    }

    async fn write_runs(
        &self,
        pages: impl Iterator<Item = (usize, Place)> + Clone,
        source: &Source<'_>,
        reach: Reach,
    ) -> Result<(), IoError> {
        self.lease().await_valid().await?;
        let mut batch = Batch::new();
        if let Some(shared) = source.shared {
            batch.share(shared.clone());
        }
        self.for_each_write(pages.clone(), source, reach, |port, offset, data| {
            batch.write_shared(port.clone(), offset, data);
        });
        if let Err(error) = batch.finish().await {
            self.note(error);
            let mut writes = Vec::new();
            self.for_each_write(pages.clone(), source, reach, |port, offset, data| {
                writes.push((port.clone(), offset, data));
            });
            Box::pin(self.write_again(writes)).await?;
        }
        if self.keeps_writes.get() {
            self.for_each_write(pages, source, reach, |port, offset, data| {
                self.needs_flush.set(port.keep(offset, data, source.shared) || self.needs_flush.get());
            });
        }
        Ok(())
    }

    /// Tells `each` the port, the offset and the data of every request that a write takes.
    fn for_each_write<'a>(
        &self,
        pages: impl Iterator<Item = (usize, Place)>,
        &Source { start, data, .. }: &Source<'a>,
        reach: Reach,
        mut each: impl FnMut(&Rc<Port>, u64, &'a [u8]),
    ) {
        let member_slots = self.member_slots.borrow();
        for Run { bytes, place } in runs(pages) {
            let data = &data[bytes.start - start..bytes.end - start];
            member_slots[place.member].writers(reach).for_each(|port| each(port, offset_of(place), data));
        }
    }

    async fn write_again(&self, writes: Vec<(Rc<Port>, u64, &[u8])>) -> Result<(), IoError> {
        let retries = writes.into_iter().map(async |(port, offset, data)| {
            let write = async || port.unmetered.write(offset, data).await;
            unless_failed(self.membership.retry(&port.drive, Fence::Lease, write).await)
        });
        join_all(retries).await.into_iter().collect()
    }

    /// Failures are not counted as errors, since many devices cannot discard.
    pub async fn discard(&self, places: impl Iterator<Item = Place>) -> Result<(), IoError> {
        self.lease().await_valid().await?;
        let mut batch = Batch::new();
        for Run { bytes, place } in runs(places.enumerate()) {
            self.ports_of(place.member)
                .for_each(|port| batch.discard(port.channel(), offset_of(place), bytes.len()));
        }
        batch.finish().await
    }

    fn ports(&self) -> impl Iterator<Item = Rc<Port>> {
        (0..self.width()).flat_map(|member| self.ports_of(member))
    }

    /// Makes every completed write durable. Callers that arrive during a flush share the next one.
    pub async fn flush(&self) -> Result<(), IoError> {
        let round = self.flushes_started.get() + 1;
        self.flushed.until(|| self.flushes_finished.get() + 1 >= round).await;
        if self.flushes_started.get() < round {
            self.flushes_started.set(round);
            self.flush_result.set(self.flush_ports().await);
            self.flushes_finished.set(round);
            self.flushed.notify();
        }
        self.flushed.until(|| self.flushes_finished.get() >= round).await;
        self.flush_result.get()?;
        if self.membership.is_recorded() { Ok(()) } else { Box::pin(self.membership.record()).await }
    }

    async fn flush_ports(&self) -> Result<(), IoError> {
        let mut batch = Batch::new();
        for port in self.ports() {
            port.begin_flush();
            batch.flush(port.channel());
        }
        if let Err(error) = batch.finish().await {
            self.note(error);
        }
        if self.ports().any(|port| port.is_in_doubt()) {
            Box::pin(self.rewrite_unflushed()).await?;
        }
        self.ports().for_each(|port| port.end_flush());
        self.needs_flush.set(false);
        Ok(())
    }

    async fn rewrite_unflushed(&self) -> Result<(), IoError> {
        self.is_rewriting.set(true);
        self.let_writes_end().await;
        let doubtful = self.ports().filter(|port| port.is_in_doubt());
        let rewritten = join_all(doubtful.map(async |port| port.rewrite(&self.membership).await)).await;
        self.is_rewriting.set(false);
        rewritten.into_iter().collect()
    }

    fn note(&self, error: IoError) {
        let errors = self.errors.get() + 1;
        self.errors.set(errors);
        let erring: Vec<_> = self.ports().filter(|port| port.count_errors()).collect();
        // A dead device must not flood the log.
        if errors.is_power_of_two() && !erring.is_empty() {
            let names = Vec::from_iter(erring.iter().map(|port| port.drive.name())).join(", ");
            let pool = Some(self.membership.pool.as_str()).filter(|pool| !pool.is_empty());
            tracing::error!(
                event = "device.error",
                pool,
                "I/O on {names} failed: {error}; it is at least error {errors} in its group"
            );
        }
    }
}

/// The bytes of a buffer from its first page that is written to its last, unless they are more than the devices get.
fn dense_span(pages: impl Iterator<Item = (usize, Place)>) -> Option<Range<usize>> {
    let (first, end, count) = pages.fold((usize::MAX, 0, 0), |(first, end, count), (position, _)| {
        (first.min(position), end.max(position + 1), count + 1)
    });
    (end.checked_sub(first)? <= count).then(|| first * BLOCK_BYTES..end * BLOCK_BYTES)
}

fn offset_of(place: Place) -> u64 {
    DEVICE_HEAD_BYTES + place.page * BLOCK_BYTES as u64
}
