//! The result of the pipeline as records for the queue and entries for the ledger.

use std::sync::Arc;

use bytes::Bytes;
use indexmap::IndexMap;
use uuid::Uuid;

use super::counters::Spent;
use super::{AcceptError, Accepted, EnvelopeProcessor};
use crate::config::{Config, Mirror};

use crate::ledger::{Attempts, Ledger, OutcomeScope, Report};
use crate::pipeline::{AdmitError, Dropped, OwnedBucket, Part, Processed};
use crate::protocol::auth::dsn_text;
use crate::protocol::encoding::Encoding;
use crate::protocol::{Category, Fate, Item, Outcome, Quantities, RequestMeta, Summary};
use crate::queue::{AppendKind, Confirmation, Record, Stream, Unconfirmed};
use crate::rules::limits::RateLimits;

/// Buckets are stored in records of about this size, so that reading one takes little memory.
const BUCKET_RECORD_BYTES: usize = 256 << 10;

/// Where the kept items go next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Route {
    Delivery,
    /// They wait for their project's config. The local rules have been applied.
    WaitingAfterLocalRules,
    /// They wait for their project's config, and no rule has been applied.
    Waiting,
}

pub(super) struct QueueBatch {
    pub records: Vec<(Stream, Record)>,
    /// One for each of the first records. Those after them hold buckets, or copies for mirrors.
    queued: Vec<Queued>,
    dropped: Vec<Dropped>,
    reports: Vec<(Report, u64)>,
    hits: Vec<Arc<str>>,
    limits: RateLimits,
    refusal: Option<AdmitError>,
    spent: Vec<Spent>,
    sender: RequestMeta,
    event_id: Option<Uuid>,
    /// What was counted as received when the envelope began to wait.
    counted_before: Quantities,
}

/// What the ledger is told of a part that has been queued.
struct Queued {
    summary: Summary,
    /// The mirrors that get it, in the upstream's record or in one of their own.
    mirrors: Vec<String>,
}

fn is_wanted_by(mirror: &Mirror, record: &Record) -> bool {
    let has_project = |ids: &Vec<u64>| record.sender.project_id.is_some_and(|id| ids.contains(&id));
    let has_category = |names: &Vec<String>| {
        let mut categories = record
            .quantities
            .iter()
            .map(|(category, _)| category.name());
        categories.any(|category| names.iter().any(|name| name == category))
    };
    mirror.projects.as_ref().is_none_or(has_project)
        && mirror.categories.as_ref().is_none_or(has_category)
}

/// Turns the parts of one envelope into records.
struct Encoder<'a> {
    config: &'a Config,
    sender: &'a RequestMeta,
    route: Route,
    encoding: Encoding,
    /// The records of the parts for mirrors, where those differ from the upstream's.
    copies: Vec<(Stream, Record)>,
}

impl Encoder<'_> {
    /// Returns the record of a part, and the names of the mirrors that get the part.
    fn record_of(
        &mut self,
        processed: &Processed,
        part: &mut Part,
    ) -> ((Stream, Record), Vec<String>) {
        let monitor = part.monitor();
        let mut envelope = processed.envelope_of(part);
        let mut record = Record::new(self.sender.clone(), Item::total(&envelope.items), "");
        record.event_id = envelope.event_id();
        record.monitor = monitor;
        if self.route != Route::Delivery {
            record.has_passed_local_rules = self.route == Route::WaitingAfterLocalRules;
            return (
                (
                    Stream::Waiting,
                    record.with_envelope(&envelope, Encoding::Zstd),
                ),
                Vec::new(),
            );
        }

        let mut mirrors = Vec::new();
        for (mirror, &meets_condition) in self.config.destinations.iter().zip(&part.mirrors) {
            if meets_condition && is_wanted_by(mirror, &record) {
                mirrors.push(mirror.name.clone());
            }
        }
        let mut record = record.with_envelope(&envelope, self.encoding);
        match part.for_mirrors.take() {
            Some(item) if !mirrors.is_empty() => {
                envelope.items[0] = item;
                let copy = Record {
                    destinations: mirrors.clone(),
                    ..record.clone()
                };
                self.copies
                    .push((copy.stream(), copy.with_envelope(&envelope, self.encoding)));
            }
            _ => record.destinations.extend(mirrors.iter().cloned()),
        }
        ((record.stream(), record), mirrors)
    }

    fn bucket_records(&self, buckets: Vec<OwnedBucket>) -> Vec<(Stream, Record)> {
        let mut by_owner = IndexMap::<_, Vec<_>>::new();
        for owned in buckets {
            by_owner
                .entry((owned.key, owned.project_id))
                .or_default()
                .push(owned.bucket);
        }
        let mut records = Vec::new();
        for ((key, project_id), buckets) in by_owner {
            for batch in crate::buckets::Bucket::into_batches(buckets, BUCKET_RECORD_BYTES) {
                let sender = RequestMeta::anonymous(key, project_id, self.sender.received_at);
                let body = serde_json::to_vec(&batch).unwrap_or_default();
                records.push((
                    Stream::Buckets,
                    Record::new(sender, Quantities::default(), body),
                ));
            }
        }
        records
    }
}

