//! The route for Vercel's log drains.

use axum::response::IntoResponse;
use http::StatusCode;

use super::{ApiError, ApiResult, IngestRequest};
use crate::blocking::offload;
use crate::protocol::convert::{self, vercel};
use crate::protocol::{Envelope, content_type};

/// Converting a body takes about as long as processing this many times its bytes.
const CONVERSION_COST: usize = 8;

pub(super) async fn logs(mut request: IngestRequest) -> ApiResult {
    let sender = request.authenticated_sender()?;
    if !matches!(
        request.media_type().as_str(),
        content_type::JSON | "application/x-ndjson"
    ) {
        return Err(ApiError::unsupported_type(
            "application/json or application/x-ndjson",
        ));
    }
    let limit = request.config.limits.max_container_size.0;
    let body = request.read_required_body(limit).await?;
    request
        .memory
        .grow(crate::pipeline::tree_footprint(&body))?;
    let logs = offload(body.len() * CONVERSION_COST, move || {
        vercel::logs(&body, limit)
    })
    .await?;
    if !logs.is_empty() {
        let container = convert::container("log", content_type::LOGS, &logs);
        drop(logs);
        request
            .submit(Envelope::of(vec![container]), sender)
            .await?
            .unless_limited()?;
    }
    Ok(StatusCode::ACCEPTED.into_response())
}
