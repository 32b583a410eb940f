//! Remote caches, at both ends. docs/remote-cache.md explains the protocol.
//!
//! All that a volume has to do with other nodes happens on one reactor, its **home**. Only a cache's reads of what it
//! holds stay where they arrive. The engine owns no socket: a [`Link`] takes messages in, and [`Outgoing`] gives them.

mod cache;
mod link;
mod origin;
pub mod wire;

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::time::Duration;

pub(crate) use cache::{Cache, Signs};
pub use cache::{CacheStatus, Prepopulation, PrepopulationState};
pub(crate) use link::End;
pub use link::{Link, Outbox, Outgoing};
pub use origin::SubscriberStatus;
pub(crate) use origin::{Hub, NOTES_BYTES};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_reactor::Buffer;
use tierline_reactor::sync::Semaphore;
pub use wire::News;

use super::change::Change;
use super::{Engine, VolumeHandle};
use crate::Failure;
use crate::address::{BLOCK_BYTES, CHUNK_BLOCKS, CHUNK_BYTES};
use crate::stats::Source;

const BLOCK: u64 = BLOCK_BYTES as u64;
const CHUNK: u64 = CHUNK_BYTES as u64;
const TICK: Duration = Duration::from_millis(100);
/// From each reactor, so that one volume's wait for another node leaves room for others.
const ORDERS_IN_FLIGHT_MAX: u32 = 256;

/// Some blocks of a chunk, as blocks of the volume.
fn blocks_in(chunk: u64, blocks: Range<usize>) -> Range<u64> {
    let first = chunk * CHUNK_BLOCKS as u64;
    first + blocks.start as u64..first + blocks.end as u64
}

fn bytes_of(blocks: &Range<u64>) -> Range<u64> {
    blocks.start * BLOCK..blocks.end * BLOCK
}

fn lock_range(blocks: &Range<u64>) -> Range<usize> {
    blocks.start as usize..blocks.end as usize
}

/// What a reactor asks of a volume's home.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Order {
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

/// A volume's part in remote caching, as one reactor knows it.
pub(crate) struct Part {
    /// It is a cache, or has caches, so its changes go home.
    pub is_shared: Cell<bool>,
    pub credit: Semaphore,
    /// Only at home. Its own task keeps each alive until it stops.
    cache: RefCell<Weak<Cache>>,
    hub: RefCell<Weak<Hub>>,
}

impl Part {
    pub fn new(is_cache: bool) -> Self {
        let (cache, hub) = Default::default();
        Self { is_shared: is_cache.into(), credit: Semaphore::new(ORDERS_IN_FLIGHT_MAX), cache, hub }
    }

    pub fn stop(&self) {
        self.cache.take().upgrade().inspect(|cache| cache.stop());
        self.hub.take().upgrade().inspect(|hub| hub.stop());
    }
}

impl Engine {
    pub(crate) fn remote_cache(&self, handle: VolumeHandle) -> Result<Rc<Cache>, Failure> {
        self.open_volume(handle)?.part.cache.borrow().upgrade().ok_or(Failure::Gone)
    }

    pub(crate) fn hub(&self, handle: VolumeHandle) -> Result<Rc<Hub>, Failure> {
        self.open_volume(handle)?.part.hub.borrow().upgrade().ok_or(Failure::Gone)
    }

    pub(crate) fn share(&self, handle: VolumeHandle, is_shared: bool) {
        self.open_volume(handle).inspect(|volume| volume.part.is_shared.set(is_shared)).ok();
    }

    pub(crate) fn hang_up(&self, pool: u32) {
        self.volumes_of(pool).iter().for_each(|volume| volume.part.stop());
    }

    pub(super) async fn perform(
        &self,
        handle: VolumeHandle,
        order: Order,
        buffer: &mut Buffer,
    ) -> Result<Source, Failure> {
        match (self.hub(handle), order) {
            (Ok(hub), Order::Change(change)) => {
                hub.change(change, buffer, None).await.map(|()| Source::Unwritten)
            }
            _ => Box::pin(self.remote_cache(handle)?.perform(order, buffer)).await,
        }
    }
}
