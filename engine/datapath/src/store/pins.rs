//! Keeping stripes from being written again while they are read or repaired.

use tierline_format::address::Shard;

use super::Store;
use crate::util::spare::List;

/// The stripes are pinned for as long as this lasts.
#[must_use]
pub(super) struct Pinned<'a> {
    store: &'a Store,
    pub stripes: List<'a, (Shard, u32)>,
}

impl Store {
    /// Pins those of some stripes that have live blocks.
    pub(super) fn pin_live(&self, stripes: impl Iterator<Item = (Shard, u32)>) -> Pinned<'_> {
        let mut pinned = Pinned { store: self, stripes: self.pin_lists.take() };
        for (shard, row) in stripes {
            let stripes = &mut self.space(shard).stripes;
            if stripes.live(row) > 0 {
                stripes.pin(row);
                pinned.stripes.push((shard, row));
            }
        }
        pinned
    }
}

impl Drop for Pinned<'_> {
    fn drop(&mut self) {
        self.stripes.iter().for_each(|(shard, row)| self.store.space(*shard).stripes.unpin(*row));
    }
}
