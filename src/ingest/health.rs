//! The routes under `/api/relay/`, for probes and autoscalers.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use serde_json::json;

use super::Ingest;
use crate::system;

pub(super) async fn live() -> Response {
    Json(json!({"is_healthy": true})).into_response()
}

pub(super) async fn ready(State(ingest): State<Arc<Ingest>>) -> Response {
    if ingest.health.is_ready() {
        return live().await;
    }
    (
        StatusCode::SERVICE_UNAVAILABLE,
        Json(json!({"is_healthy": false})),
    )
        .into_response()
}

/// Gives the figures on which people scale Sentry Relay, under its names.
pub(super) async fn autoscaling(State(ingest): State<Arc<Ingest>>) -> String {
    let memory = match (system::own_memory(), system::available_memory()) {
        (Some(used), Some(total)) => used as f64 / total as f64,
        _ => 0.0,
    };
    let store = ingest.processor.queue.local();
    let bytes = store.map_or(0, |store| store.size());
    let count =
        store.map_or(0, |store| store.shares.lock().records()) + ingest.processor.waiting.len();
    format!(
        "relay_up 1\n\
         relay_memory_usage {memory}\n\
         relay_spool_item_count {count}\n\
         relay_spool_total_size {bytes}\n"
    )
}
