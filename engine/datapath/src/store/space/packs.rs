//! Which of a shard's pack rows belong to which row, and which need collecting.

use std::collections::BTreeSet;

/// What the pack rows of one row hold.
#[derive(Clone, Copy, Default)]
pub struct Packing {
    pub rows: u32,
    pub members: u32,
    pub cells: u32,
}

impl Packing {
    /// In blocks. It is negative while cells wait to be collected.
    pub fn saved(self) -> i64 {
        i64::from(self.members) - i64::from(self.cells)
    }
}

#[derive(Default)]
pub struct Packs {
    /// Each after its owner.
    pub(super) all: BTreeSet<(u32, u32)>,
    pub(super) pending: BTreeSet<u32>,
    /// Once for each pack that has its ids there, and not yet its members.
    filling: Vec<u32>,
}

impl Packs {
    pub fn of(&self, owner: u32) -> impl Iterator<Item = u32> + Clone {
        self.all.range((owner, 0)..=(owner, u32::MAX)).map(|(_, row)| *row)
    }

    pub fn has_any_of(&self, owner: u32) -> bool {
        !self.all.is_empty() && self.of(owner).next().is_some()
    }

    pub fn rows(&self) -> impl Iterator<Item = u32> {
        self.all.iter().map(|(_, row)| *row)
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn take_pending(&mut self) -> Option<u32> {
        self.pending.pop_first()
    }

    pub fn note_pending(&mut self, row: u32) {
        self.pending.insert(row);
    }

    pub fn begin_filling(&mut self, row: u32) {
        self.filling.push(row);
    }

    pub fn end_filling(&mut self, row: u32) {
        self.filling.iter().position(|other| *other == row).map(|index| self.filling.swap_remove(index));
        self.note_pending(row);
    }

    pub fn is_filling(&self, row: u32) -> bool {
        self.filling.contains(&row)
    }
}
