//! Errors, transactions, security reports and feedback, with the items that belong to them.

use std::borrow::Cow;

use uuid::Uuid;

use super::normalize::{self, Copies};
use super::sampling::Subject;
use super::{Detail, Part, Processing, attachments, canonical, crash, judge, metrics, take};
use crate::json::{Document, Id, NewValue, NodeRef};
use crate::protocol::schema::{conform, tables};
use crate::protocol::{
    Annotated, Category, Item, ItemKind, Outcome, Summary, TraceContext, convert, parse_uuid,
    random_uuid,
};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::EventFields;

const MAX_TITLE_BYTES: usize = 200;

/// Sets a transaction's `span_count` header, from which its quantities are taken.
pub(super) fn count_spans(item: &mut Item) {
    if item.kind() == ItemKind::Transaction && item.number("span_count").is_none() {
        let count =
            Document::parse(item.payload()).map_or(0, |document| child_spans(document.root()));
        item.set_header("span_count", NewValue::Unsigned(count));
    }
}

fn child_spans(event: NodeRef<'_>) -> u64 {
    event
        .get("spans")
        .map_or(0, |spans| spans.elements().count() as u64)
}

pub(super) fn process_security_report(processing: &mut Processing<'_>, mut report: Item) {
    let Some(mut event) = convert::security::to_event(&report) else {
        return processing.drop_unreadable(vec![report], "security_report");
    };
    canonical::complete_security_event(processing, &mut event);
    report.set_header("type", "security");
    report.set_header("content_type", crate::protocol::content_type::JSON);
    report.set_payload(event.to_string());
    let is_first = processing.processed.parts.is_empty() && processing.processed.dropped.is_empty();
    let event_id = processing
        .processed
        .header
        .event_id()
        .filter(|_| is_first)
        .unwrap_or_else(random_uuid);
    judge_event(processing, vec![report], event_id);
}

/// `items` holds something that creates an event, and all that is bound to it.
pub(super) fn process(processing: &mut Processing<'_>, mut items: Vec<Item>) {
    let mut events = take(&mut items, ItemKind::is_event).into_iter();
    let event = events.next();
    let mut repeats: Vec<_> = events.collect();
    repeats.iter_mut().for_each(count_spans);
    processing.drop(repeats, Outcome::invalid("duplicate_item"));

    let event_id = processing
        .processed
        .header
        .event_id()
        .unwrap_or_else(random_uuid);
    match crash::assemble_event(processing, event, &mut items) {
        Some(event) => {
            items.insert(0, event);
            judge_event(processing, items, event_id);
        }
        None => {
            attachments::scrub(processing, &mut items);
            processing.keep(items);
        }
    }
}

