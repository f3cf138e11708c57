//! What the rest of Baton sees of the queue, whether it is on disk or on Kafka.

use std::sync::Arc;

use bytes::Bytes;

use super::{Inbox, NoRoom, Reader, Record, Store, Stream};
use crate::log_limit::log_rate_limited;
use crate::protocol::{Fate, Outcome};
use crate::stream::{self, BoxFuture, Consumer};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AppendError {
    #[error(transparent)]
    NoRoom(#[from] NoRoom),
    #[error("the envelope is larger than the queue can hold")]
    TooLarge,
    #[error("the queue cannot be written: {0}")]
    Failed(String),
}

impl AppendError {
    pub fn outcome(&self) -> Outcome {
        Fate::Refused.because(match self {
            Self::NoRoom(NoRoom::Full | NoRoom::KeptForErrors) => "queue_full",
            Self::NoRoom(NoRoom::KeyShare) => "queue_share",
            Self::TooLarge => "too_large",
            Self::Failed(_) => "queue_failed",
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AppendKind {
    /// The data has not been acknowledged yet, so it is refused if there is no room.
    New,
    /// The data moves between streams. It passes the size limit, or a full queue could not drain.
    Transfer,
}

/// Completes when an append is as safe as `queue.sync` makes it. Dropping it does not undo the
/// append.
pub(crate) type Confirmation = BoxFuture<'static, Result<(), Unconfirmed>>;

/// An append that began and failed. Streams fail one by one, so some of its records may be
/// delivered all the same.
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
    /// Starts an append.
    fn append(
        &self,
        records: &[(Stream, Record)],
        kind: AppendKind,
    ) -> Result<Confirmation, AppendError>;

    /// Opens a stream for a reader that finishes its records in order.
    fn consumer(
        &self,
        stream: Stream,
        reader: &str,
    ) -> Result<Box<dyn Consumer<Bytes>>, stream::Error>;

    /// Opens a stream for a reader that finishes its records in any order.
    fn inbox(&self, stream: Stream, reader: &str) -> Result<Box<dyn Inbox>, stream::Error>;

    /// Returns why new data would be refused now, if it would.
    fn fault(&self) -> Option<AppendError>;

    /// Returns the store on this machine, unless the records are elsewhere.
    fn local(&self) -> Option<&Arc<Store>>;
}

impl QueueBackend for Arc<Store> {
    fn append(
        &self,
        records: &[(Stream, Record)],
        kind: AppendKind,
    ) -> Result<Confirmation, AppendError> {
        self.enqueue(records, kind)
    }

    fn consumer(
        &self,
        stream: Stream,
        reader: &str,
    ) -> Result<Box<dyn Consumer<Bytes>>, stream::Error> {
        Ok(Box::new(Reader::new(self.clone(), stream, reader)))
    }

    fn inbox(&self, stream: Stream, reader: &str) -> Result<Box<dyn Inbox>, stream::Error> {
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
        if !records.is_empty() {
            self.append(records, AppendKind::New)?.await?;
        }
        Ok(())
    }

    /// Appends records that are already Baton's responsibility, and returns once they are safe.
    pub async fn transfer(&self, records: &[(Stream, Record)]) -> Result<(), AppendError> {
        if !records.is_empty() {
            self.append(records, AppendKind::Transfer)?.await?;
        }
        Ok(())
    }

    /// Like [`Self::transfer`], but needs no room on the disk.
    ///
    /// Records that the disk cannot take reach their readers through memory. This then returns
    /// only once those have settled them, so the caller's own copy covers a crash until then.
    pub async fn hand_over(&self, records: &[(Stream, Record)]) -> Result<(), AppendError> {
        if records.is_empty() {
            return Ok(());
        }
        let Err(unconfirmed) = self.append(records, AppendKind::Transfer)?.await else {
            return Ok(());
        };
        let Some(store) = self.local() else {
            return Err(unconfirmed.error);
        };
        let lost = unconfirmed.lost.iter().filter_map(|&at| records.get(at));
        store.pass_through_memory(lost.collect()).await
    }

    /// Keeps a record for the operator to look at. Its fate is settled already, so a dead letter
    /// that cannot be kept must not hold up the queue.
    pub async fn dead_letter(&self, record: Record) {
        if let Err(error) = self.transfer(&[(Stream::Dead, record)]).await {
            log_rate_limited!(error, "cannot keep a dead letter: {error}");
        }
    }
}
