//! The task that processes waiting envelopes as their configs arrive.
//!
//! It reads each record once, and remembers the places of those that must go on waiting. So a key
//! that stays pending holds up no other, and its records are not written again and again.

use std::future::poll_fn;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use foldhash::HashMap;
use futures_util::FutureExt;

use crate::blocking::offload;
use crate::log_limit::log_rate_limited;
use crate::pipeline;
use crate::policy::Lookup;
use crate::processor::batch::QueueBatch;
use crate::processor::encoder::Route;
use crate::processor::{EnvelopeProcessor, root_key};
use crate::protocol::{Envelope, Fate, Outcome, ProjectKey};
use crate::queue::{INTERNAL, Inbox, Reader, Record, Store, Stream};
use crate::stream::Error;

/// Even if no config arrives, the records are looked at this often, to expire those that are old.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
const RESTART_PAUSE: Duration = Duration::from_secs(1);

/// Released records are appended in batches of about this size.
const BATCH_BYTES: u64 = 1 << 20;

/// An envelope's own key, and that of its trace's root. It waits for the configs of both.
type Keys = (ProjectKey, Option<ProjectKey>);

struct Parked {
    offsets: Range<u64>,
    received_at: SystemTime,
}

/// A record that has been processed, and is settled once its result is safe.
struct Released {
    offsets: Range<u64>,
    record: Record,
    batch: QueueBatch,
}

struct Releaser {
    processor: Arc<EnvelopeProcessor>,
    reader: Reader,
    parked: HashMap<Keys, Vec<Parked>>,
    released: Vec<Released>,
}

impl EnvelopeProcessor {
    /// Releases waiting envelopes for as long as the task lives.
    pub async fn release_waiting(self: Arc<Self>, store: Arc<Store>) {
        let mut inherited = 0..store.end(Stream::Waiting);
        loop {
            let mut releaser = Releaser {
                processor: self.clone(),
                reader: Reader::new(store.clone(), Stream::Waiting, INTERNAL),
                parked: HashMap::default(),
                released: Vec::new(),
            };
            let Err(error) = releaser.run(&mut inherited).await;
            for released in &releaser.released {
                released.batch.refund(&self);
            }
            log_rate_limited!(
                error,
                stream = Stream::Waiting.name(),
                "cannot release envelopes that wait for their config: {error}"
            );
            tokio::time::sleep(RESTART_PAUSE).await;
        }
    }
}

impl Releaser {
    /// `inherited` are the offsets that an earlier run wrote, and that have not been read yet.
    async fn run(&mut self, inherited: &mut Range<u64>) -> Result<std::convert::Infallible, Error> {
        let policies = self.processor.policies.clone();
        let mut sweep = tokio::time::interval(SWEEP_INTERVAL);
        sweep.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        // This is made before each look at the keys, so that no config arrives unnoticed.
        let mut changed = Box::pin(policies.changed.notified());
        loop {
            let frame = tokio::select! {
                biased;
                () = &mut changed => None,
                _ = sweep.tick(), if !self.parked.is_empty() => None,
                frame = poll_fn(|context| self.reader.poll_frame(context)) => Some(frame?),
            };
            let Some(frame) = frame else {
                changed.set(policies.changed.notified());
                self.release_parked().await?;
                self.flush().await?;
                self.compact().await?;
                // Looking at many keys takes time, and configs can arrive without pause.
                tokio::time::sleep(Duration::from_micros(10) * self.parked.len() as u32).await;
                continue;
            };

            if inherited.contains(&frame.offsets.start) {
                inherited.start = frame.offsets.end;
                if let Ok(record) = Record::decode(&frame.payload) {
                    self.processor
                        .waiting
                        .add(record.sender.key, record.body.len());
                }
            }
            self.examine(frame.offsets, frame.payload).await?;
            if self.reader.is_at_end() {
                self.flush().await?;
            }
        }
    }

    /// Looks again at each record whose configs have arrived, or whose time is up.
    async fn release_parked(&mut self) -> Result<(), Error> {
        let cutoff = self.cutoff();
        let now = Instant::now();
        let mut due = Vec::new();
        self.parked.retain(|&(key, root), records| {
            let is_pending = matches!(
                self.processor.policies.lookup(key, None, root, now),
                Lookup::Pending
            );
            let count = if is_pending {
                records.partition_point(|record| record.received_at < cutoff)
            } else {
                records.len()
            };
            due.extend(records.drain(..count));
            !records.is_empty()
        });
        due.sort_by_key(|record| record.offsets.start);

        for record in due {
            match self.reader.read_again(&record.offsets)? {
                Some(bytes) => self.examine(record.offsets, bytes).await?,
                None => self.reader.abandon(record.offsets),
            }
        }
        Ok(())
    }

    /// Returns the time before which a record must have been received to be too old.
    fn cutoff(&self) -> SystemTime {
        SystemTime::now()
            - self
                .processor
                .config
                .get()
                .spool
                .envelopes
                .max_envelope_delay_secs
                .get()
    }

