//! The config: `config.yml`, `credentials.json`, and the flags and variables that override them.

mod check;
mod credentials;
mod instance;
mod layers;
mod live;
mod load;
mod schema;
mod sections;
#[cfg(test)]
mod tests;
pub(crate) mod text;
mod units;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

pub(crate) use credentials::{CredentialParts, Credentials};
pub(crate) use instance::Instance;
pub(crate) use layers::Overrides;
#[cfg(test)]
pub(crate) use layers::leaf_keys;
pub(crate) use live::{LiveConfig, keep_fixed_keys};
use load::load;
pub(crate) use schema::schema;
pub(crate) use sections::*;
pub(crate) use units::Size;

pub(crate) const DEFAULT_FOLDER: &str = ".relay";
/// Where a Baton without config folder or upstream keeps its files, under the working directory.
pub(crate) const STANDALONE_FOLDER: &str = "baton-data";

/// What a command was started with. Loading it again shows the files as they are then.
#[derive(Debug, Clone, Default)]
pub(crate) struct Launch {
    /// The folder that `-c` names.
    pub folder: Option<PathBuf>,
    pub flags: Overrides,
    pub environment: layers::Environment,
}

impl Launch {
    pub fn load(&self) -> Result<Setup, load::ConfigError> {
        load(self.folder.as_deref(), &self.flags, &self.environment)
    }

    /// Returns whether a flag or a variable sets the key.
    pub fn sets(&self, dotted_key: &str) -> bool {
        load::is_set_from_outside(dotted_key, &self.flags, &self.environment)
    }

    /// Returns the content of a `config.yml` that says what the flags and variables do.
    pub fn as_file(&self) -> Result<serde_json::Value, load::ConfigError> {
        load::as_file(&self.flags, &self.environment)
    }
}

/// Everything that a command needs to know of how it was configured.
#[derive(Debug, Clone)]
pub(crate) struct Setup {
    pub config: Config,
    /// The config folder, whether or not it exists.
    pub folder: PathBuf,
    pub source: ConfigSource,
    pub credentials: Option<Credentials>,
    /// Nobody asked for the admin listener, so it is left out if its port is taken.
    pub is_admin_optional: bool,
    /// Problems that are not fatal. They are logged once logging works.
    pub warnings: Vec<String>,
    /// Keys of Sentry Relay that are set, and mean nothing here.
    pub unused_keys: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum ConfigSource {
    /// There is a `config.yml`.
    Folder,
    /// Flags and variables name a mode or credentials.
    Environment,
    /// Flags and variables name only an upstream. Baton runs as a proxy, with default scrubbing.
    UpstreamOnly,
    /// Nothing is set up: default scrubbing, and a file in place of the upstream.
    Standalone,
}

impl Setup {
    /// Resolves a path from the config. A relative path starts at the config folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        if self.source == ConfigSource::Folder {
            self.folder.join(path)
        } else {
            path.to_owned()
        }
    }

    pub fn scrubs_by_default(&self) -> bool {
        self.source != ConfigSource::Folder && self.config.relay.mode == Mode::Proxy
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.config.relay.host, self.config.relay.port)
    }

    /// The separate listener for health checks, if one is configured.
    pub fn internal_address(&self) -> Option<SocketAddr> {
        let relay = &self.config.relay;
        if relay.internal_host.is_none() && relay.internal_port.is_none() {
            return None;
        }
        let host = relay.internal_host.unwrap_or(relay.host);
        let port = relay.internal_port.unwrap_or(relay.port);
        Some(SocketAddr::new(host, port))
    }

    /// Returns the folders in which the queue may live, best first.
    pub fn queue_folders(&self) -> Vec<PathBuf> {
        if let Some(path) = &self.config.queue.path {
            return vec![self.resolve(path)];
        }
        if let Some(spool) = &self.config.spool.envelopes.path {
            // Sentry Relay resolves this path from the working directory.
            return vec![spool.with_added_extension("queue")];
        }
        let name = self.queue_name();
        let in_state = state_folder().map(|state| state.join(&name));
        let nearby = Path::new(STANDALONE_FOLDER);
        let folders = match self.source {
            ConfigSource::Folder => [Some(self.folder.join("data")), in_state],
            ConfigSource::Standalone => [Some(nearby.join("queue")), None],
            ConfigSource::Environment | ConfigSource::UpstreamOnly => {
                [in_state, Some(nearby.join(name))]
            }
        };
        folders.into_iter().flatten().collect()
    }

    /// Returns a name that is unique to this set-up, so that no backlog goes to the wrong upstream.
    fn queue_name(&self) -> String {
        let identity = if self.source == ConfigSource::Folder {
            let folder = std::path::absolute(&self.folder).unwrap_or_default();
            folder.display().to_string()
        } else {
            let relay = &self.config.relay;
            format!("{} {}", relay.upstream.0, relay.port)
        };
        format!("queue-{:08x}", crc32c::crc32c(identity.as_bytes()))
    }
}

/// Returns the folder that systemd or the XDG convention sets aside for Baton's state.
fn state_folder() -> Option<PathBuf> {
    let variable = |name| {
        let value = std::env::var_os(name).filter(|value| !value.is_empty());
        value.map(PathBuf::from)
    };
    if let Some(folder) = variable("STATE_DIRECTORY") {
        return Some(folder);
    }
    let base = match variable("XDG_STATE_HOME") {
        Some(base) => base,
        None => variable("HOME")?.join(".local/state"),
    };
    Some(base.join("baton"))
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
    file.write_all(content)?;
    file.sync_data()?;
    std::fs::rename(&draft, path)
}
