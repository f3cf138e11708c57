//! The route on which a cron job checks in without an SDK.

use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::{ApiError, ApiResult, IngestRequest};
use crate::protocol::{Envelope, Item, content_type, parse_uuid, random_uuid};

pub(super) async fn check_in(mut request: IngestRequest) -> ApiResult {
    let mut sender = request.authenticated_sender()?;
    sender.client.get_or_insert("relay-http".into());
    let body = request
        .read_body(request.config.limits.max_event_size.0)
        .await?;
    let mut fields = if request.media_type() == content_type::JSON && !body.is_empty() {
        request
            .memory
            .grow(crate::pipeline::tree_footprint(&body))?;
        serde_json::from_slice(&body).map_err(ApiError::invalid_json)?
    } else {
        fields_in_query(&request)?
    };

    if !fields.contains_key("status") {
        return Err(ApiError::bad_request("missing `status`"));
    }
    let id = match fields.get("check_in_id") {
        Some(id) => id
            .as_str()
            .and_then(parse_uuid)
            .ok_or_else(|| ApiError::bad_request("`check_in_id` must be a UUID"))?,
        None => Uuid::nil(),
    };
    fields.insert("monitor_slug".into(), json!(request.parameter("monitor")));
    fields.insert("check_in_id".into(), json!(id.simple().to_string()));

    let item = Item::new("check_in", Value::from(fields).to_string())
        .with_header("content_type", content_type::JSON);
    let mut envelope = Envelope::of(vec![item]);
    envelope.set_event_id(random_uuid());
    request.submit(envelope, sender).await?;
    Ok(StatusCode::ACCEPTED.into_response())
}

fn fields_in_query(request: &IngestRequest) -> Result<Map<String, Value>, ApiError> {
    let mut fields = Map::new();
    for name in ["check_in_id", "status", "environment"] {
        if let Some(value) = request.query(name) {
            fields.insert(name.into(), value.into());
        }
    }
    if let Some(text) = request.query("duration") {
        let seconds: f64 = text
            .parse()
            .map_err(|_| ApiError::bad_request("`duration` must be a number"))?;
        fields.insert("duration".into(), json!(seconds));
    }
    Ok(fields)
}
