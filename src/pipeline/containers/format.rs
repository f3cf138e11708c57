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
    required: &'static [&'static str],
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
    required: &["timestamp", "level", "body"],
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
    required: &[
        "trace_id",
        "span_id",
        "name",
        "status",
        "start_timestamp",
        "end_timestamp",
    ],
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
    required: &["timestamp", "trace_id", "name", "type", "value"],
    times: &["timestamp"],
};

impl Format {
    /// Returns whether Sentry would take the entry.
    pub fn is_valid(&self, entry: NodeRef<'_>) -> bool {
        let mut last_time = f64::MIN;
        self.required.iter().all(|&key| {
            let Some(field) = entry.get(key) else {
                return false;
            };
            match key {
                "trace_id" => field.as_str().and_then(|id| parse_uuid(&id)).is_some(),
                "span_id" => field.as_str().and_then(|id| parse_span_id(&id)).is_some(),
                "timestamp" | "start_timestamp" | "end_timestamp" => {
                    time::read(field).is_some_and(|at| std::mem::replace(&mut last_time, at) <= at)
                }
                _ => true,
            }
        })
    }
}
