//! OpenTelemetry traces and logs, in JSON or protobuf, as version 2 spans and logs.

use opentelemetry_proto::tonic::common::v1::any_value::Value as Any;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::logs::v1::{LogRecord, LogsData};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::{Span, TracesData};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Attributes, Batch, BatchError};
use crate::protocol::{random_uuid, time};

fn decode<T: prost::Message + Default + DeserializeOwned>(
    body: &[u8],
    is_json: bool,
) -> Result<T, BatchError> {
    let malformed = |error: &dyn std::fmt::Display| {
        BatchError::Malformed(format!("invalid OTLP data: {error}"))
    };
    if is_json {
        serde_json::from_slice(body).map_err(|e| malformed(&e))
    } else {
        T::decode(body).map_err(|e| malformed(&e))
    }
}

pub(crate) fn spans(body: &[u8], is_json: bool, limit: usize) -> Result<Vec<String>, BatchError> {
    let mut batch = Batch::new(limit);
    for group in decode::<TracesData>(body, is_json)?.resource_spans {
        let scopes = group
            .scope_spans
            .iter()
            .map(|scope| (&scope.scope, &scope.spans[..]));
        convert(&group.resource, scopes, span, &mut batch)?;
    }
    Ok(batch.entries)
}

pub(crate) fn logs(body: &[u8], is_json: bool, limit: usize) -> Result<Vec<String>, BatchError> {
    let mut batch = Batch::new(limit);
    for group in decode::<LogsData>(body, is_json)?.resource_logs {
        let scopes = group
            .scope_logs
            .iter()
            .map(|scope| (&scope.scope, &scope.log_records[..]));
        convert(&group.resource, scopes, log, &mut batch)?;
    }
    Ok(batch.entries)
}

/// Adds each record of one resource. A record pays for all that it inherits, even for what it then overwrites.
fn convert<'a, R: 'a>(
    resource: &Option<Resource>,
    scopes: impl Iterator<Item = (&'a Option<InstrumentationScope>, &'a [R])>,
    to_entry: fn(&R, Attributes) -> Value,
    batch: &mut Batch,
) -> Result<(), BatchError> {
    let of_resource = Attributes::of_resource(resource);
    for (scope, records) in scopes.filter(|(_, records)| !records.is_empty()) {
        let inherited = of_resource.clone().with_scope(scope);
        let weight = json!(inherited.0).to_string().len();
        records
            .iter()
            .try_for_each(|record| batch.push(&to_entry(record, inherited.clone()), weight))?;
    }
    Ok(())
}

fn hex(bytes: &[u8]) -> Option<String> {
    bytes
        .iter()
        .any(|&byte| byte != 0)
        .then(|| bytes.iter().map(|byte| format!("{byte:02x}")).collect())
}

fn seconds(nanos: u64) -> f64 {
    (nanos.saturating_add(500) / 1000) as f64 / 1e6
}

fn plain(value: Option<&AnyValue>) -> Value {
    match value.and_then(|value| value.value.as_ref()) {
        Some(Any::StringValue(text)) => json!(text),
        Some(Any::BoolValue(value)) => json!(value),
        Some(Any::IntValue(number)) => json!(number),
        Some(Any::DoubleValue(number)) => json!(number),
        Some(Any::BytesValue(bytes)) => json!(String::from_utf8_lossy(bytes)),
        Some(Any::ArrayValue(list)) => list
            .values
            .iter()
            .map(|element| plain(Some(element)))
            .collect(),
        Some(Any::KvlistValue(map)) => map
            .values
            .iter()
            .map(|pair| (pair.key.clone(), plain(pair.value.as_ref())))
            .collect(),
        _ => Value::Null,
    }
}

impl Attributes {
    fn add_all(&mut self, prefix: &str, pairs: &[KeyValue]) {
        for pair in pairs.iter() {
            self.set(&format!("{prefix}{}", pair.key), plain(pair.value.as_ref()));
        }
    }

