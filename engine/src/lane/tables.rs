//! Reading and writing the pages of a table. `homes` gives each page's group, and its page in that group's
//! metadata zone.

use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use crate::Error;
use crate::address::{BLOCK_BYTES, SECTOR_BYTES, block_bytes};
use crate::format::table::{Page, Stamp, Table};
use crate::raid::{COPIED_PAGES_MAX, Group, Reach, persist};

/// Reads the newest of each sector of some pages of one group, and returns how many copies it repaired.
pub async fn read_pages<'a>(
    homes: impl Fn(u32) -> (&'a Group, u64),
    table: Table,
    pages: impl Iterator<Item = u32> + Clone,
    into: &mut [u8],
) -> Result<u64, IoError> {
    let Some((group, _)) = pages.clone().next().map(&homes) else { return Ok(0) };
    let stamp = |position, index, sector: &[u8]| table.stamp_of(pages.clone().nth(position)?, index, sector);
    group
        .read_copies(
            group.placement.metadata,
            pages.clone().map(|page| homes(page).1),
            into,
            SECTOR_BYTES,
            stamp,
        )
        .await
}

/// Returns `None` for a page that is damaged.
pub async fn read_page<'a>(
    homes: impl Fn(u32) -> (&'a Group, u64),
    table: Table,
    page: u32,
) -> Result<Option<Page>, IoError> {
    let mut data = Buffer::recycled(BLOCK_BYTES);
    persist(async || read_pages(&homes, table, page..page + 1, &mut data).await).await?;
    Ok(table.decode(page, &data))
}

/// Gives `load` the first `pages` pages of a table. It returns `None` for one that makes no sense.
pub async fn read_table<'a>(
    homes: impl Fn(u32) -> (&'a Group, u64),
    table: Table,
    pages: u32,
    mut load: impl FnMut(u32, &Page) -> Option<()>,
) -> Result<(), Error> {
    let (mut data, mut first) = (Buffer::recycled(COPIED_PAGES_MAX.min(pages as usize) * BLOCK_BYTES), 0);
    while first < pages {
        let together =
            (first..pages).take(COPIED_PAGES_MAX).take_while(|page| homes(*page).0.id == homes(first).0.id);
        let batch = first..first + together.count() as u32;
        persist(async || read_pages(&homes, table, batch.clone(), &mut data).await).await?;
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

/// Writes tables in batches.
pub struct TableWriter {
    pub stamp: Stamp,
    pages: Vec<u32>,
    data: Buffer,
}

impl TableWriter {
    pub fn new(stamp: Stamp) -> Self {
        Self {
            stamp,
            pages: Vec::with_capacity(COPIED_PAGES_MAX),
            data: Buffer::recycled(COPIED_PAGES_MAX * BLOCK_BYTES),
        }
    }

    /// Writes the pages that `next` gives, in ascending order: it is told the least number it may return.
    /// `barrier` runs between taking a batch and writing it. Nothing is flushed.
    pub async fn write<'a>(
        &mut self,
        homes: impl Fn(u32) -> (&'a Group, u64),
        table: Table,
        mut next: impl FnMut(u32) -> Option<(u32, Page)>,
        barrier: impl AsyncFn() -> Result<(), IoError>,
    ) -> Result<(), IoError> {
        let mut from = 0;
        loop {
            self.pages.clear();
            while self.pages.len() < COPIED_PAGES_MAX
                && let Some((page, payload)) = next(from)
            {
                table.encode(page, self.stamp, &payload, &mut self.data[block_bytes(self.pages.len())]);
                self.pages.push(page);
                from = page + 1;
            }
            if self.pages.is_empty() {
                return Ok(());
            }
            barrier().await?;
            let mut written = 0;
            for pages in self.pages.chunk_by(|a, b| homes(*a).0.id == homes(*b).0.id) {
                let (group, places) =
                    (homes(pages[0]).0, (written..).zip(pages.iter().map(|page| homes(*page).1)));
                persist(async || {
                    group
                        .write_copies(group.placement.metadata, places.clone(), &self.data, Reach::Both)
                        .await
                })
                .await?;
                written += pages.len();
            }
            tierline_reactor::yield_now().await;
        }
    }
}
