//! Finds mistakes in a rule file that would otherwise make a rule silently do nothing.
//!
//! Keys and fixed words are checked against the JSON Schema that editors get too. A field path may
//! name anything in a payload, so it is refused only where it is a near miss of a known one.

use std::sync::LazyLock;

use serde_json::Value;

use crate::spelling::{near_miss, suggestion};

/// The known names below each path. Paths inside `any` and `all` are checked under their list's.
const FIELDS: [(&str, &str); 17] = [
    ("", "event trace span log trace_metric envelope"),
    ("envelope", "client_ip"),
    (
        "event",
        "breadcrumbs breakdowns contexts csp culprit debug_meta dist duration environment event_id
         exception exceptions extra fingerprint level logentry logger measurements message modules
         platform release request sdk sentry_user server_name spans stacktrace start_timestamp tags
         threads timestamp transaction transaction_info type urls user",
    ),
    (
        "event.user",
        "data email geo id ip_address name segment username",
    ),
    (
        "event.request",
        "cookies data env fragment headers method query_string url",
    ),
    ("event.sdk", "integrations name packages version"),
    ("event.logentry", "formatted message params"),
    ("event.release", "build package version"),
    ("event.exception", "values"),
    (
        "event.exception.values",
        "mechanism module stacktrace thread_id ty type value",
    ),
    ("event.debug_meta", "images sdk_info"),
    (
        "event.debug_meta.images",
        "arch code_file code_id debug_checksum debug_file debug_id image_addr image_size
         image_vmaddr type",
    ),
    ("trace", "environment release replay_id transaction user"),
    ("trace.user", "id segment"),
    (
        "span",
        "attributes data description duration exclusive_time is_segment measurements name op origin
         parent_span_id sentry_tags span_id status tags trace_id was_transaction",
    ),
    ("log", "attributes body level span_id timestamp trace_id"),
    ("trace_metric", "attributes name type unit value"),
];

const THROTTLE_KEYS: [&str; 4] = ["fingerprint", "release", "key", "ip"];

static SCHEMA: LazyLock<Value> = LazyLock::new(super::schema);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{problem}")]
pub(crate) struct RuleFileError {
    /// The names and indexes that lead from the top of the file to the error.
    pub key: Vec<String>,
    pub problem: String,
}

impl RuleFileError {
    fn new(problem: String) -> Self {
        Self {
            key: Vec::new(),
            problem,
        }
    }

    pub(super) fn at(dotted_key: &str, problem: impl ToString) -> Self {
        let names = dotted_key.split('.').filter(|name| !name.is_empty());
        Self {
            key: names.map(String::from).collect(),
            problem: problem.to_string(),
        }
    }

    fn within(mut self, name: impl ToString) -> Self {
        self.key.insert(0, name.to_string());
        self
    }
}

pub(super) fn check(source: &Value) -> Result<(), RuleFileError> {
    check_value(source, &SCHEMA, "")?;
    let applications = source["piiConfig"]["applications"].as_object();
    for (selector, _) in applications.into_iter().flatten() {
        if let Err(error) = check_selector(selector) {
            return Err(RuleFileError {
                key: vec!["piiConfig".into(), "applications".into(), selector.clone()],
                problem: format!(
                    "{error} If the key is meant as written, put it in single quotes."
                ),
            });
        }
    }
    Ok(())
}

/// Checks those paths of a selector that can be read as fields of an event.
fn check_selector(selector: &str) -> Result<(), RuleFileError> {
    for path in selector.split(|c: char| " ()!~&|".contains(c)) {
        let types = ["$user.", "$request.", "$http."];
        let is_field = !path.starts_with('$') || types.iter().any(|name| path.starts_with(name));
        if is_field && path.contains('.') {
            let path = path.replace("$http.", "request.").to_lowercase();
            check_path(&format!("event.{}", path.trim_start_matches('$')))?;
        }
    }
    Ok(())
}

/// Checks a value and all that it holds against `schema`.
///
/// Inside `any` or `all`, `list` is the path of the list whose elements a condition reads.
fn check_value(value: &Value, schema: &Value, list: &str) -> Result<(), RuleFileError> {
    let schema = resolve(schema, value);
    check_type(value, &schema["type"])?;
    if let Some(text) = value.as_str() {
        check_enum(text, schema)?;
        check_format(text, schema, list)?;
    }
    for (index, element) in value.as_array().into_iter().flatten().enumerate() {
        check_value(element, &schema["items"], list).map_err(|error| error.within(index))?;
    }
    let inner_list = match (value["op"].as_str(), value["name"].as_str()) {
        (Some("any" | "all"), Some(name)) => format!("{list}.{name}"),
        _ => list.to_owned(),
    };
    for (name, member) in value.as_object().into_iter().flatten() {
        let list = if name == "inner" { &inner_list } else { list };
        let schema = member_schema(schema, name)?;
        check_value(member, schema, list).map_err(|error| error.within(name))?;
    }
    Ok(())
}

