//! The log against a disk that tears writes, loses what was not synced, fills up and fails.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;

use super::disk::{Disk, File, Memory, MemoryFile};
use super::log::{Log, OpenLogError};
use super::*;
use crate::protocol::encoding::Encoding;
use crate::protocol::{Category, Quantities, RequestMeta, time};

#[derive(Clone)]
struct Faulty(Arc<FaultyState>);

struct FaultyState {
    cache: Memory,
    /// What would survive a power cut.
    durable: Mutex<BTreeMap<String, Vec<u8>>>,
    random: Mutex<fastrand::Rng>,
    /// One operation in so many fails; none if 0.
    odds: Mutex<u32>,
    syncs: Mutex<u32>,
    capacity: u64,
}

impl Faulty {
    fn new(seed: u64, capacity: u64) -> Self {
        let (cache, durable, odds, syncs) = Default::default();
        Self(Arc::new(FaultyState {
            cache,
            durable,
            odds,
            syncs,
            random: Mutex::new(fastrand::Rng::with_seed(seed)),
            capacity,
        }))
    }

    fn maybe_fail(&self) -> io::Result<()> {
        let odds = *self.0.odds.lock();
        if odds > 0 && self.0.random.lock().u32(..odds) == 0 {
            Err(io::Error::other("injected"))
        } else {
            Ok(())
        }
    }

    /// Each block that was not synced is kept or lost by itself, and a deleted file may come back.
    fn power_cut(&self) {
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
            for (old, new) in old
                .chunks_mut(32)
                .zip(new.chunks(32))
                .filter(|_| random.bool())
            {
                for (old, new) in old.iter_mut().zip(new) {
                    *old = *new;
                }
            }
        }
        *cache = durable
            .iter()
            .map(|(name, data)| (name.clone(), MemoryFile(Arc::new(Mutex::new(data.clone())))))
            .collect();
    }
}

impl Disk for Faulty {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.0.cache.list()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.0.cache.create(name)?;
        self.0.durable.lock().insert(name.to_owned(), Vec::new());
        self.maybe_fail().and_then(|()| self.open(name))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        let file = self
            .0
            .cache
            .0
            .lock()
            .get(name)
            .cloned()
            .ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new((self.clone(), name.to_owned(), file)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.maybe_fail().and_then(|()| self.0.cache.remove(name))
    }
}

impl File for (Faulty, String, MemoryFile) {
    fn read(&self, buffer: &mut [u8], at: u64) -> io::Result<()> {
        self.2.read(buffer, at)
    }

    fn write(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        let is_full = self.0.list()?.iter().map(|(_, size)| size).sum::<u64>() > self.0.0.capacity;
        let outcome = if is_full {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            self.0.maybe_fail()
        };
        self.2
            .write(
                if outcome.is_ok() {
                    bytes
                } else {
                    &bytes[..bytes.len() / 2]
                },
                at,
            )
            .and(outcome)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.maybe_fail()?;
        *self.0.0.syncs.lock() += 1;
        self.0
            .0
            .durable
            .lock()
            .insert(self.1.clone(), self.2.0.lock().clone());
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.maybe_fail().and_then(|()| self.2.truncate(size))
    }
}

fn open(disk: Arc<dyn Disk>, readers: &[String]) -> Log {
    let log = Log::open(disk, "test", 400, readers).unwrap();
    log.cut_torn_tail().unwrap();
    log
}

/// Up to `most` frames from `reader`'s cursor: the whole payloads, and the offset after the last.
fn read(log: &Log, reader: &str, most: usize) -> (Vec<Bytes>, u64) {
    let mut payloads = Vec::new();
    let mut at = log.cursor(reader);
    let mut open = None;
    while let Some(frame) = log
        .read(at, &mut open)
        .unwrap()
        .filter(|_| payloads.len() < most)
    {
        payloads.extend(frame.payload);
        at = frame.offsets.end;
    }
    (payloads, at)
}

