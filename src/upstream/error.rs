//! Why a request failed, by the step at which it did.

use std::error::Error;

use http::StatusCode;

use super::dns::ResolveError;

const EXCERPT_BYTES: usize = 300;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum SendError {
    #[error("DNS failed: {0}")]
    Dns(String),
    #[error("connect failed: {0}")]
    Connect(String),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("no progress within `http.timeout`")]
    Timeout,
    #[error("the connection broke: {0}")]
    Broken(String),
    /// The status of an answer that is no success, and the start of its body.
    #[error("status {0}: {1}")]
    Status(StatusCode, String),
    #[error("the data cannot be read: {0}")]
    Unreadable(String),
    #[error("cannot write the file: {0}")]
    File(String),
}

impl SendError {
    /// Describes an answer by its status and, on one line, the start of its body.
    pub fn status(status: StatusCode, body: &[u8]) -> Self {
        let excerpt = String::from_utf8_lossy(&body[..body.len().min(EXCERPT_BYTES)]);
        let words: Vec<_> = excerpt.split_whitespace().collect();
        Self::Status(status, words.join(" ").replace(char::is_control, " "))
    }

    /// Returns the status, if the server answered.
    pub fn status_code(&self) -> Option<u16> {
        match self {
            Self::Status(status, _) => Some(status.as_u16()),
            _ => None,
        }
    }

    /// Names the step that failed, for logs and metrics.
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

impl From<reqwest::Error> for SendError {
    fn from(error: reqwest::Error) -> Self {
        let cause = root_cause(&error);
        // A server may refuse a client certificate after the handshake, so TLS can fail at any time.
        if is_caused_by::<tokio_rustls::rustls::Error>(&error) {
            Self::Tls(cause)
        } else if is_caused_by::<ResolveError>(&error) {
            Self::Dns(cause)
        } else if error.is_connect() {
            Self::Connect(cause)
        } else if error.is_timeout() {
            Self::Timeout
        } else {
            Self::Broken(cause)
        }
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| {
        // An I/O error hides the error that it wraps from `source`.
        let wrapped = error.downcast_ref().and_then(std::io::Error::get_ref);
        match wrapped {
            Some(inner) => Some(inner),
            None => error.source(),
        }
    })
}

fn is_caused_by<E: Error + 'static>(error: &(dyn Error + 'static)) -> bool {
    causes(error).any(|cause| cause.is::<E>())
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error)
        .last()
        .map(ToString::to_string)
        .unwrap_or_default()
}
