//! Reads a config folder into a [`Setup`], and checks that it makes sense as a whole.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::layers::{self, Environment, Injected};
use super::text::{FileError, TextFile, key_of};
use super::{
    Config, ConfigSource, CredentialParts, Credentials, DEFAULT_FOLDER, Mode, Overrides, Role,
    Setup,
};
use crate::protocol::Category;
use crate::spelling::suggestion;

/// Keys of Sentry Relay, or whole sections, that have no meaning in Baton.
const RELAY_ONLY: &str = "aggregator cardinality_limiter cogs geoip normalization processing secondary_aggregators
    sentry upload relay.instance relay.tls_port relay.tls_cert relay.tls_private_key http.dns_cache
    http.outage_grace_period http.project_failure_interval cache.downstream_relays_batch_interval
    cache.envelope_expiry cache.envelope_buffer_size cache.event_expiry cache.event_buffer_size cache.eviction_interval
    spool.envelopes.batch_size_bytes spool.envelopes.max_backpressure_memory_percent spool.envelopes.partitions
    spool.envelopes.ephemeral spool.envelopes.disk_usage_refresh_frequency_ms spool.envelopes.max_memory_size
    limits.keepalive_timeout limits.max_pool_concurrency limits.max_replay_message_size
    limits.max_removed_attribute_key_size health.probe_timeout_ms health.memory_stat_refresh_frequency_ms
    metrics.statsd_buffer_size metrics.sample_rate logging.enable_backtraces logging.traces_sample_rate";

const STANDALONE_ADMIN_PORT: u16 = 3001;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{0} has no config.yml; `baton -c {0} config init` makes one")]
    Missing(PathBuf),
    #[error("{source_name}: {problem}")]
    Override {
        source_name: String,
        problem: String,
    },
    #[error("{0}")]
    Credentials(String),
}

/// `folder` is the one given with `-c`. Only then is a missing `config.yml` an error.
pub(crate) fn load(
    folder: Option<&Path>,
    flags: &Overrides,
    environment: &Environment,
) -> Result<Setup, ConfigError> {
    let is_named = folder.is_some();
    let folder = folder.unwrap_or(Path::new(DEFAULT_FOLDER)).to_owned();
    let has_file = folder.join("config.yml").exists();
    if is_named && !has_file {
        return Err(ConfigError::Missing(folder));
    }
    let file = if has_file {
        TextFile::read(&folder.join("config.yml"))?
    } else {
        TextFile::default()
    };
    let defaults = serde_json::json!(Config::default());
    let mut warnings = Vec::new();
    let mut injected = layers::references(&file.value, &mut Vec::new(), &folder, environment)
        .map_err(|(key, why)| file.error(&key, why))?;
    injected.extend(layers::overrides(
        flags,
        environment,
        &defaults,
        &mut warnings,
    ));
    let blame = |key: &[String], problem: String| match injected
        .iter()
        .rfind(|injected| key.starts_with(&injected.key))
        .and_then(|injected| injected.source.clone())
    {
        Some(source_name) => ConfigError::Override {
            source_name,
            problem,
        },
        None => file.error(key, problem).into(),
    };
    let (mut config, ignored) =
        deserialize(&file.value, &injected).map_err(|(key, problem)| blame(&key, problem))?;

    let mut unused_keys = Vec::new();
    for key in ignored {
        let name = key.join(".");
        let section = key.first().map_or("", String::as_str);
        if matches!(
            name.as_str(),
            "relay.tls_identity_path" | "relay.tls_identity_password"
        ) {
            return Err(blame(
                &key,
                "for a TLS listener, set `tls.cert` and `tls.key` to PEM files".into(),
            ));
        } else if RELAY_ONLY
            .split_whitespace()
            .any(|known| known == name || known == section)
        {
            unused_keys.push(name);
        } else {
            let siblings = key[..key.len() - 1]
                .iter()
                .fold(&defaults, |tree, name| &tree[name])
                .as_object();
            let hint = suggestion(
                &key[key.len() - 1],
                siblings
                    .into_iter()
                    .flatten()
                    .map(|(name, _)| name.as_str()),
            );
            warnings.push(
                file.error(&key, format!("unknown key, ignored{hint}"))
                    .to_string(),
            );
        }
    }

    let credentials = credentials(has_file.then_some(&folder), flags, environment)?;
    let is_set = |key: &str| {
        injected
            .iter()
            .any(|injected| injected.key.join(".") == key)
    };
    let source = match (
        has_file,
        credentials.is_some() || is_set("relay.mode"),
        is_set("relay.upstream"),
    ) {
        (true, ..) => ConfigSource::Folder,
        (false, true, _) => ConfigSource::Environment,
        (false, false, true) => ConfigSource::UpstreamOnly,
        (false, false, false) => ConfigSource::Standalone,
    };
    if matches!(
        source,
        ConfigSource::UpstreamOnly | ConfigSource::Standalone
    ) {
        config.relay.mode = Mode::Proxy;
    }
    if source == ConfigSource::Standalone {
        config.admin.listen.get_or_insert(SocketAddr::from((
            Ipv4Addr::LOCALHOST,
            STANDALONE_ADMIN_PORT,
        )));
        if !is_set("relay.host") {
            config.relay.host = Ipv4Addr::LOCALHOST.into();
        }
    }
    check(&config).map_err(|(key, problem)| {
        blame(
            &key.split('.').map(String::from).collect::<Vec<_>>(),
            problem,
        )
    })?;
    Ok(Setup {
        config,
        folder,
        source,
        credentials,
        warnings,
        unused_keys,
    })
}

