//! `(envelope, policy, now) -> kept items, buckets, outcomes`. Nothing here does I/O.
//!
//! [`handler`] gives each item to the handler for its type, and each handler puts its items through
//! the one [`sequence`] of rules. [`redaction`] then searches all that is left.
//!
//! Invariant: every item of the envelope ends in exactly one [`Part`] or one [`Dropped`].
//!
//! Scrubbing fails closed: where a scrubber applies, an item that cannot be read is not sent.

mod admit;
mod as_sent;
mod attachments;
mod canonical;
mod changes;
mod claims;
mod containers;
mod crash;
mod declare;
mod entry;
mod events;
pub(crate) mod explain;
mod fit;
mod footprint;
mod handler;
mod landmarks;
mod metrics;
mod normalize;
mod old_spans;
mod payload;
mod processed;
mod redaction;
mod replays;
mod sampling;
mod sequence;
mod sessions;
#[cfg(test)]
mod tests;
mod traces;
mod unread;
mod upstream_filters;

use std::cell::{Cell, OnceCell};
use std::net::IpAddr;
use std::time::SystemTime;

use uuid::Uuid;

pub(crate) use self::admit::{AdmitError, admit, check_depth, check_sizes};
pub(crate) use self::claims::{Answer, Claim, Effect};
pub(crate) use self::declare::redeclare;
pub(crate) use self::footprint::{footprint, index_footprint, tree_footprint};
pub(crate) use self::metrics::accept_buckets;
pub(crate) use self::processed::{Dropped, OwnedBucket, Part, Processed};
use self::sampling::SamplingDecision;
pub(crate) use self::sampling::sampled_locally;
pub(crate) use self::traces::{Charge, Mark};
use self::upstream_filters::GenericFilters;
use crate::config::{Config, Mode};
use crate::json::{Id, NewValue};
use crate::policy::{Feature, Policy};
use crate::protocol::{Envelope, Item, ItemKind, Outcome, RequestMeta, TraceContext, time};
use crate::rules::limits::RateLimits;
use crate::rules::subjects::ItemFields;
use crate::rules::transaction_name;

/// A sender's clock counts as wrong from this many seconds on.
const MIN_CLOCK_DRIFT: f64 = 55.0 * 60.0;

/// How much the result says beyond what delivery needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Detail {
    None,
    /// It has a title and a release for each event.
    Summary,
    /// It also has each field that was scrubbed.
    Explanation,
}

#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub config: &'a Config,
    pub sender: &'a RequestMeta,
    pub policy: &'a Policy,
    /// The upstream's limits that still hold for the sender's key.
    pub learned: &'a RateLimits,
    /// This relay's key as text, if it has credentials.
    pub public_key: Option<&'a str>,
    pub now: SystemTime,
    pub detail: Detail,
}

/// What is known of the server that gets a payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Backend {
    /// Baton may check and complete the payload as Sentry would.
    Sentry,
    /// Baton changes only what a rule is about.
    Other,
}

/// The state of one envelope's way through the pipeline.
struct Processing<'a> {
    context: Context<'a>,
    /// The kind of server that the upstream is.
    backend: Backend,
    client_address: Option<IpAddr>,
    generic_filters: GenericFilters<'a>,
    /// All limits, also those that the sender is not told of.
    limits: RateLimits,
    trace: Option<TraceContext>,
    /// The seconds to add to the sender's times, if its clock is wrong.
    drift: Option<f64>,
    /// How many hops before this one have sampled the envelope by local rules.
    local_hops: u32,
    /// The last id that was salted for local sampling, and the result.
    last_salted: Cell<Option<(Uuid, Uuid)>>,
    upstream_trace_decision: OnceCell<SamplingDecision>,
    processed: Processed,
}

