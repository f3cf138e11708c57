//! Logs, version 2 spans and trace metrics. Each entry of a container is judged alone.

use super::entry::{self, SenderFacts, rename_attributes};
use super::normalize::clock;
use super::sampling::Subject;
use super::{Claim, Part, Processing, attachments, judge, metrics};
use crate::config::{Limits, Size};
use crate::json::{Id, Kind, NewValue, NodeRef};
use crate::protocol::schema::{Schema, conform, tables};
use crate::protocol::{
    Annotated, Category, Item, ItemKind, Outcome, Quantities, content_type, convert, parse_span_id,
    parse_uuid, time,
};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::{Payload, attribute};

type SizeLimit = (fn(&Limits) -> Size, &'static str);

struct Entries {
    item_type: &'static str,
    content_type: &'static str,
    /// The root of the paths of conditions.
    root: &'static str,
    schema: &'static Schema,
    category: Category,
    invalid: &'static str,
    /// The most that one entry may count as, and the reason for dropping a larger one. Spans have no size.
    size_limit: Option<SizeLimit>,
    required: &'static [&'static str],
    /// The first tells when the entry happened.
    times: &'static [&'static str],
}

static LOGS: Entries = Entries {
    item_type: "log",
    content_type: content_type::LOGS,
    root: "log.",
    schema: &tables::LOG,
    category: Category::LogItem,
    invalid: "invalid_log",
    size_limit: Some((|limits| limits.max_log_size, "too_large:log")),
    required: &["timestamp", "level", "body"],
    times: &["timestamp"],
};

static SPANS: Entries = Entries {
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

static TRACE_METRICS: Entries = Entries {
    item_type: "trace_metric",
    content_type: content_type::TRACE_METRICS,
    root: "trace_metric.",
    schema: &tables::TRACE_METRIC,
    category: Category::TraceMetric,
    invalid: "invalid_trace_metric",
    size_limit: Some((
        |limits| limits.max_trace_metric_size,
        "too_large:trace_metric",
    )),
    required: &["timestamp", "trace_id", "name", "type", "value"],
    times: &["timestamp"],
};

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

fn process(processing: &mut Processing<'_>, entries: &Entries, items: Vec<Item>) {
    if items.len() > 1 && processing.has_project_config() {
        return processing.drop(items, Outcome::invalid("duplicate_item"));
    }
    for item in items {
        let bytes = judge::as_utf8(item.payload());
        match open(processing, entries, &item, &bytes) {
            Some((payload, list)) => {
                let part = judge_entries(processing, entries, item, payload, list, &mut Vec::new());
                processing
                    .processed
                    .parts
                    .extend(Some(part).filter(|part| !part.items.is_empty()));
            }
            None => processing.drop_unreadable(vec![item], "invalid_json"),
        }
    }
}

/// One decision samples all spans of an envelope, with their attachments.
pub(super) fn process_spans(
    processing: &mut Processing<'_>,
    mut containers: Vec<Item>,
    mut files: Vec<Item>,
) {
    if containers.len() > 1 {
        containers.append(&mut files);
        return processing.drop(containers, Outcome::invalid("duplicate_item"));
    }
    if containers.is_empty() && files.is_empty() {
        return;
    }
    let everything = |containers: Vec<Item>, files: Vec<Item>| {
        containers.into_iter().chain(files).collect::<Vec<_>>()
    };
    let bytes = containers
        .first()
        .map(|item| judge::as_utf8(item.payload()))
        .unwrap_or_default();
    let opened = containers
        .first()
        .map(|item| open(processing, &SPANS, item, &bytes));
    if matches!(opened, Some(None)) {
        return processing.drop_unreadable(everything(containers, files), "invalid_json");
    }
    let opened = opened.flatten();
    let spans = || {
        opened
            .iter()
            .flat_map(|(payload, list)| payload.document.value(*list).children())
    };
    // Spans that a relay has made from OTLP belong to many traces, so they have no trace header.
    if processing.has_project_config()
        && processing.trace.is_none()
        && !processing.context.sender.is_relay()
    {
        return processing.drop(
            everything(containers, files),
            Outcome::invalid("missing_dsc"),
        );
    }

    let local = processing.sample_locally(Subject::TraceData);
    if let Some(outcome) = local.dropped() {
        return processing.drop(everything(containers, files), outcome);
    }
    let sampled = processing
        .sample_for_upstream(Subject::TraceData)
        .dropped()
        .map(|outcome| (outcome, "drop"));
    let limited = || {
        processing
            .limits
            .longest([Category::SpanIndexed])
            .map(|limit| (limit.outcome().indexed_only(), "keep"))
    };
    if let Some((outcome, decision)) = sampled.or_else(limited) {
        let segments = spans()
            .filter(|span| span.get("is_segment").and_then(NodeRef::as_bool) == Some(true))
            .count();
        let buckets =
            metrics::of_dropped_spans(processing, segments, spans().count() - segments, decision);
        processing.processed.buckets.extend(buckets);
        return processing.drop(everything(containers, files), outcome);
    }
    let is_foreign = |span: NodeRef<'_>| {
        span.str("trace_id")
            .and_then(|id| parse_uuid(&id))
            .zip(processing.trace.as_ref())
            .is_some_and(|(id, trace)| id != trace.trace_id)
    };
    if processing.has_project_config() && spans().any(is_foreign) {
        return processing.drop(
            everything(containers, files),
            Outcome::invalid("invalid_dsc"),
        );
    }

    if processing.has_project_config() && !files.is_empty() {
        let ids: foldhash::HashSet<_> = spans()
            .filter_map(|span| parse_span_id(&span.str("span_id")?))
            .collect();
        let is_orphan = |file: &mut Item| {
            file.headers()
                .str("span_id")
                .is_some_and(|id| parse_span_id(&id).is_none_or(|id| !ids.contains(&id)))
        };
        processing.drop(
            files.extract_if(.., is_orphan).collect(),
            Outcome::invalid("invalid_span_attachment"),
        );
    }

    let mut part = match containers.pop().zip(opened) {
        Some((item, (payload, list))) => {
            judge_entries(processing, &SPANS, item, payload, list, &mut files)
        }
        None => Part {
            mirrors: judge::mirrors_for(processing.context.config, &crate::rules::subjects::Opaque),
            ..Part::default()
        },
    };
    part.items
        .extend(attachments::scrub_trace_attachments(processing, files));
    processing.processed.parts.extend(
        Some(Part {
            local_rate: local.rate,
            ..part
        })
        .filter(|part| !part.items.is_empty()),
    );
}

