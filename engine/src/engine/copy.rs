//! Copying a volume to another while hosts change it.

use std::collections::BTreeMap;
use std::ops::Range;

use futures::StreamExt;
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_reactor::time::{self, Instant};
use tierline_reactor::{Buffer, Payload};

use super::{Engine, OpenVolume, VolumeHandle};
use crate::Failure;
use crate::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES};
use crate::lane::Operation;

const BLOCK: u64 = BLOCK_BYTES as u64;
const CHUNK: u64 = CHUNK_BYTES as u64;
/// A longer change is noted as a range.
const CHANGE_CHUNKS_MAX: u64 = 64;
/// More become one, which covers them all.
const RANGES_MAX: usize = 4096;
/// A round copies at least a row, and otherwise at most this many runs of blocks, or chunks' worth.
const ROUND_RUNS: usize = 64;
const ROUND_CHUNKS: u64 = 8;
/// A chunk with more changes is copied whole.
const CHUNK_RUNS_MAX: usize = 8;
const CHUNKS_IN_FLIGHT: usize = 32;

/// What a copy may lack.
#[derive(Clone, Debug, Default)]
pub(crate) struct Backlog {
    /// Of chunks, most of which may be empty.
    ranges: Vec<Range<u64>>,
    /// Whether the copy has nothing in the last of those.
    is_cleared: bool,
    /// By chunk.
    blocks: BTreeMap<u64, BlockSet>,
}

impl Backlog {
    pub fn everything(size_bytes: u64) -> Self {
        Self { ranges: std::iter::once(0..size_bytes.div_ceil(CHUNK)).collect(), ..Self::default() }
    }

    pub fn note(&mut self, bytes: Range<u64>) {
        let chunks = bytes.start / CHUNK..bytes.end.div_ceil(CHUNK);
        if chunks.end - chunks.start > CHANGE_CHUNKS_MAX {
            return self.add_range(chunks);
        }
        for chunk in chunks {
            let within = |offset: u64| offset.saturating_sub(chunk * CHUNK).min(CHUNK) as usize;
            self.add_blocks(
                chunk,
                BlockSet::of(within(bytes.start) / BLOCK_BYTES..within(bytes.end).div_ceil(BLOCK_BYTES)),
            );
        }
    }

    fn add_range(&mut self, mut chunks: Range<u64>) {
        if self.ranges.len() == RANGES_MAX {
            chunks = self.ranges.drain(..).fold(chunks, |a, b| a.start.min(b.start)..a.end.max(b.end));
        }
        self.ranges.push(chunks);
        self.is_cleared = false;
    }

    fn add_blocks(&mut self, chunk: u64, blocks: BlockSet) {
        let noted = self.blocks.entry(chunk).or_default();
        *noted = noted.union(blocks);
    }

    pub fn add(&mut self, other: Self) {
        other.ranges.into_iter().for_each(|chunks| self.add_range(chunks));
        other.blocks.into_iter().for_each(|(chunk, blocks)| self.add_blocks(chunk, blocks));
    }

    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.blocks.is_empty()
    }

    /// With all of its ranges, empty or not.
    pub fn bytes(&self) -> u64 {
        let ranges: u64 = self.ranges.iter().map(|chunks| (chunks.end - chunks.start) * CHUNK).sum();
        ranges + self.blocks.values().map(|blocks| blocks.count() * BLOCK).sum::<u64>()
    }
}

impl Engine {
    /// Returns the changes that have ended on this reactor since the last call, and goes on noting them or not.
    pub(crate) fn take_backlog(&self, volume: VolumeHandle, goes_on: bool) -> Result<Backlog, Failure> {
        Ok(self.open_volume(volume)?.backlog.replace(goes_on.then(Backlog::default)).unwrap_or_default())
    }

    /// Works on a backlog, until it is empty and the copy durable, or the deadline has passed. What fails stays in it.
    pub(crate) async fn copy(
        &self,
        (from, to): (VolumeHandle, VolumeHandle),
        backlog: &mut Backlog,
        deadline: Option<Instant>,
    ) -> Result<(), Failure> {
        let (from, to) = (self.open_volume(from)?, self.open_volume(to)?);
        while !backlog.is_empty() {
            if deadline.is_some_and(|deadline| time::now() >= deadline) {
                return Ok(());
            } else if backlog.ranges.is_empty() {
                self.copy_changes(&from, &to, &mut backlog.blocks).await?;
            } else {
                self.copy_range(&from, &to, backlog).await?;
            }
            tierline_reactor::yield_now().await;
        }
        self.flush_lanes(&to).await
    }

