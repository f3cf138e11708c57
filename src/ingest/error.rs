//! Refusals, as SDKs expect them: a status, and JSON that names the cause.

use std::time::SystemTime;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use serde_json::json;

use super::budget::ReserveError;
use crate::pipeline::AdmitError;
use crate::processor::AcceptError;
use crate::protocol::EnvelopeError;
use crate::protocol::auth::AuthError;
use crate::protocol::convert::BatchError;
use crate::protocol::encoding::DecodeError;
use crate::queue::AppendError;
use crate::rules::limits::RateLimits;
use crate::upstream::header_value;

const RETRY_AFTER_SECONDS: u16 = 5;

#[derive(Debug)]
pub(super) struct ApiError {
    pub status: StatusCode,
    detail: String,
    cause: Option<String>,
    limits: RateLimits,
}

impl ApiError {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self {
            status,
            detail: detail.to_string(),
            cause: None,
            limits: RateLimits::default(),
        }
    }

    pub fn bad_request(detail: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "not found")
    }

    pub fn method_not_allowed() -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "method not allowed")
    }

    pub fn invalid_json(error: impl std::fmt::Display) -> Self {
        Self::bad_request(format!("invalid JSON data: {error}"))
    }

    /// Returns what went wrong, in one line.
    pub fn message(&self) -> String {
        match &self.cause {
            Some(cause) => format!("{}: {cause}", self.detail),
            None => self.detail.clone(),
        }
    }

    pub fn unsupported_type(expected: &str) -> Self {
        Self::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            format!("unsupported content type; expected {expected}"),
        )
    }

    pub fn too_large(limit: usize) -> Self {
        Self::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is larger than {limit} bytes"),
        )
    }

    pub fn unavailable(cause: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "failed to queue envelope").because(cause)
    }

    /// Fails with a 429 if there are limits to tell of.
    pub fn unless_limited(limits: RateLimits) -> Result<(), Self> {
        if limits.is_empty() {
            return Ok(());
        }
        let detail = "Sentry dropped data due to a quota or internal rate limit being reached. \
                      This will not affect your application.";
        Err(Self {
            limits,
            ..Self::new(StatusCode::TOO_MANY_REQUESTS, detail)
        })
    }

    pub fn because(self, cause: impl ToString) -> Self {
        Self {
            cause: Some(cause.to_string()),
            ..self
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let body = match &self.cause {
            Some(cause) => json!({"detail": self.detail, "causes": [cause]}),
            None => json!({"detail": self.detail}),
        };
        // What follows a colon may quote the request, and stays out of the log.
        let summary = self.detail.split(':').next().unwrap_or_default();
        tracing::debug!(
            status = self.status.as_u16(),
            "refused a request: {summary}"
        );
        let mut response = (self.status, Json(body)).into_response();
        let now = SystemTime::now();
        let headers = response.headers_mut();
        if self.status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(header::RETRY_AFTER, RETRY_AFTER_SECONDS.into());
        }
        if !self.limits.is_empty() {
            headers.insert(header::RETRY_AFTER, self.limits.retry_after(now).into());
            headers.insert(
                "x-sentry-rate-limits",
                header_value(&self.limits.header(now)),
            );
        }
        response
    }
}

impl From<AuthError> for ApiError {
    fn from(error: AuthError) -> Self {
        match error {
            AuthError::BadKey | AuthError::UnsupportedVersion(_) => Self::bad_request(error),
            _ => Self::new(StatusCode::UNAUTHORIZED, error),
        }
    }
}

impl From<DecodeError> for ApiError {
    fn from(error: DecodeError) -> Self {
        match error {
            DecodeError::TooLarge(_) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
            DecodeError::Corrupt(..) => Self::bad_request(error),
        }
    }
}

impl From<BatchError> for ApiError {
    fn from(error: BatchError) -> Self {
        match error {
            BatchError::Malformed(_) => Self::bad_request(error),
            BatchError::TooLarge(_) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
        }
    }
}

impl From<EnvelopeError> for ApiError {
    fn from(error: EnvelopeError) -> Self {
        Self::bad_request(format!("invalid event envelope: {error}")).because(error)
    }
}

impl From<AdmitError> for ApiError {
    fn from(rejection: AdmitError) -> Self {
        let status = match rejection {
            AdmitError::TooLarge(_) | AdmitError::HeaderTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            AdmitError::Excess(_) => StatusCode::BAD_REQUEST,
            _ => StatusCode::FORBIDDEN,
        };
        Self::new(status, rejection)
    }
}

impl From<ReserveError> for ApiError {
    fn from(error: ReserveError) -> Self {
        match error {
            ReserveError::Busy => Self::unavailable(error),
            ReserveError::TooLarge => Self::new(StatusCode::PAYLOAD_TOO_LARGE, error),
        }
    }
}

impl From<AcceptError> for ApiError {
    fn from(error: AcceptError) -> Self {
        match error {
            AcceptError::Rejected(rejection) => rejection.into(),
            AcceptError::Queue(error @ AppendError::TooLarge) => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, error)
            }
            // Paths and broker names are for the log, not for strangers.
            AcceptError::Queue(AppendError::Failed(_)) => {
                Self::unavailable("the queue cannot be written")
            }
            other => Self::unavailable(other),
        }
    }
}