/// The payload and its list of entries, if it is a container of as many as its header says.
fn open<'p>(
    processing: &mut Processing<'_>,
    entries: &Entries,
    item: &Item,
    bytes: &'p [u8],
) -> Option<(Annotated<'p>, Id)> {
    let payload = processing.read(bytes)?;
    let list = payload.document.root().get("items")?.of(Kind::Array)?;
    let is_sound = item.has_content_type(entries.content_type)
        && item.number("item_count") == Some(list.children().count());
    let list = list.id();
    is_sound.then_some((payload, list))
}

/// `files` are attachments of spans; those of a span that is dropped go with it.
fn judge_entries(
    processing: &mut Processing<'_>,
    entries: &Entries,
    mut item: Item,
    mut payload: Annotated<'_>,
    list: Id,
    files: &mut Vec<Item>,
) -> Part {
    let mut part = Part {
        mirrors: vec![false; processing.context.config.destinations.len()],
        ..Part::default()
    };
    let facts = SenderFacts::of(processing);
    let mut position = 0;
    let project = processing.context.policy.project.as_ref();
    let usual_retention = processing.retention_days;
    processing.retention_days = project
        .and_then(|project| project.retention_of(entries.category))
        .or(usual_retention);
    item.remove_header(convert::CONVERTED);
    for entry in payload.document.child_ids(list) {
        let size = entries.size_limit.map(|_| {
            let sent = payload.document.value(entry);
            let noted = processing
                .context
                .sender
                .is_internal
                .then(|| entry::noted_size(sent))
                .flatten();
            noted.unwrap_or_else(|| entry::counted_size(sent))
        });
        let judged = match entries
            .size_limit
            .filter(|_| processing.has_project_config())
        {
            Some((limit, reason)) if size > Some(limit(&processing.context.config.limits).0) => {
                Err(Outcome::invalid(reason))
            }
            _ => judge_entry(
                processing,
                entries,
                &facts,
                &mut payload,
                entry,
                &mut part.mirrors,
            ),
        };
        match judged {
            Ok(claims) => {
                if let Some(size) = size.filter(|_| processing.has_project_config()) {
                    entry::note_size(&mut payload.document, entry, size);
                }
                part.claims.extend(claims.into_iter().map(|claim| Claim {
                    entry: Some(position),
                    ..claim
                }));
                position += 1;
            }
            Err(outcome) => {
                let span_id = payload.document.value(entry).str("span_id");
                let orphans = files
                    .extract_if(.., |file| {
                        span_id.is_some() && file.headers().str("span_id") == span_id
                    })
                    .collect();
                processing.drop(orphans, outcome.clone());
                processing.drop_entry(
                    entries.item_type,
                    take_share(&mut item, size.unwrap_or(0)),
                    outcome,
                );
                payload.document.remove(entry);
            }
        }
    }
    processing.retention_days = usual_retention;
    if position > 0 {
        item.set_payload(payload.document.to_json());
        part.items.push(item);
    }
    part
}

