//! The presets for the node's read cache, with the names that ONTAP gives its counters.

use serde::Serialize;
use tierline_datapath::reports::stats::{ChainStats, ClassStats, NodeCacheStats};
use tierline_format::BLOCK_BYTES;

use super::{Interval, decimal, latency};

/// `None` is for when there was nothing to measure.
#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
enum Figure {
    Count(u64),
    PerSecond(f64),
    Percent(Option<f64>),
    Mean(Option<f64>),
    Seconds(Option<f64>),
}

impl Figure {
    /// The number, and its unit.
    fn text(self) -> (String, &'static str) {
        match self {
            Self::Count(count) => (count.to_string(), ""),
            Self::PerSecond(rate) => (format!("{rate:.0}"), "/s"),
            Self::Percent(percent) => (decimal(percent), "%"),
            Self::Mean(mean) => (decimal(mean), ""),
            Self::Seconds(seconds) => (latency(seconds), ""),
        }
    }
}

/// In JSON, an object.
pub struct Figures(Vec<(String, Figure)>);

impl Serialize for Figures {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, figure)| (name, figure)))
    }
}

/// The counters of `flexscale-access`, and the two lines of their headings.
const ACCESS: [(&str, [&str; 2]); 13] = [
    ("usage", ["usage", "%"]),
    ("hit", ["hit", "/s"]),
    ("total_metadata_hits", ["meta", "/s"]),
    ("miss", ["miss", "/s"]),
    ("hit_percent", ["hit", "%"]),
    ("evicts", ["evict", "/s"]),
    ("invalidates", ["inval", "/s"]),
    ("inserts", ["insert", "/s"]),
    ("readio_chains", ["read", "chains/s"]),
    ("readio_blocks", ["read", "blocks/s"]),
    ("writeio_chains", ["write", "chains/s"]),
    ("writeio_blocks", ["write", "blocks/s"]),
    ("disk_reads_replaced", ["disk reads", "replaced/s"]),
];

pub(super) fn every_counter(interval: &Interval<'_, NodeCacheStats>) -> Figures {
    let (new, rate) =
        (interval.new, |counter: &dyn Fn(&NodeCacheStats) -> u64| Figure::PerSecond(interval.rate(counter)));
    let accesses = |cache: &NodeCacheStats| cache.all_classes().hit + cache.all_classes().miss;
    let whole = [
        ("size", Figure::Count(new.size_bytes)),
        ("blocks", Figure::Count(new.size_bytes / BLOCK_BYTES as u64)),
        ("usage", Figure::Percent(Some(100.0 * new.usage_ratio()))),
        ("accesses", rate(&accesses)),
        ("disk_reads_replaced", rate(&|cache| cache.disk_reads_replaced)),
        ("hit_percent", Figure::Percent(interval.percent(|cache| cache.all_classes().hit, accesses))),
        ("total_metadata_hits", rate(&|cache| cache.indirect.hit + cache.metadata_file.hit)),
        ("evicts", rate(&|cache| cache.evicts)),
        ("evicts_ref", rate(&|cache| cache.evicts_ref)),
        ("invalidates", rate(&|cache| cache.invalidates)),
    ];
    let mut figures = Vec::from(whole.map(|(name, figure)| (name.into(), figure)));

    let counters: [fn(&ClassStats) -> u64; 3] =
        [|class| class.hit, |class| class.miss, |class| class.inserts];
    for (name, counter) in ["hit", "miss", "inserts"].into_iter().zip(counters) {
        figures.push((name.into(), rate(&|cache| counter(&cache.all_classes()))));
        for (index, (class, _)) in new.classes().into_iter().enumerate() {
            figures.push((format!("{name}_{class}"), rate(&|cache| counter(cache.classes()[index].1))));
        }
    }
    for (prefix, old, new) in
        [("readio", &interval.old.readio, &new.readio), ("writeio", &interval.old.writeio, &new.writeio)]
    {
        let io = Interval::<ChainStats> { old, new, elapsed: interval.elapsed };
        let chains = [
            ("solitary", Figure::PerSecond(io.rate(|io| io.solitary))),
            ("chains", Figure::PerSecond(io.rate(|io| io.chains))),
            ("blocks", Figure::PerSecond(io.rate(|io| io.blocks))),
            ("max_in_flight", Figure::Count(new.max_in_flight)),
            ("avg_chainlength", Figure::Mean(io.ratio(|io| io.blocks, |io| io.chains))),
            ("avg_latency", Figure::Seconds(io.mean_seconds(|io| &io.latency))),
        ];
        figures.extend(chains.map(|(name, figure)| (format!("{prefix}_{name}"), figure)));
    }
    Figures(figures)
}

pub(super) fn access(interval: &Interval<'_, NodeCacheStats>) -> Figures {
    let all = every_counter(interval).0;
    Figures(
        ACCESS
            .iter()
            .filter_map(|(wanted, _)| all.iter().find(|(name, _)| name == wanted).cloned())
            .collect(),
    )
}

impl Figures {
    pub fn list(&self) -> String {
        let lines = self.0.iter().map(|(name, figure)| (name, figure.text()));
        lines.map(|(name, (number, unit))| format!("ext_cache_obj:ec0:{name}:{number}{unit}\n")).collect()
    }

    /// For what [`access`] returns.
    pub fn row(&self, with_header: bool) -> String {
        let line = |cell: &dyn Fn(usize) -> String| {
            let cells =
                ACCESS.iter().enumerate().map(|(column, (_, [_, unit]))| (cell(column), unit.len().max(6)));
            cells.map(|(cell, width)| format!(" {cell:>width$}")).chain(["\n".into()]).collect::<String>()
        };
        let header = (0..2).filter(|_| with_header).map(|part| line(&|column| ACCESS[column].1[part].into()));
        header.chain([line(&|column| self.0[column].1.text().0)]).collect()
    }
}
