//! Finds slips in a rule file that would otherwise make a rule silently do nothing.
//!
//! Keys and fixed words are checked against the JSON Schema that editors get too. A field path may
//! name anything in a payload, so it is refused only where it is a near miss of a known one.

use std::sync::LazyLock;

use serde_json::Value;

use crate::spelling::{near_miss, suggestion};

pub(crate) const SCHEMA: &str = include_str!("rules.schema.json");

/// The known names below each path. Paths inside `any` and `all` are checked under their list's.
const FIELDS: [(&str, &str); 16] = [
    ("", "event trace span log trace_metric"),
    (
        "event",
        "breadcrumbs breakdowns contexts csp culprit debug_meta dist duration environment event_id exception exceptions
         extra fingerprint level logentry logger measurements message modules platform release request sdk sentry_user
         server_name spans stacktrace start_timestamp tags threads timestamp transaction transaction_info type urls user",
    ),
    ("event.user", "data email geo id ip_address name segment username"),
    ("event.request", "cookies data env fragment headers method query_string url"),
    ("event.sdk", "integrations name packages version"),
    ("event.logentry", "formatted message params"),
    ("event.release", "build package version"),
    ("event.exception", "values"),
    ("event.exception.values", "mechanism module stacktrace thread_id ty type value"),
    ("event.debug_meta", "images sdk_info"),
    ("event.debug_meta.images", "arch code_file code_id debug_checksum debug_file debug_id image_addr image_size image_vmaddr type"),
    ("trace", "environment release replay_id transaction user"),
    ("trace.user", "id segment"),
    (
        "span",
        "attributes data description duration exclusive_time is_segment measurements name op origin parent_span_id
         sentry_tags span_id status tags trace_id was_transaction",
    ),
    ("log", "attributes body level span_id timestamp trace_id"),
    ("trace_metric", "attributes name type unit value"),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Fault {
    /// Names and indexes from the top of the file.
    pub key: Vec<String>,
    pub problem: String,
}

impl Fault {
    pub(super) fn at(dotted_key: &str, problem: impl ToString) -> Self {
        Self {
            key: dotted_key
                .split('.')
                .filter(|name| !name.is_empty())
                .map(String::from)
                .collect(),
            problem: problem.to_string(),
        }
    }

    fn within(mut self, name: impl ToString) -> Self {
        self.key.insert(0, name.to_string());
        self
    }
}

pub(super) fn check(source: &Value) -> Result<(), Fault> {
    static PARSED: LazyLock<Value> =
        LazyLock::new(|| serde_json::from_str(SCHEMA).unwrap_or_default());
    conforms(source, &PARSED, &PARSED, "")?;
    for selector in source["piiConfig"]["applications"]
        .as_object()
        .into_iter()
        .flat_map(|applications| applications.keys())
    {
        let paths = selector
            .split(|c: char| " ()!~&|".contains(c))
            .filter(|path| path.contains('.'));
        let as_field = |path: &str| {
            format!(
                "event.{}",
                path.replace("$http.", "request.")
                    .trim_start_matches('$')
                    .to_lowercase()
            )
        };
        let slip = paths.filter(|path| {
            !path.starts_with('$')
                || ["$user.", "$request.", "$http."]
                    .iter()
                    .any(|known| path.starts_with(known))
        });
        if let Some(problem) = slip
            .filter_map(|path| check_path(&as_field(path)).err())
            .next()
        {
            let problem = format!(
                "{} If the key is meant as written, put it in single quotes.",
                problem.problem
            );
            return Err(Fault::at("", problem)
                .within(selector)
                .within("applications")
                .within("piiConfig"));
        }
    }
    Ok(())
}

/// `list` is the path of the list whose elements a condition reads, if it is inside `any` or `all`.
fn conforms(value: &Value, schema: &Value, root: &Value, list: &str) -> Result<(), Fault> {
    let reference = schema["$ref"].as_str().unwrap_or_default();
    let schema = root
        .pointer(reference.trim_start_matches('#'))
        .filter(|_| !reference.is_empty())
        .unwrap_or(schema);
    let allowed = |name: &str| {
        schema["type"].is_null()
            || schema["type"] == name
            || schema["type"]
                .as_array()
                .is_some_and(|all| all.contains(&name.into()))
    };
    let type_name = type_name(value);
    let mut inner_list = list.to_owned();
    if !value.is_null() && !allowed(type_name) {
        return Err(Fault::at(
            "",
            format!(
                "expected {}, not {type_name}",
                schema["type"].to_string().replace('"', "")
            ),
        ));
    }
    if let (Some(words), Some(word)) = (schema["enum"].as_array(), value.as_str())
        && !words.contains(value)
    {
        let words: Vec<_> = words.iter().filter_map(Value::as_str).collect();
        let hint = Some(suggestion(word, words.iter().copied())).filter(|hint| !hint.is_empty());
        return Err(Fault::at(
            "",
            format!(
                "unknown value `{word}`{}",
                hint.unwrap_or_else(|| format!("; expected one of {}", words.join(", ")))
            ),
        ));
    }
    match (schema["format"].as_str(), value.as_str()) {
        (Some("field-path"), Some(path)) => {
            check_path(format!("{list}.{path}").trim_start_matches('.'))?
        }
        (Some("throttle-key"), Some(path)) if path.contains('.') => check_path(path)?,
        (Some("throttle-key"), Some(word))
            if !["fingerprint", "release", "key", "ip"].contains(&word) =>
        {
            let hint = suggestion(word, ["fingerprint", "release", "key", "ip"]);
            return Err(Fault::at(
                "",
                format!(
                    "`{word}` is none of fingerprint, release, key and ip, and no field path{hint}"
                ),
            ));
        }
        _ => {}
    }
    if let (Some("any" | "all"), Some(name)) = (value["op"].as_str(), value["name"].as_str()) {
        inner_list = format!("{list}.{name}");
    }
    for (index, element) in value.as_array().into_iter().flatten().enumerate() {
        conforms(element, &schema["items"], root, list).map_err(|fault| fault.within(index))?;
    }
    for (name, member) in value.as_object().into_iter().flatten() {
        let member_schema = schema["properties"]
            .get(name)
            .unwrap_or(&schema["additionalProperties"]);
        if *member_schema == false {
            let known = schema["properties"]
                .as_object()
                .into_iter()
                .flat_map(|known| known.keys().map(String::as_str));
            return Err(
                Fault::at("", format!("unknown key{}", suggestion(name, known))).within(name),
            );
        }
        conforms(
            member,
            member_schema,
            root,
            if name == "inner" { &inner_list } else { list },
        )
        .map_err(|fault| fault.within(name))?;
    }
    Ok(())
}

fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

fn check_path(path: &str) -> Result<(), Fault> {
    let mut parent = String::new();
    for name in path.split('.') {
        let Some((_, known)) = FIELDS.iter().find(|(known, _)| *known == parent) else {
            break;
        };
        // Only payloads can hold more than is listed.
        let is_closed = parent.is_empty() || parent.starts_with("trace.") || parent == "trace";
        let is_slip =
            || !name.contains('\'') && near_miss(name, known.split_whitespace()).is_some();
        if !known.split_whitespace().any(|known| known == name) && (is_closed || is_slip()) {
            let hint = match suggestion(name, known.split_whitespace()) {
                hint if hint.is_empty() && parent.is_empty() => {
                    format!("; a path starts with its root, as in `event.{path}`")
                }
                hint => hint,
            };
            return Err(Fault::at("", format!("unknown field `{name}`{hint}")));
        }
        parent = format!("{parent}.{name}")
            .trim_start_matches('.')
            .to_owned();
    }
    Ok(())
}
