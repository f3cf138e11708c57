mod every_type;
mod growth;

use std::sync::Arc;

use serde_json::{Value, json};

use super::*;
use crate::policy::Project;
use crate::policy::local::{LocalRules, RuleFile};
use crate::protocol::{Category, Fate, ProjectKey, Quantities};
use crate::rules::counters::Grant;

const NOW: f64 = 1_800_000_000.0;
const TRACE: &str = "4c79f60c11214eb38604f4ae0781bfb2";

/// `project` is null for proxy mode.
fn run(project: Value, local: Value, header: Value, items: Vec<Item>) -> Processed {
    let envelope = Envelope {
        items,
        ..Envelope::parse(header.to_string()).unwrap()
    };
    run_under(&policy(project, local), envelope)
}

fn policy(project: Value, local: Value) -> Policy {
    let key = ProjectKey::NONE;
    let project = (!project.is_null()).then(|| {
        Arc::new(
            Project::compile(&json!({"projectId": 42, "config": project}).to_string()).unwrap(),
        )
    });
    let local = LocalRules::new(vec![
        RuleFile::compile(std::path::Path::new(""), "a.yml", &local).unwrap(),
    ])
    .for_project(key, Some(42));
    Policy {
        root: project.clone(),
        project,
        local,
        ..Policy::default()
    }
}

fn run_under(policy: &Policy, envelope: Envelope) -> Processed {
    let key = ProjectKey::NONE;
    let now = time::from_seconds(NOW);
    let sender = RequestMeta {
        forwarded_for: "203.0.113.7".into(),
        ..RequestMeta::anonymous(key, Some(42), now)
    };
    let config = &Config::default();
    let learned = &RateLimits::default();
    process(
        envelope,
        Context {
            config,
            sender: &sender,
            policy,
            learned,
            public_key: None,
            now,
            detail: Detail::None,
        },
    )
}

fn item(item_type: &str, payload: Value) -> Item {
    Item::new(item_type, payload.to_string())
}

fn transaction() -> Item {
    let span = json!({"trace_id": TRACE, "span_id": "aaaabbbbccccdddd", "start_timestamp": NOW - 1.0, "timestamp": NOW});
    item(
        "transaction",
        json!({"start_timestamp": NOW - 1.0, "timestamp": NOW, "contexts": {"trace": span}, "spans": [span, span]}),
    )
}

fn logs(bodies: &[&str]) -> Item {
    let entries = bodies
        .iter()
        .map(|body| json!({"timestamp": NOW, "trace_id": TRACE, "level": "info", "body": body}));
    crate::protocol::convert::container(
        "log",
        crate::protocol::content_type::LOGS,
        &entries.map(|entry| entry.to_string()).collect::<Vec<_>>(),
    )
}

fn sampling(kind: &str, value: Value) -> Value {
    json!({"id": 1000, "type": kind, "condition": {"op": "and", "inner": []}, "samplingValue": value})
}

fn kept(processed: &Processed) -> Value {
    serde_json::from_slice(processed.parts[0].items[0].payload()).unwrap()
}

fn dropped(processed: &Processed) -> Vec<(Fate, &str)> {
    processed
        .dropped
        .iter()
        .map(|dropped| (dropped.outcome.fate, &*dropped.outcome.reason))
        .collect()
}

