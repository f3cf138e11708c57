//! Network Error Logging reports, as logs.

use std::time::SystemTime;

use serde_json::{Value, json};

use super::Attributes;
use crate::protocol::{random_uuid, time};

/// Converts one report. Returns `None` if it is not JSON or names no error type.
pub(crate) fn to_log(report: &[u8], received_at: SystemTime) -> Option<Value> {
    let report: Value = serde_json::from_slice(report).ok()?;
    let body = &report["body"];
    let error = body["type"].as_str()?;
    let age_seconds = report["age"].as_f64().unwrap_or(0.0) / 1000.0;
    Some(json!({
        "timestamp": time::round(time::seconds(received_at) - age_seconds),
        "trace_id": random_uuid().simple().to_string(),
        "level": if error == "ok" { "info" } else { "warn" },
        "body": message(error, body["status_code"].as_u64()),
        "attributes": attributes(&report, error).0,
    }))
}

fn message(error: &str, status: Option<u64>) -> String {
    match (error, status) {
        ("http.error", Some(status)) => format!(
            "The user agent successfully received a response, but it had a {status} status code"
        ),
        ("ok", _) => "The request did not result in a network error".to_owned(),
        _ => error.to_owned(),
    }
}

fn attributes(report: &Value, error: &str) -> Attributes {
    let body = &report["body"];
    let url = report["url"]
        .as_str()
        .and_then(|url| url::Url::parse(url).ok());
    let (protocol, version) = split_protocol(body["protocol"].as_str().unwrap_or_default());

    let mut attributes = Attributes::default();
    attributes.set("sentry.origin", "auto.http.browser_report.nel");
    attributes.set("browser.report.type", "network-error");
    attributes.set("url.full", report["url"].clone());
    attributes.set("url.domain", url.as_ref().and_then(url::Url::host_str));
    attributes.set("http.request.duration", body["elapsed_time"].clone());
    attributes.set("http.request.method", body["method"].clone());
    attributes.set("http.request.header.referer", body["referrer"].clone());
    attributes.set("http.response.status_code", body["status_code"].clone());
    if !protocol.is_empty() {
        attributes.set("network.protocol.name", protocol);
    }
    attributes.set("network.protocol.version", version);
    attributes.set("server.address", body["server_ip"].clone());
    attributes.set("nel.referrer", body["referrer"].clone());
    attributes.set("nel.phase", body["phase"].clone());
    attributes.set("nel.sampling_fraction", body["sampling_fraction"].as_f64());
    attributes.set("nel.type", error);
    attributes
}

/// Splits a protocol such as `h2` or `http/1.1` into its name and its version.
fn split_protocol(protocol: &str) -> (&str, Option<&str>) {
    match protocol {
        "h2" => ("http", Some("2")),
        "h3" => ("http", Some("3")),
        _ => match protocol.split_once('/') {
            Some((name, version)) => (name, Some(version)),
            None => (protocol, None),
        },
    }
}
