//! A reactor's part of the node cache, and its clients: the lanes on that reactor whose pools have no SSDs.
//!
//! Invariants:
//! - A client invalidates a block before it writes that to the HDDs, so a copy here is never out of date.
//! - A slot is written only when no read of it is in flight.
//! - No failure here reaches a host.

mod fifo;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tierline_format::address::{BLOCK_BYTES, BlockSet, CacheSlot, PoolBlock, Span, block_bytes};
use tierline_format::block_crc;
use tierline_format::node_cache::{Entry, Layout, SavedLocalCache, Seal};
use tierline_format::placement::Place;
use tierline_format::table::Stamp;
use tierline_policies::caching::Arrival;
use tierline_policies::node_cache::Modes;
use tierline_reactor::sync::{Semaphore, Signal};
use tierline_reactor::{Buffer, PageCipher, random, time};

use self::fifo::{Fifo, Presence};
use crate::raid::{Group, Reach};
use crate::reports::stats::{ClassStats, NodeCacheStats};
use crate::store::tables::{TableWriter, read_table};
use crate::util::grace_periods::GracePeriods;

/// The longest write.
pub const CHAIN_BLOCKS: usize = 64;
/// A read of more blocks goes in rounds.
const READ_BLOCKS_MAX: usize = 64;

pub struct LocalCache {
    group: Rc<Group>,
    layout: Layout,
    pub modes: Cell<Modes>,
    fifo: RefCell<Fifo>,
    writer: Semaphore,
    readers: GracePeriods,
    read_ended: Signal,
    reads_in_flight: Cell<u64>,
    stats: RefCell<NodeCacheStats>,
}

impl LocalCache {
    /// It starts empty if its table cannot be read.
    pub async fn open(
        group: Rc<Group>,
        layout: Layout,
        modes: Modes,
        saved: Option<SavedLocalCache>,
    ) -> Self {
        let mut fifo = Fifo::empty(layout.slots);
        if let Some(saved) = saved {
            fifo.restore(&saved);
            let load = |page, payload: &_| {
                fifo.load_page(page, payload);
                Some(())
            };
            if read_table(
                &group,
                |page| layout.table_page(page),
                Layout::table(saved.life),
                0..layout.table_pages(),
                load,
            )
            .await
            .is_err()
            {
                tracing::warn!("part of the node cache's table cannot be read, so that part starts cold");
            }
        }
        Self {
            group,
            layout,
            modes: modes.into(),
            fifo: fifo.into(),
            writer: Semaphore::new(1),
            readers: GracePeriods::default(),
            read_ended: Signal::new(),
            reads_in_flight: Cell::new(0),
            stats: RefCell::default(),
        }
    }

    /// Returns `None` if the local cache has 255 clients.
    pub fn admit(self: &Rc<Self>, seal: Option<Seal>, cipher: Option<PageCipher>) -> Option<Client> {
        Some(Client { number: self.fifo.borrow_mut().admit(seal)?, local_cache: self.clone(), cipher })
    }

    fn place(&self, slot: CacheSlot) -> Place {
        self.group.placement.metadata.place(self.layout.slot_page(slot), 0)
    }

    async fn let_reads_end(&self) {
        let period = self.readers.period();
        self.read_ended.until(|| self.readers.has_ended(period)).await;
    }

    /// Ends all I/O for good.
    pub async fn stop(&self) {
        self.modes.set(Modes { enable: false, ..self.modes.get() });
        drop(self.writer.acquire(1).await);
        self.let_reads_end().await;
    }

    /// Durably writes the table of a local cache that has stopped.
    pub async fn save(&self) -> Option<SavedLocalCache> {
        let life = u64::from_le_bytes(random::bytes());
        let saved = self.fifo.borrow().summary(life);
        let pages = (0..).map_while(|page| Some((page, self.fifo.borrow().page(page)?)));
        let table = (Layout::table(life), Stamp::default());
        TableWriter::write_all(&self.group, |page| self.layout.table_page(page), table, pages).await.ok()?;
        self.group.flush().await.ok().map(|()| saved)
    }

