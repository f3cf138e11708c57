//! The public keys of downstream relays: those in the config, and those that the upstream tells of.

use std::collections::HashMap;
use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::ApiError;
use crate::config::KnownRelay;
use crate::intake::Intake;
use crate::upstream::backoff;

const MAX_KNOWN_RELAYS: usize = 10_000;

#[derive(Default)]
pub(super) struct Directory {
    /// Each answer of the upstream, until it expires.
    known: Mutex<HashMap<Uuid, (Option<KnownRelay>, Instant)>>,
    /// Held during a lookup, so that strangers cause one request at a time.
    turn: tokio::sync::Mutex<()>,
}

impl Directory {
    pub async fn look_up(
        &self,
        intake: &Intake,
        ids: &[Uuid],
    ) -> Result<HashMap<Uuid, Option<KnownRelay>>, ApiError> {
        let config = &intake.config;
        let held = |id: &Uuid, at: Option<Instant>| match config.auth.static_relays.get(id) {
            None if intake.upstream.credentials.is_some() => self
                .known
                .lock()
                .get(id)
                .filter(|(_, until)| at < Some(*until))
                .map(|(relay, _)| relay.clone()),
            fixed => Some(fixed.cloned()),
        };
        let missing = || {
            ids.iter()
                .filter(|id| held(id, Some(Instant::now())).is_none())
                .copied()
                .collect::<Vec<_>>()
        };
        let ask = async {
            for attempt in 1.. {
                let turn = if missing().is_empty() {
                    break;
                } else {
                    self.turn.lock().await
                };
                intake.upstream.registered().await;
                // In an outage, a key that has expired is better than none.
                if self.fetch(intake, missing()).await
                    || ids.iter().all(|id| held(id, None).is_some())
                {
                    break;
                }
                drop(turn);
                tokio::time::sleep(backoff(
                    attempt,
                    config.http.retry_delay.get() / 10,
                    config.http.max_retry_interval.get(),
                ))
                .await;
            }
        };
        let unavailable = |_| {
            ApiError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the relay's key cannot be looked up now",
            )
        };
        tokio::time::timeout(config.limits.query_timeout.get(), ask)
            .await
            .map_err(unavailable)?;
        Ok(ids
            .iter()
            .map(|id| (*id, held(id, None).flatten()))
            .collect())
    }

    async fn fetch(&self, intake: &Intake, ids: Vec<Uuid>) -> bool {
        if ids.is_empty() {
            return true;
        }
        let Ok(answer) = intake
            .upstream
            .query::<Value>("api/0/relays/publickeys/", &json!({"relay_ids": ids}))
            .await
        else {
            return false;
        };
        let mut known = self.known.lock();
        let cache = &intake.config.cache;
        if known.len() + ids.len() > MAX_KNOWN_RELAYS {
            known.retain(|_, (relay, until)| relay.is_some() && Instant::now() < *until);
        }
        for id in ids {
            let older_form = json!({"publicKey": answer["public_keys"][id.to_string()]});
            let relay = [&answer["relays"][id.to_string()], &older_form]
                .into_iter()
                .find_map(|entry| KnownRelay::deserialize(entry).ok());
            let life = if relay.is_some() {
                cache.relay_expiry
            } else {
                cache.miss_expiry
            };
            known.insert(id, (relay, Instant::now() + life.get()));
        }
        true
    }
}
