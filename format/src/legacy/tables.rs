//! The entries of format 1's tables, and what its journal records do to them.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Layout;
use crate::address::{BlockSet, CHUNK_BLOCKS};
use crate::journal::{Change, MapAction, MapUpdate};
use crate::table::{self, CHUNKS_PER_CHECKSUMS_PAGE, Checksum, ChunkChecksums, Kind, PAYLOAD_BYTES, Page};

pub const LEAVES_PER_PAGE: u32 = (PAYLOAD_BYTES / size_of::<DirectoryEntry>()) as u32;
pub const LEAF_ENTRIES: usize = 48;
pub const ROWS_PER_BITMAP_PAGE: u32 = PAYLOAD_BYTES as u32 * 8;
/// The row of a leaf's entry that only hides blocks.
pub const NO_ROW: u32 = u32::MAX;
const ROWS_PER_CHECKSUMS_PAGE: u32 = CHUNKS_PER_CHECKSUMS_PAGE as u32;

/// Which part of which layer a leaf maps.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct DirectoryEntry {
    pub family: U32,
    pub layer: U32,
    pub number: U32,
    /// A bit for each of the leaf's entries that is in use. The leaf is free if there is none.
    pub mapped: U64,
    /// For each entry, one more than the index of the HDD group that has its chunk, or 0.
    pub groups: [u8; LEAF_ENTRIES],
    /// Of each of its slices.
    pub temperatures: [U32; 12],
    pub reserved: [u8; 8],
}

/// What a layer has of one chunk of a volume.
#[derive(Clone, Copy, Debug, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct LeafEntry {
    pub written: [U64; 4],
    /// For a written block, that its last write was random. For another, that it is zeros whatever lies below.
    pub marked: [U64; 4],
    pub row: U32,
    pub reserved: [u8; 12],
}

const _: () = assert!(size_of::<DirectoryEntry>() == 124 && size_of::<LeafEntry>() == 80);

/// The pages that a record changes, each with whether it leaves anything of what that had.
pub fn pages_of(change: &Change) -> Vec<(Kind, u32, bool)> {
    let directory = |leaf: U32| (Kind::Directory, leaf.get() / LEAVES_PER_PAGE, true);
    let bitmap = |kind, row: U32| (kind, row.get() / ROWS_PER_BITMAP_PAGE, true);
    let checksums = |row: U32, keeps| (Kind::Checksums, row.get() / ROWS_PER_CHECKSUMS_PAGE, keeps);
    match *change {
        Change::NewLeaf { leaf, .. } => vec![directory(leaf), (Kind::ChunkLeaves, leaf.get(), false)],
        Change::Map { update: MapUpdate { leaf, row, .. }, .. } => {
            let allocation = (row != NO_ROW).then(|| bitmap(Kind::Allocation, row));
            [directory(leaf), (Kind::ChunkLeaves, leaf.get(), true)].into_iter().chain(allocation).collect()
        }
        Change::Bits { leaf, .. } => vec![(Kind::ChunkLeaves, leaf.get(), true)],
        Change::Occupy { row, is_alone, .. } => {
            vec![bitmap(Kind::Occupancy, row), checksums(row, is_alone == 0)]
        }
        Change::Vacate { row, .. } => vec![bitmap(Kind::Occupancy, row)],
        Change::Checksums { row, .. } => vec![checksums(row, true)],
        _ => Vec::new(),
    }
}

/// Changes that one of a record's pages which is of `kind`. Returns `None` if the record is impossible.
pub fn redo(layout: &Layout, change: &Change, kind: Kind, page: &mut Page) -> Option<()> {
    if pages_of(change).iter().any(|(other, _, keeps)| *other == kind && !keeps) {
        page.fill(0);
    }
    match (*change, kind) {
        (Change::NewLeaf { leaf, family, layer, number, .. }, Kind::Directory) => {
            *directory_entry(page, leaf) = DirectoryEntry { family, layer, number, ..FromZeros::new_zeroed() }
        }
        (Change::Map { update, .. }, Kind::Directory) => {
            let (row, is_in_use) = (update.row.get(), update.action != MapAction::Release);
            let group = if row == NO_ROW { None } else { Some(layout.group_of(row)?) };
            let (entry, index) = (directory_entry(page, update.leaf), usize::from(update.entry));
            *entry.groups.get_mut(index)? = group.filter(|_| is_in_use).map_or(0, |group| group as u8 + 1);
            entry.mapped.set(entry.mapped.get() & !(1 << index) | u64::from(is_in_use) << index);
        }
        (Change::Map { update, .. }, Kind::ChunkLeaves) => {
            update_entry(leaf_entry(page, update.entry)?, &update)?
        }
        (Change::Map { update, .. }, _) => {
            set_bit(layout, page, update.row, update.action != MapAction::Release)?
        }
        (Change::Bits { entry, word, written, marked, .. }, _) => {
            let entry = leaf_entry(page, entry)?;
            *entry.written.get_mut(usize::from(word))? = written;
            entry.marked[usize::from(word)] = marked;
        }
        (Change::Occupy { row, .. }, Kind::Checksums) => checksums_of(page, row).fill(Checksum::VACANT),
        (Change::Occupy { row, .. }, _) => set_bit(layout, page, row, true)?,
        (Change::Vacate { row, .. }, _) => set_bit(layout, page, row, false)?,
        (Change::Checksums { row, first, count, checksums, .. }, _) => {
            let new = checksums.get(..usize::from(count))?;
            checksums_of(page, row)[usize::from(first)..].get_mut(..new.len())?.copy_from_slice(new);
        }
        _ => {}
    }
    Some(())
}

fn directory_entry(page: &mut Page, leaf: U32) -> &mut DirectoryEntry {
    &mut table::entries_mut(page)[(leaf.get() % LEAVES_PER_PAGE) as usize]
}

fn leaf_entry(page: &mut Page, entry: u8) -> Option<&mut LeafEntry> {
    table::entries_mut(page)[..LEAF_ENTRIES].get_mut(usize::from(entry))
}

fn checksums_of(page: &mut Page, row: U32) -> &mut ChunkChecksums {
    &mut table::entries_mut(page)[(row.get() % ROWS_PER_CHECKSUMS_PAGE) as usize]
}

fn set_bit(layout: &Layout, page: &mut Page, row: U32, is_set: bool) -> Option<()> {
    layout.group_of(row.get())?;
    let bit = (row.get() % ROWS_PER_BITMAP_PAGE) as usize;
    page[bit / 8] = page[bit / 8] & !(1 << (bit % 8)) | u8::from(is_set) << (bit % 8);
    Some(())
}

/// Returns `None` for blocks that no chunk has.
fn update_entry(entry: &mut LeafEntry, update: &MapUpdate) -> Option<()> {
    let blocks =
        Some(update.first.get().into()..update.end.get().into()).filter(|it| it.end <= CHUNK_BLOCKS)?;
    if update.action == MapAction::Release {
        *entry = LeafEntry::default();
        return Some(());
    }
    entry.row = update.row;
    let (written, random) = (update.action != MapAction::Discard, update.action == MapAction::RandomWrite);
    for (words, on) in [(&mut entry.written, written), (&mut entry.marked, random)] {
        for (word, bits) in words.iter_mut().zip(BlockSet::of(blocks.clone()).0) {
            word.set(if on { word.get() | bits } else { word.get() & !bits });
        }
    }
    Some(())
}