    fn of_resource(resource: &Option<Resource>) -> Self {
        let mut attributes = Self::default();
        for resource in resource.iter() {
            attributes.add_all("resource.", &resource.attributes);
        }
        let language = attributes
            .0
            .get("resource.telemetry.sdk.language")
            .and_then(|language| language["value"].as_str());
        let platform = language.map(|language| match language {
            "nodejs" => "node",
            "webjs" => "javascript",
            "dotnet" => "csharp",
            "cpp" | "rust" => "native",
            "erlang" => "elixir",
            "swift" => "cocoa",
            other => other,
        });
        attributes.set("sentry.platform", platform.map(String::from));
        attributes
    }

    fn with_scope(mut self, scope: &Option<InstrumentationScope>) -> Self {
        if let Some(scope) = scope {
            self.add_all("instrumentation.", &scope.attributes);
            for (name, text) in [
                ("instrumentation.name", &scope.name),
                ("instrumentation.version", &scope.version),
            ] {
                self.set(name, Some(text.as_str()).filter(|text| !text.is_empty()));
            }
        }
        self
    }
}

fn span(span: &Span, mut attributes: Attributes) -> Value {
    const KNOWS_REMOTE: u32 = 0x100;
    const IS_REMOTE: u32 = 0x200;
    attributes.set("sentry.origin", "auto.otlp.spans");
    attributes.add_all("", &span.attributes);
    let is_remote = (span.flags & KNOWS_REMOTE != 0).then_some(span.flags & IS_REMOTE != 0);
    attributes.set("sentry.is_remote", is_remote);
    attributes.set(
        "sentry.kind",
        ["internal", "server", "client", "producer", "consumer"]
            .get((span.kind as usize).wrapping_sub(1))
            .copied(),
    );
    attributes.set(
        "sentry.status.message",
        span.status
            .as_ref()
            .map(|status| status.message.as_str())
            .filter(|text| !text.is_empty()),
    );
    let links = span.links.iter().map(|link| {
        let mut attributes = Attributes::default();
        attributes.add_all("", &link.attributes);
        json!({"trace_id": hex(&link.trace_id), "span_id": hex(&link.span_id), "sampled": link.flags & 1 == 1, "attributes": attributes.0})
    });
    let is_segment = hex(&span.parent_span_id).is_none() || is_remote == Some(true);
    if is_segment {
        attributes.set("sentry.segment.id", hex(&span.span_id));
        attributes.set("sentry.segment.name", span.name.as_str());
        attributes.set("sentry.transaction", span.name.as_str());
    }
    without_nulls(json!({
        "trace_id": hex(&span.trace_id),
        "span_id": hex(&span.span_id),
        "parent_span_id": hex(&span.parent_span_id),
        "name": span.name,
        "status": if span.status.as_ref().is_some_and(|status| status.code == 2) { "error" } else { "ok" },
        "is_segment": is_segment,
        "start_timestamp": seconds(span.start_time_unix_nano),
        "end_timestamp": seconds(span.end_time_unix_nano),
        "links": links.collect::<Vec<_>>(),
        "attributes": attributes.0,
    }))
}

fn log(record: &LogRecord, mut attributes: Attributes) -> Value {
    const LEVELS: [&str; 6] = ["trace", "debug", "info", "warn", "error", "fatal"];
    attributes.set("sentry.origin", "auto.otlp.logs");
    attributes.add_all("", &record.attributes);
    let by_number = LEVELS.get((record.severity_number as usize).wrapping_sub(1) / 4);
    let by_text = || {
        LEVELS.iter().find(|level| {
            record
                .severity_text
                .to_ascii_lowercase()
                .starts_with(*level)
        })
    };
    let at = Some(record.time_unix_nano)
        .filter(|&nanos| nanos > 0)
        .map(seconds);
    without_nulls(json!({
        "timestamp": at.unwrap_or_else(|| time::round(time::seconds(std::time::SystemTime::now()))),
        "trace_id": hex(&record.trace_id).unwrap_or_else(|| random_uuid().simple().to_string()),
        "span_id": hex(&record.span_id),
        "level": by_number.or_else(by_text).unwrap_or(&"info"),
        "body": match plain(record.body.as_ref()) {
            Value::String(text) => text,
            Value::Null => String::new(),
            other => other.to_string(),
        },
        "attributes": attributes.0,
    }))
}

fn without_nulls(mut entry: Value) -> Value {
    if let Some(members) = entry.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    entry
}
