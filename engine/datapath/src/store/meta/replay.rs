//! Bringing the tables of the heap up to the end of the journal.
//!
//! The resident tables come first, beginning with the homes, as they say which other pages exist and where those are.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures::StreamExt;
use tierline_format::address::Shard;
use tierline_format::journal::Change;
use tierline_format::table::{Kind, PAYLOAD_BYTES, Page, PageRef};
use tierline_format::{Error, Failure};
use tierline_policies::caching::CachingPolicy;

use super::{Metadata, PageId, Pager};
use crate::store::context::Context;
use crate::store::space::{Heap, Home, Resident, Space};
use crate::store::tables::{PageAt, damaged_page, read_all};

const PAGE_LOADS_IN_FLIGHT: usize = 64;
/// No resident table has more pages.
const RESIDENT_PAGES_MAX: u32 = 1 << 18;

/// For each page, the records that its copy may lack.
#[derive(Default)]
pub struct Redo(BTreeMap<(Shard, Kind, u32), Vec<Change>>);

fn impossible() -> Error {
    Error::Damaged("the journal has an impossible record".into())
}

fn starts_blank(changes: &[Change]) -> bool {
    matches!(changes.first(), Some(Change::Blank { .. }))
}

fn apply(changes: &[Change], kind: Kind, page: &mut Page) -> Result<(), Error> {
    changes.iter().try_for_each(|change| change.redo(kind, page)).ok_or_else(impossible)
}

impl Redo {
    /// Takes the next record of the journal. Returns `None` if it is impossible.
    pub fn note(&mut self, shard: Shard, change: &Change) -> Option<()> {
        if let Change::Blank { page, .. } | Change::Saved { page, .. } = change {
            self.0.remove(&(shard, page.kind()?, page.number()));
        }
        for page in change.pages().into_iter().flatten() {
            self.0.entry((shard, page.kind()?, page.number())).or_default().push(*change);
        }
        Some(())
    }

    /// Loads pages of a resident table from their homes.
    async fn load(
        &self,
        lane: &Context,
        shard: Shard,
        table: &mut Resident,
        mut pages: Vec<(u32, Home)>,
    ) -> Result<(), Error> {
        let kind = table.kind;
        let changes_of = |number| self.0.get(&(shard, kind, number)).map_or(&[][..], Vec::as_slice);
        let mut insert = |number, mut page: Page| {
            (number < RESIDENT_PAGES_MAX)
                .then_some(())
                .ok_or_else(|| damaged_page(lane.table(kind, shard), number))?;
            apply(changes_of(number), kind, &mut page)?;
            table.insert_page(number, &page, !changes_of(number).is_empty());
            Ok(())
        };
        for (number, _) in pages.extract_if(.., |(number, _)| starts_blank(changes_of(*number))) {
            insert(number, [0; PAYLOAD_BYTES])?;
        }
        pages.sort_unstable_by_key(|(_, home)| *home);
        let at = |(number, (group, location)): (u32, Home)| PageAt {
            table: lane.table(kind, shard),
            number,
            group: &lane.groups.hdd[group],
            location,
        };
        read_all(&Vec::from_iter(pages.into_iter().map(at)), |at, page| {
            insert(at.number, *page.ok_or_else(|| at.damaged())?)
        })
        .await
    }

    /// Returns a shard's space, and its tables of ranges and of the log.
    pub async fn load_shard(
        &self,
        lane: &Rc<Context>,
        shard: Shard,
    ) -> Result<(Space, (Resident, Resident)), Error> {
        let (mut heap, root) = (Heap::empty(lane.clone(), shard), lane.layout().store.root);
        let root = (lane.layout().index_of(root.group).unwrap_or(0), root.pages.of(shard).start);
        self.load(lane, shard, &mut heap.root, vec![(0, root)]).await?;
        loop {
            let next = (heap.homes.pages_end()..).map_while(|page| Some((page, heap.own_home(page)?)));
            let next: Vec<_> = next.collect();
            if next.is_empty() {
                break;
            }
            self.load(lane, shard, &mut heap.homes, next).await?;
        }
        heap.index()
            .ok_or_else(|| Error::Damaged(format!("shard {} has an impossible home for a page", shard.0)))?;

        let mut tables = [Kind::Rows, Kind::Stripes, Kind::Ranges, Kind::Log]
            .map(|kind| Resident::empty(kind, shard, lane.journal.clone()));
        for table in &mut tables {
            let pages = (0..heap.entries_end())
                .filter_map(|entry| heap.unit_at(entry))
                .flat_map(|(_, pages)| pages.take_while(|page| page.kind() == Some(table.kind)));
            let pages = pages.filter_map(|page| Some((page.number(), heap.home(page)?))).collect();
            self.load(lane, shard, table, pages).await?;
        }
        let [rows, stripes, ranges, log] = tables;
        Ok((Space::new(lane.clone(), shard, heap, [rows, stripes]), (ranges, log)))
    }

    /// Leaves the paged tables' pages that have records in memory, as changed.
    pub async fn apply_to_pages(self, meta: &Metadata, pager: &impl Pager) -> Result<(), Error> {
        let redo = async |((shard, kind, number), changes): ((Shard, Kind, u32), Vec<Change>)| {
            let id = PageId(shard, PageRef::new(kind, number));
            if !kind.is_paged() {
                return Ok(());
            } else if !meta.is_defined(id) {
                // A copy that the cache still has must not go to the page's next home.
                pager.drop_page(id);
                return Ok(());
            } else if starts_blank(&changes) {
                meta.pages.insert(pager, id, &[0; PAYLOAD_BYTES]);
            }
            meta.load(pager, id, CachingPolicy::NONE).await.map_err(|failure| match failure {
                Failure::Checksum => damaged_page(meta.lane.table(kind, shard), number),
                _ => failure.into(),
            })?;
            meta.pages.change(pager, id, |page| apply(&changes, kind, page)).unwrap_or(Ok(()))
        };
        // Every load is awaited, also after a failure, since I/O in flight must not be dropped.
        let results: Vec<_> =
            futures::stream::iter(self.0).map(redo).buffer_unordered(PAGE_LOADS_IN_FLIGHT).collect().await;
        results.into_iter().collect()
    }
}
