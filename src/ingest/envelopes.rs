//! Envelopes, which come directly or through the tunnel.

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, header};
use uuid::Uuid;

use super::{ApiError, ApiResult, IngestRequest, layers};
use crate::blocking::offload;
use crate::protocol::auth::{Auth, AuthError, Dsn};
use crate::protocol::{Addresses, Envelope, ItemKind, content_type};

pub(super) fn accepted(event_id: Option<Uuid>) -> Response {
    let body = match event_id {
        Some(id) => [
            r#"{"id":""#,
            id.simple().encode_lower(&mut Uuid::encode_buffer()),
            r#""}"#,
        ]
        .concat(),
        None => "{}".to_owned(),
    };
    let mut response = Response::new(body.into());
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static(content_type::JSON),
    );
    response
}

pub(super) async fn envelope(mut request: IngestRequest) -> ApiResult {
    let auth = match request.auth() {
        Err(AuthError::Missing) => None,
        auth => Some(auth?),
    };
    let body = request
        .read_required_body(request.config.limits.max_envelope_size.0)
        .await?;
    if let Some(auth) = auth {
        return submit_body(&mut request, body, auth).await;
    }
    let envelope = parse(&mut request, body)
        .await
        .map_err(|error| match error.status {
            StatusCode::BAD_REQUEST => AuthError::Missing.into(),
            _ => error,
        })?;
    let auth = auth_in_header(&mut request, &envelope)?;
    submit(&mut request, envelope, auth).await
}

pub(super) async fn tunnel(request: IngestRequest) -> Response {
    match request.head.method {
        Method::POST => submit_tunnelled(request).await.into_response(),
        Method::OPTIONS => layers::preflight(request.head.headers.clone()).await,
        _ => ApiError::method_not_allowed().into_response(),
    }
}

async fn submit_tunnelled(mut request: IngestRequest) -> ApiResult {
    let body = request
        .read_required_body(request.config.limits.max_envelope_size.0)
        .await?;
    let envelope = parse(&mut request, body).await?;
    let auth = auth_in_header(&mut request, &envelope)?;
    if !request.config.tunnel.allow.contains(&auth.key) {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "this DSN key may not use the tunnel",
        ));
    }
    submit(&mut request, envelope, auth).await
}

/// Hands in the envelope of a request that carries its own key.
pub(super) async fn submit_body(request: &mut IngestRequest, body: Bytes, auth: Auth) -> ApiResult {
    let envelope = parse(request, body).await?;
    match stated_dsn(&envelope) {
        Some(Err(error)) => Err(ApiError::bad_request("invalid event envelope").because(error)),
        Some(Ok(dsn)) if dsn.key != auth.key => Err(mismatch("public key")),
        Some(Ok(dsn)) if request.project_id.is_some_and(|id| id != dsn.project_id) => {
            Err(mismatch("project id"))
        }
        _ => submit(request, envelope, auth).await,
    }
}

async fn parse(request: &mut IngestRequest, body: Bytes) -> Result<Envelope, ApiError> {
    request.memory.grow(Envelope::parse_footprint(body.len()))?;
    Ok(offload(body.len(), || Envelope::parse(body)).await?)
}

fn stated_dsn(envelope: &Envelope) -> Option<Result<Dsn, <Dsn as std::str::FromStr>::Err>> {
    let text = envelope.headers.root().str("dsn")?;
    (!text.is_empty()).then(|| text.parse())
}

/// Takes key and project from the envelope's DSN. Its host is never used.
fn auth_in_header(request: &mut IngestRequest, envelope: &Envelope) -> Result<Auth, AuthError> {
    let Some(Ok(dsn)) = stated_dsn(envelope) else {
        return Err(AuthError::BadEnvelopeDsn);
    };
    request.project_id = Some(dsn.project_id);
    Auth::from_key(dsn.key.as_str())
}

fn mismatch(what: &str) -> ApiError {
    ApiError::bad_request(format!(
        "{what} header mismatch between envelope and request"
    ))
}

async fn submit(request: &mut IngestRequest, envelope: Envelope, auth: Auth) -> ApiResult {
    if envelope
        .items
        .iter()
        .any(|item| item.kind() == ItemKind::Integration)
    {
        return Err(ApiError::bad_request("envelope contains internal items"));
    }
    let mut sender = request.sender(auth);
    if let Some(own) = &sender.origin
        && let Some(stated) = envelope.headers.root().str("origin")
        && let Ok(stated) = url::Url::parse(&stated)
        && format!("{}/", stated.origin().ascii_serialization()) != *own
    {
        return Err(mismatch("origin"));
    }

    // A proxy in front is trusted, but not the envelope that it passes on unread.
    let is_trusted = sender.is_internal || request.config.relay.trusted_proxies.is_none();
    sender.absorb(
        &envelope,
        if is_trusted {
            Addresses::Trusted
        } else {
            Addresses::Ignored
        },
    );
    let event_id = request.submit(envelope, sender).await?.unless_limited()?;
    Ok(accepted(event_id))
}
