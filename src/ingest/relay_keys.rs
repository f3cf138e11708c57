//! The public keys of downstream relays: those in the config, and those that the upstream tells of.

use std::collections::HashMap;
use std::time::Instant;

use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::config::{Config, KnownRelay};
use crate::upstream::{Backoff, SendError, Upstream, jitter};

const MAX_KNOWN_RELAYS: usize = 10_000;

#[derive(Default)]
pub(super) struct RelayKeys {
    answers: Mutex<HashMap<Uuid, Answer>>,
    /// This is held during a lookup, so that strangers cause one request at a time.
    lookup: tokio::sync::Mutex<()>,
}

/// What the upstream has said of one id.
struct Answer {
    relay: Option<KnownRelay>,
    expires_at: Instant,
}

#[derive(Debug, thiserror::Error)]
#[error("the relay's key cannot be looked up now")]
pub(super) struct LookupTimeout;

impl RelayKeys {
    /// Returns the relay of each id, or `None` for one that is unknown.
    pub async fn look_up(
        &self,
        ids: &[Uuid],
        config: &Config,
        upstream: &Upstream,
    ) -> Result<HashMap<Uuid, Option<KnownRelay>>, LookupTimeout> {
        let static_relays = &config.auth.static_relays;
        if upstream.credentials.is_some() {
            let dynamic: Vec<_> = ids
                .iter()
                .copied()
                .filter(|id| !static_relays.contains_key(id))
                .collect();
            let refresh = self.refresh(&dynamic, config, upstream);
            tokio::time::timeout(config.limits.query_timeout.get(), refresh)
                .await
                .map_err(|_| LookupTimeout)?;
        }
        let answers = self.answers.lock();
        let relay_of = |id| {
            static_relays
                .get(id)
                .or_else(|| answers.get(id)?.relay.as_ref())
        };
        Ok(ids.iter().map(|id| (*id, relay_of(id).cloned())).collect())
    }

    /// Returns once there is an answer for each id.
    async fn refresh(&self, ids: &[Uuid], config: &Config, upstream: &Upstream) {
        let backoff = Backoff {
            first: config.http.retry_delay.get() / 10,
            ..Backoff::of(&config.http)
        };
        let mut failures = 0;
        while !self.outdated(ids).is_empty() {
            let lookup = self.lookup.lock().await;
            upstream.registered().await;
            let has_fetched = self
                .fetch(self.outdated(ids), config, upstream)
                .await
                .is_ok();
            drop(lookup);
            // In an outage, a key that has expired is better than none.
            if has_fetched || ids.iter().all(|id| self.answers.lock().contains_key(id)) {
                return;
            }
            failures += 1;
            tokio::time::sleep(jitter(backoff.pause(failures))).await;
        }
    }

    fn outdated(&self, ids: &[Uuid]) -> Vec<Uuid> {
        let answers = self.answers.lock();
        let now = Instant::now();
        let is_outdated = |id: &Uuid| {
            answers
                .get(id)
                .is_none_or(|answer| answer.expires_at <= now)
        };
        ids.iter().copied().filter(is_outdated).collect()
    }

    async fn fetch(
        &self,
        ids: Vec<Uuid>,
        config: &Config,
        upstream: &Upstream,
    ) -> Result<(), SendError> {
        if ids.is_empty() {
            return Ok(());
        }
        let response: Value = upstream
            .query("api/0/relays/publickeys/", &json!({"relay_ids": ids}))
            .await?;
        let now = Instant::now();
        let mut answers = self.answers.lock();
        if answers.len() + ids.len() > MAX_KNOWN_RELAYS {
            answers.retain(|_, answer| answer.relay.is_some() && now < answer.expires_at);
        }
        for id in ids {
            let relay = relay_in(&response, &id.to_string());
            let life = if relay.is_some() {
                config.cache.relay_expiry
            } else {
                config.cache.miss_expiry
            };
            answers.insert(
                id,
                Answer {
                    relay,
                    expires_at: now + life.get(),
                },
            );
        }
        Ok(())
    }
}

/// Reads a relay from the upstream's answer, in its current or its older form.
fn relay_in(response: &Value, id: &str) -> Option<KnownRelay> {
    let older_form = || KnownRelay::deserialize(json!({"publicKey": response["public_keys"][id]}));
    KnownRelay::deserialize(&response["relays"][id])
        .or_else(|_| older_form())
        .ok()
}
