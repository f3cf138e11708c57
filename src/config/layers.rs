//! What is laid over `config.yml`: references in its values, then variables, then flags.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Map, Value};

use super::CredentialParts;
use super::text::TextFile;
use crate::spelling::suggestion;

pub(super) type Environment = BTreeMap<String, String>;

/// The flags of `baton run`.
#[derive(Debug, Clone, Default, clap::Args)]
pub(crate) struct Overrides {
    /// managed, static or proxy
    #[arg(long)]
    pub mode: Option<String>,
    /// The server to forward to
    #[arg(short, long, value_name = "URL")]
    pub upstream: Option<String>,
    /// The server to forward to, taken from a DSN
    #[arg(long, value_name = "DSN", conflicts_with = "upstream")]
    pub upstream_dsn: Option<String>,
    /// The IP address to listen on
    #[arg(short = 'H', long)]
    pub host: Option<String>,
    /// The port to listen on
    #[arg(short = 'P', long)]
    pub port: Option<String>,
    #[command(flatten)]
    pub credentials: CredentialParts,
    /// off, error, warn, info, debug or trace
    #[arg(long, value_name = "LEVEL")]
    pub log_level: Option<String>,
    /// auto, pretty, simplified or json
    #[arg(long, value_name = "FORMAT")]
    pub log_format: Option<String>,
    /// How long to go on delivering after a signal to stop
    #[arg(long, value_name = "SECONDS")]
    pub shutdown_timeout: Option<String>,
    /// The `source` of outcomes
    #[arg(long, value_name = "NAME")]
    pub source_id: Option<String>,
    // The rest only keep Sentry Relay's command lines working.
    #[arg(long, hide = true)]
    pub processing: bool,
    #[arg(long, hide = true, conflicts_with = "processing")]
    pub no_processing: bool,
    #[arg(long, hide = true, aliases = ["server-name", "kafka-broker-url", "redis-url"])]
    pub instance: Vec<String>,
}

/// A value that came as text from outside the file, so that its type is a guess.
#[derive(Debug)]
pub(super) struct Injected {
    pub key: Vec<String>,
    pub text: String,
    /// The flag or variable; `None` for a reference inside the file.
    pub source: Option<String>,
}

impl Injected {
    pub fn guess(&self) -> Value {
        let text = self.text.trim();
        match serde_json::from_str(text) {
            Ok(value) => value,
            Err(_) if text.starts_with(['[', '{']) => {
                TextFile::parse(Path::new(""), text.into()).map_or(text.into(), |file| file.value)
            }
            Err(_) => self.text.as_str().into(),
        }
    }
}

pub(super) fn set(tree: &mut Value, key: &[String], value: Value) {
    let slot = key
        .iter()
        .fold(tree, |node, name| match (node, name.parse::<usize>()) {
            (Value::Array(elements), Ok(index)) => {
                let index = index.min(elements.len());
                elements.resize(elements.len().max(index + 1), Value::Null);
                &mut elements[index]
            }
            (node, _) => {
                if !node.is_object() {
                    *node = Map::new().into();
                }
                &mut node[name]
            }
        });
    *slot = value;
}

/// Finds each value that is wholly `${NAME}` or `${file:path}`. An error comes with its key.
pub(super) fn references(
    tree: &Value,
    key: &mut Vec<String>,
    folder: &Path,
    environment: &Environment,
) -> Result<Vec<Injected>, (Vec<String>, String)> {
    let children: Vec<(String, &Value)> = match tree {
        Value::Object(members) => members
            .iter()
            .map(|(name, value)| (name.clone(), value))
            .collect(),
        Value::Array(elements) => elements
            .iter()
            .enumerate()
            .map(|(index, value)| (index.to_string(), value))
            .collect(),
        _ => {
            let Some(name) = tree
                .as_str()
                .and_then(|text| text.strip_prefix("${")?.strip_suffix('}'))
            else {
                return Ok(Vec::new());
            };
            let text = match name.strip_prefix("file:") {
                Some(path) => std::fs::read_to_string(folder.join(path))
                    .map(|text| text.trim_end_matches(['\r', '\n']).to_owned())
                    .map_err(|error| format!("cannot read {path}: {error}")),
                None => environment
                    .get(name)
                    .cloned()
                    .ok_or_else(|| format!("the variable {name} is not set")),
            };
            return Ok(vec![Injected {
                key: key.clone(),
                text: text.map_err(|error| (key.clone(), error))?,
                source: None,
            }]);
        }
    };
    let mut found = Vec::new();
    for (name, child) in children {
        key.push(name);
        found.extend(references(child, key, folder, environment)?);
        key.pop();
    }
    Ok(found)
}