type KeyPath = Vec<String>;

/// Returns the config and the keys that it does not have; or a key and its fault.
fn deserialize(
    file: &Value,
    injected: &[Injected],
) -> Result<(Config, Vec<KeyPath>), (KeyPath, String)> {
    let mut tree = if file.is_null() {
        serde_json::json!({})
    } else {
        file.clone()
    };
    for injected in injected.iter() {
        layers::set(&mut tree, &injected.key, injected.guess());
    }
    drop_empty_keys(&mut tree, 0);
    let mut first_error: Option<(Vec<String>, String)> = None;
    loop {
        let mut ignored = Vec::new();
        let mut note = |path: serde_ignored::Path<'_>| {
            ignored.push(
                path.to_string()
                    .split('.')
                    .filter(|name| *name != "?")
                    .map(String::from)
                    .collect(),
            )
        };
        let error = match serde_path_to_error::deserialize(serde_ignored::Deserializer::new(
            &tree, &mut note,
        )) {
            Ok(config) => return Ok((config, ignored)),
            Err(error) => error,
        };
        // YAML and variables give a number or boolean where some keys take the word, and the reverse.
        let key = key_of(error.path());
        let problem = error.inner().to_string();
        if let Some(error) = first_error.take_if(|(earlier, _)| *earlier == key) {
            return Err(error);
        }
        let as_given = injected
            .iter()
            .rfind(|injected| injected.key == key)
            .map(|injected| injected.text.clone());
        let other_type = match tree.pointer(
            &key.iter()
                .map(|name| format!("/{name}"))
                .collect::<String>(),
        ) {
            Some(Value::Bool(false))
                if key
                    .last()
                    .is_some_and(|name| name == "sync" || name == "level") =>
            {
                "off".into()
            }
            Some(value @ (Value::Bool(_) | Value::Number(_))) => {
                as_given.unwrap_or(value.to_string()).into()
            }
            Some(Value::String(text)) => match text.to_lowercase().as_str() {
                "yes" | "on" => true.into(),
                "no" | "off" => false.into(),
                lowered => serde_json::from_str(lowered).unwrap_or(lowered.into()),
            },
            _ => return Err((key, problem)),
        };
        layers::set(&mut tree, &key, other_type);
        first_error = Some((key, problem));
    }
}

/// A key without a value counts as absent; only `http.auth_interval` means something by it.
fn drop_empty_keys(tree: &mut Value, depth: usize) {
    if let Some(members) = tree.as_object_mut().filter(|_| depth < 3) {
        members.retain(|name, value| !value.is_null() || name == "auth_interval");
        for value in members.values_mut() {
            drop_empty_keys(value, depth + 1);
        }
    }
}