    /// A round of the last range.
    async fn copy_range(
        &self,
        from: &OpenVolume,
        to: &OpenVolume,
        backlog: &mut Backlog,
    ) -> Result<(), Failure> {
        let (Some(range), shards) = (backlog.ranges.last_mut(), u64::from(from.pool.shards)) else {
            return Ok(());
        };
        if !backlog.is_cleared {
            self.discard_blocks(to, range.start * CHUNK..to.size_bytes.get().min(range.end * CHUNK)).await?;
            backlog.is_cleared = true;
        }
        let mut row = Buffer::recycled(4);
        row.fill(u8::MAX);
        for owner in &from.pool.owners {
            self.call(*owner, from, Operation::Seek { row: (range.start / shards) as u32 }, &mut row, 0..4)
                .await?;
        }
        let first = range.start.max(u64::from(u32::from_le_bytes([row[0], row[1], row[2], row[3]])) * shards);
        let end = range.end.min((first + ROUND_CHUNKS).next_multiple_of(shards));
        self.copy_chunks(from, to, (first..end).map(|chunk| (chunk, BlockSet::ALL)), true).await?;
        range.start = end;
        if range.is_empty() {
            backlog.ranges.pop();
            backlog.is_cleared = false;
        }
        Ok(())
    }

    async fn copy_changes(
        &self,
        from: &OpenVolume,
        to: &OpenVolume,
        changes: &mut BTreeMap<u64, BlockSet>,
    ) -> Result<(), Failure> {
        let (mut runs, mut blocks) = (0, 0);
        let fits = |(_, set): &(_, &BlockSet)| {
            let has_room = runs < ROUND_RUNS && blocks < ROUND_CHUNKS * CHUNK_BLOCKS as u64;
            (runs, blocks) = (runs + set.runs().count(), blocks + set.count());
            has_room
        };
        let round: Vec<_> =
            changes.iter().take_while(fits).map(|(chunk, blocks)| (*chunk, *blocks)).collect();
        self.copy_chunks(from, to, round.iter().copied(), false).await?;
        round.iter().for_each(|(chunk, _)| _ = changes.remove(chunk));
        Ok(())
    }

    async fn copy_chunks(
        &self,
        from: &OpenVolume,
        to: &OpenVolume,
        chunks: impl Iterator<Item = (u64, BlockSet)>,
        is_cleared: bool,
    ) -> Result<(), Failure> {
        let copy = async |(chunk, wanted): (u64, BlockSet)| {
            let wanted = if wanted.runs().count() > CHUNK_RUNS_MAX { BlockSet::ALL } else { wanted };
            let (start, mut marks, mut written) =
                (chunk * CHUNK, Buffer::recycled(CHUNK_BLOCKS), BlockSet::default());
            self.call(
                from.owner_of(start),
                from,
                Operation::Survey { offset: start },
                &mut marks,
                0..CHUNK_BLOCKS,
            )
            .await?;
            wanted.iter().filter(|block| marks[*block] != 0).for_each(|block| written.insert(block));
            let bytes = |run: Range<usize>| start + run.start as u64 * BLOCK..start + run.end as u64 * BLOCK;
            for run in wanted.without(written).runs().filter(|_| !is_cleared) {
                self.discard_blocks(to, bytes(run)).await?;
            }
            for run in written.runs() {
                self.copy_bytes(from, to, bytes(run)).await?;
            }
            Ok(())
        };
        // Every copy is awaited, also after a failure, since I/O in flight must not be dropped.
        let results: Vec<_> =
            futures::stream::iter(chunks).map(copy).buffer_unordered(CHUNKS_IN_FLIGHT).collect().await;
        results.into_iter().collect()
    }

    async fn copy_bytes(&self, from: &OpenVolume, to: &OpenVolume, bytes: Range<u64>) -> Result<(), Failure> {
        let (mut data, kind) =
            (Payload::recycled(bytes.start, (bytes.end - bytes.start) as usize), Kind::UNASKED);
        let read = |offset, len| Operation::Read { offset, len, arrival: Arrival::SequentialRead, kind };
        self.by_chunk(from, &mut data, read).await?;
        let arrival =
            if data.bytes().len() == CHUNK_BYTES { Arrival::SequentialWrite } else { Arrival::RandomWrite };
        self.by_chunk(to, &mut data, |offset, len| Operation::Write {
            offset,
            len,
            arrival,
            kind,
            durable: false,
        })
        .await
        .map(drop)
    }
}
