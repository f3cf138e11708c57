//! Tells the upstream what was dropped before it: as client reports, or as outcomes.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use indexmap::IndexMap;
use serde_json::json;

use crate::config::EmitOutcomes;
use crate::intake::Intake;
use crate::ledger::{Report, log_rate_limited};
use crate::policy::Lookup;
use crate::protocol::encoding::Encoding;
use crate::protocol::{
    Envelope, Item, ProjectKey, Quantities, RequestMeta, SentryOutcomeId, content_type, time,
};
use crate::queue::{Record, Stream};
use crate::upstream::OUTCOMES_ROUTE;

/// What Sentry takes of client reports in one envelope.
const MAX_REPORT_BYTES: usize = 4096;

pub(crate) async fn report_periodically(intake: Arc<Intake>) {
    let reports = &intake.ledger.reports;
    let config = &intake.config.outcomes;
    let pause = config
        .aggregator
        .flush_interval
        .get()
        .max(config.batch_interval.get());
    loop {
        reports.has_any.notified().await;
        let _ = tokio::time::timeout(pause, reports.has_many.notified()).await;
        flush_reports(&intake).await;
    }
}

pub(crate) async fn flush_reports(intake: &Intake) {
    let sums = intake.ledger.reports.take();
    let (records, encoding) = match intake.config.outcomes.emit_outcomes {
        // Not every server of this route reads a compressed body.
        EmitOutcomes::True => (as_outcomes(intake, &sums), Encoding::Identity),
        _ => (as_client_reports(intake, &sums), intake.encoding()),
    };
    let records: Vec<_> = records
        .into_iter()
        .map(|(record, body)| (Stream::Bulk, record.with_body(body, encoding)))
        .collect();
    // In a long outage these must not grow the queue past its limit, so they count as new data.
    if let Err(error) = intake.queue.store(&records).await {
        log_rate_limited!(
            warn,
            "cannot queue the report of what was dropped, and will try again: {error}"
        );
        for (report, quantity) in sums {
            intake.ledger.reports.add(report, quantity);
        }
    }
}

fn list_for(report: &Report) -> Option<&'static str> {
    Some(match report.kind {
        SentryOutcomeId::Filtered if report.reason.starts_with("Sampled:") => {
            "filtered_sampling_events"
        }
        SentryOutcomeId::Filtered => "filtered_events",
        SentryOutcomeId::RateLimited => "rate_limited_events",
        SentryOutcomeId::ClientDiscard => "discarded_events",
        SentryOutcomeId::Invalid => report
            .reason
            .ends_with("_signature")
            .then_some("discarded_events")?,
    })
}

fn as_client_reports(intake: &Intake, sums: &IndexMap<Report, u64>) -> Vec<(Record, Vec<u8>)> {
    let mut envelopes = IndexMap::<_, Vec<(usize, Vec<Item>)>>::new();
    // Without a flush interval nothing is gathered: each sum travels alone.
    let room = if intake.config.outcomes.aggregator.flush_interval.0 == 0 {
        0
    } else {
        MAX_REPORT_BYTES
    };
    for (report, quantity) in sums {
        let Some(list) = list_for(report) else {
            continue;
        };
        let reason = &report.reason[..report.reason.floor_char_boundary(200)];
        let mut payload = json!({"timestamp": report.timestamp, "discarded_events": []});
        payload[list] = json!([{"reason": reason, "category": report.category.name(), "quantity": quantity.min(&u32::MAX.into())}]);
        let item = Item::new("client_report", payload.to_string())
            .with_header("content_type", content_type::JSON);
        let size = item.payload().len();
        let batches = envelopes
            .entry((report.key, report.project_id))
            .or_default();
        match batches.last_mut().filter(|(used, _)| used + size <= room) {
            Some((used, items)) => {
                *used += size;
                items.push(item);
            }
            None => batches.push((size, vec![item])),
        }
    }
    envelopes.retain(|&(key, id), _| {
        !matches!(
            intake.policies.lookup(key, id, None, Instant::now()),
            Lookup::Disabled
        )
    });
    let record = |(key, id)| {
        Record::new(
            RequestMeta::own(key, id, SystemTime::now()),
            Quantities::default(),
            "",
        )
    };
    envelopes
        .into_iter()
        .flat_map(|(owner, batches)| {
            batches
                .into_iter()
                .map(move |(_, items)| (record(owner), Envelope::of(items).to_vec()))
        })
        .collect()
}

fn as_outcomes(intake: &Intake, sums: &IndexMap<Report, u64>) -> Vec<(Record, Vec<u8>)> {
    let describe = |(report, quantity): (&Report, &u64)| {
        let scoping = intake
            .policies
            .held(report.key)
            .map(|project| project.scoping)
            .unwrap_or_default();
        let mut outcome = json!({
            "timestamp": time::format(time::from_seconds(report.timestamp as f64)),
            "org_id": scoping.organization_id,
            "project_id": report.project_id.unwrap_or(0),
            "key_id": scoping.key_id,
            "outcome": report.kind as u8,
            "reason": Some(&report.reason).filter(|reason| !reason.is_empty()),
            "source": intake.config.outcomes.source,
            "category": report.category as u8,
            "quantity": quantity.min(&u32::MAX.into()),
        });
        if let Some(members) = outcome.as_object_mut() {
            members.retain(|_, value| !value.is_null());
        }
        outcome
    };
    let outcomes: Vec<_> = sums.iter().map(describe).collect();
    let sender = RequestMeta::own(ProjectKey::NONE, None, SystemTime::now());
    let record = Record {
        route: Some(OUTCOMES_ROUTE.into()),
        ..Record::new(sender, Quantities::default(), "")
    };
    outcomes
        .chunks(intake.config.outcomes.batch_size.max(1))
        .map(|batch| {
            (
                record.clone(),
                json!({"outcomes": batch}).to_string().into(),
            )
        })
        .collect()
}
