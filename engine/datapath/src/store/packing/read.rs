//! Reading compressed blocks.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, Shard, ShardBlock, block_bytes};
use tierline_format::packs::{FRAME_BYTES, Packed};
use tierline_format::table::Checksum;
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::Buffer;

use crate::store::meta::Pager;
use crate::store::{Store, Transfer};

fn cells_of(shard: Shard, at: Packed) -> impl Iterator<Item = (Shard, ShardBlock)> {
    at.cells().map(move |cell| (shard, ShardBlock::new(at.row(), cell)))
}

impl Store {
    /// Reads those of some blocks that were found to be compressed.
    pub(in crate::store) async fn unpack(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        policy: CachingPolicy,
        into: &mut [u8],
    ) {
        for blocks in blocks.chunks_mut(CHUNK_BLOCKS) {
            let mut unread: Vec<_> =
                (0..blocks.len()).filter(|index| blocks[*index].packed.is_some()).collect();
            while !unread.is_empty() {
                let mut read: Vec<_> = unread.iter().map(|index| blocks[*index]).collect();
                self.read_frames(pager, &mut read, policy, into).await;
                // Nothing pins cells. They were the block's all the time if it has not moved meanwhile.
                let mut now = read.clone();
                self.locate(pager, &mut now, policy).await;
                for ((index, read), mut now) in std::mem::take(&mut unread).into_iter().zip(read).zip(now) {
                    let has_moved = (now.packed, now.checksum) != (read.packed, read.checksum);
                    if has_moved && now.packed.is_none() {
                        self.fetch_plain(pager, std::slice::from_mut(&mut now), policy, into).await;
                    }
                    blocks[index] = if has_moved { now } else { read };
                    unread.extend((has_moved && now.packed.is_some()).then_some(index));
                }
            }
        }
    }

    async fn read_frames(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        policy: CachingPolicy,
        into: &mut [u8],
    ) {
        let frame_of = |block: &Transfer| Some((block.shard, block.packed?.frame()));
        let frames = blocks.chunk_by(|a, b| frame_of(a) == frame_of(b)).filter_map(|run| frame_of(&run[0]));
        let mut ids: Vec<_> = frames.flat_map(|(shard, at)| cells_of(shard, at)).collect();
        ids.sort_unstable();
        ids.dedup();
        let (mut cells, mut data) = (self.transfers.take(), Buffer::recycled(ids.len().max(1) * BLOCK_BYTES));
        cells.extend(
            ids.iter().enumerate().map(|(position, (shard, id))| Transfer::to_read(*shard, *id, position)),
        );
        self.fetch_plain(pager, &mut cells, policy, &mut data).await;

        let (mut scratch, codecs) =
            (Buffer::recycled(FRAME_BYTES), &mut *self.compressor.codecs.borrow_mut());
        for run in blocks.chunk_by_mut(|a, b| frame_of(a) == frame_of(b)) {
            let Some((shard, at)) = frame_of(&run[0]) else { continue };
            let first = cells_of(shard, at).next().and_then(|id| ids.binary_search(&id).ok()).unwrap_or(0);
            let own = first..first + at.cells().len();
            let plain = match cells[own.clone()].iter().find_map(|cell| cell.failure) {
                Some(failure) => Err(failure),
                None => {
                    (at.unpack(codecs, &data[own.start * BLOCK_BYTES..own.end * BLOCK_BYTES], &mut scratch))
                        .ok_or(Failure::Checksum)
                }
            };
            for block in run {
                let found = plain.and_then(|plain| {
                    let bytes = block.packed.and_then(|at| plain.get(block_bytes(at.index())));
                    bytes.filter(|bytes| Checksum::of(bytes) == block.checksum).ok_or(Failure::Checksum)
                });
                block.failure =
                    found.map(|bytes| into[block_bytes(block.position)].copy_from_slice(bytes)).err();
            }
        }
    }

    /// The blocks that cannot be read without an id, if that is a cell.
    pub async fn members_of(&self, pager: &impl Pager, shard: Shard, cell: ShardBlock) -> Vec<ShardBlock> {
        let Some(pack) = self.space(shard).rows.pack(cell.row()) else { return Vec::new() };
        let blocks = self.locate_row(pager, shard, pack.owner).await;
        let needs_it =
            |block: &&Transfer| block.packed.is_some_and(|at| cells_of(shard, at).any(|(_, id)| id == cell));
        blocks.iter().filter(needs_it).map(|block| block.id).collect()
    }

    pub(in crate::store) async fn locate_row(
        &self,
        pager: &impl Pager,
        shard: Shard,
        row: u32,
    ) -> Vec<Transfer> {
        let each =
            (0..CHUNK_BLOCKS).map(|block| Transfer::to_read(shard, ShardBlock::new(row, block), block));
        let mut blocks = Vec::from_iter(each);
        self.locate(pager, &mut blocks, CachingPolicy::NONE).await;
        blocks
    }
}
