//! Fetches the global config at intervals.

use std::sync::atomic::Ordering::Relaxed;

use serde::Deserialize;
use serde_json::{Value, json};

use super::ConfigFetcher;
use super::cache::GLOBAL;
use super::projects::{PENDING_PAUSE, ROUTE};
use crate::log_limit::log_rate_limited;
use crate::policy::Global;
use crate::upstream::{Backoff, jitter};

/// After this many answers without a global config, the log says that envelopes wait for it.
const QUIET_MISSES: u32 = 20;

#[derive(Deserialize)]
struct Response {
    global: Option<Value>,
    /// Relays spell the status in one way, and Sentry in the other.
    #[serde(rename = "globalStatus")]
    relay_status: Option<String>,
    global_status: Option<String>,
}

impl Response {
    fn into_ready(self) -> Option<Value> {
        match self.relay_status.or(self.global_status).as_deref() {
            None | Some("ready") => self.global,
            Some(_) => None,
        }
    }
}

impl ConfigFetcher {
    pub async fn fetch_global_config(self) {
        let request = json!({"global": true, "publicKeys": []});
        let mut misses = 0;
        loop {
            self.upstream.registered().await;
            let response = self.upstream.query::<Response>(ROUTE, &request).await;
            self.policies.is_cut_off.store(response.is_err(), Relaxed);
            match response.map(Response::into_ready) {
                Ok(Some(source)) => self.install_global(source).await,
                Ok(None) if misses > QUIET_MISSES => {
                    log_rate_limited!(
                        warn,
                        "the upstream has sent no global config yet; envelopes wait for it"
                    );
                }
                Ok(None) => {}
                Err(error) => log_rate_limited!(
                    warn,
                    status = error.status_code(),
                    step = error.step(),
                    "cannot fetch the global config: {error}"
                ),
            }

            let config = self.config.get();
            let mut pause = config
                .cache
                .global_config_fetch_interval
                .get()
                .max(PENDING_PAUSE);
            if self.policies.global().is_none() {
                misses += 1;
                let longest = pause.min(config.http.max_retry_interval.get());
                pause = jitter(
                    Backoff {
                        first: PENDING_PAUSE,
                        longest,
                    }
                    .pause(misses),
                );
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn install_global(&self, source: Value) {
        let text = source.to_string();
        let global = Global::compile(source);
        if self
            .policies
            .global()
            .is_some_and(|old| old.source == global.source)
        {
            return;
        }
        for fault in &global.faults {
            log_rate_limited!(warn, "global config: {fault}");
        }
        self.policies.set_global(global);
        self.cache.update(vec![(GLOBAL.into(), Some(text))]).await;
    }
}
