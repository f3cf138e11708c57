//! Logs, version 2 spans and trace metrics. Rules decide on each entry of a container alone.

mod batches;
mod entries;
mod files;
mod format;
mod sender_facts;
pub(super) mod split;

use foldhash::HashSet;

use self::entries::Entries;
use self::format::{Format, LOGS, SPANS, TRACE_METRICS};
use super::sequence::{Notes, Step};
use super::{Processing, metrics, payload, take, unread};
use crate::json::NodeRef;
use crate::protocol::{Item, ItemKind, Outcome, content_type, convert, parse_span_id, parse_uuid};

pub(super) fn process_logs(processing: &mut Processing<'_>, items: Vec<Item>) {
    process(processing, &LOGS, items);
}

pub(super) fn process_trace_metrics(processing: &mut Processing<'_>, items: Vec<Item>) {
    process(processing, &TRACE_METRICS, items);
}

pub(super) fn process_network_errors(processing: &mut Processing<'_>, reports: Vec<Item>) {
    let mut logs = Vec::new();
    let mut size = 0;
    for report in reports {
        match convert::network_error::to_log(
            report.payload(),
            processing.context.sender.received_at,
        ) {
            Some(log) => {
                logs.push(log.to_string());
                size += report.payload().len();
            }
            None => processing.drop(vec![report], Outcome::invalid("invalid_json")),
        }
    }
    if !logs.is_empty() {
        let mut container = convert::container("log", content_type::LOGS, &logs);
        container.set_counted_size(size);
        process(processing, &LOGS, vec![container]);
    }
}

fn process(processing: &mut Processing<'_>, format: &'static Format, items: Vec<Item>) {
    if items.len() > 1 && processing.is_for_sentry() {
        return processing.drop(items, Outcome::invalid("duplicate_item"));
    }
    for item in items {
        let sent = item.payload().clone();
        let text = payload::as_text(&sent);
        match Entries::open(processing, format, &item, &text) {
            Some(entries) => entries.process(processing, item, &mut Vec::new()),
            None => processing.drop_unreadable(vec![item], "invalid_json"),
        }
    }
}

/// `items` are containers of spans, and the attachments of those spans.
pub(super) fn process_spans(processing: &mut Processing<'_>, mut items: Vec<Item>) {
    let container_count = items
        .iter()
        .filter(|item| item.kind() == ItemKind::Spans)
        .count();
    if processing.is_for_sentry() {
        if container_count > 1 {
            return processing.drop(items, Outcome::invalid("duplicate_item"));
        }
        // Spans that a relay has made from OTLP belong to many traces, so they have no trace header.
        if processing.trace.is_none() && !processing.context.sender.is_relay() {
            return processing.drop(items, Outcome::invalid("missing_dsc"));
        }
    }

    let containers = take(&mut items, |kind| kind == ItemKind::Spans);
    let mut files = items;
    for container in containers {
        process_span_container(processing, container, &mut files);
    }
    if processing.is_for_sentry() {
        drop_orphans(processing, &mut files, std::iter::empty());
    }
    if !files.is_empty() {
        unread::process_together(processing, files);
    }
}

/// Takes out of `files` those that share the fate of the container or of one of its spans.
fn process_span_container(processing: &mut Processing<'_>, container: Item, files: &mut Vec<Item>) {
    let with_files = |container: Item, files: &mut Vec<Item>| {
        [container].into_iter().chain(files.drain(..)).collect()
    };
    let sent = container.payload().clone();
    let text = payload::as_text(&sent);
    let Some(entries) = Entries::open(processing, &SPANS, &container, &text) else {
        return processing.drop_unreadable(with_files(container, files), "invalid_json");
    };

    if let Some((outcome, step)) = dropped_whole_by_upstream(processing) {
        let segments = entries
            .all()
            .filter(|span| entries::is_segment(*span))
            .count();
        let others = entries.all().count() - segments;
        let buckets = metrics::of_dropped_spans(
            processing,
            segments,
            others,
            step.usage_decision().unwrap_or_default(),
        );
        processing.processed.buckets.extend(buckets);
        return processing.drop(with_files(container, files), outcome);
    }
    if processing.is_for_sentry() {
        if let Some(trace) = &processing.trace
            && entries
                .all()
                .any(|span| is_of_other_trace(span, trace.trace_id))
        {
            return processing.drop(
                with_files(container, files),
                Outcome::invalid("invalid_dsc"),
            );
        }
        drop_orphans(processing, files, entries.all());
    }
    entries.process(processing, container, files);
}

/// Without local rules, the trace header alone can tell that no span is stored. No span then needs
/// to be looked at.
fn dropped_whole_by_upstream(processing: &mut Processing<'_>) -> Option<(Outcome, Step)> {
    if !processing.context.policy.local.is_empty() {
        return None;
    }
    let mut notes = Notes::default();
    let decision = processing.sample_trace_for_upstream(&mut notes);
    processing.processed.hits.append(&mut notes.hits);
    processing.processed.sample_rate = decision.rate;
    if let Some(outcome) = decision.dropped() {
        return Some((outcome, Step::UpstreamSampling));
    }
    let limit = processing.limits.longest(SPANS.category.indexed())?;
    Some((limit.outcome().indexed_only(), Step::IndexLimit))
}

fn is_of_other_trace(span: NodeRef<'_>, trace_id: uuid::Uuid) -> bool {
    span.str("trace_id")
        .and_then(|id| parse_uuid(&id))
        .is_some_and(|id| id != trace_id)
}

/// Drops the files that name a span which is not among `spans`.
fn drop_orphans<'d>(
    processing: &mut Processing<'_>,
    files: &mut Vec<Item>,
    spans: impl Iterator<Item = NodeRef<'d>>,
) {
    if files.is_empty() {
        return;
    }
    let ids: HashSet<_> = spans
        .filter_map(|span| parse_span_id(&span.str("span_id")?))
        .collect();
    let is_known = |id: &str| parse_span_id(id).is_some_and(|id| ids.contains(&id));
    let is_orphan = |file: &mut Item| {
        file.headers()
            .str("span_id")
            .is_some_and(|id| !is_known(&id))
    };
    let orphans = files.extract_if(.., is_orphan).collect();
    processing.drop(orphans, Outcome::invalid("invalid_span_attachment"));
}
