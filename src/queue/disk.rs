//! The few file operations that the log needs, on a real folder or in memory.

use std::collections::BTreeMap;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

/// One flat folder.
pub(super) trait Disk: Send + Sync {
    /// Returns the name and size of each file.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    /// Makes an empty file, whose name survives a crash once this returns.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Opens a file, or makes one whose name need not survive a crash.
    fn open_or_create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open(name).or_else(|_| self.create(name))
    }
    fn remove(&self, name: &str) -> io::Result<()>;
}

pub(super) trait File: Send + Sync {
    fn read(&self, buffer: &mut [u8], at: u64) -> io::Result<()>;
    fn write(&self, bytes: &[u8], at: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
}

pub(super) struct Folder {
    pub path: PathBuf,
    pub is_writable: bool,
}

impl Disk for Folder {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let describe = |entry: fs::DirEntry| {
            Some((
                entry.file_name().into_string().ok()?,
                entry.metadata().ok()?.len(),
            ))
        };
        fs::read_dir(&self.path)?
            .filter_map(|entry| entry.map(describe).transpose())
            .collect()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(self.path.join(name))?;
        fs::File::open(&self.path)?.sync_all()?;
        Ok(Box::new(file))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(
            OpenOptions::new()
                .read(true)
                .write(self.is_writable)
                .open(self.path.join(name))?,
        ))
    }

    fn open_or_create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).mode(0o600);
        Ok(Box::new(options.open(self.path.join(name))?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }
}

impl File for fs::File {
    fn read(&self, buffer: &mut [u8], at: u64) -> io::Result<()> {
        self.read_exact_at(buffer, at)
    }

    fn write(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        self.write_all_at(bytes, at)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }
}

/// The disk of `queue.storage: memory`.
#[derive(Default)]
pub(super) struct Memory(pub Mutex<BTreeMap<String, MemoryFile>>);

#[derive(Clone, Default)]
pub(super) struct MemoryFile(pub Arc<Mutex<Vec<u8>>>);

impl Disk for Memory {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self
            .0
            .lock()
            .iter()
            .map(|(name, file)| (name.clone(), file.0.lock().len() as u64))
            .collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.0.lock().insert(name.to_owned(), MemoryFile::default());
        self.open(name)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(
            self.0
                .lock()
                .get(name)
                .cloned()
                .ok_or(io::ErrorKind::NotFound)?,
        ))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0
            .lock()
            .remove(name)
            .map(drop)
            .ok_or(io::ErrorKind::NotFound.into())
    }
}

impl File for MemoryFile {
    fn read(&self, buffer: &mut [u8], at: u64) -> io::Result<()> {
        buffer.copy_from_slice(
            self.0
                .lock()
                .get(at as usize..at as usize + buffer.len())
                .ok_or(io::ErrorKind::UnexpectedEof)?,
        );
        Ok(())
    }

    fn write(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        let mut data = self.0.lock();
        let end = at as usize + bytes.len();
        if data.len() < end {
            data.resize(end, 0);
        }
        data[at as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.lock().truncate(size as usize);
        Ok(())
    }
}
