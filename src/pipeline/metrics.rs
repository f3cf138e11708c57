//! Where buckets come from: metric items, and what sampling drops. Also sums from client reports.

use std::cell::OnceCell;

use super::{Context, OwnedBucket, Processed, Processing, unread};
use crate::buckets::{Bucket, BucketMetadata, BucketValue, MetricName};
use crate::config::EmitOutcomes;
use crate::json::{Document, NodeRef};
use crate::ledger::Report;
use crate::policy::{Feature, Policy};
use crate::protocol::{
    Category, Envelope, Fate, Item, ItemKind, Outcome, Quantities, SentryOutcomeId, time,
};
use crate::rules::extraction::{Extractor, GlobalExtraction};
use crate::rules::subjects::{EventFields, SpanFields, StreamedSpan};

const USAGE: &str = "c:spans/usage@none";
const PER_ROOT: &str = "c:spans/count_per_root_project@none";
const MAX_REASON_BYTES: usize = 200;
/// A longer name of a trace is no valid tag.
const MAX_NAME_BYTES: usize = 800;

pub(super) fn process(processing: &mut Processing<'_>, mut items: Vec<Item>) {
    let verdict = unread::apply_rules(processing, &mut items);
    if verdict.is_err() || processing.context.policy.project.is_none() {
        return processing.processed.settle(items, verdict);
    }

    let now = time::whole_seconds(processing.context.sender.received_at);
    for item in items {
        let mut buckets = Vec::new();
        let mut malformed = 0;
        read_buckets(&item, now, |bucket| match bucket {
            Some(bucket) => buckets.push(bucket),
            None => malformed += 1,
        });
        if malformed > 0 {
            let quantities = Quantities::of(Category::MetricBucket, malformed);
            processing.processed.drop_entry(
                &item.type_name(),
                quantities,
                Outcome::invalid("invalid_metric"),
            );
        }
        for bucket in &mut buckets {
            bucket.timestamp = (bucket.timestamp as f64 + processing.drift.unwrap_or(0.0)) as u64;
        }
        add_buckets(processing, buckets);
        processing.drop(vec![item], Fate::Aggregated.because(""));
    }
}

/// Calls `each` with every bucket of an item, or with `None` for one that is malformed.
fn read_buckets(item: &Item, now: u64, mut each: impl FnMut(Option<Bucket>)) {
    if item.kind() == ItemKind::Statsd {
        for line in item.payload().split(|&byte| byte == b'\n') {
            let line = line.strip_suffix(b"\r").unwrap_or(line);
            if !line.is_empty() {
                each(
                    str::from_utf8(line)
                        .ok()
                        .and_then(|line| Bucket::parse_statsd(line, now).ok()),
                );
            }
        }
        return;
    }
    let Ok(list) = Document::parse(item.payload()) else {
        return each(None);
    };
    for bucket in list.root().elements() {
        each(serde_json::from_str(&bucket.to_json()).ok());
    }
}

/// Processes the buckets that a downstream relay sends outside an envelope.
pub(crate) fn accept_buckets(buckets: Vec<Bucket>, context: Context<'_>) -> Processed {
    let mut processing = Processing::new(Envelope::default(), context);
    if let Some(project) = &context.policy.project {
        processing
            .limits
            .add_quotas(&project.quotas, project.scoping, context.now);
    }
    add_buckets(&mut processing, buckets);
    processing.redact();
    processing.processed
}

/// Keeps the buckets that the project takes, and drops the others.
pub(super) fn add_buckets(processing: &mut Processing<'_>, buckets: Vec<Bucket>) {
    let limits = &processing.context.config.aggregator;
    let sender = processing.context.sender;
    let now = time::whole_seconds(sender.received_at);
    let window = now.saturating_sub(limits.max_secs_in_past.0.into())
        ..=now + u64::from(limits.max_secs_in_future.0);
    let mut dropped = indexmap::IndexMap::<Outcome, usize>::new();
    for mut bucket in buckets {
        let outcome = match bucket.name.namespace() {
            "custom" if !processing.context.policy.allows(Feature::CustomMetrics) => {
                Some(Fate::Filtered.because("disabled-namespace"))
            }
            _ if !window.contains(&bucket.timestamp) => Some(Outcome::invalid("timestamp")),
            _ if bucket.name.as_str().len() > limits.max_name_length || bucket.value.is_empty() => {
                Some(Outcome::invalid("invalid_metric"))
            }
            namespace => processing
                .limits
                .on_namespace(namespace)
                .map(|limit| limit.outcome()),
        };
        if let Some(outcome) = outcome {
            *dropped.entry(outcome).or_default() += 1;
            continue;
        }
        bucket.tags.retain(|key, value| {
            key.len() <= limits.max_tag_key_length
                && value.chars().count() <= limits.max_tag_value_length
        });
        if !sender.is_internal || bucket.metadata.received_at.is_none() {
            bucket.metadata = BucketMetadata::received(now);
        }
        processing.processed.buckets.push(OwnedBucket {
            key: sender.key,
            project_id: sender.project_id,
            bucket,
        });
    }
    for (outcome, count) in dropped {
        processing.processed.drop_entry(
            "metric_buckets",
            Quantities::of(Category::MetricBucket, count),
            outcome,
        );
    }
}

