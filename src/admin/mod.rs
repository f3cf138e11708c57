//! The listener for operators: metrics, a JSON API, and a page. No route changes anything.

mod guard;
mod history;
mod metrics;
mod reports;
mod rules;
mod series;
mod status;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Path, Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use http::{StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};
pub(crate) use series::{Family, FamilyKind, Labels};
use tokio::sync::broadcast::error::RecvError;

use crate::config::LiveConfig;
use crate::delivery::Destinations;
use crate::health::Health;
use crate::ingest::AdmissionControl;
use crate::ledger::{Entry, Ledger};
use crate::pipeline::explain::{Sample, explain};
use crate::policy::Policies;
use crate::processor::{Budgets, Counters, WantedTraces};
use crate::queue::{Queue, UPSTREAM};

/// The handles on all that operators can look at.
pub(crate) struct Admin {
    pub config: LiveConfig,
    pub policies: Arc<Policies>,
    pub ledger: Arc<Ledger>,
    pub queue: Queue,
    pub counters: Arc<Counters>,
    pub budgets: Arc<Budgets>,
    pub traces: Arc<WantedTraces>,
    pub history: parking_lot::Mutex<history::History>,
    pub admission: Arc<AdmissionControl>,
    pub health: Arc<Health>,
    pub destinations: Destinations,
    pub started_at: SystemTime,
}

const SCRIPTS: [(&str, &str); 7] = [
    ("/page.js", include_str!("page/page.js")),
    ("/chart.js", include_str!("page/chart.js")),
    ("/common.js", include_str!("page/common.js")),
    ("/explain.js", include_str!("page/explain.js")),
    ("/rules.js", include_str!("page/rules.js")),
    ("/status.js", include_str!("page/status.js")),
    ("/tail.js", include_str!("page/tail.js")),
];

type Shared = State<Arc<Admin>>;

fn refuse(status: StatusCode, detail: impl ToString) -> Response {
    (status, Json(json!({"detail": detail.to_string()}))).into_response()
}

impl Admin {
    pub fn router(self: Arc<Self>) -> Router {
        let asset = |media_type: &'static str, text: &'static str| {
            get(async move || ([(header::CONTENT_TYPE, media_type)], text))
        };
        let mut router = Router::new();
        for (path, script) in SCRIPTS {
            router = router.route(path, asset("text/javascript", script));
        }
        router
            .route(
                "/",
                asset("text/html; charset=utf-8", include_str!("page/index.html")),
            )
            .route(
                "/page.css",
                asset("text/css", include_str!("page/page.css")),
            )
            .route(
                "/metrics",
                get(async |State(admin): Shared| {
                    (
                        [(header::CONTENT_TYPE, "text/plain; version=0.0.4")],
                        admin.exposition(),
                    )
                }),
            )
            .route(
                "/api/status",
                get(async |State(admin): Shared| Json(admin.status())),
            )
            .route(
                "/api/rules",
                get(async |State(admin): Shared| Json(admin.rules(SystemTime::now()))),
            )
            .route(
                "/api/findings",
                get(async |State(admin): Shared| Json(admin.findings())),
            )
            .route(
                "/api/budgets",
                get(async |State(admin): Shared| Json(json!({"budgets": admin.budgets()}))),
            )
            .route(
                "/api/projects",
                get(async |State(admin): Shared| Json(admin.projects())),
            )
            .route(
                "/api/dead-letters",
                get(async |State(admin): Shared| {
                    Json(crate::blocking::spawn(move || admin.dead_letters()).await)
                }),
            )
            .route("/api/history", get(history))
            .route("/api/recent", get(recent))
            .route("/api/health", get(health))
            .route("/api/events/{id}", get(event))
            .route("/api/tail", get(tail))
            .route("/api/explain", post(explain_sample))
            .layer(DefaultBodyLimit::max(2 << 20))
            .layer(axum::middleware::from_fn_with_state(
                self.clone(),
                guard::check,
            ))
            .with_state(self)
    }
}

async fn health(State(admin): Shared) -> Response {
    let checks = admin.health.checks();
    let is_ready = checks.iter().all(|check| check.problem.is_none());
    let checks: Value = checks
        .into_iter()
        .map(|check| (check.name, check.problem.unwrap_or("ok".into())))
        .collect();
    (
        if is_ready {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        },
        Json(json!({"is_ready": is_ready, "checks": checks, "reload": admin.health.reload_problem().unwrap_or("ok".into())})),
    )
        .into_response()
}