    pub fn stats(&self) -> NodeCacheStats {
        NodeCacheStats {
            size_bytes: u64::from(self.layout.slots) * BLOCK_BYTES as u64,
            blocks_used: self.fifo.borrow().blocks(),
            devices: self.group.stats().into_iter().collect(),
            ..self.stats.borrow().clone()
        }
    }
}

/// A block that is offered to the cache.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub block: PoolBlock,
    pub arrival: Arrival,
    pub data: &'a [u8],
}

pub struct Client {
    pub local_cache: Rc<LocalCache>,
    number: u8,
    /// Of an encrypted pool. The table's checksums are then of the ciphertext, and so say nothing of the data.
    cipher: Option<PageCipher>,
}

impl Client {
    fn find(&self, block: PoolBlock) -> Option<CacheSlot> {
        self.local_cache.fifo.borrow().find(Entry::key_of(self.number, block))
    }

    pub fn has(&self, block: PoolBlock) -> bool {
        self.find(block).is_some()
    }

    pub fn invalidate(&self, block: PoolBlock) {
        if let Some(slot) = self.find(block) {
            self.local_cache.fifo.borrow_mut().remove(slot);
            self.local_cache.stats.borrow_mut().invalidates += 1;
        }
    }

    pub fn rekey(&self, old: PoolBlock, new: PoolBlock) {
        let Some(slot) = self.find(old) else { return };
        let fifo = &mut *self.local_cache.fifo.borrow_mut();
        if let Some(entry) = fifo.remove(slot) {
            fifo.insert(slot, Entry::new(Entry::key_of(self.number, new), entry.crc.get()));
        }
    }

    /// Reads what it has of the `wanted` blocks of a span. Returns the others.
    pub async fn read(
        &self,
        span: Span,
        address_of: impl Fn(usize) -> PoolBlock,
        wanted: BlockSet,
        arrival: Arrival,
        into: &mut [u8],
    ) -> BlockSet {
        let (local_cache, mut misses) = (&*self.local_cache, wanted);
        let mut blocks = span.blocks().filter(|block| wanted.contains(*block));
        while local_cache.modes.get().enable {
            let (mut round, mut count) = ([(0, CacheSlot(0), Entry::default()); READ_BLOCKS_MAX], 0);
            let found = blocks.by_ref().filter_map(|block| {
                let slot = self.find(address_of(block))?;
                Some((block as u16, slot, *local_cache.fifo.borrow_mut().entry(slot)))
            });
            for found in found.take(READ_BLOCKS_MAX) {
                round[count] = found;
                count += 1;
            }
            if count == 0 {
                let stats = &mut *local_cache.stats.borrow_mut();
                stats.disk_reads_replaced += u64::from(misses.is_empty());
                let class = class_of(stats, arrival);
                class.hit += wanted.count() - misses.count();
                class.miss += misses.count();
                break;
            }
            let places =
                round[..count].iter().map(|(block, slot, _)| (usize::from(*block) - span.first, *slot));
            let is_read = self.read_slots(places, into).await;

            let fifo = &mut *local_cache.fifo.borrow_mut();
            for &(block, slot, entry) in &round[..count] {
                let data = &mut into[span.bytes(block.into())];
                let is_intact = is_read && block_crc(data) == entry.crc.get();
                if let Some(cipher) = &self.cipher {
                    cipher.decrypt(local_cache.layout.slot_page(slot), data);
                }
                local_cache.stats.borrow_mut().checksum_errors += u64::from(is_read && !is_intact);
                if is_intact {
                    misses.remove(block.into());
                }
                match fifo.entry(slot) {
                    now if now.key() != entry.key() => {}
                    now if is_intact => now.note_hit(),
                    _ => _ = fifo.remove(slot),
                }
            }
        }
        misses
    }

