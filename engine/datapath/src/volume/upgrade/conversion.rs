//! Building a shard's tables of format 2 from those of format 1.
//!
//! A new page is written to its home at once if format 1 has nothing there. Any other goes into the next epoch's journal, and
//! reaches its home when the pool is recovered as one of format 2.

use std::rc::Rc;

use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS, ID_ROWS_MAX, Shard, ShardBlock};
use tierline_format::entries::{
    LEAF_SLOTS, Leaf, MapEntry, PIECE_BLOCKS, PIECES_PER_CHUNK, RangeEntry, RowEntry,
};
use tierline_format::journal::{COMMIT_PAGES_MAX, Change, RECORDS_PER_PAGE, Record};
use tierline_format::legacy::{Layout, NO_ROW};
use tierline_format::table::{Kind, PAYLOAD_BYTES, Page, PageRef};
use tierline_format::{Catalog, Epoch, Error};
use tierline_reactor::Buffer;
use zerocopy::{FromZeros, IntoBytes};

use super::old_shard::{OldChunk, OldShard};
use crate::store::context::Context;
use crate::store::space::{Heap, Home, Resident, Space};
use crate::store::tables::TableWriter;
use crate::volume::map::{Directory, Key, Piece, mapping};

/// Leaves of format 1 that are read at once.
const LEAVES_PER_BATCH: usize = 256;
/// A leaf begins this full, so that the first snapshot does not split them all.
const ENTRIES_PER_LEAF: usize = LEAF_SLOTS - LEAF_SLOTS / 8;

/// For a lane of a pool whose journal is empty. `context` is of the upgraded catalog, and `old` is the one on the devices.
pub async fn convert(context: Rc<Context>, old: &Catalog, next: Epoch) -> Result<(), Error> {
    let (layout, mut records) = (Layout::new(&old.geometry, &old.hdd), Vec::new());
    for shard in context.shards() {
        let old = OldShard::load(&context, &layout, shard, &[]).await?;
        Conversion::new(&context, &layout, &old, &mut records).run().await?;
    }
    for group in &context.groups.hdd {
        group.flush().await?;
    }
    let (ring, mut pages) =
        (context.ring(next, context.index), Buffer::recycled(COMMIT_PAGES_MAX * BLOCK_BYTES));
    if records.len().div_ceil(RECORDS_PER_PAGE) as u64 > ring.pages() {
        return Err(too_scattered(old));
    }
    for (commit, records) in records.chunks(COMMIT_PAGES_MAX * RECORDS_PER_PAGE).enumerate() {
        let first = (commit * COMMIT_PAGES_MAX) as u64;
        ring.write(first, ring.encode(first, records, &mut pages)).await?;
    }
    Ok(ring.anchor(0).await?)
}

fn too_scattered(catalog: &Catalog) -> Error {
    Error::Conflict(format!(
        "the maps of the pool {} fill all the room that format 1 has for them, so it cannot be upgraded; open it with \
         the last release, and delete some snapshots",
        catalog.name
    ))
}

struct Conversion<'a> {
    context: &'a Rc<Context>,
    layout: &'a Layout,
    old: &'a OldShard<'a>,
    shard: Shard,
    space: Space,
    directory: Directory,
    /// The leaf that is being filled: its first key, and the key of its last entry.
    leaf: Box<Leaf>,
    keys: Option<(Key, Key)>,
    /// For chunks whose leaves are lost, the next row of ids that format 1 cannot have used.
    next_unused_row: u32,
    writer: TableWriter,
    records: &'a mut Vec<Record>,
}

impl<'a> Conversion<'a> {
    fn new(
        context: &'a Rc<Context>,
        layout: &'a Layout,
        old: &'a OldShard<'a>,
        records: &'a mut Vec<Record>,
    ) -> Self {
        let (shard, mut heap) = (old.shard, Heap::empty(context.clone(), old.shard));
        heap.root.insert_page(0, &[0; _], true);
        heap.index().expect("it is empty");
        heap.is_converting = true;
        let [rows, stripes, ranges] = [Kind::Rows, Kind::Stripes, Kind::Ranges]
            .map(|kind| Resident::empty(kind, shard, context.journal.clone()));
        let (space, directory) =
            (Space::new(context.clone(), shard, heap, [rows, stripes]), Directory::new(shard, ranges));
        let (leaf, writer, next_unused_row) =
            (Box::new(Leaf::new_zeroed()), TableWriter::default(), context.geometry.rows);
        let directory = directory.expect("it is empty");
        Self {
            context,
            layout,
            old,
            shard,
            space,
            directory,
            leaf,
            keys: None,
            next_unused_row,
            writer,
            records,
        }
    }

