//! Tells the backend at what rate Baton has sampled, so that it can work out how much there was.
//!
//! A transaction is weighted by the trace header. A version 2 span is weighted by an attribute of
//! its own, and by the header only if it lacks that. So both are written.

use super::entry::set_attribute;
use crate::json::{Document, Id, NewValue, NodeRef};
use crate::protocol::{Envelope, ItemKind, TraceContext};
use crate::rules::subjects::attribute;

const CLIENT_SAMPLE_RATE: &str = "sentry.client_sample_rate";
/// Counts how many hops have sampled by local rules. It is a member of the trace header, or of the
/// envelope's header where there is no other.
const LOCAL_HOPS: &str = "baton_hops";

pub(super) fn local_hops(envelope: &Envelope) -> u32 {
    let root = envelope.headers.root();
    let count = root
        .get("trace")
        .and_then(|trace| trace.str(LOCAL_HOPS))
        .or_else(|| root.str(LOCAL_HOPS));
    count.and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// Returns the rate that the trace header declares.
pub(super) fn header_rate(envelope: &Envelope) -> f64 {
    TraceContext::of(envelope)
        .and_then(|trace| trace.sample_rate)
        .unwrap_or(1.0)
}

/// Multiplies two rates, without the noise in the last digits that would make 1 into 0.999….
fn product(rate: f64, factor: f64) -> f64 {
    let exact = rate * factor;
    format!("{exact:.12e}").parse().unwrap_or(exact)
}

/// Multiplies the rate in the trace header by `factor`.
pub(super) fn in_header(envelope: &mut Envelope, factor: f64) {
    let hops = local_hops(envelope).saturating_add(1).to_string();
    let Some(trace) = TraceContext::of(envelope) else {
        return envelope.set_header(LOCAL_HOPS, &hops);
    };
    let rate = product(trace.sample_rate.unwrap_or(1.0), factor);
    TraceContext::amend(envelope, "sample_rate", &format!("{rate:?}"));
    TraceContext::amend(envelope, LOCAL_HOPS, &hops);
}

/// Multiplies the rate of a version 2 span by `factor`. Without one, it has that of the header.
pub(super) fn on_span(document: &mut Document<'_>, span: Id, header_rate: f64, factor: f64) {
    let stated = attribute(document.value(span), CLIENT_SAMPLE_RATE).and_then(NodeRef::as_f64);
    let before = stated
        .filter(|&rate| rate > 0.0 && rate <= 1.0)
        .unwrap_or(header_rate);
    let attributes = document.container(span, "attributes", NewValue::Object);
    set_attribute(
        document,
        attributes,
        CLIENT_SAMPLE_RATE,
        "double",
        NewValue::Float(product(before, factor)),
    );
}

/// Changes the rate that an envelope declares from `before` to `after`.
pub(crate) fn redeclare(envelope: &mut Envelope, before: f64, after: f64) {
    let stated = header_rate(envelope);
    for container in envelope
        .items
        .iter_mut()
        .filter(|item| item.kind() == ItemKind::Spans)
    {
        let text = container.payload().clone();
        if let Ok(mut document) = Document::parse(&text)
            && let Some(list) = document.find(Id::ROOT, "items")
        {
            for span in document.child_ids(list) {
                on_span(&mut document, span, stated, after / before);
            }
            container.set_payload(document.to_json());
        }
    }
    in_header(envelope, after / before);
}
