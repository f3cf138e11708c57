//! `(envelope, policy, now) -> kept items, buckets, outcomes`. Nothing here does I/O.
//!
//! Invariant: every item of the envelope ends in exactly one [`Part`] or one [`Dropped`]. Items are
//! moved, never copied, and only [`Processing::keep`] and [`Processing::drop`] take them.
//!
//! Scrubbing fails closed: where a scrubber applies, an item that cannot be read is not sent.

mod admit;
mod attachments;
mod canonical;
mod containers;
mod crash;
mod entry;
mod events;
pub(crate) mod explain;
mod judge;
mod metrics;
mod normalize;
mod processed;
mod replays;
mod sampling;
mod sessions;
mod standalone_spans;
#[cfg(test)]
mod tests;

use std::time::SystemTime;

pub(crate) use admit::{Rejection, admit, check_depth, check_sizes};
pub(crate) use metrics::accept_buckets;
pub(crate) use processed::{Claim, Dropped, OwnedBucket, Part, Processed};

use crate::config::{Config, EmitOutcomes};
use crate::json::NewValue;
use crate::policy::{Feature, Policy};
use crate::protocol::signature::PublicKey;
use crate::protocol::{
    Envelope, Item, ItemKind, Outcome, Quantities, RequestMeta, TraceContext, time,
};
use crate::rules::limits::RateLimits;

/// A sender's clock counts as wrong from this many seconds on.
const MIN_CLOCK_DRIFT: f64 = 55.0 * 60.0;

/// How much the processed says beyond what delivery needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Detail {
    None,
    /// A title and release for each event.
    Summary,
    /// Also each item's type, and each field that was scrubbed.
    Explanation,
}

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub config: &'a Config,
    pub sender: &'a RequestMeta,
    pub policy: &'a Policy,
    /// The upstream's limits that still hold for the sender's key.
    pub learned: &'a RateLimits,
    /// This relay's, if it has credentials.
    pub public_key: Option<&'a PublicKey>,
    pub now: SystemTime,
    pub detail: Detail,
}

/// The state of one envelope's way through the pipeline.
struct Processing<'a> {
    context: Context<'a>,
    /// All limits, those that the sender is not told of too.
    limits: RateLimits,
    trace: Option<TraceContext>,
    /// The seconds to add to the sender's times, if its clock is wrong.
    drift: Option<f64>,
    /// How long the backend stores the kind of data that is being judged, if a config says.
    retention_days: Option<u16>,
    processed: Processed,
}

pub(crate) fn process(mut envelope: Envelope, context: Context<'_>) -> Processed {
    let mut items = std::mem::take(&mut envelope.items);
    let Context {
        policy,
        sender,
        now,
        ..
    } = context;
    let drift = envelope
        .sent_at()
        .map(|sent_at| time::seconds(sender.received_at) - time::seconds(sent_at));
    // Time in the queue must not look like clock drift, so it is corrected here and not told on.
    envelope.headers.take(crate::json::Id::ROOT, "sent_at");
    let mut processing = Processing {
        context,
        limits: context.learned.clone(),
        trace: None,
        drift: drift.filter(|drift| drift.abs() >= MIN_CLOCK_DRIFT),
        retention_days: policy
            .project
            .as_ref()
            .and_then(|project| project.retention_days),
        processed: Processed::new(envelope),
    };

    let scoping = policy
        .project
        .as_ref()
        .map(|project| project.scoping)
        .unwrap_or_default();
    processing.limits.add_quotas(
        policy
            .project
            .as_ref()
            .map_or(&[], |project| &project.quotas),
        scoping,
        now,
    );
    processing.processed.limits = processing.enforce_limits(&mut items);
    if !policy.global.quotas.is_empty() {
        processing
            .limits
            .add_quotas(&policy.global.quotas, scoping, now);
        processing.enforce_limits(&mut items);
    }
    if !context.config.routing.accept_unknown_items {
        processing.drop(
            items
                .extract_if(.., |item| item.kind().is_unknown())
                .collect(),
            Outcome::invalid("unknown_item"),
        );
    }

    let has_rules =
        policy.project.is_some() || !policy.local.is_empty() || !policy.global.filters.is_empty();
    if has_rules
        || processing.drift.is_some()
        || context
            .config
            .destinations
            .iter()
            .any(|mirror| mirror.condition.is_some())
    {
        processing.process(items);
    } else {
        // Some backends stop reading at the first item that they do not know.
        items.sort_by_key(|item| !item.kind().is_event());
        processing.keep(items);
    }
    processing.processed
}

/// Takes the items for which `test` holds out of `items`.
fn take(items: &mut Vec<Item>, test: impl Fn(ItemKind) -> bool) -> Vec<Item> {
    items.extract_if(.., |item| test(item.kind())).collect()
}

