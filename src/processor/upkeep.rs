//! The bookkeeping beside requests: saving counts, sharing them, and following an operator's changes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::EnvelopeProcessor;
use super::slot_file::SlotFile;
use crate::blocking;
use crate::ledger::Attempts;
use crate::protocol::Fate;
use crate::queue::maintenance::Change;
use crate::queue::{Record, Stream};

const INTERVAL: Duration = Duration::from_secs(1);

impl EnvelopeProcessor {
    /// Runs for as long as the task lives.
    pub async fn keep_counts(self: Arc<Self>) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            for file in &self.policies.local().files {
                self.budgets.compare_notes(&file.budgets).await;
            }
            if let Some(store) = self.queue.local() {
                super::traces::trim_marks(store, SystemTime::now());
            }
            let needs_sync = self
                .counters
                .file
                .as_ref()
                .is_some_and(SlotFile::needs_sync)
                || self.budgets.file.as_ref().is_some_and(SlotFile::needs_sync);
            if needs_sync {
                let this = self.clone();
                blocking::spawn(move || this.sync_counts()).await;
            }
        }
    }

    /// Enters into the ledger a record that an operator has replayed, or has purged for `reader`.
    pub fn enter_change(&self, change: Change, record: &Record, reader: &str) {
        let purged = Fate::Expired.because("purged");
        match change {
            Change::Replay => {
                for destination in &record.destinations {
                    self.ledger.recover(destination, &record.quantities);
                }
            }
            Change::Purge(Stream::Urgent | Stream::Bulk | Stream::Retry) => {
                self.ledger
                    .settle(reader, record.scope(), &purged, Attempts::default())
            }
            Change::Purge(stream @ (Stream::Waiting | Stream::Held)) => {
                if stream == Stream::Waiting {
                    self.waiting.remove(record.sender.key, record.body.len());
                }
                self.ledger.resume(record.scope());
                self.ledger.settle_everywhere(record.scope(), &purged);
            }
            Change::Purge(Stream::Buckets | Stream::Dead | Stream::Marks) => {}
        }
    }

    /// Makes all counts outlast a power cut.
    pub fn sync_counts(&self) {
        if let Some(file) = &self.counters.file {
            file.sync();
        }
        if let Some(file) = &self.budgets.file {
            file.sync();
        }
    }
}
