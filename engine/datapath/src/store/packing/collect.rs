//! Freeing the cells that no member needs, and packing rows again whose frames have lost many members.

use std::time::Duration;

use tierline_format::Failure;
use tierline_format::address::{BlockSet, CHUNK_BLOCKS, CHUNK_BYTES, Shard, ShardBlock};
use tierline_format::compression::Compression;
use tierline_format::packs::PackRow;
use tierline_format::table::{Kind, PageRef};
use tierline_policies::caching::CachingPolicy;
use tierline_reactor::{Buffer, time, yield_now};

use super::write::worthwhile;
use crate::store::ids::Whereabouts;
use crate::store::meta::{Needs, PageId, Pager};
use crate::store::space::Rows;
use crate::store::{RELEASE_RECORDS_PER_ID, Store, Transfer, Writer};

/// A row with more pack rows is packed again.
const PACK_ROWS_MAX: u32 = 3;
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

impl Store {
    /// The task.
    pub async fn collect_continually(&self, pager: &impl Pager) {
        let (woken, is_stopped) = (&self.lane.packs_pending, || self.lane.has_stopped());
        while !is_stopped() {
            let has_work = || self.lane.shards().any(|shard| self.space(shard).rows.packs.has_pending());
            woken.until(|| has_work() || is_stopped()).await;
            yield_now().await;
            if self.collect_pending(pager).await.is_err() {
                time::timeout(PAUSE_AFTER_ERROR, woken.until(is_stopped)).await;
            }
        }
    }

    /// Cells are freed first, as that makes the room for packing again.
    pub(super) async fn collect_pending(&self, pager: &impl Pager) -> Result<(), Failure> {
        let (mut failed, mut outcome) = (Vec::new(), Ok(()));
        for shard in self.lane.shards() {
            let mut sparse = Vec::new();
            while let Some(row) =
                { self.space(shard).rows.packs.take_pending() }.filter(|_| !self.lane.has_stopped())
            {
                match self.collect(pager, shard, row).await {
                    Ok(owner) => {
                        sparse.extend(owner.filter(|owner| self.is_sparse(shard, *owner)).map(|it| (it, row)))
                    }
                    Err(failure) => {
                        outcome = Err(failure);
                        failed.push((shard, row));
                    }
                }
                yield_now().await;
            }
            sparse.sort_unstable();
            sparse.dedup_by_key(|(owner, _)| *owner);
            for (owner, row) in sparse {
                if outcome.is_ok() && self.is_sparse(shard, owner) && !self.lane.has_stopped() {
                    outcome = self.repack(pager, shard, owner).await;
                }
                failed.extend(outcome.is_err().then_some((shard, row)));
            }
        }
        failed.into_iter().for_each(|(shard, row)| self.space(shard).rows.packs.note_pending(row));
        self.lane.packs_pending.notify();
        outcome
    }

    fn is_sparse(&self, shard: Shard, owner: u32) -> bool {
        let is_compressed = self.codec_of(shard, owner) != Compression::Off;
        let rows = &self.space(shard).rows;
        let is_settled = rows.packs.of(owner).all(|row| rows.pack(row).is_some_and(|pack| !pack.is_pending));
        let packing = rows.packing(owner);
        is_settled
            && packing.members > 0
            && (packing.saved() <= 0 || (is_compressed && packing.rows > PACK_ROWS_MAX))
    }

