//! The queue between ingest and delivery.
//!
//! Invariant: a cursor never passes an unsettled record. A crash can therefore repeat an envelope,
//! but cannot skip one whose append was confirmed.

mod disk;
#[cfg(feature = "kafka")]
mod kafka;
mod log;
mod reader;
mod record;
mod segment;
mod store;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
#[cfg(feature = "kafka")]
pub(crate) use kafka::Kafka;
pub(crate) use reader::Reader;
pub(crate) use record::{Record, UPSTREAM, UnreadableRecord};
pub(crate) use store::{OpenQueueError, Store, StoreOptions};

pub(crate) use crate::config::SyncPolicy;
use crate::stream::{self, BoxFuture, Consumer};

/// The reader of the streams that no destination reads.
pub(crate) const INTERNAL: &str = "baton";

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Stream {
    /// Errors, crashes, check-ins and feedback.
    Urgent,
    /// All other envelopes.
    Bulk,
    /// Envelopes that failed while others were delivered.
    Retry,
    /// Metric buckets, before aggregation.
    Buckets,
    /// Envelopes whose project config is not known yet. They are not scrubbed.
    Waiting,
    /// Envelopes that a destination refused.
    Dead,
}

impl Stream {
    pub const ALL: [Self; 6] = [
        Self::Urgent,
        Self::Bulk,
        Self::Retry,
        Self::Buckets,
        Self::Waiting,
        Self::Dead,
    ];
    /// The streams that each destination reads.
    pub const DELIVERED: [Self; 3] = [Self::Urgent, Self::Bulk, Self::Retry];

    pub fn name(self) -> &'static str {
        ["urgent", "bulk", "retry", "buckets", "waiting", "dead"][self as usize]
    }

    /// Its place in a set of streams.
    fn bit(self) -> u8 {
        1 << self as u8
    }

    pub fn readers(self, destinations: &[String]) -> Vec<String> {
        if Self::DELIVERED.contains(&self) {
            destinations.to_vec()
        } else {
            vec![INTERNAL.to_owned()]
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AppendError {
    #[error("the queue is full")]
    Full,
    #[error("the envelope is larger than the queue can hold")]
    TooLarge,
    #[error("the queue cannot be written: {0}")]
    Failed(String),
}

impl AppendError {
    pub fn outcome(&self) -> crate::protocol::Outcome {
        crate::protocol::Fate::Refused.because(match self {
            Self::Full => "queue_full",
            Self::TooLarge => "too_large",
            Self::Failed(_) => "queue_failed",
        })
    }
}

/// Completes when an append is as safe as `queue.sync` makes it. Dropping it does not undo the append.
pub(crate) type Confirmation = BoxFuture<'static, Result<(), Unconfirmed>>;

/// An append that began and failed. Streams fail one by one, so some of its records may be delivered all the same.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
pub(crate) struct Unconfirmed {
    pub error: AppendError,
    /// The positions of the records that were not stored.
    pub lost: Vec<usize>,
}

impl From<Unconfirmed> for AppendError {
    fn from(unconfirmed: Unconfirmed) -> Self {
        unconfirmed.error
    }
}

/// Where records are kept.
pub(crate) trait QueueBackend: Send + Sync {
    /// Starts appending. Only `is_new_data` counts against the size limit: records that merely move
    /// between streams must pass, or a full queue could never drain.
    fn append(
        &self,
        records: &[(Stream, Record)],
        is_new_data: bool,
    ) -> Result<Confirmation, AppendError>;

    fn consumer(
        &self,
        stream: Stream,
        reader: &str,
    ) -> Result<Box<dyn Consumer<Bytes>>, stream::Error>;

    /// Why new data would be refused now.
    fn fault(&self) -> Option<AppendError>;

    /// The store on this machine, unless the records are elsewhere.
    fn local(&self) -> Option<&Arc<Store>>;
}

impl QueueBackend for Arc<Store> {
    fn append(
        &self,
        records: &[(Stream, Record)],
        is_new_data: bool,
    ) -> Result<Confirmation, AppendError> {
        let payloads = records
            .iter()
            .map(|(stream, record)| (*stream, record.encode()))
            .collect();
        let confirmed = Store::append(self, payloads, is_new_data)?;
        let streams: Vec<_> = records.iter().map(|(stream, _)| stream.bit()).collect();
        Ok(Box::pin(async move {
            let closed = |_| Err((u8::MAX, AppendError::Failed("it is closed".into())));
            confirmed
                .await
                .unwrap_or_else(closed)
                .map_err(|(failed, error)| Unconfirmed {
                    error,
                    lost: (0..streams.len())
                        .filter(|&position| streams[position] & failed != 0)
                        .collect(),
                })
        }))
    }

    fn consumer(
        &self,
        stream: Stream,
        reader: &str,
    ) -> Result<Box<dyn Consumer<Bytes>>, stream::Error> {
        Ok(Box::new(Reader::new(self.clone(), stream, reader)))
    }

    fn fault(&self) -> Option<AppendError> {
        Store::fault(self)
    }

    fn local(&self) -> Option<&Arc<Store>> {
        Some(self)
    }
}

pub(crate) type Queue = Arc<dyn QueueBackend>;

impl dyn QueueBackend {
    /// Appends new data, and returns once it is safe.
    pub async fn store(&self, records: &[(Stream, Record)]) -> Result<(), AppendError> {
        if records.is_empty() {
            Ok(())
        } else {
            Ok(self.append(records, true)?.await?)
        }
    }

    /// Appends records that are already Baton's responsibility.
    pub async fn transfer(&self, records: &[(Stream, Record)]) -> Result<(), AppendError> {
        if records.is_empty() {
            Ok(())
        } else {
            Ok(self.append(records, false)?.await?)
        }
    }

    /// Completes once `mirror` keeps more of the queue from being freed than it may.
    pub async fn overflow(&self, mirror: &str, stream: Stream) {
        let Some(store) = self.local().filter(|_| mirror != UPSTREAM) else {
            return std::future::pending().await;
        };
        loop {
            let changed = store.changed.notified();
            if store.is_over_share(mirror, stream) {
                return;
            }
            changed.await;
        }
    }

    /// How many damaged records readers have skipped.
    pub fn damaged(&self) -> u64 {
        self.local().map_or(0, |store| store.damaged.load(Relaxed))
    }
}
