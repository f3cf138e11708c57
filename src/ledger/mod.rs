//! The books: what was received, and what became of it at each destination.
//!
//! Invariant, for each destination and category: received + recovered = settled + queued, where
//! recovered counts what an earlier run left in the queue. Reports, metrics and the admin page
//! are all views of these books.

mod log_limit;
mod recent;
mod reports;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

pub(crate) use log_limit::{CallSite, log_rate_limited};
use parking_lot::Mutex;
pub(crate) use recent::{Entry, Recent};
pub(crate) use reports::{Report, Reports};
use uuid::Uuid;

use crate::protocol::{Category, Fate, Outcome, ProjectKey, Quantities, RequestMeta};

/// Beyond this many label sets, further reasons and rules are counted as `other`.
const MAX_LABELS: usize = 2000;
const MAX_LABEL_BYTES: usize = 100;

/// Some items that share a fate, and whose they are.
#[derive(Debug, Clone, Copy)]
pub(crate) struct OutcomeScope<'a> {
    pub key: ProjectKey,
    pub project_id: Option<u64>,
    pub event_id: Option<Uuid>,
    pub received_at: SystemTime,
    pub quantities: &'a Quantities,
}

impl<'a> OutcomeScope<'a> {
    pub fn new(sender: &RequestMeta, event_id: Option<Uuid>, quantities: &'a Quantities) -> Self {
        Self {
            key: sender.key,
            project_id: sender.project_id,
            event_id,
            received_at: sender.received_at,
            quantities,
        }
    }
}

/// How a destination's attempts went.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Attempts<'a> {
    pub count: u32,
    /// Its last answer or error, in words.
    pub reply: Option<&'a str>,
}

struct Tally([AtomicU64; Category::LIMIT]);

impl Default for Tally {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU64::new(0)))
    }
}

impl Tally {
    fn add(&self, quantities: &Quantities) {
        for (category, amount) in quantities.iter() {
            self.0[category as usize].fetch_add(amount.into(), Relaxed);
        }
    }

    fn read(&self) -> impl Iterator<Item = (Category, u64)> {
        Category::ALL
            .iter()
            .map(|&category| (category, self.0[category as usize].load(Relaxed)))
            .filter(|(_, sum)| *sum > 0)
    }
}

#[derive(Default)]
struct Account {
    name: Arc<str>,
    recovered: Tally,
    /// The usual fate, which takes no lock.
    delivered: Tally,
}

/// A destination, a category, a fate and its reason.
pub(crate) type Column = (Arc<str>, Category, Fate, String);

pub(crate) struct Ledger {
    received: Tally,
    /// The upstream first.
    accounts: Vec<Account>,
    undelivered: Mutex<BTreeMap<Column, u64>>,
    rule_hits: Mutex<BTreeMap<Arc<str>, u64>>,
    /// What was received before this was in the queue at start.
    recovers_before: Option<SystemTime>,
    pub reports: Reports,
    /// Kept only while there is an admin listener to show it.
    pub recent: Option<Recent>,
}

/// The books at one moment.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub received: BTreeMap<Category, u64>,
    pub recovered: BTreeMap<(Arc<str>, Category), u64>,
    pub settled: BTreeMap<Column, u64>,
    pub queued: BTreeMap<(Arc<str>, Category), u64>,
    pub rule_hits: BTreeMap<Arc<str>, u64>,
}

impl Ledger {
    pub fn new(
        destinations: &[String],
        recovers_before: Option<SystemTime>,
        reports: Reports,
        recent: Option<Recent>,
    ) -> Self {
        Self {
            received: Tally::default(),
            accounts: destinations
                .iter()
                .map(|name| Account {
                    name: name.as_str().into(),
                    ..Account::default()
                })
                .collect(),
            undelivered: Mutex::default(),
            rule_hits: Mutex::default(),
            recovers_before,
            reports,
            recent,
        }
    }

    pub fn receive(&self, quantities: &Quantities) {
        self.received.add(quantities);
    }

