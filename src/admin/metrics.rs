//! The books and gauges as series, and those in Prometheus's text format.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, SystemTime};

use super::Admin;
use crate::delivery::LATENCY_BOUNDS;
use crate::protocol::time;
use crate::queue::{Reader, Stream};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SeriesKind {
    Counter,
    Gauge,
    Histogram,
}

#[derive(Debug)]
pub(crate) struct Series {
    pub name: &'static str,
    pub kind: SeriesKind,
    pub labels: Vec<(&'static str, String)>,
    pub value: f64,
}

/// Each family, in the order in which it is written.
const FAMILIES: [(&str, SeriesKind, &str); 21] = {
    use SeriesKind::*;
    [
        (
            "baton_items_received_total",
            Counter,
            "Items received, in the unit of their category.",
        ),
        (
            "baton_items_recovered_total",
            Counter,
            "Items that an earlier run left in the queue.",
        ),
        (
            "baton_items_settled_total",
            Counter,
            "Items whose fate at a destination is settled.",
        ),
        (
            "baton_items_queued",
            Gauge,
            "Items received by this run and not settled yet.",
        ),
        (
            "baton_requests_shed_total",
            Counter,
            "Requests that got 503 undecoded, for lack of CPU.",
        ),
        (
            "baton_rule_hits_total",
            Counter,
            "Matches of each rule, those of dry runs included.",
        ),
        (
            "baton_queue_bytes",
            Gauge,
            "Bytes of a stream that its reader has yet to finish.",
        ),
        (
            "baton_queue_age_seconds",
            Gauge,
            "Age of the oldest of those records.",
        ),
        (
            "baton_queue_size_bytes",
            Gauge,
            "Bytes that count against the queue's limit.",
        ),
        ("baton_queue_limit_bytes", Gauge, "The queue's limit."),
        (
            "baton_queue_damaged_total",
            Counter,
            "Damaged records that were skipped.",
        ),
        (
            "baton_destination_up",
            Gauge,
            "Whether the destination is taking data.",
        ),
        (
            "baton_destination_errors_total",
            Counter,
            "Failed requests, by the step that failed.",
        ),
        (
            "baton_destination_request_seconds",
            Histogram,
            "Time that requests to a destination took.",
        ),
        (
            "baton_config_age_seconds",
            Gauge,
            "Age of the oldest project config in use.",
        ),
        ("baton_projects", Gauge, "Project configs in use."),
        (
            "baton_ready",
            Gauge,
            "Whether each check of readiness passes.",
        ),
        (
            "baton_redis_up",
            Gauge,
            "Whether Redis answered when it was last asked.",
        ),
        ("process_resident_memory_bytes", Gauge, "Resident memory."),
        (
            "process_cpu_seconds_total",
            Counter,
            "User and system time.",
        ),
        (
            "process_start_time_seconds",
            Gauge,
            "Start of the process, in seconds since 1970.",
        ),
    ]
};

fn cpu_seconds() -> Option<f64> {
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    stat.rsplit_once(')')?
        .1
        .split_whitespace()
        .skip(11)
        .take(2)
        .map(|ticks| Some(ticks.parse::<f64>().ok()? / TICKS_PER_SECOND))
        .sum()
}

impl Admin {
    /// For each stream and reader: the bytes that are left, and the age of the oldest.
    pub(super) fn backlogs(&self) -> Vec<(Stream, String, u64, f64)> {
        let Some(store) = self.intake.queue.local() else {
            return Vec::new();
        };
        let readers = Stream::ALL.into_iter().flat_map(|stream| {
            stream
                .readers(store.destinations())
                .into_iter()
                .map(move |name| (stream, name))
        });
        let describe = |(stream, name): (Stream, String)| {
            let oldest = Reader::new(store.clone(), stream, &name)
                .next_frame()
                .ok()
                .flatten()
                .filter(|frame| frame.payload.is_some());
            let age = oldest.map_or(0, |frame| {
                time::millis(SystemTime::now()).saturating_sub(frame.timestamp_ms)
            });
            (
                stream,
                name.clone(),
                store.backlog(stream, &name),
                age as f64 / 1000.0,
            )
        };
        readers.map(describe).collect()
    }

