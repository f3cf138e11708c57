//! Routes for senders that are no Sentry SDK: browsers' reports, cron pings and other telemetry.

use axum::response::IntoResponse;
use http::{StatusCode, header};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Answer, ApiError, Call};
use crate::intake::offload;
use crate::json::{Id, NewValue};
use crate::policy::Feature;
use crate::protocol::convert::{self, otlp, vercel};
use crate::protocol::{Envelope, Item, RequestMeta, content_type};

/// Decoded, an OTLP batch may take this many times the limit of its body.
const MAX_EXPANSION: usize = 12;
const PROTOBUF: &str = "application/x-protobuf";

fn invalid_json(error: impl std::fmt::Display) -> ApiError {
    ApiError::bad_request(format!("invalid JSON data: {error}"))
}

/// One item for each element of an array, or for a single report.
async fn read_reports(
    call: &mut Call<'_>,
    item_type: &str,
    media_types: &[&str],
) -> Result<Vec<Item>, ApiError> {
    if !call
        .media_type()
        .strip_prefix("application/")
        .is_some_and(|subtype| media_types.contains(&subtype))
    {
        return Err(ApiError::unsupported_type(&format!(
            "application/{}",
            media_types.join(", application/")
        )));
    }
    let body = call
        .read_required_body(call.ingest.intake.config.limits.max_event_size.0)
        .await?;
    let reports = match serde_json::from_slice::<Vec<&RawValue>>(&body) {
        Ok(reports) if reports.len() > 1000 => {
            return Err(ApiError::bad_request("more than 1000 reports"));
        }
        Ok(reports) => reports,
        Err(_) => vec![serde_json::from_slice(&body).map_err(invalid_json)?],
    };
    Ok(reports
        .iter()
        .map(|report| {
            Item::new(item_type, report.get().to_owned())
                .with_header("content_type", content_type::JSON)
        })
        .collect())
}

pub(super) async fn security(call: &mut Call<'_>) -> Answer {
    let sender = call.sender(call.auth(None)?);
    let media_types = [
        "csp-report",
        "json",
        "reports+json",
        "expect-ct-report",
        "expect-ct-report+json",
        "expect-staple-report",
    ];
    let reports = read_reports(call, "raw_security", &media_types).await?;
    let submissions = reports.into_iter().map(|mut report| {
        for name in ["sentry_release", "sentry_environment"] {
            if let Some(value) = call.query(name) {
                report.set_header(name, &value);
            }
        }
        call.submit(Envelope::of(vec![report]), sender.clone())
    });
    for submitted in futures_util::future::join_all(submissions).await {
        ApiError::unless_limited(submitted?.1)?;
    }
    Ok(().into_response())
}

pub(super) async fn network_errors(call: &mut Call<'_>) -> Answer {
    let sender = call.sender(call.auth(None)?);
    let reports = read_reports(call, "nel", &["json", "reports+json"]).await?;
    call.submit(Envelope::of(reports), sender)
        .await
        .map(|_| ().into_response())
}