    /// Each is a position in `into`, and a slot that was looked up since the last await.
    async fn read_slots(
        &self,
        places: impl Iterator<Item = (usize, CacheSlot)> + Clone,
        into: &mut [u8],
    ) -> bool {
        let local_cache = &*self.local_cache;
        let places = places.map(|(position, slot)| (position, local_cache.place(slot)));
        let (reading, began) = (local_cache.readers.enter(), time::now());
        let in_flight = local_cache.reads_in_flight.replace(local_cache.reads_in_flight.get() + 1) + 1;
        let is_read = local_cache.group.read_once(places.clone(), into).await;
        drop(reading);
        local_cache.reads_in_flight.set(local_cache.reads_in_flight.get() - 1);
        local_cache.read_ended.notify();
        local_cache.stats.borrow_mut().readio.record(places, in_flight, time::now() - began);
        is_read
    }

    /// Writes some of the first `count` candidates as one chain, and returns how many it took. `candidate` is
    /// asked before the write and after it, and returns `None` for a block that has changed.
    pub async fn insert<'a>(
        &self,
        count: usize,
        candidate: impl Fn(usize) -> Option<Candidate<'a>>,
    ) -> usize {
        let local_cache = &*self.local_cache;
        let _writer = local_cache.writer.acquire(1).await;
        if !local_cache.modes.get().enable {
            return count;
        }
        let slots = local_cache.fifo.borrow_mut().advance(count.min(CHAIN_BLOCKS)).map(CacheSlot).enumerate();
        let (mut chain, mut taken) = (Buffer::recycled(CHAIN_BLOCKS * BLOCK_BYTES), BlockSet::default());
        for (position, slot) in slots.clone() {
            if let Some(evicted) = local_cache.fifo.borrow_mut().remove(slot) {
                let stats = &mut *local_cache.stats.borrow_mut();
                stats.evicts += 1;
                stats.evicts_ref += u64::from(evicted.was_hit());
            }
            let page = &mut chain[block_bytes(position)];
            let Some(Candidate { data, .. }) = candidate(position) else {
                page.fill(0);
                continue;
            };
            page.copy_from_slice(data);
            taken.insert(position);
            if let Some(cipher) = &self.cipher {
                cipher.encrypt(local_cache.layout.slot_page(slot), page);
            }
        }
        local_cache.let_reads_end().await;

        let (places, began) =
            (slots.clone().map(|(position, slot)| (position, local_cache.place(slot))), time::now());
        let written = local_cache.group.write(places.clone(), &chain, Reach::Both).await;
        let stats = &mut *local_cache.stats.borrow_mut();
        stats.writeio.record(places, 1, time::now() - began);
        for (position, slot) in
            slots.clone().filter(|(position, _)| written.is_ok() && taken.contains(*position))
        {
            if let Some(Candidate { block, arrival, .. }) = candidate(position) {
                let data = &chain[block_bytes(position)];
                local_cache
                    .fifo
                    .borrow_mut()
                    .insert(slot, Entry::new(Entry::key_of(self.number, block), block_crc(data)));
                class_of(stats, arrival).inserts += 1;
            }
        }
        slots.len()
    }

    /// Its blocks are kept for a lane that comes with the same seal.
    pub fn leave(&self, seal: Seal) {
        self.local_cache.fifo.borrow_mut().clients[usize::from(self.number)] = Presence::Away(seal);
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let presence = &mut self.local_cache.fifo.borrow_mut().clients[usize::from(self.number)];
        if *presence == Presence::Here {
            *presence = Presence::Gone;
        }
    }
}

fn class_of(stats: &mut NodeCacheStats, arrival: Arrival) -> &mut ClassStats {
    match arrival {
        Arrival::Metadata => &mut stats.indirect,
        Arrival::Checksums => &mut stats.metadata_file,
        _ => &mut stats.normal_lev0,
    }
}
