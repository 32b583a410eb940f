//! Reading and writing the pages of a table. `locations` gives each page's group, and its page in that group's
//! metadata zone.

use std::rc::Rc;

use tierline_format::address::{BLOCK_BYTES, SECTOR_BYTES, block_bytes};
use tierline_format::table::{Page, Stamp, Table};
use tierline_format::{Error, GroupId};
use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use crate::raid::{COPIED_PAGES_MAX, Group, Reach, persist};

const BATCH_PAGES: usize = 512;

/// Reads the newest of each sector of some pages of one group, and returns how many copies it repaired.
pub async fn read_pages<'a>(
    locations: impl Fn(u32) -> (&'a Group, u64),
    table: Table,
    pages: impl Iterator<Item = u32> + Clone,
    into: &mut [u8],
) -> Result<u64, IoError> {
    let Some((group, _)) = pages.clone().next().map(&locations) else { return Ok(0) };
    let stamp = |position, index, sector: &[u8]| table.stamp_of(pages.clone().nth(position)?, index, sector);
    group
        .read_copies(
            group.placement.metadata,
            pages.clone().map(|page| locations(page).1),
            into,
            SECTOR_BYTES,
            stamp,
        )
        .await
        .map(|compared| compared.repaired)
}

/// Returns `None` for a page that is damaged.
pub async fn read_page<'a>(
    locations: impl Fn(u32) -> (&'a Group, u64),
    table: Table,
    page: u32,
) -> Result<Option<Page>, IoError> {
    let mut data = Buffer::recycled(BLOCK_BYTES);
    persist(async || read_pages(&locations, table, page..page + 1, &mut data).await).await?;
    Ok(table.decode(page, &data))
}

/// Gives `load` the first `pages` pages of a table. It returns `None` for one that makes no sense.
pub async fn read_table<'a>(
    locations: impl Fn(u32) -> (&'a Group, u64),
    table: Table,
    pages: u32,
    mut load: impl FnMut(u32, &Page) -> Option<()>,
) -> Result<(), Error> {
    let (mut data, mut first) = (Buffer::recycled(COPIED_PAGES_MAX.min(pages as usize) * BLOCK_BYTES), 0);
    while first < pages {
        let together = (first..pages)
            .take(COPIED_PAGES_MAX)
            .take_while(|page| locations(*page).0.id == locations(first).0.id);
        let batch = first..first + together.count() as u32;
        persist(async || read_pages(&locations, table, batch.clone(), &mut data).await).await?;
        first = batch.end;
        for (page, block) in batch.zip(data.chunks(BLOCK_BYTES)) {
            let damaged = || {
                Error::Damaged(format!(
                    "page {page} of shard {}'s {:?} table is unreadable",
                    table.shard.0, table.kind
                ))
            };
            table.decode(page, block).and_then(|payload| load(page, &payload)).ok_or_else(damaged)?;
        }
    }
    Ok(())
}

/// Writes pages of any tables in batches, which the disks can sort. Nothing is flushed.
pub struct TableWriter {
    pub stamp: Stamp,
    locations: Vec<(GroupId, u64)>,
    data: Buffer,
}

impl TableWriter {
    pub fn new(stamp: Stamp) -> Self {
        Self {
            stamp,
            locations: Vec::with_capacity(BATCH_PAGES),
            data: Buffer::recycled(BATCH_PAGES * BLOCK_BYTES),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.locations.len()
    }

    /// Says whether the batch is full, and has to be written.
    #[must_use]
    pub fn add(&mut self, table: Table, page: u32, payload: &Page, (group, location): (&Group, u64)) -> bool {
        table.encode(page, self.stamp, payload, &mut self.data[block_bytes(self.locations.len())]);
        self.locations.push((group.id, location));
        self.locations.len() == BATCH_PAGES
    }

    pub async fn write<'a>(
        &mut self,
        groups: impl IntoIterator<Item = &'a Rc<Group>>,
    ) -> Result<(), IoError> {
        for group in groups.into_iter().filter(|group| self.locations.iter().any(|(id, _)| *id == group.id)) {
            let pages = self
                .locations
                .iter()
                .enumerate()
                .filter_map(|(position, (id, page))| (*id == group.id).then_some((position, *page)));
            persist(async || {
                group.write_copies(group.placement.metadata, pages.clone(), &self.data, Reach::Both).await
            })
            .await?;
        }
        self.locations.clear();
        tierline_reactor::yield_now().await;
        Ok(())
    }

    /// Writes pages of a table that lie in one group, given where each is.
    pub async fn write_all(
        mut self,
        group: &Rc<Group>,
        table: Table,
        pages: impl Iterator<Item = (u32, u64, Page)>,
    ) -> Result<(), IoError> {
        for (page, location, payload) in pages {
            if self.add(table, page, &payload, (group, location)) {
                self.write([group]).await?;
            }
        }
        self.write([group]).await
    }
}