/// Whether any configured rule takes metrics from transactions.
pub(super) fn has_rules(policy: &Policy) -> bool {
    let upstream = || {
        Some(
            policy
                .project
                .as_ref()?
                .extraction
                .with_groups(policy.global.extraction.as_ref()?),
        )
    };
    !policy.local.extractions.is_empty()
        || upstream().is_some_and(|extractor| !extractor.is_empty())
}

/// Runs `each` on the transaction as a span and on each of its children, with the time of its end.
fn for_each_span(transaction: EventFields<'_>, mut each: impl FnMut(&SpanFields<'_>, u64)) {
    let children = OnceCell::new();
    let event = transaction.event;
    let end = |span: NodeRef<'_>| {
        span.get("timestamp")
            .or_else(|| event.get("timestamp"))
            .and_then(time::read)
            .unwrap_or(0.0) as u64
    };
    for span in [None].into_iter().chain(
        event
            .get("spans")
            .into_iter()
            .flat_map(NodeRef::elements)
            .map(Some),
    ) {
        each(
            &SpanFields {
                transaction,
                span,
                children: &children,
            },
            end(span.unwrap_or(event)),
        );
    }
}

fn extract(extractor: &Extractor<'_>, transaction: EventFields<'_>) -> Vec<Bucket> {
    let mut buckets = Vec::new();
    if !extractor.is_empty() {
        for_each_span(transaction, |span, end| {
            if span.span.is_none() {
                extractor.extract("transaction", &transaction, end, &mut buckets);
            }
            extractor.extract("span", span, end, &mut buckets);
        });
    }
    buckets
}

/// No later hop knows the local rules, so they run on every transaction, kept or not.
pub(super) fn of_transaction_by_local_rules(
    policy: &Policy,
    transaction: EventFields<'_>,
) -> Vec<Bucket> {
    let mut buckets = Vec::new();
    for rules in &policy.local.extractions {
        buckets.extend(extract(
            &rules.with_groups(&GlobalExtraction::default()),
            transaction,
        ));
    }
    buckets
}

/// A rule for transactions takes its metrics from segments, and one for spans from all spans.
pub(super) fn of_span_by_local_rules(policy: &Policy, fields: StreamedSpan<'_>) -> Vec<Bucket> {
    let span = fields.own.payload;
    let is_segment = fields
        .segment
        .is_some_and(|segment| segment.id() == span.id());
    let end = span
        .get("end_timestamp")
        .or_else(|| span.get("timestamp"))
        .and_then(time::read);
    let end = end.unwrap_or(0.0) as u64;

    let groups = GlobalExtraction::default();
    let mut buckets = Vec::new();
    for rules in &policy.local.extractions {
        let extractor = rules.with_groups(&groups);
        if is_segment {
            extractor.extract("transaction", &fields, end, &mut buckets);
        }
        extractor.extract("span", &fields, end, &mut buckets);
    }
    buckets
}

fn counter(name: &'static str, count: usize, timestamp: u64, is_segment: bool) -> Bucket {
    let bucket = Bucket::new(
        MetricName::built_in(name),
        BucketValue::Counter(count as f64),
        timestamp,
    );
    bucket.with_tag("is_segment", if is_segment { "true" } else { "false" })
}

/// The metrics that stand for a transaction which the upstream will never see.
pub(super) fn of_dropped_transaction(
    processing: &Processing<'_>,
    transaction: EventFields<'_>,
    decision: &str,
) -> Vec<OwnedBucket> {
    let policy = processing.context.policy;
    let rules = policy
        .project
        .as_ref()
        .map(|project| &project.extraction)
        .filter(|rules| rules.is_supported());
    let Some((rules, groups)) = rules.zip(policy.global.extraction.as_ref()) else {
        return Vec::new();
    };
    let extractor = rules.with_groups(groups);
    let mut buckets = extract(&extractor, transaction);
    let mut ends = Vec::new();
    let mut usage = indexmap::IndexMap::<_, usize>::new();
    for_each_span(transaction, |span, end| {
        ends.push(end);
        if !rules.span_metrics_extended {
            let bucket = counter(USAGE, 1, end, span.span.is_none())
                .with_tag("was_transaction", span.span.is_none().then_some("true"));
            *usage
                .entry((end, extractor.map_tags(bucket, span).tags))
                .or_default() += 1;
        }
    });
    buckets.extend(usage.into_iter().map(|((end, tags), count)| Bucket {
        tags,
        ..counter(USAGE, count, end, false)
    }));
    with_root_counts(processing, buckets, [1, ends.len() - 1], ends[0], decision)
}

