//! Having blocks that match give up their own space.
//!
//! A source that is a volume's own block can change, so its data is first copied to the shared volume. Its chunk is then looked
//! at again, and matches that copy.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rustc_hash::FxHashSet;
use tierline_datapath::volume::lane::{Chunk, Twins};
use tierline_format::address::{BLOCK_BYTES, CHUNK_BLOCKS};
use tierline_format::dedup::SHARED_CHUNKS;
use tierline_format::table::Checksum;
use tierline_format::{Error, VolumeId};

use super::index::{Index, Location};
use super::lanes::work_on;
use super::matching::Match;
use crate::Pool;

/// This many new blocks of one chunk get a chunk of the shared volume to themselves, and keep their distances.
const OWN_CHUNK_BLOCKS_MIN: usize = CHUNK_BLOCKS / 4;

/// Gives out blocks of the shared volume that have no data.
#[derive(Default)]
pub struct Vacancies {
    /// The chunks that had data at the last census.
    pub taken: BTreeSet<u32>,
    next_chunk: u32,
    /// What is left of the chunk for scattered blocks.
    open: Range<u64>,
}

impl Vacancies {
    /// For after a census.
    pub fn with(&self, taken: impl Iterator<Item = u32>) -> Self {
        let open = (!self.open.is_empty()).then_some((self.open.start / CHUNK_BLOCKS as u64) as u32);
        Self { taken: taken.chain(open).collect(), next_chunk: 0, open: self.open.clone() }
    }

    fn chunk(&mut self) -> Option<Range<u64>> {
        self.next_chunk = (self.next_chunk..SHARED_CHUNKS).find(|chunk| !self.taken.contains(chunk))? + 1;
        let end = u64::from(self.next_chunk) * CHUNK_BLOCKS as u64;
        Some(end - CHUNK_BLOCKS as u64..end)
    }

    /// For some blocks of one chunk.
    fn take(&mut self, blocks: &[&Match]) -> Option<Vec<u64>> {
        if blocks.len() >= OWN_CHUNK_BLOCKS_MIN {
            let first = self.chunk()?.start;
            return Some(blocks.iter().map(|it| first + it.own.within_chunk() as u64).collect());
        } else if self.open.end - self.open.start < blocks.len() as u64 {
            self.open = self.chunk()?;
        }
        Some(self.open.by_ref().take(blocks.len()).collect())
    }
}

/// The data of the sources that could be read.
struct Sources(BTreeMap<Location, Vec<u8>>);

impl Sources {
    async fn read(pool: &Pool, matches: &[Match]) -> Result<Self, Error> {
        let all = Vec::from_iter(BTreeSet::from_iter(matches.iter().map(|it| it.source)));
        let runs = Vec::from_iter(all.chunk_by(|a, b| a.precedes(*b)));
        let items =
            runs.iter().map(|run| (run[0].chunk(), run[0].within_chunk()..run[0].within_chunk() + run.len()));
        let items = items.collect();
        let read = work_on(pool, items, async |lane, volume, at, blocks: &Range<usize>| {
            lane.read_blocks(volume, at, blocks.clone()).await
        });
        Ok(Self(runs.iter().zip(read.await?).map(|(run, data)| (run[0], data.unwrap_or_default())).collect()))
    }

    fn get(&self, source: Location) -> &[u8] {
        let found = self.0.range(..=source).next_back().and_then(|(first, data)| {
            data.get((source.block - first.block) as usize * BLOCK_BYTES..)?.get(..BLOCK_BYTES)
        });
        found.unwrap_or_default()
    }
}

pub struct Sharer<'a> {
    pub pool: &'a Pool,
    pub shared: VolumeId,
    pub index: &'a mut Index,
    pub vacancies: &'a mut Vacancies,
    /// It adds the chunks that are worth another look.
    pub again: &'a mut BTreeSet<Chunk>,
}

impl Sharer<'_> {
    pub async fn share(&mut self, mut matches: Vec<Match>) -> Result<(), Error> {
        let sources = Sources::read(self.pool, &matches).await?;
        matches.retain(|Match { own, sum, source }| {
            let is_current =
                sources.get(*source).len() == BLOCK_BYTES && Checksum::of(sources.get(*source)) == *sum;
            if !is_current && self.index.remove(*sum, *source) {
                self.again.insert(own.chunk());
            }
            is_current
        });
        let copies = self.copy(&matches, &sources).await?;
        let mut items = Vec::new();
        for matches in matches.chunk_by(|a, b| a.own.chunk() == b.own.chunk()) {
            let mut twins = Twins { targets: Vec::new(), data: Vec::new() };
            for it in matches {
                let copy = copies.get(&it.sum.bits()).copied().filter(|_| it.source.volume != self.shared);
                let Some((source, target)) =
                    copy.or((it.source.volume == self.shared).then_some((it.source, it.source.block)))
                else {
                    continue;
                };
                twins.targets.push((it.own.within_chunk(), target as u32));
                twins.data.extend_from_slice(sources.get(source));
                self.index.insert(it.sum, Location { volume: self.shared, block: target });
                self.again.extend(copy.map(|_| it.source.chunk()));
            }
            items.push((matches[0].own.chunk(), twins));
        }
        work_on(self.pool, items, async |lane, volume, at, twins| lane.share(volume, at, twins).await)
            .await
            .map(drop)
    }

    /// Durably copies one source for each checksum to the shared volume. Returns that source and its copy, by the checksum.
    async fn copy(
        &mut self,
        matches: &[Match],
        sources: &Sources,
    ) -> Result<BTreeMap<u32, (Location, u64)>, Error> {
        let mut seen = FxHashSet::default();
        let new = Vec::from_iter(
            matches.iter().filter(|it| it.source.volume != self.shared && seen.insert(it.sum)),
        );
        let mut placed = Vec::new();
        for new in new.chunk_by(|a, b| a.own.chunk() == b.own.chunk()) {
            let blocks = self.vacancies.take(new).into_iter().flatten();
            placed.extend(blocks.map(|block| Location { volume: self.shared, block }).zip(new));
        }
        let runs = Vec::from_iter(placed.chunk_by(|a, b| a.0.precedes(b.0)));
        let items = runs.iter().map(|run| {
            let data = Vec::from_iter(run.iter().map(|(_, it)| sources.get(it.source))).concat();
            (run[0].0.chunk(), (run[0].0.within_chunk(), data))
        });
        let items = items.collect();
        let written =
            work_on(self.pool, items, async |lane, volume, at, (first, data): &(usize, Vec<u8>)| {
                lane.write_shared(volume, at, *first, data).await
            });
        let copied =
            runs.iter().zip(written.await?).filter_map(|(run, written)| written.map(|()| *run)).flatten();
        Ok(copied.map(|(copy, it)| (it.sum.bits(), (it.source, copy.block))).collect())
    }
}