#[test]
fn no_acknowledged_record_is_ever_lost() {
    let mut all_acknowledged = 0;
    let mut all_failed = 0;
    for seed in 0..300 {
        let disk = Faulty::new(seed, 3000);
        let mut random = fastrand::Rng::with_seed(seed);
        let readers = ["a", "b"].map(String::from);
        let mut log = open(Arc::new(disk.clone()), &readers);
        let mut offered = BTreeSet::new();
        let mut acknowledged = BTreeSet::new();
        let mut seen = [BTreeSet::new(), BTreeSet::new()];
        for step in 0..200 {
            *disk.0.odds.lock() = 12;
            match random.u32(..20) {
                0..8 => {
                    let batch: Vec<Bytes> = (0..random.u32(1..4))
                        .map(|n| format!("{step}.{n} ").repeat(random.usize(1..20)).into())
                        .collect();
                    offered.extend(batch.clone());
                    match log.append(batch.iter().map(|payload| &payload[..]), 0, true) {
                        Ok(()) => acknowledged.extend(batch),
                        Err(_) => all_failed += 1,
                    }
                }
                8..14 => {
                    let which = random.usize(..2);
                    let (payloads, offset) = read(&log, &readers[which], random.usize(..12));
                    seen[which].extend(payloads);
                    log.commit(&readers[which], offset);
                }
                14..18 => _ = log.tidy(random.bool()),
                crash => {
                    if crash == 18 {
                        disk.power_cut();
                    }
                    *disk.0.odds.lock() = 0;
                    log = open(Arc::new(disk.clone()), &readers);
                }
            }
        }
        for (reader, seen) in readers.iter().zip(&mut seen) {
            seen.extend(read(&log, reader, usize::MAX).0);
            assert_eq!(
                acknowledged.difference(seen).next(),
                None,
                "seed {seed}: lost for {reader}"
            );
            assert!(
                seen.is_subset(&offered),
                "seed {seed}: a record was made up"
            );
        }
        all_acknowledged += acknowledged.len();
    }
    assert!(
        all_acknowledged > 10_000 && all_failed > 1000,
        "{all_acknowledged} acknowledged, {all_failed} failed"
    );
}

#[test]
fn damage_to_any_byte_costs_at_most_its_record() {
    let payloads = ["first", "second", "third"];
    for at in 0..16 + 3 * 24 + 16 {
        let disk = Arc::new(Memory::default());
        open(disk.clone(), &[])
            .append(payloads.map(str::as_bytes).into_iter(), 0, true)
            .unwrap();
        for file in disk.0.lock().values() {
            file.0.lock()[at] ^= 0x40;
        }
        let hit = [16, 45, 75].iter().rposition(|&start| start <= at);
        let want: Vec<_> = (0..3)
            .filter(|&index| Some(index) != hit)
            .map(|index| payloads[index])
            .collect();
        assert_eq!(read(&open(disk, &[]), "a", 9).0, want, "byte {at}");
    }
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let disk = Arc::new(Memory::default());
    let header = b"BATONLOG\x02\0\0\0";
    let bytes = [
        &header[..],
        &crc32c::crc32c(header).to_le_bytes(),
        b"from the future",
    ]
    .concat();
    disk.create("test-0.log").unwrap().write(&bytes, 0).unwrap();
    assert!(matches!(
        Log::open(disk.clone(), "test", 400, &[]),
        Err(OpenLogError::TooNew { found: 2, .. })
    ));
    assert_eq!(*disk.0.lock()["test-0.log"].0.lock(), bytes);
}

fn options(max_bytes: u64) -> StoreOptions {
    StoreOptions {
        max_bytes,
        sync: SyncPolicy::Always,
        sync_interval: Duration::ZERO,
        destinations: vec![UPSTREAM.into()],
    }
}

fn full_record() -> Record {
    let sender = RequestMeta {
        client: Some("test/1".into()),
        origin: Some("https://shop.example/".into()),
        user_agent: Some("agent".into()),
        forwarded_for: "192.0.2.1".into(),
        signature: Some("signed".into()),
        is_internal: true,
        ..RequestMeta::anonymous(
            "a".repeat(32).parse().unwrap(),
            Some(42),
            time::from_millis(1_797_823_200_000),
        )
    };
    Record {
        event_id: Some(uuid::Uuid::from_u128(7)),
        destinations: vec![UPSTREAM.into(), "mirror".into()],
        attempts: 2,
        not_before: Some(time::from_millis(5)),
        note: Some("403".into()),
        route: Some("api/0/relays/metrics/".into()),
        shard: Some(3),
        encoding: Encoding::Identity,
        ..Record::new(
            sender,
            Quantities::of(Category::Error, 1).and(Category::Attachment, 9),
            "{}\n",
        )
    }
}

