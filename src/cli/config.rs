//! `baton config`.

use anyhow::ensure;
use serde_json::json;

use super::{Folder, ask, say};
use crate::app::{Certificate, MISSING_CREDENTIALS};
use crate::config::{self, Credentials, Mode, Overrides, Setup};
use crate::config_fetch::files::Files;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Write a config.yml from the flags and variables of `run`, and credentials if its mode needs them
    Init(Box<Overrides>),
    /// Print the config in force, with defaults and variables
    Show {
        #[arg(short, long, default_value = "yaml", value_parser = ["yaml", "json", "debug"])]
        format: String,
    },
    /// Check config, credentials, rules and certificates, without starting
    Check {
        /// Fail on a warning too
        #[arg(long)]
        strict: bool,
    },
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
            Self::Init(flags) => return init(folder, *flags),
            Self::Show { format } => match (folder.load()?.config, format.as_str()) {
                (config, "yaml") => serde_saphyr::to_string(&json!(config))?,
                (config, "json") => format!("{:#}", json!(config)),
                (config, _) => format!("{config:#?}"),
            },
            Self::Check { strict } => {
                let setup = folder.load()?;
                let checked = check(&setup);
                let warnings = checked
                    .as_ref()
                    .map_or(&setup.warnings, |checked| &checked.warnings);
                for warning in warnings {
                    eprintln!("warning: {}", super::harmless(warning));
                }
                let checked = checked?;
                ensure!(
                    !strict || checked.warnings.is_empty(),
                    "there are warnings, and `--strict` allows none"
                );
                format!("{}\n{}", checked.summary, checked.scrubbing)
            }
            Self::Schema { file } if file == "rules" => {
                format!("{:#}", crate::policy::local::schema())
            }
            Self::Schema { .. } => format!("{:#}", config::schema()),
        };
        for line in text.lines() {
            say!("{line}");
        }
        Ok(())
    }
}

/// What there is to say of a valid config.
pub(super) struct Checked {
    pub summary: String,
    pub scrubbing: String,
    pub warnings: Vec<String>,
}

/// Finds all that `run` would refuse, but for the queue and the ports.
pub(super) fn check(setup: &Setup) -> anyhow::Result<Checked> {
    let mode = setup.config.relay.mode;
    let loaded = Files::of(setup).load()?;
    ensure!(
        mode != Mode::Managed || setup.credentials.is_some(),
        MISSING_CREDENTIALS
    );
    Certificate::acceptor(setup)?;
    crate::upstream::Upstream::new(setup)?;
    crate::processor::SharedCounts::of(&setup.config.redis)?;

    let mode_name = super::watch::text(&json!(mode));
    let mut summary = format!(
        "the config is valid: {mode_name} mode, {} rule files",
        loaded.rules.files.len()
    );
    if let Some(projects) = &loaded.projects {
        summary += &format!(", {} static projects", projects.len());
    }
    Ok(Checked {
        summary,
        scrubbing: loaded.describe_scrubbing(mode),
        warnings: [setup.warnings.clone(), loaded.warnings].concat(),
    })
}

fn init(folder: &Folder, flags: Overrides) -> anyhow::Result<()> {
    let path = folder.path().join("config.yml");
    let mut launch = folder.launch(flags);
    if path.exists() {
        say!("{} exists, and stays as it is", path.display());
    } else {
        if !launch.sets("relay.mode") {
            launch.flags.mode = Some(ask(
                "Mode: managed for Sentry, proxy for any backend, or static",
                "managed",
            )?);
        }
        if !launch.sets("relay.upstream") {
            launch.flags.upstream = Some(ask("Upstream", "https://sentry.io/")?);
        }
        let text = serde_saphyr::to_string(&launch.as_file()?)?;
        std::fs::create_dir_all(folder.path())?;
        config::write_private(&path, text.as_bytes())?;
        say!("Wrote {}", path.display());
    }

    launch.folder = Some(folder.path());
    let setup = launch.load()?;
    if setup.config.relay.mode == Mode::Managed && !setup.folder.join(Credentials::FILE).exists() {
        let credentials = setup.credentials.map_or_else(Credentials::generate, Ok)?;
        credentials.save(&setup.folder)?;
        super::credentials::show(&credentials)?;
    }
    Ok(())
}
