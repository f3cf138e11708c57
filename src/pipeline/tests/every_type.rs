//! Each kind of local rule against each type of item.

use strum::IntoEnumIterator;

use super::*;
use crate::protocol::{ItemKind, content_type};

const MAIL: &str = "jane@example.com";

/// What rules can see of an item, beyond who sent it.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Sees {
    SenderOnly,
    Release,
    /// Its release, and it belongs to a trace that sampling can drop.
    Trace,
}

fn container(item_type: &str, media_type: &str, mut entry: Value) -> Item {
    let text = |value| json!({"type": "string", "value": value});
    entry["trace_id"] = TRACE.into();
    entry["attributes"] = json!({"sentry.release": text("bad"), "note": text(MAIL)});
    crate::protocol::convert::container(item_type, media_type, &[entry.to_string()])
}

/// Returns a valid sample with the release `bad` and an e-mail address, where the type has room for
/// them. A new kind of item does not compile until it is here.
fn sample_of(kind: ItemKind) -> Option<(Vec<Item>, Sees)> {
    use ItemKind as K;
    let id = "b".repeat(32);
    let span = json!({"trace_id": TRACE, "span_id": "aaaabbbbccccdddd", "start_timestamp": NOW - 1.0, "timestamp": NOW});
    let event = json!({"release": "bad", "extra": {"note": MAIL}, "start_timestamp": NOW - 1.0, "timestamp": NOW, "contexts": {"trace": span}});
    let started = time::format(time::from_seconds(NOW));
    let (item, sees) = match kind {
        K::Event => (item("event", event), Sees::Release),
        K::Transaction => (item("transaction", event), Sees::Trace),
        K::Security => (item("security", event), Sees::Release),
        K::Feedback => (
            item(
                "feedback",
                json!({"release": "bad", "contexts": {"feedback": {"message": MAIL}}}),
            ),
            Sees::Release,
        ),
        K::Spans => {
            let entry = json!({"span_id": "aaaabbbbccccdddd", "name": "a", "status": "ok", "is_segment": true, "start_timestamp": NOW - 1.0, "end_timestamp": NOW});
            (container("span", content_type::SPANS, entry), Sees::Trace)
        }
        K::Span => {
            let mut old = span;
            old["data"] = json!({"sentry.release": "bad", "note": MAIL});
            (item("span", old), Sees::Trace)
        }
        K::Logs => (
            container(
                "log",
                content_type::LOGS,
                json!({"timestamp": NOW, "level": "info", "body": "a"}),
            ),
            Sees::Release,
        ),
        K::TraceMetrics => {
            let entry = json!({"timestamp": NOW, "name": "a", "type": "counter", "value": 1});
            (
                container("trace_metric", content_type::TRACE_METRICS, entry),
                Sees::Release,
            )
        }
        K::Session => (
            item(
                "session",
                json!({"sid": id, "did": MAIL, "init": true, "started": started, "attrs": {"release": "bad"}}),
            ),
            Sees::Release,
        ),
        K::Sessions => (
            item(
                "sessions",
                json!({"aggregates": [{"started": started, "did": MAIL, "exited": 1}], "attrs": {"release": "bad"}}),
            ),
            Sees::Release,
        ),
        K::CheckIn => (
            item(
                "check_in",
                json!({"check_in_id": id, "monitor_slug": "a", "status": "ok", "release": "bad", "note": MAIL}),
            ),
            Sees::Release,
        ),
        K::ProfileChunk => (
            item(
                "profile_chunk",
                json!({"platform": "python", "release": "bad", "note": MAIL}),
            ),
            Sees::Release,
        ),
        K::ReplayEvent | K::ReplayRecording => {
            let event = item(
                "replay_event",
                json!({"replay_id": id, "segment_id": 0, "timestamp": NOW, "release": "bad", "urls": [MAIL]}),
            );
            let recording = Item::new("replay_recording", "{\"segment_id\":0}\n[]");
            return Some((vec![event, recording], Sees::Release));
        }
        K::RawSecurity => {
            let report = json!({"csp-report": {"document-uri": "https://a.example/", "violated-directive": "img-src", "script-sample": MAIL}});
            (item("raw_security", report), Sees::SenderOnly)
        }
        K::Attachment(_) => (Item::new("attachment", MAIL), Sees::SenderOnly),
        K::UserReport => (
            item(
                "user_report",
                json!({"event_id": id, "email": MAIL, "comments": "a"}),
            ),
            Sees::SenderOnly,
        ),
        K::Profile => (item("profile", json!({"note": MAIL})), Sees::SenderOnly),
        K::Statsd => (
            Item::new("statsd", format!("a:1|c|#to:{MAIL}")),
            Sees::SenderOnly,
        ),
        K::Unknown => (
            item("not_invented_yet", json!({"note": MAIL})),
            Sees::SenderOnly,
        ),
        // These become one of the kinds above, need a binary sample, or tell only of other items.
        K::Nel
        | K::FormData
        | K::UnrealReport
        | K::ReplayVideo
        | K::TraceAttachment
        | K::Integration
        | K::MetricBuckets
        | K::ClientReport => return None,
    };
    Some((vec![item], sees))
}

