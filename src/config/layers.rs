//! The layers that override `config.yml`: references in its values, then variables, then flags.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Map, Value};

use super::CredentialParts;
use super::text::{FileError, TextFile};
use crate::spelling::suggestion;

pub(super) type Environment = BTreeMap<String, String>;

/// The names and indexes that lead from the top of a file to a value.
pub(super) type KeyPath = Vec<String>;

/// An error at a key, before it is known which file, flag or variable set that key.
#[derive(Debug, thiserror::Error)]
#[error("{problem}")]
pub(super) struct KeyError {
    pub key: KeyPath,
    pub problem: String,
}

impl KeyError {
    pub fn at(dotted_key: &str, problem: impl Into<String>) -> Self {
        Self {
            key: split_key(dotted_key),
            problem: problem.into(),
        }
    }
}

fn split_key(dotted_key: &str) -> KeyPath {
    dotted_key.split('.').map(String::from).collect()
}

#[derive(Debug, thiserror::Error)]
enum ReferenceError {
    #[error("cannot read {path}: {source}")]
    File {
        path: String,
        source: std::io::Error,
    },
    #[error("the variable {0} is not set")]
    Unset(String),
}

/// The flags of `baton run`.
#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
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

/// A value that came as text from outside the file, so its type has to be guessed.
#[derive(Debug)]
pub(super) struct Injected {
    pub key: KeyPath,
    pub text: String,
    /// The flag or variable that gave it, or `None` for a reference inside the file.
    pub source: Option<String>,
}

impl Injected {
    fn new(dotted_key: &str, source: &str, text: &str) -> Self {
        Self {
            key: split_key(dotted_key),
            text: text.to_owned(),
            source: Some(source.to_owned()),
        }
    }

    /// Reads the text as JSON, or as a YAML list or map, or else takes it as a string.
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

/// Sets the value at `key`, and creates the containers that lead to it.
pub(super) fn set(tree: &mut Value, key: &[String], value: Value) {
    let mut node = tree;
    for name in key {
        node = child_or_insert(node, name);
    }
    *node = value;
}

fn child_or_insert<'a>(node: &'a mut Value, name: &str) -> &'a mut Value {
    match (node, name.parse::<usize>()) {
        (Value::Array(elements), Ok(index)) => {
            let index = index.min(elements.len());
            if index == elements.len() {
                elements.push(Value::Null);
            }
            &mut elements[index]
        }
        (node, _) => {
            if !node.is_object() {
                *node = Map::new().into();
            }
            &mut node[name]
        }
    }
}

/// Finds and resolves each value that is wholly `${NAME}` or `${file:path}`.
pub(super) fn references(
    file: &TextFile,
    folder: &Path,
    environment: &Environment,
) -> Result<Vec<Injected>, FileError> {
    let mut found = Vec::new();
    find_references(&file.value, &[], &mut found);
    let mut injected = Vec::new();
    for (key, name) in found {
        let text = resolve(name, folder, environment).map_err(|error| file.error(&key, error))?;
        injected.push(Injected {
            key,
            text,
            source: None,
        });
    }
    Ok(injected)
}

/// Collects the key of each reference, with the name between its braces.
fn find_references<'a>(tree: &'a Value, key: &[String], found: &mut Vec<(KeyPath, &'a str)>) {
    let key_of = |name: String| [key, &[name]].concat();
    match tree {
        Value::Object(members) => {
            for (name, member) in members {
                find_references(member, &key_of(name.clone()), found);
            }
        }
        Value::Array(elements) => {
            for (index, element) in elements.iter().enumerate() {
                find_references(element, &key_of(index.to_string()), found);
            }
        }
        Value::String(text) => {
            if let Some(rest) = text.strip_prefix("${")
                && let Some(name) = rest.strip_suffix('}')
            {
                found.push((key.to_vec(), name));
            }
        }
        _ => {}
    }
}

fn resolve(name: &str, folder: &Path, environment: &Environment) -> Result<String, ReferenceError> {
    let Some(path) = name.strip_prefix("file:") else {
        let text = environment.get(name).cloned();
        return text.ok_or_else(|| ReferenceError::Unset(name.to_owned()));
    };
    match std::fs::read_to_string(folder.join(path)) {
        Ok(text) => Ok(text.trim_end_matches(['\r', '\n']).to_owned()),
        Err(source) => Err(ReferenceError::File {
            path: path.to_owned(),
            source,
        }),
    }
}

/// A key that Sentry Relay lets a variable and a flag set.
struct RelayOption {
    key: &'static str,
    variable: &'static str,
    flag: &'static str,
    flag_value: fn(&Overrides) -> Option<&str>,
}

