//! The `store` route, on which older SDKs send a bare event.

use axum::response::IntoResponse;
use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use bytes::Bytes;
use http::{Method, header};

use super::{ApiError, ApiResult, IngestRequest, envelopes};
use crate::blocking::offload;
use crate::json::{Document, Kind, NewValue};
use crate::protocol::auth::Auth;
use crate::protocol::encoding::Encoding;
use crate::protocol::{Envelope, Item, content_type};

/// A transparent GIF of one pixel.
const PIXEL: &[u8] = b"GIF89a\x01\0\x01\0\x80\0\0\0\0\0\xff\xff\xff!\xf9\x04\x01\0\0\0\0,\
    \0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";

const LENIENT_BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

pub(super) async fn store(mut request: IngestRequest) -> ApiResult {
    let auth = request.auth()?;
    let limit = request.config.limits.max_event_size.0;
    let is_image = request.head.method == Method::GET;
    let body = if is_image {
        request
            .query("sentry_data")
            .ok_or_else(|| ApiError::bad_request("missing `sentry_data`"))?
            .into()
    } else {
        request.read_required_body(limit).await?
    };
    if request.media_type() == content_type::ENVELOPE {
        return envelopes::submit_body(&mut request, body, auth).await;
    }

    let json = unwrap_legacy_encoding(&mut request, body, limit).await?;
    let non_finite = non_finite_value(&auth);
    request
        .memory
        .grow(crate::pipeline::index_footprint(&json))?;
    let item = offload(json.len(), move || event_item(&json, non_finite)).await?;
    let sender = request.sender(auth);
    let event_id = request
        .submit(Envelope::of(vec![item]), sender)
        .await?
        .unless_limited()?;
    if is_image {
        return Ok(([(header::CONTENT_TYPE, "image/gif")], PIXEL).into_response());
    }
    Ok(envelopes::accepted(event_id))
}

/// The oldest SDKs send base64, of JSON that may be deflated.
async fn unwrap_legacy_encoding(
    request: &mut IngestRequest,
    body: Bytes,
    limit: usize,
) -> Result<Bytes, ApiError> {
    if body.trim_ascii_start().starts_with(b"{") {
        return Ok(body);
    }
    let digits: Vec<u8> = body
        .iter()
        .copied()
        .filter(|byte| !byte.is_ascii_whitespace())
        .collect();
    let Ok(decoded) = LENIENT_BASE64.decode(digits) else {
        return Err(
            ApiError::bad_request("invalid request body").because("neither JSON nor base64")
        );
    };
    if decoded.starts_with(b"{") {
        return Ok(decoded.into());
    }
    request
        .decode(Encoding::Deflate, decoded.into(), limit)
        .await
}

/// Returns what stands for `NaN` and `Infinity`. Sentry reads Python's as 0.
fn non_finite_value(auth: &Auth) -> NewValue<'static> {
    let client = auth.client.as_deref().unwrap_or_default();
    if client.starts_with("raven-python/") || client.starts_with("sentry-python/") {
        NewValue::Unsigned(0)
    } else {
        NewValue::Null
    }
}

fn event_item(json: &[u8], non_finite: NewValue<'static>) -> Result<Item, ApiError> {
    let text = String::from_utf8_lossy(json);
    let event = Document::parse_replacing_non_finite(text.as_bytes(), non_finite)
        .map_err(ApiError::invalid_json)?;
    if !event.root().is(Kind::Object) {
        return Err(ApiError::invalid_json("expected an object"));
    }
    let item_type = match event.root().str("type").as_deref() {
        Some("transaction") => "transaction",
        Some("userreportv2") => "feedback",
        Some("csp" | "hpkp" | "expectct" | "expectstaple") => "security",
        _ => "event",
    };
    Ok(Item::new(item_type, event.to_json()).with_header("content_type", content_type::JSON))
}