/// The settings of variables and flags, weakest first. `defaults` tells which keys exist.
pub(super) fn overrides(
    flags: &Overrides,
    environment: &Environment,
    defaults: &Value,
    warnings: &mut Vec<String>,
) -> Vec<Injected> {
    let processing = flags
        .processing
        .then(|| "true".to_owned())
        .or(flags.no_processing.then(|| "false".to_owned()));
    let known = [
        ("relay.mode", "RELAY_MODE", "--mode", &flags.mode),
        (
            "relay.upstream",
            "RELAY_UPSTREAM_DSN",
            "--upstream-dsn",
            &flags.upstream_dsn,
        ),
        (
            "relay.upstream",
            "RELAY_UPSTREAM_URL",
            "--upstream",
            &flags.upstream,
        ),
        ("relay.host", "RELAY_HOST", "--host", &flags.host),
        ("relay.port", "RELAY_PORT", "--port", &flags.port),
        (
            "logging.level",
            "RELAY_LOG_LEVEL",
            "--log-level",
            &flags.log_level,
        ),
        (
            "logging.format",
            "RELAY_LOG_FORMAT",
            "--log-format",
            &flags.log_format,
        ),
        (
            "limits.shutdown_timeout",
            "SHUTDOWN_TIMEOUT",
            "--shutdown-timeout",
            &flags.shutdown_timeout,
        ),
        (
            "outcomes.source",
            "RELAY_SOURCE_ID",
            "--source-id",
            &flags.source_id,
        ),
        (
            "processing.enabled",
            "RELAY_PROCESSING_ENABLED",
            "--processing",
            &processing,
        ),
    ];
    let inject = |key: &str, source: &str, text: &str| Injected {
        key: key.split('.').map(String::from).collect(),
        text: text.to_owned(),
        source: Some(source.to_owned()),
    };
    let mut injected = Vec::new();
    for (key, variable, ..) in known {
        match (
            variable,
            environment.get(variable).map_or("", String::as_str),
        ) {
            (_, "") => {}
            // Kubernetes sets this for any Service that is named `relay`.
            ("RELAY_PORT", link) if link.contains("://") => {}
            ("SHUTDOWN_TIMEOUT", text) if text.parse::<u32>().is_err() => {}
            ("RELAY_PROCESSING_ENABLED", digit @ ("0" | "1")) => {
                injected.push(inject(key, variable, &(digit == "1").to_string()))
            }
            (_, text) => injected.push(inject(key, variable, text)),
        }
    }
    let keys = leaf_keys(defaults);
    let variables: Vec<_> = keys
        .iter()
        .map(|key| format!("BATON_{}", key.replace('.', "_").to_uppercase()))
        .collect();
    for (variable, text) in environment
        .iter()
        .filter(|(name, _)| name.starts_with("BATON_"))
    {
        match variables
            .iter()
            .position(|known| *known == variable.replace("__", "_"))
        {
            Some(index) => injected.push(inject(&keys[index], variable, text)),
            None if variable.starts_with("BATON_SERVICE_")
                || variable.starts_with("BATON_PORT") => {}
            None => {
                let hint = suggestion(variable, variables.iter().map(String::as_str));
                warnings.push(format!("the variable {variable} sets no key{hint}"));
            }
        }
    }
    injected.extend(
        known
            .into_iter()
            .filter_map(|(key, _, flag, value)| Some(inject(key, flag, value.as_ref()?))),
    );
    injected
}

/// The dotted names of all keys that take a value.
pub(crate) fn leaf_keys(tree: &Value) -> Vec<String> {
    let below = |(name, value): (&String, &Value)| match leaf_keys(value) {
        inner if inner.is_empty() => vec![name.clone()],
        inner => inner.iter().map(|key| format!("{name}.{key}")).collect(),
    };
    tree.as_object()
        .into_iter()
        .flatten()
        .flat_map(below)
        .collect()
}
