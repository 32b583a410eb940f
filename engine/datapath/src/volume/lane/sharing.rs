//! A lane's part of deduplication: the steps that the pool's job asks for. None of them overlaps a change of the catalog.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use futures::StreamExt;
use rustc_hash::FxHashSet;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, Span};
use tierline_format::entries::PIECE_BLOCKS;
use tierline_format::table::Checksum;
use tierline_format::{Failure, VolumeId};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction::Kind;
use tierline_reactor::{Buffer, time};

use super::locks::VolumeLock;
use super::shared_reads::SharedCaller;
use super::{Attached, Lane, Operation};
use crate::cache::Hint;
use crate::util::range_locks::Access;
use crate::volume::ledger::Ledger;
use crate::volume::map::{Census, Key, VolumeChunk, Walk};

/// Of more chunks than this, a lane only remembers the volumes.
const CHANGED_CHUNKS_MAX: usize = 65_536;
const CHUNKS_IN_FLIGHT: usize = 16;
const CENSUS_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A MiB of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chunk {
    pub volume: VolumeId,
    pub number: u64,
}

/// What hosts have written to the volumes that are deduplicated.
#[derive(Default)]
pub struct Changes {
    pub chunks: BTreeSet<Chunk>,
    /// These may have changed anywhere.
    pub volumes: BTreeSet<VolumeId>,
}

/// Blocks that may be the same as some of the shared volume's.
pub struct Twins {
    /// In order, each with its number there.
    pub targets: Vec<(usize, u32)>,
    /// What the shared volume has for each.
    pub data: Vec<u8>,
}

#[derive(Default)]
enum Counting {
    #[default]
    Idle,
    UnderWay,
    Done(Result<Census, Failure>),
}

#[derive(Default)]
pub(super) struct Sharing {
    pub shared: Cell<Option<VolumeId>>,
    pub caller: RefCell<Option<SharedCaller>>,
    volumes: RefCell<FxHashSet<VolumeId>>,
    changes: RefCell<Changes>,
    counting: RefCell<Counting>,
}

impl Sharing {
    pub fn follow(&self, ledger: &Ledger) {
        self.shared.set(ledger.dedup.as_ref().map(|dedup| dedup.shared));
        self.volumes.replace(ledger.dedup.iter().flat_map(|dedup| dedup.volumes.iter().copied()).collect());
    }

    #[inline]
    pub fn note_write(&self, volume: VolumeId, offset: u64) {
        let is_looked_at = |shared| {
            let volumes = self.volumes.borrow();
            volumes.contains(&volume) || (volume == shared && !volumes.is_empty())
        };
        if self.shared.get().is_some_and(is_looked_at) {
            let changes = &mut *self.changes.borrow_mut();
            if changes.chunks.len() < CHANGED_CHUNKS_MAX {
                changes.chunks.insert(Chunk { volume, number: offset / CHUNK_BYTES as u64 });
            } else {
                changes.volumes.insert(volume);
            }
        }
    }
}

impl Lane {
    pub fn set_shared_caller(&self, caller: SharedCaller) {
        self.sharing.caller.replace(Some(caller));
    }

    /// Also says whether shared blocks may have lost their last owner.
    pub fn take_changes(&self) -> (Changes, bool) {
        (self.sharing.changes.take(), self.maps.references.has_dropped())
    }

    /// The first row from `from` on in which a volume's top layer has anything.
    pub async fn next_own_row(&self, volume: VolumeId, from: u32) -> Result<Option<u32>, Failure> {
        let (volume, mut least) = (self.volume(volume).ok_or(Failure::Gone)?, None);
        for shard in self.context.shards() {
            let first = VolumeChunk { family: volume.record.family, shard, row: from };
            let (walk, top) = (Walk::over(first, least.unwrap_or(u32::MAX)), [volume.lineage()?.top()]);
            least = self.maps.next_mapped(&walk, &top, CachingPolicy::NONE).await?.map(|at| at.row).or(least);
        }
        Ok(least)
    }

    /// Works on those of some chunks that are the lane's, and returns each outcome with its index. What a success rests on is durable.
    pub async fn work_on<I, T>(
        &self,
        items: &[(Chunk, I)],
        work: impl AsyncFn(&Self, &Attached, VolumeChunk, &I) -> Result<T, Failure>,
    ) -> Vec<(usize, Result<T, Failure>)> {
        let own = items.iter().enumerate().filter_map(|(index, (chunk, item))| {
            let volume = self.volume(chunk.volume)?;
            let at = VolumeChunk::at(
                &volume.record,
                self.context.geometry.shards,
                chunk.number * CHUNK_BYTES as u64,
            );
            self.context.owns(at.shard).then_some((index, volume, at, item))
        });
        let each = async |(index, volume, at, item): (_, Rc<Attached>, _, _)| {
            (index, work(self, &volume, at, item).await)
        };
        let outcomes: Vec<_> =
            futures::stream::iter(own).map(each).buffer_unordered(CHUNKS_IN_FLIGHT).collect().await;
        let synced = self.sync().await;
        outcomes.into_iter().map(|(index, outcome)| (index, synced.and(outcome))).collect()
    }

    /// The checksum of each block that the top layer has under an id. It reads no data.
    pub async fn fingerprints(&self, volume: &Attached, at: VolumeChunk) -> Result<Vec<Checksum>, Failure> {
        let _lock = self.lock(volume, at, 0..CHUNK_BLOCKS, Access::Shared).await;
        let (top, mut ids) = ([volume.lineage()?.top()], self.ids.take());
        self.maps.list_ids(at, &top, &Span::whole(0..CHUNK_BLOCKS), CachingPolicy::NONE, &mut ids).await?;
        Ok(self.cache.checksums(at.shard, &ids).await)
    }

