use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};

use super::*;

fn rule(id: u32, kind: &str, value: f64) -> Value {
    json!({"id": id, "type": "trace", "condition": {"op": "and", "inner": []}, "samplingValue": {"type": kind, "value": value}})
}

fn walk(rules: Value) -> Walk {
    let mut walk = Walk::new(UNIX_EPOCH);
    let config = serde_json::from_value(json!({"version": 2, "rules": rules})).unwrap();
    walk.pass(&config, RuleType::Trace, &json!({}), Uuid::nil());
    walk
}

#[test]
fn random_numbers_are_those_of_other_relays() {
    for (id, want) in [
        ("00000000000000000000000000000001", 0.0947660722443896),
        ("00000000000000008000000000000001", 0.0947660722443896),
        ("ffffffffffffffffffffffffffffffff", 0.4667000898975493),
        ("0123456789abcdef0123456789abcdef", 0.610980944116175),
        ("67e5504410b1426f9247bb680e5fe0c8", 0.8117029693018862),
    ] {
        assert_eq!(random_number(id.parse().unwrap()), want);
    }
}

#[test]
fn linear_decay_on_its_boundaries() {
    let closed = json!({"start": "1970-01-01 00:01:40+00:00", "end": "1970-01-01T00:03:20Z"});
    for (case, range, target, now, want) in [
        ("before the start", &closed, 0.2, 99.9, None),
        ("at the start", &closed, 0.2, 100.0, Some(0.7)),
        (
            "half way, in whole seconds, unrounded",
            &closed,
            0.2,
            150.9,
            Some(0.44999999999999996),
        ),
        ("at the end", &closed, 0.2, 200.0, None),
        ("level", &closed, 0.7, 150.0, Some(0.7)),
        ("rising", &closed, 0.8, 150.0, None),
        (
            "open",
            &json!({"start": "1970-01-01T00:01:40Z", "end": null}),
            0.2,
            150.0,
            None,
        ),
    ] {
        for decay in [
            json!({"type": "linear", "decayedValue": target}),
            json!({"function": "linear", "decayedSampleRate": target}),
        ] {
            let rule: SamplingRule =
                serde_json::from_value(json!({"id": 1, "type": "error", "sampleRate": 0.7,
                "condition": {"op": "and", "inner": []}, "timeRange": range, "decayingFn": decay}))
                .unwrap();
            let got = rule.value_at(UNIX_EPOCH + Duration::from_secs_f64(now));
            assert_eq!(
                got,
                want.map(|value| SamplingValue::SampleRate { value }),
                "{case}"
            );
        }
    }
}

#[test]
fn factors_apply_after_the_first_minimum() {
    let walk = walk(json!([
        rule(3100, "factor", 0.5),
        rule(1006, "minimumSampleRate", 0.4),
        rule(1400, "minimumSampleRate", 0.9),
        rule(1503, "factor", 0.5),
        rule(1000, "sampleRate", 0.1),
        rule(1001, "sampleRate", 1.0),
    ]));
    assert_eq!(
        (walk.decision.unwrap().rate, walk.reason().as_str()),
        (0.1, "Sampled:1000,1500,3000,0")
    );
}

#[test]
fn without_a_rate_nothing_is_decided() {
    assert_eq!(walk(json!([rule(1, "factor", 0.0)])).decision, None);
}

#[test]
fn a_config_that_is_not_fully_understood_is_refused() {
    let mut future = rule(1, "sampleRate", 0.0);
    future["condition"] = json!({"op": "future"});
    for config in [
        json!({"version": 3}),
        json!({"rules": [future]}),
        json!({"rules": [rule(1, "future", 0.0)]}),
    ] {
        assert!(
            serde_json::from_value::<SamplingConfig>(config.clone()).is_err(),
            "{config}"
        );
    }
    let old: SamplingConfig =
        serde_json::from_value(json!({"rules": [], "rulesV2": [rule(1, "factor", 2.0)]})).unwrap();
    assert_eq!(old.rules().len(), 1);
}
