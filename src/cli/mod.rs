//! The command line.

mod cases;
mod config;
mod credentials;
mod doctor;
mod explain;
mod queue;
mod watch;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use crate::app;
use crate::config::{ConfigSource, DEFAULT_FOLDER, Instance, Launch, Overrides, Setup};

/// A relay between Sentry SDKs and any Sentry-compatible backend.
#[derive(Parser)]
#[command(name = "baton", version, propagate_version = true)]
struct Arguments {
    /// The config folder [default: .relay]
    #[arg(short, long, global = true, value_name = "DIR")]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten, next_help_heading = "Options of `run`")]
    flags: Box<Overrides>,
}

#[derive(Subcommand)]
enum Command {
    /// Serve in the foreground (the default)
    Run(Box<Overrides>),
    /// Make, show or check the config folder
    #[command(subcommand)]
    Config(config::Command),
    /// Manage the key pair with which Baton registers
    #[command(subcommand)]
    Credentials(credentials::Command),
    /// Show what the rules make of an envelope or event
    Explain(explain::Explain),
    /// Run the example cases in rules/**/*.test.yml
    Test,
    /// Look into the queue, and replay or purge it
    #[command(subcommand)]
    Queue(queue::Command),
    /// Print a summary of a running Baton
    Status(watch::Status),
    /// Print fates as they happen
    Tail(watch::Tail),
    /// Check the set-up, step by step
    Doctor(doctor::Doctor),
    /// Exit with 0 if a running Baton is healthy
    Healthcheck(watch::Healthcheck),
    /// Print a completion script for a shell
    GenerateCompletions {
        /// The shell [default: that of $SHELL]
        #[arg(short, long, value_name = "SHELL")]
        format: Option<clap_complete::Shell>,
    },
}

/// The `-c` flag, and what can be loaded from it.
struct Folder(Option<PathBuf>);

impl Folder {
    fn path(&self) -> PathBuf {
        self.0.clone().unwrap_or(DEFAULT_FOLDER.into())
    }

    fn launch(&self, flags: Overrides) -> Launch {
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        Launch {
            folder: self.0.clone(),
            flags,
            environment: variables.collect(),
        }
    }

    fn load(&self) -> anyhow::Result<Setup> {
        Ok(self.launch(Overrides::default()).load()?)
    }

    /// Loads the config. Without a config folder, it takes that of the Baton which is running.
    fn load_running(&self) -> anyhow::Result<Setup> {
        let mut setup = self.load()?;
        if setup.source == ConfigSource::Folder {
            return Ok(setup);
        }
        let mut running = Instance::all_running();
        let ports: Vec<_> = running
            .iter()
            .map(|instance| instance.address.port())
            .collect();
        let position = ports
            .iter()
            .position(|&port| port == setup.config.relay.port);
        match position
            .or((ports.len() == 1 && setup.source == ConfigSource::Standalone).then_some(0))
        {
            Some(position) => running.swap_remove(position).apply_to(&mut setup),
            None if ports.is_empty() => eprintln!(
                "note: there is no config folder here, and no Baton of this user runs without one; `-c DIR` names a folder"
            ),
            None => eprintln!("note: Batons run on the ports {ports:?}; RELAY_PORT chooses one"),
        }
        Ok(setup)
    }
}

/// Runs the `baton` command with the arguments of this process.
pub fn main() -> ExitCode {
    let Arguments {
        config,
        command,
        flags,
    } = Arguments::parse();
    let result = match command {
        None => execute(Command::Run(flags), &Folder(config)),
        Some(_) if *flags != Overrides::default() => {
            Err(anyhow::anyhow!("options go after the command's name"))
        }
        Some(command) => execute(command, &Folder(config)),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // Whoever reads the output has seen enough.
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn execute(command: Command, folder: &Folder) -> anyhow::Result<()> {
    match command {
        Command::Run(flags) => app::run(folder.launch(*flags)),
        Command::Config(command) => command.run(folder),
        Command::Credentials(command) => command.run(folder),
        Command::Explain(command) => command.run(&folder.load()?),
        Command::Test => cases::run(&folder.load()?),
        Command::Queue(command) => command.run(&folder.load_running()?),
        Command::Status(command) => block_on(command.run(&folder.load_running()?)),
        Command::Tail(command) => block_on(command.run(&folder.load_running()?)),
        Command::Doctor(command) => block_on(command.run(&folder.load_running()?)),
        Command::Healthcheck(command) => block_on(command.run(&folder.load_running()?)),
        Command::GenerateCompletions { format } => {
            let shell = format
                .or_else(clap_complete::Shell::from_env)
                .ok_or_else(|| anyhow::anyhow!("name the shell with --format"))?;
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "baton", &mut script);
            Ok(std::io::Write::write_all(&mut std::io::stdout(), &script)?)
        }
    }
}

fn block_on(work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work)
}

/// Prints a line in which users' text cannot move the cursor or change the terminal.
macro_rules! say {
    ($($format:tt)*) => {
        std::io::Write::write_all(&mut std::io::stdout(), ($crate::cli::harmless(&format!($($format)*)) + "\n").as_bytes())?
    };
}
use say;

fn harmless(text: &str) -> String {
    text.replace(
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}'),
        "\u{fffd}",
    )
}

/// Asks on the terminal. Without one, or on an empty answer, it is `default`.
fn ask(question: &str, default: &str) -> anyhow::Result<String> {
    let mut answer = String::new();
    if std::io::IsTerminal::is_terminal(&std::io::stdin()) {
        eprint!("{question} [{default}]: ");
        std::io::stdin().read_line(&mut answer)?;
    }
    Ok(if answer.trim().is_empty() {
        default
    } else {
        answer.trim()
    }
    .to_owned())
}

fn confirm(question: &str, is_confirmed: bool) -> anyhow::Result<()> {
    anyhow::ensure!(
        is_confirmed || ask(question, "no")?.starts_with(['y', 'Y']),
        "nothing was changed; `--yes` confirms it"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::config::{Config, Mirror, leaf_keys};
    use crate::rules::builtin::FilterSettings;

    fn page(name: &str) -> String {
        std::fs::read_to_string(format!("{}/docs/{name}.md", env!("CARGO_MANIFEST_DIR"))).unwrap()
    }

    #[test]
    fn the_manual_names_every_filter_and_every_key_of_a_mirror() {
        let filters = json!(schemars::schema_for!(FilterSettings));
        for name in filters["properties"].as_object().unwrap().keys() {
            assert!(page("rules").contains(&format!("  {name}:")), "{name}");
        }
        for key in leaf_keys(&json!(Mirror::default())) {
            assert!(
                page("configuration").contains(&format!("| `{key}` |")),
                "{key}"
            );
        }
    }

    #[test]
    fn the_reference_names_every_command_and_key() {
        let [commands, keys] = ["commands", "configuration"].map(page);
        for command in Arguments::command().get_subcommands() {
            let names = command
                .get_subcommands()
                .map(|inner| format!("{} {}", command.get_name(), inner.get_name()));
            for name in names.chain([command.get_name().to_owned()]) {
                assert!(commands.contains(&format!("`{name}")), "{name}");
            }
        }
        for key in leaf_keys(&json!(Config::default())) {
            assert!(keys.contains(&format!("`{key}`")), "{key}");
        }
    }
}
