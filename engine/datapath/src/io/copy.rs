//! Copying a volume to another while hosts change it.

use std::collections::BTreeMap;
use std::ops::Range;

use futures::StreamExt;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES};
use tierline_format::{Failure, LayerId};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_reactor::time::{self, Instant};
use tierline_reactor::{Buffer, Payload};

use super::{Backlog, Base, Engine, OpenVolume, VolumeHandle};
use crate::volume::lane::Operation;

const BLOCK: u64 = BLOCK_BYTES as u64;
const CHUNK: u64 = CHUNK_BYTES as u64;
/// A round copies at least a row, and otherwise at most this many runs of blocks, or chunks' worth.
const ROUND_RUNS: usize = 64;
const ROUND_CHUNKS: u64 = 8;
/// A chunk with more changes is copied whole.
const CHUNK_RUNS_MAX: usize = 8;
const CHUNKS_IN_FLIGHT: usize = 32;

impl Engine {
    /// Returns the changes that have ended on this reactor since the last call, and goes on noting them or not.
    #[doc(hidden)]
    pub fn take_backlog(&self, volume: VolumeHandle, goes_on: bool) -> Result<Backlog, Failure> {
        Ok(self.open_volume(volume)?.backlog.replace(goes_on.then(Backlog::default)).unwrap_or_default())
    }

    /// Works on a backlog, until it is empty and the copy durable, or the deadline has passed. What fails stays in it.
    #[doc(hidden)]
    pub async fn copy(
        &self,
        (from, to): (VolumeHandle, VolumeHandle),
        backlog: &mut Backlog,
        deadline: Option<Instant>,
    ) -> Result<(), Failure> {
        let (from, to) = (self.open_volume(from)?, self.open_volume(to)?);
        while !backlog.is_empty() {
            if deadline.is_some_and(|deadline| time::now() >= deadline) {
                return Ok(());
            } else if let Some((chunks, base)) = &mut backlog.differences {
                chunks.start = self.copy_differences(&from, &to, chunks.clone(), *base).await?;
                backlog.differences.take_if(|(chunks, _)| chunks.is_empty());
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
        let Some(range) = backlog.ranges.last_mut() else { return Ok(()) };
        if !backlog.is_cleared {
            self.discard_blocks(to, range.start * CHUNK..to.size_bytes.get().min(range.end * CHUNK)).await?;
            backlog.is_cleared = true;
        }
        let round = self.next_round(&[from], None, range.clone()).await?;
        self.copy_chunks(from, to, round.clone().map(|chunk| (chunk, BlockSet::ALL)), true).await?;
        range.start = round.end;
        if range.is_empty() {
            backlog.ranges.pop();
            backlog.is_cleared = false;
        }
        Ok(())
    }

    /// A round of it. Returns where that ended.
    async fn copy_differences(
        &self,
        from: &OpenVolume,
        to: &OpenVolume,
        chunks: Range<u64>,
        base: Base,
    ) -> Result<u64, Failure> {
        let (differences, end) = self.differences(from.handle, Some(base), chunks).await?;
        let differences = differences.iter().map(|it| (it.chunk, it.written.union(it.unwritten)));
        self.copy_chunks(from, to, differences, false).await.map(|()| end)
    }

    /// The first of `chunks` in which the volumes' layers above that one may have anything.
    pub(super) async fn next_round(
        &self,
        volumes: &[&OpenVolume],
        above: Option<LayerId>,
        chunks: Range<u64>,
    ) -> Result<Range<u64>, Failure> {
        let (shards, mut row) = (u64::from(volumes[0].pool.shards), Buffer::recycled(4));
        row.fill(u8::MAX);
        for volume in volumes {
            for owner in &volume.pool.owners {
                self.call(
                    *owner,
                    volume,
                    Operation::Seek { row: (chunks.start / shards) as u32, above },
                    &mut row,
                    0..4,
                )
                .await?;
            }
        }
        let first =
            chunks.start.max(u64::from(u32::from_le_bytes([row[0], row[1], row[2], row[3]])) * shards);
        Ok(first.min(chunks.end)..chunks.end.min((first + ROUND_CHUNKS).next_multiple_of(shards)))
    }

    /// The blocks of a chunk that an operation marks.
    #[doc(hidden)]
    pub async fn ask(
        &self,
        volume: &OpenVolume,
        offset: u64,
        question: Operation,
    ) -> Result<BlockSet, Failure> {
        let (mut marks, mut blocks) = (Buffer::recycled(CHUNK_BLOCKS), BlockSet::default());
        self.call(volume.owner_of(offset), volume, question, &mut marks, 0..CHUNK_BLOCKS).await?;
        (0..CHUNK_BLOCKS).filter(|block| marks[*block] != 0).for_each(|block| blocks.insert(block));
        Ok(blocks)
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
            let start = chunk * CHUNK;
            let written = self.ask(from, start, Operation::Survey { offset: start }).await?.common(wanted);
            let bytes = |run: Range<usize>| start + run.start as u64 * BLOCK..start + run.end as u64 * BLOCK;
            for run in wanted.without(written).runs().filter(|_| !is_cleared) {
                self.discard_blocks(to, bytes(run)).await?;
            }
            for run in written.runs() {
                match self.copy_bytes(from, to, bytes(run.clone())).await {
                    Err(Failure::Checksum) => self.copy_around_permanent_errors(from, to, bytes(run)).await?,
                    copied => copied?,
                }
            }
            Ok(())
        };
        // Every copy is awaited, also after a failure, since I/O in flight must not be dropped.
        let results: Vec<_> =
            futures::stream::iter(chunks).map(copy).buffer_unordered(CHUNKS_IN_FLIGHT).collect().await;
        results.into_iter().collect()
    }

    /// Copies a block at a time. What is beyond repair is lost in the copy too.
    async fn copy_around_permanent_errors(
        &self,
        from: &OpenVolume,
        to: &OpenVolume,
        bytes: Range<u64>,
    ) -> Result<(), Failure> {
        for offset in bytes.step_by(BLOCK_BYTES) {
            match self.copy_bytes(from, to, offset..offset + BLOCK).await {
                Err(Failure::Checksum) => {
                    let lose = Operation::Lose { offset };
                    self.call(to.owner_of(offset), to, lose, &mut Buffer::default(), 0..0).await?;
                }
                copied => copied?,
            }
        }
        Ok(())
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
