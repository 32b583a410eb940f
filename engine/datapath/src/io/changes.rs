//! Finding what a snapshot differs by from another, reading that, and writing it to a volume.

use std::ops::Range;

use futures::StreamExt;
use futures::future::join_all;
use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES};
use tierline_format::stream::Extent;
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_reactor::{Buffer, Payload};

use super::{Base, Engine, OpenVolume, VolumeHandle};
use crate::volume::lane::Operation;

/// Of one chunk.
const RUNS_IN_FLIGHT: usize = 4;

/// The blocks of a chunk that may differ from the base's.
#[derive(Clone, Copy, Debug)]
pub struct Difference {
    pub chunk: u64,
    pub written: BlockSet,
    pub unwritten: BlockSet,
}

fn bytes_of(chunk: u64, blocks: &Range<usize>) -> Range<u64> {
    let offset = |block: usize| chunk * CHUNK_BYTES as u64 + (block * BLOCK_BYTES) as u64;
    offset(blocks.start)..offset(blocks.end)
}

/// Every one is awaited, also after a failure, since I/O in flight must not be dropped.
async fn each<T>(
    work: impl Iterator<Item = impl Future<Output = Result<T, Failure>>>,
) -> Result<Vec<T>, Failure> {
    futures::stream::iter(work).buffered(RUNS_IN_FLIGHT).collect::<Vec<_>>().await.into_iter().collect()
}

impl Engine {
    /// The differences in the first few of some chunks that may have any, and the chunk after those. Without a base, they are all
    /// that is written. It reads no map of a chunk that neither has changed.
    #[doc(hidden)]
    pub async fn differences(
        &self,
        volume: VolumeHandle,
        base: Option<Base>,
        chunks: Range<u64>,
    ) -> Result<(Vec<Difference>, u64), Failure> {
        let (volume, above) = (self.open_volume(volume)?, base.and_then(|base| base.common));
        let other = base.map(|base| self.open_volume(base.snapshot)).transpose()?;
        let both = Vec::from_iter([&*volume].into_iter().chain(other.as_deref()));
        let round = self.next_round(&both, above, chunks).await?;
        let look = async |chunk: u64| {
            let (offset, mut changed) = (chunk * CHUNK_BYTES as u64, BlockSet::default());
            for volume in &both {
                changed =
                    changed.union(self.ask(volume, offset, Operation::Changes { offset, above }).await?);
            }
            let inside = (volume.size_bytes.get() - offset).min(CHUNK_BYTES as u64) as usize / BLOCK_BYTES;
            let (changed, mut written) = (changed.common(BlockSet::of(0..inside)), BlockSet::default());
            if !changed.is_empty() {
                written = self.ask(&volume, offset, Operation::Survey { offset }).await?.common(changed);
            }
            let unwritten = if base.is_some() { changed.without(written) } else { BlockSet::default() };
            Ok(Difference { chunk, written, unwritten })
        };
        let mut found =
            join_all(round.clone().map(look)).await.into_iter().collect::<Result<Vec<_>, Failure>>()?;
        found.retain(|it| !it.written.union(it.unwritten).is_empty());
        // Merging the layer of a base that has just been deleted would hide what was discarded of it.
        base.map(|base| self.open_volume(base.snapshot)).transpose()?;
        Ok((found, round.end))
    }

    #[doc(hidden)]
    pub async fn read_extent(&self, volume: VolumeHandle, difference: Difference) -> Result<Extent, Failure> {
        let (volume, Difference { chunk, written, unwritten }) = (self.open_volume(volume)?, difference);
        let payload = Vec::with_capacity(written.count() as usize * BLOCK_BYTES);
        let mut extent = Extent { chunk, zeros: unwritten, payload, ..Extent::default() };
        let read = async |run: Range<usize>| self.read_run(&volume, bytes_of(chunk, &run)).await;
        for (run, data) in written.runs().zip(each(written.runs().map(read)).await?) {
            let Some(data) = data else {
                for block in run {
                    add_block(&mut extent, block, read(block..block + 1).await?.as_ref().map(Payload::bytes));
                }
                continue;
            };
            run.zip(data.bytes().chunks(BLOCK_BYTES))
                .for_each(|(it, bytes)| add_block(&mut extent, it, Some(bytes)));
        }
        Ok(extent)
    }

    /// Returns `None` if any of the bytes are beyond repair.
    async fn read_run(&self, volume: &OpenVolume, bytes: Range<u64>) -> Result<Option<Payload>, Failure> {
        let mut data = Payload::recycled(bytes.start, (bytes.end - bytes.start) as usize);
        let (arrival, kind) = (Arrival::SequentialRead, Kind::UNASKED);
        match self
            .by_chunk(volume, &mut data, |offset, len| Operation::Read { offset, len, arrival, kind })
            .await
        {
            Err(Failure::Checksum) => Ok(None),
            read => read.map(|_| Some(data)),
        }
    }

    /// For one that is not compressed, and that fits the volume. It is durable after [`Self::flush_extents`].
    #[doc(hidden)]
    pub async fn write_extent(&self, volume: VolumeHandle, extent: &Extent) -> Result<(), Failure> {
        let (volume, mut rest) = (self.open_volume(volume)?, &extent.payload[..]);
        let runs = extent.data.runs().map(|run| {
            let data = rest.split_off(..run.len() * BLOCK_BYTES).unwrap_or_default();
            Payload::copy_of(bytes_of(extent.chunk, &run).start, data)
        });
        // A chunk that is mostly there is part of a stream, which the cache should not keep.
        let is_dense = extent.data.count() as usize >= CHUNK_BLOCKS / 2;
        let (arrival, kind) =
            (if is_dense { Arrival::SequentialWrite } else { Arrival::RandomWrite }, Kind::UNASKED);
        let write = async |mut data: Payload| {
            let write = |offset, len| Operation::Write { offset, len, arrival, kind, durable: false };
            self.by_chunk(&volume, &mut data, write).await
        };
        join_all(runs.map(write)).await.into_iter().try_for_each(|written| written.map(drop))?;
        let (start, owner) =
            (bytes_of(extent.chunk, &(0..0)).start, volume.owner_of(extent.chunk * CHUNK_BYTES as u64));
        if !extent.zeros.is_empty() {
            let present = self.ask(&volume, start, Operation::Survey { offset: start }).await?;
            let discards = extent
                .zeros
                .common(present)
                .runs()
                .map(|run| self.discard_blocks(&volume, bytes_of(extent.chunk, &run)));
            join_all(discards).await.into_iter().collect::<Result<(), _>>()?;
        }
        for block in extent.lost.iter() {
            let lose = Operation::Lose { offset: start + (block * BLOCK_BYTES) as u64 };
            self.call(owner, &volume, lose, &mut Buffer::default(), 0..0).await?;
        }
        Ok(())
    }

    #[doc(hidden)]
    pub async fn flush_extents(&self, volume: VolumeHandle) -> Result<(), Failure> {
        self.flush_lanes(&*self.open_volume(volume)?).await
    }
}

/// Blocks are added in order.
fn add_block(extent: &mut Extent, block: usize, bytes: Option<&[u8]>) {
    match bytes {
        None => extent.lost.insert(block),
        Some(bytes) if bytes == [0; BLOCK_BYTES] => extent.zeros.insert(block),
        Some(bytes) => {
            extent.data.insert(block);
            extent.payload.extend_from_slice(bytes);
        }
    }
}
