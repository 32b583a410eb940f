//! A shard's resident metadata: which rows are free, and which leaf maps what.

use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::FxHashMap;
use zerocopy::little_endian::{U32, U64};

use super::VolumeChunk;
use crate::bitmap::Bitmap;
use crate::format::VolumeId;
use crate::format::journal::{MapAction, MapUpdate};
use crate::format::layout::{Layout, table_pages};
use crate::format::table::{self, DirectoryEntry, ENTRIES_PER_PAGE, Kind, LEAF_ENTRIES, PAYLOAD_BYTES, Page};

const WORDS_PER_PAGE: usize = PAYLOAD_BYTES / 8;
const CLAIMS_MAX: usize = 64;
/// Claims leave this many rows for new chunks.
const UNCLAIMED_ROWS_MIN: usize = 16;

pub struct Space {
    rows: u32,
    /// Of each HDD group.
    data_rows: Vec<Range<u32>>,
    /// Free rows that are being filled, to replace chunks that are overwritten whole.
    claimed: Vec<u32>,
    free_rows: Bitmap,
    changed_allocation: Bitmap,
    /// Whole pages of it.
    directory: Vec<DirectoryEntry>,
    changed_directory: Bitmap,
    /// What the map header on the HDDs says.
    pub directory_pages_saved: u32,

    // Derived from the directory by `build_index`.
    leaves: BTreeMap<(VolumeId, u32), u32>,
    free_leaves: Vec<u32>,
    chunks_by_volume: FxHashMap<VolumeId, u64>,
}

impl Space {
    /// Every page of the allocation table, and `directory_pages` of the directory, are still to be loaded.
    pub fn unloaded(layout: &Layout, directory_pages: u32) -> Self {
        let rows = layout.bands.last().map_or(0, |band| band.rows.end);
        Self {
            rows,
            data_rows: layout.bands.iter().map(|band| band.data_rows.clone()).collect(),
            claimed: Vec::with_capacity(CLAIMS_MAX),
            free_rows: Bitmap::empty(rows as usize),
            changed_allocation: Bitmap::empty(table_pages(Kind::Allocation, rows) as usize),
            directory: vec![DirectoryEntry::default(); directory_pages as usize * ENTRIES_PER_PAGE],
            changed_directory: Bitmap::empty(table_pages(Kind::Directory, rows) as usize),
            directory_pages_saved: directory_pages,
            leaves: BTreeMap::new(),
            free_leaves: Vec::new(),
            chunks_by_volume: FxHashMap::default(),
        }
    }

    /// Which of the rows in a word of the allocation table hold data.
    fn data_rows_in(&self, word: usize) -> u64 {
        let below = |row: u32| {
            u64::MAX
                .checked_shl((row as usize).saturating_sub(word * 64).min(64) as u32)
                .map_or(u64::MAX, |above| !above)
        };
        self.data_rows.iter().fold(0, |word, rows| word | below(rows.end) & !below(rows.start))
    }

    fn words_of(&self, page: usize) -> impl Iterator<Item = usize> + use<> {
        (page * WORDS_PER_PAGE..self.free_rows.words().len()).take(WORDS_PER_PAGE)
    }

    /// Returns `None` if a row that holds no data is marked in use.
    pub fn load_allocation(&mut self, page: u32, payload: &Page) -> Option<()> {
        for (word, used) in self.words_of(page as usize).zip(table::entries::<U64>(payload)) {
            let rows = self.data_rows_in(word);
            (used.get() & !rows == 0).then(|| self.free_rows.set_word(word, rows & !used.get()))?;
        }
        Some(())
    }

    pub fn take_changed_allocation(&mut self, from: u32) -> Option<(u32, Page)> {
        let (page, mut payload) = (self.changed_allocation.take_next(from as usize)?, [0; PAYLOAD_BYTES]);
        for (word, used) in self.words_of(page).zip(table::entries_mut::<U64>(&mut payload)) {
            used.set(!self.free_rows.words()[word] & self.data_rows_in(word));
        }
        Some((page as u32, payload))
    }

    /// Returns `None` if a leaf claims more entries than it has.
    pub fn load_directory(&mut self, page: u32, payload: &Page) -> Option<()> {
        let entries = table::entries::<DirectoryEntry>(payload);
        self.directory[page as usize * ENTRIES_PER_PAGE..][..ENTRIES_PER_PAGE].copy_from_slice(entries);
        entries.iter().all(|entry| entry.mapped.get() >> LEAF_ENTRIES == 0).then_some(())
    }

    pub fn take_changed_directory(&mut self, from: u32) -> Option<(u32, Page)> {
        let (page, mut payload) = (self.changed_directory.take_next(from as usize)?, [0; PAYLOAD_BYTES]);
        table::entries_mut(&mut payload)
            .copy_from_slice(&self.directory[page * ENTRIES_PER_PAGE..][..ENTRIES_PER_PAGE]);
        Some((page as u32, payload))
    }

    pub fn directory_pages(&self) -> u32 {
        (self.directory.len() / ENTRIES_PER_PAGE) as u32
    }

    /// Ends recovery. Returns `None` if two leaves map the same chunks.
    pub fn build_index(&mut self) -> Option<()> {
        for (leaf, entry) in self.directory.iter().enumerate().take(self.rows as usize).rev() {
            let volume = VolumeId(entry.volume.get());
            if entry.mapped == 0 {
                self.free_leaves.push(leaf as u32);
            } else if self.leaves.insert((volume, entry.number.get()), leaf as u32).is_none() {
                *self.chunks_by_volume.entry(volume).or_default() +=
                    u64::from(entry.mapped.get().count_ones());
            } else {
                return None;
            }
        }
        Some(())
    }

