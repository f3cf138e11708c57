//! Fetches project configs as they are asked for.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::stream::{self, StreamExt};
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::ConfigFetcher;
use super::cache::Change;
use crate::blocking::offload;
use crate::log_limit::log_rate_limited;
use crate::policy::Project;
use crate::protocol::ProjectKey;
use crate::upstream::{Backoff, jitter};

pub(super) const ROUTE: &str = "api/0/relays/projectconfigs/?version=3";

/// The first and the longest pause before asking again for a config that is being built.
pub(super) const PENDING_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PENDING_PAUSE: Duration = Duration::from_secs(2);

const SWEEP_INTERVAL: Duration = Duration::from_secs(30);

/// Compiling a config takes about as long as processing this many times its bytes.
const COMPILE_COST: usize = 16;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Response {
    configs: HashMap<String, Option<Box<RawValue>>>,
    pending: HashSet<String>,
    unchanged: HashSet<String>,
}

#[derive(Clone, Copy)]
enum Fetched {
    Settled,
    Pending,
    Failed,
}

/// A key, and the revision of the config that is held for it.
type Wanted = (ProjectKey, Option<String>);

/// A key that has had no usable answer.
struct Unanswered {
    tries: u32,
    due: Instant,
}

impl ConfigFetcher {
    pub async fn fetch_project_configs(self) {
        let mut unanswered = HashMap::<ProjectKey, Unanswered>::new();
        let mut next_sweep = Instant::now();
        loop {
            if Instant::now() >= next_sweep {
                next_sweep = Instant::now() + self.sweep().await;
            }
            if self.due_keys(&unanswered).is_empty() {
                let due = unanswered
                    .values()
                    .map(|key| key.due)
                    .fold(next_sweep, Instant::min);
                let _ =
                    tokio::time::timeout_at(due.into(), self.policies.has_wants.notified()).await;
                continue;
            }

            self.upstream.registered().await;
            tokio::time::sleep(self.config.get().cache.batch_interval.get()).await;
            for (key, fetched) in self.fetch(self.due_keys(&unanswered)).await {
                let tries = unanswered
                    .remove(&key)
                    .map_or(1, |key| key.tries.saturating_add(1));
                if let Some(backoff) = self.backoff_after(fetched) {
                    let due = Instant::now() + jitter(backoff.pause(tries));
                    unanswered.insert(key, Unanswered { tries, due });
                }
            }
        }
    }

    /// Forgets the configs that have expired. Returns the pause until the next sweep.
    async fn sweep(&self) -> Duration {
        let refresh_at = self
            .config
            .get()
            .cache
            .project_refresh_interval
            .map(|interval| interval.get());
        let expired = self.policies.expire(refresh_at, Instant::now());
        self.cache
            .update(
                expired
                    .into_iter()
                    .map(|key| (key.to_string(), None))
                    .collect(),
            )
            .await;
        refresh_at.map_or(SWEEP_INTERVAL, |age| (age / 10).max(PENDING_PAUSE))
    }

    fn due_keys(&self, unanswered: &HashMap<ProjectKey, Unanswered>) -> Vec<Wanted> {
        let now = Instant::now();
        let mut wanted = self.policies.wanted();
        wanted.retain(|(key, _)| unanswered.get(key).is_none_or(|key| key.due <= now));
        wanted
    }

    fn backoff_after(&self, fetched: Fetched) -> Option<Backoff> {
        let configured = Backoff::of(&self.config.get().http);
        match fetched {
            Fetched::Settled => None,
            Fetched::Pending => Some(Backoff {
                first: PENDING_PAUSE,
                longest: LONGEST_PENDING_PAUSE.min(configured.longest),
            }),
            Fetched::Failed => Some(configured),
        }
    }

    async fn fetch(&self, wanted: Vec<Wanted>) -> Vec<(ProjectKey, Fetched)> {
        let config = self.config.get();
        let batches = wanted.chunks(config.cache.batch_size.max(1));
        let requests: Vec<_> = batches
            .map(|batch| self.fetch_batch(batch.to_vec()))
            .collect();
        stream::iter(requests)
            .buffer_unordered(config.limits.max_concurrent_queries.max(1))
            .concat()
            .await
    }

    async fn fetch_batch(&self, batch: Vec<Wanted>) -> Vec<(ProjectKey, Fetched)> {
        let (keys, revisions): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let request = json!({
            "publicKeys": keys,
            "revisions": revisions,
            "fullConfig": self.config.get().cache.project_request_full_config,
            "noCache": false,
        });
        let mut response: Response = match self.upstream.query(ROUTE, &request).await {
            Ok(response) => response,
            Err(error) => {
                log_rate_limited!(
                    warn,
                    status = error.status_code(),
                    step = error.step(),
                    "cannot fetch project configs: {error}"
                );
                return keys.into_iter().map(|key| (key, Fetched::Failed)).collect();
            }
        };

        let size: usize = response
            .configs
            .values()
            .flatten()
            .map(|text| text.get().len())
            .sum();
        let this = self.clone();
        let (results, changes) = offload(size * COMPILE_COST, move || {
            let mut changes = Vec::new();
            let results = keys
                .into_iter()
                .map(|key| (key, this.install(key, &mut response, &mut changes)));
            (results.collect(), changes)
        })
        .await;
        self.cache.update(changes).await;
        results
    }

    /// Installs the config of one key, and adds to `changes` what the cache on disk has to learn.
    fn install(
        &self,
        key: ProjectKey,
        response: &mut Response,
        changes: &mut Vec<Change>,
    ) -> Fetched {
        let now = Some(Instant::now());
        let held = self.policies.held(key);
        if response.pending.contains(key.as_str()) {
            return Fetched::Pending;
        }
        if response.unchanged.contains(key.as_str()) {
            if held.is_none() {
                return Fetched::Pending;
            }
            self.policies.set_project(key, held, now);
            return Fetched::Settled;
        }

        let text = response.configs.remove(key.as_str()).flatten();
        let project = match text
            .as_ref()
            .map(|text| Project::compile(text.get()))
            .transpose()
        {
            Ok(project) => project.filter(|project| !project.is_disabled),
            Err(error) => {
                log_rate_limited!(
                    error,
                    "the config of key {key} cannot be used, so the last good one serves or its data waits: {error}"
                );
                return Fetched::Failed;
            }
        };
        if let Some(project) = &project {
            for fault in &project.faults {
                log_rate_limited!(
                    warn,
                    project = project.scoping.project_id,
                    "skipped in the config of key {key}: {fault}"
                );
            }
            changes.push((key.to_string(), text.map(|text| text.get().to_owned())));
        } else if held.is_some() {
            changes.push((key.to_string(), None));
        }
        self.policies.set_project(key, project.map(Arc::new), now);
        Fetched::Settled
    }
}
