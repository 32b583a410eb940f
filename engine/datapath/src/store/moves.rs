//! Moving blocks on the HDDs. They keep their ids, so neither the maps nor the caches notice, and no lock is needed: a block
//! that is written or freed meanwhile no longer has the place and the checksum that it was read with, and its copy is then dead on arrival.

use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, CHUNK_BYTES, Shard, StoreBlock};
use tierline_format::table::{Checksum, Kind};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::Buffer;

use super::ids::page_of_place;
use super::meta::{Needs, Pager};
use super::space::{Age, Extent};
use super::write::Append;
use super::{Store, Transfer, Waiter, Writer};

/// The most stripes that are emptied at once.
pub const STRIPES_PER_MOVE: usize = 16;
/// A chunk that lies in more runs than this is worth putting in order.
const RUNS_OF_TIDY_CHUNK_MAX: usize = 2;

impl Store {
    /// Lists the live blocks of pinned stripes, each at its own place in a buffer of them all.
    pub(super) async fn survey<P: Pager>(
        &self,
        needs: &mut Needs<'_, P>,
        stripes: &[(Shard, u32)],
        blocks: &mut Vec<Transfer>,
    ) -> Result<(), Failure> {
        let list = |needs: &mut Needs<'_, P>| {
            blocks.clear();
            for (index, &(shard, row)) in stripes.iter().enumerate() {
                let owners = page_of_place(Kind::Owners, shard, StoreBlock::new(row, 0));
                if self.space(shard).stripes.live(row) == 0 || !needs.page(owners) {
                    continue;
                }
                for place in (0..CHUNK_BLOCKS).map(|block| StoreBlock::new(row, block)) {
                    let id = self.owner_of(shard, place);
                    if self.space(shard).rows.is_used(id.row())
                        && let Some((from, checksum)) = self.place_and_checksum(needs, shard, id)
                        && from == place
                    {
                        let position = index * CHUNK_BLOCKS + place.within_stripe();
                        blocks.push(Transfer { from, ..Transfer::new(shard, id, position, checksum) });
                    }
                }
            }
        };
        needs.gather(CachingPolicy::AUTO, true, list).await?;
        let mut rest = &blocks[..];
        for (index, &(shard, row)) in stripes.iter().enumerate() {
            let found =
                rest.split_off(..rest.partition_point(|block| block.position / CHUNK_BLOCKS == index));
            let stripes = &mut self.space(shard).stripes;
            if found.map_or(0, <[_]>::len) < stripes.live(row) as usize {
                stripes.unmovable.insert(row);
            }
        }
        Ok(())
    }

    /// Moves the live blocks out of up to [`STRIPES_PER_MOVE`] stripes. The cleaner may leave some of a shard's later ones.
    pub async fn empty_stripes(
        &self,
        pager: &impl Pager,
        stripes: &[(Shard, u32)],
        writer: Writer,
    ) -> Result<(), Failure> {
        let pinned = self.pin_live(stripes.iter().copied());
        self.empty_pinned(pager, &pinned.stripes, writer).await
    }

    pub(super) async fn empty_pinned(
        &self,
        pager: &impl Pager,
        stripes: &[(Shard, u32)],
        writer: Writer,
    ) -> Result<(), Failure> {
        let (mut needs, mut blocks) = (self.meta.needs(pager), self.transfers.take());
        self.survey(&mut needs, stripes, &mut blocks).await?;
        let mut data = Buffer::recycled(stripes.len() * CHUNK_BYTES);
        for group in &self.lane.groups.hdd {
            let shape = group.placement.stripes;
            let column_of =
                |block: &Transfer| (block.position / CHUNK_BLOCKS, block.from.within_stripe() / shape.depth);
            // One request takes all of a column's live blocks, and the dead ones between them.
            let spans = blocks.chunk_by(|a, b| column_of(a) == column_of(b)).filter_map(|run| {
                let (_, stripe) =
                    self.stripe_of(run[0].shard, run[0].from.row()).filter(|it| it.0.id == group.id)?;
                let positions = run[0].position..=run[run.len() - 1].position;
                Some(positions.map(move |position| {
                    (position, group.source(shape.cell(stripe, position % CHUNK_BLOCKS)))
                }))
            });
            group.read_once(spans.flatten(), &mut data).await;
        }
        self.verify(pager, &mut blocks, &mut data).await;
        if let Writer::Cleaner(group) = writer {
            self.keep_to_room(&mut blocks, group);
        }
        self.write_moved(pager, &mut blocks, &data, writer).await
    }

    /// Leaves out the blocks for which the cleaner may find no room, or that would leave cells unused. Of each shard, all of
    /// the first stripe stays in, so that one is freed for any that is taken.
    fn keep_to_room(&self, blocks: &mut Vec<Transfer>, group: usize) {
        for shard in self.lane.shards() {
            let own = blocks.iter().filter(|block| block.shard == shard && block.checksum.is_stored());
            let Some(first) = own.clone().next() else { continue };
            let (all, least) =
                (own.clone().count(), own.take_while(|it| it.from.row() == first.from.row()).count());
            let stripes = &mut self.space(shard).stripes;
            stripes.cool();
            let most = all.min(stripes.room_for_survivors(group));
            let mut left = if most < least { 0 } else { stripes.without_padding(group, least, most) };
            blocks.retain(|block| {
                let counts = block.shard == shard && block.checksum.is_stored();
                !counts || left.checked_sub(1).map(|rest| left = rest).is_some()
            });
        }
    }

    /// Blocks that are beyond repair move too, as lost ones. Returns the failure of any other that stays where it was.
    async fn write_moved(
        &self,
        pager: &impl Pager,
        blocks: &mut Vec<Transfer>,
        data: &[u8],
        writer: Writer,
    ) -> Result<(), Failure> {
        let unread = self.mark_lost(blocks);
        self.write_plain(pager, blocks, data, writer, &|_| false).await;
        self.note_lost(pager, blocks).await;
        blocks.iter().find_map(|block| block.failure).or(unread).map_or(Ok(()), Err)
    }

    /// Keeps those of the blocks that were read, and those that never will be. Returns why any other was not.
    fn mark_lost(&self, blocks: &mut Vec<Transfer>) -> Option<Failure> {
        let mut unread = None;
        blocks.retain_mut(|block| match block.failure.take() {
            Some(Failure::Checksum) => {
                block.checksum = if block.checksum.is_stored() { Checksum::LOST } else { block.checksum };
                block.from != StoreBlock::NONE
            }
            failure => {
                unread = unread.or(failure);
                failure.is_none() && block.packed.is_none()
            }
        });
        unread
    }

    async fn note_lost(&self, pager: &impl Pager, blocks: &[Transfer]) {
        for block in blocks.iter().filter(|block| block.checksum == Checksum::LOST) {
            // It is no loss if it has been written again meanwhile.
            let mut now = [*block];
            Box::pin(self.locate(pager, &mut now, CachingPolicy::NONE)).await;
            if now[0].checksum == Checksum::LOST && !pager.covers(block.shard, block.id) {
                self.lane.permanent_errors.note(block.shard, block.id);
            }
        }
    }

    /// Moves the blocks and the cells of a row of ids that lie outside a group into it. Returns how many bytes those were.
    pub async fn move_row(
        &self,
        pager: &impl Pager,
        shard: Shard,
        row: u32,
        group: usize,
    ) -> Result<u64, Failure> {
        let (packs, mut bytes) = (Vec::from_iter(self.space(shard).rows.packs.of(row)), 0);
        for row in packs.into_iter().chain([row]) {
            bytes += self.move_placed(pager, shard, row, group).await?;
        }
        Ok(bytes)
    }

    async fn move_placed(
        &self,
        pager: &impl Pager,
        shard: Shard,
        row: u32,
        group: usize,
    ) -> Result<u64, Failure> {
        let mut blocks = self.locate_row(pager, shard, row).await;
        if let Some(failure @ Failure::Device(_)) = blocks.iter().find_map(|block| block.failure) {
            return Err(failure);
        }
        blocks.retain(|block| {
            block.packed.is_none()
                && self.lane.layout().group_of(block.from.row()).is_some_and(|other| other != group)
        });
        let mut data = Buffer::recycled(CHUNK_BYTES);
        self.fetch(pager, &mut blocks, CachingPolicy::NONE, &mut data).await;
        let moved = self.write_moved(pager, &mut blocks, &data, Writer::Mover(Some(group))).await;
        moved.map(|()| (blocks.len() * BLOCK_BYTES) as u64)
    }

    /// Whether the blocks of a chunk, given in order, are worth [gathering](Self::gather) in the stripe of `row`.
    pub async fn is_scattered(&self, pager: &impl Pager, blocks: &mut [Transfer], row: u32) -> bool {
        self.locate(pager, blocks, CachingPolicy::NONE).await;
        let placed = blocks.iter().map(|block| block.from).filter(|place| *place != StoreBlock::NONE);
        let breaks =
            placed.clone().zip(placed.clone().skip(1)).filter(|(a, b)| a.row() != b.row() || a > b).count();
        let is_away =
            placed.clone().any(|place| place.row() != row) && self.can_vacate(blocks[0].shard, row, false);
        placed.count() >= CHUNK_BLOCKS / 2 && (breaks >= RUNS_OF_TIDY_CHUNK_MAX || is_away)
    }

    /// Whether a chunk may have a stripe for itself, which it may unless that has most of another chunk in order.
    fn can_vacate(&self, shard: Shard, row: u32, is_own: bool) -> bool {
        let space = self.space(shard);
        let stripes = &space.stripes;
        let is_taken = stripes.get(row).is_ordered() && stripes.live(row) as usize > CHUNK_BLOCKS * 15 / 16;
        (is_own || !is_taken)
            && !space.heap.free.is_book(row)
            && !stripes.unmovable.contains(&row)
            && !self.lane.leaving.borrow().has_row(row)
    }

    /// Takes a stripe for each of up to [`STRIPES_PER_MOVE`] chunks: the one that is its home, which is emptied if it may be, and
    /// else the next that is free. Each has to be [filled](Self::gather). The flag says whether the chunk has blocks in its home.
    pub async fn take_homes(
        &self,
        pager: &impl Pager,
        homes: &[(Shard, u32, bool)],
    ) -> Result<Vec<Option<u32>>, Failure> {
        let mut held: Vec<_> = homes
            .iter()
            .filter(|(shard, row, is_own)| self.can_vacate(*shard, *row, *is_own))
            .map(|it| (it.0, it.1))
            .collect();
        held.sort_unstable();
        held.dedup();
        for &(shard, row) in &held {
            let (group, stripes) =
                (self.lane.layout().group_of(row).unwrap_or(0), &mut self.space(shard).stripes);
            for age in [Age::Fresh, Age::Survivors] {
                if stripes.head(group, age) == Some(row) && (age == Age::Fresh || !self.is_cleaning.get()) {
                    stripes.close_heads(group, &[age]);
                }
            }
            // So that what moves out of one does not move into another.
            stripes.hold_back(row);
        }
        let emptied = async {
            match self.empty_pinned(pager, &held, Writer::Mover(None)).await {
                Ok(()) | Err(Failure::NoSpace) => Ok(self.lane.journal.sync().await?),
                failed => failed,
            }
        };
        let emptied = emptied.await;
        let mut rows = Vec::new();
        for &(shard, row, _) in homes.iter().filter(|_| emptied.is_ok()) {
            let (group, stripes) =
                (self.lane.layout().group_of(row).unwrap_or(0), &mut self.space(shard).stripes);
            stripes.cool();
            let is_held = held.contains(&(shard, row));
            let spare = stripes.shares[group].has_spare();
            rows.push(if is_held && stripes.take_held_back(row) {
                Some(row)
            } else {
                spare.then(|| stripes.take(group, row)).flatten()
            });
        }
        held.iter().for_each(|(shard, row)| self.space(*shard).stripes.unpin(*row));
        emptied.map(|()| rows)
    }

    /// Takes the next free stripe from a row on, and waits for the cleaner if there is none to spare.
    pub async fn take_spare(&self, shard: Shard, row: u32) -> Result<u32, Failure> {
        let group = self.lane.layout().group_of(row).unwrap_or(0);
        self.await_stripe(shard, group, Waiter::Gathering).await?;
        self.space(shard).stripes.take(group, row).ok_or(Failure::NoSpace)
    }

    /// Writes the blocks of one chunk, given in order, to a stripe that was taken for it. Without one it does nothing.
    pub async fn gather(
        &self,
        pager: &impl Pager,
        shard: Shard,
        blocks: &mut Vec<Transfer>,
        row: Option<u32>,
    ) -> Result<(), Failure> {
        let Some((row, (group, _))) = row.and_then(|row| Some((row, self.stripe_of(shard, row)?))) else {
            return Ok(());
        };
        let mut data = Buffer::recycled(CHUNK_BYTES);
        self.fetch(pager, blocks, CachingPolicy::NONE, &mut data).await;
        // What cannot be read stays where it is, as does what is compressed.
        blocks.retain(|block| block.failure.is_none() && block.packed.is_none());
        self.meta.uncrowded().await;
        let extent = Extent { row, depths: 0..group.placement.stripes.depth, blocks: blocks.len() };
        let append = Append { shard, extent: Some(extent), blocks: 0..blocks.len(), is_ordered: true };
        self.append(pager, &[append], blocks, &data, Writer::Mover(None), &|_| false).await;
        blocks.iter().find_map(|block| block.failure).map_or(Ok(()), Err)
    }
}
