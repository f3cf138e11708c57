//! Reads a config folder, variables and flags into a [`Setup`].

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::check::check;
use super::credentials::CredentialsError;
use super::layers::{self, Environment, Injected, KeyError, KeyPath};
use super::text::{FileError, TextFile, key_of};
use super::{
    Config, ConfigSource, CredentialParts, Credentials, DEFAULT_FOLDER, Mode, Overrides, Setup,
};
use crate::policy::local::{self, advice};
use crate::spelling::{near_miss, suggestion};

/// Keys of Sentry Relay, or whole sections, that have no meaning in Baton.
const RELAY_ONLY: &str = "
    aggregator cardinality_limiter cogs geoip normalization processing secondary_aggregators
    sentry upload
    relay.instance relay.tls_port relay.tls_cert relay.tls_private_key
    http.dns_cache http.outage_grace_period http.project_failure_interval
    cache.downstream_relays_batch_interval cache.envelope_expiry cache.envelope_buffer_size
    cache.event_expiry cache.event_buffer_size cache.eviction_interval
    spool.envelopes.batch_size_bytes spool.envelopes.max_backpressure_memory_percent
    spool.envelopes.partitions spool.envelopes.ephemeral
    spool.envelopes.disk_usage_refresh_frequency_ms spool.envelopes.max_memory_size
    limits.keepalive_timeout limits.max_pool_concurrency limits.max_replay_message_size
    limits.max_removed_attribute_key_size
    health.probe_timeout_ms health.memory_stat_refresh_frequency_ms
    metrics.statsd_buffer_size metrics.sample_rate
    logging.enable_backtraces logging.traces_sample_rate";

const DEFAULT_ADMIN_PORT: u16 = 3001;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{0} has no config.yml; `baton -c {0} config init` makes one")]
    Missing(PathBuf),
    #[error("{0} has a config.yaml, but Baton reads only config.yml; rename it")]
    Misnamed(PathBuf),
    #[error("{source_name}: {problem}")]
    Override {
        source_name: String,
        problem: String,
    },
    #[error(transparent)]
    Credentials(#[from] CredentialsError),
}

/// Loads and checks the config.
///
/// `named_folder` is the one given with `-c`. Only then is a missing `config.yml` an error.
pub(crate) fn load(
    named_folder: Option<&Path>,
    flags: &Overrides,
    environment: &Environment,
) -> Result<Setup, ConfigError> {
    let folder = named_folder.unwrap_or(Path::new(DEFAULT_FOLDER));
    let has_file = folder.join("config.yml").exists();
    let has_misnamed_file = folder.join("config.yaml").exists();
    if named_folder.is_some() && !has_file {
        let error = if has_misnamed_file {
            ConfigError::Misnamed
        } else {
            ConfigError::Missing
        };
        return Err(error(folder.to_owned()));
    }
    let existing_folder = has_file.then_some(folder);

    let mut warnings = Vec::new();
    if has_misnamed_file {
        warnings.push(ConfigError::Misnamed(folder.to_owned()).to_string());
    }
    let inputs = Inputs::read(existing_folder, flags, environment, &mut warnings)?;
    let (mut config, ignored) = inputs.deserialize()?;
    let unused_keys = inputs.report_ignored(&ignored, &mut warnings)?;
    let credentials = read_credentials(existing_folder, flags, environment)?;
    let source = if has_file {
        ConfigSource::Folder
    } else {
        inputs.source_without_file(credentials.as_ref())
    };
    inputs.apply_defaults_of(source, &mut config);
    let is_admin_optional =
        !has_file && config.relay.mode == Mode::Proxy && config.admin.listen.is_none();
    if is_admin_optional {
        config.admin.listen = Some(SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_ADMIN_PORT)));
    }
    inputs.advise_on_mirrors(&mut warnings);
    check(&config).map_err(|error| inputs.locate(error))?;

    Ok(Setup {
        config,
        folder: folder.to_owned(),
        source,
        credentials,
        is_admin_optional,
        warnings,
        unused_keys,
    })
}

pub(super) fn is_set_from_outside(
    dotted_key: &str,
    flags: &Overrides,
    environment: &Environment,
) -> bool {
    Inputs::read(None, flags, environment, &mut Vec::new())
        .is_ok_and(|inputs| inputs.is_injected(dotted_key))
}

pub(super) fn as_file(flags: &Overrides, environment: &Environment) -> Result<Value, ConfigError> {
    let inputs = Inputs::read(None, flags, environment, &mut Vec::new())?;
    let (config, _) = inputs.deserialize()?;
    check(&config).map_err(|error| inputs.locate(error))?;
    let mut tree = inputs.merged();
    let relay = serde_json::json!(config.relay);
    for name in ["mode", "upstream", "host", "port"] {
        tree["relay"][name] = relay[name].clone();
    }
    Ok(tree)
}

/// Everything that sets a key of the config.
struct Inputs {
    file: TextFile,
    /// The values of references, variables and flags, weakest first.
    injected: Vec<Injected>,
    /// The default config, which tells which keys exist.
    defaults: Value,
}

