//! The lines of a Vercel log drain, as logs.

use serde_json::{Value, json};

use super::{Attributes, Batch, BatchError, snake_case};
use crate::json;
use crate::protocol::{parse_span_id, parse_uuid, random_uuid};

/// This is the default size limit of one log. A longer line is skipped, because as a tree it could
/// take forty times its size.
const MAX_LINE_BYTES: usize = 1 << 20;

/// Reads a JSON array, or one object a line. Bad lines are skipped, unless all lines are bad.
pub(crate) fn logs(body: &[u8], limit: usize) -> Result<Vec<String>, BatchError> {
    let lines: Box<dyn Iterator<Item = &[u8]>> = match json::elements(body) {
        Ok(elements) => Box::new(elements),
        Err(_) => Box::new(body.split(|&byte| byte == b'\n')),
    };
    let mut lines = lines.peekable();
    let is_empty = lines.peek().is_none();
    let mut batch = Batch::new(limit);
    for line in lines {
        if line.len() <= MAX_LINE_BYTES
            && let Ok(entry) = serde_json::from_slice(line)
            && let Some(log) = log(&entry)
        {
            batch.push(&log)?;
        }
    }
    if batch.entries.is_empty() && !is_empty {
        Err(BatchError::Malformed(
            "invalid JSON data: no line is a log".into(),
        ))
    } else {
        Ok(batch.entries)
    }
}

fn log(entry: &Value) -> Option<Value> {
    let mut attributes = Attributes::default();
    attributes.set("sentry.origin", "auto.log_drain.vercel");
    for (name, value) in entry.as_object()? {
        match name.as_str() {
            "timestamp" | "message" | "level" | "traceId" | "spanId" | "trace.id" | "span.id" => {}
            "host" => attributes.set("server.address", value.clone()),
            "environment" => attributes.set("sentry.environment", value.clone()),
            "type" => attributes.set("vercel.log_type", value.clone()),
            "proxy" => {
                for (name, value) in value.as_object().into_iter().flatten() {
                    attributes.set(&format!("vercel.proxy.{}", snake_case(name)), value.clone());
                }
            }
            _ => attributes.set(&format!("vercel.{}", snake_case(name)), value.clone()),
        }
    }
    let id = |names: [&str; 2]| names.into_iter().find_map(|name| entry[name].as_str());
    let trace_id = id(["traceId", "trace.id"]).and_then(parse_uuid);
    let level = match entry["level"].as_str() {
        Some("warning" | "warn") => "warn",
        Some(level @ ("error" | "fatal" | "debug" | "trace")) => level,
        _ => "info",
    };
    let mut log = json!({
        "timestamp": entry["timestamp"].as_f64()? / 1000.0,
        "trace_id": trace_id.unwrap_or_else(random_uuid).simple().to_string(),
        "level": level,
        "body": entry["message"].as_str().unwrap_or_default(),
        "attributes": attributes.0,
    });
    if let Some(id) = id(["spanId", "span.id"]).filter(|id| parse_span_id(id).is_some()) {
        log["span_id"] = json!(id);
    }
    Some(log)
}
