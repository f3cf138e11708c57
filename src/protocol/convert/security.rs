//! The security reports that browsers send, as events; and CSP events back as reports.

use serde_json::{Map, Value, json};

use crate::protocol::Item;

/// Converts a report to an event. Returns `None` if the item is not a report of a known kind.
pub(crate) fn to_event(item: &Item) -> Option<Value> {
    let report: Value = serde_json::from_slice(item.payload()).ok()?;
    let csp_body = match report.get("csp-report") {
        None if report["type"] == "csp-violation" => report.get("body"),
        legacy => legacy,
    };
    let mut event = if let Some(body) = csp_body {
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

/// Converts a CSP event back to a report in the form of `report-uri`, for backends that read no
/// other.
pub(crate) fn to_report(event: &Value) -> Option<Value> {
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

/// Returns the members under Sentry's names, whether they came with dashes or in camel case.
fn fields(body: &Value) -> Option<Map<String, Value>> {
    let name = |key: &str| match key {
        "documentURL" => "document_uri".to_owned(),
        "blockedURL" => "blocked_uri".to_owned(),
        "sample" => "script_sample".to_owned(),
        _ => super::snake_case(key).replace('-', "_"),
    };
    let present = body
        .as_object()?
        .iter()
        .filter(|(_, value)| !value.is_null());
    Some(
        present
            .map(|(key, value)| (name(key), value.clone()))
            .collect(),
    )
}

/// Builds the event for a report on a host's certificate. The `tagged` fields also become tags.
fn about_host(
    kind: &str,
    failure: &str,
    mut report: Map<String, Value>,
    tagged: &[&str],
) -> Option<Value> {
    for key in ["date_time", "effective_expiration_date"] {
        if let Some(text) = report.get(key).and_then(Value::as_str)
            && let Ok(date) = chrono::DateTime::parse_from_rfc3339(text)
        {
            report.insert(key.to_owned(), date.to_utc().to_rfc3339().into());
        }
    }
    let host = report.get("hostname")?.as_str()?.to_owned();
    let mut tags = Vec::new();
    for name in ["hostname"].iter().chain(tagged) {
        match report.get(&name.replace('-', "_")) {
            Some(Value::String(text)) => tags.push(json!([name, text])),
            Some(other) => tags.push(json!([name, other.to_string()])),
            None => {}
        }
    }
    let mut event = json!({
        "logentry": {"formatted": format!("{failure} for '{host}'")},
        "tags": tags,
        "request": {"url": host},
        kind: report,
    });
    if kind != "hpkp" {
        event["culprit"] = host.into();
    }
    Some(event)
}

/// Returns what a URI is grouped by: its host if it is a web address, and otherwise its scheme.
fn source_of(uri: &str) -> String {
    if matches!(uri, "" | "self" | "'self'") {
        return "'self'".to_owned();
    }
    match uri.split_once(':') {
        Some(("http" | "https", rest)) => {
            let rest = rest.trim_start_matches('/');
            let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
            let host = authority.rsplit('@').next().unwrap_or_default();
            host.to_owned()
        }
        Some((scheme, _)) => format!("{scheme}:"),
        None if uri.contains('.') => uri.to_owned(),
        None => format!("{uri}:"),
    }
}

/// Builds the event for a CSP report. Returns `None` if the report names no directive.
fn content_security(mut report: Map<String, Value>) -> Option<Value> {
    let text = |key| {
        report
            .get(key)
            .and_then(Value::as_str)
            .unwrap_or_default()
            .to_owned()
    };
    let effective = text("effective_directive");
    let violated = text("violated_directive");
    let document = text("document_uri");
    let referrer = text("referrer");
    let blocked = if report.contains_key("blocked_uri") {
        text("blocked_uri")
    } else {
        "self".to_owned()
    };
    let directive = first_word(&effective).or(first_word(&violated))?;

    report.insert("effective_directive".to_owned(), directive.into());
    report.insert("blocked_uri".to_owned(), blocked.as_str().into());
    report.entry("violated_directive").or_insert("".into());
    parse_numeric_fields(&mut report);

    let mut event = json!({
        "logentry": {"formatted": csp_message(directive, &violated, &blocked)},
        "culprit": csp_culprit(&violated, &document),
        "tags": csp_tags(directive, &blocked),
        "csp": report,
    });
    if !document.is_empty() {
        event["request"]["url"] = document.into();
    }
    if !referrer.is_empty() {
        event["request"]["headers"] = json!([["Referer", referrer]]);
    }
    Some(event)
}

fn first_word(text: &str) -> Option<&str> {
    text.split(' ').next().filter(|word| !word.is_empty())
}

/// Turns the line number, column number and status code into numbers if they came as strings.
fn parse_numeric_fields(report: &mut Map<String, Value>) {
    for (key, value) in report {
        let is_numeric = key.ends_with("_number") || key == "status_code";
        if is_numeric
            && let Some(digits) = value.as_str()
            && let Ok(number) = digits.parse::<u64>()
        {
            *value = number.into();
        }
    }
}

fn csp_message(directive: &str, violated: &str, blocked: &str) -> String {
    let subject = match directive.split("-src").next().unwrap_or_default() {
        "img" => "image",
        "form-action" => "form",
        noun @ ("child" | "connect" | "font" | "manifest" | "media" | "object" | "script"
        | "style") => noun,
        _ => directive,
    };
    match (source_of(blocked).as_str(), directive) {
        ("'self'", "script-src") if violated.contains("unsafe-inline") => {
            "Blocked unsafe inline 'script'".to_owned()
        }
        ("'self'", "script-src") if violated.contains("unsafe-eval") => {
            "Blocked unsafe eval() 'script'".to_owned()
        }
        ("'self'", "script-src") => "Blocked unsafe (eval() or inline) 'script'".to_owned(),
        ("'self'", _) => format!("Blocked inline '{subject}'"),
        (source, _) => format!("Blocked '{subject}' from '{source}'"),
    }
}

/// Returns the violated policy with the page's own host written as `'self'`, so that equal policies
/// group together.
fn csp_culprit(violated: &str, document: &str) -> String {
    let own_source = source_of(document);
    let is_own = |word: &str| !word.starts_with('\'') && source_of(word) == own_source;
    let mut words: Vec<_> = violated.split_whitespace().collect();
    // The first word is the name of the directive.
    for word in words.iter_mut().skip(1) {
        if is_own(word) {
            *word = "'self'";
        }
    }
    words.join(" ")
}

fn csp_tags(directive: &str, blocked: &str) -> Vec<Value> {
    let mut tags = vec![
        json!(["effective-directive", directive]),
        json!(["blocked-uri", blocked]),
    ];
    if let Ok(url) = url::Url::parse(blocked)
        && url.scheme().starts_with("http")
        && let Some(host) = url.host_str()
    {
        tags.push(json!(["blocked-host", host]));
    }
    tags
}
