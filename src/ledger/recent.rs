//! The latest entries of the ledger, one by one: for looking an event up, and for watching.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::broadcast;
use uuid::Uuid;

use super::{Attempts, OutcomeScope};
use crate::protocol::{Category, Outcome, Summary, time};

const KEPT: usize = 20_000;
/// A watcher that falls further behind than this misses entries, and slows nothing.
const WATCH_BUFFER: usize = 1024;

#[derive(Debug, Clone, Default, Serialize)]
pub(crate) struct Entry {
    pub time_ms: u64,
    #[serde(serialize_with = "simple")]
    pub event_id: Option<Uuid>,
    #[serde(serialize_with = "simple")]
    pub trace_id: Option<Uuid>,
    pub project_id: Option<u64>,
    pub category: &'static str,
    pub quantity: u32,
    /// A fate, or `queued`, `waiting`, `wanted` or `retrying` on the way to one.
    pub fate: &'static str,
    pub reason: Cow<'static, str>,
    pub rule: Option<Arc<str>>,
    /// `None` where the entry holds for all destinations.
    pub destination: Option<Arc<str>>,
    pub attempts: u32,
    pub reply: Option<String>,
    #[serde(flatten)]
    pub summary: Summary,
}

fn simple<S: serde::Serializer>(id: &Option<Uuid>, serializer: S) -> Result<S::Ok, S::Error> {
    id.map(|id| id.simple().to_string()).serialize(serializer)
}

pub(crate) struct Recent {
    entries: Mutex<VecDeque<Entry>>,
    watchers: broadcast::Sender<Entry>,
}

impl Default for Recent {
    fn default() -> Self {
        Self {
            entries: Mutex::default(),
            watchers: broadcast::Sender::new(WATCH_BUFFER),
        }
    }
}

/// Whether watchers are shown an entry.
#[derive(Clone, Copy, PartialEq)]
enum Broadcast {
    Yes,
    No,
}

impl Entry {
    fn has_id(&self) -> bool {
        self.event_id.is_some() || self.trace_id.is_some()
    }

    fn is_of_same_items(&self, other: &Self) -> bool {
        match self.event_id {
            Some(_) => self.event_id == other.event_id,
            None => {
                self.has_id() && (self.trace_id, self.category) == (other.trace_id, other.category)
            }
        }
    }

    fn new(scope: OutcomeScope<'_>, fate: &'static str) -> Option<Self> {
        let is_incidental =
            |category| matches!(category, Category::Attachment | Category::AttachmentItem);
        let (category, quantity) = scope
            .quantities
            .iter()
            .min_by_key(|&(category, _)| is_incidental(category))?;
        Some(Self {
            time_ms: time::millis(SystemTime::now()),
            event_id: scope.event_id,
            trace_id: scope.trace_id,
            project_id: scope.project_id,
            category: category.name(),
            quantity,
            fate,
            ..Self::default()
        })
    }
}

impl Recent {
    /// Notes a step on the way: `queued` or `waiting`, or a description for the entry that follows.
    pub fn note(&self, scope: OutcomeScope<'_>, step: &'static str, summary: Summary) {
        if let Some(entry) = Entry::new(scope, step).filter(Entry::has_id) {
            self.push(Entry { summary, ..entry }, Broadcast::No);
        }
    }

    /// Notes why a trace is kept.
    pub fn wanted(&self, trace_id: Uuid, project_id: Option<u64>, rule: Arc<str>) {
        let entry = Entry {
            time_ms: time::millis(SystemTime::now()),
            trace_id: Some(trace_id),
            project_id,
            category: "trace",
            fate: "wanted",
            rule: Some(rule),
            ..Entry::default()
        };
        self.push(entry, Broadcast::No);
    }

    pub fn retrying(&self, scope: OutcomeScope<'_>, destination: &str, attempts: Attempts<'_>) {
        if let Some(entry) = Entry::new(scope, "retrying") {
            let destination = Some(destination.into());
            let reply = attempts.reply.map(String::from);
            self.push(
                Entry {
                    destination,
                    attempts: attempts.count,
                    reply,
                    ..entry
                },
                Broadcast::Yes,
            );
        }
    }

    pub(super) fn settled(
        &self,
        scope: OutcomeScope<'_>,
        destination: Option<&Arc<str>>,
        outcome: &Outcome,
        attempts: Attempts<'_>,
    ) {
        if let Some(entry) = Entry::new(scope, outcome.fate.name()) {
            let reason = outcome.reason.clone();
            let rule = outcome.rule.clone();
            let reply = attempts.reply.map(String::from);
            self.push(
                Entry {
                    reason,
                    rule,
                    destination: destination.cloned(),
                    attempts: attempts.count,
                    reply,
                    ..entry
                },
                Broadcast::Yes,
            );
        }
    }

    fn push(&self, entry: Entry, broadcast: Broadcast) {
        let mut entries = self.entries.lock();
        if broadcast == Broadcast::Yes && self.watchers.receiver_count() > 0 {
            let described = entries.iter().rev().take(WATCH_BUFFER).find(|earlier| {
                entry.is_of_same_items(earlier) && earlier.summary != Summary::default()
            });
            let summary = described
                .map(|earlier| earlier.summary.clone())
                .unwrap_or_default();
            let _ = self.watchers.send(Entry {
                summary,
                ..entry.clone()
            });
        }
        if entry.has_id() {
            if entries.len() == KEPT {
                entries.pop_front();
            }
            entries.push_back(entry);
        }
    }

    /// Returns all that is still known of one event or trace, oldest first. `digits` are the hex
    /// digits that its id starts with. Searching costs less than an index would.
    pub fn history(&self, digits: &str) -> Vec<Entry> {
        let Some(prefix) = u128::from_str_radix(digits, 16)
            .ok()
            .filter(|_| digits.len() <= 32)
        else {
            return Vec::new();
        };
        let starts_so = |id: &Uuid| id.as_u128() >> (128 - 4 * digits.len()) == prefix;
        let entries = self.entries.lock();
        let ids = |entry: &Entry| [entry.event_id, entry.trace_id];
        let Some(latest) = entries.iter().rev().flat_map(ids).flatten().find(starts_so) else {
            return Vec::new();
        };
        entries
            .iter()
            .filter(|entry| ids(entry).contains(&Some(latest)))
            .cloned()
            .collect()
    }

    /// Returns the latest entries that watchers were shown or would have been, oldest first.
    pub fn latest(&self, count: usize) -> Vec<Entry> {
        let entries = self.entries.lock();
        let is_step =
            |entry: &&Entry| matches!(entry.fate, "received" | "queued" | "waiting" | "wanted");
        let recent = || entries.iter().rev().take(WATCH_BUFFER);
        let described = |entry: &Entry| {
            let earlier = recent().find(|earlier| {
                entry.is_of_same_items(earlier) && earlier.summary != Summary::default()
            });
            Entry {
                summary: earlier
                    .map(|earlier| earlier.summary.clone())
                    .unwrap_or_default(),
                ..entry.clone()
            }
        };
        let mut latest: Vec<_> = recent()
            .filter(|entry| !is_step(entry))
            .take(count)
            .map(described)
            .collect();
        latest.reverse();
        latest
    }

    pub fn watch(&self) -> broadcast::Receiver<Entry> {
        self.watchers.subscribe()
    }
}
