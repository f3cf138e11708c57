//! Why a request failed, by the step at which it did.

use std::error::Error;

use http::StatusCode;

const EXCERPT_BYTES: usize = 300;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error("DNS failed: {0}")]
    Dns(String),
    #[error("connect failed: {0}")]
    Connect(String),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("no answer within `http.timeout`")]
    Timeout,
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("status {0}: {1}")]
    Status(StatusCode, String),
    #[error("the answer cannot be read: {0}")]
    Unreadable(String),
    #[error("cannot write the file: {0}")]
    File(String),
}

impl Failure {
    pub fn status(status: StatusCode, body: &[u8]) -> Self {
        let excerpt = String::from_utf8_lossy(&body[..body.len().min(EXCERPT_BYTES)]);
        Self::Status(
            status,
            excerpt
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ")
                .replace(char::is_control, " "),
        )
    }

    /// Tells from an error before the request which step it was of.
    pub(super) fn connecting(error: &(dyn Error + 'static)) -> Self {
        let cause = root_cause(error);
        match () {
            () if is_about_tls(error) => Self::Tls(cause),
            () if causes(error).any(|cause| cause.to_string().starts_with("dns error")) => {
                Self::Dns(cause)
            }
            () => Self::Connect(cause),
        }
    }

    /// Whether the backend is out of reach, as opposed to failing on this request.
    pub fn is_outage(&self) -> bool {
        !matches!(self, Self::Status(status, _) if !matches!(status.as_u16(), 502..=504))
            && !matches!(self, Self::Unreadable(_))
    }

    /// The step, as a metric label.
    pub fn step(&self) -> &'static str {
        match self {
            Self::Dns(_) => "dns",
            Self::Connect(_) => "connect",
            Self::Tls(_) => "tls",
            Self::Timeout => "timeout",
            Self::Broken(_) | Self::Unreadable(_) => "transfer",
            Self::Status(..) => "status",
            Self::File(_) => "file",
        }
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    // An I/O error hides the one that it wraps from `source`.
    std::iter::successors(Some(error), |&error| {
        match error
            .downcast_ref::<std::io::Error>()
            .and_then(std::io::Error::get_ref)
        {
            Some(inner) => Some(inner),
            None => error.source(),
        }
    })
}

pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error)
        .last()
        .map(ToString::to_string)
        .unwrap_or_default()
}

fn is_about_tls(error: &(dyn Error + 'static)) -> bool {
    causes(error).any(|cause| cause.is::<tokio_rustls::rustls::Error>())
}

/// A server may refuse a client certificate only after the handshake, so TLS can fail here too.
impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        if is_about_tls(&error) {
            Self::Tls(root_cause(&error))
        } else {
            Self::Broken(root_cause(&error))
        }
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        match () {
            () if error.is_connect() || is_about_tls(&error) => Self::connecting(&error),
            () if error.is_timeout() => Self::Timeout,
            () => Self::Broken(root_cause(&error)),
        }
    }
}
