//! The reference model: every value that each sector may hold.
//!
//! A read may return any write that was not yet superseded when the read began. A write supersedes those
//! that ended before it began, at the moment it is acknowledged. A crash brings back what was superseded only
//! by writes that were not yet durable.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::LazyLock;

use tierline_engine::SECTOR_BYTES;

/// Names a write's data. Discards, and space never written, have 0.
pub type Stamp = u32;
pub type Tick = u64;

/// Many writes may have the stamps up to this one, whose data repeats after [`TWIN_SECTORS`].
pub const TWIN_STAMPS: Stamp = 3;
pub const TWIN_SECTORS: u64 = 800;

/// Stands for the data of a copy until that ends, as its source may be changing.
const COPIED: Stamp = Stamp::MAX;
const NEVER: Tick = Tick::MAX;

#[derive(Clone, Copy, Debug)]
struct Candidate {
    stamp: Stamp,
    began: Tick,
    ended: Tick,
    /// A failed write may show, and stop showing, at any time until it is overwritten.
    failed: bool,
    superseded: Tick,
    gone_for_good: bool,
}

impl Candidate {
    fn settled(stamp: Stamp) -> Self {
        Self { stamp, began: 0, ended: 0, failed: false, superseded: NEVER, gone_for_good: false }
    }
}

/// One volume. Only sectors in its areas are followed, and only they are written.
#[derive(Clone)]
pub struct Model {
    sectors: BTreeMap<u64, Vec<Candidate>>,
    now: Tick,
}

impl Model {
    pub fn new(areas: &[Range<u64>]) -> Self {
        let sectors = areas.iter().cloned().flatten().map(|sector| (sector, vec![Candidate::settled(0)]));
        Self { sectors: sectors.collect(), now: 0 }
    }

    pub fn tick(&mut self) -> Tick {
        self.now += 1;
        self.now
    }

    pub fn begin_write(&mut self, sectors: Range<u64>, stamp: Stamp) -> Tick {
        let began = self.tick();
        for (_, candidates) in self.sectors.range_mut(sectors) {
            candidates.push(Candidate { began, ended: NEVER, ..Candidate::settled(stamp) });
        }
        began
    }

    pub fn end_write(&mut self, sectors: Range<u64>, began: Tick, succeeded: bool, durable: bool) {
        let now = self.tick();
        for candidate in self.sectors.range_mut(sectors).flat_map(|(_, candidates)| candidates) {
            if candidate.began == began {
                (candidate.ended, candidate.failed) = (now, candidate.failed || !succeeded);
            } else if succeeded && candidate.ended < began {
                candidate.superseded = candidate.superseded.min(now);
                candidate.gone_for_good |= durable;
            }
        }
    }

    pub fn begin_copy(&mut self, sectors: Range<u64>) -> Tick {
        self.begin_write(sectors, COPIED)
    }

    /// The copy that began at `began` has what `source` had in the same sectors at some time since its tick `read_at`.
    pub fn narrow_copy(&mut self, sectors: Range<u64>, began: Tick, (source, read_at): (&Self, Tick)) {
        for (sector, candidates) in self.sectors.range_mut(sectors) {
            let Some(copy) = candidates.extract_if(.., |it| it.began == began).next() else { continue };
            let possible = source.sectors[sector].iter().filter(|it| it.superseded > read_at);
            let stamps = BTreeSet::from_iter(possible.map(|it| it.stamp));
            candidates.extend(stamps.into_iter().map(|stamp| Candidate { stamp, ..copy }));
        }
    }

    /// What a snapshot may hold that was begun at `began`, and has been taken by now.
    pub fn frozen(&self, began: Tick) -> Self {
        let freeze = |candidates: &[Candidate]| {
            let possible = candidates.iter().filter(|candidate| candidate.superseded > began);
            possible.map(|it| Candidate { failed: it.failed, ..Candidate::settled(it.stamp) }).collect()
        };
        Self { sectors: self.sectors.iter().map(|(sector, it)| (*sector, freeze(it))).collect(), now: 0 }
    }

    /// A rollback is a write of every sector.
    pub fn begin_rollback(&mut self, snapshot: &Self) -> Tick {
        let began = self.tick();
        for (candidates, old) in self.sectors.values_mut().zip(snapshot.sectors.values()) {
            candidates.extend(old.iter().map(|it| Candidate { began, ended: NEVER, ..*it }));
        }
        began
    }

    /// A flush that began at `began` has succeeded.
    pub fn flushed(&mut self, began: Tick) {
        for candidate in self.sectors.values_mut().flatten() {
            candidate.gone_for_good |= candidate.superseded < began;
        }
    }

    /// What a compare-and-write might expect: the stamp of the write of this sector that began last.
    pub fn latest(&self, sector: u64) -> Stamp {
        self.sectors[&sector].last().map_or(0, |candidate| candidate.stamp)
    }

    /// The write that began at `began` changed nothing.
    pub fn withdraw_write(&mut self, sector: u64, began: Tick) {
        self.sectors.entry(sector).or_default().retain(|candidate| candidate.began != began);
    }

    pub fn crash(&mut self) {
        let now = self.tick();
        for candidates in self.sectors.values_mut() {
            candidates.retain(|candidate| !candidate.gone_for_good);
            for candidate in candidates {
                (candidate.superseded, candidate.ended) = (NEVER, candidate.ended.min(now));
            }
        }
    }

    /// Checks what a read that began at `began` returned. If it is `quiet`, because nothing has been written
    /// since the restart, what it saw must hold from now on.
    pub fn check(&mut self, first: u64, data: &[u8], began: Tick, quiet: bool) {
        for (sector, data) in (first..).zip(data.chunks(SECTOR_BYTES)) {
            let stamp = Stamp::from_le_bytes(data[..4].try_into().unwrap());
            assert!(
                data == contents(sector, stamp),
                "sector {sector} holds data that was never written there"
            );
            let Some(candidates) = self.sectors.get_mut(&sector) else {
                assert_eq!(stamp, 0, "sector {sector} was never written");
                continue;
            };
            let possible = candidates
                .iter()
                .any(|candidate| [stamp, COPIED].contains(&candidate.stamp) && candidate.superseded > began);
            assert!(
                possible,
                "sector {sector} holds write {stamp} at tick {began}, but may only hold {candidates:#?}"
            );
            if quiet && !candidates.iter().any(|candidate| candidate.failed) {
                *candidates = vec![Candidate::settled(stamp)];
            }
        }
    }
}

/// Each sector begins with its number and its stamp. Some go on with noise, so that their blocks compress less or not at all.
pub fn contents(sector: u64, stamp: Stamp) -> [u8; SECTOR_BYTES] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut noise = vec![0; 1 << 20];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        noise
    });
    let sector = if stamp <= TWIN_STAMPS { sector % TWIN_SECTORS } else { sector };
    let word = if stamp == 0 { 0 } else { sector << 32 | u64::from(stamp) };
    let mut bytes: [u8; SECTOR_BYTES] = zerocopy::transmute!([word.to_le(); SECTOR_BYTES / 8]);
    if stamp != 0 {
        let len = [0, 100, 300, SECTOR_BYTES - 8][(sector / 128 + u64::from(stamp)) as usize % 4];
        let start = (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % (NOISE.len() - len);
        bytes[8..][..len].copy_from_slice(&NOISE[start..][..len]);
    }
    bytes
}