impl Inputs {
    /// Gathers the inputs. `folder` is `None` if there is no `config.yml`.
    fn read(
        folder: Option<&Path>,
        flags: &Overrides,
        environment: &Environment,
        warnings: &mut Vec<String>,
    ) -> Result<Self, FileError> {
        let mut file = TextFile::default();
        let mut injected = Vec::new();
        if let Some(folder) = folder {
            file = TextFile::read(&folder.join("config.yml"))?;
            injected = layers::references(&file, folder, environment)?;
        }
        let defaults = serde_json::json!(Config::default());
        injected.extend(layers::overrides(flags, environment, &defaults, warnings));
        Ok(Self {
            file,
            injected,
            defaults,
        })
    }

    /// Attributes an error to the flag, variable or line that set its key.
    fn locate(&self, KeyError { key, problem }: KeyError) -> ConfigError {
        let strongest = self
            .injected
            .iter()
            .rfind(|value| key.starts_with(&value.key));
        match strongest.and_then(|value| value.source.clone()) {
            Some(source_name) => ConfigError::Override {
                source_name,
                problem,
            },
            None => self.file.error(&key, problem).into(),
        }
    }

    fn is_injected(&self, dotted_key: &str) -> bool {
        self.injected
            .iter()
            .any(|value| value.key.join(".") == dotted_key)
    }

    fn merged(&self) -> Value {
        let mut tree = match &self.file.value {
            Value::Null => serde_json::json!({}),
            value => value.clone(),
        };
        for value in &self.injected {
            layers::set(&mut tree, &value.key, value.guess());
        }
        drop_empty_keys(&mut tree, 0);
        tree
    }

    /// Returns the config, and the keys that are set but are no part of it.
    ///
    /// A value of the wrong type is converted and tried once more. If that fails too, the first error is reported.
    fn deserialize(&self) -> Result<(Config, Vec<KeyPath>), ConfigError> {
        let mut tree = self.merged();
        let mut previous: Option<KeyError> = None;
        loop {
            let error = match deserialize_tree(&tree) {
                Ok(read) => return Ok(read),
                Err(error) => error,
            };
            if let Some(first) = previous.take_if(|previous| previous.key == error.key) {
                return Err(self.locate(first));
            }
            let Some(converted) = self.convert(&tree, &error.key) else {
                return Err(self.locate(error));
            };
            layers::set(&mut tree, &error.key, converted);
            previous = Some(error);
        }
    }

    /// Converts the number or boolean at `key` into a string, or the reverse. YAML and variables often give the one where a key takes the other.
    fn convert(&self, tree: &Value, key: &[String]) -> Option<Value> {
        let pointer: String = key.iter().map(|name| format!("/{name}")).collect();
        let takes_off = key
            .last()
            .is_some_and(|name| name == "sync" || name == "level");
        let converted = match tree.pointer(&pointer)? {
            Value::Bool(false) if takes_off => "off".into(),
            value @ (Value::Bool(_) | Value::Number(_)) => {
                match self.injected.iter().rfind(|given| given.key == key) {
                    Some(given) => given.text.as_str().into(),
                    None => value.to_string().into(),
                }
            }
            Value::String(text) => match text.to_lowercase().as_str() {
                local if local.split(':').next() == Some("localhost") => {
                    local.replacen("localhost", "127.0.0.1", 1).into()
                }
                "yes" | "on" => true.into(),
                "no" | "off" => false.into(),
                lowered => serde_json::from_str(lowered).unwrap_or(lowered.into()),
            },
            _ => return None,
        };
        Some(converted)
    }

    /// Warns of unknown keys, and returns the keys that only Sentry Relay has.
    fn report_ignored(
        &self,
        ignored: &[KeyPath],
        warnings: &mut Vec<String>,
    ) -> Result<Vec<String>, ConfigError> {
        let mut relay_only = Vec::new();
        for key in ignored {
            let name = key.join(".");
            if name == "relay.tls_identity_path" || name == "relay.tls_identity_password" {
                let problem = "for a TLS listener, set `tls.cert` and `tls.key` to PEM files";
                return Err(self.locate(KeyError::at(&name, problem)));
            }
            if self.is_stray_upstream(key) {
                let problem = "this is not read, so data would go to sentry.io; the key is `upstream`, under `relay`";
                return Err(self.locate(KeyError::at(&name, problem)));
            }
            let hint = self.suggest_key(key);
            let section = key.first().map_or("", String::as_str);
            let mut relay_keys = RELAY_ONLY.split_whitespace();
            if relay_keys.any(|known| {
                known == name || (known == section && (key.len() == 1 || hint.is_empty()))
            }) {
                relay_only.push(name);
            } else {
                warnings.push(
                    self.file
                        .error(key, format!("unknown key, ignored{hint}"))
                        .to_string(),
                );
            }
        }
        Ok(relay_only)
    }

