//! What `adaptive` has learnt, in a few bytes that can be stored. Any bytes are safe to load.
//!
//! Each count takes one byte, on a logarithmic scale. A class that has no evidence is left out.

use super::Learner;
use super::class::{AGES, STATES};
use super::neighbours::{CONTEXTS, Outcomes};
use super::ranks::Evidence;

/// It changes whenever the classes or the contexts do.
const VERSION: u8 = 1;
const STEPS_PER_DOUBLING: f64 = 6.0;
const CLASS_BYTES: usize = 1 + 2 * AGES;
const _: () = assert!(STATES / AGES == 256);

fn squeeze(count: f64) -> u8 {
    ((count + 1.0).log2() * STEPS_PER_DOUBLING).round() as u8
}

fn expand(byte: u8) -> f64 {
    (f64::from(byte) / STEPS_PER_DOUBLING).exp2() - 1.0
}

impl Learner {
    pub fn lessons(&self) -> Vec<u8> {
        let of_context = |it: &Outcomes| [it.trials, it.soon, it.later].map(|count| squeeze(count.into()));
        let mut bytes =
            Vec::from_iter([VERSION].into_iter().chain(self.neighbours.outcomes.iter().flat_map(of_context)));
        for (class, evidence) in self.evidence.chunks(AGES).enumerate() {
            let counts = evidence.iter().flat_map(|it| [it.hits, it.passes].map(squeeze));
            if counts.clone().any(|count| count > 0) {
                bytes.extend([class as u8].into_iter().chain(counts));
            }
        }
        bytes
    }

    pub fn recall(&mut self, lessons: &[u8]) {
        let Some((contexts, classes)) =
            lessons.strip_prefix(&[VERSION]).and_then(|rest| rest.split_at_checked(3 * CONTEXTS))
        else {
            return;
        };
        for (outcomes, counts) in self.neighbours.outcomes.iter_mut().zip(contexts.as_chunks::<3>().0) {
            let [trials, soon, later] = counts.map(|count| expand(count) as f32);
            *outcomes = Outcomes { trials, soon, later };
        }
        for [class, counts @ ..] in classes.as_chunks::<CLASS_BYTES>().0 {
            for (evidence, counts) in
                self.evidence[usize::from(*class) * AGES..].iter_mut().zip(counts.as_chunks::<2>().0)
            {
                let [hits, passes] = counts.map(expand);
                *evidence = Evidence { hits, passes };
            }
        }
        self.learn();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eviction::Heat;

    #[test]
    fn any_bytes_load_as_ranks_in_range_and_are_stored_as_they_were_loaded() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in [0, 1, 100, 169, 170, 202, 5000, 20_000] {
            let (mut first, mut second) = (Learner::new(1000), Learner::new(1000));
            first.recall(&Vec::from_iter([VERSION].into_iter().chain((1..len).map(|_| rng.u8(..)))));
            second.recall(&first.lessons());
            for heat in (0..=Heat::MAX.0).map(Heat) {
                assert!(first.rank(heat).is_finite() && (first.rank(heat) - second.rank(heat)).abs() < 0.5);
            }
        }
    }
}
