use std::cell::OnceCell;

use serde_json::json;

use super::*;
use crate::json::Document;

#[test]
fn sent_and_derived_fields_of_a_transaction() {
    let text = json!({
        "release": "@org/shop@1.2.3-rc1+77", "platform": "cobol", "start_timestamp": 10.0, "timestamp": 12.0,
        "user": {"id": "", "email": "a@b.c"}, "tags": [["a.b", "x"]], "extra": {"a": {"b.c": [7]}},
        "request": {"method": "get", "headers": {"user-agent": "Mozilla/5.0 (X11) Gecko/20100101 Firefox/99.0"}},
        "contexts": {"trace": {"span_id": "a"}},
        "measurements": {"frames_slow": {"value": 1}, "frames_total": {"value": 4}, "lcp": {"value": 2400}},
        "spans": [
            {"op": "db.sql", "span_id": "b", "parent_span_id": "a", "start_timestamp": 10.0, "timestamp": 11.0, "data": {"db.system": "pg"}},
            {"op": "db", "span_id": "c", "parent_span_id": "b", "start_timestamp": 10.5, "timestamp": 11.5}],
    })
    .to_string();
    let derivations = serde_json::from_value(json!({
        "breakdownsV2": {"span_ops": {"matches": ["db"]}},
        "performanceScore": {"profiles": [{"condition": {"op": "and", "inner": []}, "scoreComponents": [
            {"measurement": "lcp", "weight": 0.3, "p10": 1200, "p50": 2400},
            {"measurement": "cls", "weight": 0.7, "p10": 1, "p50": 2, "optional": true}]}]}}))
    .unwrap();
    let document = Document::parse(text.as_bytes()).unwrap();
    let event = document.root();
    let transaction = EventFields {
        event,
        is_transaction: true,
        client: Some("my.sdk/2"),
        derivations: Some(&derivations),
    };
    let fields = SpanFields {
        transaction,
        span: event.get("spans").unwrap().children().next(),
        children: &OnceCell::new(),
    };
    let text = |text| Some(FieldValue::text(text));
    let float = |number| Some(FieldValue::Float(number));
    for (path, want) in [
        ("event.level", text("info")),
        ("event.platform", text("other")),
        ("event.release.package", text("@org/shop")),
        ("event.release.version.short", text("1.2.3-rc1")),
        ("event.release.build", None),
        ("event.user.id", None),
        ("event.sentry_user", text("email:a@b.c")),
        ("event.tags.a.b", text("x")),
        ("event.extra.a.b.c.0", Some(FieldValue::Integer(7))),
        ("event.request.method", text("GET")),
        ("event.contexts.browser", text("Firefox 99.0")),
        ("event.contexts.trace.op", text("default")),
        ("event.sdk.version", text("2")),
        ("event.duration", float(2000.0)),
        ("event.measurements.frames_slow_rate.value", float(0.25)),
        ("event.breakdowns.span_ops.ops.db", float(1500.0)),
        ("span.exclusive_time", float(500.0)),
        ("span.data.db\\.system", text("pg")),
        ("span.sentry_tags.category", text("db")),
        ("span.sentry_tags.browser.name", text("Firefox")),
        ("log.body", None),
    ] {
        assert_eq!(fields.get(path), want, "{path}");
    }
    let score = fields
        .get("event.measurements.score.total.value")
        .and_then(|score| score.as_f64())
        .unwrap();
    assert!((score - 0.5).abs() < 1e-6, "{score}");
}
