//! Errors, transactions, security reports and feedback, with the items that belong to them.

use bytes::Bytes;
use uuid::Uuid;

use super::as_sent::AsSent;
use super::normalize::{self, Copies};
use super::sampling::SampledAs;
use super::sequence::{Group, Passed, Stopped, Subject, UpstreamReach};
use super::{
    Backend, Detail, OwnedBucket, Part, Processing, attachments, canonical, crash, metrics,
    payload, take, unread,
};
use crate::buckets::Bucket;
use crate::json::{Document, Id, NewValue, NodeRef};
use crate::protocol::schema::{conform, tables};
use crate::protocol::{
    Annotated, Category, Item, ItemKind, Outcome, Summary, TraceContext, content_type, convert,
    parse_uuid, random_uuid,
};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::{EventFields, ItemFields};

/// Sets each transaction's `span_count` header, from which its quantities are taken.
pub(super) fn count_spans(items: &mut [Item]) {
    for item in items {
        if item.kind() == ItemKind::Transaction && item.number("span_count").is_none() {
            let document = Document::parse(item.payload());
            let count = document.map_or(0, |document| child_spans(document.root()));
            item.set_header("span_count", NewValue::Unsigned(count));
        }
    }
}

fn child_spans(event: NodeRef<'_>) -> u64 {
    event
        .get("spans")
        .map_or(0, |spans| spans.elements().count() as u64)
}

/// Each report becomes an event of its own.
pub(super) fn process_security_reports(processing: &mut Processing<'_>, reports: Vec<Item>) {
    for mut report in reports {
        let is_first =
            processing.processed.parts.is_empty() && processing.processed.dropped.is_empty();
        let stated_id = if is_first {
            processing.processed.header.event_id()
        } else {
            None
        };
        let Some(mut event) = convert::security::to_event(&report) else {
            processing.drop_unreadable(vec![report], "security_report");
            continue;
        };
        canonical::complete_security_event(processing, &mut event);
        report.set_header("type", "security");
        report.set_header("content_type", content_type::JSON);
        report.set_payload(event.to_string());
        process_event(
            processing,
            report,
            Vec::new(),
            stated_id.unwrap_or_else(random_uuid),
        );
    }
}

/// `items` holds something that creates an event, and all that is bound to it.
pub(super) fn process(processing: &mut Processing<'_>, mut items: Vec<Item>) {
    let mut events = take(&mut items, ItemKind::is_event).into_iter();
    let sent = events.next();
    let mut repeats: Vec<_> = events.collect();
    count_spans(&mut repeats);
    processing.drop(repeats, Outcome::invalid("duplicate_item"));

    let event_id = processing
        .processed
        .header
        .event_id()
        .unwrap_or_else(random_uuid);
    match crash::assemble_event(processing, sent, &mut items) {
        Some(event) => process_event(processing, event, items, event_id),
        None => unread::process_together(processing, items),
    }
}

fn process_event(processing: &mut Processing<'_>, item: Item, mut bound: Vec<Item>, id: Uuid) {
    let text = payload::as_utf8(item.payload());
    let Some(payload) = processing.read(&text) else {
        bound.insert(0, item);
        return processing.drop_unreadable(bound, "invalid_json");
    };
    let mut event = Event::new(processing, item, bound, payload, id);
    if let Err(reason) = event.normalize(processing) {
        return processing.drop(event.into_items(), Outcome::invalid(reason));
    }
    match processing.apply_rules_to_one(&mut event) {
        Ok(passed) => event.keep(processing, passed, &text),
        Err(stopped) => event.drop(processing, stopped),
    }
}

struct Event<'p> {
    id: Uuid,
    item: Item,
    /// The attachments, profiles and user reports that share its fate.
    bound: Vec<Item>,
    payload: Annotated<'p>,
    /// The payload for backends that may not be Sentry, if there are any.
    as_sent: Option<AsSent<'p>>,
    copies: Copies,
    /// Baton has made the trace header from this event.
    has_built_trace: bool,
}

