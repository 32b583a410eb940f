//! A model for each of several cache sizes, fed from one sample.

use lru::LruCache;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::model::Model;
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
    /// The share of the areas that the model sees.
    rate: f64,
    cache: Cache,
}

impl Size {
    /// Runs the pieces of one access. Each comes with the bits that [`Curve::note_write`] returned for it.
    fn run<'a>(&mut self, pieces: impl Iterator<Item = (&'a Piece, u64)>, counts: &mut Counts) {
        let (mut middle, mut is_served) = (None, true);
        for (piece, random) in pieces.filter(|(piece, _)| piece.lot() < self.rate) {
            let hits = match &mut self.cache {
                Cache::Whole(model) if piece.is_write() => model.write(piece, random),
                Cache::Whole(model) => {
                    is_served &= model.read(piece);
                    middle = middle.or(piece.is_middle.then_some(piece.area));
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
            counts.blocks.add(piece.area, piece.blocks().len() as f64, hits as f64);
        }
        if let Cache::Whole(model) = &mut self.cache {
            counts.other_hdd_seconds += std::mem::take(&mut model.hdd_work).seconds();
        }
        if let Some(area) = middle {
            counts.read_ops.add(area, 1.0, f64::from(is_served));
        }
    }
}

pub struct Curve {
    subject: Subject,
    sizes: Vec<Size>,
    /// For each sampled area, a bit for each block whose last write was random. The engine has this in its maps.
    random: FxHashMap<u64, u64>,
    random_areas_max: usize,
    /// Taken from the samplers, and how many of them the models have run.
    taken: Vec<Piece>,
    done: usize,
}

impl Curve {
    /// Each size comes with the share of the areas that its model is to see. Memory follows their product, and
    /// `random_areas_max` bounds the areas whose last writes are remembered.
    pub fn new(
        subject: Subject,
        sizes: impl IntoIterator<Item = (u64, f64)>,
        random_areas_max: usize,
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
        Self { subject, sizes, random: FxHashMap::default(), random_areas_max, taken: Vec::new(), done: 0 }
    }

    /// The share of the areas that fits a cache of `bytes` in a model of `slots`.
    pub fn rate_for(bytes: u64, slots: u32) -> f64 {
        (f64::from(slots) / (bytes / BLOCK_BYTES) as f64).min(1.0)
    }

    /// It picks what the models need, and has room for so many pieces.
    pub fn sampler(&self, room: usize) -> Sampler {
        Sampler::new(self.sizes.iter().map(|size| size.rate).fold(0.0, f64::max), room)
    }

    /// Empties the samplers, for the models to [run](Self::run) what they had.
    pub fn take(&mut self, samplers: &mut [Sampler], tally: &mut Tally) {
        self.run(usize::MAX, tally);
        self.taken.clear();
        self.done = 0;
        for sampler in samplers.iter_mut() {
            tally.traffic += &std::mem::take(&mut sampler.traffic);
            tally.dropped += std::mem::take(&mut sampler.dropped);
            self.taken.append(&mut sampler.pieces);
        }
        if samplers.len() > 1 {
            self.taken.sort_by_key(|piece| piece.time);
        }
    }

    /// Runs up to so many of the accesses that were taken, and says whether any are left.
    pub fn run(&mut self, accesses: usize, tally: &mut Tally) -> bool {
        tally.counts.resize(self.sizes.len(), Counts::default());
        let (taken, mut random) = (std::mem::take(&mut self.taken), Vec::new());
        for access in taken[self.done..].chunk_by(|_, next| !next.is_first).take(accesses) {
            self.done += access.len();
            tally.modelled += access.len() as u64;
            random.clear();
            random.extend(access.iter().map(|piece| self.note_write(piece)));
            for (size, counts) in self.sizes.iter_mut().zip(&mut tally.counts) {
                size.run(access.iter().zip(random.iter().copied()), counts);
            }
        }
        self.taken = taken;
        self.done < self.taken.len()
    }

    /// Returns the area's bits from before the write.
    fn note_write(&mut self, piece: &Piece) -> u64 {
        if !piece.is_write() || !matches!(self.subject, Subject::Cache(_)) {
            return 0;
        }
        if self.random.len() >= self.random_areas_max {
            let bit = crate::hash(piece.time ^ piece.area) % 64;
            self.random.retain(|area, _| crate::hash(*area) >> bit & 1 == 0);
        }
        let written = piece.mask();
        if piece.arrival == Arrival::RandomWrite {
            let bits = self.random.entry(piece.area).or_default();
            std::mem::replace(bits, *bits | written)
        } else {
            self.random.get_mut(&piece.area).map_or(0, |bits| std::mem::replace(bits, *bits & !written))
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
