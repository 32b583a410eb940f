//! Which of a missed block's neighbours are worth reading along with it.
//!
//! An HDD takes about as long to reach a block as to read 500 more, so a neighbour costs little but its slot and a write to the SSD.
//! Some misses become *probes*, which watch whether the rest of their area is read soon, fetched or not. That gives the chance of use
//! for each distance and direction, and for areas of which little or much is cached. The approach follows Baleen (Wong et al., FAST 2024)
//! in scoring by HDD time, and in deciding for each miss how much to fetch.
//!
//! Time is counted in blocks that were missed or fetched.

/// Blocks are fetched within areas of this many, which is one disk's share of a stripe in a RAID 6 of six.
pub const AREA_BLOCKS: usize = 64;
/// A fetched block's class tells which of these its chance had reached. With less it is not worth the SSD's wear.
pub const CHANCES: [f32; 4] = [0.1, 0.2, 0.4, 0.7];
/// A neighbour has to be read soon this many times as often as later. Otherwise it is no likelier than the block that it would evict.
const LEAD: f32 = 2.0;
/// Soon is within half a turnover of the cache, or this if that is less.
const SOON_MAX: u64 = 1 << 20;
const PROBES: usize = 512;
/// With no evidence, a context counts as having had so many trials without use.
const PRIOR_TRIALS: f32 = 4.0;
/// Nothing is fetched before there have been so many trials in all.
const TRIALS_MIN: f32 = 4096.0;
/// Beyond so many trials, a context's counts are halved.
const TRIALS_MAX: f32 = 8192.0;

/// The numbers of cached blocks that tell areas apart.
const CACHED_STEPS: [u32; 3] = [1, 8, 32];
const DISTANCES: usize = AREA_BLOCKS.ilog2() as usize + 1;
pub const CONTEXTS: usize = (CACHED_STEPS.len() + 1) * 2 * DISTANCES;

/// What became of the neighbours in one context.
#[derive(Clone, Copy, Default)]
pub struct Outcomes {
    pub trials: f32,
    pub soon: f32,
    pub later: f32,
}

impl Outcomes {
    /// Its place in [`CHANCES`], if it is worth fetching.
    fn level(&self) -> Option<usize> {
        let trials = self.trials + PRIOR_TRIALS;
        let (soon, later) = (self.soon / trials, self.later / (trials - self.soon).max(1.0));
        CHANCES.iter().rposition(|chance| soon >= *chance && soon >= LEAD * later)
    }
}

/// A miss. Each set has a bit for each block of its area.
#[derive(Clone, Copy, Default)]
struct Probe {
    area: u64,
    asked: u64,
    /// Neither cached then, nor read since.
    open: u64,
    cached_step: usize,
    ends: u64,
}

impl Probe {
    /// Each of some blocks, with its context.
    fn contexts(self, mut blocks: u64) -> impl Iterator<Item = (u32, usize)> {
        let (first, last) = (self.asked.trailing_zeros(), self.asked.ilog2());
        std::iter::from_fn(move || {
            let block = (blocks != 0).then(|| blocks.trailing_zeros())?;
            blocks &= blocks - 1;
            let (side, distance) = if block > last { (0, block - last) } else { (1, first - block) };
            Some((
                block,
                (self.cached_step * 2 + side) * DISTANCES + distance.next_power_of_two().ilog2() as usize,
            ))
        })
    }
}

/// For each of [`CHANCES`], the blocks of an area to fetch.
pub type Wanted = [u64; CHANCES.len()];

pub struct Neighbours {
    now: u64,
    soon: u64,
    probes: Vec<Probe>,
    pub outcomes: [Outcomes; CONTEXTS],
}

impl Neighbours {
    pub fn new(slots: u64) -> Self {
        let (soon, probes) = ((slots / 2).min(SOON_MAX), vec![Probe::default(); PROBES]);
        Self { now: 0, soon, probes, outcomes: [Outcomes::default(); CONTEXTS] }
    }

