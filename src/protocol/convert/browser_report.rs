//! Any report of the browsers' Reporting API, as a log.

use std::time::SystemTime;

use serde_json::{Value, json};

use super::{Attributes, network_error, snake_case};
use crate::protocol::{random_uuid, time};

/// Converts one report. Returns `None` if it is not JSON or has no type.
pub(crate) fn to_log(text: &[u8], received_at: SystemTime) -> Option<Value> {
    let report: Value = serde_json::from_slice(text).ok()?;
    let kind = report["type"].as_str()?;
    if kind == "network-error" {
        return network_error::to_log(text, received_at);
    }

    let mut attributes = Attributes::default();
    attributes.set("sentry.origin", "auto.browser_report");
    attributes.set("browser.report.type", kind);
    attributes.set("url.full", report["url"].clone());
    attributes.set("user_agent.original", report["user_agent"].clone());
    for (name, value) in report["body"].as_object().into_iter().flatten() {
        attributes.set(
            &format!("browser.report.{}", snake_case(name)),
            value.clone(),
        );
    }

    let age_seconds = report["age"].as_f64().unwrap_or(0.0) / 1000.0;
    Some(json!({
        "timestamp": time::round(time::seconds(received_at) - age_seconds),
        "trace_id": random_uuid().simple().to_string(),
        "level": if kind == "crash" { "error" } else { "warn" },
        "body": report["body"]["message"].as_str().unwrap_or(kind),
        "attributes": attributes.0,
    }))
}
