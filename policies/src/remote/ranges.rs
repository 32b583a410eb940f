//! A set of numbers in bounded memory. When it is full it errs, and only ever by having too many.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Debug)]
pub struct Ranges {
    /// By their starts. None touches another.
    ends: BTreeMap<u64, u64>,
    ranges_max: usize,
}

impl Ranges {
    pub fn new(ranges_max: usize) -> Self {
        Self { ends: BTreeMap::new(), ranges_max }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Range<u64>> {
        self.ends.iter().map(|(start, end)| *start..*end)
    }

    /// From the first member in `range` to the last.
    pub fn span_in(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let end = self.last_before(range.end)?.end.min(range.end);
        let start = match self.last_before(range.start) {
            Some(earlier) if earlier.end > range.start => range.start,
            _ => *self.ends.range(range.start..).next()?.0,
        };
        (start < end).then_some(start..end)
    }

    fn last_before(&self, limit: u64) -> Option<Range<u64>> {
        self.ends.range(..limit).next_back().map(|(start, end)| *start..*end)
    }

    pub fn insert(&mut self, mut range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        while let Some(other) =
            self.last_before(range.end.saturating_add(1)).filter(|other| other.end >= range.start)
        {
            self.ends.remove(&other.start);
            range = range.start.min(other.start)..range.end.max(other.end);
        }
        if self.ends.len() >= self.ranges_max {
            let below = self.last_before(range.start).map(|other| (range.start - other.end, other.start));
            let above = self.ends.range(range.end..).next().map(|(start, _)| (start - range.end, *start));
            if let Some((_, start)) = below.into_iter().chain(above).min()
                && let Some(end) = self.ends.remove(&start)
            {
                range = range.start.min(start)..range.end.max(end);
            }
        }
        self.ends.insert(range.start, range.end);
    }

    pub fn remove(&mut self, range: &Range<u64>) {
        while let Some(other) =
            self.last_before(range.end).filter(|other| other.end > range.start && !range.is_empty())
        {
            let rests = [other.start..range.start, range.end..other.end];
            if rests.iter().all(|rest| !rest.is_empty()) && self.ends.len() >= self.ranges_max {
                return;
            }
            self.ends.remove(&other.start);
            self.ends.extend(rests.iter().filter(|rest| !rest.is_empty()).map(|rest| (rest.start, rest.end)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_exact_while_it_has_room_and_never_loses_a_member() {
        for ranges_max in [1, 4, 200] {
            let (mut rng, mut ranges, mut model) =
                (fastrand::Rng::with_seed(1), Ranges::new(ranges_max), [false; 200]);
            for _ in 0..20_000 {
                let (start, action) = (rng.u64(..190), rng.u8(..3));
                let range = start..start + rng.u64(..10);
                let members = || range.clone().filter(|member| model[*member as usize]);
                let exact = members().min().zip(members().max()).map(|(first, last)| first..last + 1);
                match (exact, ranges.span_in(&range)) {
                    (exact, found) if ranges_max == 200 => assert_eq!(found, exact),
                    (Some(exact), found) => {
                        assert!(
                            found.is_some_and(|found| found.start <= exact.start && found.end >= exact.end)
                        )
                    }
                    _ => {}
                }
                model[range.start as usize..range.end as usize].fill(action == 0);
                if action == 0 {
                    ranges.insert(range)
                } else {
                    ranges.remove(&range)
                }
                assert!(ranges.iter().len() <= ranges_max);
            }
        }
    }
}
