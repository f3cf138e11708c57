//! Counts what was received, and what became of it at each destination.
//!
//! Invariant, for each destination and category: received + recovered = settled + queued, where
//! recovered counts what an earlier run left in the queue. Reports, metrics and the admin page are
//! all views of this ledger.

mod recent;
mod reports;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use uuid::Uuid;

pub(crate) use self::recent::{Entry, Recent};
pub(crate) use self::reports::{Report, Reports};
use crate::protocol::{Category, Fate, Outcome, ProjectKey, Quantities, RequestMeta};
use crate::redact::Findings;

/// Beyond this many label sets, further reasons and rules are counted as `other`.
const MAX_LABELS: usize = 2000;
const MAX_LABEL_BYTES: usize = 100;

/// Some items that share a fate, and whose they are.
#[derive(Debug, Clone, Copy)]
pub(crate) struct OutcomeScope<'a> {
    pub key: ProjectKey,
    pub project_id: Option<u64>,
    pub event_id: Option<Uuid>,
    pub trace_id: Option<Uuid>,
    pub received_at: SystemTime,
    pub quantities: &'a Quantities,
}

impl<'a> OutcomeScope<'a> {
    pub fn new(sender: &RequestMeta, event_id: Option<Uuid>, quantities: &'a Quantities) -> Self {
        Self {
            key: sender.key,
            project_id: sender.project_id,
            event_id,
            trace_id: None,
            received_at: sender.received_at,
            quantities,
        }
    }
}

/// How a destination's attempts went.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Attempts<'a> {
    pub count: u32,
    /// The last answer or error, in words.
    pub reply: Option<&'a str>,
}

/// A sum for each category, which needs no lock.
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

    /// Returns the sums that are not zero.
    fn read(&self) -> impl Iterator<Item = (Category, u64)> {
        let sums = Category::ALL
            .iter()
            .map(|&category| (category, self.0[category as usize].load(Relaxed)));
        sums.filter(|(_, sum)| *sum > 0)
    }
}

/// The sums of one destination.
#[derive(Default)]
struct Account {
    name: Arc<str>,
    /// What had been received before the destination was added.
    missed: BTreeMap<Category, u64>,
    recovered: Tally,
    delivered: Tally,
}

/// What one sum of settled items is about.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Settled {
    pub destination: Arc<str>,
    pub category: Category,
    pub fate: Fate,
    pub reason: String,
}

pub(crate) struct Ledger {
    received: Tally,
    /// The upstream's account is the first.
    accounts: ArcSwap<Vec<Arc<Account>>>,
    undelivered: Mutex<BTreeMap<Settled, u64>>,
    rule_hits: Mutex<BTreeMap<Arc<str>, u64>>,
    /// What was received before this time was in the queue at start.
    recovers_before: Option<SystemTime>,
    /// What redaction has found.
    pub findings: Mutex<Findings>,
    /// The upstream's sums for each project. Like `recent`, they are kept only for the admin page.
    by_project: Mutex<BTreeMap<(Option<u64>, Settled), u64>>,
    pub reports: Reports,
    /// This is kept only while there is an admin listener to show it.
    pub recent: Option<Recent>,
}

