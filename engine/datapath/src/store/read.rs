//! Reading from the HDDs: straight from one device if the checksum holds, and else by way of the redundancy.

use tierline_format::Failure;
use tierline_format::address::{CHUNK_BLOCKS, Shard, StoreBlock, block_bytes};
use tierline_format::placement::StripeRow;
use tierline_format::table::{Checksum, Kind};
use tierline_policies::caching::CachingPolicy;

use super::ids::{Whereabouts, page_of_place};
use super::meta::Pager;
use super::{Store, Transfer};
use crate::raid::{Content, Group, StripeRows};

const NEAR_CELLS: usize = 16;

/// The stripes of some blocks, each once for a run of blocks in it.
fn stripes_of(blocks: &[Transfer]) -> impl Iterator<Item = (Shard, u32)> {
    let runs = blocks.chunk_by(|a, b| (a.shard, a.from.row()) == (b.shard, b.from.row()));
    runs.filter(|run| run[0].from != StoreBlock::NONE).map(|run| (run[0].shard, run[0].from.row()))
}

impl Store {
    /// Reads blocks, given in the order of their positions, around any damage, and repairs that. It sets the `failure` of each
    /// that it could not read, and notes those that are beyond repair. Says whether it found them all over the disks.
    pub async fn read(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        policy: CachingPolicy,
        into: &mut [u8],
    ) -> bool {
        let is_scattered = self.fetch(pager, blocks, policy, into).await;
        self.note_losses(blocks);
        is_scattered
    }

    pub fn note_losses(&self, blocks: &[Transfer]) {
        for transfer in blocks.iter().filter(|transfer| transfer.failure == Some(Failure::Checksum)) {
            self.lane.permanent_errors.note(transfer.shard, transfer.id);
        }
    }

    /// Whether two of a shard's blocks, which have been located, take a single seek: they are in one column of one stripe, or in
    /// frames that are near each other.
    pub fn are_adjacent(&self, a: &Transfer, b: &Transfer) -> bool {
        let (a, b) = match (a.packed, b.packed) {
            (None, None) => (a.from, b.from),
            (Some(a), Some(b)) => {
                return a.row() == b.row() && a.cells().start.abs_diff(b.cells().start) <= NEAR_CELLS;
            }
            _ => return false,
        };
        let group = self.lane.layout().group_of(a.row()).filter(|_| a.row() == b.row());
        let depth = group.map(|group| self.lane.layout().groups[group].placement.stripes.depth);
        depth.is_some_and(|depth| a.within_stripe() / depth == b.within_stripe() / depth)
    }

    /// As [`Self::read`], but it notes nothing.
    pub async fn fetch(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        policy: CachingPolicy,
        into: &mut [u8],
    ) -> bool {
        let is_scattered = self.fetch_plain(pager, blocks, policy, into).await;
        if blocks.iter().any(|block| block.packed.is_some()) {
            Box::pin(self.unpack(pager, blocks, policy, into)).await;
        }
        is_scattered
    }

    /// The same, but it only locates those that are compressed.
    pub(super) async fn fetch_plain(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        policy: CachingPolicy,
        into: &mut [u8],
    ) -> bool {
        let is_scattered = self.fetch_once(pager, blocks, policy, into).await;
        // A block that moved meanwhile may have lost what its old stripe needed for a repair.
        for index in 0..blocks.len() {
            let mut tried = StoreBlock::NONE;
            while blocks[index].failure == Some(Failure::Checksum) && blocks[index].from != tried {
                let block = &mut blocks[index..=index];
                tried = block[0].from;
                Box::pin(async {
                    self.locate(pager, block, policy).await;
                    if block[0].from == tried {
                        block[0].failure = Some(Failure::Checksum);
                    } else {
                        self.fetch_once(pager, block, policy, into).await;
                    }
                })
                .await;
            }
        }
        is_scattered
    }

    async fn fetch_once(
        &self,
        pager: &impl Pager,
        blocks: &mut [Transfer],
        policy: CachingPolicy,
        into: &mut [u8],
    ) -> bool {
        self.locate(pager, blocks, policy).await;
        let (_pinned, mut is_scattered) = (self.pin_live(stripes_of(blocks)), false);
        for group in &self.lane.groups.hdd {
            let places = blocks
                .iter()
                .filter(|block| block.failure.is_none() && block.packed.is_none())
                .filter_map(|block| {
                    let (_, stripe) =
                        self.stripe_of(block.shard, block.from.row()).filter(|it| it.0.id == group.id)?;
                    Some((
                        block.position,
                        group.source(group.placement.stripes.cell(stripe, block.from.within_stripe())),
                    ))
                });
            if !self.lane.has_tiers() || places.clone().next().is_some() {
                group.is_in_demand.set(true);
                if group.is_broken_up(blocks.len(), places.clone()) {
                    let mut pages = self.places.take();
                    pages.extend(places);
                    is_scattered |= group.read_scattered(&mut pages, into).await;
                } else {
                    group.read_once(places, into).await;
                }
            }
        }
        self.verify(pager, blocks, into).await;
        is_scattered
    }

