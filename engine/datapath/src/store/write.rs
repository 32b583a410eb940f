//! Writing blocks: to stripe rows that hold nothing, in the order of their ids, and then recording their new places.

use std::ops::Range;

use tierline_format::Failure;
use tierline_format::address::{CHUNK_BLOCKS, Shard, ShardBlock, StoreBlock, block_bytes};
use tierline_format::entries::{StripeEntry, cell_entry_of};
use tierline_format::journal::{Change, STORED_BLOCKS_MAX};
use tierline_format::table::{Checksum, ChunkChecksums, Kind};
use tierline_policies::caching::CachingPolicy;
use tierline_policies::runs::{StreamChunk, run_rows};
use tierline_policies::staging::SLOW_WRITE;
use tierline_reactor::time;

use super::ids::{Whereabouts, page_of_id, page_of_place};
use super::meta::{Needs, Pager, RECORDS_PER_PAGE_CHANGED};
use super::space::{Age, Claim, Extent, FIRST_ID_ROW, Stripes};
use super::{Store, Transfer, Waiter};
use crate::raid::{CELLS_MAX, WholeRows, blocks_at};

/// A row counts as whole although a few of its blocks were zeros.
const WHOLE_ROW_BLOCKS_MIN: usize = CHUNK_BLOCKS * 15 / 16 + 1;

/// Who writes, which decides where the blocks go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    /// A host is waiting. Each block goes to the group of its row. A whole chunk of a stream goes next to the one before.
    Host(Option<StreamChunk>),
    /// The same in the background.
    Destage(Option<StreamChunk>),
    /// It moves blocks to a group, or else to that of their rows.
    Mover(Option<usize>),
    /// It moves blocks within a group, and may take the stripes that are kept for that.
    Cleaner(usize),
}

pub(super) type Settle<'a> = &'a dyn Fn(&Transfer) -> bool;

/// Blocks of a write that go to the same stripe.
#[derive(Clone)]
pub(super) struct Append {
    pub shard: Shard,
    /// `None` for blocks that have no data.
    pub extent: Option<Extent>,
    /// Their indices among the write's.
    pub blocks: Range<usize>,
    pub is_ordered: bool,
}

/// Why a write can take no stripe rows now.
enum Blocked {
    /// The cleaner may free a stripe of this group.
    Until(usize),
    ForGood,
}

impl Store {
    /// Durably writes blocks, which count once the journal is synced, and compresses those of the layers that want it. It sets the
    /// `failure` of each that it could not write, and reorders them.
    ///
    /// `settle` is called for each block that was not read from a stripe, in the atomic group that gives it its place, and may
    /// append two records. It says whether the block is still wanted.
    pub async fn write(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        data: &[u8],
        writer: Writer,
        settle: impl Fn(&Transfer) -> bool,
    ) {
        if self.has_to_do_with_packs() {
            Box::pin(self.write_packing(pager, blocks, data, writer, &settle)).await;
        } else {
            self.write_plain(pager, blocks, data, writer, &settle).await;
        }
    }

    /// The same, with every block as it is.
    pub(super) async fn write_plain(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        data: &[u8],
        writer: Writer,
        settle: Settle<'_>,
    ) {
        self.arrange(blocks, writer);
        let (mut appends, mut done, mut refused) = (self.appends.take(), 0, 0u128);
        while done < blocks.len() {
            self.meta.uncrowded().await;
            let blocked = self.plan(&mut appends, blocks, done, writer, refused);
            if let Some(last) = appends.last() {
                (done, refused) = (last.blocks.end, 0);
                self.append(pager, &appends, blocks, data, writer, settle).await;
                appends.clear();
                continue;
            }
            let (shard, mut failure) = (blocks[done].shard, Failure::NoSpace);
            if let Some(Blocked::Until(group)) = blocked {
                let waiter = if writer == Writer::Mover(None) { Waiter::Emptying } else { Waiter::Write };
                let Err(refusal) = self.await_stripe(shard, group, waiter).await else { continue };
                (refused, failure) = (refused | 1 << group, refusal);
                if failure == Failure::NoSpace {
                    continue;
                }
            }
            let failed = blocks[done..]
                .iter_mut()
                .take_while(|block| block.shard == shard && block.checksum.is_stored());
            (done, refused) = (done + failed.map(|block| block.failure = Some(failure)).count(), 0);
        }
    }

    /// Whether the last few writes that hosts waited for were as slow as those of HDDs.
    pub fn is_slow(&self) -> bool {
        self.host_write_time.get() >= SLOW_WRITE
    }