/// The event is the first of `items`.
fn judge_event(processing: &mut Processing<'_>, mut items: Vec<Item>, event_id: Uuid) {
    let kind = items[0].kind();
    let bytes = judge::as_utf8(items[0].payload());
    let Some(mut payload) = processing.read(&bytes) else {
        return processing.drop_unreadable(items, "invalid_json");
    };
    let is_transaction = kind == ItemKind::Transaction;
    payload.load_notes(Id::ROOT);
    conform(&mut payload, Id::ROOT, &tables::EVENT);
    let has_built_trace = is_transaction && build_trace_header(processing, payload.document.root());
    if is_transaction {
        items[0].set_header(
            "span_count",
            NewValue::Unsigned(child_spans(payload.document.root())),
        );
    }
    items[0].remove_header("fully_normalized");
    let copies = match normalize::event(processing, &mut payload, kind, event_id) {
        Ok(copies) => copies,
        Err(reason) => return processing.drop(items, Outcome::invalid(reason)),
    };

    let context = processing.context;
    let fields = event_fields(context, &payload, is_transaction);
    let mut input = FilterInput::of_event(fields.event, context.sender.client_address());
    input.transaction_name = fields.event.str("transaction").filter(|_| is_transaction);
    let release = input
        .release
        .as_deref()
        .filter(|_| context.detail > Detail::None)
        .map(|release| shortened(release.into()));
    let mirrors = judge::mirrors_for(context.config, &fields);
    let dropping = |processing: &mut Processing<'_>, items, outcome| {
        processing.processed.drop_event(items, outcome, &mirrors);
        if let Some(dropped) = processing.processed.dropped.last_mut() {
            dropped.release.clone_from(&release);
        }
    };
    if let Some(outcome) = processing.filter(&fields, &input) {
        return dropping(processing, items, outcome);
    }

    let subject = match kind {
        ItemKind::Transaction => Some(Subject::Transaction(&fields, event_id)),
        ItemKind::Event => Some(Subject::Error(&fields, event_id)),
        _ => None,
    };
    let local = subject
        .map(|subject| processing.sample_locally(subject))
        .unwrap_or_default();
    let upstream = subject
        .filter(|_| local.dropped().is_none())
        .map(|subject| processing.sample_for_upstream(subject))
        .unwrap_or_default();
    let category = items[0]
        .quantities()
        .iter()
        .next()
        .map_or(Category::Error, |(category, _)| category);
    let throttles = processing.throttle(category, &fields, fields.event, &input);
    let limit = processing
        .limits
        .longest([Category::TransactionIndexed])
        .filter(|_| is_transaction);
    let unstored = upstream
        .dropped()
        .map(|outcome| (outcome, "drop"))
        .or(limit.map(|limit| (limit.outcome().indexed_only(), "keep")));

    // Metrics by rule copy fields of the event, so they too must see it scrubbed.
    let is_dropped = local.dropped().is_some() || unstored.is_some();
    if !is_dropped || is_transaction && metrics::has_rules(context.policy) {
        scrub_event(
            processing,
            &items[0].type_name(),
            &mut payload,
            &copies,
            has_built_trace,
        );
    }
    let fields = event_fields(context, &payload, is_transaction);
    let is_countable = is_transaction && !items[0].flag("metrics_extracted");
    if is_transaction {
        metrics::extract_by_local_rules(processing, fields);
    }
    if let Some(outcome) = local.dropped() {
        return dropping(processing, items, outcome);
    }
    if let Some((outcome, decision)) = unstored {
        let buckets = if is_countable {
            metrics::of_dropped_transaction(processing, fields, decision)
        } else {
            Vec::new()
        };
        processing.processed.buckets.extend(buckets);
        return dropping(processing, items, outcome);
    }

    let local_rate = local.rate.filter(|_| is_transaction);
    let usage = || {
        if is_countable {
            metrics::of_dropped_transaction(processing, fields, "drop")
        } else {
            Vec::new()
        }
    };
    let claims = local
        .into_claim(Vec::new)
        .into_iter()
        .chain(throttles)
        .chain(upstream.into_claim(usage))
        .collect();
    let title = (context.detail > Detail::None)
        .then(|| title(fields.event))
        .flatten();
    if processing.has_project_config() {
        canonical::complete_event(processing, &mut payload.document, kind);
        if is_transaction && !processing.limits.is_empty() {
            canonical::unlink_limited_profile(processing, &mut payload.document);
        }
    }
    payload.store_notes(Id::ROOT);
    if payload.document.is_edited() || bytes.as_ptr() != items[0].payload().as_ptr() {
        items[0].set_payload(payload.document.to_json());
    }
    attachments::scrub(processing, &mut items);
    let event_id = Some(event_id).filter(|&id| processing.processed.header.event_id() != Some(id));
    processing.processed.parts.push(Part {
        items,
        claims,
        event_id,
        local_rate,
        mirrors,
        summary: Summary { title, release },
    });
}

fn event_fields<'a>(
    context: super::Context<'a>,
    payload: &'a Annotated<'_>,
    is_transaction: bool,
) -> EventFields<'a> {
    let derivations = context
        .policy
        .project
        .as_ref()
        .map(|project| &*project.derivations);
    EventFields {
        event: payload.document.root(),
        is_transaction,
        client: context.sender.client.as_deref(),
        derivations,
    }
}

fn scrub_event(
    processing: &mut Processing<'_>,
    item_type: &str,
    payload: &mut Annotated<'_>,
    copies: &Copies,
    has_built_trace: bool,
) {
    processing.scrub(item_type, payload, Id::ROOT, &tables::EVENT);
    if copies.refresh(payload) {
        processing.scrub(item_type, payload, Id::ROOT, &tables::EVENT);
    }
    if let Some(trace) = processing.trace.as_mut().filter(|_| has_built_trace) {
        trace.user_id = payload
            .document
            .root()
            .get("user")
            .and_then(|user| user.str("id"))
            .map(String::from);
        trace.write(&mut processing.processed.header);
    }
}

/// Gives a transaction whose trace has no known root a header of its own. Returns whether it did.
fn build_trace_header(processing: &mut Processing<'_>, event: NodeRef<'_>) -> bool {
    let policy = processing.context.policy;
    let is_needed = if processing.has_project_config() {
        processing.trace.is_none() || policy.root.is_none()
    } else {
        processing.trace.is_none()
    };
    let trace_id = event
        .at(&["contexts", "trace", "trace_id"])
        .filter(|_| is_needed)
        .and_then(|id| parse_uuid(&id.as_str()?));
    let Some(trace_id) = trace_id else {
        return false;
    };
    let text = |path: &[&str]| event.at(path).and_then(NodeRef::as_str).map(String::from);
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

fn title(event: NodeRef<'_>) -> Option<String> {
    let exception = event
        .at(&["exception", "values"])
        .and_then(|values| values.elements().last());
    let thrown = exception.and_then(|last| {
        Some(
            format!(
                "{}: {}",
                last.str("type")?,
                last.str("value").unwrap_or_default()
            )
            .into(),
        )
    });
    thrown
        .or_else(|| event.get("logentry")?.str("formatted"))
        .or_else(|| event.str("transaction"))
        .map(shortened)
}

fn shortened(text: Cow<'_, str>) -> String {
    text[..text.floor_char_boundary(MAX_TITLE_BYTES)].to_owned()
}
