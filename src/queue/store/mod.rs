//! All streams of one folder, under one size limit.

mod append;
mod group_commit;
mod open;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Waker;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use self::append::Batch;
pub(crate) use self::open::OpenQueueError;
use super::disk::Disk;
use super::listing::OpenLogError;
use super::log::Log;
use super::shares::Shares;
use super::{AppendError, Fsync, NoRoom, Reclaim, Stream, UPSTREAM};
use crate::config::SyncPolicy;
use crate::log_limit::log_rate_limited;

/// Dead letters may take one part in this many of the queue.
const DEAD_SHARE: u64 = 10;
/// A disk that was full counts as usable again once it takes a file of this size.
const PROBE_BYTES: usize = 128 << 10;

#[derive(Debug, Clone)]
pub(crate) struct StoreOptions {
    pub max_bytes: u64,
    pub sync: SyncPolicy,
    pub sync_interval: Duration,
    pub destinations: Vec<String>,
}

pub(crate) struct Store {
    disk: Arc<dyn Disk>,
    logs: Vec<Log>,
    /// The options at the start. A reload changes the two fields below.
    options: StoreOptions,
    max_bytes: AtomicU64,
    destinations: Mutex<Vec<String>>,
    batch: Mutex<Batch>,
    pub shares: Mutex<Shares>,
    /// The bytes on disk and in unwritten batches.
    used: AtomicU64,
    /// Wakes the task that writes batches and takes checkpoints.
    has_work: Notify,
    wants_checkpoint: AtomicBool,
    has_checkpointed: Notify,
    /// Why data was last refused since the last checkpoint, if any was.
    refusal: Mutex<Option<NoRoom>>,
    was_full: AtomicBool,
    /// A write has failed, and the disk has not passed a probe since.
    is_failing: AtomicBool,
    /// The readers that wait for more of each stream, with the end that they have seen.
    sleepers: Mutex<Vec<Sleeper>>,
    damaged: AtomicU64,
    /// The folder belongs to this process for as long as the file is open.
    lock: Option<std::fs::File>,
}

struct Sleeper {
    stream: Stream,
    seen_end: u64,
    waker: Waker,
}

impl Store {
    pub(super) fn on(disk: Arc<dyn Disk>, options: StoreOptions) -> Result<Self, OpenLogError> {
        let segment_size = (options.max_bytes / 32).clamp(4 << 10, 16 << 20);
        let mut logs = Vec::new();
        for stream in Stream::ALL {
            let readers = stream.readers(&options.destinations);
            logs.push(Log::open(
                disk.clone(),
                stream.name(),
                segment_size,
                &readers,
            )?);
        }
        Ok(Self {
            disk,
            used: AtomicU64::new(logs.iter().map(Log::size).sum()),
            logs,
            max_bytes: AtomicU64::new(options.max_bytes),
            destinations: Mutex::new(options.destinations.clone()),
            options,
            batch: Mutex::default(),
            shares: Mutex::default(),
            has_work: Notify::new(),
            wants_checkpoint: AtomicBool::new(false),
            has_checkpointed: Notify::new(),
            refusal: Mutex::default(),
            was_full: AtomicBool::new(false),
            is_failing: AtomicBool::new(false),
            sleepers: Mutex::default(),
            damaged: AtomicU64::new(0),
            lock: None,
        })
    }

    pub(super) fn log(&self, stream: Stream) -> &Log {
        &self.logs[stream as usize]
    }

    /// Returns the bytes of all records on disk.
    pub fn size(&self) -> u64 {
        self.logs.iter().map(Log::size).sum()
    }

    pub fn max_bytes(&self) -> u64 {
        self.max_bytes.load(Relaxed)
    }

    pub fn destinations(&self) -> Vec<String> {
        self.destinations.lock().clone()
    }

    /// Takes over a new limit and a new list of destinations.
    pub fn reconfigure(&self, options: StoreOptions) {
        if self.max_bytes.swap(options.max_bytes, Relaxed) < options.max_bytes {
            self.was_full.store(false, Relaxed);
        }
        for stream in Stream::DELIVERED {
            self.log(stream).set_readers(&options.destinations);
        }
        *self.destinations.lock() = options.destinations;
        self.request_checkpoint();
    }

    /// Returns the offset after the last record of a stream.
    pub fn end(&self, stream: Stream) -> u64 {
        self.log(stream).end()
    }

    /// Returns the bytes that `reader` has yet to settle.
    pub fn backlog(&self, stream: Stream, reader: &str) -> u64 {
        self.log(stream).backlog(reader)
    }