    /// Whole rows come first, in the order of the disks. Then come each shard's other blocks, and last those without data.
    fn arrange(&self, blocks: &mut [Transfer], writer: Writer) {
        blocks.sort_unstable_by_key(|block| (block.shard, block.id));
        for run in blocks.chunk_by_mut(|a, b| (a.shard, a.id.row()) == (b.shard, b.id.row())) {
            let space = self.space(run[0].shard);
            let (entry, has_data) =
                (space.rows.get(run[0].id.row()), run.iter().all(|it| it.checksum.is_stored()));
            let group = match writer {
                Writer::Cleaner(group) | Writer::Mover(Some(group)) => group,
                _ => space.rows.group_of(entry),
            };
            let is_whole =
                run.len() >= WHOLE_ROW_BLOCKS_MIN && has_data && !matches!(writer, Writer::Cleaner(_));
            run.iter_mut().for_each(|block| {
                (block.group, block.is_of_whole_row, block.failure) = (group as u8, is_whole, None)
            });
        }
        blocks.sort_unstable_by_key(|block| {
            let row = if block.is_of_whole_row { block.id.row() } else { u32::MAX };
            (!block.checksum.is_stored(), row, block.shard, block.group, block.id)
        });
    }

    /// Takes stripe rows for as many blocks from `first` on as one buffer holds, all in one group.
    fn plan(
        &self,
        appends: &mut Vec<Append>,
        blocks: &[Transfer],
        mut first: usize,
        writer: Writer,
        refused: u128,
    ) -> Option<Blocked> {
        let (mut cells, mut group) = (0, None);
        while let Some(&Transfer { shard, id, is_of_whole_row, checksum, group: wanted, .. }) =
            blocks.get(first)
        {
            let is_alike = |other: &&Transfer| {
                (other.shard, other.group, other.is_of_whole_row) == (shard, wanted, is_of_whole_row)
                    && other.checksum.is_stored() == checksum.is_stored()
                    && (!is_of_whole_row || other.id.row() == id.row())
            };
            let count = blocks[first..].iter().take(CHUNK_BLOCKS).take_while(is_alike).count();
            let mut append = Append { shard, extent: None, blocks: first..first + count, is_ordered: false };
            if checksum.is_stored() {
                let (to, age) = match self.choose(
                    shard,
                    wanted.into(),
                    writer,
                    if appends.is_empty() { refused } else { 0 },
                ) {
                    Ok(choice) => choice,
                    Err(blocked) => return Some(blocked),
                };
                let (layout, stripes) = (&self.lane.layout().groups[to], &mut self.space(shard).stripes);
                let shape = layout.placement.stripes;
                if *group.get_or_insert(to) != to || cells + shape.columns * shape.depth > CELLS_MAX {
                    return None;
                }
                append.is_ordered =
                    is_of_whole_row && count >= WHOLE_ROW_BLOCKS_MIN && stripes.shares[to].has_spare();
                let extent = if append.is_ordered {
                    let home = layout.nth_row(id.row().saturating_sub(FIRST_ID_ROW));
                    let from = match writer {
                        Writer::Host(Some(chunk)) | Writer::Destage(Some(chunk)) => {
                            self.row_in_run(stripes, to, chunk, home)
                        }
                        _ => home,
                    };
                    stripes.take_whole(to, from, count)
                } else {
                    stripes.extend(to, age, count)
                };
                let extent = extent.expect("the group was chosen for having a stripe");
                (cells, append.blocks.end) =
                    (cells + shape.columns * extent.depths.len(), first + extent.blocks);
                append.extent = Some(extent);
            }
            first = append.blocks.end;
            appends.push(append);
        }
        None
    }

    fn row_in_run(&self, stripes: &Stripes, group: usize, chunk: StreamChunk, home: u32) -> u32 {
        let streams = &self.lane.groups.hdd[group].membership.streams;
        let rows = run_rows(streams.turns.burst_chunks(), self.lane.geometry.shards);
        let next_free = |from| stripes.next_free(group, from).unwrap_or(home);
        streams.runs_in(group).row_for(chunk, rows, home, time::recent().0, next_free)
    }

