//! Reading from the HDDs: straight from one device if the checksum holds, and else by way of the redundancy.

use tierline_format::Failure;
use tierline_format::address::{BlockSet, CHUNK_BLOCKS, PoolChunk, Span, block_bytes};
use tierline_format::placement::StripeRow;
use tierline_format::table::Checksum;
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::device::IoError;

use super::locks::assert_locked;
use super::{DiskLock, Store, Transfer};
use crate::raid::StripeRows;
use crate::store::paged::Pager;

impl Store {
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
        let (pinned, _) =
            futures::join!(self.checksums.pin(pager, chunk, policy), group.read_once(places, into));
        let mut doubtful = self.transfers.take();
        if let Err(failure) = pinned {
            blocks
                .filter(|_| failure == Failure::Checksum)
                .for_each(|block| self.lane.permanent_errors.note(chunk, block));
            return Err(failure);
        }
        let wrong = blocks
            .filter(|block| self.checksums.get(chunk, *block) != Checksum::of(&into[span.bytes(*block)]));
        doubtful.extend(wrong.map(|block| Transfer::new(chunk, block, block - span.first)));
        self.checksums.unpin(chunk);
        if !doubtful.is_empty() {
            let lock = self.lock(chunk, span.blocks()).await;
            self.fetch(pager, &[lock], &mut doubtful, into).await;
        }
        doubtful.iter().find_map(|transfer| transfer.failure).map_or(Ok(()), Err)
    }

    /// Reads blocks around any damage, and repairs that. It sets the `failure` of each that is beyond repair, and
    /// reorders them.
    pub async fn fetch(
        &self,
        pager: &impl Pager,
        locks: &[DiskLock<'_>],
        blocks: &mut [Transfer],
        into: &mut [u8],
    ) {
        assert_locked(locks, blocks);
        self.with_checksums(pager, blocks, async |mut blocks| {
            while let Some(first) = blocks.first() {
                let (mut stripe_rows, mut taken) = (StripeRows::new(self.stripe_of(first.chunk).0), 0);
                while let count @ 1.. = self.count_in_stripe_row(stripe_rows.group, &blocks[taken..])
                    && !stripe_rows.is_full()
                {
                    let Transfer { chunk, block, .. } = blocks[taken];
                    let index = self.push_stripe_row(&mut stripe_rows, chunk, self.cell_of(chunk, block).0);
                    blocks[taken..][..count]
                        .iter()
                        .for_each(|transfer| stripe_rows.want(index, self.cell_of(chunk, transfer.block).1));
                    taken += count;
                }
                stripe_rows.load().await;
                let done;
                (done, blocks) = blocks.split_at_mut(taken);
                self.deliver(&stripe_rows, done, into);
                // The next read meets a failure again, and has the data all the same.
                let _ = stripe_rows.repair().await;
            }
        })
        .await;
        for transfer in blocks.iter_mut().filter(|transfer| transfer.failure == Some(Failure::Checksum)) {
            match self.lane.journal.check() {
                Ok(()) => self.lane.permanent_errors.note(transfer.chunk, transfer.block),
                // A lane that has failed may have left a write for recovery to finish.
                Err(error) => transfer.failure = Some(error.into()),
            }
        }
    }

    fn deliver(&self, stripe_rows: &StripeRows<'_>, blocks: &mut [Transfer], into: &mut [u8]) {
        let stripe_row = |transfer: &Transfer| self.cell_of(transfer.chunk, transfer.block).0;
        for (index, blocks) in blocks.chunk_by_mut(|a, b| stripe_row(a) == stripe_row(b)).enumerate() {
            for transfer in blocks {
                let block = stripe_rows.block(index, self.cell_of(transfer.chunk, transfer.block).1);
                transfer.failure =
                    block.map(|block| into[block_bytes(transfer.position)].copy_from_slice(block)).err();
            }
        }
    }

    /// The blocks of a chunk that are known to have never been written to the HDDs.
    pub async fn vacant_blocks(&self, pager: &impl Pager, chunk: PoolChunk) -> BlockSet {
        let mut vacant = BlockSet::default();
        if self.checksums.pin(pager, chunk, CachingPolicy::NONE).await.is_ok() {
            (0..CHUNK_BLOCKS)
                .filter(|block| self.checksums.get(chunk, *block) == Checksum::VACANT)
                .for_each(|block| vacant.insert(block));
            self.checksums.unpin(chunk);
        }
        vacant
    }

    /// Whether a replacement needs anything of a chunk.
    pub fn is_inherited(&self, chunk: PoolChunk) -> bool {
        self.stripe_of(chunk).0.is_inherited(self.cell_of(chunk, 0).0)
    }

    /// A step of a scan, over a few chunks of one group in disk order. Returns the blocks that it repaired, and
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
        let mut stripe_rows = StripeRows::new(self.stripe_of(chunks[0]).0);
        self.with_checksums(pager, &mut blocks, async |pinned| {
            for Transfer { chunk, .. } in pinned.iter() {
                let (stripe, depth) = (self.stripe_of(*chunk).1, stripe_rows.group.placement.stripes.depth);
                for depth in 0..depth {
                    let index = self.push_stripe_row(&mut stripe_rows, *chunk, StripeRow { stripe, depth });
                    stripe_rows.want_all(index, scrubs);
                }
                (0..CHUNK_BLOCKS)
                    .filter(|block| self.checksums.get(*chunk, *block) == Checksum::LOST)
                    .for_each(|block| lost(*chunk, block));
            }
        })
        .await;
        stripe_rows.load().await;
        // A lane that has failed may have left a write for recovery to finish.
        self.lane.journal.check()?;
        let unpinned = blocks.iter().filter_map(|transfer| Some((transfer.chunk, transfer.failure?)));
        let unpinned = unpinned
            .flat_map(|(chunk, failure)| (0..CHUNK_BLOCKS).map(move |block| ((chunk, block), failure)));
        let unread = stripe_rows
            .failures()
            .map(|(stripe_row, column, failure)| (self.block_at(chunks[0], stripe_row, column), failure));
        for ((chunk, block), failure) in unpinned.chain(unread) {
            if let Failure::Device(error) = failure {
                return Err(error);
            }
            lost(chunk, block);
        }
        stripe_rows.mend().await
    }
}
