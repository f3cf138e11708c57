//! Passes any other path under `/api/` to the upstream and back, as a stream.

use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use futures_util::StreamExt;
use http::{HeaderMap, StatusCode, header};

use super::layers::{SentUri, segments};
use super::{ApiError, ApiResult, IngestRequest};
use crate::config::{Limits, Mode};
use crate::ledger::{Attempts, OutcomeScope};
use crate::log_limit::log_rate_limited;
use crate::pattern::Pattern;
use crate::protocol::{Category, Fate, Outcome, ProjectKey, Quantities, RequestMeta};
use crate::queue::UPSTREAM;
use crate::upstream::{Progress, SendError, header_value};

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
    for name in HOP_BY_HOP {
        headers.remove(name);
    }
    headers
}

pub(super) async fn forward(mut request: IngestRequest) -> ApiResult {
    let path = request.head.uri.path().to_owned();
    let segments: Vec<_> = segments(&path).collect();
    if !request.config.http.forward || is_disguised(&segments) {
        return Err(ApiError::not_found());
    }
    let limit = size_limit(&segments, &request.config.limits);
    let project_id = segments.get(1).and_then(|id| id.parse::<u64>().ok());
    // `/api/0/` is Sentry's web API. Any other number is a project, for which this brings data.
    if let Some(project_id @ 1..) = project_id
        && !request.body.is_empty()
    {
        return forward_unread_data(&mut request, project_id, &segments[2..].join("/"), limit)
            .await;
    }
    let outgoing = copy_request(&request);
    stream(&mut request, outgoing, limit, Duration::ZERO).await
}

/// Returns whether the path could become another on its way, such as a route that Baton reads.
fn is_disguised(segments: &[&str]) -> bool {
    let climbs = |segment: &&str| {
        let decoded = segment.to_ascii_lowercase().replace("%2e", ".");
        segment.contains('\\') || decoded == "." || decoded == ".."
    };
    segments.iter().take(3).any(|segment| segment.contains('%')) || segments.iter().any(climbs)
}

fn size_limit(segments: &[&str], limits: &Limits) -> usize {
    match segments {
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
        | ["api", "0", "projects", _, _, "files", "dsyms"] => limits.max_api_file_upload_size.0,
        ["api", "0", "organizations", _, "chunk-upload"] => limits.max_api_chunk_upload_size.0,
        _ => limits.max_api_payload_size.0,
    }
}

/// Forwards a project's data on a route that Baton does not know, unless rules would be bypassed.
async fn forward_unread_data(
    request: &mut IngestRequest,
    project_id: u64,
    route: &str,
    limit: usize,
) -> ApiResult {
    let key = request.auth().map_or(ProjectKey::NONE, |auth| auth.key);
    let sender = RequestMeta::anonymous(key, Some(project_id), std::time::SystemTime::now());
    let processor = request.ingest.processor.clone();
    let quantities = Quantities::of(Category::Other, 1);
    let scope = OutcomeScope::new(&sender, None, &quantities);
    processor.ledger.receive(&quantities);

    let has_rules = request.config.relay.mode == Mode::Static
        || processor
            .policies
            .local()
            .for_project(key, Some(project_id))
            .removes_data();
    let is_route = |pattern: &String| {
        Pattern::new(pattern.trim_matches('/')).is_ok_and(|pattern| pattern.is_match(route))
    };
    if has_rules && !request.config.http.forward_unread.iter().any(is_route) {
        let detail =
            "Baton cannot apply its rules on this route; `http.forward_unread` lets it pass unread";
        log_rate_limited!(
            warn,
            project = project_id,
            "refused data on an unknown route: {detail}"
        );
        processor
            .ledger
            .settle_everywhere(scope, &Fate::Refused.because("unknown_route"));
        return Err(ApiError::new(StatusCode::NOT_FOUND, detail));
    }

    // The request may be cancelled, so the ledger notes only that it was passed on.
    let outcome: Outcome = Fate::Delivered.because("");
    processor
        .ledger
        .settle(UPSTREAM, scope, &outcome, Attempts::default());
    processor.ledger.settle_unmirrored(&quantities, |_| false);
    let outgoing = copy_request(request);
    stream(request, outgoing, limit, Duration::ZERO).await
}