    /// The group and the head to write to: the wanted group if it can take blocks, and else any other. `refused` has a
    /// bit for each that the cleaner has given up on.
    fn choose(
        &self,
        shard: Shard,
        wanted: usize,
        writer: Writer,
        refused: u128,
    ) -> Result<(usize, Age), Blocked> {
        let stripes = &mut self.space(shard).stripes;
        stripes.cool();
        let mut shares = std::iter::once(wanted)
            .chain(0..stripes.shares.len())
            .map(|group| (group, &stripes.shares[group]));
        if let Writer::Cleaner(_) = writer {
            let found = shares.find(|(_, share)| share.has_head(Age::Survivors) || share.free > 0);
            return found.map(|(group, _)| (group, Age::Survivors)).ok_or(Blocked::ForGood);
        }
        for (group, share) in shares.clone() {
            if share.has_head(Age::Fresh) || share.has_spare() {
                return Ok((group, Age::Fresh));
            } else if refused >> group & 1 == 0 && share.possible() > share.floor() {
                return Err(Blocked::Until(group));
            }
        }
        let last_resort = shares.find(|(_, share)| share.has_head(Age::Survivors) && !self.is_cleaning.get());
        last_resort.map(|(group, _)| (group, Age::Survivors)).ok_or(Blocked::ForGood)
    }

