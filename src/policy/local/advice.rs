//! Finds rules that load, but can never do what they say. Earlier releases took these, so each is a
//! warning and no error.

use std::collections::HashSet;
use std::time::SystemTime;

use serde_json::Value;

use super::file::entries;
use super::lint::RuleFileError;
use crate::protocol::schema::{Pii, Shape, tables};
use crate::protocol::time;
use crate::rules::subjects::has_counterpart;

/// The roots of the paths that filters and mirrors can read.
pub(crate) const ITEM_ROOTS: &[&str] = &["event", "span", "log", "trace_metric", "envelope"];
const SPAN_ROOTS: &[&str] = &["event", "span", "envelope"];

const LISTS: [&str; 8] = [
    "event.exception.values",
    "event.exception.values.stacktrace.frames",
    "event.threads.values",
    "event.stacktrace.frames",
    "event.breadcrumbs.values",
    "event.spans",
    "event.debug_meta.images",
    "event.sdk.packages",
];
/// Fields that Baton holds as text, whatever the SDK has sent. One that ends in a dot is a prefix.
const TEXT_FIELDS: [&str; 14] = [
    "event.release",
    "event.environment",
    "event.dist",
    "event.transaction",
    "event.server_name",
    "event.message",
    "event.user.id",
    "event.user.username",
    "event.sdk.version",
    "event.contexts.browser.version",
    "event.tags.",
    "event.request.headers.",
    "trace.",
    "envelope.",
];
const NUMBER_FIELDS: [&str; 3] = ["event.duration", "span.duration", "span.exclusive_time"];

#[derive(Default)]
struct Advisor(Vec<RuleFileError>);

/// Returns a warning for each part of a valid rule file that cannot act.
pub(crate) fn advise(source: &Value, now: SystemTime) -> Vec<RuleFileError> {
    let mut advisor = Advisor::default();
    advisor.check_filters(source);
    advisor.check_sampling(source, now);
    advisor.check_throttles(source);
    advisor.check_scrubbing(source);
    advisor.check_redaction(&source["redact"]);
    for (key, rule) in entries(source, "keepTraces.rules") {
        advisor.check_condition(
            &rule["condition"],
            &format!("{key}.condition"),
            SPAN_ROOTS,
            "",
        );
    }
    for (key, rule) in entries(source, "metricExtraction.metrics") {
        let roots = if rule["category"] == "span" {
            SPAN_ROOTS
        } else {
            &["event"][..]
        };
        advisor.check_condition(&rule["condition"], &format!("{key}.condition"), roots, "");
        if rule["field"].is_null()
            && !rule["mri"]
                .as_str()
                .is_some_and(|name| name.starts_with("c:"))
        {
            advisor.warn(&key, "only a counter can do without `field`");
        }
    }
    advisor.0
}

/// Returns a warning for each part of a condition that cannot hold. The keys start at `key`.
pub(crate) fn advise_on_condition(
    condition: &Value,
    key: &str,
    roots: &[&str],
) -> Vec<RuleFileError> {
    let mut advisor = Advisor::default();
    advisor.check_condition(condition, key, roots, "");
    advisor.0
}

fn is_empty_list(value: &Value) -> bool {
    value.as_array().is_some_and(Vec::is_empty)
}

fn holds_always(condition: &Value) -> bool {
    condition.is_null() || (condition["op"] == "and" && is_empty_list(&condition["inner"]))
}

/// Returns the paths that a condition reads from the item itself.
fn paths_in(condition: &Value) -> Vec<&str> {
    match (condition["name"].as_str(), &condition["inner"]) {
        (Some(path), _) => vec![path],
        (None, Value::Array(inner)) => inner.iter().flat_map(paths_in).collect(),
        (None, inner @ Value::Object(_)) => paths_in(inner),
        (None, _) => Vec::new(),
    }
}

impl Advisor {
    fn warn(&mut self, key: &str, problem: impl ToString) {
        self.0.push(RuleFileError::at(key, problem));
    }

