//! The records of one lane that wait for a request.

use std::collections::BTreeMap;

use tokio::time::Instant;

use crate::queue::{Place, Record, Stream};

/// An unsettled record. It stays where it is in the queue, and is read again when its turn comes.
#[derive(Debug)]
pub(in crate::delivery) struct Entry {
    pub place: Place,
    pub received_ms: u64,
    /// Orders the records that were received in the same millisecond.
    pub serial: u64,
    /// The bytes of the encoded record.
    pub size: u32,
    pub attempts: u32,
    /// How often it has failed while its lane was open. This sets its own pause.
    pub own_failures: u32,
    /// The record itself, if it is likely to be sent soon.
    pub record: Option<Box<Record>>,
}

impl Entry {
    pub fn order(&self) -> (u64, u64) {
        (self.received_ms, self.serial)
    }

    fn cached_bytes(&self) -> usize {
        if self.record.is_some() {
            self.size as usize
        } else {
            0
        }
    }
}

/// Sums over entries.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::delivery) struct Totals {
    pub entries: usize,
    /// The entries that are not in the `retry` stream.
    pub unmoved: usize,
    pub cached_bytes: usize,
}

impl Totals {
    pub fn add(&mut self, entry: &Entry) {
        self.entries += 1;
        self.unmoved += usize::from(entry.place.stream != Stream::Retry);
        self.cached_bytes += entry.cached_bytes();
    }

    pub fn subtract(&mut self, entry: &Entry) {
        self.entries -= 1;
        self.unmoved -= usize::from(entry.place.stream != Stream::Retry);
        self.cached_bytes -= entry.cached_bytes();
    }
}

#[derive(Debug, Default)]
pub(super) struct Backlog {
    /// The entries that may be sent, oldest first.
    ready: BTreeMap<(u64, u64), Entry>,
    /// The entries that have failed, by the end of their pause.
    resting: BTreeMap<(Instant, u64), Entry>,
    totals: Totals,
}

impl Backlog {
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn insert(&mut self, entry: Entry, not_before: Option<Instant>) {
        self.totals.add(&entry);
        match not_before {
            Some(due) => self.resting.insert((due, entry.serial), entry),
            None => self.ready.insert(entry.order(), entry),
        };
    }

    /// Takes the oldest entry that is ready, or else the one whose pause ends first.
    pub fn take_oldest(&mut self) -> Option<Entry> {
        let entry = match self.ready.pop_first() {
            Some((_, entry)) => entry,
            None => self.resting.pop_first()?.1,
        };
        self.totals.subtract(&entry);
        Some(entry)
    }

    pub fn take_newest(&mut self) -> Option<Entry> {
        let (_, entry) = self.ready.pop_last()?;
        self.totals.subtract(&entry);
        Some(entry)
    }

    /// Makes the entries ready whose pause is over.
    pub fn wake_due(&mut self, now: Instant) {
        while let Some(first) = self.resting.first_entry()
            && first.key().0 <= now
        {
            let entry = first.remove();
            self.ready.insert(entry.order(), entry);
        }
    }

    pub fn wake_all(&mut self) {
        for mut entry in std::mem::take(&mut self.resting).into_values() {
            entry.own_failures = 0;
            self.ready.insert(entry.order(), entry);
        }
    }

    /// Lets go of the records that are kept in memory, and returns their bytes.
    pub fn drop_cache(&mut self) -> usize {
        let dropped = self.totals.cached_bytes;
        for entry in self.ready.values_mut().rev() {
            if self.totals.cached_bytes == 0 {
                break;
            }
            self.totals.cached_bytes -= entry.cached_bytes();
            entry.record = None;
        }
        dropped
    }

    /// Takes at most `most` entries that were received before `cutoff_ms`.
    pub fn take_older(&mut self, cutoff_ms: u64, most: usize) -> Vec<Entry> {
        let ready = self.ready.extract_if(..(cutoff_ms, 0), |_, _| true);
        let mut taken: Vec<_> = ready.map(|(_, entry)| entry).take(most).collect();
        taken.extend(self.take_resting(|entry| entry.received_ms < cutoff_ms, most - taken.len()));
        self.subtracted(taken)
    }

    /// Takes at most `most` of the entries for which `test` holds, the oldest first.
    pub fn take_matching(&mut self, test: impl Fn(&Entry) -> bool, most: usize) -> Vec<Entry> {
        let mut taken = self.take_resting(&test, most);
        let ready = self.ready.extract_if(.., |_, entry| test(entry));
        taken.extend(ready.map(|(_, entry)| entry).take(most - taken.len()));
        self.subtracted(taken)
    }

    /// Like [`Self::take_matching`], but only for entries that have failed.
    pub fn take_failed(&mut self, test: impl Fn(&Entry) -> bool, most: usize) -> Vec<Entry> {
        let taken = self.take_resting(test, most);
        self.subtracted(taken)
    }

    /// Takes at most `most` entries that are not in `retry`. They are the newest, so the search
    /// begins at that end.
    pub fn take_unmoved(&mut self, most: usize) -> Vec<Entry> {
        let is_unmoved = |entry: &Entry| entry.place.stream != Stream::Retry;
        let most = most.min(self.totals.unmoved);
        let mut taken = self.take_resting(is_unmoved, most);
        let newest = self.ready.values().rev().filter(|entry| is_unmoved(entry));
        let keys: Vec<_> = newest.map(Entry::order).take(most - taken.len()).collect();
        taken.extend(keys.iter().filter_map(|key| self.ready.remove(key)));
        self.subtracted(taken)
    }

    fn take_resting(&mut self, test: impl Fn(&Entry) -> bool, most: usize) -> Vec<Entry> {
        let resting = self.resting.extract_if(.., |_, entry| test(entry));
        resting.map(|(_, entry)| entry).take(most).collect()
    }

    fn subtracted(&mut self, entries: Vec<Entry>) -> Vec<Entry> {
        for entry in &entries {
            self.totals.subtract(entry);
        }
        entries
    }
}
