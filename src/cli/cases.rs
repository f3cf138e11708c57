//! `baton test`: runs the example cases that live beside the rule files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use anyhow::{Context, anyhow, bail, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use super::explain::{offline_policies, parse_time};
use super::say;
use crate::config::Setup;
use crate::config::text::{TextFile, key_of};
use crate::config_fetch::files::Files;
use crate::pipeline::explain::{Explanation, Sample, explain};
use crate::policy::Policies;
use crate::protocol::ProjectKey;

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

/// All but `gone` is about the first item.
#[derive(Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Expectation {
    fate: Option<String>,
    reason: Option<String>,
    sample_rate: Option<f64>,
    /// Dotted paths in the payload that is sent, and their values.
    fields: BTreeMap<String, Value>,
    /// Texts that must be nowhere in what is sent.
    gone: Vec<String>,
}

impl Expectation {
    fn faults(&self, explanation: &Explanation) -> anyhow::Result<Vec<String>> {
        ensure!(
            *self != Self::default(),
            "`expect` is empty, so the case tests nothing"
        );
        let item = explanation.items.first().context("it has no item")?;
        let mut faults = Vec::new();
        let mut compare = |what: &str, wanted: Value, got: Value| {
            if wanted != got {
                faults.push(format!("{what} is {got}, not {wanted}"));
            }
        };
        if let Some(fate) = &self.fate {
            compare("the fate", json!(fate), json!(item.fate));
        }
        if let Some(reason) = &self.reason {
            compare("the reason", json!(reason), json!(item.reason));
        }
        if let Some(rate) = self.sample_rate
            && (rate - item.sample_rate.unwrap_or(1.0)).abs() >= 1e-6
        {
            compare("the sample rate", json!(rate), json!(item.sample_rate));
        }
        for (path, wanted) in &self.fields {
            let pointer = format!("/{}", path.replace('.', "/"));
            let got = item
                .payload
                .as_ref()
                .and_then(|payload| payload.pointer(&pointer));
            compare(path, wanted.clone(), json!(got));
        }
        for text in self.gone.iter().filter(|text| explanation.would_send(text)) {
            faults.push(format!("{text:?} is still there"));
        }
        Ok(faults)
    }
}

impl Case {
    fn faults(
        &self,
        file: &Path,
        setup: &Setup,
        policies: &Policies,
    ) -> anyhow::Result<Vec<String>> {
        let bytes = match (&self.event, &self.file) {
            (Some(event), None) => event.to_string().into_bytes(),
            (None, Some(name)) => std::fs::read(file.with_file_name(name))
                .with_context(|| name.display().to_string())?,
            _ => bail!("give either `event` or `file`"),
        };
        let at = self
            .at
            .as_deref()
            .map_or(Ok(SystemTime::now()), parse_time)
            .map_err(|problem| anyhow!(problem))?;
        let sample = Sample {
            bytes: bytes.into(),
            key: self.key,
            project_id: self.project,
            at,
        };
        self.expect
            .faults(&explain(sample, &setup.config, policies, Instant::now())?)
    }
}

pub(super) fn run(setup: &Setup) -> anyhow::Result<()> {
    let policies = offline_policies(setup)?;
    let mut passed = 0;
    let mut failed = 0;
    for path in Files::of(setup).test_cases()? {
        let file = TextFile::read(&path)?;
        let cases: Option<Vec<Case>> = serde_path_to_error::deserialize(&file.value)
            .map_err(|error| file.error(&key_of(error.path()), error.inner()))?;
        for (index, case) in cases.iter().flatten().enumerate() {
            let faults = case
                .faults(&path, setup, &policies)
                .unwrap_or_else(|error| vec![format!("{error:#}")]);
            if faults.is_empty() {
                passed += 1;
                say!("ok    {}", case.name);
            } else {
                failed += 1;
                say!(
                    "FAIL  {}: {}",
                    case.name,
                    file.error(&[index.to_string()], faults.join("; "))
                );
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
