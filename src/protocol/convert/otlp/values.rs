//! OTLP's attributes and values, as Sentry's.

use serde_json::{Value, json};

use super::message::{Field, Node};
use crate::protocol::convert::Attributes;

/// Values nest no deeper than this. What lies below is left out.
const MAX_DEPTH: usize = 32;
/// One attribute, with all that it holds, has no more values than this. Nor has one record more
/// attributes, events or links.
pub(super) const MAX_VALUES: usize = 10_000;

const VALUES: Field = Field(1, "values");
const KEY: Field = Field(1, "key");
const VALUE: Field = Field(2, "value");

/// Converts an `AnyValue`.
pub(super) fn plain(any: Option<Node<'_>>) -> Value {
    let mut room = MAX_VALUES;
    any.and_then(|any| convert(any, 0, &mut room))
        .unwrap_or_default()
}

fn convert(any: Node<'_>, depth: usize, room: &mut usize) -> Option<Value> {
    *room = room.checked_sub(1)?;
    if let Some(text) = any.get(Field(1, "stringValue")) {
        return Some(json!(text.as_text()?));
    }
    if let Some(flag) = any.get(Field(2, "boolValue")) {
        return Some(json!(flag.as_bool()?));
    }
    if let Some(integer) = any.get(Field(3, "intValue")) {
        return integer
            .as_signed()
            .map(Value::from)
            .or_else(|| integer.as_float().map(float));
    }
    if let Some(double) = any.get(Field(4, "doubleValue")) {
        return double.as_float().map(float);
    }
    if let Some(bytes) = any.get(Field(7, "bytesValue")) {
        return Some(json!(String::from_utf8_lossy(&bytes.as_bytes()?)));
    }
    if depth == MAX_DEPTH {
        return None;
    }
    if let Some(list) = any.get(Field(5, "arrayValue")) {
        return Some(
            list.all(VALUES)
                .filter_map(|element| convert(element, depth + 1, room))
                .collect(),
        );
    }
    let pairs = any.get(Field(6, "kvlistValue"))?.all(VALUES);
    Some(
        pairs
            .filter_map(|pair| Some((pair.text(KEY)?, convert(pair.get(VALUE)?, depth + 1, room)?)))
            .collect(),
    )
}

/// JSON has no number for NaN or for infinity, so those become text.
fn float(number: f64) -> Value {
    match number {
        _ if number.is_finite() => json!(number),
        f64::INFINITY => json!("Infinity"),
        f64::NEG_INFINITY => json!("-Infinity"),
        _ => json!("NaN"),
    }
}

/// Returns the names and values of a list of `KeyValue`.
pub(super) fn pairs<'a>(
    message: Node<'a>,
    field: Field,
) -> impl Iterator<Item = (std::borrow::Cow<'a, str>, Value)> {
    let all = message.all(field).take(MAX_VALUES);
    all.filter_map(|pair| Some((pair.text(KEY)?, plain(pair.get(VALUE)))))
}

impl Attributes {
    pub(super) fn add_all(&mut self, prefix: &str, message: Node<'_>, field: Field) {
        for (name, value) in pairs(message, field) {
            self.set(&format!("{prefix}{name}"), value);
        }
    }

    pub(super) fn set_text(&mut self, name: &str, message: Node<'_>, field: Field) {
        self.set(name, message.text(field).as_deref());
    }

    /// Sets a count, unless it is zero.
    pub(super) fn set_count(&mut self, name: &str, message: Node<'_>, field: Field) {
        self.set(name, Some(message.number(field)).filter(|&count| count > 0));
    }
}
