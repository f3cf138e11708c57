//! Large files by the TUS protocol. They are checked, then streamed to the upstream and not queued.

use std::time::Duration;

use http::{StatusCode, header};

use super::{ApiError, ApiResult, IngestRequest, forward};
use crate::json::NewValue;
use crate::pipeline::{AdmitError, admit};
use crate::policy::Lookup;
use crate::processor::AcceptError;
use crate::protocol::{Envelope, Item, RequestMeta, content_type};
use crate::upstream::header_value;

const TUS_VERSION: &str = "1.0.0";
const CHUNK_TYPE: &str = "application/offset+octet-stream";

/// The upstream answers only once it has stored the file, which takes longer than an envelope.
const STORAGE_TIMEOUT: Duration = Duration::from_secs(300);

/// `POST` announces a file.
pub(super) async fn create(mut request: IngestRequest) -> ApiResult {
    let sender = tus_sender(&request)?;
    if !request.media_type().is_empty() {
        return Err(ApiError::unsupported_type("none"));
    }
    let length = match (
        request.header("upload-length"),
        request.header("upload-defer-length"),
    ) {
        (Some(text), None) => Some(parse_length(text, &request)?),
        (None, Some("1")) if sender.is_internal => None,
        (None, Some("1")) => {
            return Err(ApiError::new(
                StatusCode::FORBIDDEN,
                "only internal relays may defer the length",
            ));
        }
        _ => return Err(missing_length()),
    };
    check_project(&request, &sender, length).await?;
    pass_on(&mut request, &sender).await
}

/// `HEAD` asks how much of a file has arrived.
pub(super) async fn resume(mut request: IngestRequest) -> ApiResult {
    let sender = tus_sender(&request)?;
    check_project(&request, &sender, None).await?;
    pass_on(&mut request, &sender).await
}

/// `PATCH` brings the file, or the part of it from some offset on.
pub(super) async fn append(mut request: IngestRequest) -> ApiResult {
    let sender = tus_sender(&request)?;
    if request.media_type() != CHUNK_TYPE {
        return Err(ApiError::unsupported_type(CHUNK_TYPE));
    }
    let length = request
        .query("length")
        .map(|text| parse_length(&text, &request))
        .transpose()?;
    let offset = request
        .header("upload-offset")
        .and_then(|text| text.parse::<usize>().ok());
    let Some(offset) = offset.filter(|&offset| length.is_none_or(|length| offset <= length)) else {
        return Err(ApiError::new(
            StatusCode::CONFLICT,
            "expected the header `Upload-Offset`, within the file",
        ));
    };
    check_project(&request, &sender, length).await?;

    let size = request.body.announced_size() as usize;
    if let Some(length) = length
        && request.header(header::CONTENT_ENCODING).is_none()
        && size <= request.config.limits.max_upload_size.0
        && offset + size > length
    {
        return Err(ApiError::bad_request("invalid upload").because(format!(
            "{length} bytes were announced, not {}",
            offset + size
        )));
    }
    pass_on(&mut request, &sender).await
}

fn tus_sender(request: &IngestRequest) -> Result<RequestMeta, ApiError> {
    let sender = request.authenticated_sender()?;
    if request.header("tus-resumable") != Some(TUS_VERSION) {
        return Err(ApiError::bad_request(format!(
            "expected the header `Tus-Resumable: {TUS_VERSION}`"
        )));
    }
    Ok(*sender)
}

fn missing_length() -> ApiError {
    ApiError::bad_request("expected the header `Upload-Length` with a number")
}

fn parse_length(text: &str, request: &IngestRequest) -> Result<usize, ApiError> {
    let limit = request.config.limits.max_upload_size.0;
    match text.parse() {
        Ok(length) if length <= limit => Ok(length),
        Ok(_) => Err(ApiError::too_large(limit)),
        Err(_) => Err(missing_length()),
    }
}

/// Checks that the project takes an attachment of this length from this sender.
async fn check_project(
    request: &IngestRequest,
    sender: &RequestMeta,
    length: Option<usize>,
) -> Result<(), ApiError> {
    let processor = &request.ingest.processor;
    let policy = match processor
        .await_policy(sender, None, request.config.limits.query_timeout.get())
        .await
    {
        Lookup::Ready(policy) => policy,
        Lookup::Disabled => return Err(AdmitError::ProjectId.into()),
        Lookup::Pending => return Err(AcceptError::NoConfig.into()),
    };
    if policy
        .local
        .enforced_redactors()
        .any(|redactor| redactor.unreadable == crate::redact::Unreadable::Drop)
    {
        let detail =
            "an upload is passed on unread, which `redact` allows only with `unreadable: pass`";
        return Err(ApiError::new(StatusCode::FORBIDDEN, detail));
    }
    let mut limits = processor.limits_at_ingest(sender, &request.config);
    if let Some(project) = &policy.project {
        admit(&Envelope::default(), sender, project, &request.config)?;
        limits.add_quotas(&project.quotas, project.scoping, sender.received_at);
    }
    let stand_in = Item::new("attachment", "")
        .with_header("content_type", content_type::ATTACHMENT_REFERENCE)
        .with_header(
            "attachment_length",
            NewValue::Unsigned(length.unwrap_or(0) as u64),
        );
    ApiError::unless_limited(limits.enforce(&mut vec![stand_in]).applied)
}

/// Forwards the request with its DSN key in one place, and under this relay's signature.
async fn pass_on(request: &mut IngestRequest, sender: &RequestMeta) -> ApiResult {
    let mut outgoing = forward::copy_request(request);
    let headers = outgoing.headers_mut();
    headers.insert(
        "x-sentry-auth",
        header_value(&format!("Sentry sentry_key={}", sender.key)),
    );
    headers.remove(header::AUTHORIZATION);

    let pairs = outgoing.url().query().unwrap_or_default().split('&');
    let query = pairs
        .filter(|pair| !pair.starts_with("sentry_"))
        .collect::<Vec<_>>()
        .join("&");
    outgoing
        .url_mut()
        .set_query((!query.is_empty()).then_some(&query));

    request.ingest.processor.upstream.sign(&mut outgoing, b"");
    let limit = request.config.limits.max_upload_size.0;
    forward::stream(request, outgoing, limit, STORAGE_TIMEOUT).await
}
