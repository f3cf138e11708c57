//! Keeps whole traces for what happened in them.
//!
//! Spans wait in the stream `held`. Whatever makes a trace wanted leaves its id in the stream `marks`,
//! and in a table that is rebuilt from that stream. When their wait is over, spans are looked up there.

mod release;
mod table;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;
use uuid::Uuid;

use self::table::TraceTable;
use super::EnvelopeProcessor;
use super::redis::SharedCounts;
use crate::log_limit::log_rate_limited;
use crate::protocol::time;
use crate::queue::{INTERNAL, Reader, Record, Store, Stream};
use crate::stream::{Error, Event};

/// A mark stays on disk this much longer than the spans that came with it, for those that are late.
const MARK_LIFE: Duration = Duration::from_secs(15 * 60);
/// The marks may take one part in this many of the queue.
const MARKS_SHARE: u64 = 16;
const EXCHANGE_INTERVAL: Duration = Duration::from_millis(200);
/// While Redis is away, this many marks are kept for the other nodes.
const MAX_UNSHARED: usize = 1 << 16;
const MARKS_PER_EXCHANGE: usize = 2048;

pub(crate) struct WantedTraces {
    table: Mutex<TraceTable>,
    shared: Option<Arc<SharedCounts>>,
    unshared: Mutex<Vec<Uuid>>,
    /// Whether the table has the marks from before this start. No span is judged until then.
    is_restored: watch::Sender<bool>,
    /// How many records were judged before their time, because too many were waiting.
    pub released_early: AtomicU64,
}

pub(super) fn encode_marks(trace_ids: impl Iterator<Item = Uuid>) -> Vec<u8> {
    trace_ids.flat_map(Uuid::into_bytes).collect()
}

impl WantedTraces {
    pub fn new(shared: Option<Arc<SharedCounts>>) -> Self {
        Self {
            table: Mutex::default(),
            shared,
            unshared: Mutex::default(),
            is_restored: watch::Sender::new(false),
            released_early: AtomicU64::new(0),
        }
    }

    /// Notes that a rule on this node wants a trace. Returns whether that is news.
    pub(super) fn mark(&self, trace_id: Uuid) -> bool {
        let is_new = self.table.lock().insert(trace_id);
        if is_new && self.shared.is_some() {
            let mut unshared = self.unshared.lock();
            if unshared.len() < MAX_UNSHARED {
                unshared.push(trace_id);
            }
        }
        is_new
    }

    fn contains(&self, trace_id: Uuid) -> bool {
        self.table.lock().contains(trace_id)
    }

    fn learn(&self, encoded: &[u8]) {
        let mut table = self.table.lock();
        for &bytes in encoded.as_chunks().0 {
            table.insert(Uuid::from_bytes(bytes));
        }
    }

    fn learn_from_record(&self, bytes: &Bytes) {
        if let Ok(record) = Record::decode(bytes) {
            self.learn(&record.body);
        }
    }

    /// Gives Redis the new marks and takes those after `cursor`, until there are no more of either.
    async fn exchange(&self, shared: &SharedCounts, cursor: &mut String) {
        loop {
            let own: Vec<_> = self
                .unshared
                .lock()
                .iter()
                .take(MARKS_PER_EXCHANGE)
                .copied()
                .collect();
            let Some((next, marks)) = shared
                .exchange_marks(&encode_marks(own.iter().copied()), cursor)
                .await
            else {
                return;
            };
            self.unshared.lock().drain(..own.len());
            self.learn(&marks);
            *cursor = next;
            if marks.len() < MARKS_PER_EXCHANGE * size_of::<Uuid>() {
                return;
            }
        }
    }
}

impl EnvelopeProcessor {
    /// Fills the table with the marks of earlier runs and of other nodes, for as long as the task lives.
    pub async fn follow_marks(self: Arc<Self>) {
        loop {
            let result = match self.queue.local() {
                Some(store) => self.follow_own_marks(store).await,
                None => self.follow_common_marks().await,
            };
            if let Err(error) = result {
                log_rate_limited!(
                    error,
                    stream = Stream::Marks.name(),
                    "reading the queue has failed, and starts again: {error}"
                );
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn follow_own_marks(&self, store: &Arc<Store>) -> Result<(), Error> {
        let mut reader = Reader::new(store.clone(), Stream::Marks, INTERNAL);
        while let Some(frame) = reader.next_sound_frame()? {
            self.traces.learn_from_record(&frame.payload);
            tokio::task::coop::consume_budget().await;
        }
        drop(reader);
        let Some(shared) = &self.traces.shared else {
            self.traces.is_restored.send_replace(true);
            return std::future::pending().await;
        };
        let mut cursor = "0".to_owned();
        loop {
            if self
                .policies
                .local()
                .files
                .iter()
                .any(|file| file.wait.is_some())
            {
                self.traces.exchange(shared, &mut cursor).await;
            }
            self.traces.is_restored.send_replace(true);
            tokio::time::sleep(EXCHANGE_INTERVAL).await;
        }
    }

    /// On Kafka each node reads all marks, in a group of its own that commits nothing. So it can take
    /// over any partition of `held` at once.
    async fn follow_common_marks(&self) -> Result<(), Error> {
        /// After this long without a message, the end of the topic has been reached.
        const QUIET: Duration = Duration::from_secs(2);

        let started_at = SystemTime::now();
        let mut consumer = self
            .queue
            .consumer(Stream::Marks, &Uuid::new_v4().simple().to_string())?;
        let mut is_assigned = false;
        loop {
            let event =
                tokio::time::timeout(QUIET, poll_fn(|context| consumer.poll(context))).await;
            let has_caught_up = match event.ok().transpose()? {
                None => is_assigned,
                Some(Event::Assigned(partitions)) => {
                    is_assigned = !partitions.is_empty();
                    false
                }
                Some(Event::Revoked) => {
                    consumer.release();
                    false
                }
                Some(Event::Message(message)) => {
                    if let Some(bytes) = message.value() {
                        self.traces.learn_from_record(bytes);
                    }
                    message.timestamp() > started_at + QUIET
                }
            };
            if has_caught_up {
                self.traces.is_restored.send_replace(true);
            }
            tokio::task::coop::consume_budget().await;
        }
    }
}

/// Lets go of the marks that no span will ask for any more, and of those beyond their share.
pub(super) fn trim_marks(store: &Arc<Store>, now: SystemTime) {
    let mut excess = store.backlog(Stream::Marks, INTERNAL);
    if excess == 0 {
        return;
    }
    excess = excess.saturating_sub(store.max_bytes() / MARKS_SHARE);
    let oldest_held = Reader::new(store.clone(), Stream::Held, INTERNAL)
        .next_frame()
        .ok()
        .flatten();
    let needed_from = oldest_held.map_or(now, |frame| time::from_millis(frame.timestamp_ms));

    let mut reader = Reader::new(store.clone(), Stream::Marks, INTERNAL);
    while let Ok(Some(frame)) = reader.next_frame() {
        if excess == 0 && time::from_millis(frame.timestamp_ms) + MARK_LIFE > needed_from {
            break;
        }
        excess = excess.saturating_sub(frame.offsets.end - frame.offsets.start);
        reader.settle_offsets(frame.offsets);
    }
}
