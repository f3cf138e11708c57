//! Admits records to a [`Store`], and writes them in batches.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use smallvec::SmallVec;
use tokio::sync::oneshot;

use super::Store;
use crate::blocking;
use crate::config::SyncPolicy;
use crate::log_limit::log_rate_limited;
use crate::protocol::time;
use crate::queue::segment::FRAME_HEADER;
use crate::queue::{
    AppendError, AppendKind, Confirmation, Fsync, Lane, NoRoom, Priority, Record, Stream, UPSTREAM,
    Unconfirmed,
};

/// One envelope that is larger than this and does not fit leaves the node ready for all others.
const LARGE_APPEND: u64 = 1 << 20;

/// The appends that wait for the next write.
#[derive(Default)]
pub(super) struct Batch {
    payloads: Vec<Payload>,
    waiters: Vec<oneshot::Sender<WriteErrors>>,
    pub bytes: u64,
    /// Some record is moving between streams, and its old place is about to be deleted.
    has_transfers: bool,
}

/// An encoded record.
struct Payload {
    stream: Stream,
    bytes: Vec<u8>,
    /// The lane whose share it counts against, if it is on its way to the upstream.
    owner: Option<Lane>,
}

impl Payload {
    fn new((stream, record): &(Stream, Record)) -> Self {
        let is_shared = stream.is_delivered() && record.is_for(UPSTREAM);
        Self {
            stream: *stream,
            bytes: record.encode(),
            owner: is_shared.then(|| record.lane()),
        }
    }

    fn stored_size(&self) -> u64 {
        (self.bytes.len() + FRAME_HEADER) as u64
    }
}

/// The streams that could not be written, each with the cause.
type WriteErrors = Vec<(Stream, AppendError)>;

fn in_stream(payloads: &[Payload], stream: Stream) -> Option<impl Iterator<Item = &[u8]>> {
    let own = payloads
        .iter()
        .filter(move |payload| payload.stream == stream);
    let mut bytes = own.map(|payload| &payload.bytes[..]).peekable();
    bytes.peek()?;
    Some(bytes)
}

impl Store {
    /// Adds records to the next batch.
    pub(in crate::queue) fn enqueue(
        &self,
        records: &[(Stream, Record)],
        kind: AppendKind,
    ) -> Result<Confirmation, AppendError> {
        let payloads: SmallVec<[_; 1]> = records.iter().map(Payload::new).collect();
        let bytes = payloads.iter().map(Payload::stored_size).sum();
        let streams = records.iter().map(|(stream, _)| *stream).collect();
        let (waiter, written) = oneshot::channel();

        let mut batch = self.batch.lock();
        // Records that came together are admitted together, by the most urgent of them.
        let lanes = records.iter().map(|(_, record)| record.lane());
        if let (AppendKind::New, Some(lane)) = (kind, lanes.min_by_key(|lane| lane.priority())) {
            self.admit(lane, bytes)?;
        }
        self.used.fetch_add(bytes, Relaxed);
        self.add_to_shares(&payloads);
        batch.bytes += bytes;
        batch.has_transfers |= kind == AppendKind::Transfer;
        batch.waiters.push(waiter);
        batch.payloads.extend(payloads);
        drop(batch);
        self.has_work.notify_one();
        Ok(Box::pin(confirm(streams, written)))
    }

    fn admit(&self, lane: Lane, bytes: u64) -> Result<(), AppendError> {
        let limit = self.max_bytes();
        let most = match lane.priority() {
            Priority::Urgent => limit,
            Priority::Bulk => limit - limit / 4,
        };
        if bytes > most.min(u32::MAX.into()) {
            return Err(AppendError::TooLarge);
        }
        let wanted = self.used.load(Relaxed) + bytes;
        let admitted = self.shares.lock().admit(lane, wanted, limit);
        if let Err(no_room) = admitted {
            if no_room == NoRoom::Full && bytes < LARGE_APPEND {
                self.was_full.store(true, Relaxed);
            }
            *self.refusal.lock() = Some(no_room);
            self.request_checkpoint();
        }
        Ok(admitted?)
    }

    /// Says that data was refused for lack of room, and who fills the queue.
    pub(super) fn log_refusal(&self, no_room: NoRoom) {
        let largest = self.shares.lock().largest();
        let key = largest.map(|(key, _)| key.to_string());
        let stream = Stream::ALL
            .into_iter()
            .max_by_key(|&stream| self.log(stream).size());
        log_rate_limited!(
            warn,
            largest_key = key.as_deref(),
            largest_stream = stream.map(Stream::name),
            limit_bytes = self.max_bytes(),
            "answering 503: {no_room}; `baton queue show` lists what it holds"
        );
    }