/// Follows references, and chooses among alternatives by the type of `value`.
fn resolve<'a>(schema: &'a Value, value: &Value) -> &'a Value {
    if let Some(reference) = schema["$ref"].as_str()
        && let Some(target) = SCHEMA.pointer(reference.trim_start_matches('#'))
    {
        return resolve(target, value);
    }
    let mut choices = schema["anyOf"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|choice| resolve(choice, value));
    let fitting = choices
        .clone()
        .find(|choice| check_type(value, &choice["type"]).is_ok());
    fitting.or_else(|| choices.next()).unwrap_or(schema)
}

fn member_schema<'a>(schema: &'a Value, name: &str) -> Result<&'a Value, RuleFileError> {
    let properties = &schema["properties"];
    let member = properties
        .get(name)
        .unwrap_or(&schema["additionalProperties"]);
    if *member != false {
        return Ok(member);
    }
    let known = properties.as_object().into_iter().flatten();
    let hint = suggestion(name, known.map(|(name, _)| name.as_str()));
    Err(RuleFileError::new(format!("unknown key{hint}")).within(name))
}

fn check_type(value: &Value, expected: &Value) -> Result<(), RuleFileError> {
    let found = type_name(value);
    let fits = |name: &Value| name == found || (name == "integer" && value.is_number());
    let is_allowed = match expected {
        Value::Null => true,
        Value::Array(names) => names.iter().any(fits),
        name => fits(name),
    };
    if is_allowed || value.is_null() {
        return Ok(());
    }
    let expected = expected
        .to_string()
        .replace(r#","null""#, "")
        .replace(['"', '[', ']'], "")
        .replace(',', " or ")
        .replace("integer", "number");
    Err(RuleFileError::new(format!(
        "expected {expected}, not {found}"
    )))
}

fn check_enum(word: &str, schema: &Value) -> Result<(), RuleFileError> {
    let Some(words) = schema["enum"].as_array() else {
        return Ok(());
    };
    let words: Vec<_> = words.iter().filter_map(Value::as_str).collect();
    if words.contains(&word) {
        return Ok(());
    }
    let mut hint = suggestion(word, words.iter().copied());
    if hint.is_empty() {
        hint = format!("; expected one of {}", words.join(", "));
    }
    Err(RuleFileError::new(format!("unknown value `{word}`{hint}")))
}

fn check_format(text: &str, schema: &Value, list: &str) -> Result<(), RuleFileError> {
    match schema["format"].as_str() {
        Some("field-path") => check_path(format!("{list}.{text}").trim_start_matches('.')),
        Some("throttle-key") if text.contains('.') => check_path(text),
        Some("throttle-key") if !THROTTLE_KEYS.contains(&text) => {
            let hint = suggestion(text, THROTTLE_KEYS);
            Err(RuleFileError::new(format!(
                "`{text}` is none of fingerprint, release, key and ip, and no field path{hint}"
            )))
        }
        _ => Ok(()),
    }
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

fn check_path(path: &str) -> Result<(), RuleFileError> {
    let mut parent = String::new();
    for name in path.split('.') {
        let Some((_, known)) = FIELDS.iter().find(|(known, _)| *known == parent) else {
            break;
        };
        // Only payloads can hold more than is listed.
        let is_closed =
            matches!(parent.as_str(), "" | "envelope" | "trace") || parent.starts_with("trace.");
        let is_misspelt =
            || !name.contains('\'') && near_miss(name, known.split_whitespace()).is_some();
        let is_known = known.split_whitespace().any(|known| known == name);
        if !is_known && (is_closed || is_misspelt()) {
            let mut hint = suggestion(name, known.split_whitespace());
            if hint.is_empty() && parent.is_empty() {
                hint = format!("; a path starts with its root, as in `event.{path}`");
            }
            return Err(RuleFileError::new(format!("unknown field `{name}`{hint}")));
        }
        parent = format!("{parent}.{name}")
            .trim_start_matches('.')
            .to_owned();
    }
    Ok(())
}
