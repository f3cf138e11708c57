//! Every published JSON form of a sampling config.

use std::time::SystemTime;

use schemars::JsonSchema;
use serde::Deserialize;

use super::{RuleType, SamplingConfig, SamplingRule, SamplingValue};
use crate::protocol::time;
use crate::rules::{Condition, ConditionSchema};

const LATEST_VERSION: u16 = 2;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Config {
    version: Option<u16>,
    #[serde(default)]
    rules: Vec<SamplingRule>,
    #[serde(default)]
    rules_v2: Vec<SamplingRule>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Rule {
    id: u32,
    #[serde(rename = "type")]
    #[schemars(with = "String", extend("enum" = ["trace", "project", "transaction", "error"]))]
    rule_type: RuleType,
    #[schemars(with = "ConditionSchema")]
    condition: Condition,
    #[schemars(schema_with = "value_schema")]
    sampling_value: Option<SamplingValue>,
    sample_rate: Option<f64>,
    time_range: Option<TimeRange>,
    decaying_fn: Option<Decay>,
}

/// [`SamplingValue`] is public, and its interface is to name no schemars.
fn value_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({"type": "object", "properties": {
        "type": {"enum": ["sampleRate", "factor", "minimumSampleRate", "reservoir"]},
        "value": {"type": "number"},
        "limit": {"type": "integer"}
    }})
}

#[derive(Default, Deserialize, JsonSchema)]
struct TimeRange {
    start: Option<String>,
    end: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(transform = add_older_names)]
struct Decay {
    #[serde(rename = "type", alias = "function")]
    function: Function,
    #[serde(alias = "decayedSampleRate")]
    decayed_value: Option<f64>,
}

/// schemars leaves out the aliases of fields.
fn add_older_names(schema: &mut schemars::Schema) {
    if let Some(properties) = schema.get_mut("properties") {
        properties["function"] = properties["type"].clone();
        properties["decayedSampleRate"] = properties["decayedValue"].clone();
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Function {
    Constant,
    Linear,
}

impl TryFrom<Config> for SamplingConfig {
    type Error = String;

    fn try_from(
        Config {
            version,
            rules,
            mut rules_v2,
        }: Config,
    ) -> Result<Self, String> {
        match version {
            None | Some(1) => {}
            // From version 2 on, `rulesV2` beside `rules` is only a copy for old readers.
            Some(..=LATEST_VERSION) if !rules.is_empty() => rules_v2.clear(),
            Some(..=LATEST_VERSION) => {}
            Some(version) => return Err(format!("sampling has the unknown version {version}")),
        }
        Ok(rules.into_iter().chain(rules_v2).collect())
    }
}

impl TryFrom<Rule> for SamplingRule {
    type Error = String;

    fn try_from(rule: Rule) -> Result<Self, String> {
        let fault = |text: &str| format!("sampling rule {}: {text}", rule.id);
        let read_time = |text: Option<String>| -> Result<Option<SystemTime>, String> {
            text.map(|text| {
                time::parse_zoned(&text)
                    .ok_or_else(|| fault(&format!("{text:?} is no RFC 3339 time with a zone")))
            })
            .transpose()
        };
        if !rule.condition.is_supported() {
            return Err(fault(&rule.condition.faults().join(", ")));
        }
        let value = rule.sampling_value.or(rule
            .sample_rate
            .map(|value| SamplingValue::SampleRate { value }));
        let range = rule.time_range.unwrap_or_default();
        Ok(Self {
            value: value.ok_or_else(|| fault("`samplingValue` is missing"))?,
            start: read_time(range.start)?,
            end: read_time(range.end)?,
            decays_to: match rule.decaying_fn {
                None
                | Some(Decay {
                    function: Function::Constant,
                    ..
                }) => None,
                Some(linear) => Some(
                    linear
                        .decayed_value
                        .ok_or_else(|| fault("a linear decay needs `decayedValue`"))?,
                ),
            },
            id: rule.id,
            rule_type: rule.rule_type,
            condition: rule.condition,
        })
    }
}
