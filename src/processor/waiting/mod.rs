//! Envelopes whose project config is not known yet. They wait on disk until it arrives.

mod release;

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::batch::QueueBatch;
use super::encoder::Route;
use super::{AcceptError, Accepted, EnvelopeProcessor, work_size};
use crate::blocking::offload;
use crate::pipeline::{self, Processed};
use crate::policy::Policy;
use crate::protocol::{Envelope, Fate, ProjectKey, RequestMeta};
use crate::queue::{INTERNAL, Stream};

const MAX_KEYS: usize = 20_000;

/// The bytes that wait for each key.
#[derive(Default)]
pub(crate) struct WaitingRoom(Mutex<HashMap<ProjectKey, Waiting>>);

#[derive(Debug, Clone, Copy, Default)]
struct Waiting {
    bytes: u64,
    records: u64,
}

impl WaitingRoom {
    /// All keys together may take half of the queue, and one key a quarter. The last part of that
    /// half is kept for keys that hold little.
    fn has_room(&self, key: ProjectKey, all_bytes: u64, limit: u64) -> bool {
        let keys = self.0.lock();
        let own_bytes = match keys.get(&key) {
            Some(waiting) => waiting.bytes,
            None if keys.len() >= MAX_KEYS => return false,
            None => 0,
        };
        let own_limit = if all_bytes < limit * 3 / 8 {
            limit / 4
        } else {
            limit / 128
        };
        own_bytes < own_limit && all_bytes < limit / 2
    }

    fn add(&self, key: ProjectKey, bytes: usize) {
        let mut keys = self.0.lock();
        let waiting = keys.entry(key).or_default();
        waiting.bytes += bytes as u64;
        waiting.records += 1;
    }

    pub(super) fn remove(&self, key: ProjectKey, bytes: usize) {
        let mut keys = self.0.lock();
        let Some(waiting) = keys.get_mut(&key) else {
            return;
        };
        waiting.bytes = waiting.bytes.saturating_sub(bytes as u64);
        waiting.records -= 1;
        if waiting.records == 0 {
            keys.remove(&key);
        }
    }

    /// Returns how many envelopes wait.
    pub fn len(&self) -> u64 {
        self.0.lock().values().map(|waiting| waiting.records).sum()
    }
}

impl EnvelopeProcessor {
    pub(super) async fn wait_for_config(
        self: &Arc<Self>,
        envelope: Envelope,
        sender: RequestMeta,
    ) -> Result<Accepted, AcceptError> {
        let key = sender.key;
        let has_room = self.queue.local().is_some_and(|store| {
            self.waiting.has_room(
                key,
                store.backlog(Stream::Waiting, INTERNAL),
                store.max_bytes(),
            )
        });
        if !has_room {
            self.drop_whole(envelope, sender, Fate::Refused.because("no_config"))
                .record_outcomes(self);
            return Err(AcceptError::NoConfig);
        }

        let batch = self.apply_local_rules(envelope, sender).await?;
        let waiting = batch
            .records
            .iter()
            .filter(|(stream, _)| *stream == Stream::Waiting);
        let sizes: Vec<_> = waiting.map(|(_, record)| record.body.len()).collect();
        for &size in &sizes {
            self.waiting.add(key, size);
        }
        let result = Box::new(batch).enqueue(self).await;
        if matches!(result, Err(AcceptError::Queue(_))) {
            for &size in &sizes {
                self.waiting.remove(key, size);
            }
        }
        result
    }

    /// Local rules need no project config, so they run before anything reaches the disk.
    async fn apply_local_rules(
        self: &Arc<Self>,
        envelope: Envelope,
        sender: RequestMeta,
    ) -> Result<QueueBatch, AcceptError> {
        let rules = self.policies.local();
        // Which files apply may depend on a project id that only the config can tell.
        let is_project_known =
            sender.project_id.is_some() && !self.config.get().relay.override_project_ids;
        let local = rules.for_project(sender.key, sender.project_id);
        if !local.is_empty() && (is_project_known || !rules.names_project_ids()) {
            let policy = Policy {
                local,
                ..Policy::default()
            };
            let route = Route::WaitingAfterLocalRules;
            let batch = self.process(envelope, Box::new(sender), policy, route, None);
            return Ok(*batch.await);
        }

        let this = self.clone();
        offload(work_size(&envelope), move || {
            match pipeline::check_depth(&envelope.items) {
                Ok(()) => Ok(QueueBatch::new(
                    &this,
                    Processed::untouched(envelope),
                    sender,
                    Route::Waiting,
                )),
                Err(error) => {
                    this.drop_whole(envelope, sender, error.outcome())
                        .record_outcomes(&this);
                    Err(error.into())
                }
            }
        })
        .await
    }
}