    fn add_to_shares(&self, payloads: &[Payload]) {
        let mut shares = self.shares.lock();
        for payload in payloads {
            if let Some(lane) = payload.owner {
                shares.add(lane, payload.bytes.len() as u64);
            }
        }
    }

    pub(super) fn batch_len(&self) -> usize {
        self.batch.lock().waiters.len()
    }

    /// Writes the appends that have gathered. Returns whether there were any.
    pub(super) async fn write_batch(self: &Arc<Self>) -> bool {
        let batch = std::mem::take(&mut *self.batch.lock());
        if batch.waiters.is_empty() {
            return false;
        }
        let store = self.clone();
        let fsync = self.fsync_for(batch.has_transfers);
        let errors = blocking::spawn(move || store.write(&batch.payloads, fsync)).await;
        if let Some((_, error)) = errors.first() {
            self.note_write_error(error);
        }
        for waiter in batch.waiters {
            let _ = waiter.send(errors.clone());
        }
        self.wake_readers();
        true
    }

    fn fsync_for(&self, has_transfers: bool) -> Fsync {
        match self.options.sync {
            SyncPolicy::Always => Fsync::Yes,
            SyncPolicy::Interval if has_transfers => Fsync::Yes,
            SyncPolicy::Interval | SyncPolicy::Off => Fsync::No,
        }
    }

    fn write(&self, payloads: &[Payload], fsync: Fsync) -> WriteErrors {
        let now = time::millis(SystemTime::now());
        let mut errors = Vec::new();
        for stream in Stream::ALL {
            let Some(own) = in_stream(payloads, stream) else {
                continue;
            };
            if let Err(error) = self.log(stream).append(own, now, fsync) {
                errors.push((stream, AppendError::Failed(error.to_string())));
                let mut shares = self.shares.lock();
                for payload in payloads.iter().filter(|payload| payload.stream == stream) {
                    if let Some(lane) = payload.owner {
                        shares.remove(lane, payload.bytes.len() as u64);
                    }
                }
            }
        }
        errors
    }

    /// Appends records at once, on this thread, for a store whose task does not run.
    #[cfg(feature = "internals")]
    pub fn write_now(&self, records: &[(Stream, Record)]) -> Result<(), AppendError> {
        let payloads: Vec<_> = records.iter().map(Payload::new).collect();
        match self.write(&payloads, self.fsync_for(true)).pop() {
            Some((_, error)) => Err(error),
            None => Ok(()),
        }
    }

    /// Shows records to their readers without writing them, and returns once all are settled.
    pub(in crate::queue) async fn pass_through_memory(
        &self,
        records: Vec<&(Stream, Record)>,
    ) -> Result<(), AppendError> {
        let payloads: Vec<_> = records.into_iter().map(Payload::new).collect();
        let now = time::millis(SystemTime::now());
        let mut appended = Vec::new();
        for stream in Stream::ALL {
            if let Some(own) = in_stream(&payloads, stream) {
                let offsets = self.log(stream).append_in_memory(own, now);
                appended.push((
                    stream,
                    offsets.map_err(|error| AppendError::Failed(error.to_string()))?,
                ));
            }
        }
        self.add_to_shares(&payloads);
        drop(payloads);
        self.wake_readers();
        for (stream, offsets) in appended {
            loop {
                let checkpoint = self.has_checkpointed.notified();
                if self.log(stream).is_settled(&offsets) {
                    break;
                }
                checkpoint.await;
            }
        }
        Ok(())
    }
}

/// Waits for the write of records that went to `streams`, and tells which of them were lost.
async fn confirm(
    streams: SmallVec<[Stream; 8]>,
    written: oneshot::Receiver<WriteErrors>,
) -> Result<(), Unconfirmed> {
    let errors = written.await.unwrap_or_else(|_| {
        let closed = |stream| (stream, AppendError::Failed("it is closed".into()));
        Stream::ALL.map(closed).into()
    });
    let error_of = |stream: &Stream| errors.iter().find(|(failed, _)| failed == stream);
    let Some((_, error)) = streams.iter().find_map(error_of) else {
        return Ok(());
    };
    let lost = (0..streams.len()).filter(|&position| error_of(&streams[position]).is_some());
    Err(Unconfirmed {
        error: error.clone(),
        lost: lost.collect(),
    })
}