fn credentials(
    folder: Option<&PathBuf>,
    flags: &Overrides,
    environment: &Environment,
) -> Result<Option<Credentials>, ConfigError> {
    let variable = |name| {
        environment
            .get(name)
            .filter(|text: &&String| !text.is_empty())
            .cloned()
    };
    let from_variables = CredentialParts {
        secret_key: variable("RELAY_SECRET_KEY"),
        public_key: variable("RELAY_PUBLIC_KEY"),
        id: variable("RELAY_ID"),
    };
    let given = flags.credentials.clone().or(from_variables);
    let Some((folder, path)) = folder
        .map(|folder| (folder, folder.join(Credentials::FILE)))
        .filter(|(_, path)| path.exists())
    else {
        return given.complete().map_err(ConfigError::Credentials);
    };
    let file = TextFile::read(&path)?;
    let mut tree = file.value.clone();
    for reference in layers::references(&file.value, &mut Vec::new(), folder, environment)
        .map_err(|(key, why)| file.error(&key, why))?
    {
        layers::set(&mut tree, &reference.key, reference.text.into());
    }
    let stored = serde_json::from_value::<Option<CredentialParts>>(tree)
        .map_err(|_| file.error(&[], "expected three strings"))?;
    Ok(given
        .or(stored.unwrap_or_default())
        .complete()
        .map_err(|problem| file.error(&[], problem))?)
}

/// Finds keys that are each valid, but not together.
fn check(config: &Config) -> Result<(), (String, String)> {
    let needs = |holds: bool, key: &str, problem: &str| {
        if holds {
            Ok(())
        } else {
            Err((key.to_owned(), problem.to_owned()))
        }
    };
    let has_kafka = config.queue.kafka.brokers.is_some();
    let http = &config.http;
    needs(
        !config.processing.enabled,
        "processing.enabled",
        "Baton is an edge relay, and cannot write to Sentry's own Kafka topics; keep Sentry Relay for that hop",
    )?;
    needs(
        config.tls.cert.is_some() == config.tls.key.is_some(),
        "tls",
        "set both `cert` and `key`, or neither",
    )?;
    needs(
        http.client_key.is_none() || http.client_cert.is_some(),
        "http.client_key",
        "it needs `http.client_cert`",
    )?;
    needs(
        config
            .admin
            .listen
            .is_none_or(|address| address.ip().is_loopback())
            || config.admin.token.is_some(),
        "admin.listen",
        "an address other than loopback needs `admin.token`",
    )?;
    needs(
        config
            .admin
            .token
            .as_ref()
            .is_none_or(|token| !token.0.trim().is_empty()),
        "admin.token",
        "it is empty",
    )?;
    needs(
        !has_kafka || cfg!(feature = "kafka"),
        "queue.kafka",
        "this Baton was built without Kafka; build it with `--features kafka`",
    )?;
    needs(
        has_kafka || config.queue.role == Role::Both,
        "queue.role",
        "roles need `queue.kafka.brokers`",
    )?;
    let is_free = |path: &String| {
        path.starts_with('/')
            && !path.starts_with("/api/")
            && !path.contains(['{', '}', '*', ':', '?'])
    };
    needs(
        config.tunnel.paths.iter().all(is_free),
        "tunnel.paths",
        "each must be a plain path like `/t`, outside `/api/`",
    )?;
    needs(
        config.tunnel.paths.is_empty() || !config.tunnel.allow.is_empty(),
        "tunnel",
        "list the DSN keys that may use it in `allow`",
    )?;

    let mut names = HashSet::from(["upstream", "baton"]);
    for (index, destination) in config.destinations.iter().enumerate() {
        let key = |name: &str| format!("destinations.{index}{name}");
        let name = destination.name.as_str();
        let is_plain = (1..=40).contains(&name.len())
            && name
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        needs(
            is_plain,
            &key(".name"),
            "give it a name of up to 40 letters, digits, `_` and `-`",
        )?;
        needs(names.insert(name), &key(".name"), "this name is taken")?;
        needs(
            destination.dsn.is_some() != destination.file.is_some(),
            &key(""),
            "set either `dsn` or `file`",
        )?;
        let faults = destination
            .condition
            .iter()
            .flat_map(|condition| condition.faults())
            .collect::<Vec<_>>()
            .join(", ");
        needs(faults.is_empty(), &key(".condition"), &faults)?;
        for name in destination.categories.iter().flatten() {
            let hint = suggestion(name, Category::ALL.iter().map(|category| category.name()));
            needs(
                Category::from_name(name).is_some(),
                &key(".categories"),
                &format!("there is no category `{name}`{hint}"),
            )?;
        }
    }
    Ok(())
}
