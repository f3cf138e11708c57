//! The log against a disk that tears writes, loses what was not synced, fills up and fails.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::disk::{Disk, Memory};
use super::listing::OpenLogError;
use super::log::Log;
use super::test_disk::FaultyDisk;
use super::*;
use crate::config::SyncPolicy;
use crate::protocol::encoding::Encoding;
use crate::protocol::{Category, Quantities, RequestMeta, time};

fn open(disk: Arc<dyn Disk>, readers: &[String]) -> Log {
    let log = Log::open(disk, "test", 400, readers).unwrap();
    log.cut_torn_tail().unwrap();
    log
}

/// Returns up to `most` of the records that `reader` has not settled, with their offsets.
fn unsettled(log: &Log, reader: &str, most: usize) -> Vec<(Range<u64>, Bytes)> {
    let progress = log.progress(reader);
    let mut records = Vec::new();
    let mut at = 0;
    let mut open = None;
    while records.len() < most {
        at = progress.settled().next_unsettled(at);
        let Some(frame) = log.read(at, &mut open).unwrap() else {
            break;
        };
        at = frame.offsets.end;
        match frame.payload {
            Some(payload) => records.push((frame.offsets, payload)),
            None => progress.settle(frame.offsets),
        }
    }
    records
}

fn payloads_for(log: &Log, reader: &str) -> Vec<Bytes> {
    let records = unsettled(log, reader, usize::MAX);
    records.into_iter().map(|(_, payload)| payload).collect()
}

#[test]
fn no_acknowledged_record_is_ever_lost() {
    let mut all_acknowledged = 0;
    let mut all_failed = 0;
    for seed in 0..300 {
        let disk = FaultyDisk::new(seed, 3000);
        let mut random = fastrand::Rng::with_seed(seed);
        let readers = ["a", "b"].map(String::from);
        let mut log = open(Arc::new(disk.clone()), &readers);
        let mut offered = BTreeSet::new();
        let mut acknowledged = BTreeSet::new();
        let mut seen = [BTreeSet::new(), BTreeSet::new()];
        for step in 0..200 {
            disk.fail_one_in(12);
            match random.u32(..20) {
                0..8 => {
                    let batch: Vec<Bytes> = (0..random.u32(1..4))
                        .map(|n| format!("{step}.{n} ").repeat(random.usize(1..20)).into())
                        .collect();
                    offered.extend(batch.clone());
                    match log.append(batch.iter().map(|payload| &payload[..]), 0, Fsync::Yes) {
                        Ok(()) => acknowledged.extend(batch),
                        Err(_) => all_failed += 1,
                    }
                }
                8..14 => {
                    let which = random.usize(..2);
                    let progress = log.progress(&readers[which]);
                    for (offsets, payload) in unsettled(&log, &readers[which], random.usize(..16)) {
                        if random.u32(..4) > 0 {
                            seen[which].insert(payload);
                            progress.settle(offsets);
                        }
                    }
                    progress.flush();
                }
                14..18 => {
                    _ = log.checkpoint([Reclaim::All, Reclaim::Worthwhile][random.usize(..2)])
                }
                crash => {
                    if crash == 18 {
                        disk.power_cut();
                    }
                    disk.fail_one_in(0);
                    log = open(Arc::new(disk.clone()), &readers);
                }
            }
        }
        for (reader, seen) in readers.iter().zip(&mut seen) {
            seen.extend(payloads_for(&log, reader));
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
            .append(payloads.map(str::as_bytes).into_iter(), 0, Fsync::Yes)
            .unwrap();
        for file in disk.0.lock().values() {
            file.0.lock()[at] ^= 0x40;
        }
        let hit = [16, 45, 75].iter().rposition(|&start| start <= at);
        let want: Vec<_> = (0..3)
            .filter(|&index| Some(index) != hit)
            .map(|index| payloads[index])
            .collect();
        assert_eq!(
            payloads_for(&open(disk, &["a".into()]), "a"),
            want,
            "byte {at}"
        );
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
        destinations: smallvec::smallvec![UPSTREAM.into(), "mirror".into()],
        attempts: 2,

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
    let disk = FaultyDisk::new(0, u64::MAX);
    let store = disk.start_store(options(700));
    let queue: Queue = Arc::new(store.clone());
    let append = async || queue.store(&[(Stream::Urgent, full_record())]).await;
    assert_eq!(append().await, Ok(()));

    disk.fail_one_in(1);
    assert!(matches!(append().await, Err(AppendError::Failed(_))));
    assert!(queue.fault().is_some());
    disk.fail_one_in(0);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(queue.fault(), None);

    assert_eq!(append().await, Ok(()));
    assert_eq!(append().await, Err(NoRoom::Full.into()));
    let reader = Reader::new(store.clone(), Stream::Urgent, UPSTREAM);
    reader.settle_offsets(0..reader.end());
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!((store.size(), append().await), (0, Ok(())));
}

#[test]
fn what_is_settled_past_the_cursor_stays_so_after_a_kill() {
    let disk = Arc::new(Memory::default());
    let readers = ["a".to_owned()];
    let log = open(disk.clone(), &readers);
    log.checkpoint(Reclaim::Worthwhile).unwrap();
    let payloads = ["slow", "quick", "unsent"].map(str::as_bytes);
    log.append(payloads.into_iter(), 0, Fsync::Yes).unwrap();

    let (quick, _) = unsettled(&log, "a", 2).remove(1);
    log.progress("a").settle(quick);
    log.progress("a").flush();
    assert_eq!(payloads_for(&open(disk, &readers), "a"), ["slow", "unsent"]);
}

#[test]
fn journal_format_1_stays_readable() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/settled-v1");
    let store = Arc::new(Store::inspect(&fixture, options(1 << 20)).unwrap());
    let mut reader = Reader::new(store, Stream::Urgent, UPSTREAM);
    // The file holds two records. There is no cursor, and the journal settles the second.
    assert_eq!(reader.next_frame().unwrap().unwrap().offsets.start, 0);
    assert!(reader.next_frame().unwrap().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_failed_append_names_only_the_records_that_it_lost() {
    let disk = FaultyDisk::new(0, 2000);
    let store = disk.start_store(options(1 << 20));
    let fills_the_disk = Record {
        body: vec![0; 4000].into(),
        ..full_record()
    };
    let records = [
        (Stream::Bulk, full_record()),
        (Stream::Urgent, fills_the_disk),
    ];

    assert_eq!(
        super::backend::QueueBackend::append(&store, &records, AppendKind::New)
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
        let disk = FaultyDisk::new(0, u64::MAX);
        let store = disk.start_store(options(16 << 20));
        let mut confirmations = Vec::new();
        for _ in 0..100 {
            confirmations.push(
                super::backend::QueueBackend::append(
                    &store,
                    &[(Stream::Urgent, full_record())],
                    AppendKind::New,
                )
                .unwrap(),
            );
            tokio::time::advance(pause).await;
        }
        assert!(
            futures_util::future::try_join_all(confirmations)
                .await
                .is_ok(),
            "{case}"
        );
        let syncs = disk.syncs();
        assert!(want.contains(&syncs), "{case}: {syncs}");
    }
}
