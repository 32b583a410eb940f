//! A shard's tables in format 1, as of the end of its journal.

use std::collections::BTreeMap;

use tierline_format::address::{Shard, bits};
use tierline_format::chunk::VolumeChunk;
use tierline_format::entries::PIECES_PER_CHUNK;
use tierline_format::journal::Change;
use tierline_format::legacy::{
    self, DirectoryEntry, LEAF_ENTRIES, LEAVES_PER_PAGE, Layout, LeafEntry, ROWS_PER_BITMAP_PAGE,
};
use tierline_format::table::{self, Kind, PAYLOAD_BYTES, Page};
use tierline_format::{Error, FamilyId, LayerId};
use zerocopy::little_endian::U32;

use crate::store::context::Context;
use crate::store::tables::{PageAt, TableWriter, damaged_page, read_all};

/// What a layer has of a chunk.
pub struct OldChunk {
    pub at: VolumeChunk,
    pub layer: LayerId,
    /// `None` if its leaf is beyond repair.
    pub entry: Option<LeafEntry>,
    /// The index of the group that the directory has its row in.
    pub group: Option<usize>,
    pub temperature: u32,
}

pub struct OldShard<'a> {
    context: &'a Context,
    layout: &'a Layout,
    pub shard: Shard,
    /// The resident tables whole, and the pages of the others that the journal changes. Each says whether it is changed.
    pages: BTreeMap<(Kind, u32), (Box<Page>, bool)>,
    /// As the map header says, and as the journal makes it.
    directory_pages: [u32; 2],
}

impl<'a> OldShard<'a> {
    pub async fn load(
        context: &'a Context,
        layout: &'a Layout,
        shard: Shard,
        records: &[Change],
    ) -> Result<Self, Error> {
        let mut old = Self { context, layout, shard, pages: BTreeMap::new(), directory_pages: [0; 2] };
        old.read([(Kind::MapHeader, 0)]).await?;
        let (rows, saved) =
            (context.geometry.rows, table::entries::<U32>(&old.pages[&(Kind::MapHeader, 0)].0)[0].get());
        if saved > legacy::table_pages(Kind::Directory, rows) {
            return Err(damaged_page(context.table(Kind::MapHeader, shard), 0));
        }
        let bitmap = |kind| (0..legacy::table_pages(kind, rows)).map(move |page| (kind, page));
        let directory = (0..saved).map(|page| (Kind::Directory, page));
        old.read(bitmap(Kind::Allocation).chain(bitmap(Kind::Occupancy)).chain(directory)).await?;

        // For each page, whether its first record leaves anything of what it had.
        let mut changed = BTreeMap::new();
        records
            .iter()
            .flat_map(legacy::pages_of)
            .for_each(|(kind, page, keeps)| _ = changed.entry((kind, page)).or_insert(keeps));
        if changed.keys().any(|(kind, page)| *page >= legacy::table_pages(*kind, rows)) {
            return Err(impossible());
        }
        let grown = changed
            .keys()
            .filter(|(kind, _)| *kind == Kind::Directory)
            .map(|(_, page)| page + 1)
            .fold(saved, u32::max);
        old.directory_pages = [saved, grown];
        let blank = changed.iter().filter(|(_, keeps)| !**keeps).map(|(page, _)| *page);
        let blank = blank.chain((saved..grown).map(|page| (Kind::Directory, page)));
        old.pages.extend(blank.map(|page| (page, (Box::new([0; PAYLOAD_BYTES]), true))));
        old.read(Vec::from_iter(changed.into_keys().filter(|page| !old.pages.contains_key(page)))).await?;
        for change in records {
            for (kind, number, _) in legacy::pages_of(change) {
                let (page, is_changed) = old.pages.get_mut(&(kind, number)).expect("it was just read");
                legacy::redo(layout, change, kind, page).ok_or_else(impossible)?;
                *is_changed = true;
            }
        }
        Ok(old)
    }