pub(super) async fn check_in(call: &mut Call<'_>, monitor: &str, key: Option<&str>) -> Answer {
    let mut sender = call.sender(call.auth(key)?);
    sender.client.get_or_insert("relay-http".into());
    let body = call
        .read_body(call.ingest.intake.config.limits.max_event_size.0)
        .await?;
    let mut check_in: serde_json::Map<String, Value> =
        if call.media_type() == content_type::JSON && !body.is_empty() {
            serde_json::from_slice(&body).map_err(invalid_json)?
        } else {
            let duration = call
                .query("duration")
                .map(|seconds| seconds.parse::<f64>())
                .transpose();
            let duration = duration
                .map_err(|_| ApiError::bad_request("`duration` must be a number"))?
                .map(|seconds| ("duration".into(), json!(seconds)));
            ["check_in_id", "status", "environment"]
                .into_iter()
                .filter_map(|name| Some((name.into(), json!(call.query(name)?))))
                .chain(duration)
                .collect()
        };
    check_in
        .get("status")
        .ok_or_else(|| ApiError::bad_request("missing `status`"))?;
    check_in.insert(
        "monitor_slug".into(),
        json!(percent_encoding::percent_decode_str(monitor).decode_utf8_lossy()),
    );
    let id = check_in
        .entry("check_in_id")
        .or_insert(json!(uuid::Uuid::nil().to_string()));
    *id = json!(
        id.as_str()
            .and_then(crate::protocol::parse_uuid)
            .ok_or_else(|| ApiError::bad_request("`check_in_id` must be a UUID"))?
            .simple()
            .to_string()
    );
    let item = Item::new("check_in", Value::from(check_in).to_string())
        .with_header("content_type", content_type::JSON);
    let mut envelope = Envelope::of(vec![item]);
    envelope.set_event_id(crate::protocol::random_uuid());
    call.submit(envelope, sender)
        .await
        .map(|_| StatusCode::ACCEPTED.into_response())
}

pub(super) async fn otlp(call: &mut Call<'_>, is_traces: bool) -> Answer {
    let mut sender = call.sender(call.auth(None)?);
    let media_type = call.media_type();
    // The next hop takes spans without a trace header only from a relay.
    sender.client = Some(RequestMeta::own_client());
    let is_json = media_type == content_type::JSON;
    if !is_json && media_type != PROTOBUF {
        return Err(ApiError::unsupported_type(
            "application/json or application/x-protobuf",
        ));
    }
    let limit = call.ingest.intake.config.limits.max_container_size.0;
    let body = call.read_body(limit).await?;
    let measured = body.clone();
    let footprint = offload(body.len(), move || {
        convert::footprint::estimate(&measured, is_json)
    })
    .await;
    if footprint > limit * MAX_EXPANSION {
        return Err(ApiError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "the batch has too many parts; send smaller ones",
        ));
    }
    call.reserved.grow(footprint)?;
    let convert = if is_traces { otlp::spans } else { otlp::logs };
    let entries = offload(body.len() * 8, move || convert(&body, is_json, limit)).await?;
    let (feature, item) = match is_traces {
        _ if entries.is_empty() => (None, None),
        true => (
            Some(Feature::OtlpTraces),
            Some(convert::container("span", content_type::SPANS, &entries)),
        ),
        false => (
            Some(Feature::OtlpLogs),
            Some(convert::container("log", content_type::LOGS, &entries)),
        ),
    };
    let mut envelope = Envelope::of(item.into_iter().collect());
    let required = envelope
        .headers
        .set(Id::ROOT, "required_features", NewValue::Array);
    envelope.headers.push(required, feature.map(Feature::name));
    ApiError::unless_limited(call.submit(envelope, sender).await?.1)?;
    // An empty export response, in the encoding of the request.
    Ok((
        [(header::CONTENT_TYPE, media_type)],
        if is_json { "{}" } else { "" },
    )
        .into_response())
}

pub(super) async fn vercel_logs(call: &mut Call<'_>) -> Answer {
    let sender = call.sender(call.auth(None)?);
    if !matches!(
        call.media_type().as_str(),
        content_type::JSON | "application/x-ndjson"
    ) {
        return Err(ApiError::unsupported_type(
            "application/json or application/x-ndjson",
        ));
    }
    let limit = call.ingest.intake.config.limits.max_container_size.0;
    let body = call.read_required_body(limit).await?;
    let logs = offload(body.len() * 8, move || vercel::logs(&body, limit)).await?;
    let item = (!logs.is_empty()).then(|| convert::container("log", content_type::LOGS, &logs));
    ApiError::unless_limited(
        call.submit(Envelope::of(item.into_iter().collect()), sender)
            .await?
            .1,
    )?;
    Ok(StatusCode::ACCEPTED.into_response())
}