#[derive(Deserialize)]
struct Span {
    seconds: Option<u64>,
}

async fn history(State(admin): Shared, Query(span): Query<Span>) -> Json<Value> {
    Json(admin.history(span.seconds.unwrap_or(3600), SystemTime::now()))
}

/// The entries that the tail would have shown last.
async fn recent(State(admin): Shared) -> Json<Value> {
    let entries = admin
        .ledger
        .recent
        .as_ref()
        .map(|recent| recent.latest(100));
    Json(json!({"entries": entries.unwrap_or_default()}))
}

/// The latest state of an event or trace at the upstream, with all that is known of it under
/// `history`. The first eight digits of its id are enough.
async fn event(State(admin): Shared, Path(id): Path<String>) -> Response {
    let digits = id.trim().replace('-', "");
    let recent = admin.ledger.recent.as_ref().filter(|_| digits.len() >= 8);
    let history = recent
        .map(|recent| recent.history(&digits))
        .unwrap_or_default();
    let at_upstream = || {
        history.iter().rev().filter(|entry| {
            entry
                .destination
                .as_deref()
                .is_none_or(|name| name == UPSTREAM)
        })
    };
    let is_event = |entry: &&Entry| {
        matches!(
            entry.category,
            "error" | "transaction" | "security" | "feedback"
        )
    };
    let Some(latest) = at_upstream()
        .find(is_event)
        .or_else(|| at_upstream().next())
    else {
        return refuse(
            StatusCode::NOT_FOUND,
            "no recent entry has this id: the event never came here, or too long ago",
        );
    };
    let summary = history
        .iter()
        .map(|entry| &entry.summary)
        .rfind(|summary| **summary != Default::default())
        .cloned()
        .unwrap_or_default();
    let mut answer = json!(Entry {
        summary,
        ..latest.clone()
    });
    answer["history"] = json!(history);
    Json(answer).into_response()
}

#[derive(Deserialize)]
struct Wanted {
    project: Option<u64>,
    category: Option<String>,
    fate: Option<String>,
}

/// One line of JSON for each fate, as it happens.
async fn tail(State(admin): Shared, Query(wanted): Query<Wanted>) -> Response {
    let Some(watcher) = admin.ledger.recent.as_ref().map(|recent| recent.watch()) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let lines = futures_util::stream::unfold((watcher, wanted), async |(mut watcher, wanted)| {
        let is_wanted = |entry: &Entry| {
            wanted.project.is_none_or(|id| entry.project_id == Some(id))
                && wanted
                    .category
                    .as_ref()
                    .is_none_or(|name| name == entry.category)
                && wanted.fate.as_ref().is_none_or(|name| name == entry.fate)
        };
        let next = async {
            loop {
                match watcher.recv().await {
                    Ok(entry) if is_wanted(&entry) => return Some(json!(entry).to_string()),
                    Ok(_) => {}
                    Err(RecvError::Lagged(missed)) => {
                        return Some(json!({"missed": missed}).to_string());
                    }
                    Err(RecvError::Closed) => return None,
                }
            }
        };
        // An empty line now and then keeps the connection from counting as idle.
        let line = tokio::time::timeout(std::time::Duration::from_secs(5), next)
            .await
            .unwrap_or(Some(String::new()))?;
        Some((Ok::<_, Infallible>(line + "\n"), (watcher, wanted)))
    });
    (
        [(header::CONTENT_TYPE, "application/x-ndjson")],
        Body::from_stream(lines),
    )
        .into_response()
}

async fn explain_sample(
    State(admin): Shared,
    Query(wanted): Query<Wanted>,
    body: Bytes,
) -> Response {
    let sample = Sample {
        bytes: body,
        key: None,
        project_id: wanted.project,
        at: SystemTime::now(),
    };
    match explain(sample, &admin.config.get(), &admin.policies, Instant::now()) {
        Ok(explanation) => Json(explanation).into_response(),
        Err(problem) => refuse(StatusCode::BAD_REQUEST, problem),
    }
}
