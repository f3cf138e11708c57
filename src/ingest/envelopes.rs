//! Envelopes, directly or through the tunnel, and the older `store` route for bare events.

use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, header};
use uuid::Uuid;

use super::{Answer, ApiError, Call};
use crate::intake::offload;
use crate::json::{Document, Kind, NewValue};
use crate::protocol::auth::{Auth, AuthError, Dsn};
use crate::protocol::encoding::Encoding;
use crate::protocol::{Envelope, Item, ItemKind, content_type};

/// A transparent GIF of one pixel.
const PIXEL: &[u8] =
    b"GIF89a\x01\0\x01\0\x80\0\0\0\0\0\xff\xff\xff!\xf9\x04\x01\0\0\0\0,\0\0\0\0\x01\0\x01\0\0\x02\x02D\x01\0;";
const LENIENT_BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(base64::engine::DecodePaddingMode::Indifferent),
);

fn accepted(event_id: Option<Uuid>) -> Response {
    let body = event_id.map_or_else(
        || "{}".to_owned(),
        |id| format!(r#"{{"id":"{}"}}"#, id.simple()),
    );
    let mut response = Response::new(body.into());
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static(content_type::JSON),
    );
    response
}

pub(super) async fn envelope(call: &mut Call<'_>, is_tunnel: bool) -> Answer {
    let auth = match call.auth(None) {
        _ if is_tunnel => None,
        Err(AuthError::Missing) => None,
        auth => Some(auth?),
    };
    let body = call
        .read_required_body(call.ingest.intake.config.limits.max_envelope_size.0)
        .await?;
    submit_envelope(call, body, auth, is_tunnel).await
}

/// Only key and project are ever taken from the envelope's DSN, and never its host.
async fn submit_envelope(
    call: &mut Call<'_>,
    body: Bytes,
    auth: Option<Auth>,
    is_tunnel: bool,
) -> Answer {
    let envelope = match offload(body.len(), || Envelope::parse(body)).await {
        Err(_) if auth.is_none() && !is_tunnel => return Err(AuthError::Missing.into()),
        parsed => parsed?,
    };
    let dsn = envelope
        .headers
        .root()
        .str("dsn")
        .filter(|dsn| !dsn.is_empty())
        .map(|dsn| dsn.parse::<Dsn>());
    let mismatch = |what: &str| {
        ApiError::bad_request(format!(
            "{what} header mismatch between envelope and request"
        ))
    };
    let auth = match (auth, dsn) {
        (None, Some(Ok(dsn))) => {
            call.project_id = Some(dsn.project_id);
            Auth::from_key(dsn.key.as_str())?
        }
        (None, _) => return Err(AuthError::BadEnvelopeDsn.into()),
        (Some(_), Some(Err(error))) => {
            return Err(ApiError::bad_request("invalid event envelope").because(error));
        }
        (Some(auth), Some(Ok(dsn))) if dsn.key != auth.key => return Err(mismatch("public key")),
        (Some(_), Some(Ok(dsn))) if call.project_id.is_some_and(|id| id != dsn.project_id) => {
            return Err(mismatch("project id"));
        }
        (Some(auth), _) => auth,
    };
    if is_tunnel && !call.ingest.intake.config.tunnel.allow.contains(&auth.key) {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "this DSN key may not use the tunnel",
        ));
    }
    if envelope
        .items
        .iter()
        .any(|item| item.kind() == ItemKind::Integration)
    {
        return Err(ApiError::bad_request("envelope contains internal items"));
    }
    let mut sender = call.sender(auth);
    let stated = envelope
        .headers
        .root()
        .str("origin")
        .and_then(|origin| url::Url::parse(&origin).ok());
    if stated
        .zip(sender.origin.as_ref())
        .is_some_and(|(stated, own)| format!("{}/", stated.origin().ascii_serialization()) != *own)
    {
        return Err(mismatch("origin"));
    }
    // A proxy in front is trusted, but not the envelope that it passes on unread.
    sender.absorb(
        &envelope,
        sender.is_internal
            || call.ingest.intake.config.relay.trusted_proxies.is_none() && call.trusts_peer(),
    );
    let (event_id, limits) = call.submit(envelope, sender).await?;
    ApiError::unless_limited(limits).map(|()| accepted(event_id))
}

pub(super) async fn store(call: &mut Call<'_>) -> Answer {
    let auth = call.auth(None)?;
    let limit = call.ingest.intake.config.limits.max_event_size.0;
    let mut body = match call.head.method {
        Method::GET => Bytes::from(
            call.query("sentry_data")
                .ok_or_else(|| ApiError::bad_request("missing `sentry_data`"))?,
        ),
        _ => call.read_required_body(limit).await?,
    };
    if call.media_type() == content_type::ENVELOPE {
        return submit_envelope(call, body, Some(auth), false).await;
    }
    if !body.trim_ascii_start().starts_with(b"{") {
        let digits: Vec<u8> = body
            .iter()
            .copied()
            .filter(|byte| !byte.is_ascii_whitespace())
            .collect();
        body = LENIENT_BASE64
            .decode(digits)
            .map_err(|_| {
                ApiError::bad_request("invalid request body").because("neither JSON nor base64")
            })?
            .into();
        if !body.starts_with(b"{") {
            body = call.decode(Encoding::Deflate, body, limit).await?;
        }
    }

    let is_python = auth.client.as_deref().is_some_and(|client| {
        client.starts_with("raven-python/") || client.starts_with("sentry-python/")
    });
    let text = String::from_utf8_lossy(&body);
    let event = Document::parse_replacing_non_finite(
        text.as_bytes(),
        if is_python {
            NewValue::Unsigned(0)
        } else {
            NewValue::Null
        },
    );
    let event =
        event.map_err(|error| ApiError::bad_request(format!("invalid JSON data: {error}")))?;
    event
        .root()
        .of(Kind::Object)
        .ok_or_else(|| ApiError::bad_request("invalid JSON data: expected an object"))?;
    let item_type = match event.root().str("type").as_deref() {
        Some("transaction") => "transaction",
        Some("userreportv2") => "feedback",
        Some("csp" | "hpkp" | "expectct" | "expectstaple") => "security",
        _ => "event",
    };
    let item =
        Item::new(item_type, event.to_json()).with_header("content_type", content_type::JSON);
    let (event_id, limits) = call
        .submit(Envelope::of(vec![item]), call.sender(auth))
        .await?;
    ApiError::unless_limited(limits)?;
    Ok(if call.head.method == Method::GET {
        ([(header::CONTENT_TYPE, "image/gif")], PIXEL).into_response()
    } else {
        accepted(event_id)
    })
}
