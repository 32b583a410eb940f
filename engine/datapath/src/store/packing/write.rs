//! Compressing blocks on their way to the stripes.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, Shard, ShardBlock, block_bytes};
use tierline_format::compression::Compression;
use tierline_format::entries::{PlaceEntry, place_entry_of};
use tierline_format::packs::{FRAME_BLOCKS, FRAME_BYTES, Pack, PackRow, Packed};
use tierline_format::table::{self, Checksum};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::{Buffer, yield_now};

use crate::store::ids::page_of_id;
use crate::store::meta::{Needs, Pager, RECORDS_PER_PAGE_CHANGED};
use crate::store::space::Claim;
use crate::store::write::Settle;
use crate::store::{Store, Transfer, Writer};

/// Some of a row's blocks as cells, which have their ids.
pub(super) struct Filling {
    shard: Shard,
    first: ShardBlock,
    cells: Vec<u8>,
    /// Each with its index among the write's blocks.
    members: Vec<(usize, Packed)>,
}

/// The most that blocks may take for a pack to be worth it, if they take this many now.
pub(super) fn worthwhile(blocks: usize) -> usize {
    blocks.saturating_sub(blocks.div_ceil(16))
}

impl Store {
    pub(in crate::store) async fn write_packing(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        data: &[u8],
        writer: Writer,
        settle: Settle<'_>,
    ) {
        blocks.sort_unstable_by_key(|block| (block.shard, !block.checksum.is_stored(), block.id));
        // A block that replaces a member takes space before its cells are free. So where little is left, they are freed step by step.
        let is_tight = self
            .lane
            .shards()
            .map(|shard| self.space(shard))
            .any(|space| space.rows.saved() != 0 && space.room() < blocks.len() as i64);
        let _turn = if is_tight { Some(self.compressor.turn.acquire(1).await) } else { None };
        for blocks in blocks.chunks_mut(if is_tight { CHUNK_BLOCKS } else { usize::MAX }) {
            let (mut fillings, mut start) = (Vec::new(), 0);
            let key = |block: &Transfer| (block.shard, block.id.row(), block.checksum.is_stored());
            for run in blocks.chunk_by(|a, b| key(a) == key(b)) {
                if run[0].checksum.is_stored() && self.space(run[0].shard).room() >= 0 {
                    fillings.extend(self.pack(pager, (start, run), data, worthwhile(run.len())).await);
                }
                start += run.len();
            }
            self.write_with(pager, (blocks, &fillings), data, writer, settle).await;
            if is_tight {
                // The collector meets any failure again.
                let _ = self.collect_pending(pager).await;
            }
        }
    }

    /// Compresses blocks of one row, which begin at `start` among those of a write, if they then take at most `most` blocks.
    /// What it returns has to be [written](Self::write_with).
    pub(super) async fn pack(
        &self,
        pager: &impl Pager,
        (start, blocks): (usize, &[Transfer]),
        data: &[u8],
        most: usize,
    ) -> Option<Filling> {
        let (shard, owner) = blocks.first().map(|block| (block.shard, block.id.row()))?;
        let codec = self.codec_of(shard, owner);
        (codec != Compression::Off && blocks.len() >= FRAME_BLOCKS).then_some(())?;
        let (mut pack, mut members, mut joined) =
            (Pack::default(), Vec::new(), Buffer::recycled(FRAME_BYTES));
        for (frame, start) in blocks.chunks(FRAME_BLOCKS).zip((start..).step_by(FRAME_BLOCKS)) {
            let plain = if frame.iter().zip(frame[0].position..).all(|(block, next)| block.position == next) {
                &data[frame[0].position * BLOCK_BYTES..]
            } else {
                for (index, block) in frame.iter().enumerate() {
                    joined[block_bytes(index)].copy_from_slice(&data[block_bytes(block.position)]);
                }
                &joined
            };
            let plain = &plain[..frame.len() * BLOCK_BYTES];
            let added = pack.add(&mut self.compressor.codecs.borrow_mut(), codec, plain);
            if let Some(at) = added {
                members.extend((0..frame.len()).map(|index| (start + index, at.nth(index))));
                yield_now().await;
            }
        }
        (!members.is_empty() && pack.cells() + blocks.len() - members.len() <= most).then_some(())?;
        let first = self.hold_cells(pager, shard, owner, pack.cells() as u16).await.ok()?;
        Some(Filling { shard, first, cells: pack.into_cells(), members })
    }