const RELAY_OPTIONS: [RelayOption; 10] = [
    RelayOption {
        key: "relay.mode",
        variable: "RELAY_MODE",
        flag: "--mode",
        flag_value: |flags| flags.mode.as_deref(),
    },
    RelayOption {
        key: "relay.upstream",
        variable: "RELAY_UPSTREAM_DSN",
        flag: "--upstream-dsn",
        flag_value: |flags| flags.upstream_dsn.as_deref(),
    },
    RelayOption {
        key: "relay.upstream",
        variable: "RELAY_UPSTREAM_URL",
        flag: "--upstream",
        flag_value: |flags| flags.upstream.as_deref(),
    },
    RelayOption {
        key: "relay.host",
        variable: "RELAY_HOST",
        flag: "--host",
        flag_value: |flags| flags.host.as_deref(),
    },
    RelayOption {
        key: "relay.port",
        variable: "RELAY_PORT",
        flag: "--port",
        flag_value: |flags| flags.port.as_deref(),
    },
    RelayOption {
        key: "logging.level",
        variable: "RELAY_LOG_LEVEL",
        flag: "--log-level",
        flag_value: |flags| flags.log_level.as_deref(),
    },
    RelayOption {
        key: "logging.format",
        variable: "RELAY_LOG_FORMAT",
        flag: "--log-format",
        flag_value: |flags| flags.log_format.as_deref(),
    },
    RelayOption {
        key: "limits.shutdown_timeout",
        variable: "SHUTDOWN_TIMEOUT",
        flag: "--shutdown-timeout",
        flag_value: |flags| flags.shutdown_timeout.as_deref(),
    },
    RelayOption {
        key: "outcomes.source",
        variable: "RELAY_SOURCE_ID",
        flag: "--source-id",
        flag_value: |flags| flags.source_id.as_deref(),
    },
    RelayOption {
        key: "processing.enabled",
        variable: "RELAY_PROCESSING_ENABLED",
        flag: "--processing",
        flag_value: processing_flag,
    },
];

fn processing_flag(flags: &Overrides) -> Option<&str> {
    if flags.processing {
        Some("true")
    } else if flags.no_processing {
        Some("false")
    } else {
        None
    }
}

/// Returns the settings of variables and flags, weakest first. `defaults` tells which keys exist.
pub(super) fn overrides(
    flags: &Overrides,
    environment: &Environment,
    defaults: &Value,
    warnings: &mut Vec<String>,
) -> Vec<Injected> {
    let mut injected = Vec::new();
    for option in &RELAY_OPTIONS {
        if let Some(text) = relay_variable(environment, option.variable) {
            injected.push(Injected::new(option.key, option.variable, text));
        }
    }
    injected.extend(baton_variables(environment, defaults, warnings));
    for option in &RELAY_OPTIONS {
        if let Some(text) = (option.flag_value)(flags) {
            injected.push(Injected::new(option.key, option.flag, text));
        }
    }
    injected
}

/// Reads one of Sentry Relay's variables, unless its value is meant for another program.
fn relay_variable<'a>(environment: &'a Environment, name: &str) -> Option<&'a str> {
    match (name, environment.get(name)?.as_str()) {
        (_, "") => None,
        // Kubernetes sets this for any Service that is named `relay`.
        ("RELAY_PORT", link) if link.contains("://") => None,
        ("SHUTDOWN_TIMEOUT", text) if text.parse::<u32>().is_err() => None,
        ("RELAY_PROCESSING_ENABLED", "0") => Some("false"),
        ("RELAY_PROCESSING_ENABLED", "1") => Some("true"),
        (_, text) => Some(text),
    }
}

/// Returns whether a variable is one of those that Kubernetes sets for each Service, such as
/// `BATON_RELAY_PORT=tcp://…` for one named `baton-relay`.
fn is_from_kubernetes(variable: &str, text: &str) -> bool {
    let is_link = ["tcp://", "udp://", "sctp://"]
        .iter()
        .any(|scheme| text.starts_with(scheme));
    variable.contains("_SERVICE_")
        || variable.contains("_PORT_")
        || variable == "BATON_PORT"
        || (variable.ends_with("_PORT") && is_link)
}

/// Reads the `BATON_*` variables, and warns of each that names no key.
fn baton_variables(
    environment: &Environment,
    defaults: &Value,
    warnings: &mut Vec<String>,
) -> Vec<Injected> {
    let keys = leaf_keys(defaults);
    let variable_of = |key: &String| format!("BATON_{}", key.replace('.', "_").to_uppercase());
    let known: Vec<_> = keys.iter().map(variable_of).collect();
    let mut injected = Vec::new();
    for (variable, text) in environment {
        if !variable.starts_with("BATON_") {
            continue;
        }
        let normalized = variable.replace("__", "_");
        if is_from_kubernetes(variable, text) {
            continue;
        }
        if let Some(index) = known.iter().position(|name| *name == normalized) {
            injected.push(Injected::new(&keys[index], variable, text));
        } else {
            let hint = suggestion(variable, known.iter().map(String::as_str));
            warnings.push(format!("the variable {variable} sets no key{hint}"));
        }
    }
    injected
}

/// Returns the dotted names of all keys that take a value.
pub(crate) fn leaf_keys(tree: &Value) -> Vec<String> {
    let mut keys = Vec::new();
    for (name, value) in tree.as_object().into_iter().flatten() {
        let inner = leaf_keys(value);
        if inner.is_empty() {
            keys.push(name.clone());
        }
        keys.extend(inner.iter().map(|key| format!("{name}.{key}")));
    }
    keys
}