    pub fn is_data_row(&self, row: u32) -> bool {
        self.data_rows.iter().any(|rows| rows.contains(&row))
    }

    pub fn is_in_use(&self, row: u32) -> bool {
        self.is_data_row(row) && !self.free_rows.contains(row as usize)
    }

    pub fn has_leaf(&self, leaf: u32) -> bool {
        self.directory.get(leaf as usize).is_some_and(|entry| entry.mapped != 0)
    }

    /// In the order of their places.
    pub fn leaves_in_use(&self) -> Vec<(u32, DirectoryEntry)> {
        (0..self.rows).zip(self.directory.iter().copied()).filter(|(_, entry)| entry.mapped != 0).collect()
    }

    pub fn used_chunks(&self) -> u64 {
        (self.data_row_count() - self.free_rows.count()) as u64
    }

    fn data_row_count(&self) -> usize {
        self.data_rows.iter().map(ExactSizeIterator::len).sum()
    }

    pub fn chunks_by_volume(&self) -> &FxHashMap<VolumeId, u64> {
        &self.chunks_by_volume
    }

    /// The leaf that covers a chunk.
    pub fn leaf_of(&self, at: VolumeChunk) -> Option<u32> {
        self.leaves.get(&(at.volume, at.leaf_number())).copied()
    }

    /// The same, if the chunk has space.
    pub fn leaf_mapping(&self, at: VolumeChunk) -> Option<u32> {
        self.leaf_of(at).filter(|leaf| self.directory[*leaf as usize].mapped.get() & 1 << at.entry() != 0)
    }

    /// The first of a volume's rows, from `from` on, whose chunk in this shard has space.
    pub fn next_mapped(&self, volume: VolumeId, from: u32) -> Option<u32> {
        let per_leaf = LEAF_ENTRIES as u32;
        self.leaves.range((volume, from / per_leaf)..=(volume, u32::MAX / per_leaf - 1)).find_map(
            |((_, number), leaf)| {
                let passed = from.saturating_sub(number * per_leaf);
                let mapped = self.directory[*leaf as usize].mapped.get() >> passed << passed;
                (mapped != 0).then(|| number * per_leaf + mapped.trailing_zeros())
            },
        )
    }

    /// The free row nearest after the `wish`th data row.
    pub fn free_row(&self, wish: u32) -> Option<u32> {
        let wish = self.data_rows.iter().cloned().flatten().nth(wish as usize % self.data_row_count())?;
        let rows = std::iter::successors(self.free_rows.next_wrapping(wish as usize), |row| {
            self.free_rows.next_wrapping(row + 1)
        });
        rows.take(self.free_rows.count()).map(|row| row as u32).find(|row| !self.claimed.contains(row))
    }

    /// Keeps a free row from others until [`Self::unclaim`], if there are enough.
    pub fn claim(&mut self, wish: u32) -> Option<u32> {
        let can_spare = self.claimed.len() < CLAIMS_MAX
            && self.free_rows.count() > self.claimed.len() + UNCLAIMED_ROWS_MIN;
        self.free_row(wish).filter(|_| can_spare).inspect(|row| self.claimed.push(*row))
    }

    pub fn unclaim(&mut self, row: u32) {
        self.claimed.retain(|claimed| *claimed != row);
    }

    /// Takes a free leaf. There is one whenever a row is free, as each leaf in use has a row.
    pub fn free_leaf(&mut self) -> u32 {
        self.free_leaves.pop().unwrap_or_else(|| {
            let first = self.directory.len() as u32;
            self.free_leaves.extend((first + 1..self.rows.min(first + ENTRIES_PER_PAGE as u32)).rev());
            first
        })
    }

    pub fn assign_leaf(&mut self, leaf: u32, volume: U32, number: U32) -> Option<()> {
        *self.directory_entry(leaf)? = DirectoryEntry { volume, number, mapped: 0.into() };
        Some(())
    }

    pub fn apply(&mut self, update: &MapUpdate) -> Option<()> {
        let (row, releases) = (update.row.get(), update.action == MapAction::Release);
        let bit = (self.is_data_row(row) && usize::from(update.entry) < LEAF_ENTRIES)
            .then(|| 1u64 << update.entry)?;
        let mapped = &mut self.directory_entry(update.leaf.get())?.mapped;
        mapped.set(if releases { mapped.get() & !bit } else { mapped.get() | bit });
        if releases {
            self.free_rows.insert(row as usize)
        } else {
            self.free_rows.remove(row as usize)
        }
        self.changed_allocation.insert(row as usize / 64 / WORDS_PER_PAGE);
        Some(())
    }

    /// An entry that is about to change.
    fn directory_entry(&mut self, leaf: u32) -> Option<&mut DirectoryEntry> {
        if leaf >= self.rows {
            return None;
        }
        while self.directory.len() <= leaf as usize {
            self.changed_directory.insert(self.directory_pages() as usize);
            self.directory.extend([DirectoryEntry::default(); ENTRIES_PER_PAGE]);
        }
        self.changed_directory.insert(leaf as usize / ENTRIES_PER_PAGE);
        Some(&mut self.directory[leaf as usize])
    }

    /// Brings the index up to date once a chunk has been given space, or has lost it.
    pub fn reindex(&mut self, leaf: u32, at: VolumeChunk, released: bool) {
        let chunks = self.chunks_by_volume.entry(at.volume).or_default();
        *chunks = if released { *chunks - 1 } else { *chunks + 1 };
        if *chunks == 0 {
            self.chunks_by_volume.remove(&at.volume);
        }
        if self.directory[leaf as usize].mapped == 0 {
            self.leaves.remove(&(at.volume, at.leaf_number()));
            self.free_leaves.push(leaf);
        } else {
            self.leaves.insert((at.volume, at.leaf_number()), leaf);
        }
    }
}
