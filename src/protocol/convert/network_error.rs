//! Network Error Logging reports, as logs.

use std::time::SystemTime;

use serde_json::{Value, json};

use super::Attributes;
use crate::protocol::{random_uuid, time};

pub(crate) fn to_log(report: &[u8], received_at: SystemTime) -> Option<Value> {
    let report: Value = serde_json::from_slice(report).ok()?;
    let (body, error) = (&report["body"], report["body"]["type"].as_str()?);
    let url = report["url"]
        .as_str()
        .and_then(|url| url::Url::parse(url).ok());
    let (protocol, version) = match body["protocol"].as_str().unwrap_or_default() {
        "h2" => ("http", Some("2")),
        "h3" => ("http", Some("3")),
        other => other
            .split_once('/')
            .map_or((other, None), |(name, version)| (name, Some(version))),
    };
    let mut attributes = Attributes::default();
    for (name, value) in [
        ("sentry.origin", json!("auto.http.browser_report.nel")),
        ("browser.report.type", json!("network-error")),
        ("url.full", report["url"].clone()),
        (
            "url.domain",
            json!(url.as_ref().and_then(url::Url::host_str)),
        ),
        ("http.request.duration", body["elapsed_time"].clone()),
        ("http.request.method", body["method"].clone()),
        ("http.request.header.referer", body["referrer"].clone()),
        ("http.response.status_code", body["status_code"].clone()),
        (
            "network.protocol.name",
            json!(Some(protocol).filter(|name| !name.is_empty())),
        ),
        ("network.protocol.version", json!(version)),
        ("server.address", body["server_ip"].clone()),
        ("nel.referrer", body["referrer"].clone()),
        ("nel.phase", body["phase"].clone()),
        (
            "nel.sampling_fraction",
            json!(body["sampling_fraction"].as_f64()),
        ),
        ("nel.type", json!(error)),
    ] {
        attributes.set(name, value);
    }
    let text = match (error, body["status_code"].as_u64()) {
        ("http.error", Some(status)) => {
            format!(
                "The user agent successfully received a response, but it had a {status} status code"
            )
        }
        ("ok", _) => "The request did not result in a network error".to_owned(),
        _ => error.to_owned(),
    };
    Some(json!({
        "timestamp": time::round(time::seconds(received_at) - report["age"].as_f64().unwrap_or(0.0) / 1000.0),
        "trace_id": random_uuid().simple().to_string(),
        "level": if error == "ok" { "info" } else { "warn" },
        "body": text,
        "attributes": attributes.0,
    }))
}