impl QueueBatch {
    pub fn new(
        processor: &EnvelopeProcessor,
        mut processed: Processed,
        mut sender: RequestMeta,
        route: Route,
    ) -> Self {
        // What an earlier run left waiting is counted as received by this one.
        sender.received_at = sender.received_at.max(processor.ledger.start_of_run());
        sender.stamp(&mut processed.header);
        if route == Route::Delivery {
            sender.signature = None;
            let dsn = dsn_text(
                processor.upstream.client().url(),
                sender.key,
                sender.project_id.unwrap_or(0),
            );
            processed.header.set_header("dsn", &dsn);
        }

        let config = processor.config.get();
        let encoding = processor.upstream.encoding(&config);
        let mut encoder = Encoder {
            config: &config,
            sender: &sender,
            route,
            encoding,
            copies: Vec::new(),
        };
        let mut records = Vec::new();
        let mut queued = Vec::new();
        for mut part in processed.take_parts(&config.limits) {
            let (record, mirrors) = encoder.record_of(&processed, &mut part);
            records.push(record);
            queued.push(Queued {
                summary: part.summary,
                mirrors,
            });
        }
        records.append(&mut encoder.copies);
        records.extend(encoder.bucket_records(processed.buckets));
        Self {
            records,
            queued,
            dropped: processed.dropped,
            reports: processed.reports,
            hits: processed.hits,
            limits: processed.limits,
            refusal: processed.refusal,
            spent: Vec::new(),
            sender,
            event_id: processed.header.event_id(),
            counted_before: Quantities::default(),
        }
    }

    /// Notes the counts that the batch has used up, so that a failed append can give them back.
    pub fn with_spent(self, spent: Vec<Spent>) -> Self {
        Self { spent, ..self }
    }

    /// Notes that the batch comes from a record which has been counted as received.
    pub fn released_from(self, record: &Record) -> Self {
        Self {
            counted_before: record.quantities.clone(),
            ..self
        }
    }

    fn total(&self) -> Quantities {
        let kept = self.records[..self.queued.len()]
            .iter()
            .map(|(_, record)| &record.quantities);
        let dropped = self.dropped.iter().map(|dropped| &dropped.quantities);
        kept.chain(dropped).flat_map(Quantities::iter).collect()
    }

    /// Appends the records as new data, and returns once they are safe.
    pub async fn enqueue(
        mut self,
        processor: &Arc<EnvelopeProcessor>,
    ) -> Result<Accepted, AcceptError> {
        let refusal = self.refusal.take();
        let accepted = Accepted {
            limits: std::mem::take(&mut self.limits),
            invalid_entries: self.invalid_entries(),
        };
        if self.records.is_empty() {
            self.record_outcomes(processor);
        } else {
            let confirmation = match processor.queue.append(&self.records, AppendKind::New) {
                Ok(confirmation) => confirmation,
                Err(error) => {
                    self.reject(processor, &error.outcome());
                    return Err(error.into());
                }
            };
            self.record_outcomes(processor);
            // The queue has its own copy of each body.
            for (_, record) in &mut self.records {
                record.body = Bytes::new();
            }
            let pending = PendingAppend {
                processor: processor.clone(),
                batch: self,
                confirmation,
            };
            Receipt(Some(pending))
                .settle()
                .await
                .map_err(|unconfirmed| unconfirmed.error)?;
        }
        match refusal {
            Some(error) => Err(error.into()),
            None => Ok(accepted),
        }
    }