    /// Counts an envelope that an earlier run left waiting, if this is one.
    pub fn resume(&self, scope: OutcomeScope<'_>) {
        if self
            .recovers_before
            .is_some_and(|start| scope.received_at < start)
        {
            self.receive(scope.quantities);
        }
    }

    /// Settles, for every destination, items that go to none. The upstream is told.
    pub fn settle_everywhere(&self, scope: OutcomeScope<'_>, outcome: &Outcome) {
        for account in &self.accounts {
            self.count(account, scope.quantities, outcome);
        }
        if let Some(rule) = &outcome.rule {
            self.hit(rule);
        }
        self.reports.add_outcome(scope, outcome);
        if let Some(recent) = &self.recent {
            recent.settled(scope, None, outcome, Attempts::default());
        }
    }

    /// Settles, for one destination, items that were never queued for it.
    pub fn settle_unqueued(&self, destination: &str, quantities: &Quantities, outcome: &Outcome) {
        if let Some(account) = self.account(destination) {
            self.count(account, quantities, outcome);
        }
    }

    /// Settles queued items for one destination.
    pub fn settle(
        &self,
        destination: &str,
        scope: OutcomeScope<'_>,
        outcome: &Outcome,
        attempts: Attempts<'_>,
    ) {
        let Some(account) = self.account(destination) else {
            return;
        };
        if self
            .recovers_before
            .is_some_and(|start| scope.received_at < start)
        {
            account.recovered.add(scope.quantities);
        }
        self.count(account, scope.quantities, outcome);
        if let Some(recent) = &self.recent {
            recent.settled(scope, Some(&account.name), outcome, attempts);
        }
    }

    /// Counts that a rule matched, whether or not it dropped anything.
    pub fn hit(&self, rule: &Arc<str>) {
        let mut hits = self.rule_hits.lock();
        let is_known = hits.len() < MAX_LABELS || hits.contains_key(rule);
        *hits
            .entry(if is_known {
                rule.clone()
            } else {
                "other".into()
            })
            .or_default() += 1;
    }

    fn account(&self, destination: &str) -> Option<&Account> {
        self.accounts
            .iter()
            .find(|account| &*account.name == destination)
    }

    fn count(&self, account: &Account, quantities: &Quantities, outcome: &Outcome) {
        if outcome.fate == Fate::Delivered {
            return account.delivered.add(quantities);
        }
        let mut columns = self.undelivered.lock();
        for (category, amount) in quantities.iter() {
            let reason =
                outcome.reason[..outcome.reason.floor_char_boundary(MAX_LABEL_BYTES)].to_owned();
            let mut column = (account.name.clone(), category, outcome.fate, reason);
            if columns.len() >= MAX_LABELS && !columns.contains_key(&column) {
                column.3 = "other".into();
            }
            *columns.entry(column).or_default() += u64::from(amount);
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        // Settled is read first, so that nothing shows as settled that does not show as received.
        let mut books = Snapshot {
            settled: self.undelivered.lock().clone(),
            ..Snapshot::default()
        };
        for Account {
            name,
            delivered,
            recovered,
        } in &self.accounts
        {
            books
                .settled
                .extend(delivered.read().map(|(category, sum)| {
                    (
                        (name.clone(), category, Fate::Delivered, String::new()),
                        sum,
                    )
                }));
            books.recovered.extend(
                recovered
                    .read()
                    .map(|(category, sum)| ((name.clone(), category), sum)),
            );
        }
        books.received = self.received.read().collect();
        books.rule_hits = self.rule_hits.lock().clone();
        books.queued = books.recovered.clone();
        for (account, (&category, sum)) in self
            .accounts
            .iter()
            .flat_map(|account| books.received.iter().map(move |row| (account, row)))
        {
            *books
                .queued
                .entry((account.name.clone(), category))
                .or_default() += sum;
        }
        for ((name, category, ..), sum) in &books.settled {
            books
                .queued
                .entry((name.clone(), *category))
                .and_modify(|queued| *queued = queued.saturating_sub(*sum));
        }
        books
    }
}