impl Processing<'_> {
    /// Sends each kind of item its own way. The parts travel on as envelopes of their own.
    fn process(&mut self, mut items: Vec<Item>) {
        use ItemKind as K;
        self.read_header();
        for item in std::mem::take(&mut items) {
            match required_feature(&item).filter(|&feature| !self.context.policy.allows(feature)) {
                Some(_) => self.drop(vec![item], Outcome::invalid("feature_disabled")),
                None => items.push(item),
            }
        }
        let span_attachments = items
            .extract_if(.., |item| attachments::is_of_span(item))
            .collect();
        containers::process_spans(
            self,
            take(&mut items, |kind| kind == K::Spans),
            span_attachments,
        );
        replays::process(
            self,
            take(&mut items, |kind| {
                matches!(kind, K::ReplayEvent | K::ReplayRecording | K::ReplayVideo)
            }),
        );
        sessions::process(
            self,
            take(&mut items, |kind| matches!(kind, K::Session | K::Sessions)),
        );
        containers::process_logs(self, take(&mut items, |kind| kind == K::Logs));
        containers::process_network_errors(self, take(&mut items, |kind| kind == K::Nel));
        containers::process_trace_metrics(self, take(&mut items, |kind| kind == K::TraceMetrics));
        attachments::process_trace_attachments(
            self,
            take(&mut items, |kind| kind == K::TraceAttachment),
        );
        standalone_spans::process(self, take(&mut items, |kind| kind == K::Span));
        metrics::process(
            self,
            take(&mut items, |kind| {
                matches!(kind, K::Statsd | K::MetricBuckets)
            }),
        );
        for report in take(&mut items, |kind| kind == K::RawSecurity) {
            events::process_security_report(self, report);
        }
        if items.iter().any(|item| item.kind().creates_event()) {
            events::process(self, take(&mut items, K::is_event_bound));
        }

        let mut loose = take(&mut items, |kind| matches!(kind, K::Attachment(_)));
        attachments::scrub(self, &mut loose);
        self.keep(loose);
        self.drop(
            take(&mut items, |kind| kind == K::FormData),
            Outcome::invalid("no_event_payload"),
        );
        let reports = take(&mut items, |kind| kind == K::ClientReport);
        if self.has_project_config()
            && self.context.config.outcomes.emit_outcomes == EmitOutcomes::True
        {
            metrics::absorb_client_reports(self, reports);
        } else {
            self.keep(reports);
        }
        for kind in [K::UserReport, K::Profile, K::ProfileChunk] {
            self.keep(take(&mut items, |found| found == kind));
        }
        for item in items {
            self.keep(vec![item]);
        }
    }

    fn read_header(&mut self) {
        let policy = self.context.policy;
        let header = &mut self.processed.header;
        self.trace = TraceContext::of(header);
        if let (Some(root), Some(name)) = (
            &policy.root,
            self.trace
                .as_mut()
                .and_then(|trace| trace.transaction.as_mut()),
        ) && name.contains('/')
            && let Some(sanitized) =
                crate::rules::transaction_name::sanitize(name, &root.name_rules, self.context.now)
        {
            TraceContext::amend(header, "transaction", &sanitized);
            *name = sanitized;
        }
        if let Some(project) = &policy.project {
            for (name, days) in [
                ("retention", project.retention_days),
                ("downsampled_retention", project.downsampled_retention_days),
            ] {
                if let Some(days) = days {
                    header.set_header(name, NewValue::Unsigned(days.into()));
                }
            }
        }
    }

    /// Whether a project config speaks for the backend, so that Baton may judge validity as it would.
    fn has_project_config(&self) -> bool {
        self.context.policy.project.is_some()
    }

    fn scrubs(&self) -> bool {
        self.context.policy.scrubbers().next().is_some()
    }

    /// Removes limited items, and returns the limits that removed them.
    fn enforce_limits(&mut self, items: &mut Vec<Item>) -> RateLimits {
        let enforcement = self.limits.enforce(items);
        for (limit, mut group) in enforcement.limited {
            group.iter_mut().for_each(events::count_spans);
            self.drop(group, limit.outcome());
        }
        enforcement.applied
    }

    /// Lets items travel on together.
    fn keep(&mut self, items: Vec<Item>) -> Option<&mut Part> {
        if items.is_empty() {
            return None;
        }
        let mirrors = judge::mirrors_for(self.context.config, &crate::rules::subjects::Opaque);
        self.processed.parts.push(Part {
            items,
            mirrors,
            ..Part::default()
        });
        self.processed.parts.last_mut()
    }

    fn drop(&mut self, items: Vec<Item>, outcome: Outcome) {
        self.processed.drop(&items, outcome);
    }

    /// Drops one entry of a container.
    fn drop_entry(&mut self, item_type: &str, quantities: Quantities, outcome: Outcome) {
        self.processed.dropped.push(Dropped {
            item_types: vec![item_type.to_owned()],
            quantities,
            outcome,
            release: None,
        });
    }

    /// For items that cannot be read: a backend that no config speaks for may still make sense of them.
    fn drop_unreadable(&mut self, items: Vec<Item>, reason: &'static str) {
        if self.has_project_config() || self.scrubs() {
            self.drop(items, Outcome::invalid(reason));
        } else {
            self.keep(items);
        }
    }
}

fn required_feature(item: &Item) -> Option<Feature> {
    Some(match item.kind() {
        ItemKind::ReplayEvent | ItemKind::ReplayRecording | ItemKind::ReplayVideo => {
            Feature::Replays
        }
        ItemKind::Profile => Feature::Profiling,
        ItemKind::ProfileChunk => Feature::ContinuousProfiling,
        ItemKind::Logs | ItemKind::Nel => Feature::Logs,
        ItemKind::TraceMetrics => Feature::TraceMetrics,
        ItemKind::TraceAttachment if attachments::is_of_span(item) => Feature::SpanAttachments,
        ItemKind::TraceAttachment => Feature::TraceAttachments,
        _ => return None,
    })
}