    /// Frees what it can of a pack row, and returns its owner. One that is being filled becomes pending again afterwards.
    async fn collect<P: Pager>(&self, pager: &P, shard: Shard, row: u32) -> Result<Option<u32>, Failure> {
        let has_places = |needs: &mut Needs<'_, P>, row| {
            Rows::place_pages(row)
                .for_each(|page| _ = needs.page(PageId(shard, PageRef::new(Kind::Places, page))));
            needs.are_met().then_some(())
        };
        let ids_of = |row| (0..CHUNK_BLOCKS).map(move |block| ShardBlock::new(row, block));
        let collect = |needs: &mut Needs<'_, P>| {
            let is_filling = self.space(shard).rows.packs.is_filling(row);
            let Some(pack) = self.space(shard).rows.pack(row).filter(|_| !is_filling) else {
                return Some(Ok(None));
            };
            let (mut needed, mut members) = (BlockSet::default(), 0);
            if self.space(shard).rows.is_used(pack.owner) {
                has_places(needs, pack.owner)?;
                for id in ids_of(pack.owner) {
                    if let Whereabouts::Packed(at, _) = self.whereabouts(shard, id)
                        && at.row() == row
                    {
                        (needed, members) = (needed.union(BlockSet::of(at.cells())), members + 1);
                    }
                }
            }
            let mut dead = Vec::new();
            if needed.is_empty() || needed.count() != u64::from(pack.cells) {
                has_places(needs, row)?;
                let unneeded = ids_of(row).filter(|id| !needed.contains(id.within_chunk()));
                dead.extend(unneeded.filter(|id| self.whereabouts(shard, *id) != Whereabouts::Nowhere));
            }
            let cells = needed.count() as u16 + dead.len() as u16;
            self.space(shard).set_row(row, PackRow { cells, members, is_pending: false, ..pack }.entry());
            self.release(pager, shard, dead.iter().copied());
            if cells == 0 {
                self.release_run(pager, shard, ShardBlock::new(row, 0), 0);
            }
            Some(Ok(Some(pack.owner)))
        };
        self.meta.uncrowded().await;
        self.edit(pager, 2 * CHUNK_BLOCKS + 2 * RELEASE_RECORDS_PER_ID, CachingPolicy::NONE, collect).await
    }

    /// Writes a row's members again. Its other blocks would cost a seek each.
    async fn repack(&self, pager: &impl Pager, shard: Shard, row: u32) -> Result<(), Failure> {
        let (mut blocks, data) = self.read_row(pager, shard, row, |block| block.packed.is_some()).await?;
        // Members that are lost keep their cells, so the row would be sparse again at once.
        let is_whole = blocks.len() >= self.space(shard).rows.packing(row).members as usize;
        let most = if is_whole { blocks.len().saturating_sub(1) } else { 0 };
        let fillings = Vec::from_iter(self.pack(pager, (0, &blocks), &data, most).await);
        self.write_with(pager, (&mut blocks, &fillings), &data, Writer::Mover(None), &|it| {
            self.is_as_found(it)
        })
        .await;
        blocks.iter().find_map(|block| block.failure).map_or(Ok(()), Err)
    }

    /// Writes all of a row again, compressed as its layer wants, if it then takes less.
    pub async fn compress_row(&self, pager: &impl Pager, shard: Shard, row: u32) -> Result<(), Failure> {
        if self.codec_of(shard, row) == Compression::Off {
            return Ok(());
        }
        let (mut blocks, data) = self.read_row(pager, shard, row, |block| block.failure.is_none()).await?;
        let taken = blocks.len().saturating_add_signed(-self.space(shard).rows.packing(row).saved() as isize);
        let Some(filling) = self.pack(pager, (0, &blocks), &data, worthwhile(taken.min(blocks.len()))).await
        else {
            return Ok(());
        };
        self.write_with(pager, (&mut blocks, &[filling]), &data, Writer::Mover(None), &|it| {
            self.is_as_found(it)
        })
        .await;
        blocks.iter().find_map(|block| block.failure).map_or(Ok(()), Err)
    }

    /// Blocks that are beyond repair are left out, and stay as they are.
    async fn read_row(
        &self,
        pager: &impl Pager,
        shard: Shard,
        row: u32,
        is_wanted: impl Fn(&Transfer) -> bool,
    ) -> Result<(Vec<Transfer>, Buffer), Failure> {
        let (mut blocks, mut data) =
            (self.locate_row(pager, shard, row).await, Buffer::recycled(CHUNK_BYTES));
        blocks.retain(is_wanted);
        self.fetch(pager, &mut blocks, CachingPolicy::NONE, &mut data).await;
        blocks.retain(|block| block.failure != Some(Failure::Checksum));
        blocks.iter().find_map(|block| block.failure).map_or(Ok(()), Err).map(|()| (blocks, data))
    }
}
