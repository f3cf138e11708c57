//! The config folder: `config.yml`, `credentials.json`, and what flags and variables lay over them.

mod credentials;
mod layers;
mod load;
mod sections;
#[cfg(test)]
mod tests;
pub(crate) mod text;
mod units;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

pub(crate) use credentials::{CredentialParts, Credentials};
pub(crate) use layers::Overrides;
#[cfg(test)]
pub(crate) use layers::leaf_keys;
pub(crate) use load::load;
pub(crate) use sections::*;
pub(crate) use units::Size;

pub(crate) const DEFAULT_FOLDER: &str = ".relay";
/// Where a Baton without config folder or upstream keeps its files, under the working directory.
pub(crate) const STANDALONE_FOLDER: &str = "baton-data";

/// Everything that a command needs to know of how it was configured.
#[derive(Debug)]
pub(crate) struct Setup {
    pub config: Config,
    /// The config folder, whether or not it exists.
    pub folder: PathBuf,
    pub source: ConfigSource,
    pub credentials: Option<Credentials>,
    /// What was odd but not fatal, to be logged once logging works.
    pub warnings: Vec<String>,
    /// Keys of Sentry Relay that are set, and mean nothing here.
    pub unused_keys: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ConfigSource {
    /// There is a `config.yml`.
    Folder,
    /// Flags and variables name a mode or credentials.
    Environment,
    /// They name only an upstream: proxy mode, with default scrubbing.
    UpstreamOnly,
    /// Nothing is set up: default scrubbing, and a file in place of the upstream.
    Standalone,
}

impl Setup {
    /// A path from the config, where a relative one starts at the config folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        if self.source == ConfigSource::Folder {
            self.folder.join(path)
        } else {
            path.to_owned()
        }
    }

    pub fn scrubs_by_default(&self) -> bool {
        matches!(
            self.source,
            ConfigSource::UpstreamOnly | ConfigSource::Standalone
        )
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.config.relay.host, self.config.relay.port)
    }

    /// The separate listener for health checks, if one is configured.
    pub fn internal_address(&self) -> Option<SocketAddr> {
        let relay = &self.config.relay;
        (relay.internal_host.is_some() || relay.internal_port.is_some()).then(|| {
            SocketAddr::new(
                relay.internal_host.unwrap_or(relay.host),
                relay.internal_port.unwrap_or(relay.port),
            )
        })
    }

    /// The folders in which the queue may live, best first.
    pub fn queue_folders(&self) -> Vec<PathBuf> {
        if let Some(path) = &self.config.queue.path {
            return vec![self.resolve(path)];
        }
        if let Some(spool) = &self.config.spool.envelopes.path {
            // Sentry Relay reads this one from the working directory.
            return vec![spool.with_added_extension("queue")];
        }
        let variable = |name| {
            std::env::var_os(name)
                .filter(|value| !value.is_empty())
                .map(PathBuf::from)
        };
        let state = variable("STATE_DIRECTORY").or_else(|| {
            Some(
                variable("XDG_STATE_HOME")
                    .or_else(|| Some(variable("HOME")?.join(".local/state")))?
                    .join("baton"),
            )
        });
        // Each set-up gets a folder of its own there, so that no backlog goes to the wrong upstream.
        let identity = match self.source {
            ConfigSource::Folder => std::path::absolute(&self.folder)
                .unwrap_or_default()
                .display()
                .to_string(),
            _ => format!(
                "{} {}",
                self.config.relay.upstream.0, self.config.relay.port
            ),
        };
        let name = format!("queue-{:08x}", crc32c::crc32c(identity.as_bytes()));
        let state = state.map(|state| state.join(&name));
        let nearby = Path::new(STANDALONE_FOLDER);
        match self.source {
            ConfigSource::Folder => [self.folder.join("data")]
                .into_iter()
                .chain(state)
                .collect(),
            ConfigSource::Standalone => vec![nearby.join("queue")],
            ConfigSource::Environment | ConfigSource::UpstreamOnly => {
                state.into_iter().chain([nearby.join(name)]).collect()
            }
        }
    }
}

/// The address at which a program on this machine reaches a listener.
pub(crate) fn reachable(mut address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => {
            address.set_ip(std::net::Ipv4Addr::LOCALHOST.into())
        }
        IpAddr::V6(ip) if ip.is_unspecified() => {
            address.set_ip(std::net::Ipv6Addr::LOCALHOST.into())
        }
        _ => {}
    }
    address
}

/// Replaces a file in one step, with a mode that only its owner can read.
pub(crate) fn write_private(path: &Path, content: &[u8]) -> std::io::Result<()> {
    use std::io::Write;
    use std::os::unix::fs::OpenOptionsExt;

    let draft = path.with_added_extension("new");
    let mut file = std::fs::OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&draft)?;
    file.write_all(content)
        .and_then(|()| file.sync_data())
        .and_then(|()| std::fs::rename(&draft, path))
}
