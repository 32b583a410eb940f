//! Turns evidence into ranks.
//!
//! A block's worth is its Gittins index: the most hits per pass that it can yield over any stretch from now on.
//! So one that is quiet now but likely to be hit later is kept, which a loop needs.

use super::class::{AGE_STARTS, AGES, HISTORIES, HITS_MAX, History, history_of, is_neighbour, width};
use crate::eviction::scanner::RANKS;

/// With no evidence, the rate of hits is taken to be this over the age, for each hit so far and one more.
const PRIOR_RATE: f64 = 0.02;
/// How many hits it takes to show that a class does better or worse than its like.
const PRIOR_HITS: f64 = 4.0;
/// A block that has been hit is likely to be hit again after the next time too, which the index leaves out.
const WORTH_PER_HIT: f64 = 0.5;

/// What happened to the blocks of one class and age.
#[derive(Clone, Copy, Default)]
pub struct Evidence {
    pub hits: f64,
    pub passes: f64,
}

impl Evidence {
    pub fn fade(&mut self, kept: f64) {
        // Left to shrink for ever, the numbers would become subnormal, and slow.
        let faded = |count: f64| if count < 1e-6 { 0.0 } else { count * kept };
        *self = Self { hits: faded(self.hits), passes: faded(self.passes) };
    }

    fn add(&mut self, other: &Self) {
        *self = Self { hits: self.hits + other.hits, passes: self.passes + other.passes };
    }

    /// Hits per pass, where `prior` weighs as much as one hit.
    fn rate(&self, prior: f64) -> f64 {
        (self.hits + 1.0) / (self.passes + 1.0 / prior)
    }
}

/// Some ages in a row, for a block that enters the first.
#[derive(Clone, Copy, Default)]
struct Stretch {
    hits: f64,
    passes: f64,
    /// The chance of getting through without a hit.
    survival: f64,
}

pub fn compute(evidence: &[Evidence], ranks: &mut [f32]) {
    // A rare class borrows from all with its history, and a rare history from all with as many hits.
    let mut by_history = [[Evidence::default(); AGES]; HISTORIES];
    let mut by_hits = [[Evidence::default(); AGES]; HITS_MAX + 1];
    for (state, evidence) in evidence.iter().enumerate().filter(|(state, _)| !is_neighbour(state / AGES)) {
        let (history, age) = (history_of(state / AGES), state % AGES);
        by_history[history.0][age].add(evidence);
        by_hits[history.hits()][age].add(evidence);
    }
    let priors: [[f64; AGES]; HISTORIES] = std::array::from_fn(|history| {
        let hits = History(history).hits();
        std::array::from_fn(|age| {
            let prior = PRIOR_RATE * (1 + hits) as f64 / f64::from(AGE_STARTS[age + 1]);
            by_history[history][age].rate(by_hits[hits][age].rate(prior))
        })
    });

    for (class, (evidence, ranks)) in evidence.chunks(AGES).zip(ranks.chunks_mut(AGES)).enumerate() {
        let history = history_of(class);
        // A class that has done worse than its like so far is taken to go on so, or a scan would be kept until
        // some of its blocks had grown old.
        let (mut seen, mut expected) = (PRIOR_HITS, PRIOR_HITS);
        let rates = std::array::from_fn(|age| {
            let (evidence, prior) = (evidence[age], priors[history.0][age]);
            let rate = evidence.rate(prior * seen / expected);
            (seen, expected) = (seen + evidence.hits, expected + evidence.passes * prior);
            rate
        });
        for (rank, index) in ranks.iter_mut().zip(indices(rates)) {
            let worth = index * (1.0 + WORTH_PER_HIT * history.hits() as f64);
            *rank = (worth as f32).ln().clamp(RANKS.0, RANKS.1);
        }
    }
}

/// From the oldest age down, each stretch takes in those after it for as long as they yield more.
fn indices(rates: [f64; AGES]) -> [f64; AGES] {
    let (mut later, mut count, mut indices) = ([Stretch::default(); AGES], 0, [0.0; AGES]);
    for (age, rate) in rates.into_iter().enumerate().rev() {
        let hits = -(-rate * f64::from(width(age))).exp_m1();
        let mut stretch = Stretch { hits, passes: hits / rate, survival: 1.0 - hits };
        while let Some(next) =
            later[..count].last().filter(|next| next.hits * stretch.passes > stretch.hits * next.passes)
        {
            stretch = Stretch {
                hits: stretch.hits + stretch.survival * next.hits,
                passes: stretch.passes + stretch.survival * next.passes,
                survival: stretch.survival * next.survival,
            };
            count -= 1;
        }
        (later[count], indices[age]) = (stretch, stretch.hits / stretch.passes);
        count += 1;
    }
    indices
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quiet_block_is_worth_more_as_its_time_comes_and_nothing_after() {
        let indices = indices(std::array::from_fn(|age| if age == 10 { 0.5 } else { 1e-6 }));
        assert!(indices[..=10].is_sorted() && indices[0] > 0.025, "{indices:?}");
        assert!(indices[11..].iter().all(|index| *index < 2e-6));
    }
}