pub(super) fn of_dropped_spans(
    processing: &Processing<'_>,
    segments: usize,
    others: usize,
    decision: &str,
) -> Vec<OwnedBucket> {
    let now = time::whole_seconds(processing.context.now);
    let usage = [
        counter(USAGE, segments, now, true).with_tag("was_transaction", "false"),
        counter(USAGE, others, now, false),
    ];
    with_root_counts(
        processing,
        usage
            .into_iter()
            .filter(|bucket| bucket.value != BucketValue::Counter(0.0))
            .collect(),
        [segments, others],
        now,
        decision,
    )
}

/// Adds the counts from which the project that began the trace tunes its sample rates.
fn with_root_counts(
    processing: &Processing<'_>,
    own: Vec<Bucket>,
    [segments, others]: [usize; 2],
    timestamp: u64,
    decision: &str,
) -> Vec<OwnedBucket> {
    let sender = processing.context.sender;
    let metadata =
        BucketMetadata::received(time::whole_seconds(processing.context.sender.received_at));
    let owned = |(key, project_id), bucket| OwnedBucket {
        key,
        project_id,
        bucket: Bucket { metadata, ..bucket },
    };
    let root = processing
        .context
        .policy
        .root
        .as_ref()
        .zip(processing.trace.as_ref())
        .map(|(root, trace)| (trace.public_key, root.scoping.project_id));
    let counts = [(segments, true), (others, false)]
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, is_segment)| {
            let bucket = counter(PER_ROOT, count, timestamp, is_segment)
                .with_tag("decision", decision)
                .with_tag(
                    "target_project_id",
                    sender.project_id.map(|id| id.to_string()).as_deref(),
                )
                .with_tag(
                    "transaction",
                    processing
                        .trace
                        .as_ref()
                        .and_then(|trace| trace.transaction.as_deref())
                        .filter(|name| name.len() <= MAX_NAME_BYTES),
                );
            owned(root.unwrap_or((sender.key, sender.project_id)), bucket)
        });
    own.into_iter()
        .map(|bucket| owned((sender.key, sender.project_id), bucket))
        .chain(counts)
        .collect()
}

/// No rule applies to client reports. A relay that sends outcomes turns them into sums.
pub(super) fn process_client_reports(processing: &mut Processing<'_>, items: Vec<Item>) {
    let sends_outcomes = processing.context.config.outcomes.emit_outcomes == EmitOutcomes::True;
    if !sends_outcomes || processing.context.policy.project.is_none() {
        return processing.keep(items);
    }
    for item in &items {
        if let Ok(report) = Document::parse(item.payload()) {
            absorb_client_report(processing, report.root());
        }
    }
    processing.drop(items, Fate::Aggregated.because(""));
}

fn absorb_client_report(processing: &mut Processing<'_>, report: NodeRef<'_>) {
    const LISTS: [(&str, SentryOutcomeId); 4] = [
        ("discarded_events", SentryOutcomeId::ClientDiscard),
        ("rate_limited_events", SentryOutcomeId::RateLimited),
        ("filtered_events", SentryOutcomeId::Filtered),
        ("filtered_sampling_events", SentryOutcomeId::Filtered),
    ];

    let sender = processing.context.sender;
    let at = match report.get("timestamp").and_then(time::read) {
        Some(stated) => stated + processing.drift.unwrap_or(0.0),
        None => time::seconds(sender.received_at),
    };
    if !super::normalize::clock::accepted_times(processing, Category::Other).contains(&at) {
        return;
    }

    for (list, kind) in LISTS {
        for row in report.get(list).into_iter().flat_map(NodeRef::elements) {
            if let Some(reason) = row
                .str("reason")
                .filter(|reason| reason.len() <= MAX_REASON_BYTES)
                && let Some(category) = row
                    .str("category")
                    .and_then(|name| Category::from_name(&name))
                && let Some(quantity) = row.get("quantity").and_then(NodeRef::as_u64)
            {
                let report = Report {
                    key: sender.key,
                    project_id: sender.project_id,
                    timestamp: at as u64,
                    kind,
                    reason: reason.into_owned(),
                    category,
                };
                processing.processed.reports.push((report, quantity));
            }
        }
    }
}
