//! One OTLP span or log record, as Sentry's. `docs/opentelemetry.md` lists where each field goes.

use std::time::SystemTime;

use foldhash::HashMap;
use serde_json::{Map, Value, json};

use super::message::{Field, Node};
use super::values::{MAX_VALUES, pairs, plain};
use crate::protocol::convert::Attributes;
use crate::protocol::{random_uuid, time};

const TRACE_ID: Field = Field(1, "traceId");
const SPAN_ID: Field = Field(2, "spanId");
const TRACE_STATE: Field = Field(3, "traceState");
const PARENT_ID: Field = Field(4, "parentSpanId");
const NAME: Field = Field(5, "name");

/// A record in Sentry's form, but for its attributes.
pub(super) struct Converted {
    pub members: Map<String, Value>,
    pub attributes: Attributes,
}

impl Converted {
    fn new(members: Value, attributes: Attributes) -> Option<Self> {
        let Value::Object(mut members) = members else {
            return None;
        };
        members.retain(|_, value| !value.is_null());
        Some(Self {
            members,
            attributes,
        })
    }
}

fn seconds(nanos: u64) -> f64 {
    (nanos.saturating_add(500) / 1000) as f64 / 1e6
}

fn trace_id(id: u128) -> String {
    format!("{id:032x}")
}

fn span_id(id: u128) -> String {
    format!("{id:016x}")
}

/// Returns whether the span's parent ran in another process, if its flags tell.
fn is_remote(span: Node<'_>) -> Option<bool> {
    const KNOWS_REMOTE: u64 = 0x100;
    const IS_REMOTE: u64 = 0x200;

    let flags = span.number(Field(16, "flags"));
    (flags & KNOWS_REMOTE != 0).then_some(flags & IS_REMOTE != 0)
}

/// Returns the span's parent, unless the span is a segment.
fn local_parent(span: Node<'_>) -> Option<u128> {
    if is_remote(span) == Some(true) {
        None
    } else {
        span.id::<8>(PARENT_ID)
    }
}

/// The spans of one batch, so that a child can be given the name of its segment.
#[derive(Default)]
pub(super) struct Ancestry(HashMap<(u128, u128), Ancestor>);

enum Ancestor {
    Segment(Box<str>),
    ChildOf(u128),
}

impl Ancestry {
    pub fn add(&mut self, span: Node<'_>) {
        if let Some(key) = span.id::<16>(TRACE_ID).zip(span.id::<8>(SPAN_ID)) {
            let segment = || Ancestor::Segment(span.text(NAME).unwrap_or_default().into());
            self.0.insert(
                key,
                local_parent(span).map_or_else(segment, Ancestor::ChildOf),
            );
        }
    }

    /// Returns the id and the name of a span's segment, if that is in the batch.
    fn segment_of(&self, trace: u128, mut span: u128) -> Option<(u128, &str)> {
        const MAX_DEPTH: usize = 64;

        for _ in 0..MAX_DEPTH {
            match self.0.get(&(trace, span))? {
                Ancestor::Segment(name) => return Some((span, name)),
                Ancestor::ChildOf(parent) => span = *parent,
            }
        }
        None
    }
}

/// Reads the rate at which a trace was sampled from its `tracestate`: OpenTelemetry's rejection
/// threshold, or the rate that a Sentry SDK has put there.
fn sample_rate(trace_state: &str) -> Option<f64> {
    /// The threshold is a fraction of this many hex digits, without its trailing zeros.
    const THRESHOLD_DIGITS: usize = 14;

    let member = |name: &str| {
        trace_state
            .split(',')
            .find_map(|entry| entry.trim().strip_prefix(name))
    };
    let by_threshold = || {
        let digits = member("ot=")?
            .split(';')
            .find_map(|part| part.strip_prefix("th:"))?;
        let threshold = u64::from_str_radix(digits, 16).ok()?;
        (digits.len() <= THRESHOLD_DIGITS)
            .then(|| 1.0 - threshold as f64 / 16f64.powi(digits.len() as i32))
    };
    let rate = by_threshold().or_else(|| member("sentry.sample_rate=")?.parse().ok())?;
    (rate > 0.0 && rate <= 1.0).then_some(rate)
}

fn link(link: Node<'_>) -> Option<Value> {
    let mut attributes = Attributes::default();
    attributes.add_all("", link, Field(4, "attributes"));
    attributes.set_text("w3c.tracestate", link, TRACE_STATE);
    Some(json!({
        "trace_id": trace_id(link.id::<16>(TRACE_ID)?),
        "span_id": span_id(link.id::<8>(SPAN_ID)?),
        "sampled": link.number(Field(6, "flags")) & 1 == 1,
        "attributes": attributes.0,
    }))
}

fn event(event: Node<'_>) -> Value {
    json!({
        "name": event.text(Field(2, "name")),
        "timestamp": seconds(event.number(Field(1, "timeUnixNano"))),
        "attributes": pairs(event, Field(3, "attributes")).collect::<Value>(),
    })
}

