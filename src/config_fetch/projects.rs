//! Fetches project configs as they are asked for, and the global config at intervals.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::stream::{self, StreamExt};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::Cache;
use super::cache::{Change, GLOBAL};
use crate::intake::{Intake, offload};
use crate::ledger::log_rate_limited;
use crate::policy::{Global, Project};
use crate::protocol::ProjectKey;
use crate::upstream::{Failure, backoff};

const ROUTE: &str = "api/0/relays/projectconfigs/?version=3";
const PENDING_PAUSE: Duration = Duration::from_millis(100);

#[derive(Deserialize)]
struct Answer {
    #[serde(default)]
    configs: HashMap<String, Option<Box<RawValue>>>,
    #[serde(default)]
    pending: HashSet<String>,
    #[serde(default)]
    unchanged: HashSet<String>,
    global: Option<Value>,
    #[serde(rename = "globalStatus")]
    relay_status: Option<String>,
    global_status: Option<String>,
}

pub(crate) async fn fetch_global_config(intake: Arc<Intake>, cache: Cache) {
    let http = &intake.config.http;
    let interval = intake
        .config
        .cache
        .global_config_fetch_interval
        .get()
        .max(PENDING_PAUSE);
    let mut misses = 0;
    loop {
        intake.upstream.registered().await;
        let answer = intake
            .upstream
            .query::<Answer>(ROUTE, &json!({"global": true, "publicKeys": []}))
            .await;
        intake.policies.is_cut_off.store(answer.is_err(), Relaxed);
        match answer {
            Ok(Answer {
                global: Some(source),
                relay_status,
                global_status,
                ..
            }) if relay_status
                .as_ref()
                .or(global_status.as_ref())
                .is_none_or(|status| status == "ready") =>
            {
                let text = source.to_string();
                let global = Global::compile(source);
                if intake
                    .policies
                    .global()
                    .is_none_or(|old| old.source != global.source)
                {
                    for fault in &global.faults {
                        log_rate_limited!(warn, "global config: {fault}");
                    }
                    intake.policies.set_global(global);
                    cache.update(vec![(GLOBAL.into(), Some(text))]).await;
                }
            }
            Ok(_) if misses > 20 => {
                log_rate_limited!(
                    warn,
                    "the upstream has sent no global config yet; envelopes wait for it"
                )
            }
            Ok(_) => {}
            Err(failure) => log_rate_limited!(warn, "cannot fetch the global config: {failure}"),
        }
        misses = if intake.policies.global().is_some() {
            0
        } else {
            misses + 1
        };
        tokio::time::sleep(if misses == 0 {
            interval
        } else {
            backoff(
                misses,
                PENDING_PAUSE,
                interval.min(http.max_retry_interval.get()),
            )
        })
        .await;
    }
}

pub(crate) async fn fetch_project_configs(intake: Arc<Intake>, cache: Cache) {
    let config = &intake.config;
    let policies = &intake.policies;
    let refresh_at = config
        .cache
        .project_refresh_interval
        .map(|interval| interval.get());
    let sweep_every =
        refresh_at.map_or(Duration::from_secs(30), |age| (age / 10).max(PENDING_PAUSE));
    // For each key that has had no usable answer: how often, and when to ask again.
    let mut unanswered = HashMap::<ProjectKey, (u32, Instant)>::new();
    let mut sweep_at = Instant::now();
    loop {
        let now = Instant::now();
        if now >= sweep_at {
            sweep_at = now + sweep_every;
            cache
                .update(
                    policies
                        .expire(refresh_at, now)
                        .into_iter()
                        .map(|key| (key.to_string(), None))
                        .collect(),
                )
                .await;
        }
        if policies
            .wanted()
            .iter()
            .all(|(key, _)| unanswered.get(key).is_some_and(|(_, due)| now < *due))
        {
            let due = unanswered
                .values()
                .map(|(_, due)| *due)
                .fold(sweep_at, Instant::min);
            let _ = tokio::time::timeout_at(due.into(), policies.has_wants.notified()).await;
            continue;
        }
        intake.upstream.registered().await;
        tokio::time::sleep(config.cache.batch_interval.get()).await;

        let mut wanted = policies.wanted();
        wanted.retain(|(key, _)| {
            unanswered
                .get(key)
                .is_none_or(|(_, due)| *due <= Instant::now())
        });
        let batches: Vec<_> = wanted
            .chunks(config.cache.batch_size.max(1))
            .map(|batch| fetch_batch(&intake, &cache, batch.to_vec()))
            .collect();
        let results: Vec<_> = stream::iter(batches)
            .buffer_unordered(config.limits.max_concurrent_queries.max(1))
            .concat()
            .await;
        for (key, result) in results {
            let (first, most) = match result {
                Fetched::Settled => {
                    unanswered.remove(&key);
                    continue;
                }
                Fetched::Pending => (
                    PENDING_PAUSE,
                    Duration::from_secs(2).min(config.http.max_retry_interval.get()),
                ),
                Fetched::Failed => (
                    config.http.retry_delay.get(),
                    config.http.max_retry_interval.get(),
                ),
            };
            let tries = unanswered
                .get(&key)
                .map_or(1, |(tries, _)| tries.saturating_add(1));
            unanswered.insert(key, (tries, Instant::now() + backoff(tries, first, most)));
        }
    }
}