#[test]
fn an_entry_comes_out_of_a_batch_as_it_would_alone() {
    let text = |value: &str| json!({"type": "string", "value": value});
    let entry = |index: usize| {
        let mut entry = json!({"timestamp": NOW, "trace_id": TRACE, "level": "info", "body": "-".repeat(200),
            "attributes": {
                "password": text("hunter2"),
                "client.address": text("{{auto}}"),
                "mistyped": {"type": "integer", "value": "x"},
                "emptied": {"type": "string", "value": null},
                "sentry.release": text(["old", "new", "new"][index % 3]),
                "note": text(["plain", "Bearer hunter2"][index % 2]),
            }
        });
        if index % 4 == 1 {
            entry["_meta"] =
                json!({"attributes": {"emptied": {"value": {"": {"val": "Bearer hunter2"}}}}});
        }
        entry.to_string()
    };
    let process = |entries: &[String]| {
        let project = json!({
            "features": ["organizations:ourlogs-ingestion"],
            "filterSettings": {"releases": {"releases": ["old"]}},
            "datascrubbingSettings": {"scrubData": true, "scrubDefaults": true},
        });
        let logs = crate::protocol::convert::container(
            "log",
            crate::protocol::content_type::LOGS,
            entries,
        );
        let processed = run(project, Value::Null, json!({}), vec![logs]);
        if processed.parts.is_empty() {
            return Vec::new();
        }
        kept(&processed)["items"].as_array().unwrap().clone()
    };

    let entries: Vec<_> = (0..12).map(entry).collect();
    let together = process(&entries);
    assert_eq!(
        together,
        entries.chunks(1).flat_map(process).collect::<Vec<_>>()
    );
    assert_eq!(together.len(), 8);
    assert!(!json!(together).to_string().contains("hunter2"));
}

#[test]
fn a_server_name_is_trimmed_before_rules_see_it_as_a_tag() {
    let rule = json!({"type": "pattern", "pattern": "^db-.*", "redaction": {"method": "replace"}});
    let project =
        json!({"piiConfig": {"rules": {"host": rule}, "applications": {"tags.*": ["host"]}}});
    let event = item("event", json!({"server_name": " db-7 "}));
    let processed = run(project, Value::Null, json!({}), vec![event]);
    assert_eq!(
        kept(&processed)["tags"],
        json!([["server_name", "[Filtered]"]])
    );
}

#[test]
fn a_wrong_clock_is_corrected_in_every_mode_and_not_told_on() {
    for project in [json!({}), Value::Null] {
        let header = json!({"sent_at": time::format(time::from_seconds(NOW - 7200.0))});
        let event = item(
            "event",
            json!({"timestamp": NOW - 7201.0, "breadcrumbs": [{"timestamp": NOW - 7260.0}]}),
        );
        let processed = run(project, Value::Null, header, vec![event]);
        let event = kept(&processed);
        let crumbs = event["breadcrumbs"]
            .get("values")
            .unwrap_or(&event["breadcrumbs"]);
        assert_eq!(
            [&event["timestamp"], &crumbs[0]["timestamp"]],
            [NOW - 1.0, NOW - 60.0]
        );
        assert_eq!(processed.header.header("sent_at"), None);
    }
}

#[test]
fn a_sampled_out_transaction_leaves_its_profile_and_its_counts() {
    let project = json!({"features": ["organizations:profiling"], "sampling": {"rules": [sampling("trace", json!({"type": "sampleRate", "value": 0}))]}});
    let processed = run(
        project,
        Value::Null,
        json!({}),
        vec![
            transaction(),
            item("profile", json!({})),
            Item::new("attachment", "abc"),
        ],
    );
    assert_eq!(dropped(&processed), [(Fate::Sampled, "Sampled:1000")]);
    assert_eq!(
        [Category::Span, Category::Attachment]
            .map(|category| processed.dropped[0].quantities.get(category)),
        [3, 3]
    );
    assert_eq!(
        processed.parts[0].items[0].header("sampled").as_deref(),
        Some("false")
    );
    let usage = processed
        .buckets
        .iter()
        .filter(|owned| owned.bucket.name.as_str() == "c:spans/usage@none");
    assert_eq!(
        usage
            .map(|owned| json!(owned.bucket)["value"].as_f64().unwrap())
            .sum::<f64>(),
        3.0
    );
}

