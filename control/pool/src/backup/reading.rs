//! Reading a snapshot, or what it differs by from another. That takes the reactors, and not the pool.

use std::collections::VecDeque;
use std::ops::Range;

use futures::FutureExt;
use futures::future::BoxFuture;
use tierline_datapath::io::{Base, Difference};
use tierline_datapath::{Node, VolumeHandle};
use tierline_format::stream::{Extent, Header, Identity};
use tierline_format::{BLOCK_BYTES, CHUNK_BYTES, Error, Failure, LayerId, Snapshot, Tree, VolumeId};

use super::full_name;
use crate::Pool;

const CHUNK: u64 = CHUNK_BYTES as u64;
/// Reading in bursts leaves the HDDs to hosts in between. One extent at a time would cost each a seek.
const BURST_EXTENTS: usize = 32;
/// The next burst begins when this many are left.
const RESERVE_EXTENTS: usize = 8;

/// Bytes that may differ from the base's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub bytes: Range<u64>,
    /// If not, they read as zeros.
    pub is_written: bool,
}

/// For a volume or a snapshot that has the layer `top`.
pub(crate) fn base_for(pool: &Pool, top: LayerId, base: &Snapshot) -> Base {
    let tree = Tree::of(&pool.catalog);
    let chain = Vec::from_iter(tree.chain(base.layer));
    Base { snapshot: pool.handle(base.id), common: tree.chain(top).find(|layer| chain.contains(layer)) }
}

/// It fails once either snapshot is deleted or moved, or the pool is closed.
pub struct Reader {
    node: Node,
    volume: VolumeHandle,
    base: Option<Base>,
    /// Those that it has yet to look at.
    chunks: Range<u64>,
    found: VecDeque<Difference>,
    reads: VecDeque<BoxFuture<'static, Result<Result<Extent, Failure>, Error>>>,
}

/// The names are `VOLUME@SNAPSHOT`, of one volume.
pub fn open(pool: &Pool, name: &str, base: Option<&str>) -> Result<(Header, Reader), Error> {
    let (snapshot, base) = (pool.snapshot(name)?, base.map(|base| pool.snapshot(base)).transpose()?);
    match base {
        Some(base) if base.volume != snapshot.volume => {
            Err(Error::invalid("the two snapshots must be of one volume"))
        }
        Some(base) if base.size_bytes > snapshot.size_bytes => Err(Error::invalid(
            "the volume grew between the two snapshots, so the older one has to be the base",
        )),
        _ => Ok((header_of(pool, snapshot, base)?, Reader::new(pool, snapshot.id, base, 0)?)),
    }
}

pub(super) fn header_of(
    pool: &Pool,
    snapshot: &Snapshot,
    base: Option<&Snapshot>,
) -> Result<Header, Failure> {
    let catalog = &pool.catalog;
    let identity =
        |it: &Snapshot| Identity { name: it.name.clone(), original: catalog.protection.original_of(it) };
    Ok(Header {
        volume: full_name(catalog, snapshot.volume),
        snapshot: identity(snapshot),
        base: base.map(identity),
        created: snapshot.created,
        size_bytes: snapshot.size_bytes,
        sector_bytes: catalog.volume(snapshot.volume).ok_or(Failure::Gone)?.sector_bytes,
        compression: catalog.compression(snapshot.volume),
    })
}

/// How much of a volume may differ from one of its snapshots. It stops counting once that is `enough`.
pub(super) async fn changed_bytes(
    pool: &Pool,
    volume: VolumeId,
    base: &Snapshot,
    enough: u64,
) -> Result<u64, Error> {
    let (mut reader, mut blocks) = (Reader::new(pool, volume, Some(base), 0)?, 0);
    while blocks * (BLOCK_BYTES as u64) < enough
        && let Some(difference) = reader.next_difference().await?
    {
        blocks += difference.written.count() + difference.unwritten.count();
    }
    Ok(blocks * BLOCK_BYTES as u64)
}

impl Reader {
    pub(super) fn new(
        pool: &Pool,
        id: VolumeId,
        base: Option<&Snapshot>,
        first_chunk: u64,
    ) -> Result<Self, Failure> {
        let unit = pool.catalog.unit(id).ok_or(Failure::Gone)?;
        Ok(Self {
            node: pool.node.clone(),
            volume: pool.handle(id),
            base: base.map(|base| base_for(pool, unit.layer, base)),
            chunks: first_chunk..unit.size_bytes.div_ceil(CHUNK),
            found: VecDeque::new(),
            reads: VecDeque::new(),
        })
    }

    fn reactor(&self) -> usize {
        self.volume.coordinating_reactor(self.node.reactors())
    }

    async fn next_difference(&mut self) -> Result<Option<Difference>, Error> {
        while self.found.is_empty() && !self.chunks.is_empty() {
            let (volume, base, chunks) = (self.volume, self.base, self.chunks.clone());
            let (found, end) = self
                .node
                .on(self.reactor(), async move |it| it.differences(volume, base, chunks).await)
                .await??;
            (self.found, self.chunks.start) = (found.into(), end);
        }
        Ok(self.found.pop_front())
    }

    /// In the order of their chunks.
    pub async fn next_extent(&mut self) -> Result<Option<Extent>, Error> {
        let wanted = if self.reads.len() <= RESERVE_EXTENTS { RESERVE_EXTENTS + BURST_EXTENTS } else { 0 };
        while self.reads.len() < wanted
            && let Some(difference) = self.next_difference().await?
        {
            let volume = self.volume;
            let read = self
                .node
                .on(self.reactor(), async move |engine| engine.read_extent(volume, difference).await);
            self.reads.push_back(read.boxed());
        }
        let Some(read) = self.reads.pop_front() else { return Ok(None) };
        Ok(Some(read.await??))
    }

    /// Up to `most` changes from the block at `offset` on, and the offset at which any others begin. It looks at no more than `most` chunks
    /// that have changed.
    pub async fn changes(mut self, offset: u64, most: usize) -> Result<(Vec<Change>, Option<u64>), Error> {
        let (offset, mut changes) = (offset - offset % BLOCK_BYTES as u64, Vec::<Change>::new());
        self.chunks.start = offset / CHUNK;
        for _ in 0..most {
            let Some(Difference { chunk, written, unwritten }) = self.next_difference().await? else {
                return Ok((changes, None));
            };
            let mut runs = Vec::from_iter(
                written.runs().map(|run| (run, true)).chain(unwritten.runs().map(|run| (run, false))),
            );
            runs.sort_unstable_by_key(|(run, _)| run.start);
            for (run, is_written) in runs {
                let [start, end] = [run.start, run.end]
                    .map(|block| offset.max(chunk * CHUNK + (block * BLOCK_BYTES) as u64));
                let is_full = changes.len() == most;
                match changes.last_mut() {
                    _ if start == end => {}
                    Some(last) if (last.bytes.end, last.is_written) == (start, is_written) => {
                        last.bytes.end = end
                    }
                    _ if is_full => return Ok((changes, Some(start))),
                    _ => changes.push(Change { bytes: start..end, is_written }),
                }
            }
        }
        Ok((changes, self.next_difference().await?.map(|next| next.chunk * CHUNK)))
    }
}
