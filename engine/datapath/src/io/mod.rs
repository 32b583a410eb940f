//! The engine on one reactor: takes host I/O for any volume, and has the owner of each chunk carry it out.

mod ahead;
mod backlog;
mod behind;
pub mod change;
mod changes;
mod copy;
mod loans;
mod node;
mod open_pool;
mod pools;
pub mod quiescer;
pub mod remote;
mod router;
mod shared;
mod volume;

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

pub use backlog::{Backlog, Base};
pub use changes::Difference;
pub use node::{EngineSeed, Node};
pub use pools::Attachment;
pub use quiescer::Quiesce;
use rustc_hash::FxHashMap;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, CHUNK_BYTES, SECTOR_BYTES};
use tierline_format::{Failure, SyncMode, VolumeId};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_policies::stream::Pattern;
use tierline_reactor::channels::Address;
use tierline_reactor::{Buffer, Payload};
pub use volume::Common;

use self::ahead::ReadAhead;
use self::behind::WriteBehind;
use self::change::{Change, How};
use self::open_pool::OpenPool;
use self::quiescer::{Effect, InFlight};
use self::router::{Message, Router};
pub use self::volume::OpenVolume;
use crate::cache::MemoryCache;
use crate::cache::node::LocalCache;
use crate::io::remote::Order;
use crate::ownership::Keeper;
use crate::reports::stats::{HostFailures, Source};
use crate::volume::lane::Operation;

/// Bounds the work of [`Engine::extent`].
const EXTENT_CHUNKS_MAX: u64 = 1024;

/// Names a volume on every reactor of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct VolumeHandle {
    pub pool: u32,
    pub volume: VolumeId,
}

impl VolumeHandle {
    pub fn id(self) -> VolumeId {
        self.volume
    }

    /// The reactor that deals with other nodes for the volume.
    #[doc(hidden)]
    pub fn coordinating_reactor(self, reactors: usize) -> usize {
        (self.pool as usize + self.volume.0 as usize) % reactors
    }
}

impl From<VolumeHandle> for u64 {
    fn from(handle: VolumeHandle) -> Self {
        u64::from(handle.pool) << 32 | u64::from(handle.volume.0)
    }
}

impl From<u64> for VolumeHandle {
    fn from(number: u64) -> Self {
        Self { pool: (number >> 32) as u32, volume: VolumeId(number as u32) }
    }
}

/// Blocks that are all written, or all not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub end: u64,
    pub is_written: bool,
}

pub struct Engine {
    reactor: usize,
    memory: Rc<MemoryCache>,
    node_cache: RefCell<Option<Rc<LocalCache>>>,
    leaves_wanted: usize,
    pools: RefCell<FxHashMap<u32, Rc<OpenPool>>>,
    volumes: RefCell<FxHashMap<VolumeHandle, Rc<OpenVolume>>>,
    /// Where the volumes are that have moved. Hosts go on using their old handles.
    forwards: RefCell<FxHashMap<VolumeHandle, VolumeHandle>>,
    /// By pool, and only on the first reactor.
    pub keepers: RefCell<FxHashMap<u32, Keeper>>,
    router: Router,
    ahead: ReadAhead,
    behind: WriteBehind,
}

impl Engine {
    #[doc(hidden)]
    pub fn new(
        reactor: usize,
        addresses: Arc<[Address<Message>]>,
        memory_bytes: u64,
        leaves_wanted: usize,
    ) -> Rc<Self> {
        Rc::new_cyclic(|engine: &Weak<Self>| Self {
            reactor,
            ahead: ReadAhead::new(engine.clone(), memory_bytes, addresses.len()),
            memory: Rc::new(MemoryCache::new(memory_bytes)),
            node_cache: RefCell::default(),
            leaves_wanted,
            pools: RefCell::default(),
            volumes: RefCell::default(),
            forwards: RefCell::default(),
            keepers: RefCell::default(),
            router: Router::new(addresses, engine.clone()),
            behind: WriteBehind::new(engine.clone()),
        })
    }

    /// Fills `into` from its offset in the volume.
    pub async fn read(&self, volume: VolumeHandle, into: &mut Payload) -> Result<(), Failure> {
        let (offset, len) = (into.offset(), into.bytes().len() as u64);
        let InFlight { volume, times, .. } = &self.admit(volume, Effect::Read, offset, len).await?;
        let (pattern, kind) =
            (self.ahead.follow(volume, offset, len, times.1), volume.recents.classify(false, offset, len));
        let arrival = if pattern == Pattern::Random { Arrival::RandomRead } else { Arrival::SequentialRead };
        let source = match &volume.common.lease {
            None => {
                self.by_chunk(volume, into, |offset, len| Operation::Read { offset, len, arrival, kind })
                    .await
            }
            Some(lease) => self.read_through(volume, lease, into, (pattern, times.1), (arrival, kind)).await,
        };
        let source = source.inspect_err(|failure| volume.count_failure(failure))?;
        if pattern == Pattern::Stream {
            self.ahead.review(volume, offset, source, times.1);
        }
        volume.count_read(*times, len, arrival, source);
        volume.sample(times.0, (offset, len), (arrival, kind), source <= Source::Memory);
        Ok(())
    }

