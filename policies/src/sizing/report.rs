//! From what the models counted to a curve and a recommendation.

use std::collections::VecDeque;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::hdd_time::HddWork;
use super::{Subject, Traffic};

/// The recommended size is the smallest that gets this share of what the best gets.
const GOOD_ENOUGH: f64 = 0.95;
/// No cache is recommended if the best takes less than this percentage off the HDDs.
const WORTHWHILE_PERCENT: f64 = 1.0;
const HOUR_SECONDS: f64 = 3600.0;
const WEEK_HOURS: usize = 168;

const GROUPS: usize = 16;

/// What one model saw of some kind of access, and its hits, for each of some groups of areas drawn by lot.
#[derive(Clone, Copy, Default)]
pub(super) struct Count([(f64, f64); GROUPS]);

impl Count {
    pub fn add(&mut self, area: u64, seen: f64, hits: f64) {
        let group = &mut self.0[crate::place(crate::hash(area), GROUPS)];
        *group = (group.0 + seen, group.1 + hits);
    }

    fn merge(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, (seen, hits))| *sum = (sum.0 + seen, sum.1 + hits));
    }

    /// The hits among `total` accesses, by a regression estimate. A sample has too many accesses or too few
    /// mostly because of its hottest areas, and the groups show how often those extra accesses hit.
    fn estimate(&self, total: u64, rate: f64) -> f64 {
        let sum =
            |of: &dyn Fn(f64, f64) -> f64| self.0.iter().map(|(seen, hits)| of(*seen, *hits)).sum::<f64>();
        let (seen, hits) = (sum(&|seen, _| seen), sum(&|_, hits| hits));
        if hits == 0.0 {
            return 0.0;
        }
        let excess = |group: f64| group - seen / GROUPS as f64;
        let slope = sum(&|seen, hits| excess(seen) * hits) / sum(&|seen, _| excess(seen).powi(2));
        let slope = slope.max(hits / seen).min(1.0);
        (hits / rate + slope * (total as f64 - seen / rate)).clamp(0.0, total as f64)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub read_ops: Count,
    /// Written blocks or, when only eviction is modelled, all.
    pub blocks: Count,
    /// All but the one access that each missed read takes.
    pub other_hdd_seconds: f64,
}

/// What happened in some time.
#[derive(Clone, Default)]
pub struct Tally {
    pub seconds: f64,
    pub traffic: Traffic,
    /// Sampled pieces that came faster than the models could take them.
    pub dropped: u64,
    pub(super) modelled: u64,
    pub(super) counts: Vec<Counts>,
}

/// The tallies of the last week, by the hour.
#[derive(Default)]
pub struct Week(VecDeque<Tally>);

impl Week {
    /// The hour to add to.
    pub fn now(&mut self) -> &mut Tally {
        if self.0.back().is_none_or(|hour| hour.seconds >= HOUR_SECONDS) {
            self.0.drain(..(self.0.len() + 1).saturating_sub(WEEK_HOURS));
            self.0.push_back(Tally::default());
        }
        let last = self.0.len() - 1;
        &mut self.0[last]
    }

    pub fn total(&self) -> Tally {
        let mut total = Tally::default();
        for hour in &self.0 {
            total.seconds += hour.seconds;
            total.traffic += &hour.traffic;
            total.dropped += hour.dropped;
            total.modelled += hour.modelled;
            total.counts.resize(hour.counts.len().max(total.counts.len()), Counts::default());
            for (sum, Counts { read_ops, blocks, other_hdd_seconds }) in
                total.counts.iter_mut().zip(&hour.counts)
            {
                sum.read_ops.merge(read_ops);
                sum.blocks.merge(blocks);
                sum.other_hdd_seconds += other_hdd_seconds;
            }
        }
        total
    }
}

/// What a cache of one size would do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Point {
    pub cache_bytes: u64,
    /// Of host reads, those that the SSD serves. When only eviction is modelled, of the accesses to blocks.
    pub hit_percent: f64,
    /// Of written blocks, those that replace one in the write cache, and so save an HDD write.
    pub write_saved_percent: Option<f64>,
    /// How long the HDDs still have to work, with what they fetch unasked.
    #[serde(default)]
    pub hdd_seconds: Option<f64>,
    /// The same as a share of what disks with no cache would take for the requests.
    #[serde(default)]
    pub hdd_time_percent: Option<f64>,
    /// The share of the areas that the model saw. Below 1, the figures are estimates.
    pub sample_rate: f64,
    /// Whether it ever had to evict. If not, a larger one would do no better.
    pub filled: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Report {
    pub algorithm: String,
    pub eviction_only: bool,
    /// 0 if a trace has no times.
    pub seconds: f64,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub cacheable_read_percent: f64,
    pub cacheable_write_percent: f64,
    pub samples_dropped: u64,
    /// By size.
    pub curve: Vec<Point>,
    pub recommended_bytes: Option<u64>,
}

