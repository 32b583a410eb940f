//! Builds Prometheus's metric families.

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use tierline_datapath::reports::stats::Histogram;

pub type Labels<'a> = Vec<(&'a str, &'a str)>;

pub enum Value<'a> {
    Number(f64),
    Latencies(&'a Histogram),
}

impl From<u64> for Value<'_> {
    fn from(number: u64) -> Self {
        Self::Number(number as f64)
    }
}

/// A name after `tierline_`, its help, and its value. A name that ends in `_total` is a counter's.
pub type Definition<Subject> = (&'static str, &'static str, fn(&Subject) -> Value<'_>);

#[derive(Default)]
pub struct Families(Vec<MetricFamily>);

impl Families {
    /// Adds a family for each definition, with a metric for each subject. `prefix` goes before their names.
    pub fn add<'a, Subject: 'a>(
        &mut self,
        prefix: &str,
        definitions: &[Definition<Subject>],
        subjects: impl IntoIterator<Item = (Labels<'a>, &'a Subject)>,
    ) {
        let subjects: Vec<_> = subjects.into_iter().collect();
        for (name, help, value) in definitions {
            let Some((_, first)) = subjects.first() else { return };
            let kind = match value(first) {
                Value::Latencies(_) => MetricType::HISTOGRAM,
                Value::Number(_) if name.ends_with("_total") => MetricType::COUNTER,
                Value::Number(_) => MetricType::GAUGE,
            };
            let mut family = MetricFamily::default();
            family.set_name(format!("tierline_{prefix}{name}"));
            family.set_help((*help).into());
            family.set_field_type(kind);
            family.set_metric(
                subjects.iter().map(|(labels, subject)| metric(labels, kind, &value(subject))).collect(),
            );
            self.0.push(family);
        }
    }

    /// Adds one family of plain numbers.
    pub fn add_numbers<'a>(
        &mut self,
        name: &'static str,
        help: &'static str,
        numbers: impl Iterator<Item = (Labels<'a>, u64)>,
    ) {
        let (labels, numbers): (Vec<_>, Vec<u64>) = numbers.unzip();
        self.add("", &[(name, help, |number: &u64| (*number).into())], labels.into_iter().zip(&numbers));
    }

    /// Of the families that begin with `prefix`, drops the metrics that are zero, and the buckets of histograms.
    pub fn thin_out(&mut self, prefix: &str) {
        let prefix = format!("tierline_{prefix}");
        for family in self.0.iter_mut().filter(|family| family.name().starts_with(&prefix)) {
            let kind = family.get_field_type();
            family.mut_metric().retain_mut(|metric| match kind {
                MetricType::COUNTER => metric.get_counter().get_value() != 0.0,
                MetricType::HISTOGRAM => {
                    let mut histogram = metric.get_histogram().clone();
                    histogram.set_bucket(Vec::new());
                    metric.set_histogram(histogram);
                    metric.get_histogram().get_sample_count() > 0
                }
                _ => metric.get_gauge().get_value() != 0.0,
            });
        }
        self.0.retain(|family| !family.get_metric().is_empty());
    }

    pub fn encode(&self) -> prometheus::Result<String> {
        TextEncoder::new().encode_to_string(&self.0)
    }
}

fn metric(labels: &Labels<'_>, kind: MetricType, value: &Value<'_>) -> Metric {
    let pairs = labels.iter().map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name((*name).into());
        pair.set_value((*value).into());
        pair
    });
    let mut metric = Metric::from_label(pairs.collect());
    match *value {
        Value::Latencies(latencies) => metric.set_histogram(histogram(latencies)),
        Value::Number(number) if kind == MetricType::COUNTER => {
            let mut counter = proto::Counter::default();
            counter.set_value(number);
            metric.set_counter(counter);
        }
        Value::Number(number) => {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(number);
            metric.set_gauge(gauge);
        }
    }
    metric
}

fn histogram(latencies: &Histogram) -> proto::Histogram {
    let buckets = Histogram::bounds().zip(latencies.buckets).scan(0, |below, (bound, count)| {
        *below += count;
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(bound.as_secs_f64());
        bucket.set_cumulative_count(*below);
        Some(bucket)
    });
    let mut histogram = proto::Histogram::default();
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(latencies.count());
    histogram.set_sample_sum(latencies.sum_nanos as f64 / 1e9);
    histogram
}
