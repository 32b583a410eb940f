//! A shard's resident metadata: its free rows, its directory, and the space that it has promised.

use rustc_hash::FxHashMap;
use tierline_format::LayerId;
use tierline_format::journal::{MapAction, MapUpdate};
use tierline_format::table::{LEAF_ENTRIES, NO_ROW};
use tierline_policies::tiering::{TieringPolicy, first_place};

use super::LayerChunk;
use super::directory::Directory;
use super::rows::Rows;

/// What decides where a volume's new chunk goes.
#[derive(Clone, Copy)]
pub struct Wish {
    pub home_row: u32,
    pub policy: TieringPolicy,
    /// It may take what is promised.
    pub is_reserved: bool,
}

pub struct Space {
    pub rows: Rows,
    pub directory: Directory,
    /// The layers that are sure of space, and for how many chunks.
    reservations: FxHashMap<LayerId, u32>,
    /// What they have yet to take.
    promised: u64,
}

impl Space {
    pub fn new(rows: Rows, directory: Directory) -> Self {
        Self { rows, directory, reservations: FxHashMap::default(), promised: 0 }
    }

    fn promised_to(&self, layer: LayerId) -> u64 {
        self.reservations
            .get(&layer)
            .map_or(0, |rows| rows.saturating_sub(self.directory.chunks_of(layer)).into())
    }

    pub fn promised(&self) -> u64 {
        self.promised
    }

    /// Replaces the reservations, and returns how many rows they lack.
    pub fn reserve(&mut self, reservations: &[(LayerId, u32)]) -> u64 {
        self.reservations = reservations.iter().copied().collect();
        self.promised = reservations.iter().map(|(layer, _)| self.promised_to(*layer)).sum();
        self.lacking(reservations)
    }

    /// How many rows these reservations would lack in place of the present ones.
    pub fn lacking(&self, reservations: &[(LayerId, u32)]) -> u64 {
        let untaken = |(layer, rows): &(LayerId, u32)| rows.saturating_sub(self.directory.chunks_of(*layer));
        reservations.iter().map(untaken).map(u64::from).sum::<u64>().saturating_sub(self.rows.free().into())
    }

    /// A row for a new chunk: with the rest of its slice if there is room, and else where the policy says.
    pub fn place(&self, chunk: LayerChunk, wish: Wish, slice_rows: u32) -> Option<u32> {
        (wish.is_reserved || u64::from(self.rows.free()) > self.promised).then_some(())?;
        let row_in = |group| self.rows.free_row(group, wish.home_row.wrapping_add(chunk.at.row));
        let slice = u64::from(chunk.layer.0) << 32 | u64::from(chunk.at.row / slice_rows);
        (self.directory.group_of_slice(chunk, slice_rows).and_then(row_in))
            .or_else(|| row_in(first_place(wish.policy, self.rows.rooms(), slice)?))
    }

    /// See [`Rows::claim`].
    pub fn claim(&mut self, group: usize, wish: u32) -> Option<u32> {
        self.rows.claim(group, wish, self.promised)
    }

    pub fn apply(&mut self, update: &MapUpdate) -> Option<()> {
        let (row, index, is_in_use) =
            (update.row.get(), usize::from(update.entry), update.action != MapAction::Release);
        let group = if row == NO_ROW { None } else { Some(self.rows.group_of(row)?) };
        let entry = self.directory.entry_mut(update.leaf.get()).filter(|_| index < LEAF_ENTRIES)?;
        entry.mapped.set(entry.mapped.get() & !(1 << index) | u64::from(is_in_use) << index);
        entry.groups[index] = group.filter(|_| is_in_use).map_or(0, |group| group as u8 + 1);
        group.inspect(|group| self.rows.set_in_use(*group, row, is_in_use));
        Some(())
    }

    /// See [`Directory::reindex`].
    pub fn reindex(&mut self, leaf: u32, chunk: LayerChunk, before: u8) {
        self.promised -= self.promised_to(chunk.layer);
        self.directory.reindex(leaf, chunk.at.entry(), before);
        self.promised += self.promised_to(chunk.layer);
    }
}