    fn invalid_entries(&self) -> u64 {
        let invalid = self
            .dropped
            .iter()
            .filter(|dropped| dropped.outcome.fate == Fate::Invalid);
        let counts = invalid.map(|dropped| {
            dropped
                .quantities
                .get(Category::Span)
                .max(dropped.quantities.get(Category::LogItem))
        });
        counts.map(u64::from).sum()
    }

    /// Enters the batch into the ledger.
    pub fn record_outcomes(&mut self, processor: &EnvelopeProcessor) {
        let ledger = &processor.ledger;
        let total = self.total();
        ledger.receive(&total.minus(&self.counted_before));
        let vanished = self.counted_before.minus(&total);
        if !vanished.is_empty() {
            let scope = OutcomeScope::new(&self.sender, None, &vanished);
            ledger.settle_everywhere(scope, &Fate::Aggregated.because("converted"));
        }

        self.record_dropped(ledger);
        self.record_queued(ledger);
        for rule in &self.hits {
            ledger.hit(rule, 1);
        }
        for (report, quantity) in self.reports.drain(..) {
            ledger.reports.add(report, quantity);
        }
    }

    fn record_dropped(&mut self, ledger: &Ledger) {
        for dropped in &mut self.dropped {
            let scope = OutcomeScope::new(&self.sender, self.event_id, &dropped.quantities);
            if let Some(recent) = &ledger.recent
                && let Some(release) = dropped.release.take()
            {
                recent.note(
                    scope,
                    "received",
                    Summary {
                        title: None,
                        release: Some(release),
                    },
                );
            }
            ledger.settle_everywhere(scope, &dropped.outcome);
            if let Some(rule) = &dropped.outcome.rule {
                ledger.hit(rule, dropped.matches.into());
            }
        }
    }

    fn record_queued(&mut self, ledger: &Ledger) {
        for ((stream, record), queued) in self.records.iter().zip(&mut self.queued) {
            if let Some(recent) = &ledger.recent {
                let step = if stream.is_delivered() {
                    "queued"
                } else {
                    "waiting"
                };
                recent.note(record.scope(), step, std::mem::take(&mut queued.summary));
            }
            if stream.is_delivered() {
                ledger.settle_unmirrored(&record.quantities, |name| {
                    queued.mirrors.iter().any(|mirror| mirror == name)
                });
            }
        }
    }

    /// Enters all of the batch as refused. The sender gets an error, and may send it again.
    pub fn reject(self, processor: &EnvelopeProcessor, outcome: &Outcome) {
        let total = self.total();
        processor.ledger.receive(&total);
        processor.ledger.settle_everywhere(
            OutcomeScope::new(&self.sender, self.event_id, &total),
            outcome,
        );
        self.refund(processor);
    }

    pub fn refund(&self, processor: &EnvelopeProcessor) {
        processor.counters.refund(&self.spent);
    }

    /// Settles the records that an append has lost, since no destination ever will.
    fn record_lost(&self, processor: &EnvelopeProcessor, unconfirmed: &Unconfirmed) {
        self.refund(processor);
        let outcome = unconfirmed.error.outcome();
        for (stream, record) in unconfirmed
            .lost
            .iter()
            .filter_map(|&position| self.records.get(position))
        {
            if !stream.is_delivered() {
                processor.ledger.settle_everywhere(record.scope(), &outcome);
                continue;
            }
            for name in &record.destinations {
                processor
                    .ledger
                    .settle(name, record.scope(), &outcome, Attempts::default());
            }
        }
    }
}

struct PendingAppend {
    processor: Arc<EnvelopeProcessor>,
    batch: QueueBatch,
    confirmation: Confirmation,
}

impl PendingAppend {
    async fn finish(&mut self) -> Result<(), Unconfirmed> {
        let result = (&mut self.confirmation).await;
        if let Err(unconfirmed) = &result {
            self.batch.record_lost(&self.processor, unconfirmed);
        }
        result
    }
}

/// Follows an append until the queue has answered, even if the request is cancelled first.
#[must_use = "settle it, or the request will not know whether its data is safe"]
struct Receipt(Option<PendingAppend>);

impl Receipt {
    async fn settle(mut self) -> Result<(), Unconfirmed> {
        let Some(pending) = &mut self.0 else {
            return Ok(());
        };
        let result = pending.finish().await;
        self.0 = None;
        result
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        if let Some(mut pending) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move { pending.finish().await });
        }
    }
}
