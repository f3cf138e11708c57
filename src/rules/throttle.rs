//! Throttles: at most so many items per window, for each distinct value of some fields.

use std::net::IpAddr;

use serde::Deserialize;

use super::counters::Counter;
use super::{Condition, FieldValue, Fields};
use crate::json::NodeRef;
use crate::protocol::{Category, ProjectKey};

#[derive(Debug, Clone, Deserialize)]
pub(crate) struct Throttle {
    pub id: String,
    pub by: Vec<String>,
    pub limit: u64,
    /// In seconds.
    pub window: u32,
    #[serde(default)]
    pub condition: Option<Condition>,
    #[serde(default = "errors_only")]
    pub categories: Vec<String>,
}

fn errors_only() -> Vec<String> {
    vec![Category::Error.name().to_owned()]
}

/// An item, as a throttle sees it.
pub(crate) struct Throttled<'a> {
    pub category: Category,
    pub fields: &'a dyn Fields,
    /// The normalised payload.
    pub payload: NodeRef<'a>,
    pub release: Option<&'a str>,
    pub key: ProjectKey,
    pub project_id: Option<u64>,
    pub address: Option<IpAddr>,
}

impl Throttle {
    /// The counter that `item` must claim, if the throttle applies to it. Projects never share one.
    pub fn counter(&self, item: &Throttled<'_>) -> Option<Counter> {
        let applies = self
            .categories
            .iter()
            .any(|name| name == item.category.name())
            && self
                .condition
                .as_ref()
                .is_none_or(|condition| condition.matches(item.fields));
        let value = |by: &String| match by.as_str() {
            "fingerprint" => fingerprint(item.payload),
            "release" => item.release.unwrap_or_default().to_owned(),
            "key" => item.key.to_string(),
            "ip" => item
                .address
                .map(|address| address.to_string())
                .unwrap_or_default(),
            path => match item.fields.get(path) {
                Some(FieldValue::Str(text)) => text.into_owned(),
                Some(FieldValue::Id(digits)) => digits,
                Some(FieldValue::Bool(value)) => value.to_string(),
                Some(FieldValue::Integer(number)) => number.to_string(),
                Some(FieldValue::Float(number)) => number.to_string(),
                Some(FieldValue::Container) | None => String::new(),
            },
        };
        applies.then(|| {
            let project = item
                .project_id
                .map_or_else(|| item.key.to_string(), |id| id.to_string());
            let values: Vec<_> = self.by.iter().map(value).collect();
            let parts = ["throttle", &self.id, &project]
                .into_iter()
                .chain(values.iter().map(String::as_str));
            Counter::new(parts, self.limit, self.window)
        })
    }
}

/// What repeats of one error have in common: the SDK's fingerprint, else the exception types and
/// in-app frames, else the message without its numbers and ids.
fn fingerprint(payload: NodeRef<'_>) -> String {
    let stated: Vec<_> = payload
        .get("fingerprint")
        .into_iter()
        .flat_map(NodeRef::elements)
        .collect();
    let part = |part: &NodeRef<'_>| match part.as_str() {
        Some(text) if text.replace(' ', "") == "{{default}}" => derived_fingerprint(payload),
        _ => part.to_json().into_owned(),
    };
    if stated.is_empty() {
        derived_fingerprint(payload)
    } else {
        stated.iter().map(part).collect::<Vec<_>>().join("\n")
    }
}

fn derived_fingerprint(payload: NodeRef<'_>) -> String {
    let mut lines = Vec::new();
    for exception in payload
        .at(&["exception", "values"])
        .into_iter()
        .flat_map(NodeRef::elements)
    {
        lines.extend(exception.str("type").map(String::from));
        let frames = exception
            .at(&["stacktrace", "frames"])
            .into_iter()
            .flat_map(NodeRef::elements);
        let own =
            frames.filter(|frame| frame.get("in_app").and_then(NodeRef::as_bool) == Some(true));
        let before = lines.len();
        lines.extend(own.map(|frame| {
            let place = frame
                .str("module")
                .or_else(|| frame.str("filename"))
                .unwrap_or_default();
            format!("{place} {}", frame.str("function").unwrap_or_default())
        }));
        if lines.len() == before {
            lines.extend(exception.str("value").as_deref().map(without_numbers));
        }
    }
    if lines.is_empty() {
        let message = payload
            .get("logentry")
            .and_then(|entry| entry.str("message").or_else(|| entry.str("formatted")));
        let others = || {
            ["body", "name", "transaction"]
                .into_iter()
                .find_map(|key| payload.str(key))
        };
        lines.extend(message.or_else(others).as_deref().map(without_numbers));
    }
    lines.join("\n")
}

/// Drops every word with a digit in it. A dash joins words, so that an id goes whole.
fn without_numbers(text: &str) -> String {
    let words = text.split(|c: char| !c.is_alphanumeric() && c != '-');
    words
        .filter(|word| !word.is_empty() && !word.contains(|c: char| c.is_ascii_digit()))
        .collect::<Vec<_>>()
        .join(" ")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::json::Document;

    #[test]
    fn repeats_share_a_fingerprint() {
        let of = |event: serde_json::Value| {
            fingerprint(
                Document::parse(event.to_string().as_bytes())
                    .unwrap()
                    .root(),
            )
        };
        let message = |text| json!({"logentry": {"formatted": text}});
        let crash = |value, function, line| {
            let frames = json!([{"function": value}, {"function": function, "lineno": line, "in_app": true}]);
            json!({"exception": {"values": [{"type": "E", "value": value, "stacktrace": {"frames": frames}}]}})
        };
        for (a, b, is_same) in [
            (
                message("order 17 of 9ec79c33-ec99-abcd failed"),
                message("order 2.5 of 00000000-aaaa-bbbb failed"),
                true,
            ),
            (message("order failed"), message("order late"), false),
            (crash("x", "pay", 1), crash("y", "pay", 2), true),
            (crash("x", "pay", 1), crash("x", "ship", 1), false),
            (
                json!({"fingerprint": ["db"], "transaction": "a"}),
                json!({"fingerprint": ["db"], "transaction": "b"}),
                true,
            ),
            (
                json!({"fingerprint": ["{{ default }}"], "transaction": "a"}),
                json!({"fingerprint": ["{{ default }}"]}),
                false,
            ),
        ] {
            assert_eq!(of(a.clone()) == of(b), is_same, "{a}");
        }
    }
}
