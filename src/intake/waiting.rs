//! Envelopes whose config is not known yet. They wait on disk, and are judged when it arrives.
//!
//! A sweep reads the whole stream, releases what can be judged, and appends the rest again. So a
//! key that stays pending holds up no other, and pins no segment.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Intake, Refusal, Shipment, offload, root_key, size_of};
use crate::ledger::{OutcomeScope, log_rate_limited};
use crate::pipeline::Processed;
use crate::policy::Lookup;
use crate::protocol::encoding::Encoding;
use crate::protocol::{Envelope, Fate, Item, ProjectKey, RequestMeta, Summary};
use crate::queue::{AppendError, INTERNAL, Reader, Record, Store, Stream};

const MAX_KEYS: usize = 20_000;
/// Even if no config arrives, a sweep runs this often to expire what is too old.
const IDLE_SWEEP: Duration = Duration::from_secs(600);
const BATCH_BYTES: usize = 1 << 20;

/// The bytes that wait, by their key and the key of their trace's root.
#[derive(Default)]
pub(crate) struct WaitingRoom {
    bytes: Mutex<HashMap<(ProjectKey, Option<ProjectKey>), u64>>,
    has_grown: Notify,
}

impl WaitingRoom {
    /// All may take half of the queue, and one key half of that.
    fn has_room(&self, keys: (ProjectKey, Option<ProjectKey>), store: &Store) -> bool {
        let bytes = self.bytes.lock();
        let has_own_room = bytes
            .get(&keys)
            .map_or(bytes.len() < MAX_KEYS, |&own| own < store.max_bytes() / 4);
        has_own_room && store.backlog(Stream::Waiting, INTERNAL) < store.max_bytes() / 2
    }

    fn add(&self, keys: (ProjectKey, Option<ProjectKey>), size: usize) {
        *self.bytes.lock().entry(keys).or_default() += size as u64;
    }
}

impl Intake {
    pub(super) async fn hold(
        self: &Arc<Self>,
        mut envelope: Envelope,
        sender: RequestMeta,
        root: Option<ProjectKey>,
    ) -> Result<(), Refusal> {
        let keys = (sender.key, root);
        sender.stamp(&mut envelope);
        let record = Record {
            event_id: envelope.event_id(),
            ..Record::new(sender, Item::total(&envelope.items), "")
        };
        let records = [(
            Stream::Waiting,
            offload(size_of(&envelope), move || {
                record.with_envelope(&envelope, Encoding::Zstd)
            })
            .await,
        )];
        let has_room = self
            .queue
            .local()
            .is_some_and(|store| self.waiting.has_room(keys, store));
        let appended = has_room.then(|| self.queue.append(&records, true));
        let this = self.clone();
        let [(_, record)] = records;
        this.ledger.receive(&record.quantities);
        let confirmation = match appended {
            Some(Ok(confirmation)) => confirmation,
            Some(Err(error)) => {
                this.ledger
                    .settle_everywhere(scope(&record), &error.outcome());
                return Err(error.into());
            }
            None => {
                this.ledger
                    .settle_everywhere(scope(&record), &Fate::Refused.because("no_config"));
                return Err(Refusal::NoConfig);
            }
        };
        if let Some(recent) = &this.ledger.recent {
            recent.note(scope(&record), "waiting", Summary::default());
        }
        // A task of its own, so that the sweeper hears of it even if the request is cancelled.
        let noted = tokio::spawn(async move {
            confirmation.await.inspect_err(|failure| {
                this.ledger
                    .settle_everywhere(scope(&record), &failure.error.outcome())
            })?;
            this.waiting.add(keys, record.body.len());
            this.waiting.has_grown.notify_one();
            Ok(())
        });
        Ok(noted
            .await
            .unwrap_or_else(|error| Err(AppendError::Failed(error.to_string())))?)
    }

