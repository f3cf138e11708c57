//! A disk for tests that tears writes, loses what was not synced, fills up and fails.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::disk::{Disk, File, Memory, MemoryFile};
use super::{Store, StoreOptions};

#[derive(Clone)]
pub(crate) struct FaultyDisk(Arc<State>);

struct State {
    cache: Memory,
    /// What would survive a power cut.
    durable: Mutex<BTreeMap<String, Vec<u8>>>,
    random: Mutex<fastrand::Rng>,
    failure_odds: AtomicU32,
    syncs: AtomicU32,
    capacity: AtomicU64,
}

impl FaultyDisk {
    pub fn new(seed: u64, capacity: u64) -> Self {
        Self(Arc::new(State {
            cache: Memory::default(),
            durable: Mutex::default(),
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            failure_odds: AtomicU32::new(0),
            syncs: AtomicU32::new(0),
            capacity: AtomicU64::new(capacity),
        }))
    }

    /// Opens a store on this disk, and starts the task that writes it.
    pub fn start_store(&self, options: StoreOptions) -> Arc<Store> {
        let store = Arc::new(Store::on(Arc::new(self.clone()), options).unwrap());
        tokio::spawn(store.clone().run());
        store
    }

    /// Makes one operation in `odds` fail, or none if it is 0.
    pub fn fail_one_in(&self, odds: u32) {
        self.0.failure_odds.store(odds, Relaxed);
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.0.capacity.store(bytes, Relaxed);
    }

    pub fn used(&self) -> u64 {
        self.list().unwrap().iter().map(|(_, size)| size).sum()
    }

    pub fn syncs(&self) -> u32 {
        self.0.syncs.load(Relaxed)
    }

    fn maybe_fail(&self) -> io::Result<()> {
        let odds = self.0.failure_odds.load(Relaxed);
        if odds > 0 && self.0.random.lock().u32(..odds) == 0 {
            return Err(io::Error::other("injected"));
        }
        Ok(())
    }

    /// Each block that was not synced is kept or lost by itself, and a deleted file may come back.
    pub fn power_cut(&self) {
        let mut cache = self.0.cache.0.lock();
        let mut durable = self.0.durable.lock();
        let mut random = self.0.random.lock();
        durable.retain(|name, _| cache.contains_key(name) || random.bool());
        for (name, old) in durable.iter_mut() {
            let new = cache
                .get(name)
                .map_or(old.clone(), |file| file.0.lock().clone());
            old.resize(
                random.usize(old.len().min(new.len())..=old.len().max(new.len())),
                0,
            );
            for (old, new) in old.chunks_mut(32).zip(new.chunks(32)) {
                if random.bool() {
                    let size = old.len().min(new.len());
                    old[..size].copy_from_slice(&new[..size]);
                }
            }
        }
        cache.clear();
        for (name, data) in durable.iter() {
            cache.insert(name.clone(), MemoryFile(Arc::new(Mutex::new(data.clone()))));
        }
    }
}

impl Disk for FaultyDisk {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.0.cache.list()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.0.cache.create(name)?;
        self.0.durable.lock().insert(name.to_owned(), Vec::new());
        self.maybe_fail()?;
        self.open(name)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        let content = self.0.cache.0.lock().get(name).cloned();
        Ok(Box::new(FaultyFile {
            disk: self.clone(),
            name: name.to_owned(),
            content: content.ok_or(io::ErrorKind::NotFound)?,
        }))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.maybe_fail()?;
        self.0.cache.remove(name)
    }
}

struct FaultyFile {
    disk: FaultyDisk,
    name: String,
    content: MemoryFile,
}

impl File for FaultyFile {
    fn read(&self, buffer: &mut [u8], at: u64) -> io::Result<()> {
        self.content.read(buffer, at)
    }

    fn write(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        let grows = at as usize + bytes.len() > self.content.0.lock().len();
        if grows && self.disk.used() > self.disk.0.capacity.load(Relaxed) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        if let Err(error) = self.disk.maybe_fail() {
            self.content.write(&bytes[..bytes.len() / 2], at)?;
            return Err(error);
        }
        self.content.write(bytes, at)
    }

    fn sync(&self) -> io::Result<()> {
        self.disk.maybe_fail()?;
        self.disk.0.syncs.fetch_add(1, Relaxed);
        let content = self.content.0.lock().clone();
        self.disk
            .0
            .durable
            .lock()
            .insert(self.name.clone(), content);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.maybe_fail()?;
        self.content.truncate(size)
    }
}