    /// Returns the first of their ids.
    async fn hold_cells<P: Pager>(
        &self,
        pager: &P,
        shard: Shard,
        owner: u32,
        count: u16,
    ) -> Result<ShardBlock, Failure> {
        let choose = || {
            let space = &mut *self.space(shard);
            (space.rows.is_used(owner) && space.rows.pack(owner).is_none()).then_some(())?;
            let has_room =
                |(_, pack): &(u32, PackRow)| usize::from(pack.next) + usize::from(count) <= CHUNK_BLOCKS;
            let open = space
                .rows
                .packs
                .of(owner)
                .filter_map(|row| Some((row, space.rows.pack(row)?)))
                .find(has_room);
            let room = space.room();
            let (row, pack) = open.or_else(|| {
                Some((space.rows.free_pack_row(owner, room)?, PackRow { owner, ..PackRow::default() }))
            })?;
            Some((row, pack, space.units_for_row(row)))
        };
        let hold = |needs: &mut Needs<'_, P>| {
            let Some((row, pack, units)) = choose() else { return Some(Err(Failure::NoSpace)) };
            needs.units(shard, units, Claim::Host).then_some(())?;
            let (cells, space) = (pack.cells.saturating_add(count), &mut *self.space(shard));
            space.set_row(row, PackRow { cells, next: pack.next + count, is_pending: true, ..pack }.entry());
            space.rows.packs.begin_filling(row);
            Some(Ok(ShardBlock::new(row, pack.next.into())))
        };
        self.edit(pager, 4, CachingPolicy::NONE, hold).await
    }

    /// Writes the cells of some packs, and those of the blocks that are not their members.
    pub(super) async fn write_with(
        &self,
        pager: &impl Pager,
        (blocks, fillings): (&mut [Transfer], &[Filling]),
        data: &[u8],
        writer: Writer,
        settle: Settle<'_>,
    ) {
        if fillings.is_empty() {
            return self.write_plain(pager, blocks, data, writer, settle).await;
        }
        let mut members = fillings.iter().flat_map(|it| &it.members).map(|(index, _)| *index).peekable();
        let plain: Vec<_> = (0..blocks.len()).filter(|index| members.next_if_eq(index).is_none()).collect();
        let cell_bytes: usize = fillings.iter().map(|it| it.cells.len()).sum();
        let (mut bytes, mut all) =
            (Buffer::recycled(plain.len() * BLOCK_BYTES + cell_bytes), self.transfers.take());
        for (position, block) in plain.iter().map(|index| &blocks[*index]).enumerate() {
            if block.checksum.is_stored() {
                bytes[block_bytes(position)].copy_from_slice(&data[block_bytes(block.position)]);
            }
            all.push(Transfer::new(block.shard, block.id, position, block.checksum));
        }
        for Filling { shard, first, cells, .. } in fillings {
            for (cell, id) in cells.chunks(BLOCK_BYTES).zip(first.0..) {
                let position = all.len();
                bytes[block_bytes(position)].copy_from_slice(cell);
                all.push(Transfer::new(*shard, ShardBlock(id), position, Checksum::of(cell)));
            }
        }
        let is_wanted =
            |block: &Transfer| plain.get(block.position).is_none_or(|index| settle(&blocks[*index]));
        self.write_plain(pager, &mut all, &bytes, writer, &is_wanted).await;

        all.sort_unstable_by_key(|block| block.position);
        plain.iter().zip(all.iter()).for_each(|(index, written)| blocks[*index].failure = written.failure);
        let mut cells = &all[plain.len()..];
        for filling in fillings {
            let own = cells.split_off(..filling.cells.len() / BLOCK_BYTES).unwrap_or_default();
            let failure = match own.iter().find_map(|cell| cell.failure) {
                None => self.record_members(pager, filling, blocks, settle).await.err(),
                failure => failure,
            };
            filling.members.iter().for_each(|(index, _)| blocks[*index].failure = failure);
            self.space(filling.shard).rows.packs.end_filling(filling.first.row());
            self.lane.packs_pending.notify();
        }
    }

    async fn record_members<P: Pager>(
        &self,
        pager: &P,
        &Filling { shard, first, ref members, .. }: &Filling,
        blocks: &[Transfer],
        settle: Settle<'_>,
    ) -> Result<(), Failure> {
        let mut members: Vec<_> =
            members.iter().map(|(index, at)| (&blocks[*index], at.after(first))).collect();
        let records = 4 * members.len() + 3 * RECORDS_PER_PAGE_CHANGED;
        let page_of = |(block, _): &(&Transfer, Packed)| page_of_id(shard, block.id);
        let record = |needs: &mut Needs<'_, P>| {
            let mut units = 0;
            for page in members.chunk_by(|a, b| page_of(a) == page_of(b)).map(|run| page_of(&run[0])) {
                needs.page(page);
                units += u32::from(self.meta.lacks_home(page));
            }
            (needs.units(shard, units, Claim::Store) && needs.are_met()).then_some(())?;
            members.retain(|(block, _)| settle(block) && self.space(shard).rows.is_used(block.id.row()));
            self.count_deaths(shard, members.iter().map(|(block, _)| block.id));
            for run in members.chunk_by(|a, b| page_of(a) == page_of(b)) {
                let page = page_of(&run[0]);
                self.meta.define(pager, page);
                let mut bytes = self.meta.pages.look(page, |bytes| *bytes).expect("the page is pinned");
                for (block, at) in run {
                    table::entries_mut::<PlaceEntry>(&mut bytes)[place_entry_of(block.id.0 as u32).1] =
                        at.entry(block.checksum);
                }
                self.meta.set(pager, page, 0, &bytes);
            }
            let joined = |pack: PackRow| PackRow {
                members: pack.members.saturating_add(members.len() as u16),
                ..pack
            };
            self.space(shard).change_pack(first.row(), joined);
            Some(Ok(()))
        };
        self.meta.uncrowded().await;
        self.edit(pager, records, CachingPolicy::NONE, record).await
    }
}
