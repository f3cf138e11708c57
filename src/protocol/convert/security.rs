//! The security reports that browsers send, as events; and CSP events back as reports.

use serde_json::{Map, Value, json};

use crate::protocol::Item;

/// `None` if the item is no report of a known kind.
pub(crate) fn to_event(item: &Item) -> Option<Value> {
    let report: Value = serde_json::from_slice(item.payload()).ok()?;
    let modern = report
        .get("body")
        .filter(|_| report["type"] == "csp-violation");
    let mut event = if let Some(body) = report.get("csp-report").or(modern) {
        content_security(fields(body)?)?
    } else if let Some(body) = report.get("expect-ct-report") {
        about_host("expectct", "Expect-CT failed", fields(body)?, &["port"])?
    } else if let Some(body) = report.get("expect-staple-report") {
        about_host(
            "expectstaple",
            "Expect-Staple failed",
            fields(body)?,
            &["port", "response_status", "cert_status"],
        )?
    } else {
        report.get("known-pins")?;
        about_host(
            "hpkp",
            "Public key pinning validation failed",
            fields(&report)?,
            &["port", "include-subdomains"],
        )?
    };
    event["logger"] = "csp".into();
    for (header, key) in [
        ("sentry_release", "release"),
        ("sentry_environment", "environment"),
    ] {
        if let Some(text) = item.headers().str(header) {
            event[key] = json!(text);
        }
    }
    Some(event)
}

/// The report in the form of `report-uri`, for backends that read no other.
pub(crate) fn to_report(event: &[u8]) -> Option<Value> {
    let event: Value = serde_json::from_slice(event).ok()?;
    let mut report: Map<_, _> = event["csp"]
        .as_object()?
        .iter()
        .map(|(key, value)| (key.replace('_', "-"), value.clone()))
        .collect();
    for (key, default) in [
        ("disposition", json!("enforce")),
        ("original-policy", Value::Null),
        ("status-code", Value::Null),
    ] {
        report.entry(key).or_insert(default);
    }
    Some(json!({"csp-report": report}))
}

/// The members under Sentry's names, whether they came with dashes or in camel case.
fn fields(body: &Value) -> Option<Map<String, Value>> {
    let name = |key: &str| match key {
        "documentURL" => "document_uri".to_owned(),
        "blockedURL" => "blocked_uri".to_owned(),
        "sample" => "script_sample".to_owned(),
        _ => super::snake_case(key).replace('-', "_"),
    };
    Some(
        body.as_object()?
            .iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (name(key), value.clone()))
            .collect(),
    )
}

fn about_host(
    kind: &str,
    failure: &str,
    mut report: Map<String, Value>,
    tagged: &[&str],
) -> Option<Value> {
    for key in ["date_time", "effective_expiration_date"] {
        let date = report
            .get(key)
            .and_then(|date| chrono::DateTime::parse_from_rfc3339(date.as_str()?).ok());
        report.extend(date.map(|date| (key.to_owned(), date.to_utc().to_rfc3339().into())));
    }
    let host = report.get("hostname")?.as_str()?.to_owned();
    let tag = |name: &str| {
        report.get(&name.replace('-', "_")).map(|value| {
            json!([
                name,
                value
                    .as_str()
                    .map_or_else(|| value.to_string(), String::from)
            ])
        })
    };
    let tags: Vec<_> = ["hostname"]
        .iter()
        .chain(tagged)
        .filter_map(|name| tag(name))
        .collect();
    let mut event = json!({"logentry": {"formatted": format!("{failure} for '{host}'")}, "tags": tags, "request": {"url": host}, kind: report});
    if kind != "hpkp" {
        event["culprit"] = host.into();
    }
    Some(event)
}

/// What a URI is grouped by: its host on the web, else its scheme.
fn source_of(uri: &str) -> String {
    match uri.split_once(':') {
        _ if matches!(uri, "" | "self" | "'self'") => "'self'".to_owned(),
        Some(("http" | "https", rest)) => rest
            .trim_start_matches('/')
            .split(['/', '?', '#'])
            .next()
            .unwrap_or_default()
            .rsplit('@')
            .next()
            .unwrap_or_default()
            .to_owned(),
        Some((scheme, _)) => format!("{scheme}:"),
        None if uri.contains('.') => uri.to_owned(),
        None => format!("{uri}:"),
    }
}

fn content_security(mut report: Map<String, Value>) -> Option<Value> {
    let text = |key| {
        report
            .get(key)
            .and_then(Value::as_str)
            .unwrap_or_default()
            .to_owned()
    };
    let [effective, violated, document, referrer, blocked] = [
        "effective_directive",
        "violated_directive",
        "document_uri",
        "referrer",
        "blocked_uri",
    ]
    .map(text);
    let directive = effective
        .split(' ')
        .next()
        .filter(|name| !name.is_empty())
        .or(violated.split(' ').next())
        .filter(|name| !name.is_empty())?;
    let blocked = if report.contains_key("blocked_uri") {
        blocked
    } else {
        "self".to_owned()
    };
    report.extend([
        ("effective_directive".to_owned(), directive.into()),
        ("blocked_uri".to_owned(), blocked.as_str().into()),
    ]);
    report.entry("violated_directive").or_insert("".into());
    for number in report
        .iter_mut()
        .filter(|(key, _)| key.ends_with("_number") || *key == "status_code")
        .map(|(_, value)| value)
    {
        *number = number
            .as_str()
            .and_then(|digits| digits.parse::<u64>().ok())
            .map_or(number.clone(), Value::from);
    }

    let subject = match directive.split("-src").next().unwrap_or_default() {
        "img" => "image",
        "form-action" => "form",
        noun @ ("child" | "connect" | "font" | "manifest" | "media" | "object" | "script"
        | "style") => noun,
        _ => directive,
    };
    let message = match (source_of(&blocked).as_str(), directive) {
        ("'self'", "script-src") if violated.contains("unsafe-inline") => {
            "Blocked unsafe inline 'script'".to_owned()
        }
        ("'self'", "script-src") if violated.contains("unsafe-eval") => {
            "Blocked unsafe eval() 'script'".to_owned()
        }
        ("'self'", "script-src") => "Blocked unsafe (eval() or inline) 'script'".to_owned(),
        ("'self'", _) => format!("Blocked inline '{subject}'"),
        (source, _) => format!("Blocked '{subject}' from '{source}'"),
    };
    // The policy with the page's own host written as `'self'`, so that equal policies group together.
    let is_own = |word: &str| !word.starts_with('\'') && source_of(word) == source_of(&document);
    let culprit: Vec<_> = violated
        .split_whitespace()
        .enumerate()
        .map(|(index, word)| {
            if index > 0 && is_own(word) {
                "'self'"
            } else {
                word
            }
        })
        .collect();
    let mut tags = vec![
        json!(["effective-directive", directive]),
        json!(["blocked-uri", blocked]),
    ];
    tags.extend(
        url::Url::parse(&blocked)
            .ok()
            .filter(|url| url.scheme().starts_with("http"))
            .and_then(|url| Some(json!(["blocked-host", url.host_str()?]))),
    );

    let mut event = json!({"logentry": {"formatted": message}, "culprit": culprit.join(" "), "tags": tags, "csp": report});
    if !document.is_empty() {
        event["request"]["url"] = document.into();
    }
    if !referrer.is_empty() {
        event["request"]["headers"] = json!([["Referer", referrer]]);
    }
    Some(event)
}
