//! All streams of one folder: the lock, the size limit, and group commit.
//!
//! Appends gather in one batch while the previous batch is being written and synced, and while more keep coming,
//! so the number of syncs follows the disk's speed and not the number of requests.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Waker;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep_until};

use super::disk::{Disk, Folder, Memory};
use super::log::{Log, OpenLogError};
use super::segment::FRAME_HEADER;
use super::{AppendError, Stream, SyncPolicy, UPSTREAM};
use crate::protocol::time;

/// How often cursors are saved while there is traffic, which bounds what a kill repeats.
const TIDY_INTERVAL: Duration = Duration::from_millis(100);
/// A batch is written once it has not grown for this many turns of the scheduler, or has grown for this long.
const QUIET_TURNS: u32 = 2;
const MAX_GATHERING: Duration = Duration::from_millis(15);
/// Dead letters may take this share of the queue.
const DEAD_SHARE: u64 = 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenQueueError {
    #[error("queue {dir} is in use; stop the other Baton, or give this one its own `queue.path`")]
    Locked { dir: PathBuf },
    #[error("cannot write to {dir}: {source}")]
    Unwritable { dir: PathBuf, source: io::Error },
    #[error("cannot open queue {dir}: {source}")]
    Unreadable { dir: PathBuf, source: OpenLogError },
}

#[derive(Debug, Clone)]
pub(crate) struct StoreOptions {
    pub max_bytes: u64,
    pub sync: SyncPolicy,
    pub sync_interval: Duration,
    pub destinations: Vec<String>,
}

pub(crate) struct Store {
    logs: Vec<Log>,
    options: StoreOptions,
    batch: Mutex<Batch>,
    /// The bytes on disk and in unwritten batches.
    used: AtomicU64,
    has_batch: Notify,
    has_commits: AtomicBool,
    was_full: AtomicBool,
    is_failing: AtomicBool,
    /// Readers that wait for more of each stream.
    sleepers: Mutex<[Vec<Waker>; Stream::ALL.len()]>,
    /// Signalled after each tidying, for those who watch the backlog.
    pub(super) changed: Notify,
    pub(super) damaged: AtomicU64,
    _lock: Option<fs::File>,
}

/// The bits of the streams that could not be written, and why.
type WriteFailure = (u8, AppendError);

#[derive(Default)]
struct Batch {
    payloads: Vec<(Stream, Vec<u8>)>,
    /// Each with a bit for every stream that it wrote to.
    waiters: Vec<(u8, oneshot::Sender<Result<(), WriteFailure>>)>,
    bytes: u64,
    /// Some record is moving between streams, and its old place is about to be deleted.
    has_transfers: bool,
}

