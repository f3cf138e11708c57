//! Which handler takes which type of item.
//!
//! A handler reads its items and tells what rules can see in them. All of them then hand over to
//! [`Processing::apply_rules`], so none applies a rule itself.

use std::collections::BTreeMap;

use super::{
    Processing, attachments, containers, events, metrics, old_spans, replays, sessions, unread,
};
use crate::policy::Feature;
use crate::protocol::{Item, ItemKind, Outcome};

/// The handlers run in this order, and each makes envelopes of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Handler {
    /// Version 2 spans, with their attachments.
    Spans,
    Replay,
    Sessions,
    Logs,
    NetworkErrors,
    TraceMetrics,
    TraceAttachments,
    OldSpans,
    Metrics,
    SecurityReports,
    /// An event or a crash, with all that belongs to it.
    Event,
    /// Attachments that come without their event.
    Attachments,
    /// Form fields that come without the crash that they describe.
    StrayForms,
    ClientReports,
    UserReports,
    /// Profiles that come without their transaction.
    Profiles,
    /// Items of which rules read only the release and the environment.
    OriginOnly,
    /// Items of which rules read nothing but who sent them.
    SenderOnly,
}

fn handler(item: &Item, has_event: bool) -> Handler {
    let with_event_or = |otherwise| if has_event { Handler::Event } else { otherwise };
    match item.kind() {
        ItemKind::Event
        | ItemKind::Transaction
        | ItemKind::Security
        | ItemKind::Feedback
        | ItemKind::UnrealReport => Handler::Event,
        ItemKind::Attachment(_) => with_event_or(Handler::Attachments),
        ItemKind::FormData => with_event_or(Handler::StrayForms),
        ItemKind::UserReport => with_event_or(Handler::UserReports),
        ItemKind::Profile => with_event_or(Handler::Profiles),
        ItemKind::RawSecurity => Handler::SecurityReports,
        ItemKind::Spans => Handler::Spans,
        ItemKind::TraceAttachment if attachments::is_of_span(item) => Handler::Spans,
        ItemKind::TraceAttachment => Handler::TraceAttachments,
        ItemKind::Span => Handler::OldSpans,
        ItemKind::Logs => Handler::Logs,
        ItemKind::Nel => Handler::NetworkErrors,
        ItemKind::TraceMetrics => Handler::TraceMetrics,
        ItemKind::ReplayEvent | ItemKind::ReplayRecording | ItemKind::ReplayVideo => {
            Handler::Replay
        }
        ItemKind::Session | ItemKind::Sessions => Handler::Sessions,
        ItemKind::Statsd | ItemKind::MetricBuckets => Handler::Metrics,
        ItemKind::ClientReport => Handler::ClientReports,
        ItemKind::CheckIn | ItemKind::ProfileChunk => Handler::OriginOnly,
        ItemKind::Integration | ItemKind::Unknown => Handler::SenderOnly,
    }
}

/// Returns the feature that a project must have to take the item.
fn required_feature(item: &Item) -> Option<Feature> {
    match item.kind() {
        ItemKind::ReplayEvent | ItemKind::ReplayRecording | ItemKind::ReplayVideo => {
            Some(Feature::Replays)
        }
        ItemKind::ProfileChunk => Some(Feature::ContinuousProfiling),
        ItemKind::Logs | ItemKind::Nel => Some(Feature::Logs),
        ItemKind::TraceMetrics => Some(Feature::TraceMetrics),
        ItemKind::TraceAttachment if attachments::is_of_span(item) => {
            Some(Feature::SpanAttachments)
        }
        ItemKind::TraceAttachment => Some(Feature::TraceAttachments),
        _ => None,
    }
}

pub(super) fn dispatch(processing: &mut Processing<'_>, items: Vec<Item>) {
    let creates_event =
        |item: &Item| item.kind().creates_event() && item.kind() != ItemKind::RawSecurity;
    let has_event = items.iter().any(creates_event);

    let mut by_handler = BTreeMap::<Handler, Vec<Item>>::new();
    for item in items {
        if required_feature(&item).is_some_and(|feature| !processing.context.policy.allows(feature))
        {
            processing.drop(vec![item], Outcome::invalid("feature_disabled"));
        } else {
            by_handler
                .entry(handler(&item, has_event))
                .or_default()
                .push(item);
        }
    }
    for (handler, items) in by_handler {
        run(processing, handler, items);
    }
}

fn run(processing: &mut Processing<'_>, handler: Handler, items: Vec<Item>) {
    match handler {
        Handler::Spans => containers::process_spans(processing, items),
        Handler::Replay => replays::process(processing, items),
        Handler::Sessions => sessions::process(processing, items),
        Handler::Logs => containers::process_logs(processing, items),
        Handler::NetworkErrors => containers::process_network_errors(processing, items),
        Handler::TraceMetrics => containers::process_trace_metrics(processing, items),
        Handler::OldSpans => old_spans::process(processing, items),
        Handler::Metrics => metrics::process(processing, items),
        Handler::SecurityReports => events::process_security_reports(processing, items),
        Handler::Event => events::process(processing, items),
        Handler::StrayForms => processing.drop(items, Outcome::invalid("no_event_payload")),
        Handler::ClientReports => metrics::process_client_reports(processing, items),
        Handler::TraceAttachments
        | Handler::Attachments
        | Handler::UserReports
        | Handler::Profiles => unread::process_together(processing, items),
        Handler::OriginOnly => unread::process_by_origin(processing, items),
        Handler::SenderOnly => {
            for item in items {
                unread::process_together(processing, vec![item]);
            }
        }
    }
}
