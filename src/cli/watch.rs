//! Commands that ask a running Baton: `status`, `tail` and `healthcheck`.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use serde_json::Value;

use super::say;
use crate::config::{Setup, reachable};
use crate::protocol::time;
use crate::upstream::SendError;

#[derive(clap::Args)]
pub(super) struct AdminAddress {
    /// The admin listener [default: admin.listen]
    #[arg(long, value_name = "IP:PORT")]
    addr: Option<SocketAddr>,
}

impl AdminAddress {
    pub fn configured() -> Self {
        Self { addr: None }
    }

    pub async fn get(&self, setup: &Setup, target: &str) -> anyhow::Result<reqwest::Response> {
        let address = self.addr.or(setup.config.admin.listen).context(
            "there is no admin listener; set `admin.listen: 127.0.0.1:3001` and restart",
        )?;
        let mut request = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .read_timeout(Duration::from_secs(30))
            .build()?
            .get(format!("http://{}{target}", reachable(address)));
        if let Some(token) = &setup.config.admin.token {
            request = request.bearer_auth(&token.0);
        }
        let response = request.send().await.map_err(|error| {
            anyhow!("no Baton answers at {address}: {}", SendError::from(error))
        })?;
        match response.status() {
            status if status.is_success() => Ok(response),
            status => Err(SendError::status(status, &response.bytes().await?).into()),
        }
    }

    pub async fn json(&self, setup: &Setup, target: &str) -> anyhow::Result<Value> {
        Ok(serde_json::from_slice(
            &self.get(setup, target).await?.bytes().await?,
        )?)
    }
}

pub(super) fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

