//! The routes for OpenTelemetry's exporters, which answer as OTLP/HTTP specifies.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use prost::Message;
use serde_json::json;

use super::{ApiError, IngestRequest};
use crate::blocking::offload;
use crate::ledger::OutcomeScope;
use crate::log_limit::log_rate_limited;
use crate::pipeline;
use crate::protocol::convert::otlp::{self, OtlpEncoding, Signal};
use crate::protocol::{Envelope, Outcome, Quantities, RequestMeta, content_type};

const PROTOBUF: &str = "application/x-protobuf";
/// A batch may grow to this many times `limits.max_container_size` when it is converted.
const MAX_GROWTH: usize = 8;
/// Converting a body takes about as long as processing this many times its bytes.
const CONVERSION_COST: usize = 16;
const RIGHT_URL: &str = "send OTLP over HTTP to /api/<project id>/integration/otlp/v1/traces or /v1/logs below the same path, \
    with the header `x-sentry-auth: sentry sentry_key=<DSN key>`";

/// This is `google.rpc.Status`.
#[derive(Clone, PartialEq, Message)]
struct Status {
    #[prost(string, tag = "2")]
    message: String,
}

/// The response to an export of spans or of logs.
#[derive(Clone, PartialEq, Message)]
struct ExportResponse {
    #[prost(message, optional, tag = "1")]
    partial_success: Option<PartialSuccess>,
}

#[derive(Clone, PartialEq, Message)]
struct PartialSuccess {
    #[prost(uint64, tag = "1")]
    rejected: u64,
    #[prost(string, tag = "2")]
    error_message: String,
}

pub(super) async fn traces(request: IngestRequest) -> Response {
    answer(request, Signal::Traces).await
}

pub(super) async fn logs(request: IngestRequest) -> Response {
    answer(request, Signal::Logs).await
}

fn encoding_of(request: &IngestRequest) -> Option<OtlpEncoding> {
    match request.media_type().as_str() {
        content_type::JSON => Some(OtlpEncoding::Json),
        PROTOBUF => Some(OtlpEncoding::Protobuf),
        _ => None,
    }
}

async fn answer(mut request: IngestRequest, signal: Signal) -> Response {
    let Some(encoding) = encoding_of(&request) else {
        return failure(
            ApiError::unsupported_type("application/json or application/x-protobuf"),
            OtlpEncoding::Json,
        );
    };
    match export(&mut request, encoding, signal).await {
        Ok(rejected) => success(rejected, encoding, signal),
        Err(error) => failure(error, encoding),
    }
}

/// Hands in a batch, and returns how many of its records were rejected.
async fn export(
    request: &mut IngestRequest,
    encoding: OtlpEncoding,
    signal: Signal,
) -> Result<u64, ApiError> {
    let mut sender = request.authenticated_sender()?;
    sender.client = Some(RequestMeta::own_client());
    let max_size = request.config.limits.max_container_size.0;
    let body = request.read_body(max_size).await?;

    let before = request.memory.needed();
    request.memory.grow(otlp::footprint(body.len(), encoding))?;
    let limit = (max_size * MAX_GROWTH).min(request.memory.headroom() / 2);
    let now = sender.received_at;
    let export = offload(body.len() * CONVERSION_COST, move || {
        otlp::convert(&body, encoding, signal, limit, now)
    })
    .await?;

    let converted: usize = export
        .containers
        .iter()
        .map(|container| container.payload().len())
        .sum();
    let mut rejected = export.rejected as u64;
    for container in export.containers {
        let envelope = Envelope::of(vec![container]);
        request
            .memory
            .resize(before + converted + pipeline::footprint(&envelope))?;
        let submitted = request.submit_reserved(envelope, sender.clone()).await?;
        rejected += submitted.accepted.invalid_entries;
        submitted.unless_limited()?;
    }
    record_rejected(request, &sender, signal, export.rejected);
    Ok(rejected)
}

fn record_rejected(request: &IngestRequest, sender: &RequestMeta, signal: Signal, count: usize) {
    let reason = match signal {
        Signal::Traces => "invalid_span",
        Signal::Logs => "invalid_log",
    };
    let quantities = Quantities::of(signal.category(), count);
    let ledger = &request.ingest.processor.ledger;
    ledger.receive(&quantities);
    ledger.settle_everywhere(
        OutcomeScope::new(sender, None, &quantities),
        &Outcome::invalid(reason),
    );
}

fn with_body(
    mut response: Response,
    encoding: OtlpEncoding,
    json: &serde_json::Value,
    protobuf: &impl Message,
) -> Response {
    let (media_type, body) = match encoding {
        OtlpEncoding::Json => (content_type::JSON, json.to_string().into_bytes()),
        OtlpEncoding::Protobuf => (PROTOBUF, protobuf.encode_to_vec()),
    };
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    *response.body_mut() = Body::from(body);
    response
}

fn success(rejected: u64, encoding: OtlpEncoding, signal: Signal) -> Response {
    let error_message =
        "these records lack an id or a time, are too old or too large, or cannot be read";
    let name = match signal {
        Signal::Traces => "rejectedSpans",
        Signal::Logs => "rejectedLogRecords",
    };
    let json = match rejected {
        0 => json!({}),
        _ => json!({"partialSuccess": {name: rejected.to_string(), "errorMessage": error_message}}),
    };
    let partial_success = (rejected > 0).then(|| PartialSuccess {
        rejected,
        error_message: error_message.into(),
    });
    with_body(
        Response::default(),
        encoding,
        &json,
        &ExportResponse { partial_success },
    )
}

fn failure(error: ApiError, encoding: OtlpEncoding) -> Response {
    let message = error.message();
    // `detail` is what Sentry's own clients read.
    let json = json!({"message": message, "detail": message});
    with_body(error.into_response(), encoding, &json, &Status { message })
}

/// Answers an exporter that has been given Baton's address, but not the route.
pub(super) fn explain_misdirected(request: &IngestRequest) -> Option<Response> {
    /// The gRPC status `UNIMPLEMENTED`.
    const UNIMPLEMENTED: &str = "12";

    let path = request.head.uri.path();
    let is_grpc = path.starts_with("/opentelemetry.proto.");
    if !is_grpc && !matches!(path, "/v1/traces/" | "/v1/logs/" | "/v1/metrics/") {
        return None;
    }
    log_rate_limited!(
        warn,
        "an OpenTelemetry exporter uses a route that Baton does not have; {RIGHT_URL}"
    );
    if is_grpc {
        let headers = [
            ("content-type", "application/grpc"),
            ("grpc-status", UNIMPLEMENTED),
            ("grpc-message", RIGHT_URL),
        ];
        return Some((headers, ()).into_response());
    }
    let encoding = encoding_of(request).unwrap_or(OtlpEncoding::Json);
    Some(failure(
        ApiError::new(StatusCode::NOT_FOUND, RIGHT_URL),
        encoding,
    ))
}
