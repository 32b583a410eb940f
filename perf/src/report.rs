//! What a run measured.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use hdrhistogram::Histogram;
use serde::Serialize;

/// The reads of a run, or its writes.
pub struct Tally {
    nanos: Histogram<u64>,
    bytes: u64,
}

impl Default for Tally {
    fn default() -> Self {
        Self { nanos: Histogram::new_with_bounds(1, 1 << 40, 3).expect("the bounds are valid"), bytes: 0 }
    }
}

impl Tally {
    pub fn record(&mut self, bytes: u64, latency: Duration) {
        self.nanos.saturating_record(latency.as_nanos() as u64);
        self.bytes += bytes;
    }

    pub fn count(&self) -> u64 {
        self.nanos.len()
    }

    pub fn summary(&self, elapsed: Duration) -> Summary {
        let at = |quantile| self.nanos.value_at_quantile(quantile) as f64 / 1e9;
        let seconds = elapsed.as_secs_f64().max(1e-9);
        Summary {
            ops: self.count(),
            bytes: self.bytes,
            iops: self.count() as f64 / seconds,
            bytes_per_second: self.bytes as f64 / seconds,
            latency_seconds: Latency {
                mean: self.nanos.mean() / 1e9,
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

#[derive(Debug, Serialize)]
pub struct Summary {
    pub ops: u64,
    pub bytes: u64,
    pub iops: f64,
    pub bytes_per_second: f64,
    pub latency_seconds: Latency,
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub seconds: f64,
    pub reads: Summary,
    pub writes: Summary,
    pub reads_verified: u64,
    /// Bytes read that this run had neither written nor erased. They were intact, but may not be the latest.
    pub bytes_inherited: u64,
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:6}{:>10}{:>10}{:>13}", "", "ops", "IOPS", "throughput")?;
        ["mean", "p50", "p90", "p99", "p99.9", "max"]
            .iter()
            .try_for_each(|name| write!(out, "{name:>10}"))?;
        for (name, summary) in [("read", &self.reads), ("write", &self.writes)]
            .into_iter()
            .filter(|(_, summary)| summary.ops > 0)
        {
            let (throughput, latency) =
                (format!("{}/s", ByteSize(summary.bytes_per_second as u64)), &summary.latency_seconds);
            write!(out, "\n{name:6}{:>10}{:>10.0}{throughput:>13}", summary.ops, summary.iops)?;
            for seconds in [latency.mean, latency.p50, latency.p90, latency.p99, latency.p999, latency.max] {
                write!(out, "{:>10.1?}", Duration::from_secs_f64(seconds))?;
            }
        }
        write!(out, "\n{:.1} s, {} of {} reads verified", self.seconds, self.reads_verified, self.reads.ops)?;
        if self.bytes_inherited > 0 {
            write!(
                out,
                "; {} read was from before this run, and checked only for damage",
                ByteSize(self.bytes_inherited)
            )?;
        }
        Ok(())
    }
}
