//! A lane's two ends of a host's copy: saying which shared blocks the source has, and giving those to the destination.

use futures::future::join_all;
use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, Span};
use tierline_format::entries::PIECE_BLOCKS;
use tierline_reactor::Buffer;

use super::locks::VolumeLock;
use super::sharing::unasked;
use super::{Attached, Lane, Operation};
use crate::reports::stats::Source;
use crate::util::range_locks::Access;
use crate::volume::map::VolumeChunk;

/// In a list of targets, each block has one more than its number in the shared volume, or 0 if it reads as zeros.
pub const TARGET_BYTES: usize = size_of::<u64>();
/// Sharing less than this would scatter both volumes for little gain.
const SHARED_BLOCKS_MIN: usize = 16;

pub fn targets_in(list: &[u8]) -> impl Iterator<Item = Option<u32>> {
    list.as_chunks().0.iter().map(|bytes| u64::from_le_bytes(*bytes).checked_sub(1).map(|it| it as u32))
}

impl Lane {
    /// Fills in the list of a span's targets. The blocks that the volume has for itself first go to the chunk `vacancy` of the shared
    /// volume, and it returns where they came from. It fails with `Range` if that has data, and with `ReadOnly` if they have to stay.
    pub(super) async fn lend(
        &self,
        volume: &Attached,
        (at, span): (VolumeChunk, Span),
        vacancy: Option<u32>,
        list: &mut [u8],
    ) -> Result<Source, Failure> {
        let lock = self.lock(volume, at, span.blocks(), Access::Exclusive).await;
        let (lineage, wanted, policy) = (volume.lineage()?, BlockSet::of(span.blocks()), volume.policy());
        let mut targets = self.maps.targets(at, &lineage.layers, wanted, policy).await?;
        let (mut stored, mut own, mut source) = (BlockSet::default(), BlockSet::default(), Source::Unwritten);
        self.maps.resolve(at, &lineage.layers, wanted, policy, |block, _| stored.insert(block)).await?;
        self.maps.resolve(at, &[lineage.top()], wanted, policy, |block, _| own.insert(block)).await?;
        if !stored.is_empty() {
            // What a snapshot has stays as it is.
            let may_go = stored == own && span.blocks().len() >= SHARED_BLOCKS_MIN;
            let vacancy = vacancy.filter(|_| may_go).ok_or(Failure::ReadOnly)?;
            let given = self.give_away(volume, &lock, own, vacancy, &mut targets).await;
            // It may have left shared blocks without an owner.
            source = given.inspect_err(|_| self.maps.references.note_dropped(1))?;
        }
        drop(lock);
        list.fill(0);
        for (block, target) in targets {
            list.as_chunks_mut().0[block - span.first] = (u64::from(target) + 1).to_le_bytes();
        }
        self.sync().await.map(|()| source)
    }

    /// Moves blocks of the top layer to the same places in a chunk of the shared volume, and adds them to `targets`.
    async fn give_away(
        &self,
        volume: &Attached,
        lock: &VolumeLock<'_>,
        blocks: BlockSet,
        vacancy: u32,
        targets: &mut Vec<(usize, u32)>,
    ) -> Result<Source, Failure> {
        let span = Span::whole(blocks.iter().next().unwrap_or(0)..blocks.iter().last().unwrap_or(0) + 1);
        let (mut data, mut filled) =
            (Buffer::recycled(span.blocks().len() * BLOCK_BYTES), BlockSet::default());
        let source = self.read(volume, lock, span, unasked(volume), &mut data).await?;
        // Zeros are never shared.
        blocks.iter().filter(|it| data[span.bytes(*it)] != [0; BLOCK_BYTES]).for_each(|it| filled.insert(it));
        let write = async |run: std::ops::Range<usize>| {
            let mut part = Buffer::recycled(run.len() * BLOCK_BYTES);
            part.copy_from_slice(&data[span.bytes(run.start).start..span.bytes(run.end - 1).end]);
            let offset = u64::from(vacancy) * CHUNK_BYTES as u64 + (run.start * BLOCK_BYTES) as u64;
            self.call_shared(offset, Operation::WriteShared { offset, len: part.len() }, part).await.map(drop)
        };
        join_all(filled.runs().map(write)).await.into_iter().collect::<Result<(), _>>()?;
        let new = Vec::from_iter(filled.iter().map(|it| (it, vacancy * CHUNK_BLOCKS as u32 + it as u32)));
        self.exchange_for_shared(volume, lock, &new).await?;
        targets.extend(new);
        Ok(source)
    }

    /// Durably has a span read as a list of targets says.
    pub(super) async fn adopt(
        &self,
        volume: &Attached,
        (at, span): (VolumeChunk, Span),
        list: &[u8],
    ) -> Result<(), Failure> {
        let lock = self.lock(volume, at, span.blocks(), Access::Exclusive).await;
        let targets = span.blocks().zip(targets_in(list)).filter_map(|(block, it)| Some((block, it?)));
        let (targets, mut zeros) = (Vec::from_iter(targets), BlockSet::of(span.blocks()));
        let claim = match volume.snapshot_share.is_limited() && !targets.is_empty() {
            true => self.claim_snapshot_space(volume, at, span).await?,
            false => None,
        };
        let lineage = volume.lineage()?;
        for targets in targets.chunk_by(|a, b| a.0 / PIECE_BLOCKS == b.0 / PIECE_BLOCKS) {
            let (piece, is_attached) = (at.piece(targets[0].0 / PIECE_BLOCKS), || volume.lineage().is_ok());
            self.maps.point_at(piece, &lineage, targets, volume.policy(), is_attached).await?;
            targets.iter().for_each(|(block, _)| zeros = zeros.without(BlockSet::of(*block..block + 1)));
        }
        self.discard_locked(volume, at, zeros, false).await?;
        self.reclaimer.note_freed();
        // The lock stays until the commit, so that no host sees what a crash could take back.
        let synced = self.sync().await;
        drop((claim, lock));
        synced
    }
}
