//! The summary that the page and `baton status` show.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::Serialize;
use serde_json::{Value, json};

use super::Admin;
use crate::delivery::Destination;
use crate::ledger::Snapshot;
use crate::protocol::time;
use crate::queue::{Reader, Stream, UPSTREAM};
use crate::system;

/// What one reader has yet to finish of one stream.
#[derive(Serialize)]
pub(super) struct Backlog {
    pub stream: &'static str,
    pub reader: String,
    pub bytes: u64,
    pub oldest_seconds: f64,
}

/// Returns how many items have met each fate at the upstream.
pub(super) fn fates(snapshot: &Snapshot) -> BTreeMap<&'static str, u64> {
    let mut fates = BTreeMap::new();
    for (key, sum) in &snapshot.settled {
        if &*key.destination == UPSTREAM && key.category.counts_items() {
            *fates.entry(key.fate.name()).or_default() += sum;
        }
    }
    fates
}

fn describe(destination: &Destination, backlogs: &[Backlog]) -> Value {
    let own = || {
        backlogs
            .iter()
            .filter(|backlog| backlog.reader == destination.name)
    };
    let stats = destination.stats();
    json!({
        "name": destination.name,
        "address": destination.address(),
        "is_up": !destination.is_down(),
        "last_error": stats.last_error,
        "mean_seconds": stats.total_seconds / stats.requests().max(1) as f64,
        "backlog_bytes": own().map(|backlog| backlog.bytes).sum::<u64>(),
        "oldest_seconds": own().map(|backlog| backlog.oldest_seconds).fold(0.0, f64::max),
    })
}

impl Admin {
    pub(super) fn backlogs(&self) -> Vec<Backlog> {
        let Some(store) = self.queue.local() else {
            return Vec::new();
        };
        let now_ms = time::millis(SystemTime::now());
        let mut backlogs = Vec::new();
        for stream in Stream::ALL {
            for reader in stream.readers(&store.destinations()) {
                let oldest = Reader::new(store.clone(), stream, &reader)
                    .next_frame()
                    .ok()
                    .flatten();
                let oldest = oldest.filter(|frame| frame.payload.is_some());
                let age_ms = oldest.map_or(0, |frame| now_ms.saturating_sub(frame.timestamp_ms));
                backlogs.push(Backlog {
                    stream: stream.name(),
                    bytes: store.backlog(stream, &reader),
                    oldest_seconds: age_ms as f64 / 1000.0,
                    reader,
                });
            }
        }
        backlogs
    }

    /// Says what is wrong, the gravest first.
    fn problems(&self, backlogs: &[Backlog]) -> Vec<String> {
        const LATE_SECONDS: f64 = 60.0;

        let mut problems: Vec<_> = self
            .health
            .checks()
            .into_iter()
            .filter_map(|check| check.problem)
            .collect();
        for destination in self.destinations.load().iter() {
            let is_late = |backlog: &Backlog| {
                backlog.reader == destination.name && backlog.oldest_seconds > LATE_SECONDS
            };
            if destination.is_down() {
                problems.push(format!("{} is down", destination.name));
            } else if backlogs.iter().any(is_late) {
                problems.push(format!("{} is over a minute behind", destination.name));
            }
        }
        if let Some(store) = self.queue.local() {
            let percent = store.size() * 100 / store.max_bytes().max(1);
            if percent >= 70 {
                problems.push(format!("the queue is {percent}% full"));
            }
        }
        if self.counters.is_redis_up() == Some(false) {
            problems.push("Redis does not answer".to_owned());
        }
        problems.extend(self.health.reload_problem());
        problems
    }

    pub(super) fn status(&self) -> Value {
        let snapshot = self.ledger.snapshot();
        let backlogs = self.backlogs();
        let destinations: Vec<_> = self
            .destinations
            .load()
            .iter()
            .map(|destination| describe(destination, &backlogs))
            .collect();
        let faults = self
            .health
            .checks()
            .into_iter()
            .filter_map(|check| Some((check.name, check.problem?)));
        let received = snapshot
            .received
            .iter()
            .map(|(category, sum)| (category.name(), *sum));
        let at_upstream = snapshot
            .settled
            .iter()
            .filter(|(key, _)| &*key.destination == UPSTREAM);
        let settled = at_upstream.map(|(key, sum)| json!({"category": key.category.name(), "fate": key.fate, "reason": key.reason, "count": sum}));
        let problems = self.problems(&backlogs);
        let queue = self.queue.local().map(|store| json!({"bytes": store.size(), "limit_bytes": store.max_bytes(), "streams": backlogs}));
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "mode": self.config.get().relay.mode,
            "now_ms": time::millis(SystemTime::now()),
            "uptime_seconds": self.started_at.elapsed().unwrap_or_default().as_secs(),
            "memory_bytes": system::own_memory(),
            "faults": faults.collect::<Value>(),
            "problems": problems,
            "findings": self.findings()["findings"].as_array().into_iter().flatten().take(10).cloned().collect::<Value>(),
            "received": received.collect::<Value>(),
            "fates": fates(&snapshot),
            "settled": settled.collect::<Value>(),
            "queue": queue,
            "destinations": destinations,
        })
    }
}