enum Fetched {
    Settled,
    Pending,
    Failed,
}

async fn fetch_batch(
    intake: &Arc<Intake>,
    cache: &Cache,
    batch: Vec<(ProjectKey, Option<String>)>,
) -> Vec<(ProjectKey, Fetched)> {
    let (keys, revisions): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
    let request = json!({"publicKeys": keys, "revisions": revisions, "fullConfig": intake.config.cache.project_request_full_config, "noCache": false});
    let (answer, intake): (Result<Answer, Failure>, _) =
        (intake.upstream.query(ROUTE, &request).await, intake.clone());
    let mut answer = match answer {
        Ok(answer) => answer,
        Err(failure) => {
            log_rate_limited!(warn, "cannot fetch project configs: {failure}");
            return keys.into_iter().map(|key| (key, Fetched::Failed)).collect();
        }
    };
    let size = answer
        .configs
        .values()
        .flatten()
        .map(|text| text.get().len() * 16)
        .sum();
    let install_all = move || {
        let mut changes = Vec::new();
        (
            keys.into_iter()
                .map(|key| (key, install(&intake, key, &mut answer, &mut changes)))
                .collect(),
            changes,
        )
    };
    let (results, changes) = offload(size, install_all).await;
    cache.update(changes).await;
    results
}

/// Adds to `changes` what the cache on disk has to learn.
fn install(
    intake: &Intake,
    key: ProjectKey,
    answer: &mut Answer,
    changes: &mut Vec<Change>,
) -> Fetched {
    let policies = &intake.policies;
    let now = Some(Instant::now());
    if answer.pending.contains(key.as_str()) {
        return Fetched::Pending;
    }
    if answer.unchanged.contains(key.as_str()) {
        let Some(held) = policies.held(key) else {
            return Fetched::Pending;
        };
        policies.set_project(key, Some(held), now);
        return Fetched::Settled;
    }
    let text = answer.configs.remove(key.as_str()).flatten();
    match text
        .as_ref()
        .map(|text| Project::compile(text.get()))
        .transpose()
    {
        Ok(project) => {
            let project = project.filter(|project| !project.is_disabled);
            for fault in project.iter().flat_map(|project| &project.faults) {
                log_rate_limited!(warn, "skipped in the config of key {key}: {fault}");
            }
            if project.is_some() || policies.held(key).is_some() {
                let text = text
                    .filter(|_| project.is_some())
                    .map(|text| Box::<str>::from(text).into());
                changes.push((key.to_string(), text));
            }
            policies.set_project(key, project.map(Arc::new), now);
            Fetched::Settled
        }
        Err(fault) => {
            log_rate_limited!(
                error,
                "the config of key {key} cannot be used, so the last good one serves or its data waits: {fault}"
            );
            Fetched::Failed
        }
    }
}