/// Returns the request for the upstream, without its body.
pub(super) fn copy_request(request: &IngestRequest) -> reqwest::Request {
    let uri = request
        .head
        .extensions
        .get()
        .map_or(&request.head.uri, |SentUri(uri)| uri);
    let target = uri.path_and_query().map_or("", |target| target.as_str());
    let mut outgoing = request
        .ingest
        .processor
        .upstream
        .client()
        .request(request.head.method.clone(), target);

    let mut headers = end_to_end(&request.head.headers);
    headers.remove(header::HOST);
    headers.remove(header::EXPECT);
    if request
        .ingest
        .processor
        .policies
        .local()
        .hides_any_address()
    {
        for name in [
            "x-forwarded-for",
            "x-real-ip",
            "forwarded",
            "cf-connecting-ip",
            "x-vercel-forwarded-for",
            "x-sentry-forwarded-for",
        ] {
            headers.remove(name);
        }
    } else {
        headers.insert("x-forwarded-for", header_value(&request.forwarded_chain()));
    }
    outgoing.headers_mut().extend(headers);
    outgoing
}

/// Sends the request's body with `outgoing`. It times out only when nothing has moved for
/// `http.timeout`, or for `least_timeout` if that is longer.
pub(super) async fn stream(
    request: &mut IngestRequest,
    mut outgoing: reqwest::Request,
    limit: usize,
    least_timeout: Duration,
) -> ApiResult {
    if request.body.announced_size() > limit as u64 {
        return Err(ApiError::too_large(limit));
    }
    let progress = Progress::default();
    if let Some(body) = request.body.take() {
        *outgoing.body_mut() = Some(limited(body, limit, progress.clone()));
    }

    let client = request.ingest.processor.upstream.client();
    let timeout = request.config.http.timeout.get().max(least_timeout);
    let result = progress.watch(timeout, client.execute(outgoing)).await;
    if progress.total() > limit as u64 {
        return Err(ApiError::too_large(limit));
    }
    let answer = result.map_err(gateway_error)?;
    Ok(streamed_response(
        answer,
        request.config.limits.read_timeout.get(),
    ))
}

fn limited(body: Body, limit: usize, progress: Progress) -> reqwest::Body {
    reqwest::Body::wrap_stream(body.into_data_stream().map(move |chunk| {
        let chunk = chunk?;
        if progress.add(chunk.len()) > limit as u64 {
            return Err(axum::Error::new("the body is too large"));
        }
        Ok(chunk)
    }))
}

fn gateway_error(error: SendError) -> ApiError {
    log_rate_limited!(
        warn,
        destination = UPSTREAM,
        step = error.step(),
        "cannot forward a request: {error}"
    );
    let status = if error == SendError::Timeout {
        StatusCode::GATEWAY_TIMEOUT
    } else {
        StatusCode::BAD_GATEWAY
    };
    ApiError::new(
        status,
        format!(
            "the upstream cannot be reached; the step that failed: {}",
            error.step()
        ),
    )
}

fn streamed_response(answer: reqwest::Response, timeout: Duration) -> Response {
    let status = answer.status();
    let headers = end_to_end(answer.headers());
    let chunks = futures_util::stream::try_unfold(answer, move |mut answer| async move {
        let chunk = tokio::time::timeout(timeout, answer.chunk())
            .await
            .map_err(|_| SendError::Timeout)??;
        Ok::<_, SendError>(chunk.map(|chunk| (chunk, answer)))
    });
    let mut response = Response::new(Body::from_stream(chunks));
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}
