//! Converts other formats into Sentry's own. These routes are rare, so they work on plain trees.

pub(crate) mod browser_report;
pub(crate) mod form;
pub(crate) mod network_error;
pub(crate) mod otlp;
pub(crate) mod security;
pub(crate) mod unreal;
pub(crate) mod vercel;

use serde_json::{Map, Value, json};

use super::Item;
use crate::json::NewValue;

/// The item header that marks a container which Baton made, until its entries are processed.
pub(crate) const CONVERTED: &str = "baton_converted";

#[derive(Debug, thiserror::Error)]
pub(crate) enum BatchError {
    #[error("{0}")]
    Malformed(String),
    #[error("in Sentry's form, the batch is larger than {0} bytes")]
    TooLarge(usize),
}

/// Collects converted entries up to a size limit. Each entry repeats what its batch said only once,
/// so without the limit a small body could grow without bound.
struct Batch {
    entries: Vec<String>,
    size: usize,
    limit: usize,
}

impl Batch {
    fn new(limit: usize) -> Self {
        Self {
            entries: Vec::new(),
            size: 0,
            limit,
        }
    }

    fn push(&mut self, entry: &Value) -> Result<(), BatchError> {
        let text = entry.to_string();
        self.size += text.len();
        self.entries.push(text);
        if self.size <= self.limit {
            Ok(())
        } else {
            Err(BatchError::TooLarge(self.limit))
        }
    }
}

fn snake_case(name: &str) -> String {
    let mut snake = String::with_capacity(name.len());
    for character in name.chars() {
        if character.is_ascii_uppercase() {
            snake.push('_');
        }
        snake.push(character.to_ascii_lowercase());
    }
    snake
}

/// Returns whether all elements are scalars of the same JSON type.
fn is_uniform(list: &[Value]) -> bool {
    list.iter().all(|element| {
        let is_scalar = !element.is_array() && !element.is_object();
        is_scalar && std::mem::discriminant(element) == std::mem::discriminant(&list[0])
    })
}

/// Makes a container item of logs, spans or trace metrics, each of which is JSON.
pub(crate) fn container(item_type: &str, content_type: &str, entries: &[String]) -> Item {
    let count = NewValue::Unsigned(entries.len() as u64);
    Item::new(item_type, format!(r#"{{"items":[{}]}}"#, entries.join(",")))
        .with_header("content_type", content_type)
        .with_header("item_count", count)
        .with_header(CONVERTED, NewValue::Bool(true))
}

#[derive(Debug, Clone, Default)]
struct Attributes(Map<String, Value>);

impl Attributes {
    /// Sets an attribute with the type of its value. What has no such type becomes JSON text.
    fn set(&mut self, name: &str, value: impl Into<Value>) {
        let value = value.into();
        let type_name = match &value {
            Value::Null => return,
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "double",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(list) if is_uniform(list) => "array",
            Value::Array(_) | Value::Object(_) => return self.set(name, value.to_string()),
        };
        self.0
            .insert(name.to_owned(), json!({"type": type_name, "value": value}));
    }
}
