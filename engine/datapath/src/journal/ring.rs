//! A lane's journal as it lies on the devices: a ring of pages, and its anchors.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use tierline_format::address::BLOCK_BYTES;
use tierline_format::journal::{
    COMMIT_PAGES_MAX, Change, HDD_COMMIT_PAGES_MAX, JournalId, RECORDS_PER_PAGE, Record, decode_anchors,
    decode_page, encode_anchors, encode_page,
};
use tierline_format::{Epoch, Error, Geometry, GroupId};
use tierline_reactor::Buffer;
use tierline_reactor::device::IoError;

use crate::raid::{COPIED_PAGES_MAX, CommitRounds, Compared, Group, Groups, Reach, persist};

pub struct JournalRing {
    group: Rc<Group>,
    id: JournalId,
    anchors: u64,
    start: u64,
    pages: u64,
}

impl JournalRing {
    pub fn new(groups: &Groups, geometry: &Geometry, epoch: Epoch, lane: u32) -> Self {
        let ((start, pages), (_, first)) = (geometry.ring(lane, epoch.lanes), groups.layout.journal());
        let id = JournalId { nonce: epoch.nonce.into(), lane: lane.into() };
        let anchors = first + geometry.anchors_page(epoch.number, lane);
        Self { group: groups.journal().clone(), id, anchors, start: first + start, pages }
    }

    pub fn is_on_hdds(&self) -> bool {
        self.group.id != GroupId::Cache
    }

    pub fn rounds(&self) -> &CommitRounds {
        &self.group.membership.commit_rounds
    }

    pub fn pages(&self) -> u64 {
        self.pages
    }

    /// The most pages that a commit has.
    pub fn commit_pages(&self) -> usize {
        let most = if self.is_on_hdds() { HDD_COMMIT_PAGES_MAX } else { COMMIT_PAGES_MAX };
        (self.pages as usize / 4).clamp(COMMIT_PAGES_MAX, most)
    }

    /// Where `count` pages from `first` are in the group's metadata zone.
    fn places(&self, first: u64, count: usize) -> impl Iterator<Item = u64> + Clone {
        (first..).take(count).map(|sequence| self.start + sequence % self.pages)
    }

    async fn write_durably(
        &self,
        places: impl Iterator<Item = u64> + Clone,
        pages: &[u8],
    ) -> Result<(), IoError> {
        let (group, places) = (&self.group, places.enumerate());
        persist(async || {
            group.write_copies(group.placement.metadata, places.clone(), pages, Reach::Both).await
        })
        .await?;
        group.flush().await
    }

    /// `grade` gets a position and a copy of its page.
    async fn read<G: Ord>(
        &self,
        places: impl Iterator<Item = u64> + Clone,
        into: &mut [u8],
        grade: impl Fn(usize, &[u8]) -> Option<G>,
    ) -> Result<Compared, IoError> {
        let (group, grade) = (&self.group, |position, _, page: &[u8]| grade(position, page));
        persist(async || {
            group.read_copies(group.placement.metadata, places.clone(), into, BLOCK_BYTES, grade).await
        })
        .await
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
        let is_ahead = &self.group.membership.is_ahead_of_superblocks;
        // Looking first keeps the reactors from taking the word from each other.
        if !is_ahead.load(Relaxed) {
            is_ahead.store(true, Relaxed);
        }
        self.write_durably(self.places(first, pages.len() / BLOCK_BYTES), pages).await
    }

    /// Durably records that replay starts at `tail`.
    pub async fn anchor(&self, tail: u64) -> Result<(), IoError> {
        let mut pages = Buffer::recycled(2 * BLOCK_BYTES);
        encode_anchors(self.id, tail, &mut pages);
        self.write_durably(self.anchors..self.anchors + 2, &pages).await
    }

    /// Gives `apply` every record from the tail on, but for a bracket that was not closed. It returns `None` for one
    /// that makes no sense. What it was given is then durable in every copy, so a later recovery finds no less.
    pub async fn replay(&self, mut apply: impl FnMut(&Record) -> Option<()>) -> Result<(), Error> {
        let mut bracket: Option<Vec<Record>> = None;
        let unbracket = |record: &Record| {
            match (&record.change, &mut bracket) {
                (Change::Open { .. }, _) => bracket = Some(Vec::new()),
                (Change::Close { .. }, _) => bracket.take().iter().flatten().try_for_each(&mut apply)?,
                (_, Some(records)) => records.push(*record),
                (_, None) => apply(record)?,
            }
            Some(())
        };
        self.read_records(unbracket).await?;
        Ok(if self.group.lease().is_lost() { Ok(()) } else { self.group.flush().await }?)
    }

    async fn read_records(&self, mut apply: impl FnMut(&Record) -> Option<()>) -> Result<(), Error> {
        let damaged = |what: String| Error::Damaged(format!("journal {}: {what}", self.id.lane));
        let mut window = Buffer::recycled(COPIED_PAGES_MAX.min(self.pages as usize) * BLOCK_BYTES);
        self.read(self.anchors..self.anchors + 2, &mut window, |_, page| decode_anchors(self.id, page))
            .await?;
        let tail = decode_anchors(self.id, &window[..2 * BLOCK_BYTES]).filter(|tail| *tail < 1 << 62);
        let tail = tail.ok_or_else(|| damaged("both anchors are unreadable".into()))?;

        // The first page that is missing. Only its own commit may have pages after it.
        let (mut end, mut is_end_in_doubt) = (None, false);
        let mut next = tail;
        while next < end.map_or(u64::MAX, |end| end + 2 * self.commit_pages() as u64) {
            let count = (window.len() / BLOCK_BYTES).min(if next == tail {
                2 * self.commit_pages() + 1
            } else {
                usize::MAX
            });
            let count = count.min((tail + self.pages).saturating_sub(next) as usize);
            if count == 0 {
                break;
            }
            let is_intact =
                |position, page: &[u8]| decode_page(self.id, next + position as u64, page).map(drop);
            let unreadable = self.read(self.places(next, count), &mut window, is_intact).await?.unreadable;
            for (sequence, page) in (next..).zip(window.chunks(BLOCK_BYTES).take(count)) {
                match (decode_page(self.id, sequence, page), end) {
                    (None, None) => {
                        end = Some(sequence);
                        is_end_in_doubt = unreadable.contains((sequence - next) as usize);
                    }
                    (Some(page), None) => {
                        (page.records.and_then(|records| records.iter().try_for_each(&mut apply)))
                            .ok_or_else(|| damaged(format!("page {sequence} has an impossible record")))?
                    }
                    (Some(page), Some(end)) if page.commit > end => {
                        return Err(damaged(format!("page {end} was committed and is now unreadable")));
                    }
                    (_, Some(_)) => {}
                }
            }
            next += count as u64;
        }
        if is_end_in_doubt {
            let pool = &self.group.membership.pool;
            tracing::error!(
                event = "journal.damaged",
                pool,
                "the journal of the pool {pool} ends in bad sectors; if the pool was not closed, its last writes may be lost"
            );
        }
        Ok(())
    }
}
