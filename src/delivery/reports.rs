//! Tells the upstream what was dropped before it, as client reports or as outcomes.

use std::time::Instant;

use indexmap::IndexMap;
use serde_json::{Value, json};

use super::DeliveryContext;
use crate::config::{Config, EmitOutcomes};
use crate::ledger::Report;
use crate::log_limit::log_rate_limited;
use crate::policy::Lookup;
use crate::protocol::{
    Envelope, Item, ProjectKey, Quantities, RequestMeta, SentryOutcomeId, content_type, time,
};
use crate::queue::{Record, Stream};
use crate::upstream::OUTCOMES_ROUTE;

/// Sentry takes this many bytes of client reports in one envelope.
const MAX_REPORT_BYTES: usize = 4096;
const MAX_REASON_BYTES: usize = 200;

type Sums = IndexMap<Report, u64>;

#[derive(Clone)]
pub(crate) struct Reporter(pub DeliveryContext);

impl Reporter {
    /// Flushes at intervals, for as long as the task lives.
    pub async fn run(self) {
        let reports = &self.0.ledger.reports;
        loop {
            reports.has_any.notified().await;
            let config = self.0.config.get();
            let pause = config
                .outcomes
                .aggregator
                .flush_interval
                .get()
                .max(config.outcomes.batch_interval.get());
            let _ = tokio::time::timeout(pause, reports.has_many.notified()).await;
            self.flush().await;
        }
    }

    pub async fn flush(&self) {
        let config = self.0.config.get();
        let sums = self.0.ledger.reports.take();
        let records = match config.outcomes.emit_outcomes {
            EmitOutcomes::True => self.as_outcomes(&sums, &config),
            EmitOutcomes::AsClientReports | EmitOutcomes::False => {
                self.as_client_reports(&sums, &config)
            }
        };
        let records: Vec<_> = records
            .into_iter()
            .map(|record| (Stream::Bulk, record))
            .collect();
        // In a long outage these must not grow the queue past its limit, so they count as new data.
        if let Err(error) = self.0.queue.store(&records).await {
            log_rate_limited!(
                warn,
                "cannot queue the report of what was dropped, and will try again: {error}"
            );
            for (report, quantity) in sums {
                self.0.ledger.reports.add(report, quantity);
            }
        }
    }

    fn as_client_reports(&self, sums: &Sums, config: &Config) -> Vec<Record> {
        let mut items_by_owner = IndexMap::<_, Vec<Item>>::new();
        for (report, &quantity) in sums {
            if let Some(item) = client_report(report, quantity) {
                items_by_owner
                    .entry((report.key, report.project_id))
                    .or_default()
                    .push(item);
            }
        }

        // Without a flush interval nothing is gathered, and each sum travels alone.
        let room = if config.outcomes.aggregator.flush_interval.0 == 0 {
            0
        } else {
            MAX_REPORT_BYTES
        };
        let encoding = self.0.upstream.encoding(config);
        let mut records = Vec::new();
        for ((key, project_id), items) in items_by_owner {
            if matches!(
                self.0
                    .policies
                    .lookup(key, project_id, None, Instant::now()),
                Lookup::Disabled
            ) {
                continue;
            }
            for batch in pack(items, room) {
                let sender = RequestMeta::own(key, project_id, self.0.now());
                let record = Record::new(sender, Quantities::default(), "");
                records.push(record.with_envelope(&Envelope::of(batch), encoding));
            }
        }
        records
    }

    /// The records are not compressed, because not every server of this route reads that.
    fn as_outcomes(&self, sums: &Sums, config: &Config) -> Vec<Record> {
        let outcomes: Vec<_> = sums
            .iter()
            .map(|(report, &quantity)| self.outcome(report, quantity, config))
            .collect();
        let mut records = Vec::new();
        for batch in outcomes.chunks(config.outcomes.batch_size.max(1)) {
            let sender = RequestMeta::own(ProjectKey::NONE, None, self.0.now());
            let mut record = Record::new(
                sender,
                Quantities::default(),
                json!({"outcomes": batch}).to_string(),
            );
            record.route = Some(OUTCOMES_ROUTE.into());
            records.push(record);
        }
        records
    }

    fn outcome(&self, report: &Report, quantity: u64, config: &Config) -> Value {
        let project = self.0.policies.held(report.key);
        let scoping = project.map(|project| project.scoping).unwrap_or_default();
        let mut outcome = json!({
            "timestamp": time::format(time::from_seconds(report.timestamp as f64)),
            "org_id": scoping.organization_id,
            "project_id": report.project_id.unwrap_or(0),
            "key_id": scoping.key_id,
            "outcome": report.kind as u8,
            "reason": Some(&report.reason).filter(|reason| !reason.is_empty()),
            "source": config.outcomes.source,
            "category": report.category as u8,
            "quantity": quantity.min(u32::MAX.into()),
        });
        if let Some(members) = outcome.as_object_mut() {
            members.retain(|_, value| !value.is_null());
        }
        outcome
    }
}

/// Returns the item that tells of a sum, unless client reports have no list for its kind.
fn client_report(report: &Report, quantity: u64) -> Option<Item> {
    let list = match report.kind {
        SentryOutcomeId::Filtered if report.reason.starts_with("Sampled:") => {
            "filtered_sampling_events"
        }
        SentryOutcomeId::Filtered => "filtered_events",
        SentryOutcomeId::RateLimited => "rate_limited_events",
        SentryOutcomeId::ClientDiscard => "discarded_events",
        SentryOutcomeId::Invalid if report.reason.ends_with("_signature") => "discarded_events",
        SentryOutcomeId::Invalid => return None,
    };
    let mut payload = json!({"timestamp": report.timestamp, "discarded_events": []});
    payload[list] = json!([{
        "reason": &report.reason[..report.reason.floor_char_boundary(MAX_REASON_BYTES)],
        "category": report.category.name(),
        "quantity": quantity.min(u32::MAX.into()),
    }]);
    Some(
        Item::new("client_report", payload.to_string())
            .with_header("content_type", content_type::JSON),
    )
}

/// Packs items into batches of at most `room` bytes. A larger item gets a batch of its own.
fn pack(items: Vec<Item>, room: usize) -> Vec<Vec<Item>> {
    let mut batches = Vec::<Vec<Item>>::new();
    let mut used = 0;
    for item in items {
        let size = item.payload().len();
        match batches.last_mut() {
            Some(batch) if used + size <= room => {
                used += size;
                batch.push(item);
            }
            _ => {
                used = size;
                batches.push(vec![item]);
            }
        }
    }
    batches
}
