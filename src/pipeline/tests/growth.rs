//! What an envelope costs grows with its size, and not with the product of its dimensions.

use bytes::Bytes;

use super::*;
use crate::protocol::content_type;

const DIMENSIONS: [&str; 7] = [
    "header", "items", "entries", "members", "text", "tags", "name",
];

/// Builds an envelope whose dimensions have about these sizes.
fn envelope_of(
    kind: &str,
    [header, items, entries, members, text, tags, name]: [usize; 7],
    random: &mut fastrand::Rng,
) -> Vec<u8> {
    let mut word = |length: usize| (0..length).map(|_| random.lowercase()).collect::<String>();
    let long_name = word(name * 8);
    let value = format!("jo@example.com {}", word(text * 4));
    let data: Value = (0..members)
        .map(|number| (format!("key{number}"), value.clone()))
        .collect();
    let typed: Value = (0..members)
        .map(|number| {
            (
                format!("key{number}"),
                json!({"type": "string", "value": value}),
            )
        })
        .collect();
    let tags: Value = (0..tags)
        .map(|number| (format!("tag{number}"), word(4)))
        .collect();
    let each = |make: &dyn Fn(usize) -> Value| (1..=entries).map(make).collect::<Vec<_>>();
    let as_texts = |entries: Vec<Value>| entries.iter().map(Value::to_string).collect::<Vec<_>>();
    let span = |number: usize| json!({"trace_id": TRACE, "span_id": format!("{number:016x}"), "start_timestamp": NOW - 1.0, "timestamp": NOW, "data": data});

    let item = match kind {
        "event" => item(
            "event",
            json!({"tags": tags, "logentry": {"message": "%s".repeat(entries), "params": [long_name]}, "breadcrumbs": each(&|_| json!({"data": data}))}),
        ),
        "transaction" => item(
            "transaction",
            json!({"transaction": long_name, "tags": tags, "start_timestamp": NOW - 1.0, "timestamp": NOW, "contexts": {"trace": span(1)}, "spans": each(&span)}),
        ),
        "span" => {
            let spans = each(
                &|number| json!({"trace_id": format!("{number:032x}"), "span_id": "aaaabbbbccccdddd", "name": "a", "status": "ok", "is_segment": true, "start_timestamp": NOW - 1.0, "end_timestamp": NOW, "attributes": typed}),
            );
            crate::protocol::convert::container("span", content_type::SPANS, &as_texts(spans))
        }
        "log" => crate::protocol::convert::container(
            "log",
            content_type::LOGS,
            &as_texts(each(
                &|_| json!({"timestamp": NOW, "level": "info", "body": value, "attributes": typed}),
            )),
        ),
        _ => {
            let started = time::format(time::from_seconds(NOW));
            item(
                "sessions",
                json!({"attrs": {"release": long_name}, "aggregates": each(&|_| json!({"started": started, "exited": 1, "did": value}))}),
            )
        }
    };
    let mut envelope = Envelope::parse(json!({"sdk": {"name": word(header * 20)}, "trace": {"trace_id": TRACE, "public_key": ProjectKey::NONE, "transaction": long_name}}).to_string()).unwrap();
    envelope.items.push(item);
    envelope
        .items
        .extend((0..items).map(|_| Item::new("check_in", r#"{"monitor_slug":"a"}"#)));
    envelope.to_vec()
}

#[test]
fn no_dimension_and_no_pair_of_them_costs_more_than_it_is_charged() {
    /// Small payloads are not measured before they are processed.
    const UNCHARGED_BYTES: u64 = 1 << 20;

    let settings = json!({"scrubData": true, "scrubDefaults": true, "scrubIpAddresses": true});
    let project = json!({"datascrubbingSettings": settings, "features": ["organizations:ourlogs-ingestion"], "sessionMetrics": {"version": 3}});
    let local = json!({"redact": {"find": "all"}, "sampling": {"rules": [sampling("trace", json!({"type": "sampleRate", "value": 0.5}))]}, "keepTraces": {"rules": [{"id": "a", "hasError": true}]}});
    let policy = policy(project, local);
    let limits = Config::default().limits;
    let mut random = fastrand::Rng::with_seed(14);
    for kind in ["event", "transaction", "span", "log", "sessions"] {
        for first in 0..DIMENSIONS.len() {
            for second in first..DIMENSIONS.len() {
                let mut sizes = [10; 7];
                sizes[first] = 100;
                sizes[second] = 100;
                let bytes = Bytes::from(envelope_of(kind, sizes, &mut random));
                let charged = footprint(&Envelope::parse(bytes.clone()).unwrap()) as u64;
                let work = || {
                    let mut processed = run_under(&policy, Envelope::parse(bytes.clone()).unwrap());
                    let parts = processed.take_parts(&limits);
                    let bodies: Vec<_> = parts
                        .into_iter()
                        .map(|mut part| processed.envelope_of(&mut part).to_vec())
                        .collect();
                    assert!(!bodies.is_empty());
                };
                // The first run compiles the detectors.
                work();
                let allocated = allocation_counter::measure(work);
                let case = format!(
                    "{kind} of {} bytes, grown in {} and {}",
                    bytes.len(),
                    DIMENSIONS[first],
                    DIMENSIONS[second]
                );
                assert!(
                    allocated.bytes_max <= charged + UNCHARGED_BYTES,
                    "{case}: charged {charged}, {allocated:?}"
                );
                assert!(
                    allocated.bytes_total <= 100 * bytes.len() as u64 + UNCHARGED_BYTES,
                    "{case}: {allocated:?}"
                );
            }
        }
    }
}
