//! What an operator can do to a queue: replay its dead letters, or purge a stream.
//!
//! Both work on a store whose task is running, whether or not Baton delivers from it meanwhile.

use std::sync::Arc;
use std::time::SystemTime;

use super::{AppendError, INTERNAL, Queue, Reader, Record, Store, Stream, UPSTREAM};

/// Dead letters are queued again in batches of about this size.
const BATCH_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    Replay,
    Purge(Stream),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChangeError {
    #[error("cannot read the queue: {0}")]
    Read(#[from] std::io::Error),
    #[error(transparent)]
    Append(#[from] AppendError),
}

impl Change {
    /// Makes the change, and returns a line that tells the operator of it.
    ///
    /// `visit` sees each record that is queued again or deleted, with the name of its reader.
    pub async fn apply(
        self,
        store: &Arc<Store>,
        visit: impl FnMut(&Record, &str),
    ) -> Result<String, ChangeError> {
        Ok(match self {
            Self::Replay => format!("queued {} dead letters again", replay(store, visit).await?),
            Self::Purge(stream) => format!("freed {} bytes", purge(store, stream, visit).await?),
        })
    }
}

async fn replay(
    store: &Arc<Store>,
    mut visit: impl FnMut(&Record, &str),
) -> Result<usize, ChangeError> {
    let queue: Queue = Arc::new(store.clone());
    let destinations = store.destinations();
    let mut reader = Reader::new(store.clone(), Stream::Dead, INTERNAL);
    let end = reader.end();
    let mut count = 0;
    while reader.position() < end {
        let mut records = Vec::new();
        let mut places = Vec::new();
        let mut bytes = 0;
        while bytes < BATCH_BYTES && reader.position() < end {
            let Some(frame) = reader
                .next_sound_frame()?
                .filter(|frame| frame.offsets.start < end)
            else {
                break;
            };
            bytes += frame.payload.len();
            // What no configured destination is left to take stays a dead letter.
            if let Ok(mut record) = Record::decode(&frame.payload)
                && destinations.iter().any(|name| record.is_for(name))
            {
                record.sender.received_at = SystemTime::now();
                record.attempts = 0;
                record.note = None;
                visit(&record, INTERNAL);
                records.push((record.stream(), record));
                places.push(frame.offsets);
            }
        }
        if bytes == 0 {
            break;
        }
        queue.transfer(&records).await?;
        count += records.len();
        for offsets in places {
            reader.settle_offsets(offsets);
        }
        reader.save();
    }
    Ok(count)
}

/// Returns the bytes that were unsettled.
async fn purge(
    store: &Arc<Store>,
    stream: Stream,
    mut visit: impl FnMut(&Record, &str),
) -> Result<u64, ChangeError> {
    let mut freed = 0;
    for name in stream.readers(&store.destinations()) {
        freed = freed.max(store.backlog(stream, &name));
        let mut reader = Reader::new(store.clone(), stream, &name);
        let end = reader.end();
        while reader.position() < end
            && let Some(frame) = reader.next_sound_frame()?
        {
            if let Ok(record) = Record::decode(&frame.payload)
                && (name == INTERNAL || record.is_for(&name))
            {
                if name == UPSTREAM {
                    store
                        .shares
                        .lock()
                        .remove(record.lane(), frame.payload.len() as u64);
                }
                visit(&record, &name);
            }
            reader.settle_offsets(frame.offsets);
            tokio::task::coop::consume_budget().await;
        }
        reader.save();
    }
    Ok(freed)
}
