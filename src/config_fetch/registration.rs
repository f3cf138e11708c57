//! Registers this relay with its upstream.

use serde::Deserialize;
use serde_json::{Value, json};

use super::ConfigFetcher;
use super::cache::REGISTRATION;
use crate::log_limit::log_rate_limited;
use crate::protocol::PROTOCOL_VERSION;
use crate::upstream::{Backoff, SendError, Upstream, jitter};

#[derive(Debug, thiserror::Error)]
#[error("{0}; {advice}", advice = self.advice())]
pub(crate) struct RegisterError(#[from] SendError);

impl RegisterError {
    fn advice(&self) -> &'static str {
        const NO_RELAY_ROUTES: &str = "this backend does not serve `/api/0/relays/`, as GlitchTip and Bugsink \
            do not; set `relay.mode: proxy` and use local rules";
        match (&self.0, self.0.status_code()) {
            (SendError::Unreadable(_), _) | (_, Some(404 | 405)) => NO_RELAY_ROUTES,
            (SendError::Status(_, body), _) if body.contains("CSRF") => NO_RELAY_ROUTES,
            (_, Some(401 | 403)) => {
                "add this relay's public key to the organisation's trusted relays, and check this \
                 machine's clock"
            }
            _ => "check `relay.upstream` and the network",
        }
    }

    /// Returns whether Sentry itself has refused the credentials. Any other answer may come from a
    /// gateway whose backend is away.
    fn is_refusal(&self) -> bool {
        matches!(self.0.status_code(), Some(400 | 401 | 403))
    }

    fn is_order_to_stop(&self) -> bool {
        let SendError::Status(status, body) = &self.0 else {
            return false;
        };
        *status == http::StatusCode::FORBIDDEN
            && body.replace(' ', "").contains(r#""relay":"stop""#)
    }
}

/// Answers one challenge.
pub(crate) async fn register(upstream: &Upstream) -> Result<(), RegisterError> {
    #[derive(Deserialize)]
    struct Challenge {
        token: String,
    }
    let id = upstream.credentials.as_ref().map(|own| own.id);
    let public_key = upstream.credentials.as_ref().map(|own| own.public_key);

    let request = json!({"relay_id": id, "public_key": public_key, "version": PROTOCOL_VERSION});
    let Challenge { token } = upstream
        .query("api/0/relays/register/challenge/", &request)
        .await?;
    let response = json!({"relay_id": id, "token": token, "version": PROTOCOL_VERSION});
    upstream
        .query::<Value>("api/0/relays/register/response/", &response)
        .await?;
    Ok(())
}

impl ConfigFetcher {
    /// Returns what the cache keeps of a registration.
    fn identity(&self) -> String {
        let credentials = self.upstream.credentials.as_ref();
        json!(credentials.map(|own| json!({"id": own.id, "public_key": own.public_key})))
            .to_string()
    }

    /// Restores the last run's configs, and its registration if the credentials are the same.
    pub fn restore(&self) {
        self.cache.restore_configs(&self.policies);
        if self
            .cache
            .get(REGISTRATION)
            .is_some_and(|stored| stored.get() == self.identity())
        {
            self.upstream.set_registered(true);
        }
    }

    /// Registers, and again at intervals, for as long as the task lives.
    pub async fn stay_registered(self) {
        let mut failures = 0;
        loop {
            let result = register(&self.upstream).await;
            let http = &self.config.get().http;
            let pause = match result {
                Ok(()) => {
                    self.note_success().await;
                    failures = 0;
                    http.auth_interval
                        .map(|interval| interval.get())
                        .filter(|pause| !pause.is_zero())
                }
                Err(error) => {
                    self.note_failure(&error).await;
                    failures += 1;
                    (!error.is_order_to_stop()).then(|| jitter(Backoff::of(http).pause(failures)))
                }
            };
            let _ = tokio::time::timeout(
                pause.unwrap_or(std::time::Duration::MAX),
                self.upstream.has_moved.notified(),
            )
            .await;
        }
    }

    async fn note_success(&self) {
        let was_registered = self.upstream.set_registered(true);
        if !was_registered {
            tracing::info!("registered with {}", self.upstream.client().url());
        }
        self.cache
            .update(vec![(REGISTRATION.into(), Some(self.identity()))])
            .await;
    }

    async fn note_failure(&self, error: &RegisterError) {
        log_rate_limited!(
            error,
            status = error.0.status_code(),
            step = error.0.step(),
            "cannot register with {}: {error}",
            self.upstream.client().url()
        );
        // Without a registration, data waits in the queue.
        if error.is_refusal() {
            self.upstream.set_registered(false);
            self.cache.update(vec![(REGISTRATION.into(), None)]).await;
        }
        if error.is_order_to_stop() {
            tracing::error!(
                "the upstream has told this relay to stop registering; restart it once that is resolved"
            );
        }
    }
}