    /// If a mirror alone keeps more on disk than its share, returns the stream in which it keeps
    /// the most. All mirrors together get half of the queue.
    pub fn stream_over_share(&self, mirror: &str) -> Option<Stream> {
        let pinned = |stream: Stream| {
            let behind = self.backlog(stream, mirror);
            match stream {
                // Each record there is for one destination only.
                Stream::Retry => behind,
                _ => behind.saturating_sub(self.backlog(stream, UPSTREAM)),
            }
        };
        let mirrors = (self.destinations().len() as u64 - 1).max(1);
        let total: u64 = Stream::DELIVERED.map(pinned).iter().sum();
        let largest = Stream::DELIVERED
            .into_iter()
            .max_by_key(|&stream| pinned(stream))?;
        (total > self.max_bytes() / 2 / mirrors).then_some(largest)
    }

    /// Returns how many damaged records readers have skipped.
    pub fn damaged(&self) -> u64 {
        self.damaged.load(Relaxed)
    }

    pub(super) fn count_damage(&self) {
        self.damaged.fetch_add(1, Relaxed);
    }

    pub(super) fn fault(&self) -> Option<AppendError> {
        if self.was_full.load(Relaxed) || self.used.load(Relaxed) >= self.max_bytes() {
            Some(NoRoom::Full.into())
        } else if self.is_failing() {
            Some(AppendError::Failed("the disk takes no writes".into()))
        } else {
            None
        }
    }

    fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    fn note_write_error(&self, error: &AppendError) {
        let was_failing = self.is_failing.swap(true, Relaxed);
        if !was_failing {
            log_rate_limited!(error, "{error}; answering 503 until that passes");
        }
    }

    /// Finds out whether the disk takes writes again. An unready node gets no traffic, so no
    /// request would show that.
    fn probe_disk(&self) {
        let written = self.disk.open_or_create("probe").and_then(|file| {
            file.write(&vec![0; PROBE_BYTES], 0)?;
            file.sync()
        });
        let _ = self.disk.remove("probe");
        if written.is_ok() {
            self.is_failing.store(false, Relaxed);
            log_rate_limited!(info, "the queue can be written again");
        }
    }

    /// Wakes `waker` when `stream` grows.
    pub(super) fn wake_on_append(&self, stream: Stream, waker: &Waker) {
        let mut sleepers = self.sleepers.lock();
        let is_same = |one: &Sleeper| one.stream == stream && one.waker.will_wake(waker);
        if !sleepers.iter().any(is_same) {
            sleepers.push(Sleeper {
                stream,
                seen_end: self.log(stream).end(),
                waker: waker.clone(),
            });
        }
    }

    fn wake_readers(&self) {
        let has_more = |sleeper: &mut Sleeper| self.log(sleeper.stream).end() > sleeper.seen_end;
        for sleeper in self.sleepers.lock().extract_if(.., has_more) {
            sleeper.waker.wake();
        }
    }

    pub(super) fn request_checkpoint(&self) {
        if !self.wants_checkpoint.swap(true, Relaxed) {
            self.has_work.notify_one();
        }
    }

    fn wants_checkpoint(&self) -> bool {
        self.wants_checkpoint.load(Relaxed)
    }

    /// Frees the room of settled records, and saves each reader's progress. It must not run beside
    /// a write.
    pub fn checkpoint(&self, fsync: Fsync, reclaim: Reclaim) {
        self.wants_checkpoint.store(false, Relaxed);
        if self.log(Stream::Dead).shed(self.max_bytes() / DEAD_SHARE) {
            log_rate_limited!(
                warn,
                "dead letters fill a tenth of the queue, so the oldest are deleted"
            );
        }
        let refusal = self.refusal.lock().take();
        if let Some(no_room) = refusal {
            self.log_refusal(no_room);
        }
        let is_short_of_room = refusal.is_some() || self.fault().is_some();
        let size_before = self.size();
        for stream in Stream::ALL {
            // The project's rules have not scrubbed what waited, so it stays no longer than it must.
            let is_eager = is_short_of_room || stream == Stream::Waiting;
            let reclaim = if is_eager { Reclaim::All } else { reclaim };
            if let Err(error) = self.checkpoint_stream(stream, fsync, reclaim) {
                log_rate_limited!(
                    warn,
                    stream = stream.name(),
                    "cannot save the queue's progress: {error}"
                );
            }
        }
        let size = self.size();
        let batch = self.batch.lock();
        self.used.store(size + batch.bytes, Relaxed);
        drop(batch);
        if size < size_before || size < self.max_bytes() / 2 {
            self.was_full.store(false, Relaxed);
        }
        self.has_checkpointed.notify_waiters();
    }

    fn checkpoint_stream(
        &self,
        stream: Stream,
        fsync: Fsync,
        reclaim: Reclaim,
    ) -> std::io::Result<()> {
        let log = self.log(stream);
        let saved = log.checkpoint(reclaim);
        if fsync == Fsync::Yes {
            log.sync()?;
        }
        saved
    }
}