    async fn run(mut self) -> Result<(), Error> {
        let leaves = self.old.leaves_in_order();
        let mut stacks = leaves.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)).peekable();
        while stacks.peek().is_some() {
            let mut batch = Vec::new();
            while let Some(stack) = stacks.next_if(|_| batch.len() < LEAVES_PER_BATCH) {
                batch.extend(stack);
            }
            let mut entries = Vec::new();
            for chunk in self.old.chunks(&batch).await? {
                self.add_chunk(&chunk, &mut entries)?;
            }
            entries.sort_by_key(|(key, _)| *key);
            for chunk in entries.chunk_by(|a, b| a.0.piece.chunk() == b.0.piece.chunk()) {
                self.add_entries(chunk).await?;
            }
        }
        self.finish_leaf().await?;
        for kind in Kind::RESIDENT.into_iter().filter(|kind| *kind != Kind::Log) {
            let mut from = 0;
            while let Some((number, page)) =
                self.space.resident(kind).unwrap_or(&mut self.directory.table).take_changed_page(from)
            {
                self.emit(PageRef::new(kind, number), &page).await?;
                from = number + 1;
            }
        }
        self.write().await
    }

    /// Makes sure that pages can be defined.
    fn check_units(&self, pages: &[PageRef]) -> Result<(), Error> {
        let units = pages.iter().filter(|page| self.space.heap.lacks(**page)).count() as u32;
        let own = u32::from(units > 0 && self.space.heap.is_short_of_entries(units));
        if self.space.heap.free.count() < units + own {
            let pool = &self.context.groups.ssd.membership.pool;
            return Err(Error::Conflict(format!(
                "the pool {pool} has no room for the tables of format 2; open it with the last release, and delete some volumes"
            )));
        }
        Ok(())
    }

    /// Gives a chunk its row of ids, and lists its entries.
    fn add_chunk(&mut self, chunk: &OldChunk, entries: &mut Vec<(Key, MapEntry)>) -> Result<(), Error> {
        let damaged =
            || Error::Damaged(format!("a map of shard {} names space that it cannot have", self.shard.0));
        // A chunk whose leaf is lost gets ids without data, so it goes on giving errors until it is written again.
        let (row, written, marked) = match chunk.entry {
            Some(entry) => {
                (entry.row.get(), entry.written.map(|word| word.get()), entry.marked.map(|word| word.get()))
            }
            None => (self.next_unused_row.min(ID_ROWS_MAX - 1), [u64::MAX; _], [0; _]),
        };
        if row != NO_ROW {
            let group =
                if chunk.entry.is_some() { self.layout.group_of(row) } else { chunk.group.or(Some(0)) };
            let group = group.filter(|_| !self.space.rows.is_used(row)).ok_or_else(damaged)?;
            let is_in_place = chunk.entry.is_some() && self.old.is_occupied(row);
            let stripe = self.space.stripes.table.page_of::<tierline_format::entries::StripeEntry>(row);
            self.check_units(&[self.space.rows.table.page_of::<RowEntry>(row), stripe])?;
            let entry = self.space.new_row(
                chunk.layer,
                group,
                RowEntry::DENSE | if is_in_place { RowEntry::IN_PLACE } else { 0 },
            );
            self.space.hold(
                row,
                RowEntry { temperature: chunk.temperature.into(), ..entry },
                CHUNK_BLOCKS as u32,
            );
            if is_in_place {
                self.space.add_live(row, CHUNK_BLOCKS, true);
            }
            self.next_unused_row += u32::from(chunk.entry.is_none());
        } else if written != [0; _] {
            return Err(damaged());
        }
        for part in 0..PIECES_PER_CHUNK {
            let (key, written, marked) =
                (Key::new(chunk.at.piece(part), chunk.layer), written[part], marked[part]);
            let entry = |base: u32, written: u64, marked: u64, kind| {
                (
                    key,
                    MapEntry {
                        layer: chunk.layer.0.into(),
                        base: base.into(),
                        written: written.into(),
                        marked: marked.into(),
                        kind,
                        reserved: 0,
                    },
                )
            };
            let base = || ShardBlock::new(row, part * PIECE_BLOCKS).0 as u32;
            entries
                .extend((row != NO_ROW).then(|| entry(base(), written, marked | !written, MapEntry::DENSE)));
            entries
                .extend((marked & !written != 0).then(|| entry(0, 0, marked & !written, MapEntry::HIDING)));
        }
        Ok(())
    }

    /// For those of one chunk, in order. A chunk, and else a piece, begins a new leaf rather than lie in two.
    async fn add_entries(&mut self, chunk: &[(Key, MapEntry)]) -> Result<(), Error> {
        let mut coming = chunk.len();
        for piece in chunk.chunk_by(|a, b| a.0.piece == b.0.piece) {
            coming = coming.max(piece.len());
            for entries in piece.chunk_by(|a, b| a.0 == b.0) {
                let (key, used) = (entries[0].0, LEAF_SLOTS - mapping::free_slots(&self.leaf));
                let last =
                    self.keys.map(|(_, last)| last).filter(|last| last.piece.family == key.piece.family);
                if last.is_none() || used + std::mem::take(&mut coming).max(entries.len()) > ENTRIES_PER_LEAF
                {
                    self.finish_leaf().await?;
                    let first = last.map_or(Key::start_of(Piece { number: 0, ..key.piece }), |last| {
                        if last.piece == key.piece { key } else { Key::start_of(key.piece) }
                    });
                    self.keys = Some((first, key));
                }
                coming = 0;
                if entries.len() > 2 {
                    return Err(Error::Damaged("two leaves map the same part of a volume".into()));
                }
                entries
                    .iter()
                    .for_each(|(_, entry)| mapping::insert(&mut self.leaf, key.piece.number, *entry));
                self.keys = self.keys.map(|(first, _)| (first, key));
            }
        }
        Ok(())
    }

    async fn finish_leaf(&mut self) -> Result<(), Error> {
        let Some((first, _)) = self.keys.take() else { return Ok(()) };
        let (leaf, number) = (
            std::mem::replace(&mut *self.leaf, Leaf::new_zeroed()),
            self.directory.next_number().unwrap_or(0),
        );
        let (page, mut payload) = (PageRef::new(Kind::Leaves, number), [0; PAYLOAD_BYTES]);
        self.check_units(&[page, self.directory.table.page_of::<RangeEntry>(number)])?;
        let has_spare_ids = mapping::entries_in(&leaf).any(|(.., entry)| entry.held() != entry.stored());
        self.directory.add(
            &mut self.space.heap,
            first,
            if has_spare_ids { RangeEntry::HAS_SPARE_IDS } else { 0 },
        );
        self.directory.update(number, mapping::summary(self.directory.get(number), &leaf));
        self.space.heap.adopt(page);
        payload[..size_of::<Leaf>()].copy_from_slice(leaf.as_bytes());
        self.emit(page, &payload).await
    }

    /// Whether format 1 has nothing at a home: it is that of a leaf which is not in use.
    fn is_unused(&self, (group, page): Home) -> bool {
        let band = &self.layout.bands[group];
        let leaves = band.area(Kind::ChunkLeaves, Kind::ChunkLeaves).of(self.shard);
        leaves.contains(&page)
            && self
                .old
                .directory_entry(band.pages(Kind::ChunkLeaves).start + (page - leaves.start) as u32)
                .is_none()
    }

    async fn emit(&mut self, page: PageRef, payload: &Page) -> Result<(), Error> {
        match page.kind().filter(|_| self.space.heap.home(page).is_some_and(|home| self.is_unused(home))) {
            Some(kind)
                if self.writer.add(
                    self.context.table(kind, self.shard),
                    page.number(),
                    self.context.next_stamp(),
                    payload,
                ) =>
            {
                self.write().await?
            }
            Some(_) => {}
            None => {
                let changes = [Change::Blank { page, reserved: Default::default() }].into_iter();
                let changes = changes.chain(Change::differences(page, 0, &[0; PAYLOAD_BYTES], payload));
                self.records.extend(changes.map(|change| Record { shard: self.shard.0, change }));
            }
        }
        Ok(())
    }

    async fn write(&mut self) -> Result<(), Error> {
        let (heap, groups) = (&self.space.heap, &self.context.groups.hdd);
        self.writer.locate(|table, number| {
            heap.home(PageRef::new(table.kind, number)).map(|(group, page)| (groups[group].id, page))
        });
        Ok(self.writer.write(groups).await?)
    }
}
