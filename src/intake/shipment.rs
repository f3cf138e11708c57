//! A processed as queue records, and as entries in the books.

use std::sync::Arc;

use indexmap::IndexMap;
use uuid::Uuid;

use super::Intake;
use super::counters::Spent;
use crate::config::Mirror;
use crate::json;
use crate::ledger::{Attempts, OutcomeScope, Report};
use crate::pipeline::{Dropped, Processed};
use crate::policy::Policy;
use crate::protocol::auth::dsn_text;
use crate::protocol::{Fate, Item, Quantities, RequestMeta, Summary};
use crate::queue::{AppendError, Confirmation, Record, Stream, Unconfirmed};
use crate::rules::limits::RateLimits;

pub(super) struct Shipment {
    pub records: Vec<(Stream, Record)>,
    /// One for each of the first records; those after them hold buckets.
    pub summaries: Vec<Summary>,
    pub dropped: Vec<Dropped>,
    pub reports: Vec<(Report, u64)>,
    pub hits: Vec<Arc<str>>,
    pub limits: RateLimits,
    pub excess: Option<json::Error>,
    pub grants: Vec<Spent>,
    pub sender: RequestMeta,
    pub event_id: Option<Uuid>,
}

fn is_wanted_by(mirror: &Mirror, sender: &RequestMeta, quantities: &Quantities) -> bool {
    let is_listed = |names: &Vec<String>| {
        quantities
            .iter()
            .any(|(category, _)| names.iter().any(|name| name == category.name()))
    };
    mirror
        .projects
        .as_ref()
        .is_none_or(|ids| sender.project_id.is_some_and(|id| ids.contains(&id)))
        && mirror.categories.as_ref().is_none_or(is_listed)
}

impl Shipment {
    pub fn new(
        intake: &Intake,
        mut processed: Processed,
        mut sender: RequestMeta,
        policy: Option<&Policy>,
    ) -> Self {
        // A backend that does not know the local rules would take the address from the request.
        if policy.is_some_and(|policy| {
            policy
                .local
                .scrubbers
                .iter()
                .any(|scrubber| scrubber.scrubs_addresses)
        }) {
            sender.remote_addr = None;
            sender.forwarded_for = String::new();
        }
        sender.signature = None;
        sender.received_at = sender.received_at.max(intake.started_at);
        sender.stamp(&mut processed.header);
        processed.header.set_header(
            "dsn",
            &dsn_text(
                &intake.upstream.url,
                sender.key,
                sender.project_id.unwrap_or(0),
            ),
        );

        let mut records = Vec::new();
        let mut summaries = Vec::new();
        for mut part in std::mem::take(&mut processed.parts)
            .into_iter()
            .filter(|part| !part.items.is_empty())
        {
            let envelope = processed.envelope_of(&mut part);
            let mut record = Record::new(sender.clone(), Item::total(&envelope.items), "");
            let mirrors = intake.config.destinations.iter().zip(part.mirrors);
            let mirrors = mirrors.filter(|(mirror, holds)| {
                *holds && is_wanted_by(mirror, &sender, &record.quantities)
            });
            record.destinations.extend(
                mirrors
                    .map(|(mirror, _)| mirror.name.clone())
                    .collect::<Vec<_>>(),
            );
            record.event_id = envelope.event_id();
            records.push((
                record.stream(),
                record.with_envelope(&envelope, intake.encoding()),
            ));
            summaries.push(part.summary);
        }
        let mut by_owner = IndexMap::<_, Vec<_>>::new();
        for owned in processed.buckets {
            by_owner
                .entry((owned.key, owned.project_id))
                .or_default()
                .push(owned.bucket);
        }
        for ((key, project_id), buckets) in by_owner {
            let body = serde_json::to_vec(&buckets).unwrap_or_default();
            records.push((
                Stream::Buckets,
                Record::new(
                    RequestMeta::anonymous(key, project_id, sender.received_at),
                    Quantities::default(),
                    body,
                ),
            ));
        }
        let Processed {
            dropped,
            reports,
            hits,
            limits,
            excess,
            header,
            ..
        } = processed;
        Self {
            records,
            summaries,
            dropped,
            reports,
            hits,
            limits,
            excess,
            grants: Vec::new(),
            sender,
            event_id: header.event_id(),
        }
    }