    /// No cache keeps them for that.
    pub async fn read_blocks(
        &self,
        volume: &Attached,
        at: VolumeChunk,
        blocks: Range<usize>,
    ) -> Result<Vec<u8>, Failure> {
        let lock = self.lock(volume, at, blocks.clone(), Access::Shared).await;
        let mut data = Buffer::recycled(blocks.len() * BLOCK_BYTES);
        self.read(volume, &lock, Span::whole(blocks), unasked(volume), &mut data).await.map(|_| data.to_vec())
    }

    /// Writes blocks of the shared volume that have no data.
    pub async fn write_shared(
        &self,
        volume: &Attached,
        at: VolumeChunk,
        first: usize,
        data: &[u8],
    ) -> Result<(), Failure> {
        let blocks = first..first + data.len() / BLOCK_BYTES;
        let (lock, lineage) =
            (self.lock(volume, at, blocks.clone(), Access::Exclusive).await, volume.lineage()?);
        if !self
            .maps
            .written(at, &lineage.layers, BlockSet::of(blocks.clone()), CachingPolicy::NONE)
            .await?
            .is_empty()
        {
            return Err(Failure::Range);
        }
        let (mut copy, arrival) = (Buffer::recycled(data.len()), Arrival::SequentialWrite);
        copy.copy_from_slice(data);
        let write =
            Operation::Write { offset: 0, len: data.len(), arrival, kind: Kind::UNASKED, durable: false };
        self.write(volume, &lock, Span::whole(blocks), write, &mut copy).await.map(drop)
    }

    /// Has those of the twins that have the same bytes as their targets give up their own. Returns how many those were.
    pub async fn share(&self, volume: &Attached, at: VolumeChunk, twins: &Twins) -> Result<usize, Failure> {
        let (Some(first), Some(last)) = (twins.targets.first(), twins.targets.last()) else { return Ok(0) };
        let span = Span::whole(first.0..last.0 + 1);
        let lock = self.lock(volume, at, span.blocks(), Access::Exclusive).await;
        let mut own = Buffer::recycled(span.blocks().len() * BLOCK_BYTES);
        self.read(volume, &lock, span, unasked(volume), &mut own).await?;
        let pairs = twins.targets.iter().zip(twins.data.as_chunks::<BLOCK_BYTES>().0);
        let same =
            pairs.filter(|((block, _), theirs)| own[span.bytes(*block)] == **theirs && **theirs != [0; _]);
        let same = Vec::from_iter(same.map(|(target, _)| *target));
        self.exchange_for_shared(volume, &lock, &same).await.map(|()| same.len())
    }

    /// Frees blocks of the top layer, each of which is listed with a shared block that durably has the same data.
    pub(super) async fn exchange_for_shared(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        targets: &[(usize, u32)],
    ) -> Result<(), Failure> {
        for targets in targets.chunk_by(|a, b| a.0 / PIECE_BLOCKS == b.0 / PIECE_BLOCKS) {
            lock.assert_allows(Access::Exclusive, targets[0].0..targets[targets.len() - 1].0 + 1);
            let piece = lock.at.piece(targets[0].0 / PIECE_BLOCKS);
            self.maps.share(Key::new(piece, volume.lineage()?.top()), targets).await?;
        }
        self.reclaimer.note_freed();
        Ok(())
    }

    /// For blocks of the shared volume that no map names.
    pub async fn free_shared(
        &self,
        volume: &Attached,
        at: VolumeChunk,
        blocks: BlockSet,
    ) -> Result<(), Failure> {
        let _lock = self.lock(volume, at, 0..CHUNK_BLOCKS, Access::Exclusive).await;
        self.discard_locked(volume, at, blocks, false).await.inspect(|()| self.reclaimer.note_freed())
    }

    /// Begins a census in the background. The outcome of any earlier one is void.
    pub async fn begin_census(self: &Rc<Self>) {
        while self.is_counting() {
            time::sleep(CENSUS_POLL_INTERVAL).await;
        }
        self.sharing.counting.replace(Counting::UnderWay);
        let count = async |lane: &Self| _ = lane.sharing.counting.replace(Counting::Done(lane.count().await));
        self.spawn(|lane| &lane.workers, count);
    }

    pub fn is_counting(&self) -> bool {
        matches!(*self.sharing.counting.borrow(), Counting::UnderWay)
    }

    /// It is `None` if the lane has replaced the one that began it.
    pub fn take_census(&self) -> Option<Result<Census, Failure>> {
        match self.sharing.counting.take() {
            Counting::Done(outcome) => Some(outcome),
            other => {
                self.sharing.counting.replace(other);
                None
            }
        }
    }

    async fn count(&self) -> Result<Census, Failure> {
        let shared = self.sharing.shared.get().and_then(|id| self.volume(id)).ok_or(Failure::Gone)?;
        let mut census = Census { needed: self.maps.needed_blocks().await?, ..Census::default() };
        census
            .held
            .extend(self.mapped_chunks(&shared.record).await?.into_iter().map(|it| (it.0 as u32, it.1)));
        Ok(census)
    }
}

pub(super) fn unasked(volume: &Attached) -> Hint {
    Hint { policy: CachingPolicy::NONE, ..volume.hint(Arrival::SequentialRead, Kind::UNASKED) }
}
