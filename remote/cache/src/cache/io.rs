//! Hosts' I/O on a remote cache.

use std::ops::Range;
use std::rc::Rc;

use futures::future::join_all;
use tierline_datapath::Extent;
use tierline_datapath::io::change::{Change, How};
use tierline_datapath::io::remote::Order;
use tierline_datapath::reports::stats::Source;
use tierline_datapath::util::range_locks::Access;
use tierline_datapath::volume::lane::Operation;
use tierline_format::Failure;
use tierline_format::address::{BLOCK_BYTES, BlockSet, CHUNK_BLOCKS};
use tierline_policies::caching::Arrival;
use tierline_policies::eviction::Kind;
use tierline_policies::remote::LinkState;
use tierline_reactor::time::{self, clock};
use tierline_reactor::{Buffer, Payload};

use super::Cache;
use super::space::{Blocks, Cause};
use crate::wire::{Reply, Request};
use crate::{BLOCK, CHUNK, blocks_in, lock_range};

/// Splits bytes by chunk, each with its blocks of `pages`.
fn pieces(bytes: Range<u64>, mut pages: &mut [u8]) -> impl Iterator<Item = (Range<u64>, &mut [u8])> {
    (bytes.start / CHUNK..bytes.end.div_ceil(CHUNK)).map_while(move |chunk| {
        let piece = bytes.start.max(chunk * CHUNK)..bytes.end.min((chunk + 1) * CHUNK);
        let len = piece.end.next_multiple_of(BLOCK) - piece.start / BLOCK * BLOCK;
        Some((piece, pages.split_off_mut(..len as usize)?))
    })
}

/// Blocks of one chunk, by their places in it.
fn within_chunk(blocks: &Range<u64>) -> BlockSet {
    let first = blocks.start as usize % CHUNK_BLOCKS;
    BlockSet::of(first..first + (blocks.end - blocks.start) as usize)
}

impl Cache {
    pub(super) async fn carry_out(
        self: Rc<Self>,
        order: Order,
        buffer: &mut Buffer,
    ) -> Result<Source, Failure> {
        match order {
            Order::Read { offset, len, arrival, kind } => {
                let reads = pieces(offset..offset + len, buffer)
                    .map(|(bytes, into)| self.read(bytes, into, (arrival, kind)));
                let mut sources = join_all(reads).await.into_iter();
                return sources.try_fold(Source::Unwritten, |slowest, source| Ok(slowest.max(source?)));
            }
            Order::Change(_) if self.origin.read_only => return Err(Failure::ReadOnly),
            Order::Change(change) if change.len == 0 => {}
            Order::Change(change @ Change { how: How::Write | How::SetBits, offset, len, .. }) => {
                let forwards = pieces(offset..offset + len, buffer).map(|(bytes, pages)| {
                    self.forward(
                        Change { offset: bytes.start, len: bytes.end - bytes.start, ..change },
                        pages,
                    )
                });
                join_all(forwards).await.into_iter().collect::<Result<(), _>>()?;
            }
            Order::Change(change) => self.forward(change, buffer).await?,
            Order::ReadAhead { end } => self.read_ahead(end),
            Order::Extent { offset } => {
                let Extent { end, is_written } = self.extent(offset).await;
                buffer[..8].copy_from_slice(&end.to_le_bytes());
                buffer[8] = is_written.into();
            }
        }
        Ok(Source::Unwritten)
    }

    /// Without the origin, all of it may be written.
    async fn extent(&self, offset: u64) -> Extent {
        let size = self.volume.size_bytes.get();
        if self.link_state() == LinkState::Connected
            && let Ok((Reply::Extent { end, is_written }, _)) =
                self.ask(0..0, Request::Extent { offset }).await
            && end > offset
            && end.is_multiple_of(BLOCK)
        {
            return Extent { end: end.min(size), is_written };
        }
        Extent { end: size, is_written: true }
    }

    /// Those of a chunk that it holds, as data or as unallocated.
    pub(super) async fn held(&self, chunk: u64) -> BlockSet {
        let offset = chunk * CHUNK;
        self.engine
            .ask(&self.volume, offset, Operation::Changes { offset, above: None })
            .await
            .unwrap_or_default()
    }