#[test]
fn format_1_stays_readable() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/queue-v1");
    let store = Arc::new(Store::inspect(&fixture, options(1 << 20)).unwrap());
    let mut reader = Reader::new(store, Stream::Urgent, UPSTREAM);
    // The file holds two records, and the cursor stands after the first.
    assert_eq!(
        Record::decode(&reader.next_frame().unwrap().unwrap().payload.unwrap()).unwrap(),
        full_record()
    );
    assert!(reader.next_frame().unwrap().is_none());
}

#[test]
fn a_second_process_is_locked_out() {
    let dir = tempfile::tempdir().unwrap();
    let _first = Store::open(dir.path(), options(1 << 20)).unwrap();
    assert!(matches!(
        Store::open(dir.path(), options(1 << 20)),
        Err(OpenQueueError::Locked { .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn a_failed_sync_or_a_full_queue_is_never_confirmed_and_both_pass() {
    let disk = Faulty::new(0, u64::MAX);
    let store =
        Arc::new(Store::on(Arc::new(disk.clone()), Path::new("test"), options(700)).unwrap());
    tokio::spawn(store.clone().run());
    let append = async || {
        QueueBackend::append(&store, &[(Stream::Urgent, full_record())], true)?
            .await
            .map_err(AppendError::from)
    };

    assert_eq!(append().await, Ok(()));
    *disk.0.odds.lock() = 1;
    assert!(matches!(append().await, Err(AppendError::Failed(_))));
    *disk.0.odds.lock() = 0;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(
        (append().await, append().await),
        (Ok(()), Err(AppendError::Full))
    );
    store.commit(Stream::Urgent, UPSTREAM, store.log(Stream::Urgent).end());
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!((store.size(), append().await), (0, Ok(())));
}

#[tokio::test(start_paused = true)]
async fn a_failed_append_names_only_the_records_that_it_lost() {
    let disk = Faulty::new(0, 2000);
    let store = Arc::new(Store::on(Arc::new(disk), Path::new("test"), options(1 << 20)).unwrap());
    tokio::spawn(store.clone().run());
    let fills_the_disk = Record {
        body: vec![0; 4000].into(),
        ..full_record()
    };
    let records = [
        (Stream::Bulk, full_record()),
        (Stream::Urgent, fills_the_disk),
    ];

    assert_eq!(
        QueueBackend::append(&store, &records, true)
            .unwrap()
            .await
            .unwrap_err()
            .lost,
        [0]
    );
    assert_eq!(
        [Stream::Bulk, Stream::Urgent].map(|stream| store.backlog(stream, UPSTREAM) > 0),
        [false, true]
    );
}

#[tokio::test(start_paused = true)]
async fn appends_that_keep_coming_share_a_sync_but_not_for_ever() {
    for (case, pause, want) in [
        ("close together", Duration::ZERO, 1..=1),
        ("drawn out", Duration::from_millis(1), 2..=7),
    ] {
        let disk = Faulty::new(0, u64::MAX);
        let store = Arc::new(
            Store::on(Arc::new(disk.clone()), Path::new("test"), options(16 << 20)).unwrap(),
        );
        tokio::spawn(store.clone().run());
        let mut confirmations = Vec::new();
        for _ in 0..100 {
            confirmations.push(
                QueueBackend::append(&store, &[(Stream::Urgent, full_record())], true).unwrap(),
            );
            tokio::time::advance(pause).await;
        }
        assert!(
            futures_util::future::try_join_all(confirmations)
                .await
                .is_ok(),
            "{case}"
        );
        let syncs = *disk.0.syncs.lock();
        assert!(want.contains(&syncs), "{case}: {syncs}");
    }
}
