//! Builds Prometheus's metric families.

use prometheus::proto::MetricType::{self, COUNTER};
use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily};

pub(super) type Labels = Vec<(&'static str, String)>;

/// One of CeMon's own metrics.
pub(super) fn family(
    kind: MetricType,
    name: &str,
    help: &str,
    series: impl IntoIterator<Item = (Labels, Option<f64>)>,
) -> MetricFamily {
    named(kind, format!("cemon_{name}{}", if kind == COUNTER { "_total" } else { "" }), help, series)
}

/// One metric. Values that are not known are left out.
pub(super) fn named(
    kind: MetricType,
    name: String,
    help: &str,
    series: impl IntoIterator<Item = (Labels, Option<f64>)>,
) -> MetricFamily {
    let label = |(name, value): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value);
        pair
    };
    let metric = |(labels, value): (Labels, Option<f64>)| {
        let (mut metric, mut counter, mut gauge) = (Metric::default(), Counter::default(), Gauge::default());
        counter.set_value(value?);
        gauge.set_value(value?);
        metric.set_label(labels.into_iter().map(label).collect());
        if kind == COUNTER {
            metric.set_counter(counter)
        } else {
            metric.set_gauge(gauge)
        }
        Some(metric)
    };
    let mut family = MetricFamily::default();
    family.set_name(name);
    family.set_help(help.to_owned());
    family.set_field_type(kind);
    family.set_metric(series.into_iter().filter_map(metric).collect());
    family
}

pub(super) fn plain(value: u64) -> [(Labels, Option<f64>); 1] {
    [(Vec::new(), Some(value as f64))]
}