fn samples() -> impl Iterator<Item = (ItemKind, Vec<Item>, Sees)> {
    ItemKind::iter().filter_map(|kind| sample_of(kind).map(|(items, sees)| (kind, items, sees)))
}

#[test]
fn each_sample_is_read_as_its_kind() {
    for (kind, items, _) in samples() {
        assert!(items.iter().any(|item| item.kind() == kind), "{kind:?}");
    }
}

/// Returns the text of all that would leave, after counters with no room have answered.
fn leaving(rules: &Value, items: Vec<Item>) -> String {
    let header = json!({"event_id": "b".repeat(32), "trace": {"trace_id": TRACE, "public_key": ProjectKey::NONE}});
    let mut processed = run(Value::Null, rules.clone(), header, items);
    let mut answers = Vec::new();
    for (position, part) in processed.parts.iter_mut().enumerate() {
        for claim in std::mem::take(&mut part.claims) {
            let entry = claim.entry;
            answers.extend(claim.effect(Grant::Denied).map(|effect| Answer {
                part: position,
                entry,
                effect,
            }));
        }
    }
    processed.resolve(answers);
    let payloads = processed
        .parts
        .iter()
        .flat_map(|part| &part.items)
        .map(|item| String::from_utf8_lossy(item.payload()).into_owned());
    payloads
        .chain(
            processed
                .buckets
                .iter()
                .map(|owned| json!(owned.bucket).to_string()),
        )
        .collect()
}

#[test]
fn each_rule_drops_the_types_that_it_can_see_and_no_others() {
    let by_release = json!({"op": "eq", "name": "event.release", "value": "bad"});
    type Drops = fn(Sees) -> bool;
    let cases: [(Value, Drops); 6] = [
        (json!({}), |_| false),
        (
            json!({"filterSettings": {"webCrawlers": {"isEnabled": true}}}),
            |_| false,
        ),
        (
            json!({"filterSettings": {"clientIps": {"blacklistedIps": ["203.0.113.0/24"]}}}),
            |_| true,
        ),
        (
            json!({"filterSettings": {"releases": {"releases": ["bad"]}}}),
            |sees| sees != Sees::SenderOnly,
        ),
        (
            json!({"filterSettings": {"generic": {"filters": [{"id": "a", "condition": by_release}]}}}),
            |sees| sees != Sees::SenderOnly,
        ),
        (
            json!({"sampling": {"rules": [sampling("trace", json!({"type": "sampleRate", "value": 0}))]}}),
            |sees| sees == Sees::Trace,
        ),
    ];
    let mut wrong = Vec::new();
    for (rules, is_dropped) in cases {
        for (kind, items, sees) in samples() {
            if leaving(&rules, items).is_empty() != is_dropped(sees) {
                wrong.push(format!("{kind:?} under {rules}"));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_throttle_counts_the_types_of_its_categories() {
    use ItemKind as K;
    let categories = [
        "error",
        "transaction",
        "security",
        "feedback",
        "span",
        "log_item",
        "trace_metric",
        "replay",
    ];
    let rules = json!({"throttle": [{"id": "a", "by": [], "limit": 1, "window": 60, "categories": categories}]});
    let throttled: Vec<_> = samples()
        .filter(|(_, items, _)| leaving(&rules, items.clone()).is_empty())
        .map(|(kind, ..)| kind)
        .collect();
    assert_eq!(
        throttled,
        [
            K::Event,
            K::Transaction,
            K::Security,
            K::RawSecurity,
            K::Feedback,
            K::UserReport,
            K::ReplayEvent,
            K::ReplayRecording,
            K::Span,
            K::Spans,
            K::Logs,
            K::TraceMetrics,
        ]
    );
}

#[test]
fn redaction_reaches_every_type() {
    for (kind, items, _) in samples() {
        assert!(
            leaving(&json!({}), items.clone()).contains(MAIL),
            "{kind:?} has nothing to find"
        );
        let text = leaving(&json!({"redact": {"find": "all"}}), items);
        assert!(!text.is_empty() && !text.contains(MAIL), "{kind:?}: {text}");
    }
}