#[derive(clap::Args)]
pub(super) struct Status {
    #[command(flatten)]
    admin: AdminAddress,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub async fn run(self, setup: &Setup) -> anyhow::Result<()> {
        let status = self.admin.json(setup, "/api/status").await?;
        if self.json {
            return Ok(say!("{status}"));
        }
        let is_ready = status["faults"]
            .as_object()
            .is_none_or(|faults| faults.is_empty());
        let health = if is_ready { "ready" } else { "NOT READY" };
        say!(
            "Baton {}, {} mode, up {} s, {health}",
            text(&status["version"]),
            text(&status["mode"]),
            status["uptime_seconds"]
        );
        for problem in status["problems"].as_array().into_iter().flatten() {
            say!("problem: {}", text(problem));
        }
        if let Some(queue) = status["queue"].as_object() {
            say!(
                "queue: {} of {} bytes",
                queue["bytes"],
                queue["limit_bytes"]
            );
        }
        for to in status["destinations"].as_array().into_iter().flatten() {
            let state = if to["is_up"] == true { "up" } else { "DOWN" };
            say!(
                "{} {}: {state}, {} bytes behind  {}",
                text(&to["name"]),
                text(&to["address"]),
                to["backlog_bytes"],
                text(&to["last_error"])
            );
        }
        say!("");
        say!("{:<18}{:<14}{:>12}  reason", "category", "fate", "count");
        for row in status["settled"].as_array().into_iter().flatten() {
            say!(
                "{:<18}{:<14}{:>12}  {}",
                text(&row["category"]),
                text(&row["fate"]),
                text(&row["count"]),
                text(&row["reason"])
            );
        }
        for (position, row) in status["findings"]
            .as_array()
            .into_iter()
            .flatten()
            .enumerate()
        {
            if position == 0 {
                say!("");
                say!("{:<18}{:<14}{:>12}  path", "found", "in", "count");
            }
            let [detector, item_type, count, path] =
                ["detector", "item_type", "count", "path"].map(|name| text(&row[name]));
            say!("{detector:<18}{item_type:<14}{count:>12}  {path}");
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(super) struct Tail {
    #[command(flatten)]
    admin: AdminAddress,
    /// Only this project
    #[arg(long, value_name = "ID")]
    project: Option<u64>,
    /// Only this category, such as error
    #[arg(long, value_parser = crate::protocol::Category::ALL.iter().map(|category| category.name()).collect::<Vec<_>>(), hide_possible_values = true)]
    category: Option<String>,
    /// Only this fate
    #[arg(long, value_parser = ["delivered", "filtered", "sampled", "throttled", "rate_limited", "invalid", "refused", "expired", "aggregated", "retrying"])]
    fate: Option<String>,
    /// Print one line of JSON for each
    #[arg(long)]
    json: bool,
}

impl Tail {
    pub async fn run(self, setup: &Setup) -> anyhow::Result<()> {
        let wanted = [
            ("project", self.project.map(|id| id.to_string())),
            ("category", self.category),
            ("fate", self.fate),
        ];
        let query: Vec<_> = wanted
            .into_iter()
            .filter_map(|(name, value)| Some(format!("{name}={}", value?)))
            .collect();
        let mut response = self
            .admin
            .get(setup, &format!("/api/tail?{}", query.join("&")))
            .await?;
        let mut pending = Vec::new();
        while let Some(chunk) = response
            .chunk()
            .await
            .context("the connection to Baton ended")?
        {
            pending.extend_from_slice(&chunk);
            let whole: Vec<_> = pending
                .drain(..memchr::memrchr(b'\n', &pending).map_or(0, |at| at + 1))
                .collect();
            for entry in serde_json::Deserializer::from_slice(&whole)
                .into_iter::<Value>()
                .flatten()
            {
                if self.json {
                    say!("{entry}");
                } else {
                    say!("{}", line_of(&entry));
                }
            }
        }
        Ok(())
    }
}

/// Returns one entry of the tail as people read it.
fn line_of(entry: &Value) -> String {
    let Some(millis) = entry["time_ms"].as_u64() else {
        return format!("... {} entries went by too fast", entry["missed"]);
    };
    let at = chrono::DateTime::<chrono::Utc>::from(time::from_millis(millis));
    let field = |name| text(&entry[name]);
    let [fate, category, project] = ["fate", "category", "project_id"].map(field);
    let id = field(if entry["event_id"].is_null() {
        "trace_id"
    } else {
        "event_id"
    });
    let mut details =
        Vec::from(["reason", "rule", "destination", "release", "title", "reply"].map(field));
    details.retain(|detail| !detail.is_empty());
    format!(
        "{} {fate:<12} {category:<12} {project:>6} {id:<32} {}",
        at.format("%H:%M:%S%.3f"),
        details.join("  ")
    )
}

#[derive(clap::Args)]
pub(super) struct Healthcheck {
    #[arg(long, default_value = "live", value_parser = ["live", "ready"])]
    mode: String,
    /// In seconds
    #[arg(long, default_value_t = 30)]
    timeout: u32,
    /// The listener to ask [default: that of the config]
    #[arg(long, value_name = "IP:PORT")]
    addr: Option<SocketAddr>,
}

/// A client and URL for this machine's own listener. Its certificate is for a public name, so it is not checked.
pub(super) fn own_listener(
    setup: &Setup,
    address: SocketAddr,
) -> anyhow::Result<(reqwest::Client, String)> {
    let scheme = if setup.config.tls.cert.is_some() && address.port() == setup.address().port() {
        "https"
    } else {
        "http"
    };
    Ok((
        reqwest::Client::builder()
            .no_proxy()
            .tls_danger_accept_invalid_certs(true)
            .build()?,
        format!("{scheme}://{}", reachable(address)),
    ))
}

impl Healthcheck {
    pub async fn run(self, setup: &Setup) -> anyhow::Result<()> {
        let (client, url) = own_listener(
            setup,
            self.addr
                .or(setup.internal_address())
                .unwrap_or(setup.address()),
        )?;
        let request = client
            .get(format!("{url}/api/relay/healthcheck/{}/", self.mode))
            .timeout(Duration::from_secs(self.timeout.into()));
        let status = request.send().await.map_err(SendError::from)?.status();
        ensure!(
            status.is_success(),
            "{url} is not {}: status {status}",
            self.mode
        );
        Ok(())
    }
}
