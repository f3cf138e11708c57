//! Where buckets come from: metric items, and what sampling drops. Also sums from client reports.

use std::cell::OnceCell;

use super::{Context, OwnedBucket, Processed, Processing};
use crate::buckets::{Bucket, BucketMetadata, BucketValue, MetricName};
use crate::json::{Document, NodeRef};
use crate::ledger::Report;
use crate::policy::{Feature, Policy};
use crate::protocol::{
    Category, Envelope, Fate, Item, ItemKind, Outcome, Quantities, SentryOutcomeId, time,
};
use crate::rules::extraction::{Extractor, GlobalExtraction};
use crate::rules::subjects::{EventFields, SpanFields};

const USAGE: &str = "c:spans/usage@none";
const PER_ROOT: &str = "c:spans/count_per_root_project@none";
const MAX_REASON_BYTES: usize = 200;

pub(super) fn process(processing: &mut Processing<'_>, items: Vec<Item>) {
    if !processing.has_project_config() {
        processing.keep(items);
        return;
    }
    let now = time::whole_seconds(processing.context.sender.received_at);
    for item in items {
        let read: Vec<Option<Bucket>> = match (item.kind(), Document::parse(item.payload())) {
            (ItemKind::Statsd, _) => {
                let lines = item
                    .payload()
                    .split(|&byte| byte == b'\n')
                    .map(|line| line.strip_suffix(b"\r").unwrap_or(line));
                lines
                    .filter(|line| !line.is_empty())
                    .map(|line| Bucket::parse_statsd(str::from_utf8(line).ok()?, now).ok())
                    .collect()
            }
            (_, Ok(list)) => list
                .root()
                .elements()
                .map(|bucket| serde_json::from_str(&bucket.to_json()).ok())
                .collect(),
            (_, Err(_)) => vec![None],
        };
        let malformed = read.iter().filter(|bucket| bucket.is_none()).count();
        if malformed > 0 {
            processing.drop_entry(
                &item.type_name(),
                Quantities::of(Category::MetricBucket, malformed),
                Outcome::invalid("invalid_metric"),
            );
        }
        let shift = |bucket: Bucket| Bucket {
            timestamp: (bucket.timestamp as f64 + processing.drift.unwrap_or(0.0)) as u64,
            ..bucket
        };
        let buckets = read.into_iter().flatten().map(shift).collect();
        add_buckets(processing, buckets);
        processing.drop(vec![item], Fate::Aggregated.because(""));
    }
}

/// The processed on buckets that a downstream relay sends outside an envelope.
pub(crate) fn accept_buckets(buckets: Vec<Bucket>, context: Context<'_>) -> Processed {
    let mut processing = Processing {
        context,
        limits: context.learned.clone(),
        trace: None,
        drift: None,
        retention_days: None,
        processed: Processed::new(Envelope::default()),
    };
    if let Some(project) = &context.policy.project {
        processing
            .limits
            .add_quotas(&project.quotas, project.scoping, context.now);
    }
    add_buckets(&mut processing, buckets);
    processing.processed
}

/// Adds the buckets that the project takes to the processed, and drops the others.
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
        processing.drop_entry(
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
pub(super) fn extract_by_local_rules(
    processing: &mut Processing<'_>,
    transaction: EventFields<'_>,
) {
    for rules in &processing.context.policy.local.extractions {
        add_buckets(
            processing,
            extract(
                &rules.with_groups(&GlobalExtraction::default()),
                transaction,
            ),
        );
    }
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
                        .and_then(|trace| trace.transaction.as_deref()),
                );
            owned(root.unwrap_or((sender.key, sender.project_id)), bucket)
        });
    own.into_iter()
        .map(|bucket| owned((sender.key, sender.project_id), bucket))
        .chain(counts)
        .collect()
}

/// Turns client reports into sums, for a relay that sends outcomes in their place.
pub(super) fn absorb_client_reports(processing: &mut Processing<'_>, items: Vec<Item>) {
    let sender = processing.context.sender;
    let now = time::seconds(processing.context.sender.received_at);
    let lists = [
        ("discarded_events", SentryOutcomeId::ClientDiscard),
        ("rate_limited_events", SentryOutcomeId::RateLimited),
        ("filtered_events", SentryOutcomeId::Filtered),
        ("filtered_sampling_events", SentryOutcomeId::Filtered),
    ];
    for document in items
        .iter()
        .filter_map(|item| Document::parse(item.payload()).ok())
    {
        let at = document
            .root()
            .get("timestamp")
            .and_then(time::read)
            .map_or(now, |at| at + processing.drift.unwrap_or(0.0));
        if !super::normalize::clock::accepted_times(processing).contains(&at) {
            continue;
        }
        for (list, kind) in lists {
            processing.processed.reports.extend(
                document
                    .root()
                    .get(list)
                    .into_iter()
                    .flat_map(NodeRef::elements)
                    .filter_map(|row| {
                        let reason = row
                            .str("reason")
                            .filter(|reason| reason.len() <= MAX_REASON_BYTES)?
                            .into_owned();
                        let category = Category::from_name(&row.str("category")?)?;
                        let report = Report {
                            key: sender.key,
                            project_id: sender.project_id,
                            timestamp: at as u64,
                            kind,
                            reason,
                            category,
                        };
                        Some((report, row.get("quantity")?.as_u64()?))
                    }),
            );
        }
    }
    processing.drop(items, Fate::Aggregated.because(""));
}
