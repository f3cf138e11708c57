//! Spans of the older kind that come without a transaction.

use super::sampling::Subject;
use super::{Processing, judge, metrics};
use crate::json::{Document, Id, NodeRef};
use crate::policy::Feature;
use crate::protocol::Item;
use crate::protocol::schema::{conform, tables};

pub(super) fn process(processing: &mut Processing<'_>, spans: Vec<Item>) {
    let is_sampled = processing
        .context
        .policy
        .project
        .as_ref()
        .is_some_and(|project| project.has(Feature::OlderSpanSampling));
    if is_sampled
        && !spans.is_empty()
        && let Some(outcome) = processing.sample_for_upstream(Subject::TraceData).dropped()
    {
        let segments = spans.iter().filter(|span| is_segment(span)).count();
        let buckets =
            metrics::of_dropped_spans(processing, segments, spans.len() - segments, "drop");
        processing.processed.buckets.extend(buckets);
        return processing.drop(spans, outcome);
    }
    let mut kept = Vec::new();
    let mut unreadable = Vec::new();
    for mut span in spans {
        match scrub(processing, &mut span) {
            Some(()) => kept.push(span),
            None => unreadable.push(span),
        }
    }
    processing.keep(kept);
    processing.drop_unreadable(unreadable, "invalid_json");
}

fn is_segment(span: &Item) -> bool {
    Document::parse(span.payload())
        .is_ok_and(|span| span.root().get("is_segment").and_then(NodeRef::as_bool) == Some(true))
}

fn scrub(processing: &mut Processing<'_>, item: &mut Item) -> Option<()> {
    let bytes = judge::as_utf8(item.payload());
    let mut span = processing.read(&bytes)?;
    span.load_notes(Id::ROOT);
    let data = span
        .document
        .root()
        .get("data")
        .into_iter()
        .flat_map(NodeRef::children);
    let names: Vec<_> = data
        .map(|member| (member.id(), member.key().to_owned()))
        .collect();
    conform(&mut span, Id::ROOT, &tables::SPAN);
    processing.scrub("span", &mut span, Id::ROOT, &tables::SPAN);
    // Rules match the current names, but the backend reads these spans by the names that were sent.
    for (id, name) in names {
        let member = span.document.value(id);
        if member.key() != name
            && member
                .parent()
                .is_some_and(|data| data.member(&name).is_none())
        {
            span.document.rename(id, &name);
        }
    }
    span.store_notes(Id::ROOT);
    item.set_payload(span.document.to_json());
    Some(())
}
