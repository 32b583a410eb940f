//! A model for each of several cache sizes, fed from one sample.

use lru::LruCache;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::model::{Model, within_page};
use super::report::{Counts, Report, Tally};
use super::sample::{Piece, Sampler};
use crate::caching::Arrival;
use crate::settings::CacheSettings;
use crate::{Algorithm, BLOCK_BYTES};

/// What is modelled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// A pool's SSD cache, with its policies and its write cache.
    Cache(CacheSettings),
    /// Only an algorithm's choice of victims: each block of each request is one access, and is admitted.
    Eviction(Algorithm),
    /// The same for exact LRU, as a baseline.
    Lru,
}

enum Cache {
    Whole(Model),
    Eviction(Model),
    Lru { blocks: LruCache<u64, (), FxBuildHasher>, size: usize, has_evicted: bool },
}

struct Size {
    bytes: u64,
    /// The share of the pages that the model sees.
    rate: f64,
    cache: Cache,
}

pub struct Curve {
    subject: Subject,
    sizes: Vec<Size>,
    /// For each sampled page, a bit for each block whose last write was random. The engine has this in its maps.
    random: FxHashMap<u64, u16>,
    random_pages_max: usize,
}

impl Curve {
    /// Each size comes with the share of the pages that its model is to see. Memory follows their product, and
    /// `random_pages_max` bounds the pages whose last writes are remembered.
    pub fn new(
        subject: Subject,
        sizes: impl IntoIterator<Item = (u64, f64)>,
        random_pages_max: usize,
    ) -> Self {
        let size = |(bytes, rate): (u64, f64)| {
            let slots = ((bytes / BLOCK_BYTES) as f64 * rate).round().max(1.0) as u32;
            let cache = match subject {
                Subject::Cache(settings) => Cache::Whole(Model::new(
                    settings.cache_algorithm,
                    slots,
                    settings.dirty_share_percent,
                    rate,
                )),
                Subject::Eviction(algorithm) => Cache::Eviction(Model::new(algorithm, slots, 0, rate)),
                Subject::Lru => Cache::Lru {
                    blocks: LruCache::unbounded_with_hasher(FxBuildHasher),
                    size: slots as usize,
                    has_evicted: false,
                },
            };
            Size { bytes, rate, cache }
        };
        let mut sizes: Vec<_> = sizes.into_iter().map(size).collect();
        sizes.sort_by(|a, b| a.bytes.cmp(&b.bytes).then(b.rate.total_cmp(&a.rate)));
        sizes.dedup_by_key(|size| size.bytes);
        Self { subject, sizes, random: FxHashMap::default(), random_pages_max }
    }

    /// The share of the pages that fits a cache of `bytes` in a model of `slots`.
    pub fn rate_for(bytes: u64, slots: u32) -> f64 {
        (f64::from(slots) / (bytes / BLOCK_BYTES) as f64).min(1.0)
    }

    /// It picks what the models need, and has room for so many pieces.
    pub fn sampler(&self, room: usize) -> Sampler {
        Sampler::new(self.sizes.iter().map(|size| size.rate).fold(0.0, f64::max), room)
    }

    /// Runs what the samplers have through the models, adds it to `tally`, and leaves them empty.
    pub fn drain(&mut self, samplers: &mut [Sampler], tally: &mut Tally) {
        let mut pieces = Vec::with_capacity(samplers.iter().map(|sampler| sampler.pieces.len()).sum());
        for sampler in samplers.iter_mut() {
            tally.traffic += &std::mem::take(&mut sampler.traffic);
            tally.dropped += std::mem::take(&mut sampler.dropped);
            pieces.append(&mut sampler.pieces);
        }
        if samplers.len() > 1 {
            pieces.sort_by_key(|piece| piece.time);
        }
        self.run(&pieces, tally);
    }

    fn run(&mut self, pieces: &[Piece], tally: &mut Tally) {
        tally.counts.resize(self.sizes.len(), Counts::default());
        tally.modelled += pieces.len() as u64;
        for piece in pieces {
            let (lot, random) = (piece.lot(), if piece.is_write() { self.note_write(piece) } else { 0 });
            for (size, counts) in
                self.sizes.iter_mut().zip(&mut tally.counts).filter(|(size, _)| lot < size.rate)
            {
                let blocks = piece.blocks().len();
                let hits = match &mut size.cache {
                    Cache::Whole(model) if piece.is_write() => model.write(piece, random),
                    Cache::Whole(model) => {
                        let (weight, is_hit) = (f64::from(piece.weight), model.read(piece));
                        counts.read_ops.add(piece.page, weight, if is_hit { weight } else { 0.0 });
                        continue;
                    }
                    Cache::Eviction(model) => {
                        piece.blocks().filter(|(key, _)| model.touch(*key, piece.kind)).count()
                    }
                    Cache::Lru { blocks, size, has_evicted } => {
                        let is_hit = |(key, _): &(u64, u8)| {
                            let is_hit = blocks.put(*key, ()).is_some();
                            *has_evicted |= blocks.len() > *size && blocks.pop_lru().is_some();
                            is_hit
                        };
                        piece.blocks().filter(is_hit).count()
                    }
                };
                counts.blocks.add(piece.page, blocks as f64, hits as f64);
            }
        }
    }

    /// Returns the page's bits from before the write.
    fn note_write(&mut self, piece: &Piece) -> u16 {
        if !matches!(self.subject, Subject::Cache(_)) {
            return 0;
        }
        if self.random.len() >= self.random_pages_max {
            let bit = crate::hash(piece.time ^ piece.page) % 64;
            self.random.retain(|page, _| crate::hash(*page) >> bit & 1 == 0);
        }
        let written = piece.blocks().fold(0, |bits, (key, _)| bits | 1 << within_page(key));
        if piece.arrival == Arrival::RandomWrite {
            let bits = self.random.entry(piece.page).or_default();
            std::mem::replace(bits, *bits | written)
        } else {
            self.random.get_mut(&piece.page).map_or(0, |bits| std::mem::replace(bits, *bits & !written))
        }
    }

    pub fn report(&self, tally: &Tally) -> Report {
        let sizes = self.sizes.iter().map(|size| {
            let has_evicted = match &size.cache {
                Cache::Whole(model) | Cache::Eviction(model) => model.slots.has_evicted,
                Cache::Lru { has_evicted, .. } => *has_evicted,
            };
            (size.bytes, size.rate, has_evicted)
        });
        Report::new(self.subject, tally, sizes)
    }
}
