//! Logs, on standard error.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::config::{LogFormat, LogLevel, Setup};

/// Changes the level of a running log.
pub(super) struct LogLevelHandle(reload::Handle<Targets, Registry>);

impl LogLevelHandle {
    pub fn set(&self, level: LogLevel) {
        let _ = self.0.reload(targets(level));
    }
}

fn targets(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Off => LevelFilter::OFF,
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    };
    // Libraries log headers and bodies at their finer levels, so only `RUST_LOG` can switch those on.
    let asked = std::env::var("RUST_LOG")
        .ok()
        .and_then(|text| text.parse::<Targets>().ok());
    Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("baton", level)
        .with_target("minidump", LevelFilter::OFF)
        .with_targets(asked.unwrap_or_default())
}

/// Starts logging, and logs what was odd in the config.
pub(super) fn start(setup: &Setup) -> LogLevelHandle {
    let (filter, handle) = reload::Layer::new(targets(setup.config.logging.level));
    let is_terminal = std::io::stderr().is_terminal();
    let layer = fmt::layer().with_writer(std::io::stderr).with_target(false);
    let layer = match setup.config.logging.format {
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
        LogFormat::Pretty => layer.with_ansi(true).boxed(),
        LogFormat::Auto => layer.with_ansi(is_terminal).boxed(),
        LogFormat::Simplified => layer.with_ansi(false).boxed(),
    };
    let _ = tracing_subscriber::registry()
        .with(filter)
        .with(layer)
        .try_init();
    for warning in &setup.warnings {
        tracing::warn!("{warning}");
    }
    if !setup.unused_keys.is_empty() {
        tracing::info!(
            "these keys of Sentry Relay have no meaning in Baton: {}",
            setup.unused_keys.join(", ")
        );
    }
    LogLevelHandle(handle)
}