pub(crate) fn process(mut envelope: Envelope, context: Context<'_>) -> Processed {
    let mut items = std::mem::take(&mut envelope.items);
    let mut processing = Processing::new(envelope, context);
    processing.enforce_limits(&mut items);
    if !context.config.routing.accept_unknown_items {
        let unknown = take(&mut items, ItemKind::is_unknown);
        processing.drop(unknown, Outcome::invalid("unknown_item"));
    }

    if processing.must_read_items() {
        processing.read_header();
        handler::dispatch(&mut processing, items);
        processing.redact();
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

/// Sentry Relay drops an envelope that requires a feature whose name it has forgotten.
fn remove_retired_features(envelope: &mut Envelope) {
    let headers = &mut envelope.headers;
    let Some(list) = headers.find(Id::ROOT, "required_features") else {
        return;
    };
    for entry in headers.child_ids(list) {
        let feature = headers
            .value(entry)
            .as_str()
            .and_then(|name| Feature::from_name(&name));
        if feature.is_some_and(Feature::is_retired) {
            headers.remove(entry);
        }
    }
}

impl<'a> Processing<'a> {
    fn new(mut header: Envelope, context: Context<'a>) -> Self {
        let received_at = time::seconds(context.sender.received_at);
        let drift = header
            .sent_at()
            .map(|sent_at| received_at - time::seconds(sent_at));
        // Time in the queue must not look like clock drift, so it is corrected here and not told on.
        header.headers.take(Id::ROOT, "sent_at");
        remove_retired_features(&mut header);

        let is_sentry =
            context.config.relay.mode == Mode::Managed && context.policy.project.is_some();
        Self {
            context,
            backend: if is_sentry {
                Backend::Sentry
            } else {
                Backend::Other
            },
            client_address: context.sender.client_address(),
            generic_filters: context.policy.upstream_filters().collect(),
            limits: context.learned.clone(),
            trace: None,
            drift: drift.filter(|drift| drift.abs() >= MIN_CLOCK_DRIFT),
            local_hops: declare::local_hops(&header),
            last_salted: Cell::default(),
            upstream_trace_decision: OnceCell::new(),
            processed: Processed::new(header),
        }
    }

    fn is_for_sentry(&self) -> bool {
        self.backend == Backend::Sentry
    }

    fn scrubs(&self) -> bool {
        self.context.policy.scrubbers().next().is_some()
    }

    /// Returns whether anything depends on what the items hold.
    fn must_read_items(&self) -> bool {
        let Context { policy, config, .. } = self.context;
        policy.project.is_some()
            || !policy.local.is_empty()
            || !self.generic_filters.is_empty()
            || self.drift.is_some()
            || config
                .destinations
                .iter()
                .any(|mirror| mirror.condition.is_some())
    }

    /// Removes the items that a rate limit or a quota of zero covers.
    fn enforce_limits(&mut self, items: &mut Vec<Item>) {
        let Context { policy, now, .. } = self.context;
        let scoping = policy
            .project
            .as_ref()
            .map(|project| project.scoping)
            .unwrap_or_default();
        if let Some(project) = &policy.project {
            self.limits.add_quotas(&project.quotas, scoping, now);
        }
        self.processed.limits = self.remove_limited(items);

        // The sender is not told of global quotas.
        if !policy.global.quotas.is_empty() {
            self.limits.add_quotas(&policy.global.quotas, scoping, now);
            self.remove_limited(items);
        }
    }

    /// Removes limited items, and returns the limits that removed them.
    fn remove_limited(&mut self, items: &mut Vec<Item>) -> RateLimits {
        let enforcement = self.limits.enforce(items);
        for (limit, mut group) in enforcement.limited {
            events::count_spans(&mut group);
            self.drop(group, limit.outcome());
        }
        enforcement.applied
    }

    fn read_header(&mut self) {
        let policy = self.context.policy;
        let header = &mut self.processed.header;
        self.trace = TraceContext::of(header);

        if let Some(root) = &policy.root
            && (self.backend == Backend::Sentry || !root.name_rules.is_empty())
            && let Some(name) = self
                .trace
                .as_mut()
                .and_then(|trace| trace.transaction.as_mut())
            && name.contains('/')
            && let Some(sanitized) =
                transaction_name::sanitize(name, &root.name_rules, self.context.now)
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

    /// Lets items travel on together, although no rule has seen them.
    fn keep(&mut self, items: Vec<Item>) {
        if !items.is_empty() {
            let mirrors = self.mirrors_for(&ItemFields::Opaque);
            self.processed.parts.push(Part {
                items,
                mirrors,
                ..Part::default()
            });
        }
    }

    fn drop(&mut self, items: Vec<Item>, outcome: Outcome) {
        self.processed.drop(&items, outcome);
    }

    /// Disposes of items that cannot be read. Another backend may still make sense of them.
    fn drop_unreadable(&mut self, items: Vec<Item>, reason: &'static str) {
        if self.is_for_sentry() || self.scrubs() {
            self.drop(items, Outcome::invalid(reason));
        } else if !items.is_empty() {
            unread::process_together(self, items);
        }
    }
}