    /// For every read, of a run of blocks in an area.
    #[inline]
    pub fn note_read(&mut self, area: u64, asked: u64) {
        let probe = &mut self.probes[crate::place(crate::hash(area), PROBES)];
        if probe.area == area && probe.ends > self.now {
            for (_, context) in probe.contexts(probe.open & asked) {
                let outcomes = &mut self.outcomes[context];
                *if probe.ends - self.now < self.soon { &mut outcomes.later } else { &mut outcomes.soon } +=
                    1.0;
            }
            probe.open &= !asked;
        }
    }

    /// For a read that has missed. Says whether it is worth finding out what [`Self::choose`] needs.
    pub fn note_miss(&mut self, area: u64, asked: u64) -> bool {
        self.now += u64::from(asked.count_ones());
        self.probes[crate::place(crate::hash(area), PROBES)].ends <= self.now
            || self
                .outcomes
                .iter()
                .any(|outcomes| outcomes.soon >= CHANCES[0] * outcomes.trials && outcomes.level().is_some())
    }

    /// Chooses among the `lacking` blocks, of which the HDDs have the only copy.
    pub fn choose(&mut self, area: u64, asked: u64, lacking: u64) -> Wanted {
        let (open, cached) = (lacking & !asked, (!lacking & !asked).count_ones());
        let cached_step = CACHED_STEPS.iter().filter(|step| cached >= **step).count();
        let (probe, mut wanted) =
            (Probe { area, asked, open, cached_step, ends: self.now + 2 * self.soon }, Wanted::default());
        let has_evidence = self.outcomes.iter().map(|outcomes| outcomes.trials).sum::<f32>() >= TRIALS_MIN;
        for (block, context) in probe.contexts(if has_evidence { open } else { 0 }) {
            if let Some(level) = self.outcomes[context].level() {
                wanted[level] |= 1 << block;
                self.now += 1;
            }
        }
        let place = &mut self.probes[crate::place(crate::hash(area), PROBES)];
        if place.ends <= self.now {
            *place = probe;
            for (_, context) in probe.contexts(open) {
                let Outcomes { trials, soon, later } = &mut self.outcomes[context];
                *trials += 1.0;
                if *trials > TRIALS_MAX {
                    [trials, soon, later].into_iter().for_each(|count| *count /= 2.0);
                }
            }
        }
        wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is fetched for a miss of block 20, after the first of each list has missed in many areas, and the rest were read.
    fn fetched_after(mut reads: impl FnMut() -> (u64, Vec<u32>)) -> u64 {
        let mut neighbours = Neighbours::new(10_000);
        for (area, blocks) in std::iter::repeat_with(&mut reads).take(50_000) {
            blocks.iter().take(1).for_each(|block| neighbours.note_read(area, 1 << block));
            if neighbours.note_miss(area, 1 << blocks[0]) {
                neighbours.choose(area, 1 << blocks[0], u64::MAX);
            }
            blocks[1..].iter().for_each(|block| neighbours.note_read(area, 1 << block));
        }
        neighbours.choose(u64::MAX, 1 << 20, u64::MAX).into_iter().fold(0, |all, blocks| all | blocks)
    }

    #[test]
    fn fetches_as_far_and_in_the_direction_that_reads_go_on() {
        let mut rng = fastrand::Rng::with_seed(1);
        assert_eq!(fetched_after(|| (rng.u64(..), Vec::from_iter((rng.u32(..50)..).take(9)))), 0xff << 21);
        assert_eq!(
            fetched_after(|| (rng.u64(..), Vec::from_iter((0..rng.u32(10..60)).rev().take(5)))),
            0xf << 16
        );
    }

    #[test]
    fn fetches_nothing_for_uniform_reads_however_small_their_range() {
        let mut rng = fastrand::Rng::with_seed(1);
        for areas in [200, 400, 1000, 100_000] {
            assert_eq!(fetched_after(|| (rng.u64(..areas), vec![rng.u32(..64)])), 0, "{areas}");
        }
    }
}
