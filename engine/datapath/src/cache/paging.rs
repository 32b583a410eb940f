//! Pages of the tables that grow with the HDDs, on their way through the caches.
//!
//! A changed page that memory cannot keep goes to the SSDs as a dirty block, so that a random overwrite on a large pool costs no
//! seek for its metadata. Destage takes such pages to their homes when they have become too many.

use std::slice;

use tierline_format::address::{
    BLOCK_BYTES, CHUNK_BLOCKS, CacheSlot, Sectors, Shard, ShardBlock, Span, block_bytes,
};
use tierline_format::journal::Change;
use tierline_format::table::{Kind, Page, PageRef, Stamp};
use tierline_format::{Failure, VolumeId, block_crc};
use tierline_policies::caching::{Arrival, CachingPolicy};
use tierline_policies::eviction;
use tierline_reactor::Buffer;

use super::read::Copy;
use super::ssd::slot_table::{Entry, Flags};
use super::{Blocks, Cache, Hint};
use crate::store::meta::{PageId, Pager};
use crate::store::tables::{TableWriter, read_pages};

fn hint(PageId(_, page): PageId, policy: CachingPolicy) -> Hint {
    Hint::metadata(
        if page.kind() == Some(Kind::Leaves) { Arrival::Metadata } else { Arrival::Checksums },
        policy,
    )
}

impl Cache {
    fn address_of(&self, PageId(_, page): PageId) -> Option<ShardBlock> {
        page.address().filter(|_| self.lane.layout().store.caches_pages)
    }

    /// The page that has an address, if that is no block's id.
    pub(super) fn page_at(&self, address: ShardBlock) -> Option<PageRef> {
        PageRef::at(address).filter(|_| self.lane.layout().store.caches_pages)
    }

    /// Whether the SSDs have a later version of a page than its home.
    pub fn has_dirty_page(&self, id: PageId) -> bool {
        self.address_of(id).is_some_and(|address| self.covers(id.0, address))
    }

    fn encode(&self, PageId(shard, page): PageId, stamp: Stamp, payload: &Page, into: &mut [u8]) {
        page.kind()
            .into_iter()
            .for_each(|kind| self.lane.table(kind, shard).encode(page.number(), stamp, payload, into));
    }

    fn decode(&self, PageId(shard, page): PageId, block: &[u8]) -> Option<Page> {
        self.lane.table(page.kind()?, shard).decode(page.number(), block)
    }

    /// Writes changed pages to the SSDs, and returns how many of them memory may then give up.
    pub async fn save_pages(&self, pages: &[PageId]) -> usize {
        let mut saved = 0;
        for pages in pages.chunk_by(|a, b| a.0 == b.0).flat_map(|pages| pages.chunks(CHUNK_BLOCKS)) {
            saved += self.save_pages_of_shard(pages[0].0, pages).await.unwrap_or(0);
        }
        saved
    }

    async fn save_pages_of_shard(&self, shard: Shard, pages: &[PageId]) -> Option<usize> {
        (self.limits.get().limit > 0 && self.address_of(pages[0]).is_some()).then_some(())?;
        // Whoever has room may be waiting for these pages to be saved.
        let room = self.lane.journal.try_reserve(4 * pages.len(), 3)?;
        self.make_room(&room, shard, pages.len(), pages.len()).await.then_some(())?;
        let (mut copies, mut versions) = (self.copies.take(), [0; CHUNK_BLOCKS]);
        let (mut data, paged) = (Buffer::recycled(pages.len() * BLOCK_BYTES), &self.store.meta.pages);
        for (id, block) in pages.iter().filter_map(|id| Some((*id, self.address_of(*id)?))) {
            let (position, stamp) = (copies.len(), self.lane.next_stamp());
            let bytes = &mut data[block_bytes(position)];
            let Some(version) = paged.copy_changed(id, |page| self.encode(id, stamp, page, bytes)) else {
                continue;
            };
            let (old, mut evictor) = (self.slots(shard).find(block), self.evictor.borrow_mut());
            let heat = match old {
                Some((_, old)) => evictor.hit(old.heat, eviction::Kind::METADATA, true),
                None => evictor.enter(self.lane.place_of(shard), block.0, eviction::Kind::METADATA),
            };
            let entry = Entry { block, crc: block_crc(bytes), dirty: Sectors::ALL, flags: Flags::KEEP, heat };
            copies.push(Copy { shard, slot: CacheSlot(0), entry, position, failure: None });
            versions[position] = version;
        }
        copies.iter_mut().for_each(|copy| copy.slot = self.allocate(shard));
        self.write_slots(&copies, &data).await.then_some(())?;

        let mut saved = 0;
        for Copy { slot, entry, position, .. } in copies.iter().copied() {
            let page = self.page_at(entry.block)?;
            if paged.saved_in_cache(PageId(shard, page), versions[position]) {
                self.slots(shard).insert(slot, entry, VolumeId::NONE);
                self.lane.journal.append(shard, Change::Saved { page, reserved: Default::default() });
                self.note_staying(shard, entry.block);
                saved += 1;
            } else {
                self.slots(shard).release(slot);
            }
        }
        paged.unpin(self, &[]);
        self.hasten_destage(shard);
        Some(saved)
    }

