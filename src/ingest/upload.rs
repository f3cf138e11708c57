//! Large files by the TUS protocol. They are checked, then streamed to the upstream and not queued.

use std::time::Duration;

use http::StatusCode;

use super::{Answer, ApiError, Call, forward};
use crate::json::NewValue;
use crate::pipeline::{Rejection, admit};
use crate::policy::{Feature, Lookup};
use crate::protocol::{Envelope, Item, content_type};
use crate::upstream::header_value;

const TUS_VERSION: &str = "1.0.0";
/// The upstream answers only once it has stored the file, which may take far longer than an envelope.
const STORAGE_PATIENCE: Duration = Duration::from_secs(300);
const CHUNK_TYPE: &str = "application/offset+octet-stream";

/// `POST` announces a file, and `PATCH` brings all of it.
pub(super) async fn serve(call: &mut Call<'_>, is_patch: bool) -> Answer {
    let intake = &call.ingest.intake;
    let sender = call.sender(call.auth(None)?);
    let limit = intake.config.limits.max_upload_size.0;
    if call.header("tus-resumable") != Some(TUS_VERSION) {
        return Err(ApiError::bad_request(format!(
            "expected the header `Tus-Resumable: {TUS_VERSION}`"
        )));
    }
    if call.media_type() != if is_patch { CHUNK_TYPE } else { "" } {
        return Err(ApiError::unsupported_type(if is_patch {
            CHUNK_TYPE
        } else {
            "none"
        }));
    }
    if is_patch && call.header("upload-offset") != Some("0") {
        return Err(ApiError::new(
            StatusCode::CONFLICT,
            "expected the header `Upload-Offset: 0`",
        ));
    }
    let length = if is_patch {
        call.query("length")
    } else {
        call.header("upload-length").map(String::from)
    };
    let length = match (
        length.map(|length| length.parse::<usize>()),
        call.header("upload-defer-length"),
    ) {
        (Some(Ok(length)), None) if length > limit => return Err(ApiError::too_large(limit)),
        (Some(Ok(length)), None) => Some(length),
        (None, _) if is_patch => None,
        (None, Some("1")) if sender.is_internal => None,
        (None, Some("1")) => {
            return Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "only internal relays may defer the length",
            ));
        }
        _ => {
            return Err(ApiError::bad_request(
                "expected the header `Upload-Length` with a number",
            ));
        }
    };

    let project = match intake
        .await_policy(&sender, None, intake.config.limits.query_timeout.get())
        .await
    {
        Lookup::Ready(policy) => policy.project,
        Lookup::Disabled => return Err(Rejection::ProjectId.into()),
        Lookup::Pending => {
            return Err(ApiError::unavailable(
                "the project's config has not arrived yet",
            ));
        }
    };
    let mut limits = intake.limits_at_ingest(&sender);
    if let Some(project) = project {
        admit(&Envelope::default(), &sender, &project, &intake.config)?;
        project
            .has(Feature::UploadEndpoint)
            .then_some(())
            .ok_or(Rejection::FeatureDisabled(Feature::UploadEndpoint))?;
        limits.add_quotas(&project.quotas, project.scoping, sender.received_at);
    }
    let stand_in =
        Item::new("attachment", "").with_header("content_type", content_type::ATTACHMENT_REFERENCE);
    ApiError::unless_limited(
        limits
            .enforce(&mut vec![stand_in.with_header(
                "attachment_length",
                NewValue::Unsigned(length.unwrap_or(0) as u64),
            )])
            .applied,
    )?;

    let mut request = forward::copy_request(call);
    request.headers_mut().insert(
        "x-sentry-auth",
        header_value(&format!("Sentry sentry_key={}", sender.key)),
    );
    request.headers_mut().remove(http::header::AUTHORIZATION);
    let query = request.url().query().map(|query| {
        query
            .split('&')
            .filter(|pair| !pair.starts_with("sentry_"))
            .collect::<Vec<_>>()
            .join("&")
    });
    request
        .url_mut()
        .set_query(query.as_deref().filter(|query| !query.is_empty()));
    intake.upstream.sign(&mut request, b"");
    let sent = call
        .header("content-length")
        .and_then(|size| size.parse::<usize>().ok());
    match sent
        .zip(length)
        .filter(|_| is_patch && call.header("content-encoding").is_none())
    {
        Some((sent, _)) if sent > limit => Err(ApiError::too_large(limit)),
        Some((sent, length)) if sent != length => Err(ApiError::bad_request("invalid upload")
            .because(format!("{length} bytes were announced, not {sent}"))),
        _ => forward::stream(call, request, limit, STORAGE_PATIENCE).await,
    }
}
