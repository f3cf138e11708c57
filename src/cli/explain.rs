//! `baton explain`: the pipeline, offline.

use std::io::Read;
use std::path::PathBuf;
use std::time::{Instant, SystemTime};

use anyhow::{Context, anyhow};
use serde_json::json;

use super::say;
use crate::config::{LiveConfig, Mode, Setup};
use crate::config_fetch::Cache;
use crate::config_fetch::files::Files;
use crate::pipeline::explain::{Explanation, Sample, explain};
use crate::policy::Policies;
use crate::protocol::{ProjectKey, time};

#[derive(clap::Args)]
pub(super) struct Explain {
    /// An envelope or a bare event; `-` for standard input
    file: PathBuf,
    /// Judge it at this time, in RFC 3339 or seconds since 1970
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<SystemTime>,
    /// The project that it is sent to
    #[arg(long, value_name = "ID")]
    project: Option<u64>,
    /// The DSN key that it is sent with
    #[arg(long)]
    key: Option<ProjectKey>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn parse_time(text: &str) -> Result<SystemTime, String> {
    let seconds = || text.parse().ok().map(time::from_seconds);
    time::parse(text)
        .or_else(|| time::parse(&format!("{text}T00:00:00")))
        .or_else(seconds)
        .ok_or("expected a time like 2026-12-24T18:00:00Z".into())
}

/// The files' rules, and in managed mode the configs that the last run kept.
pub(super) fn offline_policies(setup: &Setup) -> anyhow::Result<Policies> {
    let policies = Policies::new(setup.config.relay.mode != Mode::Proxy, None);
    let files = Files::of(setup).load()?;
    for warning in &files.warnings {
        eprintln!("warning: {}", super::harmless(warning));
    }
    files.install(&policies);
    if setup.config.relay.mode != Mode::Managed {
        return Ok(policies);
    }
    // The best folder comes last, so that its configs win.
    for folder in setup.queue_folders().iter().rev() {
        Cache::new(Some(folder), LiveConfig::new(setup.config.clone())).restore_configs(&policies);
    }
    Ok(policies)
}

impl Explain {
    pub fn run(self, setup: &Setup) -> anyhow::Result<()> {
        let mut bytes = Vec::new();
        if self.file.as_os_str() == "-" {
            std::io::stdin().read_to_end(&mut bytes)?;
        } else {
            bytes = std::fs::read(&self.file).with_context(|| self.file.display().to_string())?;
        }
        let sample = Sample {
            bytes: bytes.into(),
            key: self.key,
            project_id: self.project,
            at: self.at.unwrap_or_else(SystemTime::now),
        };
        let explanation = explain(
            sample,
            &setup.config,
            &offline_policies(setup)?,
            Instant::now(),
        )
        .map_err(|problem| anyhow!("{}: {problem}", self.file.display()))?;
        if self.json {
            return Ok(std::io::Write::write_all(
                &mut std::io::stdout(),
                format!("{:#}\n", json!(explanation)).as_bytes(),
            )?);
        }
        print(&explanation)
    }
}

fn print(explanation: &Explanation) -> anyhow::Result<()> {
    for item in &explanation.items {
        say!(
            "{}: {}{}",
            item.item_type,
            item.fate.name(),
            item.reason
                .as_ref()
                .map(|reason| format!(" ({reason})"))
                .unwrap_or_default()
        );
        if let (Some(rule), Some(file)) = (&item.rule, &item.file) {
            say!("  rule         {rule}, from {file}");
        }
        if let Some(rate) = item.sample_rate {
            say!("  sample rate  {rate}");
        }
        for rule in &item.counted_by {
            say!("  counted by   {rule}");
        }
        if let Some(seconds) = item.waits_seconds {
            say!(
                "  waits        {seconds} s, and is kept if a rule of `keepTraces` wants its trace by then"
            );
        }
        for change in &item.scrubbed {
            say!(
                "  scrubbed     {}: {} -> {}",
                change.path,
                change.before,
                change.after
            );
        }
    }
    for rule in &explanation.keeps_trace {
        say!("its trace is kept by {rule}");
    }
    for (label, findings) in [
        ("redaction finds", &explanation.redacted),
        ("would still leave:", &explanation.still_leaving),
    ] {
        for finding in findings {
            say!(
                "{label} {} in {} at {}",
                finding.detector.name(),
                finding.item_type,
                finding.path
            );
        }
    }
    for line in explanation
        .matched
        .iter()
        .map(|rule| format!("matched without dropping: {rule}"))
        .chain(explanation.note.map(String::from))
    {
        say!("{line}");
    }
    Ok(())
}
