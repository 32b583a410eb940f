//! Reading and writing the pages of tables, in all their copies.

use std::ops::Range;
use std::rc::Rc;

use tierline_format::address::{BLOCK_BYTES, SECTOR_BYTES, block_bytes};
use tierline_format::table::{Page, Stamp, Table};
use tierline_format::{Error, GroupId};
use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use crate::raid::{COPIED_PAGES_MAX, Group, Reach, persist};

const BATCH_PAGES: usize = 512;

/// A page of a table, and where it is.
#[derive(Clone, Copy)]
pub struct PageAt<'a> {
    pub table: Table,
    pub number: u32,
    pub group: &'a Group,
    /// In the group's metadata zone.
    pub location: u64,
}

impl PageAt<'_> {
    pub fn damaged(&self) -> Error {
        damaged_page(self.table, self.number)
    }
}

pub fn damaged_page(Table { kind, shard, .. }: Table, number: u32) -> Error {
    Error::Damaged(format!("page {number} of shard {}'s {kind:?} table is unreadable", shard.0))
}

/// Reads the newest of each sector of some pages of one group, and returns how many copies it repaired.
pub async fn read_pages(pages: &[PageAt<'_>], into: &mut [u8]) -> Result<u64, IoError> {
    let Some(PageAt { group, .. }) = pages.first() else { return Ok(0) };
    let stamp = |position: usize, index, sector: &[u8]| {
        pages[position].table.stamp_of(pages[position].number, index, sector)
    };
    let locations = pages.iter().map(|page| page.location);
    let compared = group.read_copies(group.placement.metadata, locations, into, SECTOR_BYTES, stamp).await?;
    Ok(compared.repaired)
}

/// Gives `load` each of any number of pages, or `None` for one that is damaged.
pub async fn read_all(
    pages: &[PageAt<'_>],
    mut load: impl FnMut(&PageAt<'_>, Option<&Page>) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut data = Buffer::recycled(COPIED_PAGES_MAX.min(pages.len()) * BLOCK_BYTES);
    let of_groups = pages.chunk_by(|a, b| a.group.id == b.group.id);
    for batch in of_groups.flat_map(|pages| pages.chunks(COPIED_PAGES_MAX)) {
        persist(async || read_pages(batch, &mut data).await).await?;
        for (page, block) in batch.iter().zip(data.chunks(BLOCK_BYTES)) {
            load(page, page.table.decode(page.number, block).as_ref())?;
        }
    }
    Ok(())
}

/// Gives `load` some `pages` of a table that lies in one group. It returns `None` for one that makes no sense.
pub async fn read_table(
    group: &Group,
    location: impl Fn(u32) -> u64,
    table: Table,
    pages: Range<u32>,
    mut load: impl FnMut(u32, &Page) -> Option<()>,
) -> Result<(), Error> {
    for first in pages.clone().step_by(COPIED_PAGES_MAX) {
        let at = |number| PageAt { table, number, group, location: location(number) };
        let batch: Vec<_> = (first..pages.end).take(COPIED_PAGES_MAX).map(at).collect();
        read_all(&batch, |at, page| page.and_then(|page| load(at.number, page)).ok_or_else(|| at.damaged()))
            .await?;
    }
    Ok(())
}

/// A group, and a page of its metadata zone.
pub type Location = (GroupId, u64);

/// Writes pages of any tables in batches, which the disks can sort. Nothing is flushed.
pub struct TableWriter {
    pages: Vec<(Table, u32, Option<Location>)>,
    data: Buffer,
}

impl Default for TableWriter {
    fn default() -> Self {
        Self { pages: Vec::with_capacity(BATCH_PAGES), data: Buffer::recycled(BATCH_PAGES * BLOCK_BYTES) }
    }
}

impl TableWriter {
    pub(crate) fn len(&self) -> usize {
        self.pages.len()
    }

    /// Says whether the batch is full, and has to be written.
    #[must_use]
    pub fn add(&mut self, table: Table, page: u32, stamp: Stamp, payload: &Page) -> bool {
        table.encode(page, stamp, payload, &mut self.data[block_bytes(self.pages.len())]);
        self.pages.push((table, page, None));
        self.pages.len() == BATCH_PAGES
    }

    /// Says where the batch goes. A page that has no location is left out.
    pub fn locate(&mut self, location_of: impl Fn(Table, u32) -> Option<Location>) {
        self.pages.iter_mut().for_each(|(table, page, location)| *location = location_of(*table, *page));
    }

    pub async fn write<'a>(
        &mut self,
        groups: impl IntoIterator<Item = &'a Rc<Group>>,
    ) -> Result<(), IoError> {
        for group in groups {
            let pages = (self.pages.iter().enumerate()).filter_map(|(position, (.., location))| {
                location.filter(|(id, _)| *id == group.id).map(|(_, page)| (position, page))
            });
            if pages.clone().next().is_some() {
                let zone = group.placement.metadata;
                persist(async || group.write_copies(zone, pages.clone(), &self.data, Reach::Both).await)
                    .await?;
            }
        }
        self.pages.clear();
        tierline_reactor::yield_now().await;
        Ok(())
    }

    /// Writes pages of a table that lie in one group.
    pub async fn write_all(
        group: &Rc<Group>,
        location: impl Fn(u32) -> u64,
        (table, stamp): (Table, Stamp),
        pages: impl Iterator<Item = (u32, Page)>,
    ) -> Result<(), IoError> {
        let (mut writer, mut pages) = (Self::default(), pages.peekable());
        while let Some((page, payload)) = pages.next() {
            if writer.add(table, page, stamp, &payload) || pages.peek().is_none() {
                writer.locate(|_, page| Some((group.id, location(page))));
                writer.write([group]).await?;
            }
        }
        Ok(())
    }
}