    /// Writes blocks to the stripe rows that were taken for them, which are all in one group, and records that.
    pub(super) async fn append<P: Pager>(
        &self,
        pager: &P,
        appends: &[Append],
        blocks: &mut [Transfer],
        data: &[u8],
        writer: Writer,
        settle: Settle<'_>,
    ) {
        let writing = self.writes.enter();
        let mut needs = self.meta.needs(pager);
        appends
            .iter()
            .for_each(|append| _ = self.ask_for(&mut needs, append, &blocks[append.blocks.clone()]));
        let write = self.write_stripe_rows(appends, blocks, data, writer);
        // The pages are about to change, so no cache wants them. Recording meets any failure of one again.
        let (written, _) = futures::join!(write, needs.fetch(CachingPolicy::NONE, true));
        for append in appends {
            let blocks = &mut blocks[append.blocks.clone()];
            let pages =
                blocks.chunk_by(|a, b| page_of_id(a.shard, a.id) == page_of_id(b.shard, b.id)).count();
            let records = 4 * blocks.len() + RECORDS_PER_PAGE_CHANGED * (pages + 4);
            let record = |needs: &mut Needs<'_, P>| {
                let units = self.ask_for(needs, append, blocks);
                (needs.units(append.shard, units, Claim::Store) && needs.are_met())
                    .then(|| self.record(pager, append, blocks, settle))
                    .map(Ok)
            };
            let failure = match written {
                Ok(()) => self.edit(pager, records, CachingPolicy::NONE, record).await.err(),
                Err(failure) => Some(failure),
            };
            blocks.iter_mut().for_each(|block| block.failure = failure);
            append.extent.iter().for_each(|extent| self.space(append.shard).stripes.end_writing(extent.row));
            let bytes = append.extent.as_ref().map_or(0, |extent| block_bytes(extent.blocks).start as u64);
            let stats = &mut *self.lane.stats.borrow_mut();
            *match writer {
                Writer::Host(_) | Writer::Destage(_) => &mut stats.stored_bytes,
                Writer::Mover(_) | Writer::Cleaner(_) => &mut stats.rewritten_bytes,
            } += bytes;
        }
        drop(writing);
        self.write_ended.notify();
        self.lane.stripes_changed.notify();
    }

    async fn write_stripe_rows(
        &self,
        appends: &[Append],
        blocks: &mut [Transfer],
        data: &[u8],
        writer: Writer,
    ) -> Result<(), Failure> {
        self.lane.journal.check()?;
        let with_data = appends.iter().filter_map(|append| {
            let extent = append.extent.as_ref()?;
            Some((append, extent, self.stripe_of(append.shard, extent.row)?))
        });
        let Some((.., (group, _))) = with_data.clone().next() else { return Ok(()) };
        let mut places = self.places.take();
        let mut rows =
            WholeRows::new(group, with_data.clone().map(|(_, it, _)| it.depths.len()).sum(), &mut places);
        for (append, Extent { row, depths, .. }, (_, stripe)) in with_data {
            let blocks = &mut blocks[append.blocks.clone()];
            for (block, cell) in blocks.iter_mut().zip(blocks_at(group.placement.stripes, depths.clone())) {
                block.to = StoreBlock::new(*row, cell);
            }
            rows.add(stripe, depths.clone(), blocks.iter().map(|block| &data[block_bytes(block.position)]));
        }
        if !matches!(writer, Writer::Host(_)) {
            return Ok(rows.write_durably().await?);
        }
        let began = time::now();
        self.lane.journal.expecting(self.is_slow(), rows.write_durably()).await?;
        self.host_write_time.update(|mean| (7 * mean + (time::now() - began).min(4 * SLOW_WRITE)) / 8);
        Ok(())
    }

    /// Asks for the pages that recording changes, and returns how many units of the heap that may take.
    fn ask_for<P: Pager>(&self, needs: &mut Needs<'_, P>, append: &Append, blocks: &[Transfer]) -> u32 {
        let (shard, row) = (append.shard, append.extent.as_ref().map(|extent| extent.row));
        let of_stripe = row.into_iter().flat_map(|row| {
            [Kind::Checksums, Kind::Owners].map(|kind| page_of_place(kind, shard, StoreBlock::new(row, 0)))
        });
        let of_ids = blocks
            .chunk_by(|a, b| page_of_id(shard, a.id) == page_of_id(shard, b.id))
            .map(|run| page_of_id(shard, run[0].id));
        let mut units = 0;
        for page in of_stripe.chain(of_ids) {
            needs.page(page);
            units += u32::from(self.meta.lacks_home(page));
        }
        let space = self.space(shard);
        units
            + u32::from(
                row.is_some_and(|row| space.heap.lacks(space.stripes.table.page_of::<StripeEntry>(row))),
            )
    }

    fn record(&self, pager: &impl Pager, append: &Append, blocks: &[Transfer], settle: Settle<'_>) {
        let (shard, mut wanted) = (append.shard, tierline_format::address::BlockSet::default());
        for (index, block) in blocks.iter().enumerate() {
            let is_wanted =
                if block.from == StoreBlock::NONE { settle(block) } else { self.is_as_found(block) };
            if is_wanted && self.space(shard).rows.is_used(block.id.row()) {
                wanted.insert(index);
            }
        }
        if let Some(Extent { row, .. }) = append.extent {
            self.open_pages_of_stripe(pager, shard, row);
            self.space(shard).add_live(row, wanted.count() as usize, append.is_ordered);
        }
        self.count_deaths(shard, wanted.iter().map(|index| blocks[index].id));
        if append.extent.is_none() {
            return wanted.iter().for_each(|index| {
                self.set_unplaced(pager, shard, blocks[index].id, 1, blocks[index].checksum)
            });
        }
        // The parity has the blocks that are no longer wanted too, so their checksums are recorded without an owner.
        let id_of = |index: usize| if wanted.contains(index) { blocks[index].id } else { ShardBlock::NONE };
        let mut first = 0;
        while first < blocks.len() {
            let (id, place) = (id_of(first), blocks[first].to);
            let follows = |index: &usize| {
                let (next, step) = (id_of(*index), (index - first) as u32);
                blocks[*index].to.0 == place.0 + step
                    && next.0 == if id == ShardBlock::NONE { 0 } else { id.0 + u64::from(step) }
                    && page_of_id(shard, next) == page_of_id(shard, id)
            };
            let count = (first..blocks.len()).take(STORED_BLOCKS_MAX).take_while(follows).count();
            let checksums = std::array::from_fn(|index| {
                if index < count { blocks[first + index].checksum } else { Checksum::VACANT }
            });
            if id != ShardBlock::NONE {
                self.meta.define(pager, page_of_id(shard, id));
            }
            let stored = Change::Stored {
                id: (id.0 as u32).into(),
                place: place.0.into(),
                count: count as u8,
                is_renamed: 0,
                checksums,
            };
            self.meta.commit(pager, shard, stored);
            first += count;
        }
    }

    /// Whether a block that was read is still there. The page with its place is pinned.
    pub(super) fn is_as_found(&self, block: &Transfer) -> bool {
        match self.whereabouts(block.shard, block.id) {
            // Unless its stripe was pinned, two overwrites may have brought it back to the same place.
            Whereabouts::At(place, checksum) => (place, checksum) == (block.from, block.found),
            Whereabouts::Packed(at, checksum) => (Some(at), checksum) == (block.packed, block.found),
            Whereabouts::InPlace(place) => place == block.from,
            Whereabouts::Nowhere | Whereabouts::Lost => false,
        }
    }

    /// Defines the pages with a stripe's checksums and owners. If it has no live block, it loses the checksums that it had.
    fn open_pages_of_stripe(&self, pager: &impl Pager, shard: Shard, row: u32) {
        let first = StoreBlock::new(row, 0);
        [Kind::Checksums, Kind::Owners]
            .into_iter()
            .for_each(|kind| self.meta.define(pager, page_of_place(kind, shard, first)));
        if self.space(shard).stripes.live(row) == 0 {
            let (page, index) = cell_entry_of(Kind::Checksums, first.0);
            let [offset, len] =
                [index * size_of::<Checksum>(), size_of::<ChunkChecksums>()].map(|it| (it as u16).into());
            self.meta.commit(
                pager,
                shard,
                Change::Zeroed { page, offset, len, reserved: Default::default() },
            );
        }
    }
}