fn judge_entry(
    processing: &mut Processing<'_>,
    entries: &Entries,
    facts: &SenderFacts,
    payload: &mut Annotated<'_>,
    entry: Id,
    mirrors: &mut [bool],
) -> Result<Vec<Claim>, Outcome> {
    payload
        .document
        .value(entry)
        .of(Kind::Object)
        .ok_or(Outcome::invalid(entries.invalid))?;
    payload.load_notes(entry);
    conform(payload, entry, entries.schema);
    if processing.has_project_config() && !is_valid(entries, payload.document.value(entry)) {
        return Err(Outcome::invalid(entries.invalid));
    }
    clock::correct_entry(processing, payload, entry, entries.times);
    payload.document.take(entry, "__header");
    facts.add_to(
        &mut payload.document,
        entry,
        processing.has_project_config(),
    );
    if entries.category == Category::Span && processing.has_project_config() {
        entry::default_operation(&mut payload.document, entry);
    }

    let value = payload.document.value(entry);
    let text = |name| attribute(value, name).and_then(NodeRef::as_str);
    let browser = text("sentry.browser.name")
        .map(|name| (name, text("sentry.browser.version").unwrap_or_default()));
    // A crawler is no browser that Baton names, so only the request's user agent can give it away.
    let sender_agent = processing
        .context
        .sender
        .user_agent
        .as_deref()
        .filter(|_| browser.is_none() && facts.has_known_agent);
    let input = FilterInput {
        sender_address: facts.address,
        release: text("sentry.release"),
        user_agent: text("user_agent.original").or(sender_agent.map(Into::into)),
        browser,
        transaction_name: (entries.category == Category::Span)
            .then(|| text("sentry.segment.name"))
            .flatten(),
        ..FilterInput::default()
    };
    let fields = Payload {
        root: entries.root,
        payload: value,
    };
    if let Some(outcome) = processing.filter(&fields, &input) {
        return Err(outcome);
    }
    for (any, this) in mirrors
        .iter_mut()
        .zip(judge::mirrors_for(processing.context.config, &fields))
    {
        *any |= this;
    }
    let claims = processing.throttle(entries.category, &fields, value, &input);

    // Old names are copied after scrubbing, and scrubbed again, so that a rule for either name covers the copy.
    processing.scrub(entries.item_type, payload, entry, entries.schema);
    if processing.has_project_config()
        && entries.category != Category::TraceMetric
        && rename_attributes(&mut payload.document, entry)
    {
        processing.scrub(entries.item_type, payload, entry, entries.schema);
    }
    if entries.category == Category::Span && processing.has_project_config() {
        entry::drop_overwritten_description(&mut payload.document, entry);
    }
    payload.store_notes(entry);
    Ok(claims)
}

fn is_valid(entries: &Entries, entry: NodeRef<'_>) -> bool {
    let is_well_formed = |field: NodeRef<'_>| match field.key() {
        "trace_id" => field.as_str().and_then(|id| parse_uuid(&id)).is_some(),
        "span_id" => field.as_str().and_then(|id| parse_span_id(&id)).is_some(),
        key if key.ends_with("timestamp") => time::read(field).is_some(),
        _ => true,
    };
    let times = entries
        .times
        .iter()
        .filter_map(|key| time::read(entry.get(key)?));
    entries
        .required
        .iter()
        .all(|key| entry.get(key).is_some_and(is_well_formed))
        && (entries.times.len() == 1 || times.is_sorted())
}

/// Takes one entry of `size` bytes out of a container's count, and returns what it counts as.
pub(super) fn take_share(container: &mut Item, size: usize) -> Quantities {
    let left = container.count() - 1;
    let all = container.counted_size();
    // The last entry takes the rest, so that the shares add up to what was received.
    let size = if left == 0 {
        all
    } else {
        size.min(all.saturating_sub(1))
    };
    container.set_header("item_count", NewValue::Unsigned(left as u64));
    container.set_counted_size(all - size);
    match container.kind() {
        ItemKind::Spans => Quantities::of(Category::Span, 1),
        ItemKind::TraceMetrics => {
            Quantities::of(Category::TraceMetric, 1).and(Category::TraceMetricByte, size)
        }
        _ => Quantities::of(Category::LogItem, 1).and(Category::LogByte, size),
    }
}
