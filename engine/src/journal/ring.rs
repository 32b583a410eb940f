//! A lane's journal as it lies on the devices: a ring of pages, and its anchors.

use std::rc::Rc;

use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use crate::Error;
use crate::address::BLOCK_BYTES;
use crate::format::journal::{
    COMMIT_PAGES_MAX, JournalId, RECORDS_PER_PAGE, Record, decode_anchors, decode_page, encode_anchors,
    encode_page,
};
use crate::format::{Epoch, Geometry};
use crate::group::{Group, persist};

pub struct Ring {
    group: Rc<Group>,
    id: JournalId,
    anchors: u64,
    start: u64,
    pages: u64,
}

impl Ring {
    pub fn new(group: Rc<Group>, geometry: &Geometry, epoch: Epoch, lane: u32) -> Self {
        let (start, pages) = geometry.ring(lane, epoch.lanes);
        let id = JournalId { nonce: epoch.nonce.into(), lane: lane.into() };
        Self { group, id, anchors: geometry.anchors_offset(epoch.number, lane), start, pages }
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// The position in a buffer and the offset in the group of `count` pages from `first`.
    fn places(&self, first: u64, count: usize) -> impl Iterator<Item = (usize, u64)> {
        (first..)
            .take(count)
            .map(|sequence| self.start + sequence % self.pages * BLOCK_BYTES as u64)
            .enumerate()
    }

    /// Encodes one commit into the start of `pages`, and returns that part.
    pub fn encode<'a>(&self, first: u64, records: &[Record], pages: &'a mut [u8]) -> &'a [u8] {
        let pages = &mut pages[..records.len().div_ceil(RECORDS_PER_PAGE) * BLOCK_BYTES];
        for (index, (records, page)) in
            records.chunks(RECORDS_PER_PAGE).zip(pages.chunks_mut(BLOCK_BYTES)).enumerate()
        {
            encode_page(self.id, first + index as u64, index, records, page);
        }
        pages
    }

    /// Writes a commit durably.
    pub async fn write(&self, first: u64, pages: &[u8]) -> Result<(), IoError> {
        persist(async || self.group.write_blocks(self.places(first, pages.len() / BLOCK_BYTES), pages).await)
            .await?;
        self.group.flush().await
    }

    /// Durably records that replay starts at `tail`.
    pub async fn anchor(&self, tail: u64) -> Result<(), IoError> {
        let mut pages = Buffer::recycled(2 * BLOCK_BYTES);
        encode_anchors(self.id, tail, &mut pages);
        persist(async || self.group.write(self.anchors, &pages).await).await?;
        self.group.flush().await
    }

    /// Gives `apply` every record from the tail on. It returns `None` for one that makes no sense.
    pub async fn replay(&self, mut apply: impl FnMut(&Record) -> Option<()>) -> Result<(), Error> {
        let damaged = |what: String| Error::Damaged(format!("journal {}: {what}", self.id.lane));
        let mut window = Buffer::recycled(256 * BLOCK_BYTES);
        persist(async || self.group.read(self.anchors, &mut window[..2 * BLOCK_BYTES]).await).await?;
        let tail = decode_anchors(self.id, &window[..2 * BLOCK_BYTES]).filter(|tail| *tail < 1 << 62);
        let tail = tail.ok_or_else(|| damaged("both anchors are unreadable".into()))?;

        // The first page that is missing. Only its own commit may have pages after it.
        let mut end = None;
        let mut next = tail;
        while next < end.map_or(u64::MAX, |end| end + 2 * COMMIT_PAGES_MAX as u64) {
            let count = if next == tail { 2 * COMMIT_PAGES_MAX + 1 } else { window.len() / BLOCK_BYTES };
            persist(async || self.group.read_blocks(self.places(next, count), &mut window).await).await?;
            for (sequence, page) in (next..).zip(window.chunks(BLOCK_BYTES).take(count)) {
                match (decode_page(self.id, sequence, page), end) {
                    (None, _) => end = end.or(Some(sequence)),
                    (Some(page), None) => {
                        (page.records.and_then(|records| records.iter().try_for_each(&mut apply)))
                            .ok_or_else(|| damaged(format!("page {sequence} has an impossible record")))?
                    }
                    (Some(page), Some(end)) if page.commit > end => {
                        return Err(damaged(format!("page {end} was committed and is now unreadable")));
                    }
                    (Some(_), Some(_)) => {}
                }
            }
            next += count as u64;
        }
        Ok(())
    }
}