/// The ledger at one moment.
#[derive(Debug, Default)]
pub(crate) struct Snapshot {
    pub received: BTreeMap<Category, u64>,
    pub recovered: BTreeMap<(Arc<str>, Category), u64>,
    pub settled: BTreeMap<Settled, u64>,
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
        let ledger = Self {
            received: Tally::default(),
            accounts: ArcSwap::default(),
            undelivered: Mutex::default(),
            rule_hits: Mutex::default(),
            findings: Mutex::default(),
            by_project: Mutex::default(),
            recovers_before,
            reports,
            recent,
        };
        ledger.set_destinations(destinations);
        ledger
    }

    /// Opens an account for each new name, and closes those that are not named.
    pub fn set_destinations(&self, names: &[String]) {
        let account_of = |name: &String| {
            self.account(name).unwrap_or_else(|| {
                Arc::new(Account {
                    name: name.as_str().into(),
                    missed: self.received.read().collect(),
                    ..Account::default()
                })
            })
        };
        self.accounts
            .store(Arc::new(names.iter().map(account_of).collect()));
        self.undelivered
            .lock()
            .retain(|settled, _| names.iter().any(|name| **name == *settled.destination));
    }

    pub fn is_from_earlier_run(&self, received_at: SystemTime) -> bool {
        self.recovers_before
            .is_some_and(|start| received_at < start)
    }

    /// Returns the earliest time of receipt that does not count as that of an earlier run.
    pub fn start_of_run(&self) -> SystemTime {
        self.recovers_before.unwrap_or(SystemTime::UNIX_EPOCH)
    }

    pub fn receive(&self, quantities: &Quantities) {
        self.received.add(quantities);
    }

    /// Counts what Baton has made for the upstream alone, such as flushed buckets.
    pub fn receive_for_upstream(&self, quantities: &Quantities) {
        self.receive(quantities);
        self.settle_unmirrored(quantities, |_| false);
    }

    /// Counts an envelope that waited in the queue as received, if an earlier run received it.
    pub fn resume(&self, scope: OutcomeScope<'_>) {
        if self.is_from_earlier_run(scope.received_at) {
            self.receive(scope.quantities);
        }
    }

    /// Counts items that are queued for one destination again, after they had been settled.
    pub fn recover(&self, destination: &str, quantities: &Quantities) {
        if let Some(account) = self.account(destination) {
            account.recovered.add(quantities);
        }
    }

    /// Settles, for every destination, items that go to none. The upstream is told.
    pub fn settle_everywhere(&self, scope: OutcomeScope<'_>, outcome: &Outcome) {
        for account in self.accounts.load().iter() {
            self.count(account, scope.quantities, outcome);
        }

        self.reports.add_outcome(scope, outcome);
        if let Some(recent) = &self.recent {
            self.count_for_project(scope, outcome);
            recent.settled(scope, None, outcome, Attempts::default());
        }
    }

    /// Settles items for each mirror that they are not queued for.
    pub fn settle_unmirrored(&self, quantities: &Quantities, is_queued_for: impl Fn(&str) -> bool) {
        for account in self.accounts.load().iter().skip(1) {
            if !is_queued_for(&account.name) {
                self.count(account, quantities, &Fate::Filtered.because("not-mirrored"));
            }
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
        if self.is_from_earlier_run(scope.received_at) {
            account.recovered.add(scope.quantities);
        }
        self.count(&account, scope.quantities, outcome);
        if let Some(recent) = &self.recent {
            if self
                .accounts
                .load()
                .first()
                .is_some_and(|upstream| upstream.name == account.name)
            {
                self.count_for_project(scope, outcome);
            }
            recent.settled(scope, Some(&account.name), outcome, attempts);
        }
    }

    /// Counts that a rule matched, whether or not it dropped anything.
    pub fn hit(&self, rule: &Arc<str>, times: u64) {
        let mut hits = self.rule_hits.lock();
        let has_room = hits.len() < MAX_LABELS || hits.contains_key(rule);
        let label = if has_room {
            rule.clone()
        } else {
            "other".into()
        };
        *hits.entry(label).or_default() += times;
    }

    fn account(&self, destination: &str) -> Option<Arc<Account>> {
        self.accounts
            .load()
            .iter()
            .find(|account| &*account.name == destination)
            .cloned()
    }

    fn count(&self, account: &Account, quantities: &Quantities, outcome: &Outcome) {
        if outcome.fate == Fate::Delivered {
            return account.delivered.add(quantities);
        }
        let reason = &outcome.reason[..outcome.reason.floor_char_boundary(MAX_LABEL_BYTES)];
        let mut sums = self.undelivered.lock();
        for (category, amount) in quantities.iter() {
            let mut settled = Settled {
                destination: account.name.clone(),
                category,
                fate: outcome.fate,
                reason: reason.to_owned(),
            };
            if sums.len() >= MAX_LABELS && !sums.contains_key(&settled) {
                settled.reason = "other".into();
            }
            *sums.entry(settled).or_default() += u64::from(amount);
        }
    }

    fn count_for_project(&self, scope: OutcomeScope<'_>, outcome: &Outcome) {
        let Some(upstream) = self
            .accounts
            .load()
            .first()
            .map(|account| account.name.clone())
        else {
            return;
        };
        let reason = &outcome.reason[..outcome.reason.floor_char_boundary(MAX_LABEL_BYTES)];
        let mut sums = self.by_project.lock();
        for (category, amount) in scope.quantities.iter() {
            let mut key = (
                scope.project_id,
                Settled {
                    destination: upstream.clone(),
                    category,
                    fate: outcome.fate,
                    reason: reason.to_owned(),
                },
            );
            if sums.len() >= MAX_LABELS && !sums.contains_key(&key) {
                key.0 = None;
                key.1.reason = "other".into();
            }
            *sums.entry(key).or_default() += u64::from(amount);
        }
    }

    /// Returns what has been settled at the upstream, by the id of its project.
    pub fn by_project(&self) -> BTreeMap<(Option<u64>, Settled), u64> {
        self.by_project.lock().clone()
    }

    pub fn snapshot(&self) -> Snapshot {
        let accounts = self.accounts.load();
        // What is settled is read first, so that nothing shows as settled and not as received.
        let mut settled = self.undelivered.lock().clone();
        let mut recovered = BTreeMap::new();
        for account in accounts.iter() {
            for (category, sum) in account.delivered.read() {
                let delivered = Settled {
                    destination: account.name.clone(),
                    category,
                    fate: Fate::Delivered,
                    reason: String::new(),
                };
                settled.insert(delivered, sum);
            }
            for (category, sum) in account.recovered.read() {
                recovered.insert((account.name.clone(), category), sum);
            }
        }

        let received: BTreeMap<_, _> = self.received.read().collect();
        let mut queued = recovered.clone();
        for account in accounts.iter() {
            for (&category, sum) in &received {
                let missed = account.missed.get(&category).unwrap_or(&0);
                *queued.entry((account.name.clone(), category)).or_default() += sum - missed;
            }
        }
        for (settled, sum) in &settled {
            if let Some(queued) = queued.get_mut(&(settled.destination.clone(), settled.category)) {
                *queued = queued.saturating_sub(*sum);
            }
        }
        Snapshot {
            received,
            recovered,
            settled,
            queued,
            rule_hits: self.rule_hits.lock().clone(),
        }
    }
}
