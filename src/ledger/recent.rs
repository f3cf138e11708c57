//! The latest entries of the books, one by one: for looking an event up, and for watching.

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

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Entry {
    pub time_ms: u64,
    #[serde(serialize_with = "simple")]
    pub event_id: Option<Uuid>,
    pub project_id: Option<u64>,
    pub category: &'static str,
    pub quantity: u32,
    /// A fate, or `queued`, `waiting` or `retrying` on the way to one.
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

impl Entry {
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
            project_id: scope.project_id,
            category: category.name(),
            quantity,
            fate,
            reason: Cow::Borrowed(""),
            rule: None,
            destination: None,
            attempts: 0,
            reply: None,
            summary: Summary::default(),
        })
    }
}

impl Recent {
    /// Notes a step on the way: `queued` or `waiting`, or a description for the entry that follows.
    pub fn note(&self, scope: OutcomeScope<'_>, step: &'static str, summary: Summary) {
        if let Some(entry) = Entry::new(scope, step).filter(|entry| entry.event_id.is_some()) {
            self.push(Entry { summary, ..entry }, false);
        }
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
                true,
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
                true,
            );
        }
    }

    fn push(&self, entry: Entry, is_news: bool) {
        let mut entries = self.entries.lock();
        if is_news && self.watchers.receiver_count() > 0 {
            let described = entries.iter().rev().take(WATCH_BUFFER).find(|earlier| {
                earlier.event_id == entry.event_id && earlier.summary != Summary::default()
            });
            let summary = described
                .map(|earlier| earlier.summary.clone())
                .unwrap_or_default();
            let _ = self.watchers.send(Entry {
                summary,
                ..entry.clone()
            });
        }
        if entry.event_id.is_some() {
            if entries.len() == KEPT {
                entries.pop_front();
            }
            entries.push_back(entry);
        }
    }

    /// All that is still known of one event, oldest first. Searching costs less than an index would.
    pub fn history(&self, event_id: Uuid) -> Vec<Entry> {
        self.entries
            .lock()
            .iter()
            .filter(|entry| entry.event_id == Some(event_id))
            .cloned()
            .collect()
    }

    pub fn watch(&self) -> broadcast::Receiver<Entry> {
        self.watchers.subscribe()
    }
}
