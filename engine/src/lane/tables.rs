//! Reading and writing the pages of a table.

use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use crate::Error;
use crate::address::{BLOCK_BYTES, block_bytes};
use crate::format::table::{Area, Page};
use crate::group::{Group, persist};

const BATCH_PAGES: usize = 256;

/// Gives `load` the first `pages` pages of a table. It returns `None` for one that makes no sense.
pub async fn read_table(
    group: &Group,
    area: Area,
    pages: u32,
    mut load: impl FnMut(u32, &Page) -> Option<()>,
) -> Result<(), Error> {
    let mut data = Buffer::recycled(pages.min(4 * BATCH_PAGES as u32) as usize * BLOCK_BYTES);
    for first in (0..pages).step_by(4 * BATCH_PAGES) {
        let batch = (first..pages).take(4 * BATCH_PAGES);
        persist(async || {
            group.read_blocks(batch.clone().map(|page| area.offset(page)).enumerate(), &mut data).await
        })
        .await?;
        for (page, block) in batch.zip(data.chunks(BLOCK_BYTES)) {
            let damaged = || {
                Error::Damaged(format!(
                    "page {page} of shard {}'s {:?} table is unreadable",
                    area.shard.0, area.kind
                ))
            };
            area.decode(page, block).and_then(|payload| load(page, &payload)).ok_or_else(damaged)?;
        }
    }
    Ok(())
}

/// Writes tables in batches.
pub struct TableWriter {
    offsets: Vec<u64>,
    data: Buffer,
}

impl TableWriter {
    pub fn new() -> Self {
        Self { offsets: Vec::with_capacity(BATCH_PAGES), data: Buffer::recycled(BATCH_PAGES * BLOCK_BYTES) }
    }

    /// Writes the pages that `next` gives, in ascending order: it is told the least number it may return.
    /// `barrier` runs between taking a batch and writing it. Nothing is flushed.
    pub async fn write(
        &mut self,
        group: &Group,
        area: Area,
        mut next: impl FnMut(u32) -> Option<(u32, Page)>,
        barrier: impl AsyncFn() -> Result<(), IoError>,
    ) -> Result<(), IoError> {
        let mut from = 0;
        loop {
            self.offsets.clear();
            while self.offsets.len() < BATCH_PAGES
                && let Some((page, payload)) = next(from)
            {
                area.encode(page, &payload, &mut self.data[block_bytes(self.offsets.len())]);
                self.offsets.push(area.offset(page));
                from = page + 1;
            }
            if self.offsets.is_empty() {
                return Ok(());
            }
            barrier().await?;
            persist(async || group.write_blocks(self.offsets.iter().copied().enumerate(), &self.data).await)
                .await?;
            tierline_reactor::yield_now().await;
        }
    }
}