    /// Within one chunk.
    async fn read(
        &self,
        bytes: Range<u64>,
        into: &mut [u8],
        (arrival, kind): (Arrival, Kind),
    ) -> Result<Source, Failure> {
        let (chunk, blocks) = (bytes.start / CHUNK, bytes.start / BLOCK..bytes.end.div_ceil(BLOCK));
        while !self.lease().serves(time::now()) {
            self.connected(false).await?;
        }
        // Under this lock blocks can only go, so what it holds after the read it has held all along.
        let _guard = self.locks.lock(0, lock_range(&blocks), Access::Exclusive).await;
        let mut local = Payload::recycled(blocks.start * BLOCK, into.len());
        let operation = |offset, len| Operation::Read { offset, len, arrival, kind };
        let read = self.engine.by_chunk(&self.volume, &mut local, operation).await;
        into.copy_from_slice(local.bytes());
        let wanted = match read {
            Ok(Source::Origin) => within_chunk(&blocks).without(self.held(chunk).await),
            Ok(source) => return Ok(source),
            // The origin has a good copy.
            Err(_) => within_chunk(&blocks),
        };
        let (fetched, _) = self.fetch(chunk, wanted, Cause::of(arrival)).await?;
        let place = |run: Range<u64>| {
            (run.start - blocks.start) as usize * BLOCK_BYTES..(run.end - blocks.start) as usize * BLOCK_BYTES
        };
        fetched.runs().for_each(|(run, data)| into[place(run)].copy_from_slice(data));
        fetched.unallocated.runs().for_each(|run| into[place(blocks_in(chunk, run))].fill(0));
        Ok(Source::Origin)
    }

    /// The caller has the blocks locked. Also says whether they are stored.
    pub(super) async fn fetch(
        &self,
        chunk: u64,
        wanted: BlockSet,
        cause: Cause,
    ) -> Result<(Blocks, bool), Failure> {
        let span = wanted.runs().reduce(|first, last| first.start..last.end).ok_or(Failure::Interrupted)?;
        self.connected(false).await?;
        let began = clock();
        let (reply, _landing) = self.ask(blocks_in(chunk, span), Request::Fetch { chunk, wanted }).await?;
        let blocks = match reply {
            Reply::Blocks { written, data } if written.without(wanted).is_empty() => {
                Blocks { chunk, written, unallocated: wanted.without(written), data }
            }
            _ => return Err(Failure::Disconnected),
        };
        {
            let (state, latency) = (&mut *self.state.borrow_mut(), clock() - began);
            state.stats.blocks_retrieved += blocks.written.count();
            state.stats.retrieve_latency.record(latency);
            state.pace.observe_fetch(wanted.count() * BLOCK, latency);
        }
        let is_stored = self.store(&blocks, cause).await;
        Ok((blocks, is_stored))
    }

    /// Within one chunk, unless it is a discard.
    async fn forward(&self, change: Change, pages: &[u8]) -> Result<(), Failure> {
        let (Change { how, offset, len, .. }, blocks) = (change, change.blocks());
        self.connected(true).await?;
        let _guard = self.locks.lock(0, lock_range(&blocks), Access::Exclusive).await;
        // So the origin need not recall them, which would take another round trip.
        self.drop_blocks(blocks.clone()).await?;
        let part = |page: usize| &pages[page * BLOCK_BYTES + offset as usize % BLOCK_BYTES..][..len as usize];
        let data = match how {
            How::Discard => Vec::new(),
            How::CompareAndWrite => [part(0), part(1)].concat(),
            How::Write | How::SetBits => part(0).to_vec(),
        };
        let is_sequential = change.arrival == Arrival::SequentialWrite;
        let (_, _landing) =
            self.ask(blocks.clone(), Request::Change { how, offset, len, is_sequential, data }).await?;
        self.state.borrow_mut().stats.forwarded_writes += 1;
        let whole = offset.div_ceil(BLOCK)..(offset + len) / BLOCK;
        if how == How::Write && !whole.is_empty() {
            let data = &pages[(whole.start - blocks.start) as usize * BLOCK_BYTES..];
            let data = data[..(whole.end - whole.start) as usize * BLOCK_BYTES].to_vec();
            let (chunk, written) = (offset / CHUNK, within_chunk(&whole));
            self.store(
                &Blocks { chunk, written, unallocated: BlockSet::default(), data },
                Cause::of(change.arrival),
            )
            .await;
        }
        Ok(())
    }
}
