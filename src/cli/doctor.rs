//! `baton doctor`: each step that data takes, checked in turn, with the fix for what fails.

use std::time::{Duration, SystemTime};

use anyhow::{anyhow, bail, ensure};
use http::Method;

use super::say;
use super::watch::{AdminAddress, own_listener, text};
use crate::config::{ConfigSource, Mode, Setup, Storage};
use crate::protocol::auth::Dsn;
use crate::protocol::{Envelope, Item, random_uuid, time};
use crate::queue::OpenQueueError;
use crate::upstream::{SendError, Upstream};

/// Sentry refuses a registration that is signed longer ago than this.
const MAX_SKEW_SECONDS: f64 = 30.0;

#[derive(clap::Args)]
pub(super) struct Doctor {
    /// Also send a test event for this DSN through the running Baton, and follow it
    #[arg(long)]
    dsn: Option<Dsn>,
}

/// Prints a finding, and returns whether it is good.
fn report(step: &str, finding: anyhow::Result<String>) -> anyhow::Result<bool> {
    match &finding {
        Ok(detail) => say!("ok    {step:<13}{detail}"),
        Err(error) => say!("FAIL  {step:<13}{error:#}"),
    }
    Ok(finding.is_ok())
}

impl Doctor {
    pub async fn run(self, setup: &Setup) -> anyhow::Result<()> {
        let checked = super::config::check(setup);
        let warnings = checked
            .as_ref()
            .map_or(&setup.warnings, |checked| &checked.warnings)
            .clone();
        let mut is_well = report(
            "config",
            checked.map(|checked| format!("{}; {}", checked.summary, checked.scrubbing)),
        )?;
        for warning in warnings {
            say!("warn  {:<13}{warning}", "config");
        }
        is_well &= report("queue", check_queue(setup))?;
        if setup.source != ConfigSource::Standalone
            && let Ok(upstream) = Upstream::new(setup)
        {
            is_well &= check_upstream(setup, &upstream).await?;
        }
        is_well &= check_running(setup).await?;
        if let Some(dsn) = &self.dsn {
            is_well &= report("test event", follow_event(setup, dsn).await)?;
        }
        ensure!(is_well, "some checks failed");
        Ok(())
    }
}

/// Asks the running Baton how it is. That none is running is no failure, but is said.
async fn check_running(setup: &Setup) -> anyhow::Result<bool> {
    const STEP: &str = "running";

    let (client, url) = own_listener(setup, setup.internal_address().unwrap_or(setup.address()))?;
    let request = client
        .get(format!("{url}/api/relay/healthcheck/ready/"))
        .timeout(Duration::from_secs(5));
    let Ok(response) = request.send().await else {
        say!("warn  {STEP:<13}no Baton answers at {url}, so only the config was checked");
        return Ok(true);
    };
    let status = AdminAddress::configured()
        .json(setup, "/api/status")
        .await
        .unwrap_or_default();
    let problems: Vec<_> = status["problems"]
        .as_array()
        .into_iter()
        .flatten()
        .map(text)
        .collect();
    let finding = if !problems.is_empty() {
        Err(anyhow!("{}", problems.join("; ")))
    } else if response.status().is_success() {
        Ok(format!("the Baton at {url} is ready"))
    } else {
        Err(anyhow!("the Baton at {url} is not ready; its log says why"))
    };
    report(STEP, finding)
}

/// Posts an empty envelope without a key. A backend refuses that, and stores nothing.
async fn check_route(upstream: &Upstream) -> anyhow::Result<String> {
    let client = upstream.client();
    let request = || client.request(Method::POST, "api/1/envelope/");
    let response = client.send(request, &"{}\n".into()).await?;
    let status = response.status();
    if status.is_redirection() {
        let target = response
            .headers()
            .get("location")
            .and_then(|target| target.to_str().ok());
        bail!(
            "the upstream redirects to {}; set `relay.upstream` to that server",
            target.unwrap_or("another place")
        );
    }
    ensure!(
        !matches!(status.as_u16(), 502..=504),
        "the upstream answers {status}; the backend behind it seems to be down"
    );
    Ok("the upstream answers on the route of envelopes".into())
}

fn check_queue(setup: &Setup) -> anyhow::Result<String> {
    if setup.config.queue.kafka.brokers.is_some() || setup.config.queue.storage == Storage::Memory {
        return Ok("not on this machine's disk".into());
    }
    match crate::app::open_store(setup) {
        Ok((store, _)) if store.size() >= store.max_bytes() => {
            bail!("it is full; raise `spool.envelopes.max_disk_size`, or mend delivery")
        }
        Ok((store, folder)) => Ok(format!(
            "{} can be written, and holds {} bytes",
            folder.display(),
            store.size()
        )),
        Err(error) => match error.downcast_ref() {
            Some(OpenQueueError::Locked { dir }) => {
                Ok(format!("{} is in use by a running Baton", dir.display()))
            }
            _ => Err(error),
        },
    }
}

