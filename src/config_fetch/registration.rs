//! Registers this relay with its upstream.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};

use super::Cache;
use super::cache::REGISTRATION;
use crate::intake::Intake;
use crate::ledger::log_rate_limited;
use crate::protocol::PROTOCOL_VERSION;
use crate::upstream::{Failure, Upstream, backoff};

pub(super) fn identity(upstream: &Upstream) -> String {
    json!(
        upstream
            .credentials
            .as_ref()
            .map(|own| json!({"id": own.id, "public_key": own.public_key}))
    )
    .to_string()
}

/// Answers one challenge. A failure comes with advice.
pub(crate) async fn register(upstream: &Upstream) -> Result<(), (Failure, &'static str)> {
    #[derive(Deserialize)]
    struct Challenge {
        token: String,
    }
    let (id, public_key) = upstream
        .credentials
        .as_ref()
        .map(|own| (own.id, own.public_key))
        .unzip();
    let exchange = async {
        let request =
            json!({"relay_id": id, "public_key": public_key, "version": PROTOCOL_VERSION});
        let Challenge { token } = upstream
            .query("api/0/relays/register/challenge/", &request)
            .await?;
        let response = json!({"relay_id": id, "token": token, "version": PROTOCOL_VERSION});
        upstream
            .query::<Value>("api/0/relays/register/response/", &response)
            .await
            .map(drop)
    };
    exchange.await.map_err(|failure| {
        let advice = match &failure {
            Failure::Status(status, body) if matches!(status.as_u16(), 404 | 405) || body.contains("CSRF") => {
                NO_RELAY_ROUTES
            }
            Failure::Unreadable(_) => NO_RELAY_ROUTES,
            Failure::Status(status, _) if matches!(status.as_u16(), 401 | 403) => {
                "add this relay's public key to the organisation's trusted relays, and check this machine's clock"
            }
            _ => "check `relay.upstream` and the network",
        };
        (failure, advice)
    })
}

const NO_RELAY_ROUTES: &str = "this backend does not serve `/api/0/relays/`, as GlitchTip and Bugsink do not; set `relay.mode: proxy` and use local rules";

pub(crate) async fn stay_registered(intake: Arc<Intake>, cache: Cache) {
    let upstream = &intake.upstream;
    let http = &intake.config.http;
    let mut failures = 0;
    loop {
        match register(upstream).await {
            Ok(()) => {
                if !upstream.is_registered.send_replace(true) {
                    tracing::info!("registered with {}", upstream.url);
                }
                cache
                    .update(vec![(REGISTRATION.into(), Some(identity(upstream)))])
                    .await;
                let Some(interval) = http.auth_interval.filter(|interval| interval.0 > 0) else {
                    return;
                };
                failures = 0;
                tokio::time::sleep(interval.get()).await;
            }
            Err((failure, advice)) => {
                log_rate_limited!(
                    error,
                    "cannot register with {}: {failure}; {advice}",
                    upstream.url
                );
                // Only a refusal ends a registration. While it lasts, data waits in the queue.
                if matches!(&failure, Failure::Status(status, _) if status.is_client_error() && status.as_u16() != 429)
                {
                    upstream.is_registered.send_replace(false);
                    cache.update(vec![(REGISTRATION.into(), None)]).await;
                }
                if matches!(&failure, Failure::Status(status, body) if status.as_u16() == 403 && body.replace(' ', "").contains(r#""relay":"stop""#))
                {
                    return tracing::error!(
                        "the upstream has told this relay to stop registering; restart it once that is resolved"
                    );
                }
                failures += 1;
                tokio::time::sleep(backoff(
                    failures,
                    http.retry_delay.get(),
                    http.max_retry_interval.get(),
                ))
                .await;
            }
        }
    }
}
