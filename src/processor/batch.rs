//! The result of the pipeline as records for the queue and entries for the ledger.

use std::sync::Arc;

use bytes::Bytes;

use uuid::Uuid;

use super::counters::Spent;
use super::encoder::{Encoder, Route};
use super::{AcceptError, Accepted, EnvelopeProcessor};

use crate::ledger::{Attempts, Ledger, OutcomeScope, Report};
use crate::pipeline::{AdmitError, Dropped, Mark, Processed};
use crate::protocol::auth::dsn_text;
use crate::redact::Findings;

use crate::protocol::{Category, Fate, Outcome, Quantities, RequestMeta, Summary};
use crate::queue::{AppendKind, Confirmation, Record, Stream, Unconfirmed};
use crate::rules::limits::RateLimits;

pub(super) struct QueueBatch {
    pub records: Vec<(Stream, Record)>,
    /// One for each of the first records. Those after them hold buckets, marks or copies for mirrors.
    queued: Vec<Queued>,
    dropped: Vec<Dropped>,
    reports: Vec<(Report, u64)>,
    hits: Vec<Arc<str>>,
    marks: Vec<Mark>,
    findings: Findings,
    limits: RateLimits,
    refusal: Option<AdmitError>,
    spent: Spent,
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

impl QueueBatch {
    pub fn new(
        processor: &EnvelopeProcessor,
        processed: Processed,
        sender: RequestMeta,
        route: Route,
    ) -> Self {
        Self::under(&processor.config.get(), processor, processed, sender, route)
    }

    /// `config` is the one under which the envelope was processed.
    pub fn under(
        config: &crate::config::Config,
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

        let encoding = processor.upstream.encoding(config);
        let mut encoder = Encoder {
            config,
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
        records.extend(encoder.mark_record(&processed.marks));
        Self {
            marks: processed.marks,
            findings: processed.findings,
            records,
            queued,
            dropped: processed.dropped,
            reports: processed.reports,
            hits: processed.hits,
            limits: processed.limits,
            refusal: processed.refusal,
            spent: Spent::default(),
            sender,
            event_id: processed.header.event_id(),
            counted_before: Quantities::default(),
        }
    }

    /// Notes the counts that the batch has used up, so that a failed append can give them back.
    pub fn with_spent(self, spent: Spent) -> Self {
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
        mut self: Box<Self>,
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

        self.record_marks(processor);
        if !self.findings.is_empty() {
            ledger
                .findings
                .lock()
                .merge(std::mem::take(&mut self.findings));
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

    /// A rule of `keepTraces` has one hit for each trace that it is the first to want.
    fn record_marks(&mut self, processor: &EnvelopeProcessor) {
        for mark in std::mem::take(&mut self.marks) {
            if !processor.traces.mark(mark.trace_id) {
                continue;
            }
            processor.ledger.hit(&mark.rule, 1);
            if let Some(recent) = &processor.ledger.recent {
                recent.wanted(mark.trace_id, self.sender.project_id, mark.rule);
            }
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
        processor.counters.refund(&self.spent.of_counters);
        processor.budgets.refund(&self.spent.of_budgets);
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
    batch: Box<QueueBatch>,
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
