//! The reports that browsers send by themselves: on security, on network errors, and others.

use axum::response::IntoResponse;
use futures_util::future::join_all;
use serde_json::value::RawValue;

use super::{ApiError, ApiResult, IngestRequest};
use crate::pipeline;
use crate::protocol::{Envelope, Item, content_type};

const MAX_REPORTS: usize = 1000;

/// The subtypes of `application/` that each route takes.
const SECURITY_TYPES: &[&str] = &[
    "csp-report",
    "json",
    "reports+json",
    "expect-ct-report",
    "expect-ct-report+json",
    "expect-staple-report",
];
const REPORTING_API_TYPES: &[&str] = &["json", "reports+json"];

/// A query parameter is copied into each report, so it is cut to this size.
const MAX_PARAMETER_BYTES: usize = 1024;

/// Returns one item for each element of an array, or for a single report.
async fn read_reports(
    request: &mut IngestRequest,
    item_type: &str,
    subtypes: &[&str],
) -> Result<Vec<Item>, ApiError> {
    let media_type = request.media_type();
    if !media_type
        .strip_prefix("application/")
        .is_some_and(|subtype| subtypes.contains(&subtype))
    {
        return Err(ApiError::unsupported_type(&format!(
            "application/{}",
            subtypes.join(", application/")
        )));
    }
    let body = request
        .read_required_body(request.config.limits.max_event_size.0)
        .await?;
    let reports = match serde_json::from_slice::<Vec<&RawValue>>(&body) {
        Ok(reports) => reports,
        Err(_) => vec![serde_json::from_slice(&body).map_err(ApiError::invalid_json)?],
    };
    if reports.len() > MAX_REPORTS {
        return Err(ApiError::bad_request(format!(
            "more than {MAX_REPORTS} reports"
        )));
    }
    let item_of = |report: &RawValue| {
        Item::new(item_type, report.get().to_owned())
            .with_header("content_type", content_type::JSON)
    };
    Ok(reports.into_iter().map(item_of).collect())
}

/// Each report becomes an event, and so has an envelope of its own.
pub(super) async fn security(mut request: IngestRequest) -> ApiResult {
    let sender = request.authenticated_sender()?;
    let mut reports = read_reports(&mut request, "raw_security", SECURITY_TYPES).await?;
    for name in ["sentry_release", "sentry_environment"] {
        if let Some(value) = request.query(name) {
            let value = &value[..value.floor_char_boundary(MAX_PARAMETER_BYTES)];
            for report in &mut reports {
                report.set_header(name, value);
            }
        }
    }

    let envelopes: Vec<_> = reports
        .into_iter()
        .map(|report| Envelope::of(vec![report]))
        .collect();
    let footprints = envelopes.iter().map(pipeline::footprint);
    request.memory.grow(footprints.sum())?;
    let submissions = envelopes
        .into_iter()
        .map(|envelope| request.submit_reserved(envelope, sender.clone()));
    for submitted in join_all(submissions).await {
        submitted?.unless_limited()?;
    }
    Ok(().into_response())
}

pub(super) async fn network_errors(mut request: IngestRequest) -> ApiResult {
    let sender = request.authenticated_sender()?;
    let reports = read_reports(&mut request, "nel", REPORTING_API_TYPES).await?;
    request.submit(Envelope::of(reports), sender).await?;
    Ok(().into_response())
}

/// Any report of the Reporting API becomes a log.
pub(super) async fn any_reports(mut request: IngestRequest) -> ApiResult {
    let sender = request.authenticated_sender()?;
    let reports = read_reports(&mut request, "report", REPORTING_API_TYPES).await?;
    let size = reports.iter().map(|report| report.payload().len()).sum();
    request.memory.grow(
        reports
            .iter()
            .map(|report| pipeline::tree_footprint(report.payload()))
            .sum(),
    )?;
    let received_at = sender.received_at;
    let logs = crate::blocking::offload(size, move || {
        let logs = reports.iter().map(|report| {
            crate::protocol::convert::browser_report::to_log(report.payload(), received_at)
        });
        logs.map(|log| log.map(|log| log.to_string()))
            .collect::<Option<Vec<_>>>()
    });
    let logs = logs
        .await
        .ok_or_else(|| ApiError::invalid_json("expected reports, each with a `type`"))?;
    if !logs.is_empty() {
        let container = crate::protocol::convert::container("log", content_type::LOGS, &logs);
        request
            .submit(Envelope::of(vec![container]), sender)
            .await?;
    }
    Ok(().into_response())
}
