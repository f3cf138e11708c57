use serde_json::json;

use super::*;

fn condition(json: Value) -> Condition {
    serde_json::from_value(json).unwrap()
}

#[test]
fn operators_on_fields() {
    let item = json!({"s": "Straße", "n": 9, "big": u64::MAX, "f": 1.5, "b": true, "ip": "10.1.2.3", "p": "C:\\a\\b.dll", "o": {}});
    for (op, name, value, want) in [
        ("eq", "gone", json!(null), true),
        ("eq", "gone", json!([null]), false),
        ("eq", "o", json!(null), false),
        ("eq", "s", json!([1, "Straße"]), true),
        ("eq", "s", json!("straße"), false),
        ("eq", "b", json!(true), true),
        ("eq", "b", json!([true, "true"]), false),
        ("eq", "n", json!(9.0), true),
        ("eq", "n", json!("9"), false),
        ("gt", "big", json!(u64::MAX - 1), true),
        ("gte", "f", json!(1.5), true),
        ("lt", "s", json!("a"), true),
        ("lte", "gone", json!(1), false),
        ("glob", "s", json!(["[", "STR*"]), true),
        ("glob", "n", json!(["*"]), false),
        ("pathGlob", "p", json!(["/**/*.dll"]), true),
        ("cidr", "ip", json!(["::/0", "10.0.0.0/8"]), true),
        ("cidr", "ip", json!(["10.1.2.4"]), false),
    ] {
        assert_eq!(
            condition(json!({"op": op, "name": name, "value": value})).matches(&item),
            want,
            "{op} {name} {value}"
        );
    }
    assert!(
        condition(
            json!({"op": "eq", "name": "s", "value": "STRASSE", "options": {"ignoreCase": true}})
        )
        .matches(&item)
    );
}

#[test]
fn logic_and_lists() {
    let item = json!({"empty": [], "list": [{"v": 1}, null, {"v": 2}], "event": {"exception": {"values": [{"value": "x"}]}}});
    let over = |n| json!({"op": "gt", "name": "v", "value": n});
    for (json, want) in [
        (json!({"op": "and", "inner": []}), true),
        (json!({"op": "or", "inner": []}), false),
        (json!({"op": "not", "inner": {"op": "future"}}), true),
        (json!({"op": "any", "name": "list", "inner": over(1)}), true),
        (
            json!({"op": "all", "name": "list", "inner": over(1)}),
            false,
        ),
        (json!({"op": "all", "name": "list", "inner": over(0)}), true),
        (
            json!({"op": "all", "name": "empty", "inner": over(0)}),
            true,
        ),
        (
            json!({"op": "all", "name": "gone", "inner": over(0)}),
            false,
        ),
        (
            json!({"op": "eq", "name": "event.exceptions", "value": "x"}),
            true,
        ),
    ] {
        assert_eq!(condition(json.clone()).matches(&item), want, "{json}");
    }
}

#[test]
fn malformed_is_an_error_and_unknown_is_kept() {
    for json in [
        json!({}),
        json!({"op": "eq", "name": "a"}),
        json!({"op": "eq", "name": "a", "value": 1, "options": null}),
        json!({"op": "glob", "name": "a", "value": "b"}),
        json!({"op": "not", "inner": []}),
    ] {
        assert!(
            serde_json::from_value::<Condition>(json.clone()).is_err(),
            "{json}"
        );
    }
    let future = json!({"op": "not", "inner": {"op": "regex", "flags": "i"}});
    assert!(!condition(future.clone()).is_supported());
    assert_eq!(json!(condition(future.clone())), future);
}