fn span_attributes(span: Node<'_>) -> Attributes {
    const KINDS: [&str; 6] = [
        "UNSPECIFIED",
        "INTERNAL",
        "SERVER",
        "CLIENT",
        "PRODUCER",
        "CONSUMER",
    ];

    let mut attributes = Attributes::default();
    attributes.set("sentry.origin", "auto.otlp.spans");
    if let Some(state) = span.text(TRACE_STATE) {
        attributes.set("sentry.client_sample_rate", sample_rate(&state));
        attributes.set("w3c.tracestate", &*state);
    }
    attributes.add_all("", span, Field(9, "attributes"));
    attributes.set("sentry.is_remote", is_remote(span));
    if let kind @ 1..=5 = span.variant(Field(6, "kind"), &KINDS) {
        attributes.set("sentry.kind", KINDS[kind].to_ascii_lowercase());
    }

    let events: Vec<_> = span
        .all(Field(11, "events"))
        .take(MAX_VALUES)
        .map(event)
        .collect();
    if !events.is_empty() {
        attributes.set("otel.events", events);
    }
    attributes.set_count(
        "otel.dropped_attributes_count",
        span,
        Field(10, "droppedAttributesCount"),
    );
    attributes.set_count(
        "otel.dropped_events_count",
        span,
        Field(12, "droppedEventsCount"),
    );
    attributes.set_count(
        "otel.dropped_links_count",
        span,
        Field(14, "droppedLinksCount"),
    );
    attributes
}

/// Returns `None` for a span without valid ids, or one that ends before it starts.
pub(super) fn span(span: Node<'_>, ancestry: &Ancestry) -> Option<Converted> {
    const ERROR: usize = 2;

    let trace = span.id::<16>(TRACE_ID)?;
    let id = span.id::<8>(SPAN_ID)?;
    let start = span.number(Field(7, "startTimeUnixNano"));
    let end = span.number(Field(8, "endTimeUnixNano"));
    if end < start {
        return None;
    }

    let mut attributes = span_attributes(span);
    let mut has_failed = false;
    if let Some(status) = span.get(Field(15, "status")) {
        attributes.set_text("sentry.status.message", status, Field(2, "message"));
        has_failed = status.variant(Field(3, "code"), &["UNSET", "OK", "ERROR"]) == ERROR;
    }
    if let Some((segment, name)) = ancestry.segment_of(trace, id) {
        attributes.set("sentry.segment.id", span_id(segment));
        attributes.set("sentry.segment.name", name);
        attributes.set("sentry.transaction", name);
    }

    let members = json!({
        "trace_id": trace_id(trace),
        "span_id": span_id(id),
        "parent_span_id": span.id::<8>(PARENT_ID).map(span_id),
        "name": span.text(NAME).unwrap_or_default(),
        "status": if has_failed { "error" } else { "ok" },
        "is_segment": local_parent(span).is_none(),
        "start_timestamp": seconds(start),
        "end_timestamp": seconds(end),
        "links": span.all(Field(13, "links")).take(MAX_VALUES).filter_map(link).collect::<Vec<_>>(),
    });
    Converted::new(members, attributes)
}

/// Returns the level of a log, by the number of its severity, or else by the name or the text.
fn level(record: Node<'_>) -> &'static str {
    const LEVELS: [&str; 6] = ["trace", "debug", "info", "warn", "error", "fatal"];
    const NUMBER: Field = Field(2, "severityNumber");

    let by_number = LEVELS.get((record.number(NUMBER) as usize).wrapping_sub(1) / 4);
    let by_text = |field| {
        let text = record.text(field)?.to_ascii_lowercase();
        LEVELS.iter().find(|level| {
            text.trim_start_matches("severity_number_")
                .starts_with(*level)
        })
    };
    by_number
        .or_else(|| by_text(NUMBER))
        .or_else(|| by_text(Field(3, "severityText")))
        .unwrap_or(&"info")
}

pub(super) fn log(record: Node<'_>, now: SystemTime) -> Option<Converted> {
    let mut attributes = Attributes::default();
    attributes.set("sentry.origin", "auto.otlp.logs");
    attributes.add_all("", record, Field(6, "attributes"));
    attributes.set_text("event.name", record, Field(12, "eventName"));
    let level = level(record);
    let severity = record.text(Field(3, "severityText"));
    attributes.set(
        "otel.severity_text",
        severity
            .as_deref()
            .filter(|text| !text.eq_ignore_ascii_case(level)),
    );
    attributes.set_count(
        "otel.dropped_attributes_count",
        record,
        Field(7, "droppedAttributesCount"),
    );

    let times = [Field(1, "timeUnixNano"), Field(11, "observedTimeUnixNano")];
    let at = times
        .into_iter()
        .map(|field| record.number(field))
        .find(|&nanos| nanos > 0);
    let trace = record
        .id::<16>(Field(9, "traceId"))
        .unwrap_or_else(|| random_uuid().as_u128());
    let body = match plain(record.get(Field(5, "body"))) {
        Value::String(text) => text,
        Value::Null => String::new(),
        other => other.to_string(),
    };
    let members = json!({
        "timestamp": at.map_or(time::round(time::seconds(now)), seconds),
        "trace_id": trace_id(trace),
        "span_id": record.id::<8>(Field(10, "spanId")).map(span_id),
        "level": level,
        "body": body,
    });
    Converted::new(members, attributes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_read_from_either_form_of_trace_state() {
        for (state, rate) in [
            ("ot=th:c", Some(0.25)),
            ("vendor=1, ot=rv:0123456789abcd;th:8", Some(0.5)),
            ("ot=th:0", Some(1.0)),
            ("sentry.sample_rate=0.1", Some(0.1)),
            ("sentry.sample_rate=7", None),
            ("ot=th:nonsense", None),
        ] {
            assert_eq!(sample_rate(state), rate, "{state}");
        }
    }
}
