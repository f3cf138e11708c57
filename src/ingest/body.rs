//! Reads and decodes a request's body, within the budget of memory.

use std::time::Duration;

use axum::body::Body;
use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{ApiError, IngestRequest};
use crate::blocking::{LARGE, offload};
use crate::protocol::encoding::{DecodeError, Encoding};

/// A body must keep up this pace, once `limits.read_timeout` has passed.
const MIN_BYTES_PER_SECOND: usize = 1024;

/// The most that a decoder takes for its window.
const DECODER_BYTES: usize = 32 << 20;

const DRAIN_TIME: Duration = Duration::from_millis(500);

/// A body that has not been read yet.
pub(super) struct UnreadBody {
    /// The mutex only makes this `Sync`, so that a borrowed request can cross an `await`.
    body: Mutex<Option<Body>>,
    /// The client sends the body only once it is read from.
    awaits_continue: bool,
}

impl UnreadBody {
    pub fn new(body: Body, head: &http::request::Parts) -> Self {
        Self {
            body: Mutex::new(Some(body)),
            awaits_continue: head.headers.contains_key(http::header::EXPECT),
        }
    }

    /// Returns the size that the client has announced, or else 0.
    pub fn announced_size(&mut self) -> u64 {
        self.body
            .get_mut()
            .as_ref()
            .map_or(0, |body| body.size_hint().lower())
    }

    /// Takes the body, unless it is empty.
    pub fn take(&mut self) -> Option<Body> {
        self.body
            .get_mut()
            .take()
            .filter(|body| !body.is_end_stream())
    }

    pub fn is_empty(&self) -> bool {
        self.body.lock().as_ref().is_none_or(Body::is_end_stream)
    }

    async fn next_chunk(
        &mut self,
        deadline: impl FnOnce() -> Instant,
    ) -> Result<Option<Bytes>, ApiError> {
        self.awaits_continue = false;
        let Some(body) = self
            .body
            .get_mut()
            .as_mut()
            .filter(|body| !body.is_end_stream())
        else {
            return Ok(None);
        };
        // Most bodies have arrived already, and need no timer.
        let frame = match body.frame().now_or_never() {
            Some(frame) => frame,
            None => {
                let waited = tokio::time::timeout_at(deadline(), body.frame()).await;
                waited.map_err(|_| {
                    ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly")
                })?
            }
        };
        match frame {
            Some(Ok(frame)) => Ok(Some(frame.into_data().unwrap_or_default())),
            Some(Err(error)) => Err(ApiError::bad_request("invalid request body").because(error)),
            None => {
                *self.body.get_mut() = None;
                Ok(None)
            }
        }
    }
}

impl Drop for UnreadBody {
    /// Reads on for a moment. A client that is still writing would otherwise see a broken
    /// connection, and not the answer.
    fn drop(&mut self) {
        if !self.awaits_continue
            && let Some(mut body) = self.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let drain = async move { while let Some(Ok(_)) = body.frame().await {} };
            runtime.spawn(tokio::time::timeout(DRAIN_TIME, drain));
        }
    }
}

/// Joins the chunks of a body. One that comes in a single chunk is not copied.
#[derive(Default)]
struct Chunks {
    first: Bytes,
    joined: BytesMut,
    size: usize,
}

impl Chunks {
    fn push(&mut self, chunk: Bytes, announced_rest: usize) {
        self.size += chunk.len();
        if self.size == chunk.len() {
            self.first = chunk;
            return;
        }
        if self.joined.capacity() < self.size {
            // What the client has only announced is allocated in proportion to what it has sent.
            self.joined
                .reserve(self.size - self.joined.len() + announced_rest.min(self.size * 3));
        }
        self.joined
            .extend_from_slice(&std::mem::take(&mut self.first));
        self.joined.extend_from_slice(&chunk);
    }

    fn into_bytes(self) -> Bytes {
        if self.joined.is_empty() {
            self.first
        } else {
            self.joined.freeze()
        }
    }
}