    /// Releases waiting envelopes as their configs arrive, for as long as the task lives.
    pub async fn release_waiting(self: Arc<Self>) {
        let Some(store) = self.queue.local() else {
            return;
        };
        loop {
            let began = Instant::now();
            if let Err(error) = self
                .sweep(Reader::new(store.clone(), Stream::Waiting, INTERNAL))
                .await
            {
                log_rate_limited!(
                    error,
                    "cannot release envelopes that wait for their config: {error}"
                );
                tokio::time::sleep(Duration::from_secs(1)).await;
                continue;
            }
            // A long sweep is mostly rewriting what still waits, and must not take all of the disk's time.
            tokio::time::sleep(began.elapsed().min(Duration::from_secs(2))).await;
            let _ = tokio::time::timeout(IDLE_SWEEP, self.something_can_go()).await;
        }
    }

    async fn something_can_go(&self) {
        loop {
            let changed = self.policies.changed.notified();
            let keys = Vec::from_iter(self.waiting.bytes.lock().keys().copied());
            let now = Instant::now();
            if keys.iter().any(|&(key, root)| {
                !matches!(self.policies.lookup(key, None, root, now), Lookup::Pending)
            }) {
                return;
            }
            tokio::select! { () = changed => {}, () = self.waiting.has_grown.notified() => {} }
            tokio::time::sleep(Duration::from_micros(keys.len() as u64 * 10)).await;
        }
    }

    async fn sweep(self: &Arc<Self>, mut reader: Reader) -> Result<(), crate::stream::Error> {
        self.waiting.bytes.lock().clear();
        let end = reader.end();
        let mut is_drained = false;
        while !is_drained {
            let mut records = Vec::new();
            let mut released = Vec::new();
            let start = reader.position();
            while !is_drained && reader.position() - start < BATCH_BYTES as u64 {
                let frame = if reader.position() < end {
                    reader.take_frame()?
                } else {
                    None
                };
                is_drained = frame.is_none();
                let Some(payload) = frame.and_then(|frame| frame.payload) else {
                    continue;
                };
                match Record::decode(&payload).and_then(|record| Ok((record.envelope()?, record))) {
                    Err(error) => log_rate_limited!(
                        error,
                        "dropped an envelope that waited for its config: {error}"
                    ),
                    Ok((envelope, record)) => match self.release(envelope, &record).await {
                        Some(shipment) => {
                            records.extend(shipment.records.iter().cloned());
                            released.push((shipment, record));
                        }
                        None => records.push((Stream::Waiting, record)),
                    },
                }
                tokio::task::yield_now().await;
            }
            let confirmation = (!records.is_empty())
                .then(|| self.queue.append(&records, false))
                .transpose()?;
            if let Some(confirmation) = confirmation {
                confirmation.await.inspect_err(|_| {
                    released
                        .iter()
                        .for_each(|(shipment, _)| self.counters.refund(&shipment.grants))
                })?;
            }
            for (mut shipment, record) in released {
                self.ledger.resume(scope(&record));
                shipment.book(self, &record.quantities);
            }
            reader.commit_position();
        }
        Ok(())
    }

    /// `None` if it has to go on waiting.
    async fn release(self: &Arc<Self>, envelope: Envelope, record: &Record) -> Option<Shipment> {
        let mut sender = record.sender.clone();
        let root = root_key(&envelope);
        sender.absorb(&envelope, true);
        let lookup = self
            .policies
            .lookup(sender.key, sender.project_id, root, Instant::now());
        let is_expired = SystemTime::now()
            > sender.received_at + self.config.spool.envelopes.max_envelope_delay_secs.get();
        let outcome = match lookup {
            Lookup::Pending if is_expired => Fate::Expired.because("no_config"),
            Lookup::Pending => {
                self.waiting.add((sender.key, root), record.body.len());
                return None;
            }
            lookup => match (self.check(&envelope, &sender, &lookup), lookup) {
                (Ok(()), Lookup::Ready(policy)) => {
                    return Some(self.judge(envelope, sender, policy).await);
                }
                (checked, _) => checked.err()?.outcome(),
            },
        };
        log_rate_limited!(
            warn,
            "dropped data for the key {} once its config was due: {}",
            sender.key,
            outcome.reason
        );
        Some(Shipment::new(
            self,
            Processed::dropping(envelope, outcome),
            sender,
            None,
        ))
    }
}

fn scope(record: &Record) -> OutcomeScope<'_> {
    OutcomeScope::new(&record.sender, record.event_id, &record.quantities)
}