impl Store {
    /// Takes the folder for this process, and repairs what a crash left.
    pub fn open(dir: &Path, options: StoreOptions) -> Result<Self, OpenQueueError> {
        let unwritable = |source| OpenQueueError::Unwritable {
            dir: dir.to_owned(),
            source,
        };
        let is_new = !dir.exists();
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(dir)
            .map_err(unwritable)?;
        for parent in dir.ancestors().skip(1).filter(|_| is_new) {
            // The new folder's own name must survive a crash too.
            let _ = fs::File::open(parent).and_then(|parent| parent.sync_all());
        }
        let lock = OpenOptions::new()
            .create(true)
            .truncate(false)
            .write(true)
            .open(dir.join("lock"))
            .map_err(unwritable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenQueueError::Locked {
                dir: dir.to_owned(),
            },
            TryLockError::Error(source) => unwritable(source),
        })?;
        let store = Self::on(
            Arc::new(Folder {
                path: dir.to_owned(),
                is_writable: true,
            }),
            dir,
            options,
        )?;
        for (stream, log) in Stream::ALL.iter().zip(&store.logs) {
            match log.cut_torn_tail().map_err(unwritable)? {
                0 => {}
                bytes => tracing::warn!(
                    stream = stream.name(),
                    bytes,
                    "cut off a half-written end of the queue"
                ),
            }
        }
        let files = Folder {
            path: dir.to_owned(),
            is_writable: false,
        }
        .list()
        .map_err(unwritable)?;
        let readers = files
            .iter()
            .filter_map(|(file, _)| file.strip_suffix(".cursor")?.split_once('-'));
        for (stream, reader) in readers.filter(|(_, reader)| {
            *reader != super::INTERNAL && !store.destinations().iter().any(|name| name == reader)
        }) {
            tracing::warn!(
                "the destination {reader} is no longer configured; its backlog in the {stream} stream is not kept"
            );
            let _ = fs::remove_file(dir.join(format!("{stream}-{reader}.cursor")));
        }
        store.used.store(store.size(), Relaxed);
        Ok(Self {
            _lock: Some(lock),
            ..store
        })
    }

    /// A view for reading, which may be taken while another process runs on the folder.
    pub fn inspect(dir: &Path, options: StoreOptions) -> Result<Self, OpenQueueError> {
        Self::on(
            Arc::new(Folder {
                path: dir.to_owned(),
                is_writable: false,
            }),
            dir,
            options,
        )
    }

    pub fn in_memory(options: StoreOptions) -> Result<Self, OpenQueueError> {
        Self::on(Arc::new(Memory::default()), Path::new("memory"), options)
    }

    /// A store in memory whose first segment has these bytes.
    #[cfg(feature = "internals")]
    pub fn of_segment(bytes: &[u8], options: StoreOptions) -> Option<Self> {
        let disk = Memory::default();
        disk.create(&format!("urgent-{:020}.log", 0))
            .and_then(|file| file.write(bytes, 0))
            .ok()?;
        let store = Self::on(Arc::new(disk), Path::new("memory"), options).ok()?;
        store
            .log(Stream::Urgent)
            .cut_torn_tail()
            .ok()
            .map(|_| store)
    }

    pub(super) fn on(
        disk: Arc<dyn Disk>,
        dir: &Path,
        options: StoreOptions,
    ) -> Result<Self, OpenQueueError> {
        let segment_size = (options.max_bytes / 32).clamp(4 << 10, 16 << 20);
        let open = |stream: &Stream| {
            Log::open(
                disk.clone(),
                stream.name(),
                segment_size,
                &stream.readers(&options.destinations),
            )
        };
        let logs = Stream::ALL.iter().map(open).collect::<Result<_, _>>();
        Ok(Self {
            logs: logs.map_err(|source| OpenQueueError::Unreadable {
                dir: dir.to_owned(),
                source,
            })?,
            options,
            batch: Mutex::default(),
            used: AtomicU64::new(0),
            has_batch: Notify::new(),
            has_commits: AtomicBool::new(false),
            was_full: AtomicBool::new(false),
            is_failing: AtomicBool::new(false),
            sleepers: Mutex::default(),
            changed: Notify::new(),
            damaged: AtomicU64::new(0),
            _lock: None,
        })
    }

    pub(super) fn log(&self, stream: Stream) -> &Log {
        &self.logs[stream as usize]
    }

    /// The bytes of all records on disk.
    pub fn size(&self) -> u64 {
        self.logs.iter().map(|log| log.size_from(0)).sum()
    }

    pub fn max_bytes(&self) -> u64 {
        self.options.max_bytes
    }

    pub fn destinations(&self) -> &[String] {
        &self.options.destinations
    }

    /// The bytes that `reader` has yet to finish.
    pub fn backlog(&self, stream: Stream, reader: &str) -> u64 {
        self.log(stream).size_from(self.log(stream).cursor(reader))
    }

    /// Whether a mirror alone keeps more on disk than its share, and most of that in `stream`.
    /// All mirrors together get half.
    pub(super) fn is_over_share(&self, mirror: &str, stream: Stream) -> bool {
        let pinned = |stream| {
            self.backlog(stream, mirror)
                .saturating_sub(self.backlog(stream, UPSTREAM))
        };
        let share =
            self.options.max_bytes / 2 / (self.options.destinations.len() as u64 - 1).max(1);
        let own = pinned(stream);
        let all = Stream::DELIVERED.map(pinned);
        all.iter().sum::<u64>() > share && all.iter().all(|&other| other <= own)
    }

    pub(super) fn fault(&self) -> Option<AppendError> {
        let is_full =
            self.was_full.load(Relaxed) || self.used.load(Relaxed) >= self.options.max_bytes;
        let failed = || AppendError::Failed("the last write failed".into());
        is_full
            .then_some(AppendError::Full)
            .or_else(|| self.is_failing.load(Relaxed).then(failed))
    }

    pub(super) fn append(
        &self,
        payloads: Vec<(Stream, Vec<u8>)>,
        is_new_data: bool,
    ) -> Result<oneshot::Receiver<Result<(), WriteFailure>>, AppendError> {
        let bytes = payloads
            .iter()
            .map(|(_, payload)| (payload.len() + FRAME_HEADER) as u64)
            .sum::<u64>();
        if is_new_data && bytes > self.options.max_bytes.min(u32::MAX.into()) {
            return Err(AppendError::TooLarge);
        }
        let (sender, receiver) = oneshot::channel();
        let mut batch = self.batch.lock();
        if is_new_data && self.used.load(Relaxed) + bytes > self.options.max_bytes {
            // One large envelope that does not fit must not make the node unready for all others.
            self.was_full.fetch_or(bytes < 1 << 20, Relaxed);
            self.touch();
            return Err(AppendError::Full);
        }
        self.used.fetch_add(bytes, Relaxed);
        batch.bytes += bytes;
        batch.has_transfers |= !is_new_data;
        batch.waiters.push((
            payloads
                .iter()
                .fold(0, |streams, (stream, _)| streams | stream.bit()),
            sender,
        ));
        batch.payloads.extend(payloads);
        self.has_batch.notify_one();
        Ok(receiver)
    }

    pub fn commit(&self, stream: Stream, reader: &str, offset: u64) {
        self.log(stream).commit(reader, offset);
        self.touch();
    }

    /// Asks for a tidying soon.
    fn touch(&self) {
        if !self.has_commits.swap(true, Relaxed) {
            self.has_batch.notify_one();
        }
    }

    /// Wakes `waker` when `stream` grows.
    pub(super) fn wake_on_append(&self, stream: Stream, waker: &Waker) {
        let sleepers = &mut self.sleepers.lock()[stream as usize];
        if !sleepers.iter().any(|known| known.will_wake(waker)) {
            sleepers.push(waker.clone());
        }
    }

    /// Writes batches and tidies up, for as long as the task lives.
    pub async fn run(self: Arc<Self>) {
        let mut tidy_at = None::<Instant>;
        let mut sync_at = None::<Instant>;
        loop {
            match tidy_at.into_iter().chain(sync_at).min() {
                Some(due) => {
                    tokio::select! { () = self.has_batch.notified() => {}, () = sleep_until(due) => {} }
                }
                None => self.has_batch.notified().await,
            }
            self.gather().await;
            let now = Instant::now();
            let [tidies, syncs] =
                [&mut tidy_at, &mut sync_at].map(|due| due.take_if(|due| *due <= now).is_some());
            let has_written = self.write_batch().await;
            if tidies || syncs {
                let store = self.clone();
                let _ = tokio::task::spawn_blocking(move || store.tidy(syncs, false)).await;
            }
            if has_written && self.options.sync == SyncPolicy::Interval {
                sync_at.get_or_insert(now + self.options.sync_interval);
            }
            if has_written || self.has_commits.load(Relaxed) {
                tidy_at.get_or_insert(now + TIDY_INTERVAL);
            }
        }
    }

    /// Lets the requests that are under way join the batch, since a sync takes the CPU of two of them. It only ever
    /// yields, so it is over at once when nothing else is ready to run.
    async fn gather(&self) {
        let began = Instant::now();
        let mut size = 0;
        let mut quiet_turns = 0;
        while quiet_turns < QUIET_TURNS && began.elapsed() < MAX_GATHERING {
            tokio::task::yield_now().await;
            let before = std::mem::replace(&mut size, self.batch.lock().waiters.len());
            quiet_turns = if size == before { quiet_turns + 1 } else { 0 };
        }
    }

    /// Returns whether there was anything to write.
    async fn write_batch(self: &Arc<Self>) -> bool {
        let Batch {
            payloads,
            waiters,
            has_transfers,
            ..
        } = std::mem::take(&mut *self.batch.lock());
        if waiters.is_empty() {
            return false;
        }
        let store = self.clone();
        let failures =
            tokio::task::spawn_blocking(move || store.write(&payloads, has_transfers)).await;
        let failures = failures
            .unwrap_or_else(|error| vec![(u8::MAX, AppendError::Failed(error.to_string()))]);
        if failures.is_empty() == self.is_failing.swap(!failures.is_empty(), Relaxed) {
            match failures.first() {
                Some((_, error)) => tracing::error!("{error}; answering 503 until that passes"),
                None => tracing::info!("the queue can be written again"),
            }
        }
        let mut written = 0;
        let all_failed = failures.iter().fold(0, |all, (failed, _)| all | failed);
        for (streams, waiter) in waiters {
            let failure = failures.iter().find(|(failed, _)| failed & streams != 0);
            let _ =
                waiter.send(failure.map_or(Ok(()), |(_, error)| Err((all_failed, error.clone()))));
            written |= streams;
        }
        for (stream, sleepers) in self.sleepers.lock().iter_mut().enumerate() {
            sleepers
                .extract_if(.., |_| written >> stream & 1 == 1)
                .for_each(Waker::wake);
        }
        true
    }

    /// Appends now, on this thread. Returns a failure for each stream that had one.
    pub fn write(&self, payloads: &[(Stream, Vec<u8>)], has_transfers: bool) -> Vec<WriteFailure> {
        let now = time::millis(SystemTime::now());
        let sync = self.options.sync == SyncPolicy::Always
            || has_transfers && self.options.sync == SyncPolicy::Interval;
        let write = |stream: Stream| {
            let mut own = payloads
                .iter()
                .filter(|(own, _)| *own == stream)
                .map(|(_, payload)| &payload[..])
                .peekable();
            own.peek()?;
            let error = self.log(stream).append(own, now, sync).err()?;
            Some((stream.bit(), AppendError::Failed(error.to_string())))
        };
        Stream::ALL.into_iter().filter_map(write).collect()
    }

    /// Saves cursors and frees space. Must not run beside [`Self::write`].
    pub fn tidy(&self, sync: bool, eagerly: bool) {
        self.has_commits.store(false, Relaxed);
        if self
            .log(Stream::Dead)
            .shed(self.options.max_bytes / DEAD_SHARE)
        {
            crate::ledger::log_rate_limited!(
                warn,
                "dead letters fill a tenth of the queue, so the oldest are deleted"
            );
        }
        let eagerly = eagerly || self.was_full.load(Relaxed) || self.is_failing.load(Relaxed);
        let before = self.size();
        for (stream, log) in Stream::ALL.into_iter().zip(&self.logs) {
            // What waited there was not scrubbed, so it does not stay a moment longer than it must.
            let outcome = log.tidy(eagerly || stream == Stream::Waiting).and(if sync {
                log.sync()
            } else {
                Ok(())
            });
            if let Err(error) = outcome {
                crate::ledger::log_rate_limited!(
                    warn,
                    "cannot tidy the queue's {} stream: {error}",
                    stream.name()
                );
            }
        }
        let size = self.size();
        let batch = self.batch.lock();
        self.used.store(size + batch.bytes, Relaxed);
        if size < before || size < self.options.max_bytes / 2 {
            self.was_full.store(false, Relaxed);
            // An unready node gets no traffic, so no later write would show that the fault has passed.
            self.is_failing.store(false, Relaxed);
        }
        self.changed.notify_waiters();
    }
}