    fn locate(&self, kind: Kind, number: u32) -> Option<PageAt<'a>> {
        let (group, location) = self.layout.location(kind, self.shard, number)?;
        Some(PageAt {
            table: self.context.table(kind, self.shard),
            number,
            group: &self.context.groups.hdd[group],
            location,
        })
    }

    async fn read(&mut self, pages: impl IntoIterator<Item = (Kind, u32)>) -> Result<(), Error> {
        let pages = pages.into_iter().map(|(kind, number)| self.locate(kind, number).ok_or_else(impossible));
        read_all(&pages.collect::<Result<Vec<_>, _>>()?, |at, page| {
            self.pages
                .insert((at.table.kind, at.number), (Box::new(*page.ok_or_else(|| at.damaged())?), false));
            Ok(())
        })
        .await
    }

    /// Durably writes what the journal has changed.
    pub async fn save(&self) -> Result<(), Error> {
        let changed = self.pages.iter().filter(|(_, (_, is_changed))| *is_changed);
        self.write(changed.map(|(page, (payload, _))| (*page, **payload))).await?;
        // Only now may the header count pages of the directory that were written for the first time.
        let ([saved, grown], mut header) = (self.directory_pages, [0; PAYLOAD_BYTES]);
        table::entries_mut::<U32>(&mut header)[0].set(grown);
        self.write((grown != saved).then_some(((Kind::MapHeader, 0), header)).into_iter()).await
    }

    async fn write(&self, pages: impl Iterator<Item = ((Kind, u32), Page)>) -> Result<(), Error> {
        let (context, mut writer, mut pages) = (self.context, TableWriter::default(), pages.peekable());
        while let Some(((kind, number), page)) = pages.next() {
            if writer.add(context.table(kind, self.shard), number, context.next_stamp(), &page)
                || pages.peek().is_none()
            {
                writer.locate(|table, number| {
                    self.locate(table.kind, number).map(|at| (at.group.id, at.location))
                });
                writer.write(&context.groups.hdd).await?;
            }
        }
        for group in &context.groups.hdd {
            group.flush().await?;
        }
        Ok(())
    }

    fn bit(&self, kind: Kind, row: u32) -> bool {
        let (page, bit) =
            (self.pages.get(&(kind, row / ROWS_PER_BITMAP_PAGE)), (row % ROWS_PER_BITMAP_PAGE) as usize);
        page.is_some_and(|(page, _)| page[bit / 8] >> (bit % 8) & 1 != 0)
    }

    pub fn is_allocated(&self, row: u32) -> bool {
        self.layout.group_of(row).is_some() && self.bit(Kind::Allocation, row)
    }

    /// Whether any block of a row has been written to the HDDs.
    pub fn is_occupied(&self, row: u32) -> bool {
        self.bit(Kind::Occupancy, row)
    }

    pub fn allocated_rows(&self) -> u64 {
        let pages = self.pages.iter().filter(|((kind, _), _)| *kind == Kind::Allocation);
        pages.flat_map(|(_, (page, _))| page.iter()).map(|byte| u64::from(byte.count_ones())).sum()
    }

    /// Of a leaf that is in use.
    pub fn directory_entry(&self, leaf: u32) -> Option<&DirectoryEntry> {
        let (page, _) = self.pages.get(&(Kind::Directory, leaf / LEAVES_PER_PAGE))?;
        Some(&table::entries::<DirectoryEntry>(page)[(leaf % LEAVES_PER_PAGE) as usize])
            .filter(|entry| entry.mapped != 0)
    }

    /// The leaves in use, each after its family and its number in its layer.
    pub fn leaves_in_order(&self) -> Vec<(u32, u32, u32)> {
        let in_use = (0..self.directory_pages[1] * LEAVES_PER_PAGE)
            .filter_map(|leaf| Some((leaf, self.directory_entry(leaf)?)));
        let mut leaves: Vec<_> =
            in_use.map(|(leaf, entry)| (entry.family.get(), entry.number.get(), leaf)).collect();
        leaves.sort_unstable();
        leaves
    }

    /// All that some leaves have, in no order.
    pub async fn chunks(&self, leaves: &[(u32, u32, u32)]) -> Result<Vec<OldChunk>, Error> {
        let (mut chunks, mut unread) = (Vec::new(), Vec::new());
        for &(.., leaf) in leaves {
            match self.pages.get(&(Kind::ChunkLeaves, leaf)) {
                Some((page, _)) => self.list_chunks(leaf, Some(page), &mut chunks)?,
                None => unread
                    .push(self.locate(Kind::ChunkLeaves, leaf).ok_or_else(|| self.impossible_leaf(leaf))?),
            }
        }
        unread.sort_unstable_by_key(|at| at.number);
        read_all(&unread, |at, page| self.list_chunks(at.number, page, &mut chunks)).await?;
        Ok(chunks)
    }

    fn impossible_leaf(&self, leaf: u32) -> Error {
        damaged_page(self.context.table(Kind::Directory, self.shard), leaf / LEAVES_PER_PAGE)
    }

    fn list_chunks(&self, leaf: u32, page: Option<&Page>, chunks: &mut Vec<OldChunk>) -> Result<(), Error> {
        let Some(listed) = self.directory_entry(leaf) else { return Ok(()) };
        let (family, layer, mapped) =
            (FamilyId(listed.family.get()), LayerId(listed.layer.get()), listed.mapped.get());
        let first_row = listed
            .number
            .get()
            .checked_mul(LEAF_ENTRIES as u32)
            .filter(|row| *row < u32::MAX / PIECES_PER_CHUNK as u32 - 48);
        let is_sound = family.0 > 0 && (1..u32::MAX).contains(&layer.0) && mapped >> LEAF_ENTRIES == 0;
        let first_row = first_row.filter(|_| is_sound).ok_or_else(|| self.impossible_leaf(leaf))?;
        let slice_rows = self.context.geometry.slice_rows() as usize;
        for index in bits(mapped) {
            let in_slice =
                (mapped >> (index / slice_rows * slice_rows) & ((1 << slice_rows) - 1)).count_ones();
            chunks.push(OldChunk {
                at: VolumeChunk { family, shard: self.shard, row: first_row + index as u32 },
                layer,
                entry: page.map(|page| table::entries(page)[index]),
                group: usize::from(listed.groups[index])
                    .checked_sub(1)
                    .filter(|it| *it < self.layout.bands.len()),
                temperature: listed.temperatures[index / slice_rows].get() / in_slice,
            });
        }
        Ok(())
    }
}

fn impossible() -> Error {
    Error::Damaged("the journal has an impossible record".into())
}