    /// Inside `any` or `all`, `list` is the path of the list, with a dot after it.
    fn check_condition(&mut self, condition: &Value, key: &str, roots: &[&str], list: &str) {
        let mut inner_list = list.to_owned();
        if let Some(name) = condition["name"].as_str() {
            let path = format!("{list}{name}");
            self.check_path(&path, &format!("{key}.name"), roots, list);
            self.check_value(condition, &path, &format!("{key}.value"));
            inner_list = format!("{path}.");
        }
        match &condition["inner"] {
            Value::Array(inner) if inner.is_empty() && condition["op"] == "or" => self.warn(
                key,
                "`or` of nothing never holds; `and` of nothing always does",
            ),
            Value::Array(inner) => {
                for (index, one) in inner.iter().enumerate() {
                    self.check_condition(one, &format!("{key}.inner.{index}"), roots, list);
                }
            }
            inner @ Value::Object(_) => {
                self.check_condition(inner, &format!("{key}.inner"), roots, &inner_list)
            }
            _ => {}
        }
    }

    fn check_path(&mut self, path: &str, key: &str, roots: &[&str], list: &str) {
        let (root, below) = path.split_once('.').unwrap_or((path, ""));
        if list.is_empty() && !roots.contains(&root) {
            let wanted: Vec<_> = roots.iter().map(|root| format!("`{root}.*`")).collect();
            return self.warn(
                key,
                format!(
                    "this kind of rule cannot see `{path}`; it reads only {}",
                    wanted.join(", ")
                ),
            );
        }
        for known in LISTS.into_iter().filter(|known| known.len() >= list.len()) {
            if let Some(member) = path
                .strip_prefix(known)
                .and_then(|rest| rest.strip_prefix('.'))
                && !member.starts_with(|c: char| c.is_ascii_digit())
            {
                let name = &known[list.len()..];
                return self.warn(key, format!("`{known}` is a list; write `{{op: any, name: {name}, inner: {{name: {member}, …}}}}`"));
            }
        }
        if below.starts_with("attributes.") && !path.ends_with(".value") && !path.ends_with(".type")
        {
            self.warn(
                key,
                format!("an attribute is an object; write `{path}.value`"),
            );
        }
    }

    fn check_value(&mut self, condition: &Value, path: &str, key: &str) {
        let operator = condition["op"].as_str().unwrap_or_default();
        let value = &condition["value"];
        let values = value
            .as_array()
            .map_or(std::slice::from_ref(value), Vec::as_slice);
        let is_text = TEXT_FIELDS
            .iter()
            .any(|field| path == *field || (field.ends_with('.') && path.starts_with(field)));
        let is_ordered = matches!(operator, "gt" | "gte" | "lt" | "lte");

        if is_empty_list(value) {
            self.warn(key, "nothing matches an empty list");
        } else if is_text
            && let Some(other) = values
                .iter()
                .find(|value| value.is_number() || value.is_boolean())
        {
            let text = if let Value::Bool(flag) = other {
                if *flag {
                    "True".to_owned()
                } else {
                    "False".to_owned()
                }
            } else {
                other.to_string()
            };
            self.warn(
                key,
                format!("`{path}` is text, so it never equals {other}; write \"{text}\" in quotes"),
            );
        } else if NUMBER_FIELDS.contains(&path) && values.iter().any(Value::is_string) {
            self.warn(
                key,
                format!(
                    "`{path}` is a number of milliseconds; write the value without quotes or a unit"
                ),
            );
        } else if is_ordered && !value.is_number() && !value.is_string() {
            self.warn(
                key,
                format!("`{operator}` compares with one number or text"),
            );
        } else if is_ordered && path.ends_with("release") {
            self.warn(key, format!("`{operator}` orders releases as text, so 2.10 comes before 2.9; use `op: release`"));
        } else if operator == "eq"
            && values.iter().any(|value| {
                value.as_str().is_some_and(|text| {
                    text.starts_with('*') || text.ends_with('*') && !text.ends_with("/*")
                })
            })
        {
            self.warn(key, "`eq` takes `*` as it is; use `op: glob` for a pattern");
        }
    }