async fn check_upstream(setup: &Setup, upstream: &Upstream) -> anyhow::Result<bool> {
    let client = upstream.client();
    let request = || client.request(Method::GET, "api/0/relays/live/");
    let response = match client.send(request, &bytes::Bytes::new()).await {
        Ok(response) => response,
        Err(failure) => {
            let fix = match failure {
                SendError::Dns(_) => {
                    "check the name in `relay.upstream`, and this machine's resolver"
                }
                SendError::Tls(_) => {
                    "for a private CA set `http.ca_cert`; if the server wants a client certificate, `http.client_cert`"
                }
                _ => "check the port, the firewall, and HTTPS_PROXY",
            };
            return report(
                failure.step(),
                Err(anyhow!("{}: {failure}; {fix}", client.url())),
            );
        }
    };
    let peer = response
        .remote_addr()
        .map(|address| address.to_string())
        .unwrap_or_default();
    report(
        "dns",
        Ok(format!("{} is reached through {peer}", client.url())),
    )?;
    report(
        "tls",
        Ok(if client.url().scheme() == "https" {
            "the certificate is trusted"
        } else {
            "not used: data travels in the clear"
        }
        .into()),
    )?;

    let date = response
        .headers()
        .get("date")
        .and_then(|date| chrono::DateTime::parse_from_rfc2822(date.to_str().ok()?).ok());
    let mut is_well = report(
        "clock",
        match date.map(|date| time::seconds(SystemTime::now()) - date.timestamp() as f64) {
            Some(skew) if skew.abs() > MAX_SKEW_SECONDS => Err(anyhow!(
                "it is {skew:+.0} s off the upstream's; set it by NTP"
            )),
            Some(_) => Ok("it agrees with the upstream's".into()),
            None => Ok("the upstream does not tell its time".into()),
        },
    )?;
    is_well &= report("route", check_route(upstream).await)?;
    if setup.config.relay.mode == Mode::Managed && upstream.credentials.is_some() {
        let registered = crate::config_fetch::register(upstream)
            .await
            .map_err(anyhow::Error::from);
        is_well &= report(
            "registration",
            registered.map(|()| "the upstream accepts these credentials".into()),
        )?;
    }
    Ok(is_well)
}

async fn follow_event(setup: &Setup, dsn: &Dsn) -> anyhow::Result<String> {
    let id = random_uuid();
    let (client, url) = own_listener(setup, setup.address())?;
    let mut envelope = Envelope::of(vec![Item::new(
        "event",
        r#"{"level":"info","message":"A test event from baton doctor"}"#,
    )]);
    envelope.set_event_id(id);
    let request = client
        .post(format!(
            "{url}/api/{}/envelope/?sentry_key={}",
            dsn.project_id, dsn.key
        ))
        .timeout(Duration::from_secs(10));
    let response = request
        .body(envelope.to_vec())
        .send()
        .await
        .map_err(|error| anyhow!("{url}: {}; start `baton run` first", SendError::from(error)))?;
    if let status @ (..200 | 300..) = response.status().as_u16() {
        let body = response.bytes().await?;
        bail!(
            "Baton answered {status} {}; check the DSN's key and project, and that the project trusts this relay",
            String::from_utf8_lossy(&body)
        );
    }
    let mut entry = serde_json::Value::Null;
    for _ in 0..50 {
        entry = AdminAddress::configured()
            .json(setup, &format!("/api/events/{id}"))
            .await
            .map_err(|error| anyhow!("it was accepted, but cannot be followed: {error}"))?;
        if !matches!(entry["fate"].as_str(), Some("queued" | "waiting")) {
            break;
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    let [fate, reason, rule, reply] =
        ["fate", "reason", "rule", "reply"].map(|name| text(&entry[name]));
    match fate.as_str() {
        "delivered" => Ok(format!("{} was delivered", id.simple())),
        "waiting" => {
            bail!("it waits for its project's config; see the registration above, and Baton's log")
        }
        "queued" | "retrying" => {
            bail!("it is not delivered yet: {reply}; see the checks of the upstream above")
        }
        _ if !rule.is_empty() => {
            bail!("it was {fate} by the rule {rule}; change that rule if this is not meant")
        }
        _ => bail!(
            "it ended as {fate} ({reason}) {reply}; check the DSN's key and project, and that the project trusts this relay"
        ),
    }
}
