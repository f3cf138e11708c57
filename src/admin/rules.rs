//! The list of the rules in force, with their hits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use serde_json::{Value, json};

use super::Admin;
use crate::policy::Project;
use crate::policy::local::{Named, RuleFile};
use crate::protocol::time;
use crate::rules::{SamplingRule, SamplingValue};

/// The page lists the rules of this many projects at most.
const MAX_PROJECTS: usize = 50;

fn unit_and_number(value: SamplingValue) -> (&'static str, f64) {
    match value {
        SamplingValue::SampleRate { value } => ("rate", value),
        SamplingValue::Factor { value } => ("factor", value),
        SamplingValue::MinimumSampleRate { value } => ("minimum", value),
        SamplingValue::Reservoir { limit } => ("reservoir", limit as f64),
    }
}

fn describe_sampling(rule: &SamplingRule, now: SystemTime) -> Value {
    let (unit, value) = unit_and_number(rule.value);
    json!({
        "unit": unit,
        "value": value,
        "now": rule.value_at(now).map(|value| unit_and_number(value).1),
        "decays_to": rule.decays_to,
        "start_ms": rule.start.map(time::millis),
        "end_ms": rule.end.map(time::millis),
        "applies_to": rule.rule_type,
    })
}

struct RuleList {
    hits: BTreeMap<Arc<str>, u64>,
    now: SystemTime,
    rows: Vec<Value>,
}

impl RuleList {
    fn add(&mut self, name: &str, origin: &str, kind: &str, detail: Value) -> &mut Value {
        let id = name.split_once('#').map_or(name, |(_, id)| id);
        let hits = self.hits.get(name).unwrap_or(&0);
        self.rows.push_mut(json!({"id": id, "origin": origin, "kind": kind, "is_dry_run": false, "hits": hits, "detail": detail}))
    }

    fn add_local<T>(&mut self, file: &RuleFile, named: &Named<T>, kind: &str, detail: Value) {
        self.add(&named.name, &file.name, kind, detail)["is_dry_run"] = named.is_dry_run.into();
    }

    fn add_file(&mut self, file: &RuleFile) {
        for named in &file.filters {
            self.add_local(file, named, "filter", Value::Null);
        }
        for named in &file.builtin_filters {
            self.add_local(file, named, "filter", Value::Null);
        }
        for named in &file.sampling {
            self.add_local(
                file,
                named,
                "sampling",
                describe_sampling(&named.rule, self.now),
            );
        }
        for named in &file.throttles {
            let detail = json!({"by": named.rule.by, "limit": named.rule.limit, "window": named.rule.window});
            self.add_local(file, named, "throttle", detail);
        }
        for named in &file.keep_rules {
            self.add_local(file, named, "keep traces", Value::Null);
        }
        for named in &file.budgets {
            let detail = json!({"category": named.rule.category, "limit": named.rule.limit, "per": named.rule.period.to_string()});
            self.add_local(file, named, "budget", detail);
        }
        if let Some(named) = &file.redactor {
            self.add_local(file, named, "redaction", Value::Null);
        }
        if let Some(scrubber) = &file.scrubber {
            self.add("personal data", &file.name, "scrubbing", Value::Null)["hits"] =
                scrubber.hits().into();
        }
    }

    /// The hits of an upstream rule are summed over the projects that share its id.
    fn add_project(&mut self, project: &Project) {
        let origin = format!("project {}", project.scoping.project_id.unwrap_or(0));
        let generic = project
            .filters
            .generic
            .iter()
            .filter(|filter| filter.is_enabled);
        for id in generic
            .map(|filter| filter.id.as_str())
            .chain(project.filters.active().collect::<Vec<_>>())
        {
            self.add(&format!("upstream#{id}"), &origin, "filter", Value::Null);
        }
        for rule in project.sampling.iter().flat_map(|config| config.rules()) {
            self.add(
                &format!("upstream#{}", rule.id),
                &origin,
                "sampling",
                describe_sampling(rule, self.now),
            );
        }
        if let Some(scrubber) = &project.scrubber {
            self.add("personal data", &origin, "scrubbing", Value::Null)["hits"] =
                scrubber.hits().into();
        }
    }
}

impl Admin {
    pub(super) fn rules(&self, now: SystemTime) -> Value {
        let mut list = RuleList {
            hits: self.ledger.snapshot().rule_hits,
            now,
            rows: Vec::new(),
        };
        for file in &self.policies.local().files {
            list.add_file(file);
        }
        let global = self.policies.global().unwrap_or_default();
        for filter in global.filters.iter().filter(|filter| filter.is_enabled) {
            list.add(
                &format!("upstream#{}", filter.id),
                "global config",
                "filter",
                Value::Null,
            );
        }

        let held = self.policies.all_held(Instant::now()).into_iter();
        let by_id: BTreeMap<_, _> = held
            .map(|(_, project, _)| (project.scoping.project_id, project))
            .collect();
        for project in by_id.values().take(MAX_PROJECTS) {
            list.add_project(project);
        }
        json!({"now_ms": time::millis(now), "rules": list.rows})
    }
}
