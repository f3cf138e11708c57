//! The ingest routes and the admin API, called without a socket.

use http::Request;
use serde_json::{Value, json};

use super::in_memory::InMemory;
use crate::queue::Stream;

const KEY: &str = "31a5a894b4524f74a9a8d0e27e21ba91";
const ID: &str = "9ec79c33ec9942ab8353589fcb2e04dc";

fn post(path: &str) -> http::request::Builder {
    Request::post(format!("{path}?sentry_key={KEY}"))
}

fn envelope(event: &Value) -> String {
    format!(
        "{}\n{}\n{event}\n",
        json!({"event_id": ID}),
        json!({"type": "event"})
    )
}

async fn api(baton: &InMemory, path: &str) -> Value {
    serde_json::from_str(baton.admin(path).await.body()).unwrap()
}

#[tokio::test]
async fn slashes_make_no_difference_and_a_200_means_queued() {
    let baton = InMemory::start(&[], &json!({}));
    let paths = [
        "/api/42/envelope/",
        "/api/42/envelope",
        "//api//42/envelope//",
    ];
    for path in paths {
        let response = baton.ingest(post(path), envelope(&json!({}))).await;
        assert_eq!(
            (response.status().as_u16(), response.body().contains(ID)),
            (200, true),
            "{path}"
        );
        assert_eq!(response.headers()["access-control-allow-origin"], "*");
    }
    assert_eq!(baton.queued(Stream::Urgent).len(), paths.len());
}

#[tokio::test]
async fn a_bad_request_gets_its_cause_and_queues_nothing() {
    let baton = InMemory::start(
        &[("BATON_LIMITS_MAX_EVENT_SIZE", "1KiB")],
        &json!({"redact": {"find": "all"}}),
    );
    let valid = envelope(&json!({}));
    for (request, body, status) in [
        (Request::post("/api/42/envelope/"), valid.clone(), 401),
        (post("/api/42/envelope/"), "not json".to_owned(), 400),
        (
            post("/api/42/envelope/").header("content-encoding", "gzip"),
            valid.clone(),
            400,
        ),
        (
            post("/api/42/envelope/"),
            envelope(&json!({"message": "x".repeat(2000)})),
            413,
        ),
        (post("/api/42/envelope/").method("PUT"), valid.clone(), 405),
        (post("/nowhere"), valid.clone(), 404),
        (post("/api/42/not-invented-yet/"), valid, 404),
    ] {
        let target = format!("{:?}", request.uri_ref());
        let response = baton.ingest(request, body).await;
        assert_eq!(response.status(), status, "{target}: {}", response.body());
    }
    assert!(baton.queued(Stream::Urgent).is_empty());
}

#[tokio::test]
async fn a_full_queue_answers_503_and_gives_counts_back() {
    let rules = json!({"budgets": [{"id": "plan", "category": "error", "limit": 100_000_000, "per": "month"}]});
    let baton = InMemory::start(&[("BATON_SPOOL_ENVELOPES_MAX_DISK_SIZE", "16KiB")], &rules);
    let mut statuses = Vec::new();
    for _ in 0..100 {
        statuses.push(
            baton
                .ingest(post("/api/42/envelope/"), envelope(&json!({})))
                .await
                .status()
                .as_u16(),
        );
    }
    let accepted = baton.queued(Stream::Urgent).len();
    assert_eq!(
        statuses,
        [vec![200; accepted], vec![503; 100 - accepted]].concat()
    );
    assert!(accepted < 100);
    assert_eq!(
        api(&baton, "/api/budgets").await["budgets"][0]["spent"],
        accepted
    );
    assert!(
        api(&baton, "/api/status").await["problems"]
            .to_string()
            .contains("full")
    );
}

#[tokio::test]
async fn every_view_tells_the_same_fate() {
    let baton = InMemory::start(
        &[],
        &json!({"filterSettings": {"releases": {"releases": ["bad"]}}}),
    );
    baton
        .ingest(
            post("/api/42/envelope/"),
            envelope(&json!({"release": "bad"})),
        )
        .await;

    assert_eq!(
        api(&baton, "/api/status").await["fates"],
        json!({"filtered": 1})
    );
    assert_eq!(
        api(&baton, "/api/history").await["points"][0]["fates"],
        json!({"filtered": 1})
    );
    assert_eq!(
        api(&baton, &format!("/api/events/{}", &ID[..8])).await["reason"],
        "release-version"
    );
    assert_eq!(
        api(&baton, "/api/projects").await["rows"][0]["project_id"],
        42
    );
    assert_eq!(api(&baton, "/api/rules").await["rules"][0]["hits"], 1);
    let line = r#"baton_items_settled_total{destination="upstream",category="error",fate="filtered",reason="release-version"} 1"#;
    assert!(
        baton
            .admin("/metrics")
            .await
            .body()
            .lines()
            .any(|one| one == line)
    );
    assert_eq!(baton.admin("/api/events/00000000").await.status(), 404);
}

#[tokio::test]
async fn findings_tell_the_place_and_never_the_value() {
    let baton = InMemory::start(&[], &json!({"redact": {"find": "all", "dryRun": true}}));
    baton
        .ingest(
            post("/api/42/envelope/"),
            envelope(&json!({"message": "to jo@example.com"})),
        )
        .await;

    let finding = json!({"detector": "email", "item_type": "event", "path": "message", "count": 1});
    assert_eq!(
        api(&baton, "/api/findings").await["findings"],
        json!([finding])
    );
    for path in ["/api/status", "/metrics", &format!("/api/events/{ID}")] {
        assert!(!baton.admin(path).await.body().contains("jo@"), "{path}");
    }
    let sent = baton.queued(Stream::Urgent)[0].plain_body().unwrap();
    assert!(String::from_utf8_lossy(&sent).contains("jo@example.com"));
}