    fn check_filters(&mut self, source: &Value) {
        for (key, filter) in entries(source, "filterSettings.generic.filters") {
            self.check_condition(
                &filter["condition"],
                &format!("{key}.condition"),
                ITEM_ROOTS,
                "",
            );
        }
        for (name, list) in [
            ("legacyBrowsers", "options"),
            ("releases", "releases"),
            ("errorMessages", "patterns"),
            ("ignoreTransactions", "patterns"),
            ("clientIps", "blacklistedIps"),
            ("csp", "disallowedSources"),
        ] {
            let filter = &source["filterSettings"][name];
            if filter.is_object()
                && filter["isEnabled"] != false
                && filter[list].as_array().is_none_or(Vec::is_empty)
            {
                self.warn(
                    &format!("filterSettings.{name}"),
                    format!("it drops nothing until `{list}` lists something"),
                );
            }
        }
    }

    fn check_sampling(&mut self, source: &Value, now: SystemTime) {
        let mut ids = HashSet::new();
        let mut decided_types = HashSet::new();
        for (key, rule) in
            entries(source, "sampling.rules").chain(entries(source, "sampling.rulesV2"))
        {
            let rule_type = rule["type"].as_str().unwrap_or_default();
            let roots = match rule_type {
                "trace" | "project" => &["trace"][..],
                "error" => &["event", "envelope"],
                _ => SPAN_ROOTS,
            };
            self.check_condition(&rule["condition"], &format!("{key}.condition"), roots, "");
            let lacks_counterpart = |path: &&str| {
                path.strip_prefix("event.")
                    .is_some_and(|below| !has_counterpart(below))
            };
            if rule_type == "transaction"
                && let Some(path) = paths_in(&rule["condition"])
                    .into_iter()
                    .find(lacks_counterpart)
            {
                self.warn(&format!("{key}.condition"), format!("streamed spans have no `{path}`, so the rule skips them; `span.attributes.<name>.value` reads their attributes"));
            }

            let value_type = rule["samplingValue"]["type"]
                .as_str()
                .unwrap_or("sampleRate");
            let value = rule["samplingValue"]["value"]
                .as_f64()
                .or(rule["sampleRate"].as_f64());
            if let Some(rate) =
                value.filter(|rate| *rate < 0.0 || (*rate > 1.0 && value_type != "factor"))
            {
                self.warn(
                    &key,
                    format!(
                        "a rate is from 0 to 1; for {} percent, write {}",
                        rate.abs(),
                        rate.abs() / 100.0
                    ),
                );
            }
            if !ids.insert(rule["id"].as_u64()) {
                self.warn(
                    &format!("{key}.id"),
                    "an earlier rule has this id, so their hits cannot be told apart",
                );
            }
            if rule["timeRange"]["end"]
                .as_str()
                .and_then(time::parse_zoned)
                .is_some_and(|end| end <= now)
            {
                self.warn(
                    &format!("{key}.timeRange.end"),
                    "this time has passed; remove the rule",
                );
            }
            if decided_types.contains(rule_type) {
                self.warn(
                    &key,
                    "an earlier rule of this type decides for everything; move this one above it",
                );
            }
            let is_dry_run = rule["dryRun"].as_bool().or(source["dryRun"].as_bool()) == Some(true);
            if value_type == "sampleRate"
                && holds_always(&rule["condition"])
                && rule["timeRange"].is_null()
                && !is_dry_run
            {
                decided_types.insert(rule_type);
            }
        }
    }

