//! Any other path under `/api/`, passed to the upstream and back as a stream.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use futures_util::StreamExt;
use http::{HeaderMap, StatusCode, header};
use hyper::body::Body as _;

use super::{Answer, ApiError, Call};
use crate::ledger::log_rate_limited;
use crate::upstream::{Failure, header_value};

const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

fn end_to_end(headers: &HeaderMap) -> HeaderMap {
    let mut headers = headers.clone();
    for name in HOP_BY_HOP.iter() {
        headers.remove(*name);
    }
    headers
}

pub(super) async fn serve(call: &mut Call<'_>, segments: &[&str]) -> Answer {
    let config = &call.ingest.intake.config;
    // A dot segment would be resolved on the way, and could reach a route that Baton is meant to judge.
    let climbs = |segment: &&str| {
        segment.contains('\\')
            || matches!(
                segment.to_ascii_lowercase().replace("%2e", ".").as_str(),
                "." | ".."
            )
    };
    let is_disguised = segments.iter().take(3).any(|segment| segment.contains('%'));
    if !config.http.forward || is_disguised || segments.iter().any(climbs) {
        return Err(ApiError::not_found());
    }
    let limit = match segments {
        [
            "api",
            "0",
            "projects",
            _,
            _,
            "releases",
            _,
            "files" | "dsyms",
        ]
        | ["api", "0", "projects", _, _, "files", "dsyms"] => {
            config.limits.max_api_file_upload_size
        }
        ["api", "0", "organizations", _, "chunk-upload"] => config.limits.max_api_chunk_upload_size,
        _ => config.limits.max_api_payload_size,
    };
    let request = copy_request(call);
    stream(call, request, limit.0, Duration::ZERO).await
}

/// The request for the upstream, without its body.
pub(super) fn copy_request(call: &Call<'_>) -> reqwest::Request {
    let mut request = call.ingest.intake.upstream.request(
        call.head.method.clone(),
        call.head
            .uri
            .path_and_query()
            .map_or("", |target| target.as_str()),
    );
    let mut headers = end_to_end(&call.head.headers);
    for name in [header::HOST, header::EXPECT].iter() {
        headers.remove(name);
    }
    headers.insert("x-forwarded-for", header_value(&call.forwarded_chain()));
    request.headers_mut().extend(headers);
    request
}

/// Sends the call's body with `request`. It times out only when nothing has moved for `http.timeout`, or
/// for `patience` if that is longer.
pub(super) async fn stream(
    call: &mut Call<'_>,
    mut request: reqwest::Request,
    limit: usize,
    patience: Duration,
) -> Answer {
    let intake = &call.ingest.intake;
    let sent = Arc::new(AtomicU64::new(0));
    let is_too_large = Arc::new(AtomicBool::new(false));
    if call
        .body
        .get_mut()
        .as_ref()
        .is_some_and(|body| body.size_hint().lower() > limit as u64)
    {
        return Err(ApiError::too_large(limit));
    }
    if let Some(body) = call
        .body
        .get_mut()
        .take()
        .filter(|body| !body.is_end_stream())
    {
        let sent = sent.clone();
        let is_too_large = is_too_large.clone();
        *request.body_mut() = Some(reqwest::Body::wrap_stream(body.into_data_stream().map(
            move |chunk| {
                let size = chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
                is_too_large.store(sent.fetch_add(size, Relaxed) + size > limit as u64, Relaxed);
                if is_too_large.load(Relaxed) {
                    Err(axum::Error::new("the body is too large"))
                } else {
                    chunk
                }
            },
        )));
    }
    let mut exchange = std::pin::pin!(intake.upstream.http.execute(request));
    let patience = intake
        .config
        .http
        .timeout
        .get()
        .max(patience)
        .max(Duration::from_millis(1));
    let outcome = loop {
        let before = sent.load(Relaxed);
        match tokio::time::timeout(patience, &mut exchange).await {
            Ok(outcome) => break outcome.map_err(Failure::from),
            Err(_) if sent.load(Relaxed) == before => break Err(Failure::Timeout),
            Err(_) => {}
        }
    };
    if is_too_large.load(Relaxed) {
        return Err(ApiError::too_large(limit));
    }
    let answer = outcome.map_err(|failure| {
        log_rate_limited!(warn, "cannot forward a request: {failure}");
        let status = if failure == Failure::Timeout {
            StatusCode::GATEWAY_TIMEOUT
        } else {
            StatusCode::BAD_GATEWAY
        };
        ApiError::new(
            status,
            format!(
                "the upstream cannot be reached; the step that failed: {}",
                failure.step()
            ),
        )
    })?;
    let status = answer.status();
    let headers = end_to_end(answer.headers());
    let patience = intake.config.limits.read_timeout.get();
    let chunks = futures_util::stream::try_unfold(answer, move |mut answer| async move {
        let chunk = tokio::time::timeout(patience, answer.chunk())
            .await
            .map_err(|_| Failure::Timeout)??;
        Ok::<_, Failure>(chunk.map(|chunk| (chunk, answer)))
    });
    let mut response = Response::new(Body::from_stream(chunks));
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Ok(response)
}