fn percent(part: f64, whole: u64) -> f64 {
    100.0 * part / whole.max(1) as f64
}

impl Report {
    /// Each size is its bytes, its model's rate, and whether that ever evicted.
    pub(super) fn new(
        subject: Subject,
        tally: &Tally,
        sizes: impl Iterator<Item = (u64, f64, bool)>,
    ) -> Self {
        let (traffic, eviction_only) = (tally.traffic, !matches!(subject, Subject::Cache(_)));
        let kept = 1.0 - percent(tally.dropped as f64, tally.dropped + tally.modelled) / 100.0;
        let point = |(index, (cache_bytes, sample_rate, filled))| {
            let (Counts { read_ops, blocks, other_hdd_seconds }, rate) =
                (*tally.counts.get(index).unwrap_or(&Counts::default()), sample_rate * kept);
            let of_blocks = |total| percent(blocks.estimate(total, rate), total);
            let (hit_percent, write_saved_percent, hdd_seconds) = if eviction_only {
                (of_blocks(traffic.read_blks + traffic.write_blks), None, None)
            } else {
                let reads = traffic.read_ops - traffic.read_ops_absorbed;
                let hits = read_ops.estimate(reads, rate);
                let misses = HddWork { accesses: reads as f64 - hits, blocks: 0.0 };
                let hdd_seconds = misses.seconds() + other_hdd_seconds / rate.max(f64::MIN_POSITIVE);
                (percent(hits, traffic.read_ops), Some(of_blocks(traffic.write_blks)), Some(hdd_seconds))
            };
            let uncached = HddWork::uncached(&traffic).seconds().max(f64::MIN_POSITIVE);
            let hdd_time_percent = hdd_seconds.map(|seconds| 100.0 * seconds / uncached);
            Point {
                cache_bytes,
                hit_percent,
                write_saved_percent,
                hdd_seconds,
                hdd_time_percent,
                sample_rate,
                filled,
            }
        };
        let mut curve: Vec<_> = sizes.enumerate().map(point).collect();
        // Beyond a cache that never filled, all do alike, and the smaller one's model saw more.
        for index in 1..curve.len() {
            if !curve[index - 1].filled && curve[index - 1].sample_rate > curve[index].sample_rate {
                curve[index] = Point { cache_bytes: curve[index].cache_bytes, ..curve[index - 1] };
            }
        }

        let writes = percent(traffic.write_ops as f64, traffic.read_ops + traffic.write_ops) / 100.0;
        let relief = |point: &Point| {
            point
                .write_saved_percent
                .map_or(point.hit_percent, |saved| point.hit_percent * (1.0 - writes) + saved * writes)
        };
        let best = curve.iter().map(relief).fold(0.0, f64::max);
        let recommended =
            curve.iter().find(|point| best >= WORTHWHILE_PERCENT && relief(point) >= GOOD_ENOUGH * best);
        Self {
            algorithm: match subject {
                Subject::Cache(settings) => settings.cache_algorithm.to_string(),
                Subject::Eviction(algorithm) => algorithm.to_string(),
                Subject::Lru => "lru".into(),
            },
            eviction_only,
            seconds: tally.seconds,
            traffic,
            cacheable_read_percent: percent(traffic.read_ops_cacheable as f64, traffic.read_ops),
            cacheable_write_percent: percent(traffic.write_blks_cacheable as f64, traffic.write_blks),
            samples_dropped: tally.dropped,
            recommended_bytes: recommended.map(|point| point.cache_bytes),
            curve,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hours_older_than_a_week_are_forgotten() {
        let mut week = Week::default();
        for minute in 0..200 * 60 {
            let hour = week.now();
            hour.seconds += 60.0;
            hour.traffic.read_ops += if minute < 32 * 60 { 1000 } else { 1 };
        }
        assert_eq!((week.total().seconds, week.total().traffic.read_ops), (168.0 * 3600.0, 168 * 60));
    }
}
