//! A sizing report in words, and its curve as bars.

use bytesize::ByteSize;
use tierline_policies::sizing::{Point, Report};

use crate::terminal::printable;

const BAR_WIDTH: usize = 30;

/// What the curve's first figure is.
pub fn hits_heading(report: &Report) -> &'static str {
    if report.eviction_only { "block hits" } else { "reads served" }
}

/// What was watched, as headings and their values.
pub fn facts(report: &Report) -> Vec<(&'static str, String)> {
    let (traffic, seconds) = (&report.traffic, report.seconds);
    let flow = |ops: u64, bytes: u64, cacheable: f64| {
        let mut parts = vec![format!("{ops} requests"), ByteSize(bytes).to_string()];
        if seconds > 0.0 {
            parts.push(format!("{:.0} IOPS", ops as f64 / seconds));
            parts.push(format!("{}/s", ByteSize((bytes as f64 / seconds) as u64)));
        }
        if !report.eviction_only {
            parts.push(format!("{cacheable:.1}% cacheable"));
        }
        if ops == 0 { "none".into() } else { parts.join(", ") }
    };
    let time = match seconds {
        ..120.0 => format!("{seconds:.1} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    };
    let mut facts = vec![
        (
            "Algorithm",
            format!("{}{}", report.algorithm, if report.eviction_only { ", eviction only" } else { "" }),
        ),
        ("Time", time),
        ("Reads", flow(traffic.read_ops, traffic.read_bytes, report.cacheable_read_percent)),
        ("Writes", flow(traffic.write_ops, traffic.write_bytes, report.cacheable_write_percent)),
    ];
    if traffic.read_ops_absorbed > 0 {
        facts.push((
            "No device",
            format!("{} reads came from DRAM or from space never written", traffic.read_ops_absorbed),
        ));
    }
    if report.samples_dropped > 0 {
        facts.push((
            "Dropped",
            format!("{} samples came too fast, so the figures are rougher", report.samples_dropped),
        ));
    }
    facts
}

pub fn advice(report: &Report) -> String {
    let largest = report.curve.last().filter(|point| point.filled).map(|point| point.cache_bytes);
    match report.recommended_bytes {
        _ if report.traffic.read_ops + report.traffic.write_ops == 0 => "There has been no I/O yet.".into(),
        None => "None of these sizes would take even 1% of the I/O off the HDDs.".into(),
        Some(bytes) if Some(bytes) == largest => {
            format!(
                "Recommended: {}, the largest here. It filled up, so a larger one may do better.",
                ByteSize(bytes)
            )
        }
        Some(bytes) => {
            format!("Recommended: {}, the smallest that does 95% as well as the best.", ByteSize(bytes))
        }
    }
}

/// A `~` marks an estimate.
pub fn figure(point: &Point, percent: f64) -> String {
    if point.sample_rate < 1.0 { format!("~{percent:.1}%") } else { format!("{percent:.2}%") }
}

pub fn footnotes(report: &Report) -> impl Iterator<Item = &'static str> {
    let notes = [
        (
            !report.eviction_only,
            "HDD load is the time that the HDDs still work, as a share of that with no cache. Less is better.",
        ),
        (report.curve.iter().any(|point| point.sample_rate < 1.0), "~ marks an estimate from a sample."),
    ];
    notes.into_iter().filter_map(|(applies, note)| applies.then_some(note))
}

fn bar(percent: f64) -> String {
    let eighths = (percent / 100.0 * 8.0 * BAR_WIDTH as f64).round() as usize;
    "█".repeat(eighths / 8) + ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8]
}

pub fn report(name: &str, report: &Report, asked: Option<u64>) -> String {
    let mut text = printable(name) + "\n";
    text.extend(facts(report).iter().map(|(heading, value)| format!("  {heading:10} {value}\n")));
    let saved = if report.eviction_only { "" } else { "writes saved  HDD load" };
    let mut rows =
        vec![format!("\n  {:>10}  {:>12}  {:BAR_WIDTH$}    {saved}", "cache", hits_heading(report), "")];
    rows.extend(report.curve.iter().map(|point| {
        let (mark, size) = (
            if Some(point.cache_bytes) == asked { '>' } else { ' ' },
            ByteSize(point.cache_bytes).to_string(),
        );
        let saved = point.write_saved_percent.map(|saved| figure(point, saved)).unwrap_or_default();
        let left = point.hdd_time_percent.map(|left| figure(point, left)).unwrap_or_default();
        format!(
            "{mark} {size:>10}  {:>12}  │{:BAR_WIDTH$}│  {saved:>12}  {left:>8}",
            figure(point, point.hit_percent),
            bar(point.hit_percent)
        )
    }));
    text.extend(rows.iter().map(|row| format!("{}\n", row.trim_end())));
    text.extend(
        footnotes(report)
            .chain(asked.map(|_| "The size that you named has a >."))
            .map(|note| format!("  {note}\n")),
    );
    format!("{text}\n{}", advice(report))
}