    fn check_throttles(&mut self, source: &Value) {
        let mut ids = HashSet::new();
        for (key, throttle) in entries(source, "throttle") {
            let mut roots = vec!["event", "envelope"];
            for category in throttle["categories"].as_array().into_iter().flatten() {
                match category.as_str() {
                    Some("span" | "transaction") => roots.push("span"),
                    Some("log_item") => roots.push("log"),
                    Some("trace_metric") => roots.push("trace_metric"),
                    _ => {}
                }
            }
            self.check_condition(
                &throttle["condition"],
                &format!("{key}.condition"),
                &roots,
                "",
            );
            for path in throttle["by"]
                .as_array()
                .into_iter()
                .flatten()
                .filter_map(Value::as_str)
                .filter(|by| by.contains('.'))
            {
                self.check_path(path, &format!("{key}.by"), &roots, "");
            }
            if is_empty_list(&throttle["categories"]) {
                self.warn(
                    &format!("{key}.categories"),
                    "it counts nothing; leave the key out to count errors",
                );
            }
            if !ids.insert(throttle["id"].as_str()) {
                self.warn(
                    &format!("{key}.id"),
                    "an earlier throttle in this file has this id, so the two share their counts",
                );
            }
        }
    }

    fn check_scrubbing(&mut self, source: &Value) {
        let config = &source["piiConfig"];
        let mut used = Vec::new();
        for (selector, ids) in config["applications"].as_object().into_iter().flatten() {
            used.extend(ids.as_array().into_iter().flatten());
            let problem = if is_empty_list(ids) {
                Some("it applies no rule".to_owned())
            } else {
                selector
                    .split("||")
                    .find_map(|path| selector_problem(path.trim()))
            };
            if let Some(problem) = problem {
                self.0.push(RuleFileError {
                    key: vec!["piiConfig".into(), "applications".into(), selector.clone()],
                    problem,
                });
            }
        }
        let rules = || config["rules"].as_object().into_iter().flatten();
        for (_, rule) in rules() {
            used.extend(
                rule["rules"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .chain([&rule["rule"]]),
            );
        }
        for (id, _) in rules().filter(|(id, _)| !used.iter().any(|used| *used == *id)) {
            let problem = "no entry of `applications` names this rule".to_owned();
            self.0.push(RuleFileError {
                key: vec!["piiConfig".into(), "rules".into(), id.clone()],
                problem,
            });
        }
        if source["dryRun"] == true
            && (config.is_object() || source["datascrubbingSettings"].is_object())
        {
            self.warn(
                "dryRun",
                "scrubbing has no dry run, and does change payloads; `redact` has one",
            );
        }
    }

    fn check_redaction(&mut self, redact: &Value) {
        if redact["keyFile"].is_string() && redact["replaceWith"] != "pseudonym" {
            self.warn(
                "redact.keyFile",
                "it is not used without `replaceWith: pseudonym`",
            );
        }
        for path in redact["except"]
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(Value::as_str)
        {
            if let Some(("event" | "span" | "log" | "$event" | "$span" | "$log", below)) =
                path.split_once('.')
            {
                self.warn(
                    "redact.except",
                    format!("a path starts inside the item; write `{below}`"),
                );
            }
        }
    }
}

/// Returns why a selector that is one plain path reaches nothing that it seems to name.
fn selector_problem(path: &str) -> Option<String> {
    if let Some(below) = path.strip_prefix("event.").or(path.strip_prefix("$event.")) {
        return Some(format!(
            "a selector starts inside the event; write `{below}`"
        ));
    }
    let mut schema = &tables::EVENT;
    let mut names = path
        .split('.')
        .filter(|name| *name != "values" && *name != "*" && name.parse::<usize>().is_err())
        .peekable();
    while let Some(name) = names.next() {
        let field = schema.field_named(name)?;
        match field.shape {
            Shape::Schema(inner)
            | Shape::List(&Shape::Schema(inner))
            | Shape::Array(&Shape::Schema(inner))
                if names.peek().is_some() =>
            {
                schema = inner
            }
            Shape::Contexts if names.peek().is_some() => return None,
            _ if field.class == Pii::Never => {
                return Some(format!(
                    "no selector reaches `{path}` as a whole; name a field inside it, or use `redact`, which reaches everything"
                ));
            }
            _ => return None,
        }
    }
    None
}