impl IngestRequest {
    /// Returns the decoded body, which may be empty.
    pub(super) async fn read_body(&mut self, limit: usize) -> Result<Bytes, ApiError> {
        let name = self
            .header(http::header::CONTENT_ENCODING)
            .unwrap_or_default();
        let Some(encoding) = Encoding::from_header(name) else {
            let detail = "unsupported content encoding; use gzip, deflate, br or zstd";
            return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail));
        };
        // Compression adds a little to what does not compress.
        let slack = if encoding == Encoding::Identity {
            0
        } else {
            limit / 64 + 1024
        };
        let raw = self.read_raw(limit + slack).await?;
        self.ingest
            .admission
            .pass()
            .await
            .map_err(ApiError::unavailable)?;
        if raw.is_empty() || encoding == Encoding::Identity {
            return Ok(raw);
        }

        let raw_size = raw.len();
        let decoded = self.decode(encoding, raw, limit).await?;
        self.memory.resize(self.memory.needed() - raw_size)?;
        Ok(decoded)
    }

    pub(super) async fn read_required_body(&mut self, limit: usize) -> Result<Bytes, ApiError> {
        let body = self.read_body(limit).await?;
        if body.is_empty() {
            return Err(ApiError::bad_request("empty request body"));
        }
        Ok(body)
    }

    async fn read_raw(&mut self, limit: usize) -> Result<Bytes, ApiError> {
        if self.body.announced_size() > limit as u64 {
            return Err(ApiError::too_large(limit));
        }
        let began = Instant::now();
        let timeout = self.config.limits.read_timeout.get();
        let mut chunks = Chunks::default();
        loop {
            let earned = Duration::from_secs((chunks.size / MIN_BYTES_PER_SECOND) as u64);
            let deadline = || (began + earned).min(Instant::now()) + timeout;
            let Some(chunk) = self.body.next_chunk(deadline).await? else {
                return Ok(chunks.into_bytes());
            };
            if chunks.size + chunk.len() > limit {
                return Err(ApiError::too_large(limit));
            }
            self.memory.grow(chunk.len())?;
            chunks.push(chunk, self.body.announced_size() as usize);
        }
    }

    /// Decodes compressed bytes, and charges the budget for the result.
    pub(super) async fn decode(
        &mut self,
        encoding: Encoding,
        raw: Bytes,
        limit: usize,
    ) -> Result<Bytes, ApiError> {
        if raw.len() <= LARGE {
            match encoding.decode(raw.clone(), limit.min(LARGE)) {
                Ok(decoded) => {
                    self.memory.grow(decoded.len())?;
                    return Ok(decoded);
                }
                Err(error @ DecodeError::Corrupt(..)) => return Err(error.into()),
                Err(DecodeError::TooLarge(_)) => {}
            }
        }
        Box::pin(self.decode_large(encoding, raw, limit)).await
    }

    /// The result is measured first, so that a bomb is refused without being kept.
    async fn decode_large(
        &mut self,
        encoding: Encoding,
        raw: Bytes,
        limit: usize,
    ) -> Result<Bytes, ApiError> {
        let before = self.memory.needed();
        let window = match encoding {
            Encoding::Zstd | Encoding::Br => DECODER_BYTES.min(self.memory.headroom() / 2),
            Encoding::Identity | Encoding::Gzip | Encoding::Deflate => 0,
        };
        self.memory.grow(window)?;
        let measured = raw.clone();
        let size = offload(usize::MAX, move || encoding.measure(&measured, limit)).await?;
        if size > limit {
            return Err(DecodeError::TooLarge(limit).into());
        }

        self.memory.resize(before + window.min(size) + size)?;
        let decoded = offload(usize::MAX, move || encoding.decode_measured(&raw, size)).await?;
        self.memory.resize(before + size)?;
        Ok(decoded)
    }
}