    fn total(&self) -> Quantities {
        let all = self
            .records
            .iter()
            .map(|(_, record)| &record.quantities)
            .chain(self.dropped.iter().map(|dropped| &dropped.quantities));
        all.flat_map(Quantities::iter).collect()
    }

    /// Enters it into the books. `already` was counted as received while the envelope waited.
    pub fn book(&mut self, intake: &Intake, already: &Quantities) {
        let ledger = &intake.ledger;
        let total = self.total();
        ledger.receive(&total.minus(already));
        let vanished = already.minus(&total);
        if !vanished.is_empty() {
            ledger.settle_everywhere(
                OutcomeScope::new(&self.sender, None, &vanished),
                &Fate::Aggregated.because("converted"),
            );
        }
        for Dropped {
            quantities,
            outcome,
            release,
            ..
        } in &mut self.dropped
        {
            let scope = OutcomeScope::new(&self.sender, self.event_id, quantities);
            if let Some(recent) = ledger.recent.as_ref().filter(|_| release.is_some()) {
                recent.note(
                    scope,
                    "received",
                    Summary {
                        title: None,
                        release: release.take(),
                    },
                );
            }
            ledger.settle_everywhere(scope, outcome);
        }
        for ((_, record), summary) in self.records.iter().zip(self.summaries.drain(..)) {
            if let Some(recent) = &ledger.recent {
                recent.note(
                    OutcomeScope::new(&record.sender, record.event_id, &record.quantities),
                    "queued",
                    summary,
                );
            }
            for mirror in intake
                .config
                .destinations
                .iter()
                .filter(|mirror| !record.is_for(&mirror.name))
            {
                ledger.settle_unqueued(
                    &mirror.name,
                    &record.quantities,
                    &Fate::Filtered.because("not-mirrored"),
                );
            }
        }
        for rule in &self.hits {
            ledger.hit(rule);
        }
        for (report, quantity) in self.reports.drain(..) {
            ledger.reports.add(report, quantity);
        }
    }

    /// Books all of it as refused: the sender gets an error, and may send it again.
    pub fn turn_away(self, intake: &Intake, error: &AppendError) {
        let total = self.total();
        intake.ledger.receive(&total);
        intake.ledger.settle_everywhere(
            OutcomeScope::new(&self.sender, self.event_id, &total),
            &error.outcome(),
        );
        intake.counters.refund(&self.grants);
    }
}

/// Follows a booked shipment until the queue confirms it, even if the request is cancelled first.
#[must_use = "settle it, or the request will not know whether its data is safe"]
pub(super) struct Receipt(Option<(Arc<Intake>, Shipment, Confirmation)>);

impl Receipt {
    pub fn new(intake: Arc<Intake>, shipment: Shipment, confirmation: Confirmation) -> Self {
        Self(Some((intake, shipment, confirmation)))
    }

    pub async fn settle(mut self) -> Result<(), AppendError> {
        let Some((.., confirmation)) = &mut self.0 else {
            return Ok(());
        };
        let outcome = confirmation.await;
        if let Some((intake, shipment, _)) = self.0.take() {
            write_off(&intake, &shipment, &outcome);
        }
        Ok(outcome?)
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        if let (Some((intake, shipment, confirmation)), Ok(runtime)) =
            (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move { write_off(&intake, &shipment, &confirmation.await) });
        }
    }
}

/// Settles the records that an append has lost, since no destination ever will.
fn write_off(intake: &Intake, shipment: &Shipment, outcome: &Result<(), Unconfirmed>) {
    let Err(Unconfirmed { error, lost }) = outcome else {
        return;
    };
    intake.counters.refund(&shipment.grants);
    for (_, record) in lost
        .iter()
        .filter_map(|&position| shipment.records.get(position))
    {
        let scope = OutcomeScope::new(&record.sender, record.event_id, &record.quantities);
        for name in &record.destinations {
            intake
                .ledger
                .settle(name, scope, &error.outcome(), Attempts::default());
        }
    }
}
