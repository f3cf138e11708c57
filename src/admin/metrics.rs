//! Writes the series in Prometheus's text format.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::Admin;
use super::series::{Family, FamilyKind, Labels, Latencies};

/// The figures of one moment.
struct Scrape {
    families: Vec<Family>,
    latencies: Vec<Latencies>,
}

impl fmt::Debug for Scrape {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Scrape").finish_non_exhaustive()
    }
}

/// The crate writes a label's value as it is, and these hold users' text.
fn escaped(labels: &Labels) -> Labels {
    let escape = |text: &str| {
        text.replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace(char::is_control, " ")
    };
    labels
        .iter()
        .map(|(name, text)| (*name, escape(text)))
        .collect()
}

/// The crate speaks OpenMetrics, which names a counter's family without `_total`. Baton serves the
/// older text format, so each sample is written as a gauge's would be: under the family's own name.
fn encode_family(family: &Family, encoder: &mut DescriptorEncoder<'_>) -> fmt::Result {
    let metric_type = match family.kind {
        FamilyKind::Counter => MetricType::Counter,
        FamilyKind::Gauge => MetricType::Gauge,
    };
    let mut metric = encoder.encode_descriptor(family.name, family.help, None, metric_type)?;
    for (labels, value) in &family.series {
        if labels.is_empty() {
            return encode_sample(metric, *value);
        }
        encode_sample(metric.encode_family(&escaped(labels))?, *value)?;
    }
    Ok(())
}

fn encode_sample(mut encoder: MetricEncoder<'_>, value: f64) -> fmt::Result {
    if value.fract() == 0.0 {
        encoder.encode_gauge(&(value as i64))
    } else {
        encoder.encode_gauge(&value)
    }
}

impl Collector for Scrape {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for family in &self.families {
            encode_family(family, &mut encoder)?;
        }
        let help = "Time that requests to a destination took";
        let mut metric = encoder.encode_descriptor(
            "baton_destination_request_seconds",
            help,
            None,
            MetricType::Histogram,
        )?;
        for Latencies {
            labels,
            total_seconds,
            buckets,
        } in &self.latencies
        {
            let count = buckets.iter().map(|(_, requests)| requests).sum();
            metric
                .encode_family(&escaped(labels))?
                .encode_histogram::<NoLabelSet>(*total_seconds, count, buckets, None)?;
        }
        Ok(())
    }
}

impl Admin {
    pub(super) fn exposition(&self) -> String {
        let mut registry = Registry::default();
        registry.register_collector(Box::new(Scrape {
            families: self.families(),
            latencies: self.latencies(),
        }));
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = encode_registry(&mut text, &registry);
        text
    }
}