#[test]
fn a_reservoir_keeps_until_its_claim_is_denied() {
    let rules = [
        sampling("trace", json!({"type": "reservoir", "limit": 1})),
        sampling("trace", json!({"type": "sampleRate", "value": 0})),
    ];
    for (grant, is_kept) in [
        (Grant::Granted { held_back: 0 }, true),
        (Grant::Denied, false),
    ] {
        let mut processed = run(
            json!({"sampling": {"rules": rules}}),
            Value::Null,
            json!({}),
            vec![transaction()],
        );
        let claim = processed.parts[0].claims.remove(0);
        let effect = claim.effect(grant);
        processed.resolve(Vec::from_iter(effect.map(|effect| Answer {
            part: 0,
            entry: None,
            effect,
        })));
        assert_eq!(
            [
                !processed.parts[0].items.is_empty(),
                processed.buckets.is_empty(),
                processed.dropped.is_empty()
            ],
            [is_kept; 3]
        );
    }
}

#[test]
fn entries_of_a_container_are_filtered_and_throttled_one_by_one() {
    let local = json!({
        "filterSettings": {"generic": {"filters": [{"id": "tick", "condition": {"op": "eq", "name": "log.body", "value": "tick"}}]}},
        "throttle": [{"id": "many", "by": ["fingerprint"], "limit": 1, "window": 60, "categories": ["log_item"]}]});
    let sent = logs(&["tick", "a 1", "a 2"]);
    let total = sent.quantities();
    let mut processed = run(Value::Null, local, json!({}), vec![sent]);
    let claims = std::mem::take(&mut processed.parts[0].claims);
    assert_eq!(claims[0].counters, claims[1].counters);
    let answer = |(claim, grant): (Claim, Grant)| Answer {
        part: 0,
        entry: claim.entry,
        effect: claim.effect(grant).unwrap(),
    };
    processed.resolve(
        claims
            .into_iter()
            .zip([Grant::Granted { held_back: 5 }, Grant::Denied])
            .map(answer)
            .collect(),
    );

    assert_eq!(
        dropped(&processed),
        [(Fate::Filtered, "tick"), (Fate::Throttled, "many")]
    );
    assert_eq!(
        kept(&processed)["items"][0]["attributes"]["baton.held_back"]["value"],
        5
    );
    let shares = processed
        .dropped
        .iter()
        .map(|dropped| dropped.quantities.clone())
        .chain([Item::total(&processed.parts[0].items)]);
    assert_eq!(
        shares
            .flat_map(|share| share.iter().collect::<Vec<_>>())
            .collect::<Quantities>(),
        total
    );
}

#[test]
fn an_upstream_filter_reaches_each_entry_for_which_it_holds() {
    let equals = |name: &str, value: &str| json!({"op": "eq", "name": name, "value": value});
    let about_errors = equals("event.release", "1");
    let about_second = equals("log.body", "second");
    for (condition, want) in [
        (about_errors.clone(), 0),
        (about_second.clone(), 1),
        (
            json!({"op": "or", "inner": [about_errors, about_second]}),
            1,
        ),
        (json!({"op": "not", "inner": about_errors}), 3),
        (equals("envelope.client_ip", "203.0.113.7"), 3),
    ] {
        let filter = json!({"id": "a", "isEnabled": true, "condition": condition});
        let project = json!({
            "features": ["organizations:ourlogs-ingestion"],
            "filterSettings": {"generic": {"version": 1, "filters": [filter]}},
        });
        let sent = logs(&["first", "second", "third"]);
        let processed = run(project, json!({}), json!({}), vec![sent]);
        let filtered: u32 = processed
            .dropped
            .iter()
            .map(|entries| entries.matches)
            .sum();
        assert_eq!(filtered, want, "{condition}");
    }
}

#[test]
fn what_cannot_be_read_passes_only_where_nothing_must_be_scrubbed() {
    let scrubbing = json!({"datascrubbingSettings": {"scrubData": true, "scrubDefaults": true}});
    for (local, is_kept) in [
        (json!({"filterSettings": {"localhost": {}}}), true),
        (scrubbing, false),
    ] {
        let processed = run(
            Value::Null,
            local,
            json!({}),
            vec![Item::new("event", "{\"password\":")],
        );
        assert_eq!(
            [processed.parts.len(), processed.dropped.len()],
            [is_kept.into(), usize::from(!is_kept)]
        );
    }
}

