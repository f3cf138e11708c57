//! The JSON Schema of rule files. Editors get it, and [`lint`](super::lint) checks files against it.

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema};
use serde_json::Value;

use crate::redact::RedactConfig;
use crate::rules::budget::BudgetConfig;
use crate::rules::builtin::FilterSettings;
use crate::rules::extraction::Extraction;
use crate::rules::keep_traces::KeepTraces;
use crate::rules::throttle::Throttle;
use crate::rules::{SamplingRuleSchema, Trial};
use crate::scrub::ScrubConfig;

/// Rules that Baton applies ahead of the upstream's.
#[derive(JsonSchema)]
#[schemars(title = "Baton rule file", rename_all = "camelCase")]
#[expect(dead_code, reason = "only its schema is used")]
struct Sections {
    #[schemars(rename = "$schema")]
    schema: String,
    /// The project ids or DSN keys that this file applies to. Without it, the file applies to all.
    #[schemars(extend("items" = {"type": ["integer", "string"]}))]
    projects: Vec<Value>,
    keys: Vec<String>,
    /// Makes a dry run of each rule in the file that does not say otherwise.
    dry_run: bool,
    filter_settings: FilterSettings,
    sampling: Sampling,
    keep_traces: Trial<KeepTraces>,
    throttle: Vec<Trial<Throttle>>,
    budgets: Vec<Trial<BudgetConfig>>,
    #[schemars(flatten)]
    scrubbing: ScrubConfig,
    redact: Trial<RedactConfig>,
    metric_extraction: Extraction,
}

/// Keeps a share of traces, transactions or errors.
#[derive(JsonSchema)]
#[schemars(rename_all = "camelCase")]
#[expect(dead_code, reason = "only its schema is used")]
struct Sampling {
    version: u16,
    rules: Vec<Trial<SamplingRuleSchema>>,
    rules_v2: Vec<Trial<SamplingRuleSchema>>,
}

/// Refuses unknown keys. It also requires none, since a local file may leave out what an upstream
/// must send.
fn close_object(schema: &mut Schema) {
    schema.remove("required");
    if schema.get("properties").is_some() && schema.get("additionalProperties").is_none() {
        schema.insert("additionalProperties".to_owned(), false.into());
    }
}

pub(crate) fn schema() -> Value {
    let generator = SchemaSettings::draft2020_12()
        .with_transform(RecursiveTransform(close_object))
        .into_generator();
    generator.into_root_schema_for::<Sections>().to_value()
}