    /// Returns whether an ignored key looks meant to name the upstream, while nothing else does.
    fn is_stray_upstream(&self, key: &[String]) -> bool {
        let tree = self.merged();
        let Some(name) = key.last().filter(|_| tree["relay"]["upstream"].is_null()) else {
            return false;
        };
        let is_like = |name: &str| {
            name.to_lowercase().starts_with("upstream") || near_miss(name, ["upstream"]).is_some()
        };
        match key.iter().fold(&tree, |tree, name| &tree[name]) {
            Value::String(text) => {
                is_like(name) || (text.starts_with("http") && (key.len() == 1 || key[0] == "relay"))
            }
            Value::Object(members) => is_like(name) || members.keys().any(|name| is_like(name)),
            _ => false,
        }
    }

    fn advise_on_mirrors(&self, warnings: &mut Vec<String>) {
        for (index, mirror) in self.file.value["destinations"]
            .as_array()
            .into_iter()
            .flatten()
            .enumerate()
        {
            let key = format!("destinations.{index}");
            for slip in advice::advise_on_condition(
                &mirror["condition"],
                &format!("{key}.condition"),
                advice::ITEM_ROOTS,
            ) {
                warnings.push(self.file.error(&slip.key, slip.problem).to_string());
            }
            for list in ["projects", "categories"] {
                if mirror[list].as_array().is_some_and(Vec::is_empty) {
                    let error = KeyError::at(
                        &format!("{key}.{list}"),
                        "the list is empty, so this destination gets nothing; remove the key to get all",
                    );
                    warnings.push(self.locate(error).to_string());
                }
            }
        }
    }

    fn suggest_key(&self, key: &[String]) -> String {
        let Some((name, parents)) = key.split_last() else {
            return String::new();
        };
        if parents.is_empty() && local::schema()["properties"].get(name).is_some() {
            return "; rules go into a file of their own, such as rules/rules.yml".to_owned();
        }
        let section = parents
            .iter()
            .fold(&self.defaults, |tree, name| &tree[name]);
        let siblings = section.as_object().into_iter().flatten();
        suggestion(name, siblings.map(|(name, _)| name.as_str()))
    }

    fn source_without_file(&self, credentials: Option<&Credentials>) -> ConfigSource {
        if credentials.is_some() || self.is_injected("relay.mode") {
            ConfigSource::Environment
        } else if self.is_injected("relay.upstream") {
            ConfigSource::UpstreamOnly
        } else {
            ConfigSource::Standalone
        }
    }

    /// Applies the defaults of a Baton that was given little or no config.
    fn apply_defaults_of(&self, source: ConfigSource, config: &mut Config) {
        match source {
            ConfigSource::Folder | ConfigSource::Environment => {}
            ConfigSource::UpstreamOnly => config.relay.mode = Mode::Proxy,
            ConfigSource::Standalone => {
                config.relay.mode = Mode::Proxy;

                if !self.is_injected("relay.host") {
                    config.relay.host = Ipv4Addr::LOCALHOST.into();
                }
            }
        }
    }
}

fn deserialize_tree(tree: &Value) -> Result<(Config, Vec<KeyPath>), KeyError> {
    let mut ignored = Vec::new();
    let mut record = |path: serde_ignored::Path<'_>| {
        let path = path.to_string();
        // The path has a `?` for each `Option` that it passes through.
        let names = path.split('.').filter(|name| *name != "?");
        ignored.push(names.map(String::from).collect());
    };
    let deserializer = serde_ignored::Deserializer::new(tree, &mut record);
    match serde_path_to_error::deserialize(deserializer) {
        Ok(config) => Ok((config, ignored)),
        Err(error) => Err(KeyError {
            key: key_of(error.path()),
            problem: error.inner().to_string(),
        }),
    }
}

/// Removes keys without a value, except `http.auth_interval`, for which that has a meaning.
fn drop_empty_keys(tree: &mut Value, depth: usize) {
    if depth < 3
        && let Some(members) = tree.as_object_mut()
    {
        members.retain(|name, value| !value.is_null() || name == "auth_interval");
        for value in members.values_mut() {
            drop_empty_keys(value, depth + 1);
        }
    }
}

/// Takes each part of the credentials from a flag, or else a variable, or else the file.
fn read_credentials(
    folder: Option<&Path>,
    flags: &Overrides,
    environment: &Environment,
) -> Result<Option<Credentials>, ConfigError> {
    let variable = |name: &str| environment.get(name).filter(|text| !text.is_empty());
    let from_variables = CredentialParts {
        secret_key: variable("RELAY_SECRET_KEY").cloned(),
        public_key: variable("RELAY_PUBLIC_KEY").cloned(),
        id: variable("RELAY_ID").cloned(),
    };
    let given = flags.credentials.clone().or(from_variables);
    let Some(folder) = folder.filter(|folder| folder.join(Credentials::FILE).exists()) else {
        return Ok(given.complete()?);
    };
    let file = TextFile::read(&folder.join(Credentials::FILE))?;
    let mut tree = file.value.clone();
    for reference in layers::references(&file, folder, environment)? {
        layers::set(&mut tree, &reference.key, reference.text.into());
    }
    let stored: Option<CredentialParts> =
        serde_json::from_value(tree).map_err(|_| file.error(&[], "expected three strings"))?;
    let parts = given.or(stored.unwrap_or_default());
    Ok(parts.complete().map_err(|error| file.error(&[], error))?)
}
