//! `baton config`.

use anyhow::{anyhow, ensure};
use serde_json::{Value, json};

use super::{Folder, ask, say};
use crate::app::{Certificate, MISSING_CREDENTIALS};
use crate::config::{Config, Credentials, Mode, Setup, UpstreamUrl};
use crate::config_fetch::files::Files;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write a config.yml, and credentials if its mode needs them
    Init,
    /// Print the config in force, with defaults and variables
    Show {
        #[arg(short, long, default_value = "yaml", value_parser = ["yaml", "json", "debug"])]
        format: String,
    },
    /// Check config, credentials, rules and certificates, without starting
    Check,
    /// Print a JSON Schema for editors
    Schema {
        /// For rule files or for config.yml
        #[arg(default_value = "rules", value_parser = ["rules", "config"])]
        file: String,
    },
}

impl Command {
    pub fn run(self, folder: &Folder) -> anyhow::Result<()> {
        let text = match self {
            Self::Init => return init(folder),
            Self::Show { format } => match (folder.load()?.config, format.as_str()) {
                (config, "yaml") => serde_saphyr::to_string(&json!(config))?,
                (config, "json") => format!("{:#}", json!(config)),
                (config, _) => format!("{config:#?}"),
            },
            Self::Check => {
                let setup = folder.load()?;
                for warning in &setup.warnings {
                    eprintln!("warning: {warning}");
                }
                check(&setup)?
            }
            Self::Schema { file } if file == "rules" => {
                crate::policy::local::lint::SCHEMA.to_owned()
            }
            Self::Schema { .. } => format!("{:#}", schema_of(&json!(Config::default()))),
        };
        text.lines().try_for_each(|line| Ok(say!("{line}")))
    }
}

/// All that `run` would refuse, but for the queue and the ports. Returns a summary.
pub(super) fn check(setup: &Setup) -> anyhow::Result<String> {
    let loaded = Files::of(setup).load()?;
    ensure!(
        setup.config.relay.mode != Mode::Managed || setup.credentials.is_some(),
        MISSING_CREDENTIALS
    );
    Certificate::acceptor(setup)?;
    crate::upstream::Upstream::new(setup)?;
    crate::processor::SharedCounts::of(&setup.config.redis)?;
    let projects = loaded
        .projects
        .map(|projects| format!(", {} static projects", projects.len()))
        .unwrap_or_default();
    Ok(format!(
        "the config is valid: {} mode, {} rule files{projects}",
        json!(setup.config.relay.mode).as_str().unwrap_or_default(),
        loaded.rules.files.len()
    ))
}

fn init(folder: &Folder) -> anyhow::Result<()> {
    let path = folder.path().join("config.yml");
    if !path.exists() {
        let mode: Mode = serde_json::from_value(
            ask(
                "Mode: managed for Sentry, proxy for any backend, or static",
                "managed",
            )?
            .into(),
        )?;
        let upstream = UpstreamUrl::try_from(ask("Upstream", "https://sentry.io/")?)
            .map_err(|error| anyhow!(error))?;
        let relay = json!({"mode": mode, "upstream": upstream, "host": Config::default().relay.host, "port": 3000});
        std::fs::create_dir_all(folder.path())?;
        crate::config::write_private(
            &path,
            serde_saphyr::to_string(&json!({"relay": relay}))?.as_bytes(),
        )?;
        say!("Wrote {}", path.display());
    }
    let setup = Folder(Some(folder.path())).load()?;
    if setup.config.relay.mode == Mode::Managed && setup.credentials.is_none() {
        let credentials = Credentials::generate()?;
        credentials.save(&setup.folder)?;
        super::credentials::show(&credentials)?;
    }
    Ok(())
}

/// Keys and defaults only: any value may also be a `${…}` reference.
fn schema_of(defaults: &Value) -> Value {
    match defaults.as_object().filter(|members| !members.is_empty()) {
        Some(members) => {
            json!({"type": ["object", "null"], "properties": members.iter().map(|(key, value)| (key.clone(), schema_of(value))).collect::<Value>()})
        }
        None => json!({"default": defaults}),
    }
}
