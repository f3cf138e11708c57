//! Reads and decodes request bodies, all within one budget of memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::Body as _;

use super::{ApiError, Call};
use crate::intake::{LARGE, offload};
use crate::protocol::encoding::{DecodeError, Encoding};

/// A decoded body is about to be copied once as an envelope, and once as a record.
const COPIES: usize = 2;
/// A body must keep up this pace, once `limits.read_timeout` has passed.
const MIN_BYTES_PER_SECOND: usize = 1024;

pub(super) struct Budget {
    total: usize,
    used: AtomicUsize,
}

pub(super) struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn new(total: usize) -> Arc<Self> {
        Arc::new(Self {
            total,
            used: AtomicUsize::new(0),
        })
    }

    pub fn reservation(self: &Arc<Self>) -> Reservation {
        Reservation {
            budget: self.clone(),
            bytes: 0,
        }
    }
}

impl Reservation {
    /// One request may take the whole budget, but never more: it then runs alone.
    pub fn grow(&mut self, bytes: usize) -> Result<(), ApiError> {
        let bytes = bytes.min(self.budget.total - self.bytes);
        let total = self.budget.total;
        let granted = self.budget.used.fetch_update(Relaxed, Relaxed, |used| {
            Some(used + bytes).filter(|&used| used <= total)
        });
        granted
            .map(|_| self.bytes += bytes)
            .map_err(|_| ApiError::unavailable("too many large requests are in progress"))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.bytes, Relaxed);
    }
}

impl Call<'_> {
    /// The decoded body, which may be empty.
    pub(super) async fn read_body(&mut self, limit: usize) -> Result<Bytes, ApiError> {
        let name = self.header("content-encoding").unwrap_or_default();
        let unsupported = || {
            ApiError::new(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "unsupported content encoding; use gzip, deflate, br or zstd",
            )
        };
        let encoding = Encoding::from_header(name).ok_or_else(unsupported)?;
        // Compression adds a little to what does not compress.
        let raw = self
            .read_raw(if encoding == Encoding::Identity {
                limit
            } else {
                limit + limit / 64 + 1024
            })
            .await?;
        self.ingest
            .intake
            .turnstile
            .pass()
            .await
            .map_err(ApiError::unavailable)?;
        if raw.is_empty() {
            Ok(raw)
        } else {
            self.decode(encoding, raw, limit).await
        }
    }

    pub(super) async fn read_required_body(&mut self, limit: usize) -> Result<Bytes, ApiError> {
        Some(self.read_body(limit).await?)
            .filter(|body| !body.is_empty())
            .ok_or_else(|| ApiError::bad_request("empty request body"))
    }

    pub(super) async fn read_raw(&mut self, limit: usize) -> Result<Bytes, ApiError> {
        let (config, Some(body)) = (&self.ingest.intake.config, self.body.get_mut()) else {
            return Ok(Bytes::new());
        };
        if body.size_hint().lower() > limit as u64 {
            return Err(ApiError::too_large(limit));
        }
        let began = tokio::time::Instant::now();
        let patience = config.limits.read_timeout.get();
        let mut first = Bytes::new();
        let mut all = BytesMut::new();
        let mut size = 0;
        while !body.is_end_stream() {
            let allowed = (patience + Duration::from_secs((size / MIN_BYTES_PER_SECOND) as u64))
                .saturating_sub(began.elapsed());
            let frame = match body.frame().now_or_never() {
                Some(frame) => Ok(frame),
                None => tokio::time::timeout(allowed.min(patience), body.frame()).await,
            };
            let Some(frame) = frame.map_err(|_| {
                ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body came too slowly")
            })?
            else {
                break;
            };
            let chunk = frame
                .map_err(|error| ApiError::bad_request("invalid request body").because(error))?
                .into_data()
                .unwrap_or_default();
            size += chunk.len();
            if size > limit {
                return Err(ApiError::too_large(limit));
            }
            self.reserved.grow(chunk.len())?;
            // A body that comes in one piece is not copied.
            if size == chunk.len() {
                first = chunk;
            } else {
                if all.capacity() < size {
                    // What the client has only announced is allocated in proportion to what it has sent.
                    all.reserve(
                        size - all.len() + (body.size_hint().lower() as usize).min(size * 3),
                    );
                }
                all.extend_from_slice(&std::mem::take(&mut first));
                all.extend_from_slice(&chunk);
            }
        }
        *self.body.get_mut() = None;
        Ok(if all.is_empty() { first } else { all.freeze() })
    }

    /// What may be large is measured first, so that a bomb is refused without being kept.
    pub(super) async fn decode(
        &mut self,
        encoding: Encoding,
        raw: Bytes,
        limit: usize,
    ) -> Result<Bytes, ApiError> {
        let small = if encoding == Encoding::Identity {
            limit
        } else {
            limit.min(LARGE)
        };
        let size = raw.len();
        match (size <= LARGE || encoding == Encoding::Identity)
            .then(|| encoding.decode(raw.clone(), small))
        {
            Some(Ok(decoded)) => {
                return self.reserved.grow(decoded.len() * COPIES).map(|()| decoded);
            }
            Some(Err(error @ DecodeError::Corrupt(..))) => return Err(error.into()),
            Some(Err(DecodeError::TooLarge(_))) | None => {}
        }
        // A decoder's window is memory too.
        self.reserved.grow(32 << 20)?;
        let measured = raw.clone();
        match offload(usize::MAX, move || encoding.measure(&measured, limit)).await? {
            size if size > limit => return Err(DecodeError::TooLarge(limit).into()),
            size => self.reserved.grow(size * COPIES)?,
        }
        Ok(offload(usize::MAX, move || encoding.decode(raw, limit)).await?)
    }

    /// Reads a little of a body that was refused unread: a client that is still writing would
    /// otherwise see a broken connection and not the answer.
    pub(super) async fn discard_body(&mut self) {
        let Some(mut body) = self
            .body
            .get_mut()
            .take()
            .filter(|body| !body.is_end_stream() && self.header("expect").is_none())
        else {
            return;
        };
        let drain = async { while let Some(Ok(_)) = body.frame().await {} };
        let _ = tokio::time::timeout(Duration::from_millis(500), drain).await;
    }
}
