//! The seam for volumes that are shared with other nodes: a remote cache, or its origin.
//!
//! All that such a volume has to do with other nodes happens on one reactor, in a [`Coordinator`] that the crate
//! `tierline-remote` supplies. Only a cache's reads of what it holds stay on the reactor where they arrive.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use futures::future::LocalBoxFuture;
use tierline_format::{BLOCK_BYTES, CHUNK_BYTES, Failure};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_policies::remote::References;
use tierline_policies::stream::Pattern;
use tierline_reactor::sync::Semaphore;
use tierline_reactor::time::Instant;
use tierline_reactor::{Buffer, Payload};

use super::change::Change;
use super::{Engine, Extent, OpenVolume, VolumeHandle};
use crate::reports::stats::Source;
use crate::volume::lane::Operation;

const BLOCK: u64 = BLOCK_BYTES as u64;
const CHUNK: u64 = CHUNK_BYTES as u64;
/// From each reactor, so that one volume's wait for another node leaves room for others.
const ORDERS_IN_FLIGHT_MAX: u32 = 256;

/// What a reactor asks of a volume's coordinator.
#[derive(Clone, Copy, Debug)]
pub enum Order {
    Change(Change),
    Read {
        offset: u64,
        len: u64,
        arrival: Arrival,
        kind: Kind,
    },
    /// A sequential read has come this far.
    ReadAhead {
        end: u64,
    },
    /// The buffer gets its end, and then whether it is written.
    Extent {
        offset: u64,
    },
}

/// Carries out the requests of one volume in which other nodes have a say.
pub trait Coordinator: Any {
    fn perform(
        self: Rc<Self>,
        order: Order,
        buffer: &mut Buffer,
    ) -> LocalBoxFuture<'_, Result<Source, Failure>>;

    /// Ends its sessions for good, and fails the requests that wait for another node.
    fn stop(&self);
}

/// A volume's part in remote caching, as one reactor knows it.
pub struct Sharing {
    /// It is a cache, or has caches, so its changes go to its coordinator.
    pub is_shared: Cell<bool>,
    pub(super) credit: Semaphore,
    /// Only on the coordinator's reactor. The coordinator's own task keeps it alive until it stops.
    coordinator: RefCell<Option<Weak<dyn Coordinator>>>,
}

impl Sharing {
    pub fn new(is_cache: bool) -> Self {
        Self {
            is_shared: is_cache.into(),
            credit: Semaphore::new(ORDERS_IN_FLIGHT_MAX),
            coordinator: RefCell::default(),
        }
    }

    pub fn set_coordinator(&self, coordinator: &Rc<impl Coordinator>) {
        self.coordinator.replace(Some(Rc::downgrade(coordinator) as _));
    }

    fn coordinator(&self) -> Result<Rc<dyn Coordinator>, Failure> {
        self.coordinator.borrow().as_ref().and_then(Weak::upgrade).ok_or(Failure::Gone)
    }

    pub fn stop(&self) {
        if let Some(coordinator) = self.coordinator.take().and_then(|coordinator| coordinator.upgrade()) {
            coordinator.stop();
        }
    }
}

/// What every reactor needs of a remote cache, to serve what it holds.
pub struct CacheLease {
    /// In nanoseconds.
    serves_until: AtomicU64,
    pub references: References,
}

impl CacheLease {
    pub fn new(size_bytes: u64) -> Self {
        Self { serves_until: AtomicU64::new(0), references: References::new(size_bytes) }
    }

    /// Ask before reading. What the cache holds from then on has been current at some moment since.
    pub fn serves(&self, now: Instant) -> bool {
        now.0 < self.serves_until.load(Acquire)
    }

    pub fn serve_until(&self, end: Instant) {
        // Every reactor reads this word, so it is written only when it changes.
        if self.serves_until.load(Acquire) != end.0 {
            self.serves_until.store(end.0, Release);
        }
    }
}

impl Engine {
    /// Reads where the request has arrived if the cache may serve all of it, and otherwise on the coordinator.
    pub(super) async fn read_through(
        &self,
        volume: &OpenVolume,
        lease: &CacheLease,
        into: &mut Payload,
        (pattern, now): (Pattern, Instant),
        (arrival, kind): (Arrival, Kind),
    ) -> Result<Source, Failure> {
        let (offset, len) = (into.offset(), into.bytes().len() as u64);
        let end = offset + len;
        volume.stats.borrow_mut().blocks_requested += end.div_ceil(BLOCK) - offset / BLOCK;
        let advances =
            pattern == Pattern::StreamStart || pattern == Pattern::Stream && offset / CHUNK < end / CHUNK;
        if advances && !volume.sharing.credit.has_waiters() {
            self.call_coordinator(volume, Order::ReadAhead { end }, &mut Buffer::default()).await?;
        }
        if lease.serves(now) {
            let read = self
                .by_chunk(volume, into, |offset, len| Operation::Read { offset, len, arrival, kind })
                .await;
            if let Some(source) = read.ok().filter(|source| *source != Source::Origin) {
                if pattern == Pattern::Random {
                    lease.references.set(offset / CHUNK);
                }
                return Ok(source);
            }
        }
        self.call_coordinator(volume, Order::Read { offset, len, arrival, kind }, &mut into.pages).await
    }

    pub(super) async fn extent_at_origin(&self, volume: &OpenVolume, offset: u64) -> Result<Extent, Failure> {
        let mut answer = Buffer::zeroed(9);
        self.call_coordinator(volume, Order::Extent { offset }, &mut answer).await?;
        let end = u64::from_le_bytes(*answer.first_chunk().ok_or(Failure::Range)?);
        Ok(Extent { end, is_written: answer[8] != 0 })
    }

    /// Fails unless the volume has a coordinator of that type on this reactor.
    #[doc(hidden)]
    pub fn coordinator<C: Coordinator>(&self, handle: VolumeHandle) -> Result<Rc<C>, Failure> {
        let coordinator: Rc<dyn Any> = self.open_volume(handle)?.sharing.coordinator()?;
        coordinator.downcast().map_err(|_| Failure::Gone)
    }

    #[doc(hidden)]
    pub fn share(&self, handle: VolumeHandle, is_shared: bool) {
        if let Ok(volume) = self.open_volume(handle) {
            volume.sharing.is_shared.set(is_shared);
        }
    }

    #[doc(hidden)]
    pub fn hang_up(&self, pool: u32) {
        self.volumes_of(pool).iter().for_each(|volume| volume.sharing.stop());
    }

    #[doc(hidden)]
    pub async fn perform(
        &self,
        handle: VolumeHandle,
        order: Order,
        buffer: &mut Buffer,
    ) -> Result<Source, Failure> {
        let coordinator = self.open_volume(handle)?.sharing.coordinator()?;
        coordinator.perform(order, buffer).await
    }
}
