//! Reading the blocks that a volume has in the shared volume, which any lane may own.

use std::rc::Rc;

use futures::future::{LocalBoxFuture, join_all};
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, Span, bits};
use tierline_format::dedup::SharedBlocks;
use tierline_format::entries::MapEntry;
use tierline_format::{Failure, LayerId, VolumeId};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_reactor::Buffer;

use super::{Attached, Lane, Operation};
use crate::cache::Hint;
use crate::reports::stats::Source;
use crate::volume::map::VolumeChunk;

/// Carries out an operation in the lane that owns an offset of the shared volume, and returns its buffer.
pub type SharedCaller = Rc<dyn Fn(VolumeId, u64, Operation, Buffer) -> LocalBoxFuture<'static, Answer>>;
type Answer = Result<(Source, Buffer), Failure>;

/// Chunks that read lost blocks, beyond which none is listed.
const READERS_MAX: usize = 4096;

impl Lane {
    pub(super) async fn call_shared(&self, offset: u64, operation: Operation, buffer: Buffer) -> Answer {
        let both = self.sharing.caller.borrow().clone().zip(self.sharing.shared.get());
        let (caller, shared) = both.ok_or(Failure::Gone)?;
        caller(shared, offset, operation, buffer).await
    }

    /// Reads those of the `wanted` blocks of a span that are shared. The caller's lock keeps them from being freed.
    pub(super) async fn read_shared(
        &self,
        (volume, at, layers): (&Attached, VolumeChunk, &[LayerId]),
        (span, wanted): (Span, BlockSet),
        hint: Hint,
        into: &mut [u8],
    ) -> Result<Source, Failure> {
        let targets = self.maps.targets(at, layers, wanted, hint.policy).await?;
        if targets.is_empty() {
            return Ok(Source::Unwritten);
        }
        self.sharing.shared.get().filter(|id| *id != volume.record.id).ok_or(Failure::Checksum)?;
        let mut blocks = Vec::from_iter(targets.iter().map(|(_, target)| u64::from(*target)));
        blocks.sort_unstable();
        blocks.dedup();
        let runs = Vec::from_iter(blocks.chunk_by(|a, b| a + 1 == *b && b % CHUNK_BLOCKS as u64 != 0));
        let (arrival, kind) = (hint.offer.arrival, hint.offer.kind);
        let read = |run: &&[u64]| {
            let (offset, len) = (run[0] * BLOCK_BYTES as u64, run.len() * BLOCK_BYTES);
            self.call_shared(
                offset,
                Operation::ReadShared { offset, len, arrival, kind },
                Buffer::recycled(len),
            )
        };
        let answers: Vec<_> = join_all(runs.iter().map(read)).await.into_iter().collect::<Result<_, _>>()?;
        // Read-ahead only fills the caches.
        for (block, target) in targets.into_iter().filter(|_| arrival != Arrival::ReadAhead) {
            let run = runs.partition_point(|run| run[0] <= u64::from(target)) - 1;
            let data =
                &answers[run].1.as_chunks::<BLOCK_BYTES>().0[(u64::from(target) - runs[run][0]) as usize];
            // Zeros are never shared, so the block is missing.
            if *data == [0; _] {
                return Err(Failure::Checksum);
            }
            into[span.bytes(block)].copy_from_slice(data);
        }
        Ok(answers.into_iter().map(|(source, _)| source).max().unwrap_or(Source::Unwritten))
    }

    /// The blocks of each volume and snapshot that are among some of the shared volume's.
    pub async fn readers_of(&self, lost: &SharedBlocks) -> Vec<(VolumeId, VolumeChunk, BlockSet)> {
        let (mut chunks, mut list) = (Vec::new(), Vec::new());
        let has_lost = |entry: &MapEntry| bits(entry.shared()).any(|it| lost.contains(entry.target(it)));
        for shard in self.context.shards() {
            let note = |at, entries: &[(_, MapEntry)]| {
                chunks.extend(
                    (chunks.len() < READERS_MAX && entries.iter().any(|it| has_lost(&it.1))).then_some(at),
                )
            };
            // A leaf that cannot be read hides the rest.
            let _ = self.maps.visit_sharers(shard, note).await;
        }
        for at in chunks {
            for volume in self.family_of(at).into_iter().take(READERS_MAX.saturating_sub(list.len())) {
                let (Ok(lineage), mut blocks) = (volume.lineage(), BlockSet::default()) else { continue };
                let targets =
                    self.maps.targets(at, &lineage.layers, BlockSet::ALL, CachingPolicy::NONE).await;
                targets
                    .into_iter()
                    .flatten()
                    .filter(|it| lost.contains(it.1))
                    .for_each(|it| blocks.insert(it.0));
                list.extend((!blocks.is_empty()).then_some((volume.record.id, at, blocks)));
            }
        }
        list
    }
}