    /// Writes `data` at its offset. It is durable on return if the volume always syncs, or with `force`.
    pub async fn write(&self, volume: VolumeHandle, data: &mut Payload, force: bool) -> Result<(), Failure> {
        let (offset, len) = (data.offset(), data.bytes().len() as u64);
        let mut in_flight = self.admit(volume, Effect::Write, offset, len).await?;
        let needs_coordinator = in_flight.needs_coordinator();
        let InFlight { volume, times: (came, _), .. } = &in_flight;
        let ((pattern, is_long), kind) =
            (volume.common.writes.observe_length(offset, len), volume.recents.classify(true, offset, len));
        let kind = if is_long { Kind::STREAMED } else { kind };
        let arrival =
            if pattern == Pattern::Random { Arrival::RandomWrite } else { Arrival::SequentialWrite };
        let durable = volume.syncs(force);
        let _counted = (pattern != Pattern::Random).then(|| volume.common.depth.enter(len));
        let written = if needs_coordinator {
            let order = Order::Change(Change { how: How::Write, offset, len, arrival, kind, durable });
            self.call_coordinator(volume, order, &mut data.pages).await
        } else {
            self.by_chunk(volume, data, |offset, len| Operation::Write {
                offset,
                len,
                arrival,
                kind,
                durable,
            })
            .await
        };
        if written.inspect_err(|failure| volume.count_failure(failure))? == Source::Ssd {
            self.behind.follow(volume, offset, len).await;
        }
        volume.count_write(*came, offset, len);
        volume.sample(*came, (offset, len), (arrival, kind), false);
        Ok(())
    }

    /// Durably makes a range read as zeros, and frees its space. It needs no free space itself, but for part of a block
    /// that a snapshot has.
    pub async fn discard(&self, volume: VolumeHandle, offset: u64, len: u64) -> Result<(), Failure> {
        let mut in_flight = self.admit(volume, Effect::Discard, offset, len).await?;
        loop {
            match self
                .change(&mut in_flight, Change::of(How::Discard, offset, len, true), &mut Buffer::default())
                .await
            {
                Err(Failure::Interrupted) => in_flight = self.readmit(volume, in_flight).await?,
                result => return result,
            }
        }
    }

    /// Makes every completed write durable.
    pub async fn flush(&self, volume: VolumeHandle) -> Result<(), Failure> {
        let InFlight { volume, .. } = &self.admit(volume, Effect::Query, 0, 0).await?;
        if volume.attached.record.sync != SyncMode::OnFlush {
            return Ok(());
        }
        self.flush_lanes(volume).await.inspect_err(|failure| volume.count_failure(failure))
    }

    async fn flush_lanes(&self, volume: &OpenVolume) -> Result<(), Failure> {
        for owner in &volume.pool.owners {
            self.call(*owner, volume, Operation::Flush, &mut Buffer::default(), 0..0).await?;
        }
        Ok(())
    }

    /// The extent that starts at `offset`. A long one is reported in parts.
    pub async fn extent(&self, volume: VolumeHandle, offset: u64) -> Result<Extent, Failure> {
        let InFlight { volume, .. } = &self.admit(volume, Effect::Query, offset, SECTOR_BYTES as u64).await?;
        if volume.common.lease.is_some() {
            return self.extent_at_origin(volume, offset).await;
        }
        let limit = volume.size_bytes.get().min(offset + EXTENT_CHUNKS_MAX * CHUNK_BYTES as u64);
        let (mut end, mut is_written) = (offset - offset % BLOCK_BYTES as u64, None);
        let mut marks = Buffer::recycled(CHUNK_BLOCKS);
        while end < limit {
            let operation = Operation::Survey { offset: end };
            self.call(volume.owner_of(end), volume, operation, &mut marks, 0..CHUNK_BLOCKS)
                .await
                .inspect_err(|failure| volume.count_failure(failure))?;
            let rest = &marks[end as usize % CHUNK_BYTES / BLOCK_BYTES..];
            let wanted = *is_written.get_or_insert(rest[0] != 0);
            let alike = rest.iter().take_while(|mark| (**mark != 0) == wanted).count();
            end += (alike * BLOCK_BYTES) as u64;
            if alike < rest.len() {
                break;
            }
        }
        Ok(Extent { end: end.min(volume.size_bytes.get()), is_written: is_written == Some(true) })
    }

    /// What this reactor has counted for a pool.
    #[doc(hidden)]
    pub fn host_failures(&self, pool: u32) -> HostFailures {
        self.pools
            .borrow()
            .get(&pool)
            .map(|pool| pool.stats.borrow().host_failures.clone())
            .unwrap_or_default()
    }

    /// Carries out a read or write, a chunk at a time. Returns the slowest source.
    #[doc(hidden)]
    pub fn by_chunk(
        &self,
        volume: &OpenVolume,
        payload: &mut Payload,
        operation: impl Fn(u64, usize) -> Operation,
    ) -> impl Future<Output = Result<Source, Failure>> {
        let bytes = payload.offset()..payload.offset() + payload.bytes().len() as u64;
        self.by_chunk_of(volume, bytes, &mut payload.pages, operation)
    }

    async fn by_chunk_of(
        &self,
        volume: &OpenVolume,
        bytes: std::ops::Range<u64>,
        buffer: &mut Buffer,
        operation: impl Fn(u64, usize) -> Operation,
    ) -> Result<Source, Failure> {
        let (mut offset, end) = (bytes.start, bytes.end);
        let (mut start, mut slowest) = (0, Source::Unwritten);
        while offset < end {
            let len = (end.min((offset + 1).next_multiple_of(CHUNK_BYTES as u64)) - offset) as usize;
            let pages = start..start + (offset as usize % BLOCK_BYTES + len).next_multiple_of(BLOCK_BYTES);
            let source = self
                .call(volume.owner_of(offset), volume, operation(offset, len), buffer, pages.clone())
                .await?;
            (offset, start, slowest) = (offset + len as u64, pages.end, slowest.max(source));
        }
        Ok(slowest)
    }
}