impl<'p> Event<'p> {
    fn new(
        processing: &Processing<'_>,
        item: Item,
        bound: Vec<Item>,
        mut payload: Annotated<'p>,
        id: Uuid,
    ) -> Self {
        payload.load_notes(Id::ROOT);
        let has_other_backends =
            !processing.is_for_sentry() || !processing.context.config.destinations.is_empty();
        // A security event is Baton's own work, and goes to other backends as the report it was.
        let as_sent =
            (has_other_backends && item.kind() != ItemKind::Security).then(|| AsSent::of(&payload));
        Self {
            id,
            item,
            bound,
            payload,
            as_sent,
            copies: Copies::default(),
            has_built_trace: false,
        }
    }

    fn is_transaction(&self) -> bool {
        self.item.kind() == ItemKind::Transaction
    }

    fn into_items(mut self) -> Vec<Item> {
        self.bound.insert(0, self.item);
        self.bound
    }

    /// An error is the reason why the event is invalid.
    fn normalize(&mut self, processing: &mut Processing<'_>) -> Result<(), &'static str> {
        conform(&mut self.payload, Id::ROOT, &tables::EVENT);
        if self.is_transaction() {
            let event = self.payload.document.root();
            self.has_built_trace = build_trace_header(processing, event);
            self.item
                .set_header("span_count", NewValue::Unsigned(child_spans(event)));
        }
        self.item.remove_header("fully_normalized");
        self.copies = normalize::event(processing, &mut self.payload, self.item.kind(), self.id)?;

        if let Some(as_sent) = &mut self.as_sent {
            normalize::for_any_backend(processing, &mut as_sent.payload, self.item.kind());
            as_sent.begin_scrubbing(&self.payload);
        }
        Ok(())
    }

    fn fields<'s>(&'s self, processing: &'s Processing<'_>) -> EventFields<'s> {
        let context = &processing.context;
        EventFields {
            event: self.payload.document.root(),
            is_transaction: self.is_transaction(),
            client: context.sender.client.as_deref(),
            derivations: context
                .policy
                .project
                .as_ref()
                .map(|project| &*project.derivations),
        }
    }

    /// Returns the metrics that stand for the event, if the upstream is never to see it.
    fn usage(&self, processing: &Processing<'_>, decision: &str) -> Vec<OwnedBucket> {
        if !self.is_transaction() || self.item.flag("metrics_extracted") {
            return Vec::new();
        }
        metrics::of_dropped_transaction(processing, self.fields(processing), decision)
    }

    fn release(&self, processing: &Processing<'_>) -> Option<String> {
        if processing.context.detail == Detail::None {
            return None;
        }
        self.payload
            .document
            .root()
            .str("release")
            .as_deref()
            .map(Summary::shortened)
    }

    fn drop(self, processing: &mut Processing<'_>, stopped: Stopped) {
        if let Some(decision) = stopped.step.usage_decision() {
            let buckets = self.usage(processing, decision);
            processing.processed.buckets.extend(buckets);
        }
        let release = self.release(processing);
        let mirrors = processing.mirrors_for(&ItemFields::Event(self.fields(processing)));
        processing
            .processed
            .drop_event(self.into_items(), stopped.outcome, &mirrors);
        if let Some(dropped) = processing.processed.dropped.last_mut() {
            dropped.release = release;
        }
    }

    /// `text` is what the payload was read from.
    fn keep(mut self, processing: &mut Processing<'_>, mut passed: Passed, text: &Bytes) {
        for claim in &mut passed.claims {
            if claim
                .otherwise
                .as_ref()
                .is_some_and(|outcome| outcome.is_indexed_only)
            {
                claim.buckets = self.usage(processing, "drop");
            }
        }
        let is_described = processing.context.detail > Detail::None;
        let summary = Summary {
            title: if is_described {
                title(self.payload.document.root())
            } else {
                None
            },
            release: self.release(processing),
        };

        let is_mirrored = passed.mirrors.contains(&true);
        let as_sent = self
            .as_sent
            .take()
            .filter(|_| is_mirrored || !processing.is_for_sentry());
        let as_sent = as_sent.map(|as_sent| {
            payload::write(
                as_sent.finish(&self.payload, processing.context.policy),
                text,
            )
        });
        let mut for_mirrors = None;
        let written = match (processing.backend, as_sent) {
            (Backend::Other, Some(as_sent)) => as_sent,
            (Backend::Other, None) => payload::write(self.payload, text),
            (Backend::Sentry, as_sent) => {
                for_mirrors = as_sent.map(|payload| self.item.clone().with_payload(payload));
                canonical::complete_event(processing, &mut self.payload.document, self.item.kind());
                payload::write(self.payload, text)
            }
        };

        attachments::scrub(processing, &mut self.bound);
        self.bound.insert(0, self.item.with_payload(written));
        let has_own_id = processing.processed.header.event_id() != Some(self.id);
        let part = Part {
            event_id: has_own_id.then_some(self.id),
            summary,
            for_mirrors,
            ..passed.into_part(self.bound)
        };
        processing.processed.parts.push(part);
    }
}

