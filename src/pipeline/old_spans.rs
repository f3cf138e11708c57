//! Spans of the older kind that come without a transaction.

use super::sampling::SampledAs;
use super::sequence::{Group, Subject, UpstreamReach, Verdict};
use super::{Processing, metrics, payload};
use crate::buckets::Bucket;
use crate::json::{Id, NodeRef};
use crate::protocol::schema::{conform, tables};
use crate::protocol::{Annotated, Category, Item, Outcome};
use crate::rules::builtin::FilterInput;
use crate::rules::subjects::{ItemFields, StreamedSpan};

pub(super) fn process(processing: &mut Processing<'_>, items: Vec<Item>) {
    let first_part = processing.processed.parts.len();
    for mut item in items {
        match process_span(processing, &mut item) {
            Some(verdict) => processing
                .processed
                .settle_beside(first_part, item, verdict),
            None => processing.drop_unreadable(vec![item], "invalid_json"),
        }
    }
}

/// Returns `None` if the span cannot be read.
fn process_span(processing: &mut Processing<'_>, item: &mut Item) -> Option<Verdict> {
    let text = payload::as_utf8(item.payload());
    let mut payload = processing.read(&text)?;
    payload.load_notes(Id::ROOT);
    let data = payload
        .document
        .root()
        .get("data")
        .into_iter()
        .flat_map(NodeRef::children);
    let sent_names: Vec<_> = data
        .map(|member| (member.id(), member.key().to_owned()))
        .collect();
    conform(&mut payload, Id::ROOT, &tables::SPAN);

    let mut span = OldSpan(payload);
    let verdict = processing.apply_rules_to_one(&mut span);
    match &verdict {
        Ok(_) => {
            span.restore_names(sent_names);
            item.set_payload(payload::write(span.0, &text));
        }
        Err(stopped) => {
            if let Some(decision) = stopped.step.usage_decision() {
                let segments = usize::from(span.is_segment());
                let buckets =
                    metrics::of_dropped_spans(processing, segments, 1 - segments, decision);
                processing.processed.buckets.extend(buckets);
            }
        }
    }
    Some(verdict)
}

struct OldSpan<'p>(Annotated<'p>);

impl OldSpan<'_> {
    fn is_segment(&self) -> bool {
        self.0
            .document
            .root()
            .get("is_segment")
            .and_then(NodeRef::as_bool)
            == Some(true)
    }

    fn fields<'s>(&'s self, processing: &'s Processing<'_>) -> StreamedSpan<'s> {
        let span = self.0.document.root();
        StreamedSpan::new(
            span,
            self.is_segment().then_some(span),
            processing.trace.as_ref(),
        )
    }

    /// Rules match the current names, but the backend reads these spans by the names that were sent.
    fn restore_names(&mut self, sent_names: Vec<(Id, String)>) {
        for (id, name) in sent_names {
            let member = self.0.document.value(id);
            if member.key() != name
                && member
                    .parent()
                    .is_some_and(|data| data.member(&name).is_none())
            {
                self.0.document.rename(id, &name);
            }
        }
    }
}

impl Group for OldSpan<'_> {
    fn subject<'s>(&'s self, _: usize, processing: &'s Processing<'_>) -> Subject<'s> {
        let fields = self.fields(processing);
        let span = fields.own.payload;
        Subject {
            category: Category::Span,
            fields: ItemFields::Span(fields),
            input: FilterInput {
                sender_address: processing.client_address,
                release: fields.release(),
                user_agent: span
                    .get("data")
                    .and_then(|data| data.str("user_agent.original")),
                transaction_name: fields.segment_name(),
                ..FilterInput::default()
            },
            payload: Some(span),
            sampled_as: Some(SampledAs::Span),
            upstream_reach: UpstreamReach::Sampling,
            segment: None,
        }
    }

    fn scrub(&mut self, _: usize, processing: &mut Processing<'_>) -> Result<(), Outcome> {
        processing.scrub("span", &mut self.0, Id::ROOT, &tables::SPAN);
        Ok(())
    }

    fn local_metrics(&self, _: usize, processing: &Processing<'_>) -> Vec<Bucket> {
        metrics::of_span_by_local_rules(processing.context.policy, self.fields(processing))
    }
}
