//! Sums of what was dropped before the upstream, which is told of them.

use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::OutcomeScope;
use crate::protocol::{Category, Fate, Outcome, ProjectKey, SentryOutcomeId, time};

/// At half of this the sums are flushed early; at all of it, further kinds go unreported.
const MAX_SUMS: usize = 20_000;

/// What one sum is of.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Report {
    pub key: ProjectKey,
    pub project_id: Option<u64>,
    /// The start of its span of time, in seconds.
    pub timestamp: u64,
    pub kind: SentryOutcomeId,
    pub reason: String,
    pub category: Category,
}

#[derive(Debug, Default)]
pub(crate) struct Reports {
    /// The seconds that one sum spans; `None` if nothing is reported.
    interval: Option<u64>,
    sums: Mutex<IndexMap<Report, u64>>,
    pub has_any: Notify,
    pub has_many: Notify,
}

impl Reports {
    pub fn new(interval: Option<u64>) -> Self {
        Self {
            interval,
            ..Self::default()
        }
    }

    pub fn add(&self, mut report: Report, quantity: u64) {
        let Some(interval) = self.interval else {
            return;
        };
        report.timestamp -= report.timestamp % interval.max(1);
        let mut sums = self.sums.lock();
        match sums.len() {
            0 => self.has_any.notify_one(),
            count if count == MAX_SUMS / 2 => self.has_many.notify_one(),
            MAX_SUMS.. if !sums.contains_key(&report) => return,
            _ => {}
        }
        let sum = sums.entry(report).or_default();
        *sum = sum.saturating_add(quantity);
    }

    pub fn add_outcome(&self, scope: OutcomeScope<'_>, outcome: &Outcome) {
        let (kind, reason) = match outcome.fate {
            Fate::Delivered | Fate::Refused | Fate::Aggregated => return,
            // To the upstream, sampling by local rules is what an SDK does.
            Fate::Sampled if !outcome.is_indexed_only => {
                (SentryOutcomeId::ClientDiscard, "sample_rate")
            }
            Fate::Sampled | Fate::Filtered => (SentryOutcomeId::Filtered, &*outcome.reason),
            Fate::Throttled | Fate::RateLimited => (SentryOutcomeId::RateLimited, &*outcome.reason),
            Fate::Invalid => (SentryOutcomeId::Invalid, &*outcome.reason),
            Fate::Expired => (SentryOutcomeId::Invalid, "timestamp"),
        };
        for (category, amount) in scope.quantities.iter() {
            for category in reported_categories(category, kind, outcome) {
                let report = Report {
                    key: scope.key,
                    project_id: scope.project_id,
                    timestamp: time::whole_seconds(scope.received_at),
                    kind,
                    reason: reason.to_owned(),
                    category,
                };
                self.add(report, amount.into());
            }
        }
    }

    pub fn take(&self) -> IndexMap<Report, u64> {
        std::mem::take(&mut self.sums.lock())
    }
}

/// Returns the categories under which Sentry counts a drop of `category`.
fn reported_categories(
    category: Category,
    kind: SentryOutcomeId,
    outcome: &Outcome,
) -> Vec<Category> {
    match category.indexed() {
        _ if matches!(category, Category::Session | Category::Other) => Vec::new(),
        None => vec![category],
        Some(_) if kind == SentryOutcomeId::ClientDiscard => vec![category],
        Some(indexed) if outcome.is_indexed_only => vec![indexed],
        Some(indexed) => vec![category, indexed],
    }
}