impl Group for Event<'_> {
    fn subject<'s>(&'s self, _: usize, processing: &'s Processing<'_>) -> Subject<'s> {
        let fields = self.fields(processing);
        let mut input = FilterInput::of_event(fields.event, processing.client_address);
        let (category, sampled_as) = match self.item.kind() {
            ItemKind::Transaction => {
                input.transaction_name = fields.event.str("transaction");
                (Category::Transaction, Some(SampledAs::Transaction(self.id)))
            }
            ItemKind::Security => (Category::Security, None),
            ItemKind::Feedback => (Category::Feedback, None),
            _ => (Category::Error, Some(SampledAs::Error(self.id))),
        };
        Subject {
            category,
            fields: ItemFields::Event(fields),
            input,
            payload: Some(fields.event),
            sampled_as,
            upstream_reach: UpstreamReach::FiltersAndSampling,
            segment: None,
        }
    }

    fn scrub(&mut self, _: usize, processing: &mut Processing<'_>) -> Result<(), Outcome> {
        let item_type = self.item.type_name();
        processing.scrub(&item_type, &mut self.payload, Id::ROOT, &tables::EVENT);
        if self.copies.refresh(&mut self.payload) {
            processing.scrub(&item_type, &mut self.payload, Id::ROOT, &tables::EVENT);
        }
        // The header is written only now, so that it takes the user's id as rules have left it.
        if self.has_built_trace
            && let Some(trace) = &mut processing.trace
        {
            let user = self.payload.document.root().get("user");
            trace.user_id = user.and_then(|user| user.str("id")).map(String::from);
            trace.write(&mut processing.processed.header);
        }
        Ok(())
    }

    fn local_metrics(&self, _: usize, processing: &Processing<'_>) -> Vec<Bucket> {
        if !self.is_transaction() {
            return Vec::new();
        }
        metrics::of_transaction_by_local_rules(processing.context.policy, self.fields(processing))
    }
}

/// Gives a transaction whose trace has no known root a header of its own. Returns whether it did.
fn build_trace_header(processing: &mut Processing<'_>, event: NodeRef<'_>) -> bool {
    let has_unknown_root = processing.is_for_sentry() && processing.context.policy.root.is_none();
    if processing.trace.is_some() && !has_unknown_root {
        return false;
    }
    let text = |path: &[&str]| event.at(path).and_then(NodeRef::as_str).map(String::from);
    let Some(trace_id) = text(&["contexts", "trace", "trace_id"]).and_then(|id| parse_uuid(&id))
    else {
        return false;
    };
    processing.trace = Some(TraceContext {
        trace_id,
        public_key: processing.context.sender.key,
        release: text(&["release"]),
        environment: text(&["environment"]),
        transaction: text(&["transaction"]),
        sample_rate: processing.trace.as_ref().and_then(|old| old.sample_rate),
        user_id: text(&["user", "id"]),
        user_segment: text(&["user", "segment"]),
        replay_id: None,
    });
    true
}

/// Returns the line by which people know an event.
pub(super) fn title(event: NodeRef<'_>) -> Option<String> {
    let exceptions = event.at(&["exception", "values"]);
    if let Some(last) = exceptions.and_then(|values| values.elements().last())
        && let Some(name) = last.str("type")
    {
        let value = last.str("value").unwrap_or_default();
        return Some(Summary::shortened(&format!("{name}: {value}")));
    }
    let message = event
        .get("logentry")
        .and_then(|entry| entry.str("formatted"));
    message
        .or_else(|| event.str("transaction"))
        .as_deref()
        .map(Summary::shortened)
}
