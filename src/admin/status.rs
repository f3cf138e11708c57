//! The summary and the list of rules that the page and `baton status` show.

use std::collections::BTreeMap;
use std::time::{Instant, SystemTime};

use serde_json::{Value, json};

use super::Admin;
use crate::protocol::{Category, time};
use crate::queue::UPSTREAM;
use crate::rules::{SamplingRule, SamplingValue};

/// The page lists the rules of this many projects at most.
const MAX_PROJECTS: usize = 50;

/// Bytes, and what is counted a second time under another name, would swamp a sum of items.
fn counts_items(category: Category) -> bool {
    use Category::*;
    !matches!(
        category,
        Attachment | LogByte | TraceMetricByte | ProfileUi | ProfileBackend
    )
}

fn number(value: SamplingValue) -> (&'static str, f64) {
    match value {
        SamplingValue::SampleRate { value } => ("rate", value),
        SamplingValue::Factor { value } => ("factor", value),
        SamplingValue::MinimumSampleRate { value } => ("minimum", value),
        SamplingValue::Reservoir { limit } => ("reservoir", limit as f64),
    }
}

fn sampling(rule: &SamplingRule, now: SystemTime) -> Value {
    let (unit, value) = number(rule.value);
    json!({"unit": unit, "value": value, "now": rule.value_at(now).map(|value| number(value).1), "decays_to": rule.decays_to,
           "start_ms": rule.start.map(time::millis), "end_ms": rule.end.map(time::millis), "applies_to": rule.rule_type})
}

impl Admin {
    pub(super) fn status(&self) -> Value {
        let intake = &self.intake;
        let books = self.intake.ledger.snapshot();
        let at_upstream = || {
            books
                .settled
                .iter()
                .filter(|((to, ..), _)| &**to == UPSTREAM)
        };
        let mut fates = BTreeMap::<_, u64>::new();
        for ((_, _, fate, _), sum) in
            at_upstream().filter(|((_, category, ..), _)| counts_items(*category))
        {
            *fates.entry(fate.name()).or_default() += sum;
        }
        let backlogs = self.backlogs();
        let destinations = self.destinations.iter().map(|destination| {
            let own = backlogs.iter().filter(|(_, reader, ..)| *reader == destination.name);
            let stats = destination.stats.lock();
            json!({
                "name": destination.name, "address": destination.address(), "is_up": !destination.is_down(), "last_error": stats.last_error,
                "mean_seconds": stats.total_seconds / stats.latencies.iter().sum::<u64>().max(1) as f64,
                "backlog_bytes": own.clone().map(|row| row.2).sum::<u64>(), "oldest_seconds": own.map(|row| row.3).fold(0.0, f64::max),
            })
        });
        let streams = backlogs.iter().map(|(stream, reader, bytes, age)| json!({"stream": stream.name(), "reader": reader, "bytes": bytes, "oldest_seconds": age}));
        let settled = at_upstream().map(|((_, category, fate, reason), sum)| json!({"category": category.name(), "fate": fate, "reason": reason, "count": sum}));
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "mode": intake.config.relay.mode,
            "now_ms": time::millis(SystemTime::now()),
            "uptime_seconds": intake.started_at.elapsed().unwrap_or_default().as_secs(),
            "memory_bytes": crate::ingest::own_memory(),
            "faults": self.health.checks().into_iter().filter_map(|(name, fault)| Some((name, fault?))).collect::<Value>(),
            "received": books.received.iter().map(|(category, sum)| (category.name(), *sum)).collect::<Value>(),
            "fates": fates,
            "settled": settled.collect::<Vec<_>>(),
            "queue": intake.queue.local().map(|store| json!({"bytes": store.size(), "limit_bytes": store.max_bytes(), "streams": streams.collect::<Vec<_>>()})),
            "destinations": destinations.collect::<Vec<_>>(),
        })
    }

    /// Every rule in force. An upstream rule's hits are summed over the projects that share its id.
    pub(super) fn rules(&self, now: SystemTime) -> Value {
        let policies = &self.intake.policies;
        let hits = self.intake.ledger.snapshot().rule_hits;
        let mut rules = Vec::new();
        let mut add = |name: &str, origin: &str, kind: &str, is_dry_run: bool, detail: Value| {
            let id = name.split_once('#').map_or(name, |(_, id)| id);
            let hits = (kind != "scrubbing").then(|| hits.get(name).unwrap_or(&0));
            rules.push(json!({"id": id, "origin": origin, "kind": kind, "is_dry_run": is_dry_run, "hits": hits, "detail": detail}));
        };
        for file in &policies.local().files {
            for named in &file.filters {
                add(
                    &named.name,
                    &file.name,
                    "filter",
                    named.is_dry_run,
                    Value::Null,
                );
            }
            for named in &file.builtin_filters {
                add(
                    &named.name,
                    &file.name,
                    "filter",
                    named.is_dry_run,
                    Value::Null,
                );
            }
            for named in &file.sampling {
                add(
                    &named.name,
                    &file.name,
                    "sampling",
                    named.is_dry_run,
                    sampling(&named.rule, now),
                );
            }
            for named in &file.throttles {
                add(
                    &named.name,
                    &file.name,
                    "throttle",
                    named.is_dry_run,
                    json!({"by": named.rule.by, "limit": named.rule.limit, "window": named.rule.window}),
                );
            }
            if let Some(_) = &file.scrubber {
                add("personal data", &file.name, "scrubbing", false, Value::Null);
            }
        }
        let global = policies.global().unwrap_or_default();
        let mut projects = policies.all_held(Instant::now());
        for filter in global.filters.iter().filter(|filter| filter.is_enabled) {
            add(
                &format!("upstream#{}", filter.id),
                "global config",
                "filter",
                false,
                Value::Null,
            );
        }
        projects.sort_by_key(|(_, project, _)| project.scoping.project_id);
        projects.dedup_by_key(|(_, project, _)| project.scoping.project_id);
        for (_, project, _) in projects.iter().take(MAX_PROJECTS) {
            let origin = format!("project {}", project.scoping.project_id.unwrap_or(0));
            let generic = project
                .filters
                .generic
                .iter()
                .filter(|filter| filter.is_enabled)
                .map(|filter| filter.id.clone());
            for id in generic.chain(project.filters.active().map(String::from)) {
                add(
                    &format!("upstream#{id}"),
                    &origin,
                    "filter",
                    false,
                    Value::Null,
                );
            }
            for rule in project.sampling.iter().flat_map(|config| config.rules()) {
                add(
                    &format!("upstream#{}", rule.id),
                    &origin,
                    "sampling",
                    false,
                    sampling(rule, now),
                );
            }
            if let Some(_) = &project.scrubber {
                add("personal data", &origin, "scrubbing", false, Value::Null);
            }
        }
        json!({"now_ms": time::millis(now), "rules": rules})
    }
}