    /// Releases a record, or parks it if its configs are still missing.
    async fn examine(&mut self, offsets: Range<u64>, bytes: Bytes) -> Result<(), Error> {
        let Ok(record) = Record::decode(&bytes) else {
            self.processor
                .queue
                .dead_letter(Record::of_unreadable(bytes, SystemTime::now()))
                .await;
            self.reader.settle_offsets(offsets);
            return Ok(());
        };
        let Some(envelope) = self.open(&record).await else {
            self.set_aside(offsets, record).await;
            return Ok(());
        };

        let keys = (record.sender.key, root_key(&envelope));
        let lookup = self.processor.policies.lookup(
            keys.0,
            record.sender.project_id,
            keys.1,
            Instant::now(),
        );
        if matches!(lookup, Lookup::Pending) && record.sender.received_at >= self.cutoff() {
            let received_at = record.sender.received_at;
            self.parked.entry(keys).or_default().push(Parked {
                offsets,
                received_at,
            });
            return Ok(());
        }

        // A fault of the pipeline must not come back at every start.
        let processing = AssertUnwindSafe(release(&self.processor, envelope, &record, lookup));
        match processing.catch_unwind().await {
            Ok(batch) => self.released.push(Released {
                offsets,
                batch: batch.released_from(&record),
                record,
            }),
            Err(_) => self.set_aside(offsets, record).await,
        }
        let bytes: u64 = self
            .released
            .iter()
            .map(|one| one.offsets.end - one.offsets.start)
            .sum();
        if bytes >= BATCH_BYTES || self.released.len() >= 256 {
            self.flush().await?;
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    /// Returns a record's envelope, unless it cannot be read or would take too much memory.
    async fn open(&self, record: &Record) -> Option<Envelope> {
        let config = self.processor.config.get();
        let record = record.clone();
        offload(record.decoded_size_estimate(), move || {
            let envelope = record.envelope().ok()?;
            (pipeline::footprint(&envelope) <= config.limits.max_request_memory())
                .then_some(envelope)
        })
        .await
    }

    /// Makes a dead letter of a record that cannot be processed.
    async fn set_aside(&mut self, offsets: Range<u64>, record: Record) {
        let processor = &self.processor;
        log_rate_limited!(
            error,
            project = record.sender.project_id,
            "an envelope that waited for its config cannot be processed; it goes to the dead letters"
        );
        processor.ledger.resume(record.scope());
        processor
            .ledger
            .settle_everywhere(record.scope(), &Outcome::invalid("internal"));
        processor
            .waiting
            .remove(record.sender.key, record.body.len());
        // It has no destination, so that a replay does not send it without its project's rules.
        let letter = Record {
            destinations: Default::default(),
            note: Some("it cannot be processed".into()),
            ..record
        };
        processor.queue.dead_letter(letter).await;
        self.reader.settle_offsets(offsets);
    }

    /// Queues what has been released, and then lets go of the records that it came from.
    async fn flush(&mut self) -> Result<(), Error> {
        let records: Vec<_> = self
            .released
            .iter()
            .flat_map(|one| one.batch.records.iter().cloned())
            .collect();
        self.processor.queue.hand_over(&records).await?;
        for mut released in self.released.drain(..) {
            self.processor.ledger.resume(released.record.scope());
            released.batch.record_outcomes(&self.processor);
            self.processor
                .waiting
                .remove(released.record.sender.key, released.record.body.len());
            self.reader.settle_offsets(released.offsets);
        }
        self.reader.save();
        Ok(())
    }

    /// Appends the few records again that keep an otherwise settled segment from being deleted.
    async fn compact(&mut self) -> Result<(), Error> {
        let Some(segment) = self.reader.crowded_offsets().into_iter().next() else {
            return Ok(());
        };
        let is_inside = |parked: &Parked| segment.contains(&parked.offsets.start);
        let mut places: Vec<_> = self
            .parked
            .values()
            .flatten()
            .filter(|parked| is_inside(parked))
            .map(|parked| parked.offsets.clone())
            .collect();
        places.sort_by_key(|offsets| offsets.start);
        let mut records = Vec::new();
        for offsets in &places {
            if let Some(bytes) = self.reader.read_again(offsets)? {
                records.push((Stream::Waiting, Record::decode(&bytes)?));
            }
        }
        // On a full disk they simply stay where they are.
        if self.processor.queue.transfer(&records).await.is_ok() {
            for offsets in places {
                self.reader.settle_offsets(offsets);
            }
            self.reader.save();
            for records in self.parked.values_mut() {
                records.retain(|parked| !is_inside(parked));
            }
        }
        Ok(())
    }
}

/// Processes an envelope whose wait is over.
async fn release(
    processor: &Arc<EnvelopeProcessor>,
    envelope: Envelope,
    record: &Record,
    lookup: Lookup,
) -> QueueBatch {
    let mut sender = record.sender.clone();
    sender.absorb(&envelope, crate::protocol::Addresses::Trusted);
    let outcome = match (processor.admit(&envelope, &sender, &lookup), lookup) {
        (Ok(()), Lookup::Ready(mut policy)) => {
            if record.has_passed_local_rules {
                policy.local = Arc::default();
            }
            return *processor
                .process(
                    envelope,
                    Box::new(sender),
                    policy,
                    Route::Delivery,
                    record.hold.clone(),
                )
                .await;
        }
        (Ok(()), _) => Fate::Expired.because("no_config"),
        (Err(error), _) => error.outcome(),
    };
    log_rate_limited!(
        warn,
        project = sender.project_id,
        "dropped data for the key {} once its config was due: {}",
        sender.key,
        outcome.reason
    );
    processor.drop_whole(envelope, sender, outcome)
}