    pub fn series(&self) -> Vec<Series> {
        let intake = &self.intake;
        let books = self.intake.ledger.snapshot();
        let mut all = Vec::new();
        let mut add = |name: &'static str, labels: &[(&'static str, &str)], value: f64| {
            let kind = FAMILIES
                .iter()
                .find(|family| family.0 == name)
                .map_or(SeriesKind::Histogram, |family| family.1);
            all.push(Series {
                name,
                kind,
                labels: labels
                    .iter()
                    .map(|&(name, value)| (name, value.to_owned()))
                    .collect(),
                value,
            });
        };
        for (category, sum) in &books.received {
            add(
                "baton_items_received_total",
                &[("category", category.name())],
                *sum as f64,
            );
        }
        for (name, sums) in [
            ("baton_items_recovered_total", &books.recovered),
            ("baton_items_queued", &books.queued),
        ] {
            for ((to, category), sum) in sums.iter() {
                add(
                    name,
                    &[("destination", to), ("category", category.name())],
                    *sum as f64,
                );
            }
        }
        for ((to, category, fate, reason), sum) in &books.settled {
            let labels = [
                ("destination", &**to),
                ("category", category.name()),
                ("fate", fate.name()),
                ("reason", reason),
            ];
            add("baton_items_settled_total", &labels, *sum as f64);
        }
        for (rule, hits) in &books.rule_hits {
            add("baton_rule_hits_total", &[("rule", rule)], *hits as f64);
        }
        for (stream, reader, bytes, age) in self.backlogs() {
            add(
                "baton_queue_bytes",
                &[("stream", stream.name()), ("reader", &reader)],
                bytes as f64,
            );
            add(
                "baton_queue_age_seconds",
                &[("stream", stream.name()), ("reader", &reader)],
                age,
            );
        }
        for destination in &self.destinations {
            let label = ("destination", destination.name.as_str());
            let stats = destination.stats.lock().clone();
            let mut count = 0;
            add(
                "baton_destination_up",
                &[label],
                u8::from(!destination.is_down()).into(),
            );
            for (step, errors) in &stats.errors {
                add(
                    "baton_destination_errors_total",
                    &[label, ("step", step)],
                    *errors as f64,
                );
            }
            for (bound, requests) in LATENCY_BOUNDS
                .iter()
                .map(f64::to_string)
                .chain(["+Inf".to_owned()])
                .zip(stats.latencies)
            {
                count += requests;
                add(
                    "baton_destination_request_seconds_bucket",
                    &[label, ("le", &bound)],
                    count as f64,
                );
            }
            add(
                "baton_destination_request_seconds_sum",
                &[label],
                stats.total_seconds,
            );
            add(
                "baton_destination_request_seconds_count",
                &[label],
                count as f64,
            );
        }
        for (check, fault) in self.health.checks().iter() {
            add(
                "baton_ready",
                &[("check", check)],
                u8::from(fault.is_none()).into(),
            );
        }
        let projects = intake.policies.all_held(Instant::now());
        let store = intake.queue.local();
        let ages = projects
            .iter()
            .map(|(.., age)| age.or(intake.started_at.elapsed().ok()).unwrap_or_default());
        for (name, value) in [
            (
                "baton_queue_size_bytes",
                store.map(|store| store.size() as f64),
            ),
            (
                "baton_queue_limit_bytes",
                store.map(|store| store.max_bytes() as f64),
            ),
            (
                "baton_queue_damaged_total",
                Some(intake.queue.damaged() as f64),
            ),
            (
                "baton_config_age_seconds",
                ages.max()
                    .filter(|_| intake.config.relay.mode == crate::config::Mode::Managed)
                    .map(|age| age.as_secs_f64()),
            ),
            (
                "baton_requests_shed_total",
                Some(intake.turnstile.shed.load(Relaxed) as f64),
            ),
            ("baton_projects", Some(projects.len() as f64)),
            (
                "baton_redis_up",
                intake
                    .counters
                    .is_shared()
                    .map(|is_up| u8::from(is_up).into()),
            ),
            (
                "process_resident_memory_bytes",
                crate::ingest::own_memory().map(|bytes| bytes as f64),
            ),
            ("process_cpu_seconds_total", cpu_seconds()),
            (
                "process_start_time_seconds",
                Some(time::seconds(intake.started_at)),
            ),
        ] {
            if let Some(value) = value {
                add(name, &[], value);
            }
        }
        all
    }

    pub(super) fn exposition(&self) -> String {
        let all = self.series();
        let mut text = String::new();
        for (family, kind, help) in FAMILIES {
            let _ = writeln!(
                text,
                "# HELP {family} {help}\n# TYPE {family} {}",
                format!("{kind:?}").to_lowercase()
            );
            for series in all.iter().filter(|series| {
                series.name == family
                    || kind == SeriesKind::Histogram && series.name.starts_with(family)
            }) {
                let escape = |value: &str| {
                    value
                        .replace('\\', "\\\\")
                        .replace('"', "\\\"")
                        .replace(char::is_control, " ")
                };
                let labels: Vec<_> = series
                    .labels
                    .iter()
                    .map(|(name, value)| format!("{name}=\"{}\"", escape(value)))
                    .collect();
                let labels = if labels.is_empty() {
                    String::new()
                } else {
                    format!("{{{}}}", labels.join(","))
                };
                let _ = writeln!(text, "{}{labels} {}", series.name, series.value);
            }
        }
        text
    }
}
