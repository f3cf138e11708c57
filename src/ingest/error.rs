//! Refusals, as SDKs expect them: a status, and JSON that names the cause.

use std::time::SystemTime;

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use serde_json::json;

use crate::intake::Refusal;
use crate::pipeline::Rejection;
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

    /// `Ok` if there are no limits to tell of.
    pub fn unless_limited(limits: RateLimits) -> Result<(), Self> {
        let detail = "Sentry dropped data due to a quota or internal rate limit being reached. This will not affect your application.";
        if limits.is_empty() {
            Ok(())
        } else {
            Err(Self {
                limits,
                ..Self::new(StatusCode::TOO_MANY_REQUESTS, detail)
            })
        }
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
        tracing::debug!(
            status = self.status.as_u16(),
            "refused a request: {}",
            json!(self.detail)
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
        let is_malformed = matches!(error, AuthError::BadKey | AuthError::UnsupportedVersion(_));
        Self::new(
            if is_malformed {
                StatusCode::BAD_REQUEST
            } else {
                StatusCode::UNAUTHORIZED
            },
            error,
        )
    }
}

impl From<DecodeError> for ApiError {
    fn from(error: DecodeError) -> Self {
        Self::new(
            if matches!(error, DecodeError::TooLarge(_)) {
                StatusCode::PAYLOAD_TOO_LARGE
            } else {
                StatusCode::BAD_REQUEST
            },
            error,
        )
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

impl From<Rejection> for ApiError {
    fn from(rejection: Rejection) -> Self {
        let status = match rejection {
            Rejection::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Rejection::Excess(_) => StatusCode::BAD_REQUEST,
            _ => StatusCode::FORBIDDEN,
        };
        Self::new(status, rejection)
    }
}

impl From<Refusal> for ApiError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Rejected(rejection) => rejection.into(),
            Refusal::Queue(error @ AppendError::TooLarge) => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, error)
            }
            // Paths and broker names are for the log, not for strangers.
            Refusal::Queue(AppendError::Failed(_)) => {
                Self::unavailable("the queue cannot be written")
            }
            other => Self::unavailable(other),
        }
    }
}