    /// Writes pages that are due to their homes, and says whether it could. They are marked as being destaged.
    pub(super) async fn destage_pages(&self, copies: &mut [Copy]) -> bool {
        let (mut data, mut writer) = (Buffer::recycled(copies.len() * BLOCK_BYTES), TableWriter::default());
        self.read_slots(copies, &mut data).await;
        let _room = self.lane.journal.reserve(copies.len(), 1).await;
        let _turn = self.lane.tables_turn.acquire(1).await;
        // A checkpoint may have written a later version, and has then dropped the slot.
        for copy in copies.iter_mut().filter(|copy| copy.failure.is_none() && self.is_being_destaged(copy)) {
            let id = self.page_at(copy.entry.block).map(|page| PageId(copy.shard, page));
            match id.and_then(|id| {
                Some((id.1.kind()?, id.1.number(), self.decode(id, &data[block_bytes(copy.position)])?))
            }) {
                Some((kind, number, page)) => {
                    _ = writer.add(self.lane.table(kind, copy.shard), number, self.lane.next_stamp(), &page)
                }
                None => copy.failure = Some(Failure::Checksum),
            }
        }
        let written = async {
            self.store.meta.write_home(&mut writer).await?;
            for group in &self.lane.groups.hdd {
                group.flush().await?;
            }
            Ok::<_, Failure>(())
        };
        let written = written.await;
        for copy in copies.iter_mut() {
            copy.failure = copy.failure.or(written.err());
            match copy.failure {
                None => _ = self.settle(copy, false),
                Some(_) => self.keep_dirty(copy),
            }
        }
        written.is_ok()
    }

    /// Those of the pages on the SSDs that their homes have too. It is for a lane that is only looked into.
    pub fn drop_clean_pages(&self) {
        for shard in self.lane.shards() {
            let mut slots = self.slots(shard);
            for slot in (0..self.lane.geometry.slots).map(CacheSlot) {
                if slots
                    .get(slot)
                    .is_some_and(|entry| !entry.is_dirty() && self.page_at(entry.block).is_some())
                {
                    slots.remove(slot);
                }
            }
        }
    }
}

impl Pager for Cache {
    async fn read_page(&self, id: PageId, policy: CachingPolicy) -> Result<Page, Failure> {
        let from_disk = async |_, _: &_, into: &mut [u8]| {
            read_pages(&[self.store.meta.locate(id).ok_or(Failure::Checksum)?], into).await?;
            self.decode(id, into).map(drop).ok_or(Failure::Checksum)
        };
        let mut data = Buffer::recycled(BLOCK_BYTES);
        match self.address_of(id) {
            Some(address) => {
                let blocks = Blocks { shard: id.0, span: Span::whole(0..1), ids: slice::from_ref(&address) };
                self.read_through(&blocks, hint(id, policy), &mut data, from_disk).await.map(drop)
            }
            None => from_disk(Default::default(), &[], &mut data).await,
        }?;
        self.decode(id, &data).ok_or(Failure::Checksum)
    }

    fn forget_page(&self, id: PageId) {
        self.address_of(id).into_iter().for_each(|address| self.forget(id.0, address));
    }

    fn drop_page(&self, id: PageId) {
        self.address_of(id).into_iter().for_each(|address| self.discard(id.0, address));
    }

    fn offer_page(&self, id: PageId, page: &Page) {
        let hint = hint(id, CachingPolicy::AUTO);
        // A leaf is wanted only if its volume's policy says so, which the next read of it will tell.
        if let Some(address) =
            self.address_of(id).filter(|_| id.1.kind() != Some(Kind::Leaves) && self.admits(hint))
        {
            let mut data = Buffer::recycled(BLOCK_BYTES);
            self.encode(id, Stamp::default(), page, &mut data);
            self.offers.push(self.key(id.0, address).1, hint.offer, &data);
        }
    }

    fn covers(&self, shard: Shard, id: ShardBlock) -> bool {
        self.log.has(shard, id)
            || self.slots(shard).find(id).is_some_and(|(_, entry)| entry.dirty == Sectors::ALL)
    }
}