    /// Sets where each block is as of now, and its checksum. Those that are nowhere fail.
    pub async fn locate(&self, pager: &impl Pager, blocks: &mut [Transfer], policy: CachingPolicy) {
        let (mut needs, mut failure) = (self.meta.needs(pager), None);
        loop {
            for block in blocks.iter_mut() {
                let found = self.place_and_checksum(&mut needs, block.shard, block.id);
                let found = found.filter(|(place, _)| {
                    *place == StoreBlock::NONE || self.lane.layout().group_of(place.row()).is_some()
                });
                (block.from, block.checksum) = found.unwrap_or((StoreBlock::NONE, Checksum::LOST));
                block.found = block.checksum;
                let may_be_packed = block.checksum.is_stored() && block.from == StoreBlock::NONE;
                block.packed = match may_be_packed.then(|| self.whereabouts(block.shard, block.id)) {
                    Some(Whereabouts::Packed(at, _)) => Some(at),
                    _ => None,
                };
                let is_stored =
                    block.checksum.is_stored() && (block.from != StoreBlock::NONE || block.packed.is_some());
                block.failure =
                    (!is_stored).then(|| failure.filter(|_| found.is_none()).unwrap_or(Failure::Checksum));
            }
            if needs.are_met() || failure.is_some() {
                return;
            }
            failure = needs.fetch(policy, false).await.err();
        }
    }

    /// Works out those of the blocks that were read wrong. Their stripes are pinned.
    pub(super) async fn verify(&self, pager: &impl Pager, blocks: &mut [Transfer], into: &mut [u8]) {
        for run in blocks.chunk_by_mut(|a, b| (a.shard, a.from.row()) == (b.shard, b.from.row())) {
            let mut is_in_doubt = false;
            for block in run
                .iter_mut()
                .filter(|it| it.failure.is_none() && it.packed.is_none() && it.checksum.is_stored())
            {
                if Checksum::of(&into[block_bytes(block.position)]) != block.checksum {
                    (block.failure, is_in_doubt) = (Some(Failure::Interrupted), true);
                }
            }
            if is_in_doubt {
                Box::pin(self.recover(pager, run, into)).await;
            }
        }
    }

    /// For the blocks of one stripe that are marked as interrupted.
    async fn recover(&self, pager: &impl Pager, blocks: &mut [Transfer], into: &mut [u8]) {
        let (shard, row) = (blocks[0].shard, blocks[0].from.row());
        let Some((group, stripe)) = self.stripe_of(shard, row) else { return };
        let page = page_of_place(Kind::Checksums, shard, blocks[0].from);
        let loaded = self.meta.load(pager, page, CachingPolicy::NONE).await;
        let mut doubtful: Vec<_> =
            blocks.iter_mut().filter(|it| it.failure == Some(Failure::Interrupted)).collect();
        if let Err(failure @ Failure::Device(_)) = loaded {
            return doubtful.iter_mut().for_each(|block| block.failure = Some(failure));
        }
        let cell = |block: &Transfer| group.placement.stripes.cell(stripe, block.from.within_stripe());
        doubtful.sort_by_key(|block| cell(block));
        let mut stripe_rows = StripeRows::new(group);
        for blocks in doubtful.chunk_by(|a, b| cell(a).0 == cell(b).0) {
            // Without the other blocks' checksums, the stripe row may still add up.
            let is_known = loaded.is_ok() && self.checksum_at(shard, blocks[0].from) == blocks[0].checksum;
            let index = stripe_rows.push(cell(blocks[0]).0, |column| {
                match blocks.iter().find(|it| cell(it).1 == column) {
                    Some(block) => Content::Checked(block.checksum),
                    None if is_known => self.content(group, (shard, row), cell(blocks[0]).0, column),
                    None => Content::Unchecked,
                }
            });
            blocks.iter().for_each(|block| stripe_rows.want(index, cell(block).1));
        }
        stripe_rows.load().await;
        for (index, blocks) in doubtful.chunk_by_mut(|a, b| cell(a).0 == cell(b).0).enumerate() {
            for block in blocks {
                let data = stripe_rows.block(index, cell(block).1);
                block.failure =
                    data.map(|data| into[block_bytes(block.position)].copy_from_slice(data)).err();
            }
        }
        // The next read meets a failure again, and has the data all the same.
        let _ = stripe_rows.repair().await;
    }

    /// What a data cell of a shard's stripe should have. The page with its checksum is in memory.
    pub(super) fn content(
        &self,
        group: &Group,
        (shard, row): (Shard, u32),
        stripe_row: StripeRow,
        column: usize,
    ) -> Content {
        let block =
            Some(group.placement.stripes.block(stripe_row, column)).filter(|block| *block < CHUNK_BLOCKS);
        block.map_or(Content::Nothing, |block| self.checksum_at(shard, StoreBlock::new(row, block)).into())
    }
}