#[test]
fn the_address_is_inferred_as_the_sdk_asks() {
    for (event, want) in [
        (
            json!({"user": {"ip_address": "{{auto}}"}}),
            json!("203.0.113.7"),
        ),
        (json!({"platform": "javascript"}), json!("203.0.113.7")),
        (json!({"platform": "python"}), Value::Null),
        (
            json!({"request": {"env": {"REMOTE_ADDR": "192.0.2.1"}}}),
            json!("192.0.2.1"),
        ),
        (
            json!({"user": {"ip_address": "{{auto}}"}, "sdk": {"settings": {"infer_ip": "never"}}}),
            Value::Null,
        ),
    ] {
        assert_eq!(
            kept(&run(
                json!({}),
                Value::Null,
                json!({}),
                vec![item("event", event.clone())]
            ))["user"]["ip_address"],
            want,
            "{event}"
        );
    }
}

#[test]
fn a_crashed_session_becomes_counters_and_sets() {
    let session = json!({"sid": TRACE, "did": "7", "init": true, "status": "crashed", "started": NOW, "attrs": {"release": "1"}});
    let processed = run(
        json!({"sessionMetrics": {"version": 1}}),
        Value::Null,
        json!({}),
        vec![item("session", session)],
    );
    let describe = |owned: &OwnedBucket| {
        format!(
            "{} {}",
            &owned.bucket.name.as_str()[11..15],
            owned
                .bucket
                .tags
                .get("session.status")
                .map_or("-", |status| status)
        )
    };
    assert_eq!(
        processed.buckets.iter().map(describe).collect::<Vec<_>>(),
        [
            "sess init",
            "sess crashed",
            "erro -",
            "user errored",
            "user crashed"
        ]
    );
    assert_eq!(dropped(&processed), [(Fate::Aggregated, "")]);
}

#[test]
fn a_replay_keeps_unknown_user_fields_where_rules_name_them() {
    let project = json!({"features": ["organizations:session-replay"], "piiConfig": {"applications": {"user.pin": ["@anything"]}}});
    let replay = item(
        "replay_event",
        json!({"replay_id": TRACE, "segment_id": 0, "user": {"pin": "1234"}}),
    );
    assert_eq!(
        kept(&run(project, json!({}), json!({}), vec![replay]))["user"],
        json!({"pin": "[Filtered]"})
    );
}

#[test]
fn tags_without_a_valid_name_are_repeats_of_each_other() {
    let event = item(
        "event",
        json!({"tags": [["é", "first"], [null, "second"], ["a", "third"]]}),
    );
    assert_eq!(
        kept(&run(json!({}), json!({}), json!({}), vec![event]))["tags"],
        json!([["é", "first"], ["a", "third"]])
    );
}

#[test]
fn a_trace_metric_keeps_the_old_names_of_its_attributes() {
    let attributes = json!({"db.statement": {"type": "string", "value": "SELECT 1"}});
    let metric = json!({"timestamp": NOW, "trace_id": TRACE, "name": "a", "type": "counter", "value": 1, "attributes": attributes});
    let metrics = crate::protocol::convert::container(
        "trace_metric",
        crate::protocol::content_type::TRACE_METRICS,
        &[metric.to_string()],
    );
    let processed = run(
        json!({"features": ["organizations:tracemetrics-ingestion"]}),
        json!({}),
        json!({}),
        vec![metrics],
    );
    let sent = &kept(&processed)["items"][0]["attributes"];
    assert_eq!(
        (&sent["db.statement"], &sent["db.query.text"]),
        (&attributes["db.statement"], &Value::Null)
    );
}
