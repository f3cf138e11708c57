//! Takes a queue's folder for this process, and repairs what a crash left.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Store, StoreOptions};
use crate::queue::disk::{Disk, Folder, Memory};
use crate::queue::listing::OpenLogError;
use crate::queue::{Fsync, INTERNAL, Reclaim, Stream};

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenQueueError {
    #[error("queue {dir} is in use; stop the other Baton, or give this one its own `queue.path`")]
    Locked { dir: PathBuf },
    #[error("cannot write to {dir}: {source}")]
    Unwritable { dir: PathBuf, source: io::Error },
    #[error("cannot open queue {dir}: {source}")]
    Unreadable { dir: PathBuf, source: OpenLogError },
}

impl Store {
    pub fn open(dir: &Path, options: StoreOptions) -> Result<Self, OpenQueueError> {
        let unwritable = |source| OpenQueueError::Unwritable {
            dir: dir.to_owned(),
            source,
        };
        create_folder(dir).map_err(unwritable)?;
        let lock = open_lock_file(dir).map_err(unwritable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => OpenQueueError::Locked {
                dir: dir.to_owned(),
            },
            TryLockError::Error(source) => unwritable(source),
        })?;
        let folder = Folder {
            path: dir.to_owned(),
            is_writable: true,
        };
        let mut store = Self::on_folder(Arc::new(folder), dir, options)?;
        store.lock = Some(lock);
        store.cut_torn_tails().map_err(unwritable)?;
        store.forget_removed_destinations().map_err(unwritable)?;
        store.checkpoint(Fsync::No, Reclaim::Worthwhile);
        Ok(store)
    }

    /// Opens a view for reading, which may be taken while another process runs on the folder.
    pub fn inspect(dir: &Path, options: StoreOptions) -> Result<Self, OpenQueueError> {
        let folder = Folder {
            path: dir.to_owned(),
            is_writable: false,
        };
        Self::on_folder(Arc::new(folder), dir, options)
    }

    pub fn in_memory(options: StoreOptions) -> Result<Self, OpenQueueError> {
        Self::on_folder(Arc::new(Memory::default()), Path::new("memory"), options)
    }

    /// Returns a store in memory whose first segment has these bytes.
    #[cfg(feature = "internals")]
    pub fn of_segment(bytes: &[u8], options: StoreOptions) -> Option<Self> {
        let disk = Memory::default();
        let file = disk.create(&format!("urgent-{:020}.log", 0)).ok()?;
        file.write(bytes, 0).ok()?;
        let store = Self::on(Arc::new(disk), options).ok()?;
        store.cut_torn_tails().ok()?;
        Some(store)
    }

    fn on_folder(
        disk: Arc<dyn Disk>,
        dir: &Path,
        options: StoreOptions,
    ) -> Result<Self, OpenQueueError> {
        Self::on(disk, options).map_err(|source| OpenQueueError::Unreadable {
            dir: dir.to_owned(),
            source,
        })
    }

    fn cut_torn_tails(&self) -> io::Result<()> {
        for stream in Stream::ALL {
            let bytes = self.log(stream).cut_torn_tail()?;
            if bytes > 0 {
                tracing::warn!(
                    stream = stream.name(),
                    bytes,
                    "cut off a half-written end of the queue"
                );
            }
        }
        Ok(())
    }

    fn forget_removed_destinations(&self) -> io::Result<()> {
        let destinations = self.destinations();
        let mut removed = std::collections::BTreeSet::new();
        for (file, _) in self.disk.list()? {
            let stem = file
                .strip_suffix(".cursor")
                .or(file.strip_suffix(".settled"));
            let Some((_, reader)) = stem.and_then(|stem| stem.split_once('-')) else {
                continue;
            };
            if reader != INTERNAL && !destinations.iter().any(|name| name == reader) {
                removed.insert(reader.to_owned());
                let _ = self.disk.remove(&file);
            }
        }
        for destination in removed {
            tracing::warn!(
                destination,
                "this destination is no longer configured; its backlog is not kept"
            );
        }
        Ok(())
    }
}

fn create_folder(dir: &Path) -> io::Result<()> {
    if dir.exists() {
        return Ok(());
    }
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    // The new folder's own name must survive a crash too.
    for parent in dir.ancestors().skip(1) {
        let _ = fs::File::open(parent).and_then(|parent| parent.sync_all());
    }
    Ok(())
}

fn open_lock_file(dir: &Path) -> io::Result<fs::File> {
    let mut options = OpenOptions::new();
    options.create(true).truncate(false).write(true);
    options.open(dir.join("lock"))
}
