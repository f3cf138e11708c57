//! What tells the three kinds of container apart.

use crate::config::{Limits, Size};
use crate::json::NodeRef;
use crate::protocol::schema::{Schema, tables};
use crate::protocol::{Category, content_type, parse_span_id, parse_uuid, time};

pub(super) struct Format {
    pub item_type: &'static str,
    pub content_type: &'static str,
    /// The root of the paths in conditions.
    pub root: &'static str,
    pub schema: &'static Schema,
    pub category: Category,
    /// The reason for dropping an entry that is not valid.
    pub invalid: &'static str,
    /// This is `None` for spans, which Sentry counts but does not weigh.
    pub size_limit: Option<SizeLimit>,
    /// Returns whether Sentry would take an entry, given the time at which it happened.
    pub is_valid: fn(NodeRef<'_>, f64) -> bool,
    /// The first of these members tells when the entry happened.
    pub times: &'static [&'static str],
}

pub(super) struct SizeLimit {
    /// Returns the most that one entry may count as.
    pub of: fn(&Limits) -> Size,
    /// The reason for dropping a larger entry.
    pub reason: &'static str,
}

pub(super) static LOGS: Format = Format {
    item_type: "log",
    content_type: content_type::LOGS,
    root: "log.",
    schema: &tables::LOG,
    category: Category::LogItem,
    invalid: "invalid_log",
    size_limit: Some(SizeLimit {
        of: |limits| limits.max_log_size,
        reason: "too_large:log",
    }),
    is_valid: is_valid_log,
    times: &["timestamp"],
};

pub(super) static SPANS: Format = Format {
    item_type: "span",
    content_type: content_type::SPANS,
    root: "span.",
    schema: &tables::SPAN_V2,
    category: Category::Span,
    invalid: "invalid_span",
    size_limit: None,
    is_valid: is_valid_span,
    times: &["start_timestamp", "end_timestamp"],
};

pub(super) static TRACE_METRICS: Format = Format {
    item_type: "trace_metric",
    content_type: content_type::TRACE_METRICS,
    root: "trace_metric.",
    schema: &tables::TRACE_METRIC,
    category: Category::TraceMetric,
    invalid: "invalid_trace_metric",
    size_limit: Some(SizeLimit {
        of: |limits| limits.max_trace_metric_size,
        reason: "too_large:trace_metric",
    }),
    is_valid: is_valid_metric,
    times: &["timestamp"],
};

fn has_trace_id(entry: NodeRef<'_>) -> bool {
    entry
        .str("trace_id")
        .is_some_and(|id| parse_uuid(&id).is_some())
}

fn is_valid_log(log: NodeRef<'_>, _: f64) -> bool {
    log.get("level").is_some() && log.get("body").is_some()
}

fn is_valid_span(span: NodeRef<'_>, start: f64) -> bool {
    let end = span.get("end_timestamp").and_then(time::read);
    has_trace_id(span)
        && span
            .str("span_id")
            .is_some_and(|id| parse_span_id(&id).is_some())
        && span.get("name").is_some()
        && span.get("status").is_some()
        && end.is_some_and(|end| start <= end)
}

fn is_valid_metric(metric: NodeRef<'_>, _: f64) -> bool {
    has_trace_id(metric)
        && ["name", "type", "value"]
            .iter()
            .all(|key| metric.get(key).is_some())
}
