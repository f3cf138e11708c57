//! What every kind of destination can do.

use std::time::SystemTime;

use crate::queue::Record;
use crate::rules::limits::RateLimits;
use crate::stream::BoxFuture;
use crate::upstream::SendError;

/// Takes records out of Baton.
pub(super) trait Sink: Send + Sync {
    /// Makes one attempt. The record must be safe at the destination if there is no error.
    fn send<'a>(&'a self, record: &'a Record) -> BoxFuture<'a, SendResult>;

    /// Returns the URL or path that operators know the destination by.
    fn address(&self) -> String;

    /// Returns whether records may be sent now.
    fn is_ready(&self) -> bool {
        true
    }
}

/// What a destination said to one attempt.
#[derive(Debug, Clone, Default)]
pub(super) struct SendResult {
    /// This is `None` if the record was taken.
    pub error: Option<SendError>,
    /// The limits that the answer named.
    pub limits: RateLimits,
    pub retry_after: Option<SystemTime>,
}

impl From<SendError> for SendResult {
    fn from(error: SendError) -> Self {
        Self {
            error: Some(error),
            ..Self::default()
        }
    }
}
