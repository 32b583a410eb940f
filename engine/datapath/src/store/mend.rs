//! A step of a rebuild or a scrub over stripes.

use tierline_format::Failure;
use tierline_format::address::{CHUNK_BLOCKS, Shard, ShardBlock, StoreBlock};
use tierline_format::placement::StripeRow;
use tierline_format::table::{Checksum, Kind};
use tierline_policies::caching::CachingPolicy;

use super::ids::page_of_place;
use super::meta::Pager;
use super::{Store, Writer};
use crate::raid::StripeRows;

impl Store {
    /// Whether a replacement lacks anything of a stripe.
    pub fn is_inherited(&self, shard: Shard, row: u32) -> bool {
        let generation = self.space(shard).stripes.get(row).generation.get();
        self.stripe_of(shard, row)
            .is_some_and(|(group, stripe)| group.is_missed(StripeRow { stripe, depth: 0 }, generation))
    }

    /// For a few stripes of one group, in disk order. Returns the blocks that it repaired, and tells `lost` the live ones
    /// that it could not.
    pub async fn mend(
        &self,
        pager: &impl Pager,
        stripes: &[(Shard, u32)],
        scrubs: bool,
        lost: impl Fn(Shard, ShardBlock),
    ) -> Result<u64, Failure> {
        let pinned = self.pin_live(stripes.iter().copied());
        let stripes = &pinned.stripes[..];
        let Some((group, _)) = stripes.first().and_then(|(shard, row)| self.stripe_of(*shard, *row)) else {
            return Ok(0);
        };
        let (shape, mut needs) = (group.placement.stripes, self.meta.needs(pager));
        let pages = stripes
            .iter()
            .map(|(shard, row)| page_of_place(Kind::Checksums, *shard, StoreBlock::new(*row, 0)));
        needs
            .gather(CachingPolicy::NONE, true, |needs| pages.clone().for_each(|page| _ = needs.page(page)))
            .await?;

        // The places that cannot be read, and the stripes whose redundancy cannot be restored where they are.
        let (mut unread, mut unsound, mut numbers) = (Vec::new(), Vec::new(), Vec::new());
        let mut stripe_rows = StripeRows::new(group);
        for &(shard, row) in stripes.iter().filter(|(shard, row)| self.space(*shard).stripes.live(*row) > 0) {
            let Some((_, stripe)) = self.stripe_of(shard, row) else { continue };
            for stripe_row in (0..shape.depth).map(|depth| StripeRow { stripe, depth }) {
                let index = stripe_rows
                    .push(stripe_row, |column| self.content(group, (shard, row), stripe_row, column));
                stripe_rows.want_all(index, scrubs);
            }
            let places = (0..CHUNK_BLOCKS).map(|block| StoreBlock::new(row, block));
            if !places.clone().any(|place| self.checksum_at(shard, place).is_stored()) {
                unsound.push((shard, row));
            } else {
                unread.extend(
                    places
                        .filter(|place| self.checksum_at(shard, *place) == Checksum::LOST)
                        .map(|place| (shard, place)),
                );
            }
            numbers.push((stripe, shard, row));
        }
        stripe_rows.load().await;
        for (stripe_row, column, failure) in stripe_rows.failures() {
            if failure != Failure::Checksum {
                return Err(failure);
            }
            let &(_, shard, row) =
                numbers.iter().find(|it| it.0 == stripe_row.stripe).expect("it was pushed");
            unread.push((shard, StoreBlock::new(row, shape.block(stripe_row, column))));
            unsound.extend((shape.data_columns > 1).then_some((shard, row)));
        }
        let repaired = stripe_rows.mend().await?;

        let mut blocks = self.transfers.take();
        for &(shard, row) in stripes.iter().filter(|it| {
            unsound.contains(it) || unread.iter().any(|(shard, place)| (*shard, place.row()) == **it)
        }) {
            self.survey(&mut needs, &[(shard, row)], &mut blocks).await?;
            let is_lost = |block: &&super::Transfer| {
                block.checksum == Checksum::LOST || unread.contains(&(shard, block.from))
            };
            blocks.iter().filter(is_lost).for_each(|block| lost(shard, block.id));
            if unsound.contains(&(shard, row)) {
                match self.empty_pinned(pager, &[(shard, row)], Writer::Mover(None)).await {
                    Err(Failure::NoSpace) => {}
                    emptied => emptied?,
                }
            }
        }
        Ok(repaired)
    }
}
