//! Reading from the HDDs: straight from one device if the checksum holds, and else by way of the redundancy.

use tierline_policies::caching::CachingPolicy;
use tierline_reactor::device::IoError;

use super::{Disks, Transfer};
use crate::Failure;
use crate::address::{BlockSet, CHUNK_BLOCKS, PoolChunk, Span, block_bytes};
use crate::format::placement::Line;
use crate::format::table::Sum;
use crate::paged::Pager;
use crate::raid::Lines;

impl Disks {
    /// Reads the `wanted` blocks of a span into their places in `into`.
    pub async fn read(
        &self,
        pager: &impl Pager,
        (chunk, span): (PoolChunk, Span),
        wanted: BlockSet,
        policy: CachingPolicy,
        into: &mut [u8],
    ) -> Result<(), Failure> {
        let ((group, stripe), blocks) =
            (self.stripe_of(chunk), span.blocks().filter(|block| wanted.contains(*block)));
        group.is_in_demand.set(true);
        let places = blocks
            .clone()
            .map(|block| (block - span.first, group.source(group.placement.stripes.cell(stripe, block))));
        let (pinned, _) = futures::join!(self.sums.pin(pager, chunk, policy), group.read_once(places, into));
        let mut doubtful = self.transfers.take();
        if let Err(failure) = pinned {
            blocks
                .filter(|_| failure == Failure::Checksum)
                .for_each(|block| self.lane.losses.note(chunk, block));
            return Err(failure);
        }
        let wrong = blocks.filter(|block| self.sums.get(chunk, *block) != Sum::of(&into[span.bytes(*block)]));
        doubtful.extend(wrong.map(|block| Transfer::new(chunk, block, block - span.first)));
        self.sums.unpin(chunk);
        if !doubtful.is_empty() {
            let _guard = self.lock(chunk, span.blocks()).await;
            self.fetch(pager, &mut doubtful, into).await;
        }
        doubtful.iter().find_map(|transfer| transfer.failure).map_or(Ok(()), Err)
    }

    /// Reads locked blocks around any damage, repairs that, and notes which could not be had. It reorders them.
    pub async fn fetch(&self, pager: &impl Pager, blocks: &mut [Transfer], into: &mut [u8]) {
        self.with_sums(pager, blocks, async |mut blocks| {
            while let Some(first) = blocks.first() {
                let (mut lines, mut taken) = (Lines::new(self.stripe_of(first.chunk).0), 0);
                while let count @ 1.. = self.count_in_line(lines.group, &blocks[taken..])
                    && !lines.is_full()
                {
                    let Transfer { chunk, block, .. } = blocks[taken];
                    let index = self.push_line(&mut lines, chunk, self.cell_of(chunk, block).0);
                    blocks[taken..][..count]
                        .iter()
                        .for_each(|transfer| lines.want(index, self.cell_of(chunk, transfer.block).1));
                    taken += count;
                }
                lines.load().await;
                let done;
                (done, blocks) = blocks.split_at_mut(taken);
                self.deliver(&lines, done, into);
                // The next read meets a failure again, and has the data all the same.
                let _ = lines.repair().await;
            }
        })
        .await;
        for transfer in blocks.iter_mut().filter(|transfer| transfer.failure == Some(Failure::Checksum)) {
            match self.lane.journal.check() {
                Ok(()) => self.lane.losses.note(transfer.chunk, transfer.block),
                // A lane that has failed may have left a write for recovery to finish.
                Err(error) => transfer.failure = Some(error.into()),
            }
        }
    }

    fn deliver(&self, lines: &Lines<'_>, blocks: &mut [Transfer], into: &mut [u8]) {
        let line = |transfer: &Transfer| self.cell_of(transfer.chunk, transfer.block).0;
        for (index, blocks) in blocks.chunk_by_mut(|a, b| line(a) == line(b)).enumerate() {
            for transfer in blocks {
                let block = lines.block(index, self.cell_of(transfer.chunk, transfer.block).1);
                transfer.failure =
                    block.map(|block| into[block_bytes(transfer.position)].copy_from_slice(block)).err();
            }
        }
    }

    /// The blocks of a chunk that are known to have never been written to the HDDs.
    pub async fn vacant_blocks(&self, pager: &impl Pager, chunk: PoolChunk) -> BlockSet {
        let mut vacant = BlockSet::default();
        if self.sums.pin(pager, chunk, CachingPolicy::NONE).await.is_ok() {
            (0..CHUNK_BLOCKS)
                .filter(|block| self.sums.get(chunk, *block) == Sum::VACANT)
                .for_each(|block| vacant.insert(block));
            self.sums.unpin(chunk);
        }
        vacant
    }

    /// Whether a successor needs anything of a chunk.
    pub fn is_inherited(&self, chunk: PoolChunk) -> bool {
        self.stripe_of(chunk).0.is_inherited(self.cell_of(chunk, 0).0)
    }

    /// A step of a sweep, over a few chunks of one group in disk order. Returns the blocks that it repaired, and
    /// tells `lost` those that it could not.
    pub async fn mend(
        &self,
        pager: &impl Pager,
        chunks: &[PoolChunk],
        scrubs: bool,
        mut lost: impl FnMut(PoolChunk, usize),
    ) -> Result<u64, IoError> {
        let (mut guards, mut blocks) = (Vec::new(), self.transfers.take());
        for chunk in chunks {
            guards.push(self.lock(*chunk, 0..CHUNK_BLOCKS).await);
            blocks.push(Transfer::new(*chunk, 0, 0));
        }
        let mut lines = Lines::new(self.stripe_of(chunks[0]).0);
        self.with_sums(pager, &mut blocks, async |pinned| {
            for Transfer { chunk, .. } in pinned.iter() {
                let (stripe, depth) = (self.stripe_of(*chunk).1, lines.group.placement.stripes.depth);
                for depth in 0..depth {
                    let index = self.push_line(&mut lines, *chunk, Line { stripe, depth });
                    lines.want_all(index, scrubs);
                }
                (0..CHUNK_BLOCKS)
                    .filter(|block| self.sums.get(*chunk, *block) == Sum::LOST)
                    .for_each(|block| lost(*chunk, block));
            }
        })
        .await;
        lines.load().await;
        let unpinned = blocks.iter().filter_map(|transfer| Some((transfer.chunk, transfer.failure?)));
        let unpinned = unpinned
            .flat_map(|(chunk, failure)| (0..CHUNK_BLOCKS).map(move |block| ((chunk, block), failure)));
        let unread =
            lines.failures().map(|(line, column, failure)| (self.block_at(chunks[0], line, column), failure));
        for ((chunk, block), failure) in unpinned.chain(unread) {
            if let Failure::Device(error) = failure {
                return Err(error);
            }
            lost(chunk, block);
        }
        lines.mend().await
    }
}
