//! `baton explain` and `baton test`: the pipeline, offline.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::say;
use crate::config::text::{TextFile, key_of};
use crate::config::{Mode, Setup};
use crate::config_fetch::Cache;
use crate::config_fetch::files::Files;
use crate::pipeline::explain::{Explanation, Finding, Sample, explain};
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

fn parse_time(text: &str) -> Result<SystemTime, String> {
    let seconds = || text.parse().ok().map(time::from_seconds);
    time::parse(text)
        .or_else(|| time::parse(&format!("{text}T00:00:00")))
        .or_else(seconds)
        .ok_or("expected a time like 2026-12-24T18:00:00Z".into())
}

/// The files' rules, and in managed mode the configs that the last run kept.
pub(super) fn offline_policies(setup: &Setup) -> anyhow::Result<Policies> {
    let policies = Policies::new(setup.config.relay.mode != Mode::Proxy, None);
    Files::of(setup).load()?.install(&policies);
    for folder in setup
        .queue_folders()
        .iter()
        .rev()
        .filter(|_| setup.config.relay.mode == Mode::Managed)
    {
        Cache::new(Some(folder), &setup.config.relay.upstream.0).restore_configs(&policies);
    }
    Ok(policies)
}

impl Explain {
    pub fn run(self, setup: &Setup) -> anyhow::Result<()> {
        let mut bytes = Vec::new();
        match self.file.to_str() {
            Some("-") => _ = std::io::stdin().read_to_end(&mut bytes)?,
            _ => {
                bytes =
                    std::fs::read(&self.file).with_context(|| self.file.display().to_string())?
            }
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
        for change in &item.scrubbed {
            say!(
                "  scrubbed     {}: {} -> {}",
                change.path,
                change.before,
                change.after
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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    event: Option<Value>,
    /// An envelope or event, beside the case's file.
    file: Option<PathBuf>,
    project: Option<u64>,
    key: Option<ProjectKey>,
    at: Option<String>,
    expect: Expectation,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Expectation {
    fate: Option<String>,
    reason: Option<String>,
    sample_rate: Option<f64>,
    /// Dotted paths in the payload that is sent, and their values.
    #[serde(default)]
    fields: BTreeMap<String, Value>,
    /// Texts that must be nowhere in it.
    #[serde(default)]
    gone: Vec<String>,
}

impl Expectation {
    fn faults(&self, item: &Finding) -> Vec<String> {
        let differs = |what: &str, want: Value, got: Value| {
            (want != got).then(|| format!("{what} is {got}, not {want}"))
        };
        let payload = item.payload.clone().unwrap_or_default();
        let at = |path: &str| {
            payload
                .pointer(&format!("/{}", path.replace('.', "/")))
                .cloned()
                .unwrap_or_default()
        };
        let is_close = |want: &f64| (want - item.sample_rate.unwrap_or(1.0)).abs() < 1e-6;
        (self
            .fate
            .iter()
            .filter_map(|fate| differs("the fate", json!(fate), json!(item.fate))))
        .chain(
            self.reason
                .iter()
                .filter_map(|reason| differs("the reason", json!(reason), json!(item.reason))),
        )
        .chain(
            self.sample_rate
                .filter(|want| !is_close(want))
                .and_then(|want| differs("the sample rate", json!(want), json!(item.sample_rate))),
        )
        .chain(
            self.fields
                .iter()
                .filter_map(|(path, want)| differs(path, want.clone(), at(path))),
        )
        .chain(
            self.gone
                .iter()
                .filter(|text| {
                    payload
                        .to_string()
                        .contains(json!(text).to_string().trim_matches('"'))
                })
                .map(|text| format!("{text:?} is still there")),
        )
        .collect()
    }
}

fn run_case(
    case: &Case,
    file: &Path,
    setup: &Setup,
    policies: &Policies,
) -> Result<Vec<String>, String> {
    let bytes = match (&case.event, &case.file) {
        (Some(event), None) => event.to_string().into_bytes(),
        (None, Some(name)) => std::fs::read(file.with_file_name(name))
            .map_err(|error| format!("{}: {error}", name.display()))?,
        _ => return Err("give either `event` or `file`".into()),
    };
    let sample = Sample {
        bytes: bytes.into(),
        key: case.key,
        project_id: case.project,
        at: case
            .at
            .as_deref()
            .map_or(Ok(SystemTime::now()), parse_time)?,
    };
    Ok(case.expect.faults(
        explain(sample, &setup.config, policies, Instant::now())?
            .items
            .first()
            .ok_or("it has no item")?,
    ))
}

pub(super) fn run_cases(setup: &Setup) -> anyhow::Result<()> {
    let policies = offline_policies(setup)?;
    let mut passed = 0;
    let mut failed = 0;
    for path in Files::of(setup).test_cases()? {
        let file = TextFile::read(&path)?;
        let cases: Option<Vec<Case>> = serde_path_to_error::deserialize(&file.value)
            .map_err(|error| file.error(&key_of(error.path()), error.inner()))?;
        for (index, case) in cases.iter().flatten().enumerate() {
            let faults =
                run_case(case, &path, setup, &policies).unwrap_or_else(|problem| vec![problem]);
            *if faults.is_empty() {
                &mut passed
            } else {
                &mut failed
            } += 1;
            match faults.is_empty() {
                true => say!("ok    {}", case.name),
                false => say!(
                    "FAIL  {}: {}",
                    case.name,
                    file.error(&[index.to_string()], faults.join("; "))
                ),
            }
        }
    }
    say!("{passed} passed, {failed} failed");
    ensure!(
        passed + failed > 0,
        "there are no cases; they go into files named like rules/filters.test.yml"
    );
    ensure!(failed == 0, "{failed} cases failed");
    Ok(())
}
